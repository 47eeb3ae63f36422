"""How a map's axes lie in the frame of its Euler angles, and how the scan is distorted.

A frame is named by where it sends a map direction (x, y): "y,x" exchanges the two, and "x,-y"
mirrors y. It differs between vendors. Misorientations and angles do not depend on it; the
directions of traces do. Drift or a wrong tilt correction also stretches and shears a map, which
changes its angles. Straight twins show all of this, since they must lie in their mirror planes.
"""

from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float
from scipy import special
from scipy.optimize import minimize

from gbe_jax.crystal.rotations import unit
from gbe_jax.data.sections.twin_traces import TwinTraces
from gbe_jax.errors import require_choice

# A half turn about the surface normal leaves every trace as it was, so twins tell only these apart.
_DISTINCT = ("x,y", "x,-y", "y,x", "y,-x")
FRAMES = (*_DISTINCT, "-x,-y", "-x,y", "-y,-x", "-y,x")

Measured = TypeVar("Measured")

_HIT_DEGREES = 8.0
_LEAST_SCATTER = np.radians(0.3)
# The search starts from these. A tilt of 70° that is not corrected shortens y by a factor 2.9.
_STRETCHES, _TURNS = np.exp(np.linspace(-1.05, 1.05, 15)) - 1, np.arange(-45, 45, 5)
_MOST_SEARCHED = 300  # traces
# The log odds by which a distortion must beat none, and by which it must beat chance.
_LEAST_GAIN, _LEAST_EVIDENCE = 8.0, 20.0


class Distortion(NamedTuple):
    """The vector (x, y) of a map is (x + shear·y, y/(1 + stretch)) on the specimen, once that is
    turned by `turn` degrees from x toward y."""

    stretch: float = 0.0
    shear: float = 0.0
    turn: float = 0.0

    @property
    def matrix(self) -> Float[np.ndarray, "2 2"]:
        """From the map to the specimen, with areas kept."""
        cosine, sine = special.cosdg(self.turn), special.sindg(self.turn)
        upright = np.array([[1, self.shear], [0, 1 / (1 + self.stretch)]])
        return np.array([[cosine, -sine], [sine, cosine]]) @ upright * np.sqrt(1 + self.stretch)

    def into(self, frame: str) -> Float[np.ndarray, "2 2"]:
        """From the map to the frame of its Euler angles."""
        return frame_matrix(frame)[:2, :2] @ self.matrix

    def describe(self) -> str:
        return (
            f"a stretch of {self.stretch:.1%} along y, a shear of {self.shear:.3f} and a turn of "
            f"{self.turn:.1f}°"
        )


class Frame(NamedTuple):
    """What is known of a map's frame.

    Attributes:
        name: the frame in use: the one that was given, else `found`.
        found: the frame that twin traces show, if they show one.
        misses: for each distinct frame, the median degrees between twin traces and their planes.
        num_twins: how many straight twin traces, with different planes, had a say.
        distortion: what they show of it. The misses are those that remain without it.
    """

    name: str | None
    found: str | None
    misses: dict[str, float]
    num_twins: int
    distortion: Distortion = Distortion()

    @property
    def scatter(self) -> float:
        """The standard deviation of a straight twin's trace about its plane, in radians."""
        return max(np.radians(self.misses.get(self.found or "", np.nan)) / 0.6745, _LEAST_SCATTER)

    @property
    def is_contradicted(self) -> bool:
        """Whether the twins show another frame than the one that was given."""
        if not (self.name and self.found):
            return False
        given, found = (frame_matrix(name)[:2, :2] for name in (self.name, self.found))
        return not (np.array_equal(given, found) or np.array_equal(given, -found))

    def describe(self) -> str:
        if not self.found:
            twins = f"{self.num_twins} straight twin traces do not settle it"
            return f"the frame is {f'{self.name}, as given' if self.name else 'unknown'}; {twins}"
        best, second = sorted(self.misses.values())[:2]
        evidence = (
            f"{self.num_twins} twin traces lie {best:.1f}° from their planes with the frame "
            f"{self.found} or {half_turned(self.found)}, which one section cannot tell apart, and "
            f"{second:.0f}° or more with any other"
        )
        if any(self.distortion):
            evidence += f", once {self.distortion.describe()} are undone"
        given = f"the frame is {self.name}, as given; " if self.name != self.found else ""
        return given + evidence


