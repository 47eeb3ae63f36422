"""The default field: an energy that has the crystal's symmetry, with ξ = γn + ∇ₙγ."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, ArrayLike, Bool, Float, Int
from numpy.typing import DTypeLike

from gbe_jax._compilation import quick_jit
from gbe_jax._precision import full_precision
from gbe_jax.crystal.boundaries import Boundaries
from gbe_jax.crystal.cusps import Cusp, rotation_axes
from gbe_jax.crystal.embedding import PARTS, embed, misorientation_zone
from gbe_jax.crystal.symmetry import CUBIC, laue_name
from gbe_jax.fields.base import capillarity
from gbe_jax.fields.bumps import Bumps, profile
from gbe_jax.fields.centres import RIDGE, Level, choose_levels
from gbe_jax.fields.pointed import (
    NUM_GROOVE,
    NUM_LOW_ANGLE,
    NUM_RIDGE,
    Cones,
    cone_level,
    low_angle_terms,
    ridge_terms,
)
from gbe_jax.fields.tiles import BLOCK, derivatives, may_reach, neighbourhoods, sum_bumps
from gbe_jax.threads import inheriting, single_threaded_blas

CONES, UNKNOWN = "cones at ", "cones at unknown "
"""How the name of a cusp's level begins."""

GROOVE, RIDGES, LOW_ANGLES = "groove of ridge ", "ridges", "low angles"
"""The last levels, which have no centres. A groove's name ends in the number of its axis."""

_GROUP = 8 * BLOCK  # boundaries in one call


