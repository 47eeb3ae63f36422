"""See, without a GPU, which float32 products it would round to TF32, and what that would do."""

import re
import tempfile
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp

# JAX's caches are keyed on this, so a new value has everything traced and lowered afresh.
_fresh = jax.make_user_context()
_PRODUCT = re.compile(r"stablehlo\.(dot_general|dot|convolution)\b.*f32>")


@contextmanager
def lowered_programs():
    """Yields a list that, after the block, holds the StableHLO of all that this thread ran in it.

    with lowered_programs() as programs:
        gbe_jax.fit(junctions)
    assert not loose_products(programs)
    """
    programs, before = [], jax.config.read("jax_dump_ir_to")
    with tempfile.TemporaryDirectory() as folder, _fresh(object()):
        jax.config.update("jax_dump_ir_to", folder)
        try:
            yield programs
        finally:
            jax.config.update("jax_dump_ir_to", before)
        programs += [path.read_text() for path in sorted(Path(folder).glob("*.mlir"))]
    assert programs, "nothing was compiled"


def loose_products(programs):
    """The float32 products of default precision in StableHLO, with their programs' names."""
    return [
        (re.search(r"module @(\S+)", program)[1], line.strip())
        for program in programs
        for line in program.splitlines()
        if _PRODUCT.search(line) and line.count("HIGHEST") < 2
    ]


@contextmanager
def emulated_tf32():
    """Round the factors of each float32 product of default precision to a mantissa of 10 bits."""
    product = jax.lax.dot_general_p
    bind, highest = product.bind, (jax.lax.Precision.HIGHEST,) * 2

    def rounded(*factors, **options):
        if options["precision"] != highest:
            factors = [
                jax.lax.reduce_precision(factor, 8, 10) if factor.dtype == jnp.float32 else factor
                for factor in factors
            ]
        return bind(*factors, **options)

    with mock.patch.object(product, "bind", rounded), _fresh(object()):
        yield
