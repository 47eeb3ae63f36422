"""Can sections give the dependence on the plane too? python -m benchmarks.section_planes

A trace fixes one of a plane's two parameters, and the triple line's direction l fixes the other.
So a five-parameter field is added to a misorientation fit, with l summed out:

    p(traces | β) = mean over l of N(Σₖ γₖtₖ + γₖ′nₖ; 0, C) · |Σᵢ<ⱼ sᵢ sⱼ sin ψᵢⱼ|.

Here sₖ is the stiffness γₖ + γₖ″ times how far the boundary turns when its trace does, so the last
factor takes a density of forces to one of angles. Only junctions without twins take part.
"""

import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array

import gbe_jax
from benchmarks.misorientation import SIMULATED, fit, without_sigma9
from gbe_jax.crystal.rotations import unit
from gbe_jax.fields.symmetric import SymmetricField
from gbe_jax.simulation.sections import cut

NUM_JUNCTIONS, NUM_BUMPS, NOISE_DEGREES = 6000, 100, 5.0
NUM_TRIED, NUM_LINES = 200, 6
SCALES = 1e-5, 0.001, 0.002, 0.004, 0.008  # of the prior; the first leaves the plane out
NUM_STEPS = 8


def across(lines: np.ndarray, traces: np.ndarray) -> tuple[np.ndarray, ...]:
    """The tangents and normals (junction, line, boundary, 3) of each line, and their rates."""
    lines, traces = lines[:, :, None], traces[:, None]
    tangents = traces - np.vecdot(traces, lines)[..., None] * lines
    rates = np.abs(lines[..., 2]) / np.vecdot(tangents, tangents)
    return unit(tangents), np.cross(lines, unit(tangents)), rates


@jax.jit
def log_densities(
    changes: Array, energies: Array, tangents: Array, normals: Array, rates: Array, scatter: float
) -> Array:
    """For each junction and line, from the changes (..., boundary, 3) in γ, γ′ and γ″."""
    tensions = energies[:, None] + changes[..., 0]
    forces = tensions[..., None] * tangents + changes[..., 1, None] * normals
    turns = energies[:, None] ** 2 * (scatter**2 + (np.radians(NOISE_DEGREES) * rates) ** 2)
    sines = jnp.vecdot(jnp.roll(normals, -1, 2), jnp.roll(tangents, -2, 2))

    def pairs(each: Array) -> Array:
        return jnp.roll(each, -1, 2) * jnp.roll(each, -2, 2)

    determinants = jnp.sum(pairs(turns) * sines**2, axis=2)
    along = jnp.vecdot(tangents, forces.sum(axis=2, keepdims=True))
    jacobians = jnp.sum(pairs((tensions + changes[..., 2]) * rates) * sines, axis=2)
    squares = jnp.sum(turns * along**2, axis=2) / determinants
    # Student's t with eight degrees of freedom; the Jacobian's zero is rounded off.
    return -5 * jnp.log1p(squares / 8) + jnp.log((jacobians**2 + 0.01) / determinants) / 2


def main() -> None:
    rng = np.random.default_rng(0)
    junctions = gbe_jax.read_junctions(SIMULATED / "ni_annealed_exact.dat.gz")
    base = fit(cut(junctions[:NUM_JUNCTIONS], noise=NOISE_DEGREES))
    seen = base.dihedrals[~base.fixed["twin_kind"].to_numpy().any(axis=1)]
    energies = gbe_jax.predict(base, seen, capillarity=False)["energy"].to_numpy().reshape(-1, 3)
    scatter = np.radians(float(base.posterior["noise_degrees"].mean())) / np.sqrt(2)

    # Lines are drawn from their posterior under the misorientation fit, and weighted back.
    heights, turns = (
        np.sqrt(rng.random((len(seen), NUM_TRIED))),
        rng.uniform(0, 2 * np.pi, (len(seen), NUM_TRIED)),
    )
    flat = np.sqrt(1 - heights**2)
    lines = np.stack([flat * np.cos(turns), flat * np.sin(turns), heights], axis=-1)
    none = np.zeros((1, 1, 3, 3))
    chances = jax.nn.softmax(log_densities(none, energies, *across(lines, seen.traces), scatter))
    places = (np.arange(NUM_LINES) + rng.random((len(seen), 1))) / NUM_LINES
    chosen = np.sum(np.cumsum(chances, axis=1)[:, None, :-1] < places[..., None], axis=2)
    geometry = across(np.take_along_axis(lines, chosen[..., None], axis=1), seen.traces)
    proposed = log_densities(none, energies, *geometry, scatter)

    boundaries, truth = without_sigma9("ni_annealed")
    general = truth["kind"].to_numpy() == "general"
    boundaries, true = boundaries[general], truth["true_energy"].to_numpy()[general]
    field = SymmetricField.from_boundaries(boundaries, size=NUM_BUMPS)
    first = np.roll(seen.orientations, -1, axis=1)[:, None]
    tangents, normals = (np.matvec(first, each).reshape(-1, 3) for each in geometry[:2])
    between = np.repeat(seen.misorientations[:, None], NUM_LINES, axis=1).reshape(-1, 3, 3)
    # As the tangent turns toward the normal, the normal turns away from the tangent.
    entries, rows = field.tabulate(between, normals, -tangents, order=2, dtype=np.float32)
    table = np.asarray(entries)[rows, :, 1:].reshape(len(seen), -1, field.num_coefficients - 1)
    values = np.asarray(field.values(boundaries.misorientations, boundaries.normals_crystal))[:, 1:]
    start = gbe_jax.predict(base, boundaries, capillarity=False)

    @jax.jit
    def gains(changes: Array) -> Array:
        changes = changes.reshape(len(seen), NUM_LINES, 3, 3)
        ratios = log_densities(changes, energies, *geometry, scatter) - proposed
        return logsumexp(ratios, axis=1) - np.log(NUM_LINES)

    slopes = jax.jit(jax.grad(lambda changes: gains(changes).sum()))
    is_held_out, beta = np.arange(len(seen)) % 6 == 0, np.zeros(table.shape[-1], np.float32)
    print(f"{len(seen):,} junctions without twins, {len(beta)} coefficients")
    print(
        "| prior scale | held-out gain in log likelihood | error | coverage |\n"
        + "| --- " * 4
        + "|"
    )
    for scale in SCALES:
        for _ in range(NUM_STEPS):  # scoring, with the scores' outer products as the information
            scores = np.vecmat(np.float32(slopes(table @ beta)), table)[~is_held_out]
            precision = scores.T @ scores + np.eye(len(beta)) / scale**2
            beta += 0.6 * np.linalg.solve(precision, scores.sum(axis=0) - beta / scale**2)
        gain = np.asarray(gains(table @ beta))[is_held_out]
        found = start["energy"].to_numpy() + values @ beta
        centred = values - values.mean(axis=0)
        variances = np.vecdot(centred @ np.linalg.inv(precision), centred)
        reach = np.hypot(start["upper"] - start["energy"], 1.96 * np.sqrt(variances)) / found.mean()
        misses = found / found.mean() - true / true.mean()
        print(
            f"| {scale:g} | {gain.sum():.1f} ± {gain.std() * len(gain) ** 0.5:.1f} "
            f"| {np.mean(misses**2) ** 0.5:.4f} | {np.mean(np.abs(misses) < reach):.0%} |",
            flush=True,
        )


if __name__ == "__main__":
    if not SIMULATED.is_dir():
        sys.exit("skipped: the reference data (../shared/data) are not beside this checkout")
    warnings.simplefilter("ignore", gbe_jax.ConvergenceWarning)
    with jax.enable_x64(True):
        main()
