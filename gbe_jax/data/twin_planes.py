"""Twins lie in their mirror planes, and so show a turn between vectors and orientations."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from gbe_jax.crystal.phases import Material
from gbe_jax.crystal.rotations import nearest_rotation, unit
from gbe_jax.data.sections.twin_traces import half_turns

_HIT_DEGREES = 15.0
_MOST_TWINS, _NUM_TRIALS = 400, 300
_DOUBT = 1e-3  # the chance that a clear result is luck


class TwinPlanes(NamedTuple):
    """Measured normals in their own frame, and the mirrors' normals in that of the Euler angles."""

    normals: Float[np.ndarray, "twin 3"]
    mirrors: Float[np.ndarray, "twin 3"]

    @classmethod
    def of(
        cls,
        a: Float[np.ndarray, "boundary 3 3"],
        b: Float[np.ndarray, "boundary 3 3"],
        normals: Float[np.ndarray, "boundary 3"],
        interfaces: Int[np.ndarray, "boundary"],
        material: Material,
    ) -> Self:
        """Among the main phase's boundaries, from the grains on either side."""
        own = np.flatnonzero(interfaces == 0)[: 50 * _MOST_TWINS]
        rows, axes, are_sure = half_turns(a[own] @ b[own].mT, material[0].laue)
        kept = np.random.default_rng(0).permutation(len(rows))[: _MOST_TWINS * are_sure]
        return cls(normals[own[rows[kept]]], np.vecmat(axes[kept], a[own[rows[kept]]]))

    def hits(self, turns: Float[np.ndarray, "... 3 3"]) -> np.ndarray:
        """Whether each twin lies in its mirror, once the normals are turned."""
        cosines = np.vecdot(self.normals @ turns.mT, self.mirrors)
        return np.abs(cosines) > np.cos(np.radians(_HIT_DEGREES))

    def prefer(self, turn: np.ndarray, other: np.ndarray, num_tried: int = 1) -> bool:
        """Whether clearly more lie in their mirrors under one turn than under the other."""
        own, rival = self.hits(turn), self.hits(other)
        wins, losses = np.sum(own & ~rival), np.sum(rival & ~own)
        is_clear = wins > 0 and num_tried * special.bdtrc(wins - 1, wins + losses, 0.5) < _DOUBT
        return bool(is_clear and own.sum() > 2 * rival.sum() and own.mean() > 0.15)

    def find_turn(self) -> Float[np.ndarray, "3 3"] | None:
        """The rotation that takes the normals to their mirrors, if it is clearly not none."""
        if len(self.normals) < 10:
            return None
        rng = np.random.default_rng(0)
        pairs = rng.integers(len(self.normals), size=(_NUM_TRIALS, 2))
        signs = rng.choice([-1, 1], (4, _NUM_TRIALS, 2, 1))
        turns = (_axes(signs * self.mirrors[pairs]).mT @ _axes(self.normals[pairs])).reshape(
            -1, 3, 3
        )
        turn = turns[self.hits(turns).sum(axis=1).argmax()]
        for _ in range(3):
            if (rows := self.hits(turn)).sum() < 3:
                return None
            normals, mirrors = self.normals[rows], self.mirrors[rows]
            mirrors = mirrors * np.sign(np.vecdot(normals @ turn.T, mirrors))[:, None]
            turn = nearest_rotation(mirrors.T @ normals + 1e-3 * turn)
        return turn if self.prefer(turn, np.eye(3), 10) else None


def _axes(pairs: Float[np.ndarray, "... 2 3"]) -> Float[np.ndarray, "... 3 3"]:
    """Right-handed, with the first along one vector and the second across both."""
    across = unit(np.cross(pairs[..., 0, :], pairs[..., 1, :]) + 1e-9)
    return np.stack([pairs[..., 0, :], across, np.cross(pairs[..., 0, :], across)], axis=-2)
