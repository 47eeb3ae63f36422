"""Time the large stages of a fit, beside their arithmetic at this machine's matrix-product rate."""

import time
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.accuracy.study import Row, Study
from gbe_jax.inference.prior import Gaussian, Prior
from gbe_jax.inference.symmetric.batch import Batch
from gbe_jax.inference.symmetric.learning import choose_field
from gbe_jax.inference.symmetric.locking import Locks
from gbe_jax.threads import single_threaded_blas


def arithmetic(study: Study) -> Iterator[Row]:
    """One warm call of each large stage on ni_noisy. A nonzero basis term counts as 150 flops."""
    junctions = study.load("ni_noisy")[0]
    count, locks = len(junctions), Locks.of(junctions, [])
    with jax.enable_x64(True), single_threaded_blas():
        square = jnp.ones((3000, 3000), np.float32)
        rate = 2 * 3000**3 / _seconds(lambda: square @ square)
        field = choose_field(junctions, [], locks)
        width, variances = field.num_coefficients, Prior.of(field).variances

        def build() -> Batch:
            return Batch.build(field, junctions, locks, [], np.ones(count))

        multiply, factorise = jax.jit(Batch.gram), jax.jit(Gaussian.of)
        batch, whitening = build(), jnp.tile(jnp.eye(2), (count, 1, 1))
        gram = multiply(batch, whitening, np.zeros(width))[1:, 1:]
        terms = int(jnp.count_nonzero(batch.entries[:, 0]))
        stages = {
            "basis with two derivatives": (150 * terms, build),
            "Gram matrix": (
                2 * count * width**2,
                lambda: multiply(batch, whitening, np.zeros(width)),
            ),
            "factorisation and inverse": (
                2 * width**3 / 3,
                lambda: factorise(gram, gram[0], variances),
            ),
        }
        for name, (flops, work) in stages.items():
            yield {
                "stage": name,
                "GFLOP": f"{flops / 1e9:.1f}",
                "seconds": f"{_seconds(work):.2f}",
                f"seconds at {rate / 1e9:.0f} GFLOP/s": f"{flops / rate:.2f}",
            }


def _seconds(work: Callable[[], object]) -> float:
    jax.block_until_ready(work())
    began = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - began
