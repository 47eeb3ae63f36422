"""Did doping change a boundary's relative energy?

    python models/two_samples.py

Junctions say nothing of a change that scales all energies alike, so each sample's energies are
relative to their mean over one common set of boundaries.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.spatial.transform import Rotation

import gbe_jax

ANISOTROPIES = {"pure": 0.2, "doped": 0.05}
TWIST_AXES = {"(911)": (9, 1, 1), "(433)": (4, 3, 3), "(210)": (2, 1, 0), "(311)": (3, 1, 1)}


def energy(misorientation: Array, normal: Array, anisotropy: float) -> Array:
    """Highest on {100} and lowest on {111}, with a mean of 1 over all planes."""
    planes = jnp.stack([normal, normal @ misorientation])
    return 1 + anisotropy * (jnp.sum(planes**4) / 2 - 0.6)


def simulate(
    num_junctions: int,
) -> tuple[dict[str, gbe_jax.Junctions], gbe_jax.Boundaries, np.ndarray]:
    """Two samples, in which doping flattens the anisotropy; 30° twists; and their true changes."""
    laws = {name: partial(energy, anisotropy=value) for name, value in ANISOTROPIES.items()}
    samples = {
        name: gbe_jax.simulate(num_junctions, energy=law, noise=2, seed=seed)[0]
        for seed, (name, law) in enumerate(laws.items())
    }
    axes = np.array([np.divide(axis, np.linalg.norm(axis)) for axis in TWIST_AXES.values()])
    twists = Rotation.from_rotvec(30 * axes, degrees=True).as_matrix()
    before, after = (np.asarray(jax.jit(jax.vmap(law))(twists, axes)) for law in laws.values())
    return samples, gbe_jax.Boundaries.from_crystal(twists, axes), after - before


def main() -> None:
    samples, twists, truth = simulate(1000)
    result = gbe_jax.compare(samples, at=twists)
    print(gbe_jax.verdict(result).headline)
    table = result.differences.sel(sample="doped")
    columns = (table[name].values for name in ("difference", "lower", "upper"))
    for row in zip(TWIST_AXES, *columns, truth, strict=True):
        print("30° twist on {}: {:+.3f} ({:+.3f} to {:+.3f}), simulated {:+.3f}".format(*row))


if __name__ == "__main__":
    main()
