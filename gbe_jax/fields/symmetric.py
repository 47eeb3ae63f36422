"""The default field: an energy that has the crystal's symmetry, with ξ = γn + ∇ₙγ."""

from dataclasses import dataclass, field
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, ArrayLike, Float, Int
from numpy.typing import DTypeLike

from gbe_jax.crystal.boundaries import Boundaries
from gbe_jax.crystal.embedding import PARTS, embed, misorientation_zone
from gbe_jax.crystal.symmetry import CUBIC, laue_name
from gbe_jax.fields.base import capillarity
from gbe_jax.fields.bumps import Bumps, profile
from gbe_jax.fields.centres import Level, choose_levels
from gbe_jax.fields.tiles import tabulate
from gbe_jax.threads import single_threaded_blas


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class SymmetricField:
    """γ = Σᵢ βᵢ φᵢ, where φᵢ is a B-spline bump summed over the symmetry images of its centre.

    The first basis function is the constant 1. Build a field with `from_boundaries`.

    Attributes:
        centres, weights: each bump, as `Bumps.around` takes it.
        levels: for each coefficient, its place in `level_names`. A level is one resolution.
    """

    name: ClassVar[str] = "symmetric"

    centres: Float[np.ndarray, "coefficient 15"]
    weights: Float[np.ndarray, "coefficient 3"]
    levels: Int[np.ndarray, "coefficient"]
    bumps: Bumps
    level_names: tuple[str, ...] = field(metadata={"static": True})
    symmetry: str = field(metadata={"static": True})

    @classmethod
    @single_threaded_blas()
    def from_boundaries(cls, boundaries: Boundaries, symmetry: str = CUBIC) -> Self:
        """A basis that is as fine as this many boundaries can support."""
        symmetry = laue_name(symmetry)
        points = embed(boundaries.misorientations, boundaries.normals_crystal)
        return cls.from_levels(choose_levels(points, symmetry), symmetry)

    @classmethod
    @single_threaded_blas()
    def from_levels(cls, levels: dict[str, Level], symmetry: str) -> Self:
        centres, weights = Level.join(list(levels.values()))
        places = np.repeat(np.arange(len(levels)), [len(each.centres) for each in levels.values()])
        bumps = Bumps.around(centres, weights, misorientation_zone(symmetry))
        return cls(centres, weights, places, bumps, tuple(levels), symmetry)

    @property
    def num_coefficients(self) -> int:
        return len(self.centres)

    @jax.jit
    def energy(
        self,
        coefficients: Float[ArrayLike, "coefficient"],
        misorientation: Float[ArrayLike, "3 3"],
        normal: Float[ArrayLike, "3"],
    ) -> Float[Array, ""]:
        """γ at one boundary, for M = g_a g_bᵀ and a unit normal in the frame of crystal a."""
        point = embed(jnp.asarray(misorientation, float), jnp.asarray(normal, float))
        zone = misorientation_zone(self.symmetry)
        operators, probes = (jnp.asarray(array, point.dtype) for array in zone[:2])
        with jax.default_matmul_precision("highest"):
            point = operators[jnp.argmax(probes @ point[:9])] @ point
            offsets, directions, heights, owners = self.bumps
            amplitudes = jnp.asarray(coefficients)[owners] * heights
            return profile(offsets - directions @ point) @ amplitudes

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
        values, slopes = self.derivatives(misorientations, normals, tangents, order=1)
        return jnp.asarray(values), jnp.asarray(slopes)

    def values(
        self, misorientations: Float[ArrayLike, "n 3 3"], normals: Float[ArrayLike, "n 3"]
    ) -> Float[np.ndarray, "n coefficient"]:
        """The first matrix of `design`, for less work."""
        return self.derivatives(misorientations, normals, np.zeros_like(normals), order=0)[0]

    @single_threaded_blas()
    def derivatives(
        self,
        misorientations: Float[ArrayLike, "n 3 3"],
        normals: Float[ArrayLike, "n 3"],
        tangents: Float[ArrayLike, "n 3"],
        *,
        order: int,
        dtype: DTypeLike | None = None,
    ) -> Float[np.ndarray, "order+1 n coefficient"]:
        """The basis and up to two of its derivatives, as each normal turns toward its tangent."""
        matrices = np.asarray(misorientations, float)
        points = embed(matrices, np.asarray(normals, float))
        turns = embed(matrices, np.asarray(tangents, float)) * (PARTS > 0)
        points, turns = misorientation_zone(self.symmetry).fold(points, turns)
        bumps, weights = jax.tree.map(np.asarray, (self.bumps, self.weights))
        return tabulate(bumps, weights, points, turns, order, dtype or jnp.result_type(float))

    def to_dataset(self) -> xr.Dataset:
        arrays = {
            "centres": (("coefficient", "embedding"), np.asarray(self.centres)),
            "weights": (("coefficient", "part"), np.asarray(self.weights)),
            "levels": ("coefficient", np.asarray(self.levels)),
        }
        names = ", ".join(self.level_names)
        return xr.Dataset(arrays, attrs={"symmetry": self.symmetry, "level_names": names})

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset) -> Self:
        centres, weights, places = (dataset[n].to_numpy() for n in ("centres", "weights", "levels"))
        levels = {
            name: Level(centres[places == place], weights[places == place])
            for place, name in enumerate(dataset.attrs["level_names"].split(", "))
        }
        return cls.from_levels(levels, laue_name(dataset.attrs["symmetry"]))

    def __repr__(self) -> str:
        return f"<SymmetricField: {self.num_coefficients} coefficients, symmetry {self.symmetry}>"
