"""What `Junctions` and `Dihedrals` share: their rows, and what may be unknown in each row."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from gbe_jax.crystal.matching import least_turned, match_lines
from gbe_jax.crystal.phases import Material, Symmetries, by_phase, interface_numbers
from gbe_jax.crystal.symmetry import laue_name
from gbe_jax.data.phases import NOT_CHOSEN, Phased, phase_fields, pool_phases
from gbe_jax.data.selection import Selection, phases_in_table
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


class JunctionSet(Phased):
    """A frozen dataclass whose arrays each have a row for each junction."""

    orientations: np.ndarray

    @classmethod
    def concatenate(cls, sets: Iterable[Self]) -> Self:
        """Join sets of one material, in order. Each keeps its grain ids, told apart by `sources`.

        What only some sets have, such as standard errors, is unknown in the rows of the others.
        """
        parts = list(sets)
        if not parts or not all(isinstance(each, cls) for each in parts):
            raise InputError(f"pass a list of one or more {cls.__name__}")
        has_phases = any(each.has_phases for each in parts)
        if len(groups := list(dict.fromkeys(each.symmetry for each in parts))) > 1 > has_phases:
            raise InputError(
                f"the inputs must have one symmetry, but have {' and '.join(groups)}: fit each "
                "material apart, or give the --symmetry or --phase that they share"
            )
        if len(parts) == 1:
            return parts[0]
        names = {"sources"}.union(*(each.arrays() for each in parts)) - {"phase_ids"}
        arrays = {name: np.concatenate([each.filled(name) for each in parts]) for name in names}
        counts = [each.filled("sources").max(initial=0) + 1 for each in parts]
        arrays["sources"] += np.repeat(np.cumsum(counts) - counts, [len(each) for each in parts])
        build: Any = cls
        material, ids = pooled(parts)
        return build(**arrays, **phase_fields(material, np.concatenate(ids)))

    @property
    def stated_phases(self) -> Int[np.ndarray, "junction 3"]:
        """`phase_ids`, also where there is only one phase."""
        return np.zeros((len(self), 3), int) if self.phase_ids is None else self.phase_ids

    @property
    def grain_phases(self) -> Int[np.ndarray, "junction 3"]:
        """Each grain's place in the `material`. Those of other phases stand in for the main one."""
        return np.maximum(self.stated_phases, 0).astype(int)

    @property
    def interfaces(self) -> Int[np.ndarray, "junction 3"]:
        """The number of each boundary's `Interface`."""
        return interface_numbers(self.grain_phases[:, FROM], self.grain_phases[:, INTO])

    @property
    def boundary_phases(self) -> np.ndarray | None:
        """As `Boundaries.phases` has them."""
        if not self.has_phases:
            return None
        return self.material.names[self.grain_phases[:, [FROM, INTO]].mT.reshape(-1, 2)]

    @property
    def is_exchanged(self) -> Bool[np.ndarray, "junction 3"]:
        """Whether crystal a of a boundary's `Interface` is the grain that it runs into."""
        return self.grain_phases[:, FROM] > self.grain_phases[:, INTO]

    @property
    def ordered_misorientations(self) -> Float[np.ndarray, "junction 3 3 3"]:
        """From crystal b to crystal a of each boundary's `Interface`."""
        matrices: np.ndarray = self.misorientations  # type: ignore[attr-defined]
        return np.where(self.is_exchanged[..., None, None], matrices.mT, matrices)

    @property
    def first_crystals(self) -> Float[np.ndarray, "junction 3 3 3"]:
        """The orientation of that crystal a."""
        grains = self.orientations[:, FROM], self.orientations[:, INTO]
        return np.where(self.is_exchanged[..., None, None], *grains[::-1])

    @property
    def disorientations(self) -> Float[np.ndarray, "junction 3"]:
        """In degrees."""
        return self.material.disorientations(self.ordered_misorientations, self.interfaces)

    def labelled(
        self, phases: ArrayLike | None, symmetry: Symmetries | None, listed: Any = None
    ) -> Self:
        """With the name or the number of each grain's phase, as `phases_in_table` takes them."""
        if phases is None:
            return self.select(Selection(symmetry=symmetry))
        if np.shape(phases) != (len(self), 3):
            raise InputError(f"phases must have shape ({len(self)}, 3), not {np.shape(phases)}")
        return self.in_material(*phases_in_table(phases, symmetry, listed))

    def in_material(self, material: Material, ids: Int[np.ndarray, "junction 3"]) -> Self:
        """With its grains in these phases. An amorphous one has no orientation of its own."""
        is_amorphous = ~np.array([phase.is_crystal for phase in material])[ids] & (ids >= 0)
        orientations = np.where(is_amorphous[..., None, None], np.eye(3), self.orientations)
        return replace(self, orientations=orientations, **phase_fields(material, ids))  # type: ignore[type-var]

    def select(self, selection: Selection) -> Self:
        """With only the chosen phases. Junctions that have another keep their places, as faults."""
        if not self.phases:
            if by_phase(selection.symmetry):
                raise InputError(
                    "--symmetry names phases, but the input has none: add the columns phase_1, "
                    "phase_2 and phase_3, or give one group"
                )
            symmetry = laue_name(str(selection.symmetry or self.symmetry))
            return replace(self, symmetry=symmetry)  # type: ignore[type-var]
        return self.in_material(*selection.among(self.material, self.stated_phases))

    def _phase_faults(self) -> dict[str, Bool[np.ndarray, "junction"]]:
        if self.phase_ids is None:
            return {}
        is_amorphous = ~np.array([phase.is_crystal for phase in self.material])[self.phase_ids]
        is_inner = is_amorphous & (self.phase_ids == self.phase_ids[:, FROM])
        return {
            "a grain is of a phase that was not chosen": (self.phase_ids < 0).any(axis=1),
            "two grains are of one amorphous phase": is_inner.any(axis=1),
        }

    def _match_lines(self, *more: Any) -> Int[np.ndarray, "junction"]:
        symmetry, ids, sources = self.symmetry, self.filled("grain_ids"), self.filled("sources")
        orientations = self.orientations
        if len({phase.laue for phase in self.material}) > 1:
            orientations, symmetry = orientations.copy(), "-1"
            for at, phase in enumerate(self.material):
                is_own = self.grain_phases == at
                orientations[is_own] = least_turned(orientations[is_own], phase.laue)
        return match_lines(ids, sources, orientations, symmetry, *more)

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


def pooled(sets: Sequence[JunctionSet]) -> tuple[Material, list[Int[np.ndarray, "junction 3"]]]:
    """The phases of all the sets, and each set's grains' places among them."""
    material, places = pool_phases([each.material for each in sets])
    ids = (each.stated_phases for each in sets)
    return material, [np.hstack([own, NOT_CHOSEN])[at] for own, at in zip(places, ids, strict=True)]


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
