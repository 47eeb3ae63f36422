"""Which boundaries are locked in a cusp, as far as their geometry tells."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial.transform import Rotation

from gbe_jax.crystal.cusps import Cusp
from gbe_jax.crystal.phases import Located
from gbe_jax.crystal.proximity import approach_among
from gbe_jax.crystal.rotations import unit
from gbe_jax.cusps.exactness import Exactness, NearTwins
from gbe_jax.cusps.piles import Pile
from gbe_jax.data.junctions import Junctions
from gbe_jax.herring import Herring

RIGID_TURN = 3**-0.5
"""Of a normal's error: what no balance can undo, as it is the mean of three normals' errors."""
_LEAST_PROBABILITY = 0.01
_NEAR_WIDTHS = 6  # of its pile: noise takes no locked twin further from its plane
_GRAZING = 0.3  # the sine of the angle below which a turn about the line slides along a groove


class Trap(NamedTuple):
    """A cusp that holds boundaries.

    Attributes:
        radius: in radians, how far noise takes a twin's misorientation from the exact one.
        exactness: how much of that deviation is real, in the boundaries that are not locked.
    """

    cusp: Cusp
    pile: Pile
    radius: float = 0.0
    exactness: Exactness = Exactness()


@dataclass(frozen=True, eq=False)
class Locks:
    """Where each boundary lies if it is locked, and the probability of that from its geometry.

    Attributes:
        traps: the place of the boundary's likeliest trap, or −1.
        misorientations: as measured, but less the noise where they are near a twin's.
        tips: the normal at the trap's tip, in crystal a; the measured one if there is no trap.
        is_decided: whether it is probably a locked twin, and so taken as one. Partly free, it would
            lie on the cusp's steep wall, and bend the cones.
        is_held: whether it is one of two twins that meet, both near their planes. Each drags the
            other off its tip by about as much as noise does, so neither torque is known.
        interfaces: as the junctions have them. Crystal a is that of the interface.
    """

    traps: Int[np.ndarray, "junction 3"]
    probabilities: Float[np.ndarray, "junction 3"]
    misorientations: Float[np.ndarray, "junction 3 3 3"]
    tips: Float[np.ndarray, "junction 3 3"]
    is_decided: Bool[np.ndarray, "junction 3"]
    is_held: Bool[np.ndarray, "junction 3"]
    interfaces: Int[np.ndarray, "junction 3"]

    @classmethod
    def of(cls, junctions: Junctions, traps: list[Trap]) -> Self:
        """Set each boundary beside each trap. Twins come first, and keep their misorientations."""
        located, errors = junctions.located, stated_errors(junctions).ravel()
        measured, normals, interfaces = located
        misorientations, tips = measured.copy(), normals.copy()
        places, (is_twin, is_near) = np.full(len(tips), -1), np.zeros((2, len(tips)), bool)
        probabilities = np.zeros(len(tips))
        for place, (cusp, pile, radius, exactness) in enumerate(traps):
            near = approach_among(cusp, located, junctions.material, radius)
            rows, shares = near.rows, np.where(is_twin[near.rows], cusp.kind == "twin", 1.0)
            if near.across is not None:  # as in a columnar film, where all boundaries are tilts
                tangents = junctions.boundaries.to_crystal(_tangents(junctions))[rows]
                shares *= np.minimum((np.vecdot(near.across, tangents) / _GRAZING) ** 2, 1)
            own = shares * pile.probabilities(near.angles, errors[rows])
            is_likelier = own > np.maximum(probabilities[rows], _LEAST_PROBABILITY)
            if cusp.kind == "twin":
                moved = is_likelier | ~is_twin[rows]
                off = np.linalg.norm(measured[rows] - near.misorientations, axis=(1, 2)) / 2**0.5
                real = exactness.real_deviations(NearTwins(rows, off, near.angles)) * (own <= 0.5)
                denoised = _toward(near.misorientations, measured[rows], real / (off + 1e-12))
                misorientations[rows[moved]], is_twin[rows] = denoised[moved], True
                is_near[rows] |= near.angles < _NEAR_WIDTHS * np.hypot(pile.width, errors[rows])
            rows = rows[is_likelier]
            places[rows], probabilities[rows] = place, own[is_likelier]
            tips[rows] = near.tips[is_likelier]
        is_held = is_near & (is_near.reshape(-1, 3).sum(axis=1) > 1).repeat(3)
        is_decided = np.array([*(trap.cusp.kind == "twin" for trap in traps), False])[places]
        is_decided &= probabilities > 0.5
        parts = places, probabilities, misorientations, tips, is_decided, is_held, interfaces
        return cls(*(part.reshape(len(junctions), 3, *part.shape[1:]) for part in parts))

    def __getitem__(self, rows: Int[np.ndarray, "n"]) -> Self:
        return type(self)(*(part[rows] for part in vars(self).values()))

    @property
    def is_locked(self) -> Bool[np.ndarray, "junction 3"]:
        return self.probabilities > 0.5

    @property
    def indeterminacy(self) -> Float[np.ndarray, "junction 3"]:
        """The probability that the boundary's torque is unknown: it is locked, or held."""
        return np.maximum(self.probabilities, self.is_decided | self.is_held)

    @property
    def is_indeterminate(self) -> Bool[np.ndarray, "junction 3"]:
        """Whether its junction has no equation along its t."""
        return self.indeterminacy > 0.5

    @property
    def is_seen(self) -> Bool[np.ndarray, "junction 3"]:
        """Whether an equation is left that depends on the boundary's measured plane."""
        is_unknown = self.is_indeterminate
        return ~is_unknown & (is_unknown.sum(axis=1, keepdims=True) < 2)

    def chances(self, place: int) -> Float[np.ndarray, "boundary"]:
        """The probability that each boundary is locked in one trap."""
        return np.where(self.traps == place, self.probabilities, 0).ravel()

    def sample_tips(self, place: int, count: int) -> Located:
        """The tips of some boundaries, drawn by their chance to be in one trap."""
        chances = self.chances(place)
        rows = np.random.default_rng(0).choice(len(chances), count, p=chances / chances.sum())
        return Located.of(self.misorientations, self.tips, self.interfaces).take(rows)

    def turns(self, herring: Herring) -> Float[np.ndarray, "junction 3"]:
        """The tangent of the turn about the line that takes each normal to its tip."""
        return np.vecdot(self.tips, herring.tangents) / np.vecdot(self.tips, herring.normals)

    def tip_normals(self, herring: Herring) -> Float[np.ndarray, "junction 3 2"]:
        """In the plane across the line. A tip is known exactly, so the measured turn is undone."""
        return unit(herring.normals_plane + self.turns(herring)[..., None] * herring.tangents_plane)

    def settled(self, junctions: Junctions) -> Located:
        """Each boundary as measured, or if locked at its tip."""
        normals = junctions.located.normals
        normals = np.where(self.is_locked.reshape(-1, 1), self.tips.reshape(-1, 3), normals)
        return Located.of(self.misorientations, normals, self.interfaces.ravel())

    def herring(self, junctions: Junctions) -> Herring:
        """The same as a force balance, in which a field gives no torque that is unknown."""
        free, is_locked = Herring.from_junctions(junctions), self.is_locked[..., None]
        return Herring(
            self.misorientations,
            np.where(is_locked, self.tips, free.normals),
            np.where(self.is_indeterminate[..., None], 0, free.tangents),
            np.where(is_locked, self.tip_normals(free), free.normals_plane),
        )


def stated_errors(junctions: Junctions) -> Float[np.ndarray, "junction 3"]:
    """The standard error of each normal in radians, or 0 if none is stated."""
    stated = junctions.standard_errors
    return np.zeros((len(junctions), 3)) if stated is None else np.nan_to_num(np.radians(stated))


def blurs(junctions: Junctions, traps: list[Trap]) -> Float[np.ndarray, "junction 3"]:
    """The error of each balanced normal. The first pile measures the noise without any fit."""
    return RIGID_TURN * np.hypot(stated_errors(junctions), traps[0].pile.width if traps else 0)


def _toward(first: np.ndarray, second: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Rotations that lie these shares of the way from the first to the second."""
    if not shares.any():
        return first
    turns = Rotation.from_matrix(second @ first.mT).as_rotvec()
    return Rotation.from_rotvec(shares[:, None] * turns).as_matrix() @ first


def _tangents(junctions: Junctions) -> Float[np.ndarray, "boundary 3"]:
    return np.cross(junctions.lines_sample[:, None], junctions.normals_sample).reshape(-1, 3)
