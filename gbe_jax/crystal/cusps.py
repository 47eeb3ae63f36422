"""The boundaries at which crystallography allows the energy a cusp."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float
from scipy.spatial.transform import Rotation

from gbe_jax.crystal.csl import coincidences
from gbe_jax.crystal.miller import Lattice
from gbe_jax.crystal.phases import Interface, is_interphase
from gbe_jax.crystal.rotations import unit
from gbe_jax.crystal.symmetry import Symmetry, disorientation_angle, distinct, laue_rotations, sides

_SAME_DEGREES = 1.5  # measured poles this close to a special one are taken for it
_CUBIC_FACETS = ((1, 0, 0), (1, 1, 1), (1, 1, 0), (1, 1, 2), (2, 1, 0), (1, 1, 3))
_HEXAGONAL_FACETS = ((0, 0, 1), (1, 0, 0), (1, 1, 0))
_OTHER_FACETS = ((0, 0, 1), (1, 0, 0), (0, 1, 0), (1, 1, 0))


class Cusp(NamedTuple):
    """A twin, a facet, a misorientation on any plane, or the pure tilts about an axis.

    Between two phases, such a misorientation is a *relationship*, and with a plane its *habit*.

    Attributes:
        misorientation: M, or None for any.
        plane: the unit normal in crystal a, or None for any. A facet's may be in either crystal.
        axis: for tilts, the direction that both crystals nearly share and that lies in the plane.
        interface: its number. `within` sets it.
        side: 1 for a facet of crystal b, if that is of another phase, and otherwise 0.
    """

    name: str
    misorientation: Float[np.ndarray, "3 3"] | None
    plane: Float[np.ndarray, "3"] | None
    axis: Float[np.ndarray, "3"] | None = None
    interface: int = 0
    side: int = 0

    @classmethod
    def twin(cls, plane: Float[np.ndarray, "3"], symmetry: str) -> Self:
        """The mirror twin, or symmetric tilt boundary, on a plane: M = 2kkᵀ − I."""
        name = f"{_misorientation_name(half_turn(plane), symmetry)} {plane_name(plane, symmetry)}"
        return cls(name, half_turn(plane), plane)

    @classmethod
    def twin_misorientation(cls, plane: Float[np.ndarray, "3"], symmetry: str) -> Self:
        """That twin's misorientation, on any plane."""
        return cls(_misorientation_name(half_turn(plane), symmetry), half_turn(plane), None)

    @classmethod
    def facet(cls, plane: Float[np.ndarray, "3"], symmetry: str) -> Self:
        return cls(f"{plane_name(plane, symmetry)} facet", None, plane)

    @classmethod
    def tilt(cls, axis: Float[np.ndarray, "3"], symmetry: str) -> Self:
        name = plane_name(axis, symmetry)
        is_parallel = Lattice.of(symmetry).is_cubic  # to the direction of the same indices
        return cls(
            f"⟨{name[1:-1]}⟩ tilt" if is_parallel else f"tilt about the {name} pole",
            None,
            None,
            axis,
        )

    @property
    def kind(self) -> str:
        if self.misorientation is None:
            return "facet" if self.axis is None else "tilt"
        if is_interphase(self.interface):
            return "relationship" if self.plane is None else "habit"
        return "misorientation" if self.plane is None else "twin"

    def within(self, interface: Interface) -> Self:
        return self._replace(name=interface.qualify(self.name), interface=interface.number)


def twins_of(shared: Cusp, symmetry: str) -> list[Cusp]:
    """One twin for each family of planes that a misorientation mirrors."""
    assert shared.misorientation is not None
    planes: list[np.ndarray] = []
    for axis in half_turn_axes(shared.misorientation[None], symmetry, 1e-3)[1]:
        if all(np.abs(family(each, symmetry) @ axis).max() < 1 - 1e-9 for each in planes):
            planes.append(axis)
    return [Cusp.twin(plane, symmetry) for plane in planes]


def half_turn(axis: Float[np.ndarray, "... 3"]) -> Float[np.ndarray, "... 3 3"]:
    return 2 * axis[..., :, None] * axis[..., None, :] - np.eye(3)


def half_turn_axes(
    misorientations: Float[np.ndarray, "n 3 3"], symmetry: str, degrees: float
) -> tuple[np.ndarray, Float[np.ndarray, "found 3"]]:
    """The planes that could be twin planes: (row, axis) of each variant M·T near a half turn."""
    group = laue_rotations(symmetry)
    traces = misorientations.reshape(-1, 9) @ group.mT.reshape(-1, 9).T
    rows, variants = np.nonzero(traces <= 1 - 2 * np.cos(np.radians(degrees)) + 1e-9)
    turns = misorientations[rows] @ group[variants]
    outer = turns + turns.mT + 2 * np.eye(3)  # 4kkᵀ
    longest = np.einsum("nii->ni", outer).argmax(axis=1)
    return rows, unit(outer[np.arange(len(rows)), longest])


