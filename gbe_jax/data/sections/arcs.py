"""Three circular arcs from one point, fitted to the arms of every junction.

With u along an arm's tangent and v to the left of it, its points lie at

    v = κ·(u² + v²)/2 + h(u) + h′ + a·exp(−u/ℓ),

where κ is the curvature, and h and h′ are the `hooks` of the junctions at its two ends. The random
offset a fades over about the radius, since no two junctions are rounded alike. The hook depends on
the angles, so all three arms are fitted at once.
"""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Complex, Float

from gbe_jax.data.hooks import Hooks, hooks
from gbe_jax.data.sections.arms import Arms, moments

_OFFSET_STEPS, _FADING_STEPS = 0.1, 0.5  # of a, and the ℓ, where nothing is rounded
# These two priors only keep a fit solvable. Any tighter, they would keep some of the rounding.
_CENTRE_STEPS, _HEADING_RADIANS = 8.0, 3.0
_FIRST_STEPS = 8
_MOST_SHIFT_STEPS = 4.0  # from the cell in which the grains meet, beyond twice the radius
_ITERATIONS, _LONGEST_TURN = 2, 0.4  # and the radians that a heading may turn in one

# Takes the headings to the angles. Angle k lies between arms k + 1 and k + 2.
WEDGES = np.roll(np.eye(3), -2, axis=0) - np.roll(np.eye(3), -1, axis=0)


class Windows(NamedTuple):
    """How much of each arm to fit, how far to trust it, and what is known without its points.

    Attributes:
        lengths: in steps.
        variances: across the arm, of a step's worth of points.
        hook_scatter: the standard deviation of a, as a share of the radius.
        curvatures: their prior standard deviations.
        headings, heading_errors: a normal prior for a coherent twin, and otherwise NaN.
    """

    lengths: Float[np.ndarray, "arm"]
    variances: Float[np.ndarray, "arm"]
    hook_scatter: float
    curvatures: Float[np.ndarray, "arm"]
    headings: Float[np.ndarray, "arm"]
    heading_errors: Float[np.ndarray, "arm"]

    @property
    def is_coherent(self) -> Bool[np.ndarray, "arm"]:
        return np.isfinite(self.headings)

    def within(self, arms: Arms) -> Arms:
        return arms.only(arms.ranks < self.lengths[arms.owners])


