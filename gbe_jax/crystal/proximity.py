"""How far boundaries are from a cusp, and where they would lie if they were in it.

Angles are chords, in radians: a uniform density on the sphere is then uniform on a disc.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from gbe_jax.crystal.cusps import Cusp, family, half_turn, variants
from gbe_jax.crystal.phases import Located, Material
from gbe_jax.crystal.rotations import unit
from gbe_jax.crystal.symmetry import Symmetry, laue_rotations, sides

Matrices = Float[np.ndarray, "n 3 3"]
Vectors = Float[np.ndarray, "n 3"]

_TILT_REACH = np.radians(20)  # between the two crystals' axes


class Approach(NamedTuple):
    """The boundaries whose misorientation lets them lie in a cusp.

    Attributes:
        rows: their places among all that were asked about.
        angles: from each normal to its tip.
        tips: the nearest normal in the cusp, in the frame of crystal a.
        misorientations: exact for a twin, and otherwise as given.
        across: for tilts, the one direction in which a normal can leave the cusp.
    """

    rows: Int[np.ndarray, "near"]
    angles: Float[np.ndarray, "near"]
    tips: Float[np.ndarray, "near 3"]
    misorientations: Float[np.ndarray, "near 3 3"]
    across: Float[np.ndarray, "near 3"] | None = None


def approach(
    cusp: Cusp, misorientations: Matrices, normals: Vectors, symmetry: Symmetry, radius: float = 0.0
) -> Approach:
    """Of a twin or a habit, for misorientations within `radius`; of a facet; or of pure tilts."""
    if cusp.axis is not None:
        return _to_tilt(cusp.axis, misorientations, normals, str(symmetry))
    assert cusp.plane is not None
    if cusp.misorientation is not None:
        rows = np.flatnonzero(from_misorientation(cusp, misorientations, symmetry) < radius)
        tips, exact = _to_plane(cusp, misorientations[rows], normals[rows], symmetry)
        exact = exact if cusp.kind == "twin" else misorientations[rows]
        return Approach(rows, _chords(normals[rows], tips), tips, exact)
    angles, tips = from_facets(cusp, misorientations, normals, symmetry)
    rows = np.arange(len(normals))
    nearer = angles.argmin(axis=0), rows
    return Approach(rows, angles[nearer], tips[nearer], misorientations)


def approach_among(cusp: Cusp, located: Located, material: Material, radius: float) -> Approach:
    """The same, among the boundaries of any interfaces."""
    own = np.flatnonzero(located.interfaces == cusp.interface)
    near = approach(
        cusp, *located.take(own)[:2], material.interface(cusp.interface).symmetry, radius
    )
    return near._replace(rows=own[near.rows])


def deviations(cusp: Cusp, located: Located, material: Material) -> Float[np.ndarray, "n"]:
    """`from_misorientation`, which is infinite for the boundaries of other interfaces."""
    is_own, angles = located.interfaces == cusp.interface, np.full(len(located.normals), np.inf)
    symmetry = material.interface(cusp.interface).symmetry
    angles[is_own] = from_misorientation(cusp, located.misorientations[is_own], symmetry)
    return angles


def from_misorientation(
    cusp: Cusp, misorientations: Matrices, symmetry: Symmetry
) -> Float[np.ndarray, "n"]:
    """The angle to the nearest variant of a cusp's misorientation."""
    assert cusp.misorientation is not None
    images = variants(cusp.misorientation, symmetry).reshape(-1, 9)
    flat = misorientations.reshape(-1, 9)
    blocks = np.array_split(flat, len(flat) // 2048 + 1)
    best = np.concatenate([(block @ images.T).argmax(axis=1) for block in blocks])
    return _chords(flat, images[best]) / np.sqrt(2)


def from_facets(
    facet: Cusp, misorientations: Matrices, normals: Vectors, symmetry: Symmetry
) -> tuple[Float[np.ndarray, "side n"], Float[np.ndarray, "side n 3"]]:
    """The angle to the nearest facet of each crystal that has it, and its normal in crystal a."""
    assert facet.plane is not None
    planes = family(facet.plane, sides(symmetry)[facet.side])
    planes = np.concatenate([planes, -planes])
    in_a = planes[(normals @ planes.T).argmax(axis=1)]
    in_b = planes[(np.vecmat(normals, misorientations) @ planes.T).argmax(axis=1)]
    tips = np.stack([in_a, np.matvec(misorientations, in_b)])
    tips = tips if isinstance(symmetry, str) else tips[[facet.side]]
    return _chords(normals, tips), tips


def beside(poles: Vectors, reference: Float[np.ndarray, "3"], symmetry: str) -> Vectors:
    """The equivalent of each pole that is nearest to a reference."""
    group = laue_rotations(symmetry)
    cosines = poles @ (reference @ group).T
    best = np.abs(cosines).argmax(axis=1)
    return np.matvec(group[best], poles) * np.sign(cosines[np.arange(len(poles)), best])[:, None]


def _to_plane(
    cusp: Cusp, misorientations: Matrices, normals: Vectors, symmetry: Symmetry
) -> tuple[Vectors, Matrices]:
    """The plane and the misorientation of the nearest variant."""
    first, second = map(laue_rotations, sides(symmetry))
    if cusp.kind == "twin":
        turns = half_turn(planes := family(cusp.plane, str(symmetry)))  # type: ignore[arg-type]
    else:
        planes, turns = first @ cusp.plane, first @ cusp.misorientation
    images = turns[:, None] @ second
    traces = np.einsum("nij,ptij->npt", misorientations, images, optimize=True)
    cosines = normals @ planes.T
    # Two variants of a hexagonal twin can be a few degrees apart, so the plane helps to choose.
    best = (traces.max(axis=2) + 0.01 * np.abs(cosines)).argmax(axis=1)
    rows = np.arange(len(normals))
    tips = planes[best] * np.where(cosines[rows, best] < 0, -1, 1)[:, None]
    return tips, images[best, traces[rows, best].argmax(axis=1)]


def _to_tilt(
    axis: np.ndarray, misorientations: Matrices, normals: Vectors, symmetry: str
) -> Approach:
    axes = family(axis, symmetry)
    cosines = misorientations.reshape(-1, 9) @ np.kron(axes, axes).T
    best = np.abs(cosines).argmax(axis=1)
    cosines = cosines[np.arange(len(best)), best]
    rows = np.flatnonzero(np.abs(cosines) > np.cos(_TILT_REACH))
    in_a, in_b = (axes[each] for each in np.divmod(best[rows], len(axes)))
    shared = unit(in_a + np.sign(cosines[rows, None]) * np.matvec(misorientations[rows], in_b))
    twists = np.vecdot(shared, normals[rows])
    # A pure twist has no nearest tilt, and keeps its own normal.
    tips = unit(normals[rows] - (1 - 1e-9) * twists[:, None] * shared)
    return Approach(rows, np.abs(twists), tips, misorientations[rows], shared)


def _chords(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.linalg.norm(first - second, axis=-1)
