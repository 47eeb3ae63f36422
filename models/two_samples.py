"""Did doping change a boundary's relative energy? Two samples share a field, up to a difference.

    python models/two_samples.py

Junctions say nothing of a change that scales all energies alike, so each sample's energies are
relative to their mean over one common set of boundaries.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.infer import MCMC, NUTS, HMCGibbs, init_to_median
from scipy.spatial.transform import Rotation

import gbe_jax
from gbe_jax.numpyro import Design, exact_hmc_gibbs, observe_junctions

# The pure sample is the shared field less half the difference; the doped one, plus half.
MIXTURES = np.array([[1, -0.5], [1, 0.5]])
ANISOTROPIES = {"pure": 0.2, "doped": 0.05}
# An exact twist on (100) or (111) may lie in a cusp that neither sample shows. These do not.
TWIST_AXES = {"(911)": (9, 1, 1), "(433)": (4, 3, 3), "(210)": (2, 1, 0), "(311)": (3, 1, 1)}


def model(designs: list[Design]) -> None:
    # Each function may matter as much as it does in either sample. How much of that differs
    # between them is left to the data.
    deviations = np.sqrt(np.mean([design.deviations**2 for design in designs], axis=0))
    contrast = numpyro.sample("contrast", dist.LogNormal(-0.5, 1))
    prior = dist.Normal(0, jnp.stack([deviations, contrast * deviations]))
    shared_and_difference = numpyro.sample("fields", prior)
    for number, design in enumerate(designs):
        coefficients = design.coefficients(MIXTURES[number] @ shared_and_difference)
        observe_junctions(f"junctions_{number}", design, coefficients)


def fit_changes(
    pure: gbe_jax.Junctions, doped: gbe_jax.Junctions, at: gbe_jax.Boundaries, num_draws: int = 400
) -> np.ndarray:
    """Draws of the doped sample's relative energy less the pure one's, at some boundaries."""
    # A sweep costs the cube of the number of coefficients, so the field is a coarse one.
    field = Design.from_junctions(gbe_jax.Junctions.concatenate([pure, doped]), size=200).field
    designs = [Design.from_junctions(junctions, field) for junctions in (pure, doped)]
    rows, offsets = zip(*(design.positivity() for design in designs), strict=True)
    positive = np.vstack(list(map(np.kron, MIXTURES, rows))), np.concatenate(offsets)
    step = exact_hmc_gibbs(model, "fields", model_args=(designs,), linear=positive)
    kernel = HMCGibbs(NUTS(model, init_strategy=init_to_median), step, ["fields"])
    mcmc = MCMC(kernel, num_warmup=num_draws // 2, num_samples=num_draws, progress_bar=False)
    mcmc.run(jax.random.key(0), designs)

    departures = MIXTURES @ np.asarray(mcmc.get_samples()["fields"])
    relative, rng = [], np.random.default_rng(0)
    for number, design in enumerate(designs):
        coefficients = np.asarray(design.coefficients(departures[:, number]))
        common_mean = coefficients @ designs[0].mean_energy
        detail = design.discrepancy(at)  # each sample has its own
        white = rng.normal(size=(num_draws, detail.shape[1]))
        relative.append((coefficients @ design.at(at).T + white @ detail.T) / common_mean[:, None])
    return relative[1] - relative[0]


def energy(misorientation: Array, normal: Array, anisotropy: float) -> Array:
    """Highest on {100} and lowest on {111}, with a mean of 1 over all planes."""
    planes = jnp.stack([normal, normal @ misorientation])
    return 1 + anisotropy * (jnp.sum(planes**4) / 2 - 0.6)


def simulate(
    num_junctions: int,
) -> tuple[gbe_jax.Junctions, gbe_jax.Junctions, gbe_jax.Boundaries, np.ndarray]:
    """Two samples, in which doping flattens the anisotropy; 30° twists; and their true changes."""
    laws = [partial(energy, anisotropy=value) for value in ANISOTROPIES.values()]
    pure, doped = (
        gbe_jax.simulate(num_junctions, energy=law, noise=2, seed=seed)[0]
        for seed, law in enumerate(laws)
    )
    axes = np.array([np.divide(axis, np.linalg.norm(axis)) for axis in TWIST_AXES.values()])
    twists = Rotation.from_rotvec(30 * axes, degrees=True).as_matrix()
    before, after = (np.asarray(jax.jit(jax.vmap(law))(twists, axes)) for law in laws)
    return pure, doped, gbe_jax.Boundaries.from_crystal(twists, axes), after - before


def main() -> None:
    numpyro.enable_x64()
    pure, doped, twists, truth = simulate(1000)
    changes = fit_changes(pure, doped, twists)
    print("30° twist  change          simulated  P(fell)  P(changed by over 0.02)")
    for name, draws, true in zip(TWIST_AXES, changes.T, truth, strict=True):
        print(
            f"{name:10} {draws.mean():+.3f} ± {draws.std():.3f}  {true:+.3f}     "
            f"{np.mean(draws < 0):.2f}     {np.mean(np.abs(draws) > 0.02):.2f}"
        )


if __name__ == "__main__":
    main()
