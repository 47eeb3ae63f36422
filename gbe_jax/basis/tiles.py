"""Sum many bumps at a block of neighbouring boundaries, touching only those that reach it.

Of some 100,000 images, the triangle inequality leaves an eighth for the price of one product. An
exact test keeps a third of those, which are evaluated in tiles that fit a core's cache.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from gbe_jax.basis.bumps import Images, profile_terms, radius
from gbe_jax.crystal.embedding import PARTS

BLOCK = 128  # boundaries
_SLAB, _TILE = 2048, 256  # images that are tested, and evaluated, at once
_UNCHECKED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def neighbourhoods(points: Float[np.ndarray, "n 15"]) -> Int[np.ndarray, "n"]:
    """An order in which every block is compact, by halving along the widest axis."""
    points = points * np.where(PARTS == 0, 1, 0.6)  # most bumps are wider in the plane

    def arrange(rows: np.ndarray) -> np.ndarray:
        if len(rows) <= BLOCK:
            return rows
        sample = points[rows[:: len(rows) // 256 + 1]]
        centred = sample - sample.mean(axis=0)
        widest = np.linalg.eigh(centred.T @ centred)[1][:, -1]
        half = BLOCK * -(-len(rows) // (2 * BLOCK))
        rows = rows[np.argpartition(points[rows] @ widest, half)]
        return np.concatenate([arrange(rows[:half]), arrange(rows[half:])])

    return arrange(np.arange(len(points)))


def sum_bumps(
    images: Images, paths: Float[Array, "derivative n 15"], num_functions: int
) -> list[Float[Array, "function n"]]:
    """Each function, and as many derivatives as `paths` has, as normals turn on great circles.

    It is right for any boundaries in the zone, and fastest for a `BLOCK` of neighbours.
    """
    images, path = images.like(paths), paths.mT

    def add_tile(places: Array, is_real: Array, sums: list[Array]) -> list[Array]:
        forms, heights, owners = (_take(part, places) for part in images[:3])
        heights = jnp.where(is_real, heights, 0)[:, None]
        value, slope, curvature = profile_terms(radius(_product(forms, path[0]) + forms[:, 15:]))
        terms = [value]
        if len(path) > 1:  # only the normals move, and x″ is minus them
            plane, rate = (_product(forms[:, 9:], x[9:]) for x in path[:2])
            terms += [slope * rate, curvature * rate**2 - slope * plane]
        pairs = zip(sums, terms, strict=False)
        return [total.at[owners].add(heights * term, **_UNCHECKED) for total, term in pairs]

    def add_slab(places: Array, is_real: Array, sums: list[Array]) -> list[Array]:
        forms = _take(images.forms, places).astype(jnp.float32)
        # A bump is flat at its rim, but its slope less so: hence a margin for float32's rounding.
        depths = 1.001 - forms[:, 15:] - _product(forms, path[0].astype(jnp.float32))
        total = jnp.maximum(depths, 0) @ jnp.ones(depths.shape[1], jnp.float32)  # beats `any`
        return _for_each(places, is_real & (total > 0), _TILE, add_tile, sums)

    places = jnp.arange(len(images.forms), dtype=jnp.int32)
    zeros = [jnp.zeros((num_functions, paths.shape[1]), paths.dtype)] * len(paths)
    return _for_each(places, _may_reach(images, path[0]), _SLAB, add_slab, zeros)


def _take(rows: Any, places: Array) -> Array:
    return rows.at[places].get(**_UNCHECKED)


def _may_reach(images: Images, points: Float[Array, "15 n"]) -> Bool[Array, "image"]:
    """The images that the triangle inequality cannot rule out, from a pivot amid the points."""
    # Each part of the pivot may come from another point, which brings it nearer to the middle.
    same_part = jnp.asarray(np.equal.outer(PARTS, PARTS), points.dtype)
    scatter = same_part @ (points - points.mean(axis=1, keepdims=True)) ** 2
    pivot = jnp.take_along_axis(points, scatter.argmin(axis=1, keepdims=True), axis=1)
    halves = jnp.asarray(np.stack([PARTS == 0, PARTS > 0]), points.dtype)
    turn, tilt = (halves @ (points - pivot) ** 2).max(axis=1)
    spreads = jnp.sqrt(turn * images.steepness[0] + tilt * images.steepness[1])
    return images.forms @ jnp.pad(pivot[:, 0], (0, 1), constant_values=1) < (1 + spreads) ** 2


def _product(left: Float[Array, "m _"], right: Float[Array, "k n"]) -> Array:
    """Of the first k columns. Unrolled, it fuses with what follows, and `@` does not."""
    terms = [left[:, k, None] * right[None, k] for k in range(len(right))]
    return sum(terms[1:], terms[0])


def _for_each(
    places: Int[Array, "n"], is_chosen: Bool[Array, "n"], size: int, step: Callable, carry: PyTree
) -> PyTree:
    """Fold `step(places, is_real, carry)` over the chosen places, `size` at a time."""
    ranks = _cumsum(is_chosen.astype(jnp.float32)).astype(jnp.int32)
    count, targets = ranks[-1], jnp.where(is_chosen, ranks - 1, len(places))
    chosen = jnp.zeros((len(places) // size + 1) * size, jnp.int32)
    lots = chosen.at[targets].set(places, **_UNCHECKED).reshape(-1, size)

    def turn(number: Array, carry: PyTree) -> PyTree:
        return step(lots[number], number * size + jnp.arange(size, dtype=jnp.int32) < count, carry)

    return jax.lax.fori_loop(0, (count + size - 1) // size, turn, carry)


def _cumsum(x: Float[Array, "n"]) -> Float[Array, "n"]:
    """By triangular products, which take a third of the time of `jnp.cumsum`."""
    width = min(len(x), 64)
    sums = jnp.pad(x, (0, -len(x) % width)).reshape(-1, width) @ np.tri(width, dtype=x.dtype).T
    if len(sums) > 1:
        sums += (_cumsum(sums[:, -1]) - sums[:, -1])[:, None]
    return sums.ravel()[: len(x)]