class Table(NamedTuple):
    """The basis and its derivatives, on the device. Boundary i has the row `rows[i]`."""

    entries: Float[Array, "row derivative coefficient"]
    rows: Int[np.ndarray, "boundary"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class SymmetricField:
    """γ = Σᵢ βᵢ φᵢ. Build a field with `from_boundaries`.

    The φᵢ are the constant; B-spline bumps, each summed over the symmetry images of its centre;
    cones at the cusps; ridges; and low-angle terms. All vanish at zero misorientation. The fields
    of saved format 1 have the constant and the bumps alone, and do not vanish.

    Attributes:
        centres, weights: each bump and then each cone, as `Bumps.around` takes them.
        levels: for each coefficient, its place in `level_names`. A level shares a prior scale.
    """

    name: ClassVar[str] = "symmetric"

    centres: Float[np.ndarray, "function 15"]
    weights: Float[np.ndarray, "function 3"]
    levels: Int[np.ndarray, "coefficient"]
    bumps: Bumps
    cones: Cones
    level_names: tuple[str, ...] = field(metadata={"static": True})
    symmetry: str = field(metadata={"static": True})

    @classmethod
    @single_threaded_blas()
    def from_boundaries(
        cls,
        boundaries: Boundaries,
        symmetry: str = CUBIC,
        cusps: Sequence[Cusp] = (),
        *,
        unknown: Sequence[Cusp] = (),
        size: int | None = None,
        is_seen: Bool[np.ndarray, "boundary"] | None = None,
    ) -> Self:
        """A basis as fine as so many boundaries can support, or of about `size` bumps.

        It is finer where they crowd, counting only those whose plane the likelihood sees. Twins
        that are `unknown` get only the narrowest cones, and `as_seen` hides those.
        """
        symmetry = laue_name(symmetry)
        points = embed(boundaries.misorientations, boundaries.normals_crystal)
        levels = choose_levels(points, symmetry, size, is_seen)
        if any(cusp.kind == "facet" for cusp in cusps):
            levels["axes"] = levels["axes"].without_narrow_planes()
        levels |= {CONES + cusp.name: cone_level(cusp) for cusp in cusps if cusp.kind != "tilt"}
        levels |= {UNKNOWN + twin.name: cone_level(twin).narrowest() for twin in unknown}
        axes = rotation_axes(symmetry)
        grooves = [
            f"{GROOVE}{np.argmax(axes @ each.axis) + 1}" for each in cusps if each.axis is not None
        ]
        levels |= dict.fromkeys([*grooves, RIDGES, LOW_ANGLES], Level.join([]))
        return cls.from_levels(levels, symmetry)

    @classmethod
    @single_threaded_blas()
    def from_levels(cls, levels: dict[str, Level], symmetry: str) -> Self:
        """From the levels of bumps, then any of cones, and last those without centres, if any."""
        sizes = [_num_terms(name, symmetry) or len(level.centres) for name, level in levels.items()]
        smooth = Level.join([levels[name] for name in levels if not name.startswith(CONES)])
        pointed = Level.join([levels[name] for name in levels if name.startswith(CONES)])
        return cls(
            *Level.join([smooth, pointed]),
            levels=np.repeat(np.arange(len(levels)), sizes),
            bumps=Bumps.around(*smooth, misorientation_zone(symmetry)),
            cones=Cones.around(pointed, symmetry),
            level_names=tuple(levels),
            symmetry=symmetry,
        )

    @property
    def num_coefficients(self) -> int:
        return len(self.levels)

    @property
    def num_bumps(self) -> int:
        return len(self.centres) - self.cones.heights.shape[1]

    def members(self, prefix: str) -> Bool[np.ndarray, "coefficient"]:
        """Those of the levels whose names begin so."""
        return np.array([name.startswith(prefix) for name in self.level_names])[self.levels]

    def as_seen(self) -> Self:
        """With the cones of unknown twins at zero, so that a likelihood leaves them their prior."""
        heights = self.cones.heights * ~self.members(UNKNOWN)[self.num_bumps : len(self.centres)]
        return replace(self, cones=self.cones._replace(heights=heights))

    @jax.jit
    @full_precision()
    def basis(
        self, misorientation: Float[ArrayLike, "3 3"], normal: Float[ArrayLike, "3"]
    ) -> Float[Array, "coefficient"]:
        """φ at one boundary, for M = g_a g_bᵀ and a unit normal in the frame of crystal a."""
        point = embed(jnp.asarray(misorientation, float), jnp.asarray(normal, float))
        zone = misorientation_zone(self.symmetry)
        operators, probes = (jnp.asarray(array, point.dtype) for array in zone[:2])
        point = operators[jnp.argmax(probes @ point[:9])] @ point
        offsets, directions, heights, owners = self.bumps
        terms = heights * profile(offsets - directions @ point)
        sums = jax.ops.segment_sum(terms, owners, self.num_bumps, indices_are_sorted=True)
        factors, pointed = self._pointed(point, jnp.zeros((), point.dtype))
        return jnp.concatenate([factors[self.levels[: self.num_bumps]] * sums, pointed])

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
        """ξ at one boundary, in the frame of crystal a."""
        return capillarity(lambda *at: self.energy(coefficients, *at), misorientation, normal)

    def design(
        self,
        misorientations: Float[ArrayLike, "n 3 3"],
        normals: Float[ArrayLike, "n 3"],
        tangents: Float[ArrayLike, "n 3"],
    ) -> tuple[Float[Array, "n coefficient"], Float[Array, "n coefficient"]]:
        """The matrices that take β to γ and to ∂γ/∂θ. The boundaries must not be traced."""
        entries, rows = self.tabulate(misorientations, normals, tangents, order=1)
        return entries[rows, 0], entries[rows, 1]

    def values(
        self, misorientations: Float[ArrayLike, "n 3 3"], normals: Float[ArrayLike, "n 3"]
    ) -> Float[Array, "n coefficient"]:
        """The first matrix of `design`, for less work."""
        entries, rows = self.tabulate(misorientations, normals, normals, order=0)
        return entries[rows, 0]

    def tabulate(
        self,
        misorientations: Float[ArrayLike, "n 3 3"],
        normals: Float[ArrayLike, "n 3"],
        tangents: Float[ArrayLike, "n 3"],
        *,
        order: int,
        dtype: type | np.dtype | None = None,
        blurs: Float[np.ndarray, "n"] | float = 0.0,
    ) -> Table:
        """The basis and up to two of its derivatives, as each normal turns toward its tangent.

        Grooves and facets are averaged over normals that are uncertain by `blurs` radians.
        """
        count, dtype = len(np.asarray(normals)), dtype or jnp.result_type(float)
        shape = count + -count % _GROUP, order + 1, self.num_coefficients
        entries, rows = jnp.zeros(shape, dtype), np.empty(count, np.int32)
        at = misorientations, normals, tangents
        groups = self.map(lambda group: group, *at, order=order, dtype=dtype, blurs=blurs)
        for number, (members, group) in enumerate(groups):
            entries = _insert(entries, group, number * _GROUP)
            rows[members] = number * _GROUP + np.arange(len(members))
        return Table(entries, rows)

    def map(
        self,
        function: Callable[[Float[Array, "group derivative coefficient"]], Array],
        misorientations: Float[ArrayLike, "n 3 3"],
        normals: Float[ArrayLike, "n 3"],
        tangents: Float[ArrayLike, "n 3"],
        *,
        order: int,
        dtype: type | np.dtype | None = None,
        blurs: Float[np.ndarray, "n"] | float = 0.0,
    ) -> Iterator[tuple[Int[np.ndarray, "member"], Array]]:
        """A function of that table, a group of neighbours at a time, with their places.

        The whole table is never held. All groups have one length, so the last ends in padding.
        """
        dtype, matrices = dtype or jnp.result_type(float), np.asarray(misorientations, float)
        with single_threaded_blas():
            points = embed(matrices, np.asarray(normals, float))
            turns = embed(matrices, np.asarray(tangents, float)) * (PARTS > 0)
            points, turns = misorientation_zone(self.symmetry).fold(points, turns)
            ranking = np.concatenate([np.arange(0), *neighbourhoods(points)])
        # A normal turns on a great circle, so x″ is minus the normals.
        paths = np.stack([points, turns, -points * (PARTS > 0)][: order + 1]).astype(dtype)
        blurs = np.broadcast_to(blurs, len(points)).astype(dtype)

        field = jax.device_put(jax.tree.map(lambda x: np.asarray(x, _like(x, dtype)), self))

        @inheriting
        def evaluate(members: np.ndarray) -> tuple[np.ndarray, Array]:
            rows = np.pad(members, (0, _GROUP - len(members)), mode="edge")
            factors, pointed = _pointed_terms(field, paths[:, rows], blurs[rows])
            table = _join(field, paths[:, rows], factors, pointed, len(members))
            return members, function(table).block_until_ready()

        groups = [ranking[first : first + _GROUP] for first in range(0, len(ranking), _GROUP)]
        with ThreadPoolExecutor(min(os.cpu_count() or 1, 8)) as pool:
            yield from pool.map(evaluate, groups[:1])  # alone, or every thread would compile
            yield from pool.map(evaluate, groups[1:])

    def _pointed(
        self, point: Array, blur: Array
    ) -> tuple[Float[Array, "level"], Float[Array, "function"]]:
        """Each level's factor on its bumps, and the other functions, at a point in the zone."""
        if LOW_ANGLES not in self.level_names:
            return jnp.ones(len(self.level_names), point.dtype), point[:0]
        constant, rest, low_angle = low_angle_terms(point, self.symmetry)
        ridges, grooves = (rest * part for part in ridge_terms(point, blur, self.symmetry))

        def factor(name: str) -> Array:
            if name.startswith(RIDGE):
                return ridges[_axis(name), 0]
            return constant if name == "constant" else rest

        factors = jnp.stack([factor(name) for name in self.level_names])
        chosen = [grooves[_axis(name)] for name in self.level_names if name.startswith(GROOVE)]
        cones = rest * self.cones(point, blur)
        return factors, jnp.concatenate([cones, *chosen, ridges.ravel(), low_angle])

    def to_dataset(self) -> xr.Dataset:
        # The last terms have no centres.
        missing = (0, self.num_coefficients - len(self.centres)), (0, 0)
        arrays = {
            "centres": (("coefficient", "embedding"), np.pad(self.centres, missing)),
            "weights": (("coefficient", "part"), np.pad(self.weights, missing)),
            "levels": ("coefficient", np.asarray(self.levels)),
        }
        names = ", ".join(self.level_names)
        return xr.Dataset(arrays, attrs={"symmetry": self.symmetry, "level_names": names})

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset) -> Self:
        centres, weights, places = (dataset[n].to_numpy() for n in ("centres", "weights", "levels"))
        levels, symmetry = {}, laue_name(dataset.attrs["symmetry"])
        for place, name in enumerate(dataset.attrs["level_names"].split(", ")):
            members = (places == place) & (not _num_terms(name, symmetry))
            levels[name] = Level(centres[members], weights[members])
        return cls.from_levels(levels, symmetry)

    def __repr__(self) -> str:
        return f"<SymmetricField: {self.num_coefficients} coefficients, symmetry {self.symmetry}>"


