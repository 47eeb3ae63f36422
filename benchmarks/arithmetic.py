"""Time the large stages of a fit, beside their arithmetic at this machine's matrix-product rate."""

import time
from collections.abc import Callable, Iterator

import jax
import numpy as np
from gbe_jax.inference.symmetric.shrinkage import Prior

from gbe_jax.data.junctions import Junctions
from gbe_jax.fields.symmetric import SymmetricField
from gbe_jax.herring import Herring
from gbe_jax.inference.symmetric.batch import Batch
from gbe_jax.threads import single_threaded_blas


def stages(junctions: Junctions) -> Iterator[dict[str, str]]:
    """One warm call of each stage. The basis counts only its nonzero terms, at 150 flops each."""
    with jax.enable_x64(True), single_threaded_blas():
        square = jax.numpy.ones((3000, 3000), np.float32)
        rate = 2 * 3000**3 / _seconds(lambda: square @ square)
        field = SymmetricField.from_boundaries(junctions.boundaries, junctions.symmetry)
        herring, count, width = (
            Herring.from_junctions(junctions),
            len(junctions),
            field.num_coefficients,
        )
        batch = Batch.build(field, herring, np.ones(count))
        whitening = np.tile(np.eye(2), (count, 1, 1))
        gram, prior = batch.gram(whitening), Prior.initial(field.levels)
        terms = sum(np.count_nonzero(values) for values in batch.values())
        for name, flops, work in [
            (
                "basis with two derivatives",
                150 * terms,
                lambda: Batch.build(field, herring, batch.shares),
            ),
            ("Gram matrix", 2 * count * width**2, lambda: batch.gram(whitening)),
            ("factorisation and inverse", 2 * width**3 / 3, lambda: prior.posterior(gram, gram[0])),
        ]:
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
