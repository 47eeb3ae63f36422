"""What a user already knows: a law as the prior's mean, and known energies.

python -m benchmarks.known [laws] [energies] [olmsted] [--count 4]
"""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

import gbe_jax
from benchmarks import reference, scoring
from benchmarks.parts import DATA, SHORT, needs_data, run_parts
from gbe_jax.crystal.symmetry import laue_rotations
from gbe_jax.io.writers.exports import boundary_columns
from gbe_jax.simulation.toy_energy import read_shockley, toy_energy

_TRUE = toy_energy()


def _textbook(misorientation: Array, normal: Array) -> Array:
    """Read and Shockley's curve, and the lowest cubic harmonic, which is least on {111}."""
    trace = jnp.max(jnp.einsum("sij,ij->s", laue_rotations("m-3m"), misorientation))
    angle = jnp.arccos(jnp.minimum((trace - 1) / 2, 1 - 1e-12))
    harmonic = (jnp.sum(normal**4) + jnp.sum((normal @ misorientation) ** 4)) / 2
    return read_shockley(angle / np.radians(15)) * (1 + 0.3 * harmonic)


def _ripple(misorientation: Array, normal: Array) -> Array:
    """Highest on {110}, and unrelated to the truth."""
    planes = jnp.stack([normal, normal @ misorientation])
    return 1 + 0.15 * jnp.cos(12 * jnp.sum(planes**4, axis=1)).mean()


_LAWS = {
    "no law": None,
    "the truth": _TRUE,
    "roughly right": lambda m, n: _TRUE(m, n) ** 0.7 * _ripple(m, n) ** 0.1,
    "a textbook's": _textbook,
    "upside down": lambda m, n: 2 - _TRUE(m, n),
    "unrelated": _ripple,
}


def laws(count: int) -> None:
    """300 junctions with 5° of noise, scored at the boundaries of 1,000 others."""
    for name, law in _LAWS.items():
        rows = []
        for seed in range(count):
            junctions, truth = gbe_jax.simulate(1300, noise=5.0, twins=0.1, seed=seed)
            fit, truth = gbe_jax.fit(junctions[:300], mean=law, **SHORT), truth[300:].ravel()
            table = scoring.estimate(fit, junctions[300:].boundaries)
            weight = fit.posterior["law_weight"].mean() if law else 0
            rows.append([*scoring.score(table, truth / truth.mean()), weight])
        error, _, coverage, reach, weight = np.mean(rows, axis=0)
        print(
            f"{name}: error {error:.4f}, {coverage:.0%} within ±{reach:.3f}, weight {weight:.2f}",
            flush=True,
        )


@needs_data
def energies(count: int) -> None:
    """Eight boundaries of a material whose general ones have 0.9 J/m², each known to 3%."""
    for name in ("fe_annealed", "grown", "sections"):
        source, at, truth, kinds = reference.load_microstructure(name.replace("sections", "grown"))
        source = DATA / "microstructures" / name if name == "sections" else source
        rng, truth = np.random.default_rng(0), 0.9 * truth / truth[kinds == "general"].mean()
        rows = rng.permutation(len(truth))[:8]
        stated = {"energy": truth[rows] * rng.normal(1, 0.03, 8), "error": 0.03 * truth[rows]}
        known = pd.DataFrame({**boundary_columns(at[rows]), **stated})
        _print_errors(name, gbe_jax.fit(source, known=known, **SHORT), at, truth)


@needs_data
def olmsted(count: int) -> None:
    """`ni_noisy` and some of Olmsted, Foiles and Holm's energies foretell the others."""
    at, truth = _read_nickel(DATA / "measured/energy_tables/olmsted_388.csv")
    for number in (10, 100):
        rows, rest = np.split(np.random.default_rng(0).permutation(len(truth)), [number])
        known = pd.DataFrame({**boundary_columns(at[rows]), "energy": truth[rows]})
        fit = gbe_jax.fit(DATA / "junctions/ni_noisy.dat.gz", known=known, **SHORT)
        _print_errors(f"{number} rows (spread {truth.std():.3f})", fit, at[rest], truth[rest])


def _read_nickel(path: Path) -> tuple[gbe_jax.Boundaries, np.ndarray]:
    """The rows of P and Q are the sample's axes in each crystal, and the normal is its x."""
    table = np.loadtxt(path, delimiter=",", skiprows=1)
    axes = table[:, 4:].reshape(-1, 2, 3, 3)
    passive = (axes / np.linalg.norm(axes, axis=-1, keepdims=True)).mT
    normals = np.tile([1, 0, 0], (len(table), 1))
    return gbe_jax.Boundaries.from_arrays(passive[:, 0], passive[:, 1], normals), table[:, 2]


def _print_errors(label: str, fit: object, at: gbe_jax.Boundaries, truth: np.ndarray) -> None:
    found = gbe_jax.predict(fit, at, capillarity=False)
    table = np.stack([found[name] for name in ("energy", "lower", "upper")])
    error, _, coverage, reach = scoring.score(table, truth)
    print(f"{label}: error {error:.3f} J/m², {coverage:.0%} within ±{reach:.3f}", flush=True)


if __name__ == "__main__":
    run_parts(__doc__, [laws, energies, olmsted], count=4)
