"""Sum many bumps at a block of neighbouring boundaries, touching only those that reach it.

Of some 90,000 images, the triangle inequality leaves an eighth for the price of one product. An
exact test keeps a third of those, which are evaluated in tiles that fit a core's cache.
"""

from collections.abc import Callable, Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from gbe_jax.crystal.embedding import PARTS
from gbe_jax.fields.bumps import Bumps, profile

BLOCK = 128  # boundaries
_SLAB, _TILE = 4096, 256  # images that are tested, and evaluated, at once


def neighbourhoods(points: Float[np.ndarray, "n 15"]) -> Iterator[Int[np.ndarray, "..."]]:
    """Compact blocks of points, by halving along the widest axis. Only the last is short."""
    pending = [np.arange(len(points))] if len(points) else []
    while pending:
        rows = pending.pop()
        if len(rows) <= BLOCK:
            yield rows
            continue
        sample = points[rows[:: len(rows) // 256 + 1]]
        centred = sample - sample.mean(axis=0)
        widest = np.linalg.eigh(centred.T @ centred)[1][:, -1]
        half = BLOCK * -(-len(rows) // (2 * BLOCK))
        pending += np.split(rows[np.argpartition(points[rows] @ widest, half)], [half])[::-1]


def may_reach(
    bumps: Bumps, weights: Float[Array, "function 3"], blocks: Float[Array, "block point 15"]
) -> Bool[Array, "block image"]:
    """The images that the triangle inequality cannot rule out, from a point amid each block."""
    planes = weights[:, 1:].max(axis=1, keepdims=True)  # an image may have them exchanged
    scales = jnp.where(PARTS[None] > 0, planes, weights[:, :1] / 2)
    scatter = jnp.sum((blocks - blocks.mean(axis=1, keepdims=True)) ** 2, axis=2)
    pivots = blocks[jnp.arange(len(blocks)), scatter.argmin(axis=1)]
    spreads = jnp.sqrt(((blocks - pivots[:, None]) ** 2 @ scales.T).max(axis=1))
    limits = ((1 + spreads.T) ** 2)[bumps.owners]
    return (bumps.offsets[:, None] - bumps.directions @ pivots.T < limits).T


def sum_bumps(
    bumps: Bumps,
    candidates: Bool[Array, "image"],
    path: Sequence[Float[Array, "point 15"]],
    num_functions: int,
) -> Float[Array, "function derivative point"]:
    """Each function's sum over its images, and as many derivatives of it as `path` has of x."""
    columns = [x.T for x in path]

    def take(images: Array) -> tuple[Array, ...]:  # a place past the end is an image of height zero
        return tuple(jnp.take(part, images, axis=0, fill_value=0) for part in bumps)

    def add_tile(images: Array, sums: list[Array]) -> list[Array]:
        offsets, directions, heights, owners = take(images)
        first, *rates = (-directions @ x for x in columns)
        terms = derivatives(profile, offsets[:, None] + first, *rates)
        return [
            total.at[owners].add(heights[:, None] * term, mode="promise_in_bounds")
            for total, term in zip(sums, terms, strict=True)
        ]

    def add_slab(images: Array, sums: list[Array]) -> list[Array]:
        offsets, directions, heights, _ = take(images)
        # A bump is flat at its rim, so what float32 misjudges there is below 1e-12.
        nearest = (directions.astype(jnp.float32) @ columns[0].astype(jnp.float32)).max(axis=1)
        reaches = (nearest.astype(offsets.dtype) > offsets - 1) & (heights > 0)

        def add(places: Array, sums: list[Array]) -> list[Array]:
            return add_tile(images.at[places].get(mode="fill", fill_value=len(candidates)), sums)

        return _for_each(reaches, _TILE, add, sums)

    empty = jnp.zeros((num_functions, len(path[0])), path[0].dtype)
    return jnp.stack(_for_each(candidates, _SLAB, add_slab, [empty] * len(path)), axis=1)


def derivatives(function: Callable[[Array], PyTree], *path: Array) -> tuple[PyTree, ...]:
    """f(x(θ)) and up to two of its derivatives by θ, from x and as many of its own."""

    def first(x: Array, rate: Array) -> tuple[PyTree, PyTree]:
        return jax.jvp(function, (x,), (rate,))

    match path:
        case (x,):
            return (function(x),)
        case (x, rate):
            return first(x, rate)
        case _:
            both, (_, second) = jax.jvp(first, path[:2], path[1:])
            return (*both, second)


def _for_each(
    chosen: Bool[Array, "n"], size: int, step: Callable[[Array, PyTree], PyTree], carry: PyTree
) -> PyTree:
    """Fold `step` over the chosen places, `size` at a time. The last lot is filled up with n."""
    count = len(chosen)
    ranks = jnp.cumsum(chosen, dtype=jnp.int32)
    places = jnp.full(count + size, count, jnp.int32)
    targets = jnp.where(chosen, ranks - 1, len(places))
    places = places.at[targets].set(jnp.arange(count, dtype=jnp.int32), mode="drop")

    def turn(number: Array, carry: PyTree) -> PyTree:
        return step(jax.lax.dynamic_slice_in_dim(places, number * size, size), carry)

    return jax.lax.fori_loop(0, -(-ranks[-1] // size), turn, carry)
