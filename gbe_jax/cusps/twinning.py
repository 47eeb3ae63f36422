"""Which twins a material has, and which of its boundaries are coherent ones.

Twins show as a pile of misorientations at a half turn. The coherent ones show as a pile of normals
at the mirror plane or, in a section, of traces that lie in it.
"""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float

from gbe_jax.basis.field import Field
from gbe_jax.basis.twins import Twin
from gbe_jax.crystal import cusps
from gbe_jax.crystal.cusps import Cusp
from gbe_jax.crystal.miller import Lattice
from gbe_jax.crystal.phases import phases_of
from gbe_jax.crystal.rotations import even_normals, unit
from gbe_jax.cusps.piles import Pile
from gbe_jax.data.dihedrals import Dihedrals
from gbe_jax.data.twins import common_twins

_LEAST_RADIUS, _MOST_RADIUS = np.radians([1.5, 6.0])
_WINDOW = np.radians(50)
_NUM_PLANES = 8


class Twinning(NamedTuple):
    """The twins of a set of junctions.

    Attributes:
        is_twin: whether each boundary has the misorientation of one of `twins`.
        is_coherent: whether it more likely than not lies in the mirror plane.
        normals: in crystal a, a coherent twin's mirror plane. For any other boundary, a normal that
            stands for all the other planes.
        exact: the twin's own misorientation, about that mirror. Any other boundary's, as measured.
        heights: a coherent twin's normal along the sample's z, or NaN if that is unknown.
    """

    twins: list[Twin]
    is_twin: Bool[np.ndarray, "junction 3"]
    is_coherent: Bool[np.ndarray, "junction 3"]
    normals: Float[np.ndarray, "junction 3 3"]
    exact: Float[np.ndarray, "junction 3 3 3"]
    heights: Float[np.ndarray, "junction 3"]

    @classmethod
    def find(
        cls,
        dihedrals: Dihedrals,
        weights: Float[np.ndarray, "junction"],
        field: Field | None = None,
    ) -> Self:
        """The twins at which a `field` has steps. Or else Σ3 in a cubic crystal, and in any other
        those that the data show."""
        if field and field.twins:
            return cls.of(dihedrals, field.twins, weights)
        twins, weights = [], weights.repeat(3)
        for interface, is_own in dihedrals.material.by_interface(dihedrals.interfaces):
            if interface.is_interphase:
                continue
            symmetry, phase = interface.a.symmetry, phases_of(interface.number)[0]
            measured = dihedrals.misorientations[is_own]
            if Lattice.of(symmetry).is_cubic:
                common = [(unit((1, 1, 1)), _spread(measured, symmetry))]
            else:
                common = [*common_twins(measured, weights[is_own.ravel()], symmetry)]
            for axis, radius in common:
                mirrors = cusps.twins_of(Cusp.twin_misorientation(axis, symmetry), symmetry)
                planes = [np.asarray(each.plane) for each in mirrors]
                planes.sort(key=lambda plane: -np.abs(cusps.family(plane, symmetry) @ axis).max())
                rivals = [Twin(each, max(radius, _LEAST_RADIUS), phase=phase) for each in planes]
                sightings = [_Sighting.of(dihedrals, twin) for twin in rivals]
                counts = [weights[x.rows] @ x.coherence(weights[x.rows]) for x in sightings]
                twins.append(rivals[np.argmax(counts)]._replace(is_resolved=bool(max(counts) > 0)))
        return cls.of(dihedrals, twins, weights[::3])

    @classmethod
    def of(
        cls, dihedrals: Dihedrals, twins: list[Twin], weights: Float[np.ndarray, "junction"]
    ) -> Self:
        """Sort boundaries among known twins. Earlier twins have the first claim."""
        count = 3 * len(dihedrals)
        is_twin, is_coherent = np.zeros((2, count), bool)
        normals, heights = np.tile([0.0, 0.0, 1.0], (count, 1)), np.full(count, np.nan)
        exact = dihedrals.ordered_misorientations.reshape(-1, 3, 3).copy()
        for twin in twins[::-1]:
            sighting = _Sighting.of(dihedrals, twin)
            rows = sighting.rows
            coherent = (sighting.coherence(weights.repeat(3)[rows]) > 0.5) & twin.is_resolved
            is_twin[rows], is_coherent[rows] = True, coherent
            normals[rows] = np.where(coherent[:, None], sighting.planes, sighting.far_planes)
            heights[rows] = np.where(coherent, sighting.heights, np.nan)
            exact[rows] = cusps.half_turn(sighting.planes)
        parts = is_twin, is_coherent, normals, exact, heights
        return cls(twins, *(part.reshape(len(dihedrals), 3, *part.shape[1:]) for part in parts))

    def at(self, rows: np.ndarray) -> Self:
        return type(self)(self.twins, *(part[rows] for part in self[1:]))

    def planes(self, field: Field) -> tuple[Float[np.ndarray, "junction 3 plane 3 3"], np.ndarray]:
        """M and n_a on the planes of each boundary whose mean energy the angles see.

        A coherent twin has its mirror each time. The others' are spread evenly, and turned with
        each boundary's own misorientation, so that their gaps do not add up.
        """
        count = _NUM_PLANES if field.has_planes else 1
        is_own = self.is_twin if field.twins else self.is_coherent
        spread = even_normals(count) @ self.exact
        normals = np.where(is_own[..., None, None], self.normals[:, :, None], spread)
        return np.repeat(self.exact[:, :, None], count, axis=2), normals


