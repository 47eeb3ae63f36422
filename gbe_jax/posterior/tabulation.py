"""Tabulate an energy over all five parameters, in the form that `energy_table` evaluates.

Misorientations are rotation vectors on a grid with the same knots along each axis. Its cells are
cut into tetrahedra that share the diagonals, so the ridges about ⟨100⟩, ⟨110⟩ and ⟨111⟩ lie along
edges. Only the nodes that the fundamental zone needs are stored. Knots move onto the tips of cusps.
"""

from itertools import permutations
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial.transform import Rotation

from gbe_jax.crystal.boundaries import Boundaries, equivalents
from gbe_jax.crystal.rotations import random_rotations
from gbe_jax.crystal.symmetry import laue_rotations
from gbe_jax.errors import InputError
from gbe_jax.io.writers.energy_table import GUIDE, coordinates, evaluate
from gbe_jax.posterior.stability import Energies, convexify, stiffness, stiffness_on_grid

_CUBIC_STEP, _STEP_LIMITS = 3.0, (1.0, 15.0)
_NORMAL_STEPS = 5 / 3  # energies vary more slowly with the plane
_FIRST_KNOT = 0.3  # of a step: the Read–Shockley curve bends most near zero
_MOST_ENTRIES = 60_000_000
_ROWS_A_CALL = 64


class Nodes(NamedTuple):
    """The nodes of a table. Angles are in degrees, and `rows` is −1 where no node is stored."""

    group: Float[np.ndarray, "order 3 3"]
    turn_knots: Float[np.ndarray, "knot"]
    polar_knots: Float[np.ndarray, "polar"]
    azimuth_knots: Float[np.ndarray, "azimuth"]
    rows: Int[np.ndarray, "knot knot knot"]

    @classmethod
    def of(cls, symmetry: str, tips: Boundaries | None = None, step: float | None = None) -> Self:
        """A grid with `step` degrees between misorientations, and a node on each of the `tips`."""
        group = laue_rotations(symmetry)
        step = _CUBIC_STEP * (24 / len(group)) ** (1 / 3) if step is None else step
        if not _STEP_LIMITS[0] <= step <= _STEP_LIMITS[1]:
            raise InputError(f"the step must be from 1 to 15 degrees, not {step:g}")
        count = round(90 / (_NORMAL_STEPS * step))
        # In cubic degrees, the rotation vectors of a zone fill about this much.
        volume = 8 * np.pi**2 * np.degrees(1) ** 3 / (2 * len(group) ** 2)
        if (entries := 2 * volume / step**3 * 4 * count**2) > _MOST_ENTRIES:
            raise InputError(
                f"a step of {step:g}° would take about {entries:.0e} entries, and the limit is "
                f"{_MOST_ENTRIES:.0e}: choose a larger one"
            )
        turns, polar, azimuth = _tip_coordinates(tips, symmetry)
        sample = random_rotations(np.random.default_rng(0), 20_000)
        reach = np.abs(coordinates(group, sample, np.ones(3))[0]).max() + 5
        half = step * np.array([0, _FIRST_KNOT, *range(1, int(reach / step) + 3)])
        half = _snap(half, np.abs(turns).ravel())
        knots = np.concatenate([-half[:0:-1], half])
        needed = _needed_nodes(knots, group)
        return cls(
            group,
            knots,
            _snap(np.linspace(0, 90, count + 1), polar),
            _snap(np.linspace(0, 360, 4 * count + 1), azimuth),
            np.where(needed, needed.cumsum().reshape(needed.shape) - 1, -1).astype(np.int32),
        )

    @property
    def misorientations(self) -> Float[np.ndarray, "row 3 3"]:
        turns = self.turn_knots[np.argwhere(self.rows >= 0)]
        return Rotation.from_rotvec(turns, degrees=True).as_matrix()

    @property
    def normals(self) -> Float[np.ndarray, "polar azimuth 3"]:
        polar, azimuth = np.radians(
            np.meshgrid(self.polar_knots, self.azimuth_knots, indexing="ij")
        )
        x, y = np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth)
        return np.stack([x, y, np.cos(polar)], axis=-1)


