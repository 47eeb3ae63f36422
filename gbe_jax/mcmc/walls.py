"""The region that a truncated Gaussian lives in."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float

from gbe_jax._precision import full_precision
from gbe_jax.errors import InputError
from gbe_jax.mcmc.metric import Metric

LinearMap = ArrayLike | Callable[[Array], Array]

# The most numbers that one table of `Walls.tabulate` may hold: 128 MiB in float64.
_TABLE_SIZE = 2**24


class WallValues(NamedTuple):
    """A point with all that the walls need to know of it, or the rate of change of these.

    Each part is affine in the point, so it follows the same ellipse, with no further product.
    """

    point: Float[Array, "dimension"]
    linear: Float[Array, "linear"]  # F x + g
    gradients: Float[Array, "quadratic dimension"]  # 2 A x + b


class Quadratic(NamedTuple):
    """The wall xᵀA x + bᵀx + c ≥ 0, with A symmetric."""

    matrix: Any
    vector: Array
    constant: Array


class Tables(NamedTuple):
    """What stays the same from step to step while the metric changes only by its scale."""

    blocked: Float[Array, "white equality"] | None = None  # orthonormal; the equalities forbid them
    gain: Float[Array, "dimension equality"] | None = None  # Σ Eᵀ (E Σ Eᵀ)⁻¹
    kicks: Float[Array, "linear dimension"] | None = None  # Σ f / fᵀΣ f for each row f of F
    gram: Float[Array, "linear linear"] | None = None  # F times each kick


class Walls(NamedTuple):
    """Linear walls, quadratic walls and linear equalities. A pytree; `Walls()` is all of space."""

    linear: tuple[Any, Array] | None = None
    quadratic: tuple[Quadratic, ...] = ()
    equality: tuple[Array, Array] | None = None
    tables: Tables | None = None

    @classmethod
    def create(
        cls,
        linear: tuple[LinearMap, ArrayLike] | None = None,
        quadratic: Sequence[tuple[LinearMap, ArrayLike, ArrayLike]] = (),
        equality: tuple[ArrayLike, ArrayLike] | None = None,
    ) -> Self:
        """The region where all of the following hold. A scalar g, b or e is broadcast.

        Args:
            linear: (F, g) for F x + g ≥ 0. F is a matrix or a linear function x → F x. A
                `jax.tree_util.Partial` keeps the function's arrays out of the compiled program.
            quadratic: an (A, b, c) for each xᵀA x + bᵀx + c ≥ 0. A is a matrix, a diagonal, a
                scalar or a symmetric linear function.
            equality: (E, e) for E x + e = 0.
        """
        return cls(
            None if linear is None else (_as_map(linear[0]), jnp.asarray(linear[1])),
            tuple(
                Quadratic(_symmetrize(_as_map(matrix)), jnp.asarray(vector), jnp.asarray(constant))
                for matrix, vector, constant in quadratic
            ),
            None if equality is None else (jnp.asarray(equality[0]), jnp.asarray(equality[1])),
        )

    @full_precision()
    def tabulate(self, metric: Metric, *, bounces: bool = True) -> Self:
        """The same walls, with the work that depends only on them and `metric` done once.

        The result is valid with `metric` at any scale, and with no other. With `bounces`, a bounce
        off a linear wall becomes a look-up, as far as the tables fit in memory.
        """
        walls = self._replace(tables=_tabulate_equalities(self, metric))
        if not bounces or self.linear is None:
            return walls
        origin = jnp.zeros(len(metric.factor), metric.factor.dtype)
        count = len(jax.eval_shape(self.differentiate, origin).linear)
        if not 0 < count * len(origin) <= _TABLE_SIZE:
            return walls
        kicks = jax.vmap(lambda row: walls.kick(metric, self.row(row, origin)))(jnp.arange(count))
        gram = jax.vmap(self.differentiate)(kicks).linear if count**2 <= _TABLE_SIZE else None
        return self._replace(tables=(walls.tables or Tables())._replace(kicks=kicks, gram=gram))

    @full_precision()
    def differentiate(self, direction: Array) -> WallValues:
        """How fast the walls' values change along `direction`."""
        linear = direction[:0] if self.linear is None else _apply(self.linear[0], direction)
        gradients = [2 * _apply(wall.matrix, direction) for wall in self.quadratic]
        return WallValues(direction, linear.astype(direction.dtype), _stack(gradients, direction))

    def add_offsets(self, products: WallValues) -> WallValues:
        """The reading at x, from `differentiate(x)`."""
        point, linear, gradients = products
        if self.linear is not None:
            linear = linear + self.linear[1].astype(point.dtype)
        return WallValues(point, linear, gradients + self._vectors(point))

    def read(self, point: Array) -> WallValues:
        return self.add_offsets(self.differentiate(point))

    @full_precision()
    def quadratic_values(self, reading: WallValues) -> Float[Array, "quadratic"]:
        point = reading.point
        constants = jnp.array([wall.constant for wall in self.quadratic], point.dtype)
        return (reading.gradients + self._vectors(point)) @ point / 2 + constants

    def clearance(self, reading: WallValues) -> Array:
        """The least value of any wall: negative outside the region."""
        least = jnp.min(reading.linear, initial=jnp.inf)
        return jnp.minimum(least, jnp.min(self.quadratic_values(reading), initial=jnp.inf))

    @full_precision()
    def row(self, index: Array, like: Array) -> Array:
        """The normal of one linear wall."""
        assert self.linear is not None
        matrix = self.linear[0]
        if not callable(matrix):
            return matrix[index].astype(like.dtype)
        values, pull_back = jax.vjp(matrix, jnp.zeros_like(like))
        return pull_back(jax.nn.one_hot(index, len(values), dtype=values.dtype))[0]

    @full_precision()
    def allow(self, white: Array) -> Array:
        """The part of a whitened direction that keeps the equalities."""
        if self.tables is None or self.tables.blocked is None:
            return white
        return white - self.tables.blocked @ (white @ self.tables.blocked)

    @full_precision()
    def condition(self, point: Array) -> Array:
        """The nearest point, in the metric, that meets the equalities: of a mean, the new mean."""
        if self.equality is None:
            return point
        assert self.tables is not None and self.tables.gain is not None
        matrix, offset = self.equality
        return point - self.tables.gain @ (matrix @ point + offset)

    @full_precision()
    def kick(self, metric: Metric, normal: Array) -> Array:
        """Σ f / fᵀΣ f: the direction in which a wall pushes, scaled to change f·v by one."""
        white = self.allow(metric.whiten_normal(normal))
        squared_norm = white @ white
        return metric.color(white / jnp.where(squared_norm > 0, squared_norm, 1))

    def check_shapes(self, dimension: int) -> None:
        """Raise an `InputError` unless these are walls in `dimension` dimensions."""
        for name, pair in (("linear", self.linear), ("equality", self.equality)):
            if pair is None:
                continue
            matrix, offset = pair
            if callable(matrix):
                rows = jax.eval_shape(matrix, jnp.zeros(dimension)).shape
            else:
                rows = matrix.shape[:1] if matrix.ndim == 2 else (1,)
                _require_shape(f"the {name} matrix", matrix, (*rows, dimension))
            _require_shape(f"the {name} offset", offset, rows, ())
        for number, (matrix, vector, constant) in enumerate(self.quadratic):
            name = f"of quadratic[{number}]"
            if not callable(matrix):
                _require_shape(f"A {name}", matrix, (dimension, dimension), (dimension,), ())
            _require_shape(f"b {name}", vector, (dimension,), ())
            _require_shape(f"c {name}", constant, ())

    def _vectors(self, like: Array) -> Array:
        return _stack([jnp.broadcast_to(wall.vector, like.shape) for wall in self.quadratic], like)


