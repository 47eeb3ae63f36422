"""Fit a parametric energy law to junctions, by NUTS and by SVI, and use it as a prior's mean.

    python models/read_shockley.py

The law is Read and Shockley's, γ = x (1 − ln x) with x = min(θ/θₘ, 1), times a factor that depends
on the boundary plane. Junctions give only ratios of energies, so it has no prefactor.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
from jax import Array
from numpyro.infer import MCMC, NUTS, SVI, Trace_ELBO, autoguide, init_to_median
from scipy.spatial.transform import Rotation

import gbe_jax
from gbe_jax.numpyro import energies_and_residuals, observe_balance

CUBIC_ROTATIONS = Rotation.create_group("O").as_matrix()
TRUTH = {"plateau_degrees": 15.0, "anisotropy": 0.1}

Draws = dict[str, np.ndarray]


def energy(
    misorientation: Array, normal: Array, plateau_degrees: float, anisotropy: float
) -> Array:
    trace = jnp.max(jnp.einsum("sij,ij->s", CUBIC_ROTATIONS, misorientation))
    angle = jnp.degrees(jnp.arccos(jnp.minimum((trace - 1) / 2, 1 - 1e-12)))
    reduced = jnp.minimum(angle / plateau_degrees, 1)
    # The lowest cubic harmonic, in both crystals: 1 on {100} and 1/3 on {111}.
    harmonic = (jnp.sum(normal**4) + jnp.sum((normal @ misorientation) ** 4)) / 2
    return reduced * (1 - jnp.log(reduced)) * (1 + anisotropy * harmonic)


def model(junctions: gbe_jax.Junctions) -> None:
    law = partial(
        energy,
        plateau_degrees=numpyro.sample("plateau_degrees", dist.LogNormal(np.log(20), 0.5)),
        anisotropy=numpyro.sample("anisotropy", dist.Uniform(-0.5, 0.5)),
    )
    noise = numpyro.sample("noise", dist.HalfNormal(0.2))
    energies, residuals = energies_and_residuals(law, junctions)
    # An error in an angle unbalances a junction in proportion to its energies.
    relative = residuals / energies.mean(axis=1, keepdims=True)
    lines = junctions.triplets()
    with numpyro.handlers.scale(scale=1 / np.bincount(lines)[lines]):  # one vote a triple line
        observe_balance("balance", relative, noise, degrees_of_freedom=4)


def simulate(num_junctions: int) -> gbe_jax.Junctions:
    """A sharp texture, so that many boundaries have low angles."""
    law = partial(energy, plateau_degrees=TRUTH["plateau_degrees"], anisotropy=TRUTH["anisotropy"])
    return gbe_jax.simulate(num_junctions, energy=law, texture=8, noise=2, seed=0)[0]


def fit_by_nuts(junctions: gbe_jax.Junctions, num_draws: int = 1000) -> Draws:
    kernel = NUTS(model, init_strategy=init_to_median)
    mcmc = MCMC(kernel, num_warmup=num_draws // 2, num_samples=num_draws, progress_bar=False)
    mcmc.run(jax.random.key(0), junctions)
    return jax.device_get(mcmc.get_samples())


def fit_by_svi(junctions: gbe_jax.Junctions, num_steps: int = 3000) -> Draws:
    guide = autoguide.AutoNormal(model, init_loc_fn=init_to_median)
    optimizer = optax.adam(optax.cosine_decay_schedule(0.05, num_steps))
    svi = SVI(model, guide, optimizer, Trace_ELBO(), junctions=junctions)
    result = svi.run(jax.random.key(0), num_steps, progress_bar=False)
    draws = guide.sample_posterior(jax.random.key(1), result.params, sample_shape=(1000,))
    return jax.device_get(draws)


def errors_of_few(law: Callable[[Array, Array], Array], num_junctions: int) -> dict[str, float]:
    """A few other junctions of the material are fitted without the law, and about it."""
    true_law = partial(energy, **TRUTH)
    few, truth = gbe_jax.simulate(num_junctions, energy=true_law, texture=8, noise=4, seed=1)
    errors = {}
    for name, mean in {"without": None, "with": law}.items():
        found = gbe_jax.predict(gbe_jax.fit(few, mean=mean, map=True), few)["energy"].values
        errors[name] = float(np.std(found - truth.ravel() / truth.mean()))
    return errors


def main() -> None:
    numpyro.enable_x64()
    junctions = simulate(1000)
    for method, draws in [("NUTS", fit_by_nuts(junctions)), ("SVI", fit_by_svi(junctions))]:
        for name, truth in TRUTH.items():
            mean, spread = draws[name].mean(), draws[name].std()
            print(f"{method:4} {name:15} {mean:6.3f} ± {spread:.3f}  (simulated {truth})")
    law = partial(energy, **{name: float(draws[name].mean()) for name in TRUTH})
    for name, error in errors_of_few(law, 100).items():
        print(f"100 other junctions, {name} the law as the mean: error {error:.3f}")


if __name__ == "__main__":
    main()