def half_turned(name: str) -> str:
    """The frame that differs from this by a half turn about the surface's normal."""
    return FRAMES[FRAMES.index(name) - len(_DISTINCT)]


def frame_matrix(name: str) -> Float[np.ndarray, "3 3"]:
    """The rotation from a map's right-handed x, y, z to the Euler frame."""
    name = name.lower().replace(" ", "").strip("()")
    require_choice("frame", name, FRAMES)
    rows = [np.eye(3)["xy".index(part[-1])] * (3 - 2 * len(part)) for part in name.split(",")]
    return np.array([*rows, np.cross(*rows)])


def in_own_frame(measured: Measured, frame: str | None) -> Measured:
    """A grain map or junctions, with the orientations referred to the axes of its geometry."""
    given: Any = measured
    return replace(given, orientations=given.orientations @ frame_matrix(frame)) if frame else given


def find_frame(twins: TwinTraces, given: str | None = None) -> Frame:
    """Find the frame and the distortion under which straight twins lie in their mirror planes.

    The frame must fit more traces than chance would, and clearly more than any other frame does.
    """
    if given is not None:
        frame_matrix(given)
    if not (count := len(twins.normals)):
        return Frame(given, None, {}, 0)
    distortion = _find_distortion(twins)
    misses = np.stack([_misses(twins, name, distortion) for name in _DISTINCT])
    hits = misses < _HIT_DEGREES
    best = int(hits.sum(axis=1).argmax())
    others = np.delete(hits, best, axis=0)
    wins, losses = (hits[best] & ~others).sum(axis=1), (~hits[best] & others).sum(axis=1)
    chance = min(_HIT_DEGREES / 90 * twins.num_mirrors.mean(), 1)
    settled = (
        hits[best].mean() > 1 / 3
        and special.bdtrc(hits[best].sum() - 1, count, chance) < 1e-4
        and (special.bdtrc(wins - 1, wins + losses, 0.5) < 0.07).all()
    )
    found = _DISTINCT[best] if settled else None
    medians = dict(zip(_DISTINCT, np.median(misses, axis=1).tolist(), strict=True))
    return Frame(given or found, found, medians, count, distortion if settled else Distortion())


def _misses(twins: TwinTraces, name: str, distortion: Distortion) -> Float[np.ndarray, "twin"]:
    """The degrees from each trace to the nearest of its mirrors."""
    turned = unit(twins.directions @ distortion.into(name).T)
    sines = np.abs(np.matvec(unit(twins.normals[..., :2]), turned)).min(axis=1)
    return np.degrees(np.arcsin(np.minimum(sines, 1)))


def _find_distortion(twins: TwinTraces) -> Distortion:
    """The likeliest, if it is beyond doubt."""

    def log_odds(twins: TwinTraces, name: str, distortion: Distortion, degrees: float) -> float:
        """Against chance, if half the traces scatter about their planes as Student's t does."""
        misses = _misses(twins, name, distortion) / degrees
        ratios = 3 / 8 * (1 + misses**2 / 4) ** -2.5 * 180 / (degrees * twins.num_mirrors)
        return float(np.log((1 + ratios) / 2).sum())

    some = TwinTraces(*(each[:: len(twins.normals) // _MOST_SEARCHED + 1] for each in twins))
    starts = product(_DISTINCT, map(Distortion._make, product(_STRETCHES, [0.0], _TURNS)))
    name, start = max(starts, key=lambda each: log_odds(some, each[0], each[1], _HIT_DEGREES / 2))

    def unpack(at: np.ndarray) -> tuple[Distortion, float]:
        distortion = Distortion(np.expm1(at[0]).item(), at[1].item(), np.degrees(at[2]).item())
        return distortion, np.degrees(_LEAST_SCATTER + np.exp(at[3]))

    first = np.array([np.log1p(start.stretch), 0, np.radians(start.turn), -2.5])
    options = {"initial_simplex": first + np.vstack([[0] * 4, np.diag([0.1, 0.1, 0.05, -1])])}
    found = minimize(
        lambda at: -log_odds(twins, name, *unpack(at)), first, method="Nelder-Mead", options=options
    )
    widths = np.geomspace(np.degrees(_LEAST_SCATTER), _HIT_DEGREES, 12)
    without = max(log_odds(twins, each, Distortion(), at) for each in _DISTINCT for at in widths)
    is_clear = -found.fun > max(without + _LEAST_GAIN, _LEAST_EVIDENCE)
    return unpack(found.x)[0] if is_clear else Distortion()
