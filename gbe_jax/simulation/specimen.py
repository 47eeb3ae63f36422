"""A polished section of an annealed metal, whose energies and angles are known.

Each junction is a section through a triple line in balance, and the boundaries are smooth `curves`
between them.

Points are complex numbers, in units of a parent grain's diameter.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Complex, Float, Int, Shaped

from gbe_jax.crystal.boundaries import Boundaries
from gbe_jax.crystal.cusps import family
from gbe_jax.crystal.phases import Material, Symmetries, interface_numbers
from gbe_jax.crystal.rotations import from_axis_angle, unit
from gbe_jax.crystal.symmetry import CUBIC, disorientation_angle, laue_name
from gbe_jax.errors import InputError, require_between, whole_number
from gbe_jax.simulation.curves import Skeleton
from gbe_jax.simulation.geometry import random_grains
from gbe_jax.simulation.microscope import Microscope, Scan
from gbe_jax.simulation.phases import level
from gbe_jax.simulation.tessellation import OUTSIDE, Tessellation
from gbe_jax.simulation.toy_energy import half_turns, require_twins, twin_planes

COHERENT_ENERGY, INCOHERENT_ENERGY = 0.05, 0.6

_MOST_GRAINS, _MOST_POINTS = 100_000, 20_000_000
_LOW_ANGLE_SHARE, _LOW_ANGLE_DEGREES = 0.1, (3.0, 15.0)  # of the grains, beside a neighbour
_LAMELLA_SHARE, _LAMELLA_WIDTHS = 0.6, (0.1, 0.4)  # of the twins; the others reach to the rim
_INCOHERENT_SHARE = 0.1  # of the twins, which then ignore their plane
_ROWS = 512  # in a unit of length, at which the boundaries are known exactly


def energy(misorientations: Float[np.ndarray, "... 3 3"], symmetry: str) -> np.ndarray:
    """Read and Shockley's law up to 20°, with valleys where the grains share ⟨111⟩ or ⟨100⟩.

    Other crystals than cubic ones have those at [001] and ⟨100⟩.
    """
    share = np.clip(disorientation_angle(misorientations, symmetry) / 20, 1e-9, 1)
    energies = share * (1 - np.log(share))
    deepest = (1, 1, 1) if symmetry.startswith("m-3") else (0, 0, 1)
    for axis, depth in [(deepest, 0.35), ((1, 0, 0), 0.2)]:
        axes = family(unit(axis), symmetry)
        cosines = np.abs(axes @ misorientations @ axes.T).max(axis=(-2, -1))
        energies *= 1 - depth * np.exp(-np.degrees(np.arccos(np.minimum(cosines, 1))) / 12)
    return energies


@dataclass(frozen=True, eq=False)
class Specimen:
    """Make one with `of`. It covers the square from 0 to `side`.

    Attributes:
        pairs: the grains on the left and the right of each boundary.
        curves: points along each boundary.
        normals: a twin's own in the sample, and for other boundaries one that means nothing.
        kinds: "general", "low_angle", "coherent_twin" or "other_twin".
        places, headings: of the junctions, and of their boundaries in anticlockwise order.
        phases: each grain's place in the `material`. Boundaries of others than the main one have
            their interface's name as their kind.
    """

    side: float
    symmetry: str
    orientations: Float[np.ndarray, "grain 3 3"]
    pairs: Int[np.ndarray, "boundary 2"]
    curves: Complex[np.ndarray, "boundary point"]
    normals: Float[np.ndarray, "boundary 3"]
    energies: Float[np.ndarray, "boundary"]
    kinds: Shaped[np.ndarray, "boundary"]
    places: Complex[np.ndarray, "junction"]
    headings: Complex[np.ndarray, "junction 3"]
    material: Material
    phases: Int[np.ndarray, "grain"]

    @classmethod
    def of(
        cls,
        num_grains: int,
        *,
        symmetry: Symmetries = CUBIC,
        twins: float = 0.0,
        texture: float | None = None,
        seed: int = 0,
        constants: Mapping[str, float] | None = None,
    ) -> Self:
        """About this many parent grains, of which the share `twins` holds a twin.

        Among several phases, only the main one has twins. `constants` may give each interface one
        energy for all its other boundaries.
        """
        require_between("the number of grains", num_grains, 10, _MOST_GRAINS)
        require_between("the share of twins", twins, 0, 1)
        if texture is not None:
            require_between("texture, in degrees,", texture, 0.5, 180)
        material = Material.of(symmetry)
        symmetry = laue_name(material[0].symmetry)
        if twins:
            require_twins(symmetry)
        rng = np.random.default_rng(whole_number("seed", seed, least=0))
        side = np.sqrt(np.pi * num_grains) / 2
        polygons = Tessellation.of(side, rng)
        grains = _parents(polygons, texture, rng)
        phases = _phases(polygons, grains, material, rng)
        cuts = _cut_twins(polygons, grains, twins * (phases == 0), symmetry, rng)
        phases = np.pad(phases, (0, len(grains) - len(phases)))
        interfaces = interface_numbers(*phases[polygons.sides()[1].T])
        orientations, (ends, pairs) = np.array(grains), polygons.sides()
        own = [cuts.get(frozenset(each), _NO_CUT) for each in ends.tolist()]
        normals, twin_energies = map(np.array, zip(*own, strict=True))

        between = orientations[pairs[:, 0]] @ orientations[pairs[:, 1]].mT
        energies = np.ones(len(between))
        given = constants and material.for_each_interface(
            constants, interfaces[(pairs != OUTSIDE).all(axis=1)]
        )
        for interface, rows in material.by_interface(interfaces):
            shape = 1 if interface.is_interphase else energy(between[rows], interface.a.laue)
            energies[rows] = given.get(interface.number, 1) if given else level(interface) * shape
        energies = np.where(twin_energies > 0, twin_energies, energies)
        is_coherent = twin_energies == COHERENT_ENERGY
        kinds = np.select(
            [is_coherent, twin_energies > 0, disorientation_angle(between, symmetry) < 15],
            ["coherent_twin", "other_twin", "low_angle"],
            "general",
        )
        names = [material.interface(x).name for x in range(interfaces.max() + 1)]
        kinds = np.where(interfaces > 0, np.take(names, interfaces), kinds)
        skeleton = Skeleton(np.array(polygons.places), ends, is_coherent)
        places, headings, curves = skeleton.settle(energies, normals, rng)
        parts = pairs, curves, normals, energies, kinds, places, headings
        return cls(side, symmetry, orientations, *parts, material, phases)

    def truth(self) -> tuple[Boundaries, np.ndarray, np.ndarray]:
        """The boundaries in the square, with their energies and kinds."""
        middles = self.curves.mean(axis=1) / self.side - (0.5 + 0.5j)
        inside = np.maximum(abs(middles.real), abs(middles.imag)) < 0.5
        inside &= (self.pairs != OUTSIDE).all(axis=1)
        a, b = self.orientations[self.pairs[inside].T]
        names = self.material.names[self.phases[self.pairs[inside]]] if self.material[1:] else None
        return (
            Boundaries(a, b, self.normals[inside], names),
            self.energies[inside],
            self.kinds[inside],
        )

    def scan(self, microscope: Microscope, steps_across: float, seed: int = 0) -> Scan:
        """Its map, with so many steps across a parent grain."""
        return self.scan_phases(microscope, steps_across, seed)[0]

    def scan_phases(
        self, microscope: Microscope, steps_across: float, seed: int = 0
    ) -> tuple[Scan, Int[np.ndarray, "point"]]:
        """The same, and each point's place in the `material`."""
        require_between("the grain size, in steps,", steps_across, 4, 200)
        if (points := (self.side * steps_across) ** 2) > _MOST_POINTS:
            raise InputError(
                f"the map would have {points:,.0f} points, more than the limit of "
                f"{_MOST_POINTS:,}: ask for fewer grains or a longer step"
            )
        scan, grains = microscope.scan_grains(
            lambda points: self.grains_at(points / steps_across),
            self.orientations,
            self.side * steps_across,
            seed,
        )
        return scan, self.phases[grains]

    def grains_at(self, points: Float[np.ndarray, "... 2"]) -> Int[np.ndarray, "..."]:
        keys, grains = self._crossings
        at = np.searchsorted(keys, np.rint(points[..., 1] * _ROWS) * self._stride + points[..., 0])
        return grains[at - 1]

    @property
    def _stride(self) -> float:
        return 4 * float(np.abs(self.curves.real).max())

    @cached_property
    def _crossings(self) -> tuple[np.ndarray, np.ndarray]:
        """Where the boundaries cross each row, in order, and the grain that begins there."""
        starts, stops = self.curves[:, :-1].ravel(), self.curves[:, 1:].ravel()
        first, last = np.ceil(np.sort([starts.imag, stops.imag], axis=0) * _ROWS).astype(int)
        pieces = np.repeat(np.arange(len(starts)), last - first)
        rows = np.arange(len(pieces)) + (first - np.cumsum(last - first) + last - first)[pieces]
        starts, runs = starts[pieces], (stops - starts)[pieces]
        keys = (
            rows * self._stride + starts.real + (rows / _ROWS - starts.imag) * runs.real / runs.imag
        )
        order = np.argsort(keys)
        pairs = self.pairs[pieces // (self.curves.shape[1] - 1)]
        before, after = np.where(runs.imag[:, None] > 0, pairs, pairs[:, ::-1])[order].T
        # Sums over the crossings stay right beyond a place where two curves overlap; within it,
        # the sum of squares disagrees.
        grains, squares = np.cumsum(after - before), np.cumsum(after**2 - before**2)
        return keys[order], np.where(grains**2 == squares, grains, after)


class _Cut(NamedTuple):
    normal: Float[np.ndarray, "3"]
    energy: float


_NO_CUT = _Cut(unit((1, 2, 4)), 0.0)


def _parents(
    polygons: Tessellation, texture: float | None, rng: np.random.Generator
) -> list[np.ndarray]:
    """An orientation for each polygon. Chance alone would give few low angles."""
    grains = random_grains(rng, len(polygons.outlines), texture)[:, 0]
    pairs = rng.permutation(polygons.sides()[1])[: round(_LOW_ANGLE_SHARE * len(grains))]
    is_single = (np.bincount(pairs.ravel())[pairs] == 1).all(axis=1)
    own, other = pairs[is_single].T
    degrees = rng.uniform(*_LOW_ANGLE_DEGREES, len(own))
    grains[own] = from_axis_angle(rng.normal(size=(len(own), 3)), degrees) @ grains[other]
    return list(grains)


def _phases(
    polygons: Tessellation, grains: list[np.ndarray], material: Material, rng: np.random.Generator
) -> Int[np.ndarray, "parent"]:
    """At random, but that subgrains are of the main phase, and no two amorphous grains touch."""
    if not material[1:]:
        return np.zeros(len(grains), int)
    phases, (a, b) = rng.integers(len(material), size=len(grains)), polygons.sides()[1].T
    between = np.array(grains)[a] @ np.array(grains)[b].mT
    is_low = disorientation_angle(between, "-1") < _LOW_ANGLE_DEGREES[1]
    phases[a[is_low]] = phases[b[is_low]] = phases[OUTSIDE] = 0
    for one, other in zip(a, b, strict=True):
        if not (material[phases[one]].is_crystal or material[phases[other]].is_crystal):
            phases[other] = 0
    return phases


def _cut_twins(
    polygons: Tessellation,
    grains: list[np.ndarray],
    shares: Float[np.ndarray, "parent"],
    symmetry: str,
    rng: np.random.Generator,
) -> dict[frozenset[int], _Cut]:
    """Add the twins to `polygons` and `grains`, and return the boundaries between their ends."""
    cuts = {}
    for polygon in (1 + np.flatnonzero(rng.random(len(grains) - 1) < shares[1:])).tolist():
        plane = rng.choice(twin_planes(symmetry))
        cut = _Cut(plane @ grains[polygon], COHERENT_ENERGY)
        if rng.random() < _INCOHERENT_SHARE:
            cut = _Cut(unit(np.cross(cut.normal, rng.normal(size=3))), INCOHERENT_ENERGY)
        across = complex(*unit(cut.normal[:2] + 1e-9))
        width = rng.uniform(*_LAMELLA_WIDTHS)
        offsets = [-width / 2, width / 2][: 1 + (rng.random() < _LAMELLA_SHARE)]
        centre = polygons.centre(polygon) + across * rng.uniform(-0.2, 0.2)
        # A plane that lies in the section is seldom met by it.
        for offset in offsets if abs(cut.normal[2]) < 0.95 else []:
            if ends := polygons.cut(polygon, centre + across * offset, -1j * across):
                cuts[frozenset(ends)] = cut
                grains.append(half_turns(plane) @ grains[polygon])
                polygon = len(grains) - 1
    return cuts
