"""Say which file a message is about, and say it once for many files."""

import re
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

from gbe_jax.errors import DataWarning, InputError, warn


def naming(source: object) -> AbstractContextManager[None]:
    """Begin every `InputError` and `DataWarning` with the source, unless it does so already."""
    openings = str(source), f"cannot read {source}"

    def named(text: str) -> str:
        joint = "," if text.startswith("line ") else ":"
        return text if text.startswith(openings) else f"{source}{joint} {text}"

    return rewording(named)


@contextmanager
def rewording(reword: Callable[[str], str]) -> Iterator[None]:
    """Pass the text of every `InputError` and `DataWarning` through a function."""
    with _held() as messages:
        try:
            yield
        except InputError as error:
            raise InputError(reword(str(error)).removesuffix(".") + ".") from error
    for message in messages:
        warn(reword(message))


@contextmanager
def merged_warnings() -> Iterator[None]:
    """Of the `DataWarning`s that differ only in their source and figures, give the first."""
    failure = None
    with _held() as messages:
        try:
            yield
        except InputError as error:  # the warnings may explain it
            failure = error
    kinds = defaultdict(list)
    for message in messages:
        kinds[re.sub(r"[\d.,]+", "", message.partition(": ")[2] or message)].append(message)
    for first, *others in kinds.values():
        rest = f" The like holds for {len(others)} more." if others else ""
        warn(first + rest)
    if failure:
        raise failure


@contextmanager
def _held() -> Iterator[list[str]]:
    """Collect the texts of `DataWarning`s, and let other warnings through afterwards."""
    messages: list[str] = []
    with warnings.catch_warnings(record=True, action="always", category=DataWarning) as caught:
        yield messages
    for each in caught or []:
        if issubclass(each.category, DataWarning):
            messages.append(str(each.message))
        else:
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