def variants(misorientation: Float[np.ndarray, "3 3"], symmetry: Symmetry) -> np.ndarray:
    """The distinct matrices S M Tᵀ. Within one phase M must be a half turn, its own inverse."""
    first, second = map(laue_rotations, sides(symmetry))
    return distinct(first[:, None] @ misorientation @ second)


def family(plane: Float[np.ndarray, "3"], symmetry: str) -> Float[np.ndarray, "member 3"]:
    """The normals of a plane's equivalents, one of each opposite pair."""
    normals = laue_rotations(symmetry) @ plane
    return normals[~np.triu(np.abs(normals @ normals.T) > 1 - 1e-9, 1).any(axis=0)]


def rotation_axes(symmetry: str) -> Float[np.ndarray, "axis 3"]:
    """One of each family of the group's axes, such as ⟨100⟩, ⟨111⟩ and ⟨110⟩."""
    group = laue_rotations(symmetry)
    axes: list[np.ndarray] = []
    for rotation in group[1:]:
        axis = unit(Rotation.from_matrix(rotation.copy()).as_rotvec())
        if all(np.abs(group @ axis @ known).max() < 1 - 1e-9 for known in axes):
            axes.append(axis)
    return np.reshape(axes, (-1, 3))


def low_index_planes(symmetry: str) -> list[Float[np.ndarray, "3"]]:
    """The simplest planes whose normals are known without the cell's edges."""
    lattice = Lattice.of(symmetry)
    indices = _CUBIC_FACETS if lattice.is_cubic else _OTHER_FACETS
    planes: list[np.ndarray] = []
    for each in _HEXAGONAL_FACETS if lattice.is_hexagonal else indices:
        plane = lattice.pole(each, is_plane=True).vector
        if all(np.abs(family(known, symmetry) @ plane).max() < 1 - 1e-9 for known in planes):
            planes.append(plane)
    return planes


def idealise(plane: Float[np.ndarray, "3"], symmetry: str) -> Float[np.ndarray, "3"]:
    """A measured pole, moved onto any axis, mirror or cubic low-index pole that it nearly meets."""
    if (indices := _cubic_indices(plane, symmetry)) is not None:
        return unit(indices)
    images = laue_rotations(symmetry) @ plane
    cosines = images @ plane
    return unit((np.sign(cosines) * (np.abs(cosines) > np.cos(np.radians(_SAME_DEGREES)))) @ images)


def _cubic_indices(plane: np.ndarray, symmetry: str) -> np.ndarray | None:
    if not Lattice.of(symmetry).is_cubic:
        return None
    multiples = np.round(np.arange(1, 6)[:, None] * plane / np.abs(plane).max())
    is_near = unit(multiples) @ plane > np.cos(np.radians(_SAME_DEGREES / 2))
    return multiples[is_near][0] if is_near.any() else None


def plane_name(plane: np.ndarray, symmetry: str) -> str:
    """Indices where the cell is not needed for them, and otherwise the tilt from (001)."""
    if (indices := _cubic_indices(plane, symmetry)) is not None:
        return "{" + "".join(str(int(index)) for index in np.sort(np.abs(indices))[::-1]) + "}"
    lattice, members = Lattice.of(symmetry), family(plane, symmetry)

    def named(poles: np.ndarray) -> str | None:
        for each in _HEXAGONAL_FACETS if lattice.is_hexagonal else _OTHER_FACETS[:3]:
            pole = lattice.pole(each, is_plane=True)
            if np.abs(poles @ pole.vector).max() > 1 - 1e-9:
                return "{" + pole.label[1:-1] + "}"
        return None

    if name := named(members):
        return name
    tilt = np.degrees(np.arccos(np.abs(plane[2])))
    if toward := named(unit(members * [1, 1, 0])):
        return f"{tilt:.1f}° from c toward {toward}"
    return "[" + " ".join(f"{part + 0.0:.3f}" for part in plane.round(3)) + "]"


def _misorientation_name(misorientation: np.ndarray, symmetry: str) -> str:
    if Lattice.of(symmetry).is_cubic:
        images = variants(misorientation, "m-3m").reshape(-1, 9)
        for sigma in range(3, 30, 2):
            for each in coincidences(sigma):
                if (images @ each.matrix.ravel()).max() > 3 - 1e-8:
                    return each.name
    return f"{disorientation_angle(misorientation, symmetry):.1f}° twin"
