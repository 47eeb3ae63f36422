"""How a result was made, so that it can be made again."""

import hashlib
import os
import platform
from collections.abc import Mapping
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any

from gbe_jax._version import __version__
from gbe_jax.data.mixed import AnyJunctions
from gbe_jax.inference.fitting import checksum_of
from gbe_jax.io.options import ReadOptions
from gbe_jax.io.sources import Source


def record_inputs(sources: list[Source]) -> list[dict[str, Any]]:
    """`sha256` is that of the first file or, for what came from memory, of its junctions."""
    digests = {path: sha256(path) for source in sources for path in source.files}
    return [
        {
            "name": each.name,
            "junctions": len(each.data),
            "sha256": digests[each.files[0]] if each.files else checksum_of(each.data),
            **({"files": {str(x): digests[x] for x in each.files}} if each.files[1:] else {}),
        }
        for each in sources
    ]


def record_choices(sources: list[Source], junctions: AnyJunctions) -> dict[str, Any]:
    """What the reading options came to, whether they were given or left open."""
    sections, volumes = (
        [getattr(x, kind) for x in sources if getattr(x, kind)] for kind in ("section", "volume")
    )
    return {
        "symmetry": junctions.material.describe(),
        "phase": ", ".join(junctions.material.names) or None,
        **asdict(junctions.read_as),
        "step": [each.grains.grid.step[0] for each in sections]
        + [each.spacing for each in volumes],
        "threshold": [each.grains.threshold for each in sections],
        "frame": [each.frame.name for each in sections],
    }


def record_options(options: Mapping[str, Any], **more: Any) -> dict[str, Any]:
    """Every reading option, with its default if it was not given."""
    return {
        name: spell(x) if name in ("known", "mean", "at") and x is not None else x
        for name, x in (vars(ReadOptions(**options)) | more).items()
    }


def python_call(function: str, *inputs: Any, **arguments: Any) -> str:
    """With the arguments that are not None."""
    given = (f"{name}={_literal(x)}" for name, x in arguments.items() if x is not None)
    return f"gbe_jax.{function}({', '.join([*map(_literal, inputs), *given])})"


def spell(value: Any) -> str:
    """A path, or a few words for an object."""
    if isinstance(value, str | os.PathLike):
        return os.fspath(value)
    return getattr(value, "__name__", None) or f"<{type(value).__name__}>"


def sha256(path: str | os.PathLike[str]) -> str:
    with Path(path).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def versions() -> dict[str, str]:
    libraries = {name: version(name) for name in ("jax", "numpy", "blackjax", "arviz")}
    return {"gbe-jax": __version__, "python": platform.python_version()} | libraries


def _literal(value: Any) -> str:
    if isinstance(value, str | os.PathLike):
        return repr(os.fspath(value))
    if isinstance(value, list | tuple) and len(value) < 100:
        return f"[{', '.join(map(_literal, value))}]"
    if isinstance(value, dict):
        return "{" + ", ".join(f"{name!r}: {_literal(x)}" for name, x in value.items()) + "}"
    return repr(value) if isinstance(value, int | float) else spell(value)
