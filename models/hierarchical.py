"""The hierarchical model of Wang, Patala and Reich, written out, beside the built-in sampler.

    python models/hierarchical.py

    0 ~ N(Aξ, σ²I)     ξ ~ N(Bβ, I ⊗ Σ)     β ~ N(0, 10²I), with γ ≥ 0 and ‖Bβ‖² ≥ 9n

ξ is integrated out. β moves by exact HMC, and σ² and Σ by NUTS.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, HMCGibbs, init_to_value

import gbe_jax
from gbe_jax.numpyro import Design, exact_hmc_gibbs

Draws = dict[str, np.ndarray]


def model(residuals: np.ndarray, blocks: np.ndarray) -> None:
    """`residuals` is AB, and `blocks` is A as (junction, equation, boundary, component)."""
    beta = numpyro.sample("beta", dist.Normal(0, 10).expand(residuals.shape[-1:]).to_event())
    noise = numpyro.sample("noise_variance", dist.InverseGamma(1, 0.01))
    latent = numpyro.sample("latent_covariance", dist.InverseWishart(5, 0.01 * jnp.eye(3)))
    spread = jnp.tensordot(np.einsum("jebi,jfbk->jefik", blocks, blocks), latent)
    balance = dist.MultivariateNormal(residuals @ beta, spread + noise * jnp.eye(2))
    numpyro.sample("balance", balance, obs=jnp.zeros(2))


def factorize(design: Design) -> tuple[np.ndarray, np.ndarray]:
    """A and the splines, out of a design whose columns are a spline times a component of n or t."""
    values, slopes = (a.reshape(len(a), 3, -1, 3) for a in (design.energies, design.torques))
    normals, tangents = values.sum(axis=2) / 5, slopes.sum(axis=2) / 5  # five sets, each of sum 1
    herring = design.herring
    blocks = np.einsum("jbe,jbi->jebi", herring.normals_plane, normals)
    blocks += np.einsum("jbe,jbi->jebi", herring.tangents_plane, tangents)
    return blocks, np.vstack(np.einsum("jbsi,jbi->jbs", values, normals))


def fit(design: Design, num_draws: int) -> Draws:
    """Draws for the design of an additive field, each rescaled to a mean energy of 1."""
    blocks, splines = factorize(design)
    arguments = design.residuals, blocks
    step = exact_hmc_gibbs(
        model,
        "beta",
        model_args=arguments,
        linear=(np.concatenate(design.energies), 0),
        quadratic=[(np.kron(splines.T @ splines, np.eye(3)), 0, -3 * len(splines))],
    )
    start = {"beta": 2 * design.isotropic, "latent_covariance": 0.01 * np.eye(3)}
    kernel = HMCGibbs(NUTS(model, init_strategy=init_to_value(values=start)), step, ["beta"])
    mcmc = MCMC(kernel, num_warmup=num_draws // 2, num_samples=num_draws, progress_bar=False)

    @jax.jit  # saves NumPyro from compiling its start one operation at a time
    def run() -> Draws:
        mcmc.run(jax.random.key(0), *arguments)
        return mcmc.get_samples()

    draws = jax.device_get(run())
    scale = draws["beta"] @ design.mean_energy
    return {
        "beta": draws["beta"] / scale[:, None],
        "noise_variance": draws["noise_variance"] / scale**2,
        "latent_covariance": draws["latent_covariance"] / scale[:, None, None] ** 2,
    }


def compare(num_junctions: int, num_draws: int) -> tuple[Draws, Draws]:
    """Energies and total variance, from this model and from `gbe_jax.fit`."""
    junctions, _ = gbe_jax.simulate(num_junctions, noise=3, seed=0)
    idata = gbe_jax.fit(
        junctions, model="additive", num_basis=4, draws=2 * num_draws, progress=False
    )
    design = Design.from_fit(idata)
    built_in = {name: np.concatenate(idata.posterior[name].values) for name in idata.posterior}

    def summarize(draws: Draws) -> Draws:
        # The data tell σ² from Σ only weakly, but fix their sum.
        total = draws["noise_variance"] + np.trace(draws["latent_covariance"], axis1=1, axis2=2)
        return {"energies": draws["beta"] @ np.concatenate(design.energies).T, "variance": total}

    return summarize(fit(design, num_draws)), summarize(built_in)


def main() -> None:
    numpyro.enable_x64()
    here, built_in = compare(num_junctions=150, num_draws=1000)
    for name in here:
        spread = built_in[name].std(axis=0)
        gap = np.sqrt(np.mean(((here[name].mean(0) - built_in[name].mean(0)) / spread) ** 2))
        ratio = np.mean(here[name].std(axis=0) / spread)
        print(f"{name}: means differ by {gap:.2f} standard deviations; widths are as {ratio:.2f}:1")


if __name__ == "__main__":
    main()
