"""The boundaries of an EBSD map, and where along them a twin is coherent."""

from typing import NamedTuple, Self

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float, Int

from gbe_jax.basis.twins import Twin
from gbe_jax.crystal import cusps
from gbe_jax.crystal.boundaries import Boundaries
from gbe_jax.crystal.phases import phases_of
from gbe_jax.crystal.rotations import unit
from gbe_jax.cusps.saving import load_cusps
from gbe_jax.data.sections.frame import Distortion
from gbe_jax.data.sections.twin_traces import TWIN_DEGREES
from gbe_jax.inference.results import Fit

_REACH = 5  # points on each side that give a trace its local direction
_COHERENT_DEGREES = 15.0


class MapTraces(NamedTuple):
    """Points are sorted by trace, and along it.

    Attributes:
        points: smoothed, so that they make no staircase.
        boundaries: a twin's is on a plane that stands for the incoherent ones.
        tips: the same, but a twin is exact and on its mirror plane.
        is_coherent: all along a twin if the map's frame is unknown, since most twins are.
        is_fitted: a map may show an interface that no measured junction has.
    """

    points: Float[np.ndarray, "point 2"]
    traces: Int[np.ndarray, "point"]
    is_coherent: Bool[np.ndarray, "point"]
    boundaries: Boundaries
    tips: Boundaries
    is_fitted: Bool[np.ndarray, "trace"]

    @classmethod
    def of(cls, fit: Fit, maps: xr.Dataset, number: int = 1) -> Self:
        """For one of the maps that `outline` gives."""
        is_own, sizes = maps["trace_map"].to_numpy() == number, maps["trace_size"].to_numpy()
        points = maps["points"].to_numpy()[is_own.repeat(sizes)].astype(float)
        own, sizes = maps.isel(trace=is_own).sel(map=number), sizes[is_own]
        traces, phases = np.repeat(np.arange(len(sizes)), sizes), own.get("trace_phases")
        directions = _ahead(points, sizes, _REACH) - _ahead(points, sizes, -_REACH)
        a, b = own["trace_grains"].to_numpy().astype(float).swapaxes(0, 1)
        far, mirrors = np.tile([0.0, 0.0, 1.0], (2, len(a), 1))
        interfaces = Boundaries(a, b, far).between(phases).ordered(fit.material)[1]
        exact, is_coherent = b.copy(), np.zeros(len(traces), bool)
        for twin in _twins(fit)[::-1]:
            family = cusps.family(twin.plane, symmetry := fit.material[twin.phase].symmetry)
            is_mirror = twin.angles(a @ b.mT, symmetry) < twin.radius
            is_mirror &= interfaces[:, None] == twin.interface
            is_twin = is_mirror.sum(axis=1) > 0
            far[is_twin] = twin.far_plane(symmetry)
            mirrors[is_twin] = family[is_mirror[is_twin].argmax(axis=1)]
            exact[is_twin] = cusps.half_turn(mirrors[is_twin]) @ a[is_twin]
            is_coherent[rows := np.flatnonzero(is_twin[traces])] = True
            if frame := own["frame"].item():
                # Release 0.2 saved no distortion.
                distortion = Distortion(*(float(own.get(name, 0)) for name in Distortion._fields))
                along = unit(directions[rows] @ distortion.into(frame).T + 1e-9)
                sines = np.abs(np.matvec(unit((family @ a[traces[rows]])[..., :2] + 1e-9), along))
                is_along = sines < np.sin(np.radians(_COHERENT_DEGREES))
                is_coherent[rows] = (is_along & is_mirror[traces[rows]]).any(axis=1)
        return cls(
            points=(_ahead(points, sizes, -1) + 2 * points + _ahead(points, sizes, 1)) / 4,
            traces=traces,
            is_coherent=is_coherent,
            boundaries=Boundaries(a, b, np.vecmat(far, a)).between(phases),
            tips=Boundaries(a, exact, np.vecmat(mirrors, a)).between(phases),
            is_fitted=np.isin(interfaces, [*fit.field.blocks]),
        )

    def lengths(self, step: float) -> Float[np.ndarray, "point"]:
        """Each point's share of its trace. That ends about half a step beyond its last point."""
        gaps = np.linalg.norm(np.diff(self.points, axis=0), axis=1)
        gaps = np.pad(np.where(np.diff(self.traces), step, gaps), 1, constant_values=step)
        return (gaps[1:] + gaps[:-1]) / 2


def _twins(fit: Fit) -> list[Twin]:
    radius, found = np.radians(TWIN_DEGREES), load_cusps(fit.fixed)
    return fit.field.twins or [
        Twin(np.asarray(cusp.plane), radius, phase=phases_of(cusp.interface)[0])
        for cusp in found
        if cusp.kind == "twin"
    ]


def _ahead(points: np.ndarray, sizes: Int[np.ndarray, "trace"], steps: int) -> np.ndarray:
    """For each point, the one so many steps along its trace, or else that trace's end."""
    last = np.cumsum(sizes).repeat(sizes) - 1
    return points[np.clip(np.arange(len(points)) + steps, last + 1 - sizes.repeat(sizes), last)]
