"""The linear map from coefficients to the values that junctions read, and its large products."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from gbe_jax._compilation import quick_jit
from gbe_jax._precision import full_precision
from gbe_jax._pytrees import pytree, static
from gbe_jax.basis.expansion import Expansion
from gbe_jax.basis.tables import tabulate
from gbe_jax.observations.source import Observed

LEAST_ROWS = 256
"""The junctions of a design are a multiple of this."""
# A larger table is kept in float16. Its rounding, of 0.005° in a residual, is far below any noise.
_MOST_FLOAT32_BYTES = 200_000_000
_PANELS = 3  # the Gram matrix is symmetric, so only 6 of its 9 blocks are computed
_JITTER = 2e-6  # added to its diagonal, relatively, to outweigh its float32 rounding


@pytree
class Design:
    """The table stays on the device. Products are in float32, and results in the caller's dtype.

    Attributes:
        table: the basis and its derivatives, in rows.
        reads: the row behind each value.
        chunk: the rows, or junctions, in one product: on a CPU, what a core's cache holds.
    """

    table: Float[Array, "row coefficient"]
    reads: Int[Array, "junction read"]
    chunk: int = static()

    @classmethod
    def of(cls, field: Expansion, observed: Observed, rows: Int[np.ndarray, "junction"]) -> Self:
        """For these rows of what was observed."""
        sites, depth = observed.sites, observed.sites.order + 1
        is_small = (
            4 * depth * np.shape(sites.normals)[0] * field.num_coefficients < _MOST_FLOAT32_BYTES
        )
        table, places = tabulate(field, sites, np.float32 if is_small else np.float16)
        places = np.hstack([places, len(table) // depth - 1])
        if (observed.reads < 0).any():
            table = _with_bias(table, field.members(observed.bias), depth)
        reads = (depth * places[observed.reads[rows]] + observed.orders).astype(np.int32)
        (device,) = table.devices()
        chunk = LEAST_ROWS if device.platform == "cpu" else int(np.gcd(len(table), len(rows)))
        return cls(table, jax.device_put(reads, device), chunk)

    @full_precision()
    def __call__(self, coefficients: Float[Array, "coefficient ..."]) -> Array:
        """The values, as (junction, read, ...). Trailing axes, such as draws, are carried along."""
        columns = coefficients.astype(np.float32)
        products = jax.lax.map(lambda rows: rows.astype(np.float32) @ columns, self._chunks)
        return products.reshape(-1, *columns.shape[1:])[self.reads].astype(coefficients.dtype)

    @full_precision()
    def pull_back(self, slopes: Float[Array, "column junction read"]) -> Array:
        """The transpose of that, as (column, coefficient)."""
        by_row = jnp.zeros((len(self.table), len(slopes)), slopes.dtype)
        by_row = by_row.at[self.reads].add(jnp.moveaxis(slopes, 0, -1)).astype(np.float32)

        def add(total: Array, chunk: tuple[Array, Array]) -> tuple[Array, None]:
            return total + (chunk[0].T @ chunk[1].astype(np.float32)).astype(total.dtype), None

        chunks = by_row.reshape(-1, self.chunk, len(slopes)), self._chunks
        return jax.lax.scan(add, jnp.zeros((len(slopes), self.table.shape[1])), chunks)[0]

    @full_precision()
    def gram(
        self, roots: Float[Array, "junction row read"], centred: Callable[[Array], Array]
    ) -> Float[Array, "coefficient coefficient"]:
        """XᵀX, for X = centred(roots·basis). Centring first keeps the digits of float32."""
        width, count = self.table.shape[1], roots.shape[2]
        edges = np.linspace(0, width, (_PANELS if width > 600 else 1) + 1, dtype=int)

        def add(panels: list[Array], chunk: tuple[Array, ...]) -> tuple[list[Array], None]:
            reads, roots = chunk
            rows = jnp.einsum("jrk,jkc->jrc", roots, self.table[reads].astype(np.float32))
            rows = centred(rows.reshape(-1, width))
            return [
                panel + rows[:, start:stop].T @ rows[:, :stop]
                for panel, (start, stop) in zip(panels, pairwise(edges), strict=True)
            ], None

        parts = self.reads[:, :count], roots.astype(np.float32)
        chunks = tuple(part.reshape(-1, self.chunk, *part.shape[1:]) for part in parts)
        empty = [jnp.zeros((stop - start, stop), np.float32) for start, stop in pairwise(edges)]
        panels, _ = jax.lax.scan(add, empty, chunks)
        lower = jnp.concatenate([jnp.pad(x, ((0, 0), (0, width - x.shape[1]))) for x in panels])
        gram = (jnp.tril(lower) + jnp.tril(lower, -1).T).astype(roots.dtype)
        return gram * (1 + _JITTER * jnp.eye(width))

    @property
    def _chunks(self) -> Float[Array, "chunk row coefficient"]:
        return self.table.reshape(-1, self.chunk, self.table.shape[1])


@partial(quick_jit, donate_argnums=0, static_argnames="depth")
def _with_bias(table: Array, is_bias: Array, depth: int) -> Array:
    """The spare site at the end reads the bias itself."""
    return table.at[-depth].set(is_bias.astype(table.dtype))
