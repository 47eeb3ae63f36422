"""Grain boundaries and their equivalent descriptions."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from gbe_jax.crystal.arrays import as_directions, as_orientations, require_equal_lengths
from gbe_jax.crystal.symmetry import laue_rotations


@dataclass(frozen=True, eq=False)
class Boundaries:
    """Boundaries from grain a to grain b. Build them with `from_arrays` or `from_crystal`.

    Orientations are passive (sample to crystal); normals are unit vectors from a into b.
    """

    orientations_a: Float[np.ndarray, "n 3 3"]
    orientations_b: Float[np.ndarray, "n 3 3"]
    normals_sample: Float[np.ndarray, "n 3"]

    @classmethod
    def from_arrays(
        cls,
        orientations_a: ArrayLike,
        orientations_b: ArrayLike,
        normals_sample: ArrayLike,
        *,
        degrees: bool = True,
    ) -> Self:
        """Orientations are Bunge angles (n, 3) or passive matrices (n, 3, 3)."""
        a = as_orientations("orientations_a", orientations_a, (), "boundary", degrees=degrees)
        b = as_orientations("orientations_b", orientations_b, (), "boundary", degrees=degrees)
        normals = as_directions("normals_sample", normals_sample, (), "boundary")
        require_equal_lengths(orientations_a=a, orientations_b=b, normals_sample=normals)
        return cls(a, b, normals)

    @classmethod
    def from_crystal(cls, misorientations: ArrayLike, normals_crystal: ArrayLike) -> Self:
        """Boundaries whose sample frame is the frame of crystal a.

        One misorientation (3, 3) or one normal (3,) is repeated to match the other argument.
        """
        matrices, normals = np.array(misorientations, ndmin=3), np.array(normals_crystal, ndmin=2)
        count = max(len(matrices), len(normals))
        matrices, normals = (
            np.repeat(array, count if len(array) == 1 else 1, axis=0)
            for array in (matrices, normals)
        )
        return cls.from_arrays(np.tile(np.eye(3), (count, 1, 1)), matrices.mT, normals)

    @property
    def misorientations(self) -> Float[np.ndarray, "n 3 3"]:
        """M = g_a g_bᵀ, which takes vectors from crystal b to crystal a."""
        return self.orientations_a @ self.orientations_b.mT

    @property
    def normals_crystal(self) -> Float[np.ndarray, "n 3"]:
        """The normals in the frame of crystal a."""
        return self.to_crystal(self.normals_sample)

    def to_crystal(self, vectors_sample: Float[np.ndarray, "n 3"]) -> Float[np.ndarray, "n 3"]:
        """A sample-frame vector for each boundary, in the frame of its crystal a."""
        return np.einsum("nij,nj->ni", self.orientations_a, vectors_sample)

    def __len__(self) -> int:
        return len(self.normals_sample)

    def __getitem__(self, index: Any) -> Self:
        rows = np.atleast_1d(np.arange(len(self))[index])
        return type(self)(
            self.orientations_a[rows], self.orientations_b[rows], self.normals_sample[rows]
        )


def equivalents(
    misorientation: Float[np.ndarray, "... 3 3"], normal: Float[np.ndarray, "... 3"], symmetry: str
) -> tuple[Float[np.ndarray, "... count 3 3"], Float[np.ndarray, "... count 3"]]:
    """Every description (M, n_a) of a boundary: 4·order² of them, repeats included.

    They are (S M Tᵀ, ±S n_a) for rotations S and T of the group, and the same with the grains
    exchanged, (M, n_a) → (Mᵀ, −Mᵀ n_a).
    """
    group = laue_rotations(symmetry)
    batch = normal.shape[:-1]
    exchanged = -np.einsum("...ji,...j->...i", misorientation, normal)
    matrices = np.stack([misorientation, misorientation, misorientation.mT, misorientation.mT], -3)
    normals = np.stack([normal, -normal, exchanged, -exchanged], axis=-2)
    matrices = group[:, None] @ matrices[..., None, None, :, :] @ group.mT
    normals = np.einsum("sij,...ej->...esi", group, normals).repeat(len(group), axis=-2)
    return matrices.reshape(*batch, -1, 3, 3), normals.reshape(*batch, -1, 3)
