"""Turn the package's own records into JSON and arrays, and back. Nothing is pickled."""

import dataclasses
import sys
from typing import Any

import jax
import numpy as np
import xarray as xr

_CONTAINERS = {"tuple": tuple, "list": list}


def freeze(value: Any, arrays: list[np.ndarray]) -> Any:
    """As JSON, in which each array is its place in `arrays`."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        arrays.append(np.asarray(value))
        return ["array", len(arrays) - 1]
    if isinstance(value, xr.Dataset):
        return ["dataset", freeze(value.to_dict(data="array"), arrays)]
    if isinstance(value, dict):
        return ["dict", {name: freeze(each, arrays) for name, each in value.items()}]
    if type(value) in _CONTAINERS.values():
        return [type(value).__name__, [freeze(each, arrays) for each in value]]
    if _is_record(type(value)):
        fields = value._asdict() if hasattr(value, "_asdict") else vars(value)
        return [
            "record",
            type(value).__module__,
            type(value).__name__,
            freeze(dict(fields), arrays),
        ]
    return value


def thaw(frozen: Any, arrays: list[np.ndarray]) -> Any:
    """A record's class must be one of this package's, and its module already loaded."""
    match frozen:
        case ["array", place]:
            return arrays[place]
        case ["dataset", content]:
            return xr.Dataset.from_dict(thaw(content, arrays))
        case ["dict", items]:
            return {name: thaw(each, arrays) for name, each in items.items()}
        case ["record", module, name, fields]:
            if not _is_record(kind := vars(sys.modules[module])[name]):
                raise ValueError(f"{name} is no record")
            return kind(**thaw(fields, arrays))
        case [container, items]:
            return _CONTAINERS[container](thaw(each, arrays) for each in items)
    return frozen


def _is_record(kind: Any) -> bool:
    is_own = isinstance(kind, type) and kind.__module__.startswith("gbe_jax.")
    return is_own and (dataclasses.is_dataclass(kind) or hasattr(kind, "_fields"))
