"""One line of a verdict."""

from enum import IntEnum
from typing import NamedTuple


class Grade(IntEnum):
    GOOD = 0
    CAUTION = 1
    PROBLEM = 2


class Finding(NamedTuple):
    """`brief` completes a headline such as 'Use this result with care: …'."""

    topic: str
    grade: Grade
    brief: str
    text: str


def sentence(text: str) -> str:
    return text[:1].upper() + text[1:] + "." * (not text.endswith("."))