class Arcs(NamedTuple):
    """Headings are in radians, and anticlockwise. `radii` are those of the rounding."""

    places: Complex[np.ndarray, "junction"]
    headings: Float[np.ndarray, "junction 3"]
    curvatures: Float[np.ndarray, "junction 3"]
    offsets: Float[np.ndarray, "junction 3"]
    radii: Float[np.ndarray, "junction"]

    @classmethod
    def guess(cls, arms: Arms) -> Self:
        """Straight, sharp, and toward the middle of each arm's first points."""
        headings = np.angle(arms.means(arms.ranks < _FIRST_STEPS) - arms.centres[:, None])
        return cls(arms.centres, headings, 0 * headings, 0 * headings, np.zeros(len(headings)))

    @property
    def angles(self) -> Float[np.ndarray, "junction 3"]:
        return self.headings @ WEDGES.T % (2 * np.pi)

    def is_sound(self, arms: Arms) -> Bool[np.ndarray, "junction"]:
        """Whether no two tangents have crossed, and the arcs meet near where the grains do."""
        is_near = np.abs(self.places - arms.centres) < _MOST_SHIFT_STEPS + 2 * self.radii
        return is_near & (self.angles.sum(axis=1) < 3 * np.pi)

    def lies_behind(self, arms: Arms) -> Bool[np.ndarray, "junction"]:
        """Whether each arm's points lie ahead along its tangent. Else they do not show it."""
        middles = arms.means(arms.ranks >= 0) - self.places[:, None]
        return ((middles * np.exp(-1j * self.headings)).real > np.abs(middles) / 2).all(axis=1)

    def unhooked(self, arms: Arms) -> tuple[np.ndarray, np.ndarray, Hooks]:
        """Each point as u + iv, its v without the hooks of either end, and the nearer hook."""
        at, near = self._hooks(arms.points, arms.owners, self.radii)
        # Seen from the other end, left and right are exchanged. No partner has the last radius.
        partners = arms.partners[arms.owners]
        radii = np.append(self.radii * self.is_sound(arms), 0)
        far = self._hooks(arms.points, partners, radii)[1]
        return at, at.imag - near.heights + far.heights, near

    def _hooks(
        self, points: np.ndarray, owners: np.ndarray, radii: np.ndarray
    ) -> tuple[np.ndarray, Hooks]:
        at = (points - self.places[owners // 3]) * np.exp(-1j * self.headings).ravel()[owners]
        left, right = (np.roll(self.angles, shift, axis=1).ravel()[owners] for shift in (1, 2))
        return at, hooks(at.real, left, right, radii[owners // 3])


class Fitted(NamedTuple):
    """What `fit_arcs` finds.

    Attributes:
        covariance: of the headings. The last iteration's move counts too, if they have not settled.
        residuals: of the points within the windows, as that iteration leaves them.
    """

    arcs: Arcs
    covariance: Float[np.ndarray, "junction 3 3"]
    residuals: Float[np.ndarray, "point"]


def fit_arcs(arms: Arms, windows: Windows, arcs: Arcs) -> Fitted:
    """A few steps of Gauss and Newton's method from `arcs`, whose radii stay as they are."""
    is_known, first, arms = windows.is_coherent, Arcs.guess(arms), windows.within(arms)
    weights = arms.shares / windows.variances[arms.owners]
    goals = np.where(is_known, windows.headings, first.headings.ravel()).reshape(-1, 3)
    spreads = [
        np.full(2 * len(goals), _CENTRE_STEPS),
        np.where(is_known, windows.heading_errors, _HEADING_RADIANS),
        windows.curvatures,
        np.hypot(_OFFSET_STEPS, windows.hook_scatter * arcs.radii).repeat(3),
    ]
    prior = np.hstack([each.reshape(len(goals), -1) for each in spreads]) ** -2.0
    for _ in range(_ITERATIONS):
        columns, residuals = _linearise(arms, arcs)
        sums = moments([*columns, residuals], weights, arms.owners, goals.size)
        sums, mixing = sums.reshape(-1, 3, *sums.shape[1:]), _mixing(arcs.headings)
        precision = np.sum(mixing.mT @ sums[..., :-1, :-1] @ mixing, axis=1)
        covariance = np.linalg.inv(precision + prior[..., None] * np.eye(prior.shape[1]))
        shifts, turned = arcs.places - arms.centres, np.angle(np.exp(1j * (arcs.headings - goals)))
        unknowns = np.column_stack([shifts.real, shifts.imag, turned, *arcs[2:4]])
        pull = np.vecmat(sums[..., -1, :-1], mixing).sum(axis=1) - prior * unknowns
        move = np.matvec(covariance, pull)
        turns = move[:, 2:5]
        taken = move / np.maximum(np.abs(turns).max(axis=1, keepdims=True) / _LONGEST_TURN, 1)
        changes = taken[:, :2] @ [1, 1j], *np.hsplit(taken[:, 2:], 3), 0
        arcs = Arcs(*map(np.add, arcs, changes))
    factors = np.matvec(mixing, move[:, None]).reshape(goals.size, -1)
    for column, factor in zip(columns, factors.T, strict=True):
        residuals -= column * factor[arms.owners]
    return Fitted(arcs, covariance[:, 2:5, 2:5] + turns[:, :, None] * turns[:, None], residuals)


def _linearise(arms: Arms, arcs: Arcs) -> tuple[list[np.ndarray], np.ndarray]:
    """Each point's residual, and how fast that falls with seven things that bear on its arm.

    They are the junction's place along and across the arm; the headings of this arm and of those
    to its left and right; and its curvature and offset.
    """
    at, heights, hook = arcs.unhooked(arms)
    u, v, bows = at.real, at.imag, np.abs(at) ** 2 / 2
    curvatures, offsets = (each.ravel()[arms.owners] for each in (arcs.curvatures, arcs.offsets))
    own = u + hook.slopes * v + hook.by_right - hook.by_left
    columns = [-curvatures * u - hook.slopes, 1 - curvatures * v, own, hook.by_left, -hook.by_right]
    fades = np.exp(-arms.ranks / (_FADING_STEPS + arcs.radii)[arms.owners // 3])
    return [*columns, bows, fades], heights - curvatures * bows - offsets * fades


def _mixing(headings: np.ndarray) -> Float[np.ndarray, "junction 3 7 11"]:
    """Takes a junction's place, headings, curvatures and offsets to those seven for each arm."""
    mixing, cosines, sines = np.zeros((len(headings), 3, 7, 11)), np.cos(headings), np.sin(headings)
    mixing[:, :, :2, :2] = np.stack([cosines, sines, -sines, cosines], -1).reshape(-1, 3, 2, 2)
    for k in range(3):
        mixing[:, k, range(2, 7), [2 + k, 2 + (k + 1) % 3, 2 + (k + 2) % 3, 5 + k, 8 + k]] = 1
    return mixing
