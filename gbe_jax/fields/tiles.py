"""Evaluate many bumps at many boundaries, touching only the pairs that overlap.

Boundaries are split into compact blocks. For each block the triangle inequality rules out most
bumps at the cost of one product; the rest are evaluated in tiles that fit a core's cache.
"""

import math
import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import islice

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import DTypeLike

from gbe_jax.crystal.embedding import PARTS
from gbe_jax.fields.bumps import Bumps, profile

BLOCK = 128  # boundaries
TILE = 512  # bumps
_TILES_A_CALL = 16


def tabulate(
    bumps: Bumps,
    weights: Float[np.ndarray, "function 3"],
    points: Float[np.ndarray, "n 15"],
    turns: Float[np.ndarray, "n 15"],
    order: int,
    dtype: DTypeLike,
) -> Float[np.ndarray, "order+1 n function"]:
    """The basis at `points` in the zone, with its derivatives up to `order` along `turns`."""
    rows = np.column_stack([bumps.directions, bumps.offsets, bumps.heights]).astype(dtype)
    # A last row of height zero fills the spare places of a tile.
    table = jnp.asarray(np.pad(rows, ((0, 1), (0, 0))))
    # Pinned to its device, since the caller's choice of a default does not reach the threads.
    table, owners = jax.device_put((table, np.int32(np.append(bumps.owners, 0))), table.device)
    directions, offsets = bumps.directions.astype(np.float32), bumps.offsets.astype(np.float32)
    result = _aligned_zeros((len(points), order + 1, len(weights)), dtype)
    is_x64, call = table.dtype == np.float64, TILE * _TILES_A_CALL

    def fill(block: np.ndarray) -> None:
        inside = points[block]
        pivot = inside[np.square(inside - inside.mean(axis=0)).sum(axis=1).argmin()]
        spreads = np.add.reduceat(np.square(inside - pivot), [0, 9, 12], axis=1) * [0.5, 1, 1]
        reach = np.square(1 + np.sqrt((spreads @ weights.T).max(axis=0)), dtype=np.float32)
        near = np.flatnonzero(offsets - directions @ np.float32(pivot) < reach[bumps.owners])
        near = near[(np.float32(inside) @ directions[near].T).max(axis=0) > offsets[near] - 1]

        padded = np.resize(block, BLOCK)
        curve = points[padded].T.astype(table.dtype), turns[padded].T.astype(table.dtype)
        with jax.enable_x64(is_x64):  # the setting belongs to the calling thread
            for start in range(0, len(near), call):
                part = near[start : start + call].astype(np.int32)
                selected = np.pad(part, (0, call - len(part)), constant_values=len(rows))
                sums = evaluate_block(
                    table, owners, selected, -(-len(part) // TILE), *curve, order, len(weights)
                )
                result[block] = np.asarray(sums)[: len(block)] + (result[block] if start else 0)

    with ThreadPoolExecutor(min(os.cpu_count() or 1, 8)) as pool:
        blocks = neighbourhoods(points)
        for first in islice(blocks, 1):  # alone, or every thread would compile the kernel
            fill(first)
        list(pool.map(fill, blocks))
    return result.swapaxes(0, 1)


def _aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """On a CPU, JAX takes over memory without a copy if it starts at a multiple of 64 bytes."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + 64, np.uint8)
    return memory[-memory.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


def neighbourhoods(points: Float[np.ndarray, "n 15"]) -> Iterator[Int[np.ndarray, "..."]]:
    """Split points into compact blocks of at most `BLOCK`, by halving along the widest axis."""
    pending = [np.arange(len(points))] if len(points) else []
    while pending:
        rows = pending.pop()
        if len(rows) <= BLOCK:
            yield rows
            continue
        centred = points[rows] - points[rows].mean(axis=0)
        widest = np.linalg.eigh(centred.T @ centred)[1][:, -1]
        half = BLOCK * -(-len(rows) // (2 * BLOCK))
        pending += np.split(rows[np.argpartition(centred @ widest, half)], [half])


@partial(jax.jit, static_argnames=("order", "num_functions"))
def evaluate_block(
    table: Float[Array, "image 17"],
    owners: Int[Array, "image"],
    selected: Int[Array, "selected"],
    num_tiles: Int[Array, ""],
    points: Float[Array, "15 block"],
    turns: Float[Array, "15 block"],
    order: int,
    num_functions: int,
) -> Float[Array, "block order+1 function"]:
    """What the `selected` images add to each basis function and to its derivatives.

    A row of `table` is an image's direction, offset and height. The derivatives are by the angle
    of a normal that turns on a great circle, so x′ is `turns` and x″ is minus the normals.
    """
    path = [points, turns, jnp.where(PARTS[:, None] > 0, -points, 0)][: order + 1]

    def add_tile(tile: Array, sums: list[Array]) -> list[Array]:
        rows = jax.lax.dynamic_slice_in_dim(selected, tile * TILE, TILE)
        directions, offsets, heights = jnp.split(table[rows], [15, 16], axis=1)
        products = [jnp.matmul(directions, x, precision="highest") for x in path]
        terms = _derivatives(offsets - products[0], *(-product for product in products[1:]))
        return [
            total.at[owners[rows]].add(heights * term, mode="promise_in_bounds")
            for total, term in zip(sums, terms, strict=True)
        ]

    empty = jnp.zeros((num_functions, points.shape[1]), table.dtype)
    sums = jax.lax.fori_loop(0, num_tiles, add_tile, [empty] * (order + 1))
    return jnp.stack([total.T for total in sums], axis=1)


def _derivatives(squared: Array, *changes: Array) -> tuple[Array, ...]:
    """The profile and its derivatives along a path, from u and the derivatives of u."""

    def first(squared: Array, change: Array) -> tuple[Array, Array]:
        return jax.jvp(profile, (squared,), (change,))

    match changes:
        case ():
            return (profile(squared),)
        case (change,):
            return first(squared, change)
        case _:
            both, (_, second) = jax.jvp(first, (squared, changes[0]), changes)
            return (*both, second)
