"""Keep compiled programs between commands. Only commands do: a library leaves JAX's flags alone."""

import os
import platform
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import jax

_MOST_BYTES = 200_000_000


@contextmanager
def cached_compilation() -> Iterator[None]:
    """Use a private, bounded compilation cache, unless the user has set up JAX's own."""
    options: Any = jax.config
    chosen = options.jax_compilation_cache_dir or not options.jax_enable_compilation_cache
    # Only the first host writes to a cache, so several hosts need one that they share, or none.
    folder = None if chosen or jax.process_count() > 1 else _private_folder()
    if folder is None:
        yield
        return
    _trim(folder, _MOST_BYTES)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    show = warnings.showwarning

    def heal(message: Warning | str, *details: Any, **more: Any) -> None:
        # A kill or a full disk can cut an entry short. JAX then compiles, but never replaces it.
        if re.match(r"Error (reading|writing) persistent compilation cache", str(message)):
            _trim(folder, 0)
        else:
            show(message, *details, **more)

    with warnings.catch_warnings():
        warnings.showwarning = heal
        yield


def _private_folder() -> Path | None:
    """The cache holds machine code, so it is for this machine and for this user's hands alone."""
    try:
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        folder = home / "gbe-jax" / f"compiled-{platform.node()}"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):
        return None
    is_shared = os.name == "posix" and (status.st_uid != os.getuid() or status.st_mode & 0o022)
    return None if is_shared else folder


def _trim(folder: Path, most_bytes: int) -> None:
    """Delete the oldest entries until the rest fit."""
    with suppress(OSError):  # another command may be doing the same
        entries = [(path.stat(), path) for path in folder.glob("*-cache")]
        for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
            most_bytes -= max(status.st_size, 1)
            if most_bytes < 0:
                path.unlink()
