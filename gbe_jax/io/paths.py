"""What a file is named by."""

import os
from pathlib import Path
from typing import Any, TypeGuard

PathLike = str | os.PathLike[str]


def is_path(given: Any) -> TypeGuard[PathLike]:
    return isinstance(given, str | os.PathLike)


def suffix_of(path: PathLike) -> str:
    """In lower case, and before any `.gz`."""
    return Path(Path(path).name.lower().removesuffix(".gz")).suffix
