"""How a probe that rounds a junction displaces the three boundaries beside it.

Under a normal probe of standard deviation ρ, a point goes to the grain that fills most of it. Far
from a junction that leaves a straight boundary where it is. Nearby, the third grain takes more from
the narrower of the two wedges, and so the boundary hooks into that one by

    h = ρ·H(u/ρ, ψ_left, ψ_right),

at the distance u from the junction, where ψ is a wedge's angle. Lost points and a clean-up round
a corner in much the same shape, so one radius ρ stands for them all.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

REACH = 10.0  # in radii; the hook of a wedge of 20° is a hundredth of a radius there

# Behind the junction, a hook keeps the height that it has half a radius back.
_DISTANCES = np.linspace(-0.5, REACH, 43)
_WEDGE_DEGREES = np.arange(20, 261, 5)
_AXES = _DISTANCES, np.radians(_WEDGE_DEGREES), np.radians(_WEDGE_DEGREES)
_FIRST, _STEP, _LAST = np.array([(each[0], each[1] - each[0], each[-1]) for each in _AXES]).T


class Hooks(NamedTuple):
    """The displacement h toward the left, and its derivatives by u, ψ_left and ψ_right."""

    heights: Float[np.ndarray, "point"]
    slopes: Float[np.ndarray, "point"]
    by_left: Float[np.ndarray, "point"]
    by_right: Float[np.ndarray, "point"]


def hooks(distances: np.ndarray, left: np.ndarray, right: np.ndarray, radii: np.ndarray) -> Hooks:
    """At these distances along boundaries, between wedges of these radians."""
    found, near = np.zeros((4, len(radii))), (distances < REACH * radii) & (radii > 0)
    radii = radii[near]
    asked = np.column_stack([distances[near] / radii, left[near], right[near]])
    at = np.clip(asked, _FIRST, _LAST)
    nodes = np.rint((at - _FIRST) / _STEP).astype(int)
    rows = _table()[*nodes.T]
    heights = rows[:, 0] + np.vecdot(rows[:, 1:], at - _FIRST - nodes * _STEP)
    slope, by_left, by_right = (rows[:, 1:] * (at == asked)).T
    found[:, near] = radii * heights, slope, radii * by_left, radii * by_right
    return Hooks(*found)


def hook_heights(
    distances: Float[np.ndarray, "boundary point"],
    wedges: Float[np.ndarray, "boundary 2"],
    radius: float,
) -> Float[np.ndarray, "boundary point"]:
    """The heights alone, and faster, where many points share each boundary's two wedges."""
    count = len(_DISTANCES)
    at = np.tile(radius * _DISTANCES, len(wedges))
    left, right = wedges.repeat(count, axis=0).T
    curves = hooks(at, left, right, np.full(len(at), radius)).heights
    places = np.clip((distances / radius - _FIRST[0]) / _STEP[0], 0, count - 1)
    places += count * np.arange(len(wedges))[:, None]
    return np.interp(places, np.arange(len(curves)), curves).astype(distances.dtype)


@cache
def _table() -> Float[np.ndarray, "distance left right 4"]:
    """H and its gradient. H is the height at which the two wedges fill equal shares."""
    u, h = _DISTANCES[:, None, None], np.linspace(-4, 4, 81)[:, None]
    azimuths = np.radians(np.arange(360) + 0.5)
    # The probe at (u, h), integrated along each ray from the junction.
    along = u * np.cos(azimuths) + h * np.sin(azimuths)
    squares = u**2 + h**2
    rays = np.exp(-squares / 2)
    rays = rays + np.sqrt(2 * np.pi) * along * np.exp((along**2 - squares) / 2) * special.ndtr(
        along
    )
    left, right = (each.cumsum(axis=2)[..., _WEDGE_DEGREES - 1] for each in (rays, rays[..., ::-1]))
    excess = left[..., None] - right[:, :, None]
    above = np.clip(np.sum(excess < 0, axis=1, keepdims=True), 1, len(h) - 1)
    low, high = (np.take_along_axis(excess, above + shift, axis=1) for shift in (-1, 0))
    heights = np.interp(above - 1 + low / (low - high), np.arange(len(h)), h[:, 0])[:, 0]
    return np.stack([heights, *np.gradient(heights, *_STEP)], axis=-1)
