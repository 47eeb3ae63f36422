"""What a file is named by."""

import os
from typing import Any, TypeGuard

PathLike = str | os.PathLike[str]


def is_path(given: Any) -> TypeGuard[PathLike]:
    return isinstance(given, str | os.PathLike)
