"""Effective draws a second from truncated Gaussians: exact HMC, tmg-hmc and NumPyro's NUTS.

    python -m benchmarks.sampler [--seconds 5] [--cases "orthant 100" shell]

Every time is processor time, summed over threads, so that a sampler gains nothing from a second
core and a busy machine matters little.
"""

import argparse
import time
from collections.abc import Callable
from importlib.util import find_spec
from typing import NamedTuple

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from blackjax.diagnostics import effective_sample_size
from numpyro.infer.hmc import HMCState

import gbe_jax

# Fewer draws than this give no estimate of the effective size; each is then counted in full.
FEWEST_DRAWS = 100


class Case(NamedTuple):
    """N(0, covariance) with F x + g ≥ 0 and a norm within `radii`; `start` is for tmg-hmc."""

    covariance: np.ndarray
    start: np.ndarray
    linear: tuple[np.ndarray, np.ndarray] | None = None
    radii: tuple[float, float] | None = None
    is_orthant: bool = False

    @property
    def quadratic(self) -> list[tuple[np.ndarray, np.ndarray, float]]:
        if self.radii is None:
            return []
        identity, (inner, outer) = np.eye(len(self.start)), self.radii
        return [(identity, 0 * self.start, -(inner**2)), (-identity, 0 * self.start, outer**2)]


class Run(NamedTuple):
    draws: np.ndarray  # (draw, dimension), from one chain
    seconds: float
    compile_seconds: float = 0.0

    @property
    def rate(self) -> float:
        """The median effective size of the first 100 coordinates, a second.

        It is capped at the number of draws, so that no credit comes from antithetic bounces.
        """
        size = float(len(self.draws))
        if size >= FEWEST_DRAWS:
            size = min(size, float(np.median(effective_sample_size(self.draws[None, :, :100]))))
        return size / self.seconds


def orthant(dimension: int, correlation: float = 0.0) -> Case:
    """Neighbouring coordinates have the given correlation."""
    index = np.arange(dimension)
    covariance = correlation ** np.abs(index[:, None] - index)
    linear = np.eye(dimension), np.zeros(dimension)
    return Case(covariance, np.full(dimension, 0.8), linear, is_orthant=True)


def polytope(dimension: int, num_walls: int) -> Case:
    """Walls that face in random directions, each two standard deviations from the mean."""
    normals = np.random.default_rng(0).normal(size=(num_walls, dimension))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    return Case(np.eye(dimension), np.full(dimension, 0.1), (normals, np.full(num_walls, 2.0)))


def shell(dimension: int, inner: float, outer: float) -> Case:
    start = np.full(dimension, (inner + 0.2) / np.sqrt(dimension))
    return Case(np.eye(dimension), start, radii=(inner, outer))


CASES: dict[str, Callable[[], Case]] = {
    "orthant 2": lambda: orthant(2),
    "orthant 10": lambda: orthant(10),
    "orthant 100": lambda: orthant(100),
    "orthant 1000": lambda: orthant(1000),
    "correlated orthant 100": lambda: orthant(100, 0.9),
    "polytope": lambda: polytope(50, 10_000),
    "shell": lambda: shell(20, 6, 7),
}


def timed(function: Callable[[], np.ndarray]) -> Run:
    began = time.process_time()
    return Run(np.asarray(function()), time.process_time() - began)


def run_exact_hmc(case: Case, seconds: float) -> Run:
    """The whole call is timed, with its search for a start and its warm-up."""

    def sample(count: int) -> np.ndarray:
        problem = 0 * case.start, case.covariance, case.linear, case.quadratic
        return gbe_jax.sample_truncated_normal(jax.random.key(0), *problem, count, 1)[0]

    cold, run = timed(lambda: sample(100)), timed(lambda: sample(100))
    compile_seconds = cold.seconds - run.seconds
    while run.seconds < seconds / 2:
        count = int(len(run.draws) * seconds / run.seconds)
        run = timed(lambda count=count: sample(count))  # type: ignore[misc]
    return run._replace(compile_seconds=compile_seconds)


def run_tmg_hmc(case: Case, seconds: float) -> Run:
    """Only the draws are timed: it is given a start, and no warm-up."""
    from tmg_hmc import TMGSampler

    sampler = TMGSampler(np.zeros((len(case.start), 1)), case.covariance)
    for normal, offset in zip(*case.linear or (), strict=True):
        sampler.add_constraint(f=normal[:, None], c=offset)
    for matrix, _, constant in case.quadratic:
        sampler.add_constraint(A=matrix, c=constant)

    def sample() -> np.ndarray:
        deadline = time.process_time() + seconds
        blocks = [sampler.sample(case.start[:, None], n_samples=1, burn_in=0)]
        while time.process_time() < deadline:
            count = 1 + len(blocks) // 10
            blocks.append(sampler.sample(n_samples=count, burn_in=0, cont=True))
        return np.vstack(blocks)

    return timed(sample)


def run_nuts(case: Case, seconds: float) -> Run:
    """Only the draws are timed, after 500 steps of adaptation."""
    dimension = len(case.start)
    precision = np.linalg.inv(case.covariance)

    def model() -> None:
        positive = dist.ImproperUniform(dist.constraints.positive, (), (dimension,))
        point = numpyro.sample("x", positive)
        is_round = np.array_equal(precision, np.eye(dimension))
        numpyro.factor("density", -point @ (point if is_round else precision @ point) / 2)

    kernel = numpyro.infer.NUTS(model)

    @jax.jit
    def advance(state: HMCState) -> tuple[HMCState, jax.Array]:
        def step(state: HMCState, _: None) -> tuple[HMCState, jax.Array]:
            state = kernel.sample(state, (), {})
            return state, jax.numpy.exp(state.z["x"])

        return jax.lax.scan(step, state, length=500)

    began = time.process_time()
    state = kernel.init(jax.random.key(0), 500, None, (), {})
    compiled = advance.lower(state).compile()
    compile_seconds = time.process_time() - began
    warmed, _ = jax.block_until_ready(compiled(state))
    jax.block_until_ready(advance(warmed))

    def sample() -> np.ndarray:
        state, blocks, deadline = warmed, [], time.process_time() + seconds
        while time.process_time() < deadline:
            state, draws = advance(state)
            blocks.append(np.asarray(draws))
        return np.vstack(blocks)

    return timed(sample)._replace(compile_seconds=compile_seconds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seconds", type=float, default=5, help="for each sampler on each case")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    samplers = {"exact HMC": run_exact_hmc, "tmg-hmc": run_tmg_hmc, "NUTS": run_nuts}
    if not find_spec("tmg_hmc"):
        print("tmg-hmc is not installed, and is left out: install gbe-jax[benchmarks]")
        del samplers["tmg-hmc"]

    # The mean of x² shows that the samplers agree on the distribution.
    print(
        "| case | sampler | effective draws/s | exact HMC ÷ this | compile, s | draws | mean x² |"
    )
    print("| --- | --- | ---: | ---: | ---: | ---: | ---: |")
    for name in arguments.cases:
        case, rates = CASES[name](), []
        for label, sampler in samplers.items():
            if label == "NUTS" and not case.is_orthant:
                continue
            try:
                run = sampler(case, arguments.seconds)
            except RecursionError:  # tmg-hmc retries a failed trajectory by calling itself
                print(f"| {name} | {label} | did not finish | | | | |")
                continue
            rates.append(run.rate)
            print(
                f"| {name} | {label} | {rates[-1]:,.2f} | {rates[0] / rates[-1]:,.2f} "
                f"| {run.compile_seconds:.1f} | {len(run.draws):,} | {np.mean(run.draws**2):.3f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
