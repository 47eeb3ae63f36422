"""Energies in J/m², from junctions together with a few measured or atomistic energies.

    python models/absolute_energies.py
    python models/absolute_energies.py --junctions triples.dat --energies known.csv --at others.csv

Junctions fix the shape of the energy function and the known energies fix its scale; each corrects
the other. Both CSV files have the boundary columns of `gbe-jax predict`, and `known.csv` also has
`energy`. With no files, the script simulates its data.
"""

import argparse
import csv
from pathlib import Path

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, HMCGibbs, init_to_median

import gbe_jax
from gbe_jax.numpyro import Design, exact_hmc_gibbs, observe_junctions, sample_field

Draws = dict[str, np.ndarray]


def model(design: Design, at_known: np.ndarray, detail: np.ndarray, known: np.ndarray) -> None:
    coefficients = sample_field("departure", design)
    observe_junctions("junctions", design, coefficients)

    mean_energy = numpyro.sample("mean_energy", dist.LogNormal(np.log(known.mean()), 1))
    white = numpyro.sample("white", dist.Normal().expand(detail.shape[1:]).to_event())
    energies = mean_energy * (at_known @ coefficients + detail @ white)
    # Errors in the known energies, and cusps that no junction comes near.
    scatter = numpyro.sample("scatter", dist.LogNormal(np.log(0.05 * known.mean()), 0.7))
    numpyro.sample("known", dist.Normal(energies, scatter), obs=known)


def fit(
    junctions: gbe_jax.Junctions,
    known_at: gbe_jax.Boundaries,
    known: np.ndarray,
    wanted_at: gbe_jax.Boundaries,
    num_draws: int = 600,
) -> Draws:
    """The model's draws, with `energies` at the wanted boundaries, in the units of `known`."""
    # A sweep costs the cube of the number of coefficients, so a large set gets a coarse field.
    design = Design.from_junctions(junctions, size=400 if len(junctions) > 600 else None)
    arguments = design, design.at(known_at), design.discrepancy(known_at), known
    positive = design.positivity(junctions[:600].boundaries, known_at, wanted_at)
    step = exact_hmc_gibbs(model, "departure", model_args=arguments, linear=positive)
    kernel = HMCGibbs(NUTS(model, init_strategy=init_to_median), step, ["departure"])
    mcmc = MCMC(kernel, num_warmup=num_draws // 2, num_samples=num_draws, progress_bar=False)
    mcmc.run(jax.random.key(0), *arguments)
    draws = jax.device_get(mcmc.get_samples())
    smooth = np.asarray(design.coefficients(draws["departure"])) @ design.at(wanted_at).T
    relative = np.maximum(smooth + draws["white"] @ design.discrepancy(wanted_at).T, 0)
    return draws | {"energies": draws["mean_energy"][:, None] * relative}


def simulate(
    num_junctions: int, mean_energy: float = 0.9
) -> tuple[gbe_jax.Junctions, gbe_jax.Boundaries, np.ndarray, gbe_jax.Boundaries, np.ndarray]:
    """Junctions; 12 other boundaries, with energies known to 3%; and 300 more, with the truth."""
    junctions, truth = gbe_jax.simulate(num_junctions + 104, noise=2, seed=0)
    others = junctions[num_junctions:].boundaries
    energies = mean_energy * truth[num_junctions:].ravel() / truth[:num_junctions].mean()
    known = energies[:12] * np.random.default_rng(0).normal(1, 0.03, 12)
    return junctions[:num_junctions], others[:12], known, others[12:], energies[12:]


def read_energies(path: Path) -> np.ndarray:
    with path.open(encoding="utf-8-sig", newline="") as file:
        rows = [{str(k).strip().lower(): v for k, v in row.items()} for row in csv.DictReader(file)]
    try:
        energies = np.array([float(row["energy"]) for row in rows])
    except (KeyError, TypeError, ValueError):
        energies = np.array([np.nan])
    if not (np.isfinite(energies) & (energies > 0)).all():
        raise gbe_jax.InputError(f"{path}: every row needs a positive number in a column `energy`")
    return energies


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--junctions", type=Path, help="a triples file")
    parser.add_argument("--energies", type=Path, help="a CSV of boundaries with known energies")
    parser.add_argument("--at", type=Path, help="boundaries to predict; by default the known ones")
    paths = parser.parse_args()
    numpyro.enable_x64()

    if not (paths.junctions or paths.energies or paths.at):
        *data, truth = simulate(500)
        draws = fit(*data)  # type: ignore[arg-type]
        error = np.sqrt(np.mean((draws["energies"].mean(axis=0) - truth) ** 2))
        mean, spread = draws["mean_energy"].mean(), draws["mean_energy"].std()
        print(f"mean energy {mean:.3f} ± {spread:.3f} J/m² (simulated 0.9)")
        print(f"error at {len(truth)} new boundaries {error:.3f} J/m² (spread {truth.std():.3f})")
        return
    if not (paths.junctions and paths.energies):
        parser.error("give both --junctions and --energies")
    try:
        junctions = gbe_jax.read_junctions(paths.junctions)
        known_at, known = gbe_jax.read_boundaries(paths.energies), read_energies(paths.energies)
        wanted_at = gbe_jax.read_boundaries(paths.at or paths.energies)
        energies = fit(junctions[junctions.usable()], known_at, known, wanted_at)["energies"]
    except gbe_jax.InputError as error:
        parser.error(str(error))
    print("energy,lower,upper")
    for row in zip(energies.mean(axis=0), *np.quantile(energies, [0.025, 0.975], 0), strict=True):
        print(",".join(f"{value:.4f}" for value in row))


if __name__ == "__main__":
    main()