def _tabulate_equalities(walls: Walls, metric: Metric) -> Tables:
    if walls.equality is None or not len(walls.equality[0]):
        gain = None if walls.equality is None else jnp.zeros_like(walls.equality[0].T)
        return Tables(gain=gain)
    normals = jax.vmap(metric.whiten_normal)(walls.equality[0].astype(metric.factor.dtype))
    lengths = jnp.linalg.norm(normals, axis=1, keepdims=True)
    lengths = jnp.where(lengths > 0, lengths, 1)
    # A singular value decomposition, so that an equality may be stated twice.
    left, singular, right = jnp.linalg.svd(normals / lengths, full_matrices=False)
    is_kept = singular > max(normals.shape) * jnp.finfo(singular.dtype).eps
    inverse = jnp.where(is_kept, 1 / singular, 0)
    gain = jax.vmap(metric.color)((left / lengths * inverse[None]) @ right)
    return Tables(blocked=(right * is_kept[:, None].astype(right.dtype)).T, gain=gain.T)


def _as_map(matrix: LinearMap) -> Any:
    if not callable(matrix):
        return jnp.asarray(matrix)
    is_pytree = not jax.tree_util.all_leaves([matrix])
    return matrix if is_pytree else Partial(matrix)


def _symmetrize(matrix: Any) -> Any:
    if callable(matrix) or matrix.shape != matrix.shape[::-1]:
        return matrix
    return (matrix + matrix.T) / 2


def _apply(matrix: Any, vector: Array) -> Array:
    if callable(matrix):
        return matrix(vector)
    return matrix @ vector if matrix.ndim == 2 else matrix * vector


def _stack(rows: list[Array], like: Array) -> Array:
    return jnp.array(rows, like.dtype).reshape(len(rows), len(like))


def _require_shape(name: str, array: Array, *shapes: tuple[int, ...]) -> None:
    if array.shape not in shapes:
        raise InputError(f"{name} has shape {array.shape}: expected {shapes[0]}")
