"""Frozen pytrees, and the few sizes that their arrays are padded to."""

from dataclasses import dataclass, field
from typing import Any, TypeVar, dataclass_transform

import jax

Class = TypeVar("Class", bound=type)


def static(**options: Any) -> Any:
    """A field that is part of the compiled program, and so must be hashable."""
    return field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: Class) -> Class:
    jax.tree_util.register_dataclass(dataclass(frozen=True, eq=False, repr=False)(cls))
    return cls


def padded_size(count: int, least: int) -> int:
    """A multiple of `least`, in at most eight steps to an octave: like data compile once."""
    step = max(least, 2 ** max(count.bit_length() - 4, 0))
    return step * max(-(-count // step), 1)