def _num_terms(level: str, symmetry: str) -> int:
    """Of a level that has no centres; otherwise 0."""
    if level == RIDGES:
        return NUM_RIDGE * len(rotation_axes(symmetry))
    return NUM_LOW_ANGLE if level == LOW_ANGLES else NUM_GROOVE * level.startswith(GROOVE)


def _axis(level: str) -> int:
    return int(level.split()[-1]) - 1


def _like(array: np.ndarray, dtype: DTypeLike) -> DTypeLike:
    return dtype if array.dtype.kind == "f" else np.int32


@partial(quick_jit, level=1)
@full_precision()
def _pointed_terms(
    field: SymmetricField, paths: Float[Array, "derivative group 15"], blurs: Float[Array, "group"]
) -> tuple[Float[Array, "level group"], Float[Array, "function derivative group"]]:
    terms = derivatives(lambda x: jax.vmap(field._pointed, out_axes=1)(x, blurs), *paths)
    # The factors depend on the misorientation alone.
    return terms[0][0], jnp.stack([pointed for _, pointed in terms], axis=1)


@jax.jit
@full_precision()
def _join(
    field: SymmetricField,
    paths: Float[Array, "derivative group 15"],
    factors: Float[Array, "level group"],
    pointed: Float[Array, "function derivative group"],
    count: int,
) -> Float[Array, "group derivative coefficient"]:
    """The bumps, times their factors, and then the rest. Blocks beyond `count` are zeros."""
    weights, levels = field.weights[: field.num_bumps], field.levels[: field.num_bumps]
    blocks = paths.reshape(len(paths), -1, BLOCK, 15).swapaxes(0, 1)
    could_reach = may_reach(field.bumps, jnp.asarray(weights), blocks[:, 0])

    def fill(number: Array, table: Array) -> Array:
        own = partial(jax.lax.dynamic_slice_in_dim, start_index=number * BLOCK, slice_size=BLOCK)
        sums = sum_bumps(field.bumps, could_reach[number], list(blocks[number]), len(weights))
        block = jnp.concatenate([own(factors, axis=1)[levels, None] * sums, own(pointed, axis=2)])
        return table.at[number].set(block)

    table = jnp.zeros((len(blocks), field.num_coefficients, len(paths), BLOCK), paths.dtype)
    table = jax.lax.fori_loop(0, -(-count // BLOCK), fill, table)
    # Within the loop, XLA would fuse the transpose, and take five times as long over it.
    return table.swapaxes(1, 3).reshape(_GROUP, len(paths), -1)


@partial(quick_jit, level=1, donate_argnums=0)
def _insert(entries: Array, group: Array, start: int) -> Array:
    return jax.lax.dynamic_update_slice_in_dim(entries, group, start, 0)
