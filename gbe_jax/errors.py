"""What the package raises and warns with."""

import inspect
import warnings
from collections.abc import Collection, Iterable
from numbers import Integral, Real


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and the remedy."""


class DataWarning(UserWarning):
    """The input was used, but something in it deserves a look."""


class ConvergenceWarning(UserWarning):
    """The draws should not be trusted as they are."""


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn in the name of the line that called into the package, however deep the cause lies."""
    frame, depth, outermost = inspect.currentframe(), 1, 1
    while frame:
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        is_our_decorator = package == "contextlib" and depth == outermost + 1
        if package == __package__ or is_our_decorator:
            outermost = depth
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, category, stacklevel=outermost + 1)


def require_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Raise an `InputError` that lists `choices` unless `value` is one of them."""
    if value not in choices:
        raise InputError(f"unknown {name} {value!r}: choose one of {', '.join(choices)}")


def require_between(name: str, value: object, least: float, most: float) -> None:
    if not (isinstance(value, Real) and least <= float(value) <= most):
        raise InputError(f"{name} must be between {least:,} and {most:,}, not {value!r}")


def whole_number(name: str, value: object, *, least: int) -> int:
    """`value` as an `int`, or an `InputError` that says what `name` may be."""
    if not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    if int(value) >= 2**63:
        raise InputError(f"{name} must be below 2^63, not {value}")
    return int(value)


def name_junctions(indices: Iterable[int], most: int = 8) -> str:
    """Name zero-based junctions as users count them: 'junctions 3, 7 and 12 more'."""
    numbers = [str(index + 1) for index in indices]
    rest = f" and {len(numbers) - most} more" if len(numbers) > most else ""
    return f"junction{'s' * (len(numbers) > 1)} {', '.join(numbers[:most])}{rest}"
