"""Grain boundaries and their equivalent descriptions."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from numbers import Real
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from jaxtyping import Float, Int, Shaped
from numpy.typing import ArrayLike

from gbe_jax.crystal.arrays import as_directions, as_orientations, require_equal_lengths
from gbe_jax.crystal.description import Description, describe, describe_between
from gbe_jax.crystal.naming import locate, locate_names
from gbe_jax.crystal.orientations import is_rotation, looks_like_radians, unwrap
from gbe_jax.crystal.phases import Located, Material, Symmetries, as_labels, interface_numbers
from gbe_jax.crystal.symmetry import CUBIC, laue_rotations
from gbe_jax.errors import InputError, warn

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Boundaries:
    """Boundaries from grain a to grain b.

    Build them with `from_arrays`, `from_crystal` or `from_names`.
    Orientations are passive (sample to crystal); normals are unit vectors from a into b.

    Attributes:
        phases: the names of the phases of a and b. With None or '', a grain is of the main phase.
    """

    orientations_a: Float[np.ndarray, "n 3 3"]
    orientations_b: Float[np.ndarray, "n 3 3"]
    normals_sample: Float[np.ndarray, "n 3"]
    phases: Shaped[np.ndarray, "n 2"] | None = None

    @classmethod
    def from_arrays(
        cls,
        orientations_a: Any,
        orientations_b: Any,
        normals_sample: ArrayLike,
        *,
        degrees: bool = True,
        form: str | None = None,
        active: bool | None = None,
        phases: ArrayLike | None = None,
    ) -> Self:
        """Check and normalise boundaries. A lone orientation serves every normal.

        Args:
            orientations_a: Bunge angles (n, 3), passive matrices (n, 3, 3), SciPy or orix
                rotations, or an array in another `form`.
            orientations_b: the same for the grains that the normals point into.
            normals_sample: (n, 3), of any length.
            degrees: whether Bunge angles are in degrees.
            form: 'wxyz' or 'xyzw' for quaternions with the scalar first or last, or 'rodrigues'.
            active: whether the orientations take the crystal to the sample. It must be given
                for quaternions, Rodrigues vectors and SciPy rotations.
            phases: the names or numbers of the phases of a and b, as (n, 2) or as one pair.

        Examples:
            >>> len(Boundaries.from_arrays((0, 0, 0), (30, 20, 10), [(1, 0, 0), (0, 1, 1)]))
            2
        """
        given = {"orientations_a": orientations_a, "orientations_b": orientations_b}
        a, b = (
            as_orientations(name, each, (), "boundary", degrees=degrees, form=form, active=active)
            for name, each in given.items()
        )
        angles = np.concatenate([bunge_angles(name, each, form) for name, each in given.items()])
        if degrees and looks_like_radians(angles):
            warn(
                "no Bunge angle exceeds 2π, yet they are read as degrees. "
                "If they are in radians, pass degrees=False."
            )
        normals = as_directions("normals_sample", _listed(normals_sample), (), "boundary")
        a, b = (_repeat_lone(each, len(normals)) for each in (a, b))
        require_equal_lengths(orientations_a=a, orientations_b=b, normals_sample=normals)
        return cls(a, b, normals).between(phases)

    @classmethod
    def from_crystal(
        cls,
        misorientations: Any,
        normals_crystal: Any,
        *,
        symmetry: str | None = None,
        c_over_a: float | None = None,
    ) -> Self:
        """Boundaries whose sample frame is the frame of crystal a.

        One misorientation or one plane is repeated to match the other argument.

        Args:
            misorientations: matrices M, a name such as 'sigma11', or (axis, degrees). A Σ name
                leaves the axis open, and a plane's indices settle it as in `from_names`.
            normals_crystal: planes in crystal a, by their indices. In a cubic crystal those are
                the components of the normal.
            symmetry: the Laue group that the indices belong to. By default it is hexagonal if
                any have four numbers, and cubic otherwise.
            c_over_a: the axial ratio of a hexagonal, trigonal or tetragonal crystal.

        Examples:
            >>> Boundaries.from_crystal("sigma11", (1, 1, 3)).describe().loc[0, "character"]
            'symmetric tilt'
        """
        matrices, normals = locate(misorientations, _listed(normals_crystal), symmetry, c_over_a)
        count = max(len(matrices), len(normals))
        matrices, normals = (_repeat_lone(each, count) for each in (matrices, normals))
        require_equal_lengths(misorientations=matrices, normals_crystal=normals)
        return cls(np.tile(np.eye(3), (count, 1, 1)), matrices.mT, normals)

    @classmethod
    def from_names(
        cls,
        names: str | Iterable[str],
        *,
        symmetry: Symmetries = CUBIC,
        c_over_a: float | None = None,
    ) -> Self:
        """Boundaries as crystallographers name them, in the frame of crystal a.

        Where a name leaves the axis open, it means the symmetric tilt on that plane; failing
        that the twist; and failing that the boundary with such a plane in both crystals. If
        several boundaries remain, an `InputError` lists them.

        With a `symmetry` for each phase, a name may begin with its phases, as in
        'ferrite: Σ5 (310)' and 'austenite/ferrite: Kurdjumov-Sachs (111)'.

        Examples:
            >>> names = ["Σ5 (310)", "sigma3 (110)/(114)", "tilt (113)", "twist 20 (100)"]
            >>> len(Boundaries.from_names(names))
            4
        """
        material = Material.of(symmetry)
        matrices, normals, ids = locate_names(names, material, c_over_a)
        phases = material.names[ids] if material[1:] else None
        return cls(np.tile(np.eye(3), (len(normals), 1, 1)), matrices.mT, normals, phases)

    @classmethod
    def concatenate(cls, sets: Iterable[Self]) -> Self:
        """Join sets of boundaries, in order."""
        sets = list(sets)
        parts = [(each.orientations_a, each.orientations_b, each.normals_sample) for each in sets]
        joined = cls(*map(np.concatenate, zip(*parts, strict=True)))
        if all(each.phases is None for each in sets):
            return joined
        named = (each.between(("", "")) if each.phases is None else each for each in sets)
        return joined.between(np.concatenate([np.asarray(each.phases) for each in named]))

    def between(self, phases: ArrayLike | None) -> Self:
        """The same boundaries, between these phases: (n, 2) names or numbers, or one pair."""
        if phases is None:
            return replace(self, phases=None)
        if (labels := as_labels(phases)).shape not in ((2,), (len(self), 2)):
            raise InputError(f"phases must have shape ({len(self)}, 2) or (2,), not {labels.shape}")
        return replace(self, phases=np.broadcast_to(labels, (len(self), 2)))

    def ordered(self, material: Material) -> tuple[Self, Int[np.ndarray, "n"]]:
        """With crystals a and b as each one's `Interface` has them, and the number of that.

        The normals stay as they are, since no energy depends on their sense.
        """
        if self.phases is None:
            return self, np.zeros(len(self), int)
        a, b = material.ids(self.phases).T
        grains = self.orientations_a, self.orientations_b
        first, second = np.where((a > b)[:, None, None], grains[::-1], grains)
        names = material.names[np.sort([a, b], axis=0).T]
        return type(self)(first, second, self.normals_sample, names), interface_numbers(a, b)

    def located(self, material: Material) -> Located:
        ordered, interfaces = self.ordered(material)
        return Located(ordered.misorientations, ordered.normals_crystal, interfaces)

    def describe(
        self, symmetry: Symmetries = CUBIC, c_over_a: float | None = None
    ) -> "pd.DataFrame":
        """A row for each boundary, in words and indices that `from_names` reads.

        The columns are `sigma`, `misorientation` (the disorientation, as degrees@[axis]), the
        plane in each crystal as `plane_a` and `plane_b`, and `character`. Among several phases,
        `phase_a` and `phase_b` follow.
        """
        import pandas as pd

        material = Material.of(symmetry)
        is_named = self.phases is not None and len(material) > 1
        ids = material.ids(self.phases) if is_named else np.zeros((len(self), 2), int)  # type: ignore[arg-type]
        lattices = material.lattices(c_over_a)
        rows = [
            describe(matrix, normal, lattices[a])
            if a == b
            else describe_between(
                matrix, normal, material[a], material[b], lattices[a], lattices[b]
            )
            for matrix, normal, (a, b) in zip(
                self.misorientations, self.normals_crystal, ids, strict=True
            )
        ]
        table = pd.DataFrame(rows, columns=Description._fields)
        a, b = material.names[ids.T]
        return table.assign(phase_a=a, phase_b=b) if material[1:] else table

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
        return type(self)(*(None if part is None else part[rows] for part in vars(self).values()))  # type: ignore[arg-type]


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
    matrices = matrices.reshape(-1, 9) @ np.einsum("sij,tlk->jkstil", group, group).reshape(9, -1)
    normals = np.einsum("sij,...ej->...esi", group, normals).repeat(len(group), axis=-2)
    return matrices.reshape(*batch, -1, 3, 3), normals.reshape(*batch, -1, 3)


def bunge_angles(name: str, orientations: Any, form: str | None) -> Float[np.ndarray, "angle"]:
    """The numbers that were read as Bunge angles. A faulty matrix must not pass for three sets."""
    array, form, _ = unwrap(name, orientations, form, None)
    if form is None and array.shape == (3, 3):
        if is_rotation(array):
            return np.empty(0)
        products = array @ array.T
        squares = products.diagonal()
        is_orthogonal = (np.triu(products, 1) ** 2 < 0.01 * np.outer(squares, squares)).all()
        if is_orthogonal and (array.min() < 0 or np.allclose(squares, 1, atol=0.1)):
            raise InputError(
                f"{name} looks like one matrix, but is no rotation: its rows must be right-handed "
                "unit vectors, to three decimals. For three sets of angles, pass form='bunge'"
            )
    return array.ravel() if form == "bunge" or (form is None and array.ndim < 3) else np.empty(0)


def _listed(vectors: Any) -> Any:
    """A lone vector, or its name, as a list of one."""
    vectors = np.asarray(vectors) if hasattr(vectors, "__array__") else vectors
    is_lone = isinstance(vectors, str) or (
        np.iterable(vectors) and isinstance(next(iter(vectors), None), Real)
    )
    return [vectors] if is_lone else vectors


def _repeat_lone(array: np.ndarray, count: int) -> np.ndarray:
    return array.repeat(count, axis=0) if len(array) == 1 else array