class _Sighting(NamedTuple):
    """The boundaries that have one twin's misorientation, each beside its nearest mirror plane.

    Attributes:
        planes, far_planes: in crystal a, that mirror's normal, and a normal far from every mirror.
        misses, errors: in radians, the angle from the mirror and its standard error. NaN if unseen.
        dimensions: 1 if the miss is a trace's, and 2 if it is a normal's.
    """

    rows: np.ndarray
    planes: np.ndarray
    far_planes: np.ndarray
    heights: np.ndarray
    misses: np.ndarray
    errors: np.ndarray
    dimensions: np.ndarray

    @classmethod
    def of(cls, dihedrals: Dihedrals, twin: Twin) -> Self:
        family = cusps.family(twin.plane, symmetry := dihedrals.material[twin.phase].symmetry)
        is_mirror = twin.angles(dihedrals.misorientations, symmetry) < twin.radius
        rows = np.flatnonzero(
            is_mirror.any(axis=1) & (dihedrals.interfaces.ravel() == twin.interface)
        )
        is_mirror, junctions, places = is_mirror[rows], *np.divmod(rows, 3)

        in_sample = family @ dihedrals.orientations[junctions, (places + 1) % 3]
        traces, normals = dihedrals.traces[junctions, places], dihedrals.normals[junctions, places]
        has_normal = np.isfinite(normals).all(axis=1)
        flat = np.maximum(np.linalg.norm(in_sample[..., :2], axis=-1), 1e-9)
        misses = np.where(
            has_normal[:, None],
            np.arccos(np.minimum(np.abs(np.matvec(in_sample, normals)), 1)),
            np.arcsin(np.minimum(np.abs(np.matvec(in_sample, traces)) / flat, 1)),
        )
        nearest = np.where(is_mirror, np.nan_to_num(misses), np.inf).argmin(axis=1)
        chosen = np.arange(len(rows)), nearest
        # The variance of angle k is the sum of those of the other two boundaries' directions.
        variances = np.nan_to_num(np.radians(dihedrals.standard_errors[junctions]) ** 2)
        own = variances.sum(axis=1) / 2 - variances[chosen[0], places]
        return cls(
            rows=rows,
            planes=family[nearest],
            far_planes=np.broadcast_to(twin.far_plane(symmetry), (len(rows), 3)),
            heights=np.abs(in_sample[chosen][:, 2]),
            misses=misses[chosen],
            errors=np.sqrt(np.maximum(own, 0)),
            dimensions=1 + has_normal,
        )

    def coherence(self, weights: np.ndarray) -> Float[np.ndarray, "boundary"]:
        """The probability of lying in the mirror. If that is unseen, it is the others' mean."""
        chances, is_seen = np.zeros(len(weights)), np.isfinite(self.misses)
        for dimension in (1, 2):
            rows = is_seen & (self.dimensions == dimension)
            at = self.misses[rows], self.errors[rows]
            # A step or a hook turns some traces far more than the rest.
            if pile := Pile.find(*at, weights[rows], _WINDOW, dimension, long_tails=dimension == 1):
                chances[rows] = pile.probabilities(*at)
        return np.where(is_seen, chances, chances.sum() / max(is_seen.sum(), 1))


def _spread(misorientations: np.ndarray, symmetry: str) -> float:
    """How far noise and strain take this material's Σ3 boundaries from the exact one."""
    angles = Twin(unit((1, 1, 1)), 0).angles(misorientations, symmetry).min(1)
    near = angles[angles < _MOST_RADIUS]
    # Among misorientations at random, seven in eight of these would lie in the outer half.
    is_piled = 2 * np.sum(near < _MOST_RADIUS / 2) > len(near)
    return min(4 * float(np.median(near)), _MOST_RADIUS) if is_piled else 0.0
