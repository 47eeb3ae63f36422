"""How fast does a boundary's relative energy change with solute? A covariate over several samples.

    python models/solute_content.py

    β(c) = shared + (c − c̄)·slope

The slope is a field of its own, whose prior vanishes if the content does not matter. Each sample
keeps its own noise and locks, and is relative to its mean over one common set of boundaries.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.infer import MCMC, NUTS, HMCGibbs, init_to_median

import gbe_jax
from gbe_jax.numpyro import Design, exact_hmc_gibbs, observe_junctions

CONTENTS = np.array([0.0, 0.5, 1.5, 3.0])  # atomic percent


def model(designs: list[Design], mixtures: np.ndarray) -> None:
    # Each function may matter as much as it does in any sample. How much of that depends on the
    # content is left to the data.
    deviations = np.sqrt(np.mean([design.deviations**2 for design in designs], axis=0))
    share = numpyro.sample("share", dist.LogNormal(-1, 1))
    fields = numpyro.sample("fields", dist.Normal(0, jnp.stack([deviations, share * deviations])))
    for number, (design, mixture) in enumerate(zip(designs, mixtures, strict=True)):
        observe_junctions(f"junctions_{number}", design, design.coefficients(mixture @ fields))


def fit_slopes(
    samples: list[gbe_jax.Junctions],
    contents: np.ndarray,
    at: gbe_jax.Boundaries,
    num_draws: int = 400,
) -> np.ndarray:
    """Draws of the change in relative energy for each unit of content, at some boundaries."""
    # A sweep costs the cube of the number of coefficients, so the field is a coarse one.
    field = Design.from_junctions(gbe_jax.Junctions.concatenate(samples), size=200).field
    designs = [Design.from_junctions(junctions, field) for junctions in samples]
    mixtures = np.column_stack([contents**0, (contents - contents.mean()) / contents.std()])
    rows, offsets = zip(*(design.positivity() for design in designs), strict=True)
    positive = np.vstack(list(map(np.kron, mixtures, rows))), np.concatenate(offsets)
    step = exact_hmc_gibbs(model, "fields", model_args=(designs, mixtures), linear=positive)
    kernel = HMCGibbs(NUTS(model, init_strategy=init_to_median), step, ["fields"])
    mcmc = MCMC(kernel, num_warmup=num_draws // 2, num_samples=num_draws, progress_bar=False)
    mcmc.run(jax.random.key(0), designs, mixtures)

    departures = mixtures @ np.asarray(mcmc.get_samples()["fields"])
    relative, rng = [], np.random.default_rng(0)
    for number, design in enumerate(designs):
        coefficients = np.asarray(design.coefficients(departures[:, number]))
        common_mean = coefficients @ designs[0].mean_energy
        detail = design.discrepancy(at)  # each sample has its own
        white = rng.normal(size=(num_draws, detail.shape[1]))
        relative.append((coefficients @ design.at(at).T + white @ detail.T) / common_mean[:, None])
    return np.tensordot(mixtures[:, 1], relative, 1) / (len(contents) * contents.std())


def energy(misorientation: Array, normal: Array, content: float) -> Array:
    """Solute flattens the anisotropy. The mean over all planes stays 1."""
    planes = jnp.stack([normal, normal @ misorientation])
    return 1 + (0.2 - 0.05 * content) * (jnp.sum(planes**4) / 2 - 0.6)


def simulate(
    num_junctions: int, contents: np.ndarray = CONTENTS
) -> tuple[list[gbe_jax.Junctions], gbe_jax.Boundaries, np.ndarray]:
    """A sample for each content, six other boundaries, and their true slopes."""
    samples = [
        gbe_jax.simulate(num_junctions, energy=partial(energy, content=c), noise=2, seed=seed)[0]
        for seed, c in enumerate(contents.tolist())
    ]
    at = gbe_jax.simulate(2, seed=99)[0].boundaries
    slope = jax.vmap(jax.grad(energy, argnums=2), (0, 0, None))
    return samples, at, np.asarray(slope(at.misorientations, at.normals_crystal, 0.0))


def main() -> None:
    numpyro.enable_x64()
    samples, at, truth = simulate(600)
    slopes = fit_slopes(samples, CONTENTS, at)
    print("change for each at.%   simulated  P(falls)")
    for draws, true in zip(slopes.T, truth, strict=True):
        print(
            f"{draws.mean():+.4f} ± {draws.std():.4f}       {true:+.4f}    {np.mean(draws < 0):.2f}"
        )


if __name__ == "__main__":
    main()
