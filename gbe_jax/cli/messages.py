"""Progress and warnings, as plain lines on standard error."""

import codecs
import io
import sys
import unicodedata
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

COMMAND = ContextVar("command", default="gbe-jax")
"""The command line that is running, for the record."""
_STAND_INS = {
    "°": " deg", "±": "+/-", "−": "-", "–": "-", "×": "x", "∥": "||", "⟨": "<", "⟩": ">", "′": "'",
    "″": "''", "≥": ">=", "≤": "<=",
}  # fmt: skip


def say(message: str) -> None:
    """Tell the person at the terminal, leaving standard output to results."""
    print(message, file=sys.stderr, flush=True)


def allow_any_console() -> None:
    """Print stand-ins, such as Sigma, for the letters that a console's code page lacks."""
    codecs.register_error("gbe-jax", _stand_in)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="gbe-jax")


def _stand_in(error: Any) -> tuple[str, int]:
    letter = error.object[error.start]
    words = unicodedata.name(letter, "").split()
    if words[:1] == ["GREEK"]:
        spelled = words[-1].title() if "CAPITAL" in words else words[-1].lower()
    else:
        spelled = unicodedata.normalize("NFKD", letter).encode("ascii", "ignore").decode()
    escaped = letter.encode("ascii", "backslashreplace").decode()
    return _STAND_INS.get(letter, spelled or escaped), error.start + 1


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Show warnings without the source file and line that raised them."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
        yield


@contextmanager
def noted_warnings(*categories: type[Warning]) -> Iterator[list[str]]:
    """Yield a list that gathers the warnings of some categories. They are still shown."""
    noted: list[str] = []
    show = warnings.showwarning

    def note(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
        if issubclass(category, categories):
            noted.append(str(message))
        show(message, category, *where, **more)

    with warnings.catch_warnings():
        for category in categories:
            warnings.simplefilter("always", category)
        warnings.showwarning = note
        yield noted
