"""Readable quantities for the posterior: named energies, the contrast and the twin's ratio."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from gbe_jax._compilation import quick_jit
from gbe_jax._precision import full_precision
from gbe_jax.crystal.cusps import Cusp
from gbe_jax.data.junctions import Junctions
from gbe_jax.fields.discrepancy import Discrepancy, white_noise
from gbe_jax.inference.symmetric.kinds import GENERAL, LOW_ANGLE
from gbe_jax.inference.symmetric.learning import Learned
from gbe_jax.inference.symmetric.search import usual_cusps

_SAMPLE, _OF_A_KIND = 1024, 48  # boundaries: in all, and of each kind but the general


class Quantities(NamedTuple):
    """A twin's energy is that at its tip. Any other name has the mean over its boundaries.

    Attributes:
        values: the basis at a sample of the boundaries.
        shares: takes the sample's energies to each name's. The general kind is last, if it occurs.
        twin: the name of the commonest twin, if there is one.
    """

    names: list[str]
    values: Float[Array, "boundary coefficient"]
    shares: Float[np.ndarray, "boundary name"]
    twin: str | None

    @classmethod
    def of(
        cls,
        learned: Learned,
        junctions: Junctions,
        kinds: dict[str, Bool[np.ndarray, "junction 3"]],
    ) -> Self:
        cusps = [
            *(trap.cusp for trap in learned.traps),
            *learned.cusps,
            *usual_cusps(junctions.symmetry),
        ]
        twins: dict[str, Cusp] = {cusp.name: cusp for cusp in cusps if cusp.kind == "twin"}
        groups = {
            name: (np.array([twin.misorientation]), np.array([twin.plane]))
            for name, twin in twins.items()
        }
        for place, (cusp, *_) in enumerate(learned.traps):
            if cusp.name not in groups and place in learned.locks.traps:
                groups[cusp.name] = _typical(learned, *learned.locks.sample_tips(place, _SAMPLE))
        misorientations, normals = learned.locks.settled(junctions)
        for name in [*(cusp.name for cusp in learned.cusps), LOW_ANGLE, GENERAL]:
            if name in kinds and name not in groups and kinds[name].any():
                rows = np.random.default_rng(0).permutation(np.flatnonzero(kinds[name]))
                room = _SAMPLE - sum(len(group[1]) for group in groups.values())
                rows = rows[: room if name == GENERAL else _SAMPLE]
                at = misorientations[rows], normals[rows]
                groups[name] = at if name == GENERAL else _typical(learned, *at)
        sizes = np.array([len(group[1]) for group in groups.values()])
        rows = np.arange(_SAMPLE) % sizes.sum()  # one size, so one compiled program
        values = learned.field.values(
            *(np.concatenate(part)[rows] for part in zip(*groups.values(), strict=True))
        )
        shares = np.pad(
            np.diag(1 / sizes).repeat(sizes, axis=0), ((0, _SAMPLE - sizes.sum()), (0, 0))
        )
        return cls(list(groups), values, shares, next(iter(twins), None))

    def at(
        self, beta: Float[np.ndarray, "chain draw coefficient"], discrepancy: Discrepancy, seed: int
    ) -> dict[str, np.ndarray]:
        """With each draw's own ε, as `energy_function(draw=…)` has it. A mode has none."""
        shape, draws = beta.shape[:2], beta.reshape(-1, beta.shape[-1])
        labels = np.column_stack([np.full(len(draws), seed), *np.indices(shape).reshape(2, -1)])
        white = white_noise(labels) * (len(draws) > 1)
        parts = _average(
            discrepancy,
            self.values,
            self.shares,
            draws.mean(axis=0),
            np.float32(draws),
            np.float32(white),
        )
        energies, contrast = (
            np.asarray(part, float).reshape(*shape, *part.shape[1:]) for part in parts
        )
        found = {"named_energy": energies, "contrast": contrast}
        if self.twin and GENERAL in self.names:
            found["twin_ratio"] = energies[..., self.names.index(self.twin)] / energies[..., -1]
        return found


def _typical(
    learned: Learned, misorientations: np.ndarray, normals: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A few boundaries at even quantiles of the energy. As few at random would miss the mean."""
    count = len(normals)
    if count <= _OF_A_KIND:
        return misorientations, normals
    padded = np.arange(_SAMPLE) % count
    values = learned.field.values(misorientations[padded], normals[padded])
    ranking = np.argsort(np.asarray(jnp.dot(values, learned.origin, precision="highest"))[:count])
    rows = ranking[((np.arange(_OF_A_KIND) + 0.5) * count / _OF_A_KIND).astype(int)]
    return misorientations[rows], normals[rows]


@quick_jit
@full_precision()
def _average(
    discrepancy: Discrepancy, values: Array, shares: Array, mean: Array, draws: Array, white: Array
) -> tuple[Float[Array, "draw name"], Float[Array, "draw"]]:
    """Each name's energy, and the last one's standard deviation over its mean."""
    energies = discrepancy.add_to(values.astype(draws.dtype), mean, draws, white)
    shares = shares.astype(draws.dtype)
    means = energies @ shares
    return means, jnp.sqrt((energies - means[:, -1:]) ** 2 @ shares[:, -1]) / (means[:, -1] + 1e-9)
