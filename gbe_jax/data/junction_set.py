"""What `Junctions` and `Dihedrals` share: their rows, and what may be unknown in each row."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from gbe_jax.errors import InputError

# Boundary k runs from grain FROM[k] to grain INTO[k]. Those are also the boundaries of grain k.
FROM, INTO = [1, 2, 0], [2, 0, 1]


class Column(NamedTuple):
    """An array that an input may lack: a row's shape, and what stands for an unknown entry."""

    shape: tuple[int, ...]
    noun: str
    demand: str
    is_valid: Callable[[np.ndarray], np.ndarray]
    unknown: float = np.nan


def _is_whole(values: np.ndarray) -> np.ndarray:
    return (values == values.round()) & (values < 2**53)


OPTIONAL = {
    "standard_errors": Column((3,), "a standard error", "positive, in degrees", lambda x: x > 0),
    "grain_ids": Column((3,), "a grain id", "a whole number below 2^53", _is_whole, -1),
    "positions": Column((3,), "a position", "finite", np.isfinite),
    "lengths": Column((), "the length", "0 or more", lambda x: x >= 0),
    "sources": Column((), "the source", "a whole number", _is_whole, 0),
    "contrast_errors": Column((), "the contrast error", "0 to 1", lambda x: (x >= 0) & (x <= 1)),
}


class JunctionSet:
    """A frozen dataclass whose arrays each have a row for each junction."""

    orientations: np.ndarray
    symmetry: str

    @classmethod
    def concatenate(cls, sets: Iterable[Self]) -> Self:
        """Join sets of one material, in order. Each keeps its grain ids, told apart by `sources`.

        What only some sets have, such as standard errors, is unknown in the rows of the others.
        """
        parts = list(sets)
        if not parts or not all(isinstance(each, cls) for each in parts):
            raise InputError(f"pass a list of one or more {cls.__name__}")
        if len(groups := list(dict.fromkeys(each.symmetry for each in parts))) > 1:
            raise InputError(
                f"the inputs must have one symmetry, but have {' and '.join(groups)}: fit each "
                "material apart, or give the --symmetry or --phase that they share"
            )
        if len(parts) == 1:
            return parts[0]
        names = {"sources"}.union(*(each.arrays() for each in parts))
        arrays = {name: np.concatenate([each.filled(name) for each in parts]) for name in names}
        counts = [each.filled("sources").max(initial=0) + 1 for each in parts]
        arrays["sources"] += np.repeat(np.cumsum(counts) - counts, [len(each) for each in parts])
        build: Any = cls
        return build(**arrays, symmetry=groups[0])

    def arrays(self) -> dict[str, Any]:
        """The arrays that this set has, by name."""
        return {name: each for name, each in vars(self).items() if hasattr(each, "shape")}

    def filled(self, name: str) -> np.ndarray:
        """An array by name. If the set lacks it, every entry is unknown."""
        array = getattr(self, name)
        return unknown(name, len(self)) if array is None else array

    def __len__(self) -> int:
        return len(self.orientations)

    def __getitem__(self, index: Any) -> Self:
        rows = np.atleast_1d(np.arange(len(self))[index])
        arrays = {name: array[rows] for name, array in self.arrays().items()}
        return replace(self, **arrays)  # type: ignore[type-var]


def unknown(name: str, count: int) -> np.ndarray:
    """An optional array of which nothing is known."""
    return np.full((count, *OPTIONAL[name].shape), OPTIONAL[name].unknown)


def as_optional(count: int, **given: ArrayLike | None) -> dict[str, Any]:
    """Check optional arrays, and drop those of which nothing is known: all NaN, or negative ids."""
    arrays = {}
    for name, values in given.items():
        shape, noun, demand, is_valid, filler = OPTIONAL[name]
        array = as_numbers(name, values, (count, *shape))
        is_unknown = np.isnan(array)
        if (faulty := ~(is_unknown | (np.isfinite(array) & is_valid(array)))).any():
            raise InputError(
                f"junction {np.argwhere(faulty)[0, 0] + 1}: {noun} is {array[faulty][0]:g}, "
                f"but must be {demand}; correct it or remove the junction"
            )
        if isinstance(filler, int):
            is_unknown |= array < 0
            array = np.where(is_unknown, filler, array).astype(np.int64)
        if not is_unknown.all():
            arrays[name] = array
    return arrays


def as_numbers(name: str, values: ArrayLike | None, shape: tuple[Any, ...]) -> np.ndarray:
    """`values` as floats, or NaN if there are none. A first length of None allows any."""
    try:
        array = np.full(shape, np.nan) if values is None else np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a rectangular array of numbers: {error}") from error
    if not array.ndim or array.shape[1:] != shape[1:] or shape[0] not in (None, len(array)):
        expected = str(shape).replace("None", "n")
        raise InputError(f"{name} must have shape {expected}, but has shape {array.shape}")
    return array
