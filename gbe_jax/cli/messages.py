"""Progress and warnings, as plain lines on standard error."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

COMMAND = ContextVar("command", default="gbe-jax")
"""The command line that is running, for the record."""


def say(message: str) -> None:
    """Tell the person at the terminal, leaving standard output to results."""
    print(message, file=sys.stderr, flush=True)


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