def tabulate(energies: Energies, grid: Nodes, stability: bool = True) -> dict[str, np.ndarray]:
    """The grid's arrays and `energy` as (row, polar, azimuth).

    With `stability`, `stable_energy` and `stiffness` join them.
    """
    # The pole and the seam repeat their normals.
    _, first, places = np.unique(
        grid.normals.reshape(-1, 3).round(9) + 0.0, axis=0, return_index=True, return_inverse=True
    )
    normals, matrices = grid.normals.reshape(-1, 3)[first], grid.misorientations
    values = np.concatenate(
        [
            energies(lot.repeat(len(normals), axis=0), np.tile(normals, (len(lot), 1)))
            for lot in np.split(matrices, range(_ROWS_A_CALL, len(matrices), _ROWS_A_CALL))
        ]
    ).reshape(len(matrices), -1)
    quantities = {"energy": values}
    if stability:
        degrees = 90 / (len(grid.polar_knots) - 1)
        quantities["stable_energy"] = np.array([convexify(row, normals) for row in values])
        quantities["stiffness"] = stiffness_on_grid(values, normals, degrees)
    places = places.reshape(grid.normals.shape[:2])
    return grid._asdict() | {
        name: each.astype(np.float32)[:, places] for name, each in quantities.items()
    }


def assess(
    table: dict[str, np.ndarray], energies: Energies, boundaries: Boundaries
) -> dict[str, Any]:
    """How far a table is from the function itself at some boundaries, and how many are unstable."""
    at = boundaries.misorientations, boundaries.normals_crystal
    tabulated = evaluate(table, *at)
    errors = np.abs(tabulated - energies(*at))
    found = {
        "boundaries": len(boundaries),
        "energy_error_rms": float(np.sqrt(np.mean(errors**2))),
        "energy_error_99_percent": float(np.quantile(errors, 0.99)),
        "energy_error_greatest": float(errors.max()),
    }
    if "stiffness" not in table:
        return found
    exact = stiffness(energies, *at)
    return found | {
        "stiffness_error_median": float(
            np.median(np.abs(evaluate(table, *at, "stiffness") - exact))
        ),
        "share_with_negative_stiffness": float(np.mean(exact < 0)),
        "share_that_facets": float(
            np.mean(evaluate(table, *at, "stable_energy") < 0.99 * tabulated)
        ),
    }


def _tip_coordinates(tips: Boundaries | None, symmetry: str) -> list[np.ndarray]:
    """Where the tips fall. One on the zone's surface has several standard forms, and gets all."""
    if tips is None or not len(tips):
        return [np.empty(0)] * 3
    matrices, normals = equivalents(tips.misorientations, tips.normals_crystal, symmetry)
    nudges = np.random.default_rng(0).normal(0, 1e-9, (*normals.shape[:-1], 3)).reshape(-1, 3)
    matrices = matrices.reshape(-1, 3, 3) @ Rotation.from_rotvec(nudges).as_matrix()
    found = coordinates(laue_rotations(symmetry), matrices, normals.reshape(-1, 3) + nudges)
    return [each.round(5) for each in found]


def _snap(knots: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Move the nearest knot onto each target, unless it ends the axis or an earlier one has it."""
    moved, taken = knots.copy(), {0, len(knots) - 1}
    for target in dict.fromkeys(targets.tolist()):
        nearest = int(np.abs(knots - target).argmin())
        room = (knots[min(nearest + 1, len(knots) - 1)] - knots[nearest - 1]) / 8
        if nearest not in taken and np.abs(np.delete(moved, nearest) - target).min() > room:
            moved[nearest] = target
            taken.add(nearest)
    return moved


def _needed_nodes(knots: np.ndarray, group: np.ndarray) -> Bool[np.ndarray, "knot knot knot"]:
    """The corners of each tetrahedron that lies beyond no single face of the zone."""
    rivals = Rotation.from_matrix(group).as_quat()
    # The angle is least while q·t ≤ q₀ for each ±t of the group. Those faces curve a little.
    curved = np.concatenate([rivals, -rivals]) - [0, 0, 0, 1]
    margin = 3 / 16 * np.radians(np.diff(knots).max()) ** 2
    flat = (GUIDE @ np.concatenate([group, -group]) - GUIDE)[1:]

    def faces_passed(x: float) -> np.ndarray:
        turns = np.stack(np.meshgrid([x], knots, knots, indexing="ij"), axis=-1).reshape(-1, 3)
        quaternions = Rotation.from_rotvec(turns, degrees=True).as_quat()
        passed = np.hstack([quaternions @ curved.T > margin, turns @ flat.T > -1e-9])
        return np.packbits(passed, axis=1).reshape(len(knots), len(knots), -1)

    passed = np.array([faces_passed(x) for x in knots])
    needed = np.zeros(passed.shape[:3], bool)
    for ranks in permutations(range(3)):
        corners = [
            tuple(slice(1, None) if rank < corner else slice(-1) for rank in ranks)
            for corner in range(4)
        ]
        reaches_in = ~np.bitwise_and.reduce([passed[corner] for corner in corners]).any(axis=-1)
        for corner in corners:
            needed[corner] |= reaches_in
    return needed
