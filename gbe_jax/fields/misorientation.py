"""An energy that depends on the misorientation alone, but for the coherent twins."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from gbe_jax._precision import full_precision
from gbe_jax.crystal import cusps
from gbe_jax.crystal.csl import coincidences
from gbe_jax.crystal.cusps import Cusp
from gbe_jax.crystal.embedding import embed, misorientation_zone
from gbe_jax.crystal.rotations import random_rotations, unit
from gbe_jax.crystal.symmetry import CUBIC, laue_name, laue_rotations
from gbe_jax.fields.bumps import Bumps, profile
from gbe_jax.fields.centres import _MISORIENTATION, _OVERLAP, Level, _farthest_points
from gbe_jax.fields.pointed import (
    NUM_LOW_ANGLE,
    NUM_RIDGE,
    Cones,
    cone_level,
    low_angle_terms,
    ridge_terms,
)
from gbe_jax.threads import single_threaded_blas

BUMP_LEVELS = ("broad", "coarse", "fine")
CONE_LEVELS = ("near twins", "coincidences")
LEVELS = ("constant", *BUMP_LEVELS, *CONE_LEVELS, "ridges", "low angles", "twins")

COHERENT_DEGREES = 10.0
"""A twin whose normal is this near its mirror plane's has the coherent twin's energy."""

_NUM_BUMPS = 8, 28, 96
_BOUNDARIES_A_BUMP = 10  # the fewest for which the fine level is worth its cost
_LOW_SIGMAS = 5, 7, 9, 11
_BLOCK = 512


class Twin(NamedTuple):
    """The boundaries within `radius` radians of a half turn about `plane`.

    Attributes:
        is_resolved: whether the data tell the coherent ones from the rest. If not, all share one
            energy, which is a mean over the planes that occur.
    """

    plane: Float[np.ndarray, "3"]
    radius: float
    is_resolved: bool = True

    def names(self, symmetry: str) -> list[str]:
        """Of its one or two energies."""
        name = Cusp.twin_misorientation(self.plane, symmetry).name
        return [f"coherent {name}", f"other {name}"] if self.is_resolved else [f"{name}, any plane"]

    def angles(
        self, misorientations: Float[np.ndarray, "... 3 3"], symmetry: str
    ) -> Float[np.ndarray, "boundary plane"]:
        """From each misorientation to the twin on each plane of `cusps.family`, in radians."""
        turns = cusps.half_turn(cusps.family(self.plane, symmetry))
        images = (turns[:, None] @ laue_rotations(symmetry)).reshape(-1, 9)
        flat = misorientations.reshape(-1, 9)
        blocks = np.array_split(flat, len(flat) // 8192 + 1)
        shape = len(turns), len(images) // len(turns)
        traces = [(block @ images.T).reshape(-1, *shape).max(axis=2) for block in blocks]
        return np.arccos(np.clip((np.concatenate(traces) - 1) / 2, -1, 1))

    def far_plane(self, symmetry: str) -> Float[np.ndarray, "3"]:
        """A normal far from every mirror, which stands for all the incoherent planes."""
        normals = unit(np.random.default_rng(0).normal(size=(64, 3)))
        return normals[np.abs(normals @ cusps.family(self.plane, symmetry).T).max(axis=1).argmin()]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class MisorientationField:
    """γ = Σᵢ βᵢ φᵢ(M), the mean over the planes that occur. Build a field with `create`.

    The φᵢ are the constant, bumps, cones, ridges and Read–Shockley dips, as in the symmetric
    field, and all vanish at zero misorientation. At a twin they give way to a coefficient for the
    coherent boundary and one for all other planes. So γ has steps there, and no torque anywhere.

    Attributes:
        centres, weights: each bump and then each cone, as `Bumps.around` takes them.
        levels: for each coefficient, its place in `LEVELS`. A level shares a prior scale.
        twin_planes, twin_radii, resolved: the fields of each `Twin`.
    """

    name: ClassVar[str] = "misorientation"

    centres: Float[np.ndarray, "function 15"]
    weights: Float[np.ndarray, "function 3"]
    levels: Int[np.ndarray, "coefficient"]
    bumps: Bumps
    cones: Cones
    twin_planes: Float[np.ndarray, "twin 3"]
    twin_radii: Float[np.ndarray, "twin"]
    resolved: tuple[bool, ...] = field(metadata={"static": True})
    symmetry: str = field(metadata={"static": True})

    @classmethod
    @single_threaded_blas()
    def create(cls, num_boundaries: int, symmetry: str = CUBIC, twins: Sequence[Twin] = ()) -> Self:
        """A basis that is as fine as this many boundaries can support."""
        symmetry = laue_name(symmetry)
        smooth = [_spread(number, symmetry) for number in _NUM_BUMPS]
        if num_boundaries < _BOUNDARIES_A_BUMP * _NUM_BUMPS[-1]:
            smooth[-1] = Level.join([])
        mirrored = [cusps.half_turn(twin.plane) for twin in twins]
        special = [each.matrix for sigma in _LOW_SIGMAS for each in coincidences(sigma)]
        pointed = [_cones(mirrored), _cones(special * (symmetry == CUBIC))]
        return cls._from_levels(smooth + pointed, twins, symmetry)

    @property
    def num_coefficients(self) -> int:
        return len(self.levels)

    @property
    def num_twin_energies(self) -> int:
        """The length of `twin_names`, which is known even while the field is traced."""
        return len(self.resolved) + sum(self.resolved)

    @property
    def twins(self) -> list[Twin]:
        return [*map(Twin, self.twin_planes, map(float, self.twin_radii), self.resolved)]

    @property
    def twin_names(self) -> list[str]:
        """The names of the last coefficients, each of which is itself an energy."""
        return [name for twin in self.twins for name in twin.names(self.symmetry)]

    @jax.jit
    @full_precision()
    def basis(
        self, misorientation: Float[ArrayLike, "3 3"], normal: Float[ArrayLike, "3"]
    ) -> Float[Array, "coefficient"]:
        """φ at one boundary, for M = g_a g_bᵀ and a unit normal in the frame of crystal a."""
        misorientation, normal = jnp.asarray(misorientation, float), jnp.asarray(normal, float)
        zone = misorientation_zone(self.symmetry)
        operators, probes = (jnp.asarray(array, normal.dtype) for array in zone[:2])
        turned = operators[jnp.argmax(probes @ misorientation.ravel()), :9, :9]
        point = jnp.pad(turned @ misorientation.ravel(), (0, 6))

        offsets, directions, heights, owners = self.bumps
        terms = heights * profile(offsets - directions @ point)
        num_bumps = len(self.centres) - self.cones.heights.shape[1]
        bumps = jax.ops.segment_sum(terms, owners, num_bumps, indices_are_sorted=True)
        constant, rest, low_angle = low_angle_terms(point, self.symmetry)
        sharp = jnp.zeros_like(rest)
        ridges, _ = ridge_terms(point, sharp, self.symmetry)
        anisotropy = jnp.concatenate([bumps, self.cones(point, sharp), ridges.ravel()])
        # The last low-angle term tells twist from tilt.
        smooth = [constant[None], rest * anisotropy, low_angle[:-1]]
        kinds = self._twin_kinds(misorientation, normal)
        general = jnp.where(kinds.any(), 0, jnp.concatenate(smooth))
        return jnp.concatenate([general, kinds.astype(general.dtype)])

    @full_precision()
    def energy(
        self,
        coefficients: Float[ArrayLike, "coefficient"],
        misorientation: Float[ArrayLike, "3 3"],
        normal: Float[ArrayLike, "3"],
    ) -> Float[Array, ""]:
        """γ at one boundary."""
        return self.basis(misorientation, normal) @ jnp.asarray(coefficients, float)

    def capillarity(
        self,
        coefficients: Float[ArrayLike, "coefficient"],
        misorientation: Float[ArrayLike, "3 3"],
        normal: Float[ArrayLike, "3"],
    ) -> Float[Array, "3"]:
        """ξ = γn at one boundary, in the frame of crystal a."""
        return self.energy(coefficients, misorientation, normal) * jnp.asarray(normal, float)

    def design(
        self,
        misorientations: Float[ArrayLike, "n 3 3"],
        normals: Float[ArrayLike, "n 3"],
        tangents: Float[ArrayLike, "n 3"],
    ) -> tuple[Float[Array, "n coefficient"], Float[Array, "n coefficient"]]:
        """The matrices that take β to γ and to the torque, which is zero."""
        values = jnp.asarray(self.values(misorientations, normals))
        return values, jnp.zeros_like(values)

    def values(
        self, misorientations: Float[ArrayLike, "n 3 3"], normals: Float[ArrayLike, "n 3"]
    ) -> Float[np.ndarray, "n coefficient"]:
        """The first matrix of `design`. The boundaries must not be traced."""
        matrices, normals = np.asarray(misorientations, float), np.asarray(normals, float)
        values = np.empty((len(normals), self.num_coefficients), jnp.result_type(float))
        for first in range(0, len(values), _BLOCK):  # blocks of one size compile once
            rows = np.arange(first, first + _BLOCK) % len(values)
            block = _block_basis(self, matrices[rows], normals[rows])
            values[first : first + _BLOCK] = np.asarray(block)[: len(values) - first]
        return values

    def to_dataset(self) -> xr.Dataset:
        arrays = {
            "centres": (("function", "embedding"), self.centres),
            "weights": (("function", "part"), self.weights),
            "levels": ("coefficient", self.levels),
            "twin_planes": (("twin", "crystal_axis"), self.twin_planes),
            "twin_radii": ("twin", self.twin_radii),
            "resolved": ("twin", np.array(self.resolved, np.int8)),
        }
        names = ", ".join(LEVELS)
        return xr.Dataset(arrays, attrs={"symmetry": self.symmetry, "level_names": names})

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset) -> Self:
        centres, weights, places = (dataset[n].to_numpy() for n in ("centres", "weights", "levels"))
        places = places[1 : 1 + len(centres)]
        members = [places == LEVELS.index(name) for name in (*BUMP_LEVELS, *CONE_LEVELS)]
        columns = (dataset[name].to_numpy() for name in ("twin_planes", "twin_radii", "resolved"))
        return cls._from_levels(
            [Level(centres[rows], weights[rows]) for rows in members],
            [*map(Twin, *columns)],
            laue_name(dataset.attrs["symmetry"]),
        )

    @classmethod
    def _from_levels(cls, levels: list[Level], twins: Sequence[Twin], symmetry: str) -> Self:
        smooth, pointed = levels[: len(BUMP_LEVELS)], levels[len(BUMP_LEVELS) :]
        resolved = tuple(bool(twin.is_resolved) for twin in twins)
        sizes = [len(level.centres) for level in levels]
        num_ridges = NUM_RIDGE * len(cusps.rotation_axes(symmetry))
        sizes = [1, *sizes, num_ridges, NUM_LOW_ANGLE - 1, len(resolved) + sum(resolved)]
        return cls(
            *Level.join(levels),
            levels=np.repeat(np.arange(len(LEVELS)), sizes),
            bumps=Bumps.around(*Level.join(smooth), misorientation_zone(symmetry)),
            cones=Cones.around(Level.join(pointed), symmetry),
            twin_planes=np.reshape([twin.plane for twin in twins], (-1, 3)),
            twin_radii=np.array([twin.radius for twin in twins], float),
            resolved=resolved,
            symmetry=symmetry,
        )

    def _twin_kinds(self, misorientation: Array, normal: Array) -> Bool[Array, "twin_coefficient"]:
        """Which twin coefficient, if any, is this boundary's energy. Earlier twins come first."""
        group = jnp.asarray(laue_rotations(self.symmetry), normal.dtype)
        variants, kinds, is_taken = misorientation @ group, [], jnp.array(False)
        for place, is_resolved in enumerate(self.resolved):
            # The trace of (2kkᵀ − I)·M·T is 1 + 2 cos(the angle from the twin on the plane k).
            planes = group @ self.twin_planes[place]
            along = jnp.einsum("pi,tij,pj->pt", planes, variants, planes)
            traces = jnp.max(2 * along - jnp.trace(variants, axis1=1, axis2=2)[None], axis=1)
            is_mirror = (traces > 1 + 2 * jnp.cos(self.twin_radii[place])) & ~is_taken
            is_on = jnp.abs(planes @ normal) > np.cos(np.radians(COHERENT_DEGREES)).item()
            is_twin, is_coherent = is_mirror.any(), (is_mirror & is_on).any()
            kinds += [is_coherent, is_twin & ~is_coherent] if is_resolved else [is_twin]
            is_taken |= is_twin
        return jnp.array(kinds, bool)

    def __repr__(self) -> str:
        return f"<MisorientationField: {self.num_coefficients} coefficients, {self.symmetry}>"


_block_basis = jax.jit(jax.vmap(MisorientationField.basis, (None, 0, 0)))


@cache
def _spread(number: int, symmetry: str) -> Level:
    rotations = random_rotations(np.random.default_rng(0), 4 * number + 200)
    candidates = embed(rotations, rotations[:, 0])
    chosen, radius = _farthest_points(candidates, number, _MISORIENTATION, symmetry)
    return Level.of(candidates[chosen], _MISORIENTATION, _OVERLAP * radius)


def _cones(misorientations: list[np.ndarray]) -> Level:
    return Level.join([cone_level(Cusp("", each, None)) for each in misorientations])
