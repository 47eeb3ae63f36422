"""The basis at many boundaries, a group of neighbours at a time, so that few bumps reach each."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from gbe_jax._compilation import quick_jit
from gbe_jax._precision import full_precision
from gbe_jax._pytrees import padded_size
from gbe_jax.basis.field import Group
from gbe_jax.basis.site import Site
from gbe_jax.basis.terms import Bumps, Term
from gbe_jax.basis.tiles import BLOCK, neighbourhoods, sum_bumps
from gbe_jax.crystal.embedding import PARTS, embed, misorientation_zone
from gbe_jax.crystal.symmetry import Symmetry
from gbe_jax.threads import on_cores, single_threaded_blas

_GROUP = 1024  # boundaries in one call

Paths = Float[Array, "block derivative point 15"]


class Sites(NamedTuple):
    """Where to read the energy, and `order` of its derivatives as each normal turns to its tangent.

    Attributes:
        blurs: as in `Site`.
        errors: of each normal, toward its tangent and toward its line. Bumps are averaged over
            them. Cusps are too sharp for that, and have the `blurs`.
        interfaces: as in `Located`.
    """

    misorientations: Float[ArrayLike, "n 3 3"]
    normals: Float[ArrayLike, "n 3"]
    tangents: Float[ArrayLike, "n 3"] | None = None
    order: int = 0
    blurs: Float[np.ndarray, "n"] | float = 0.0
    errors: Float[np.ndarray, "2 n"] | float = 0.0
    interfaces: Int[ArrayLike, "n"] = 0

    def by_interface(self) -> Iterator[tuple[int, Int[np.ndarray, "member"], Self]]:
        count = np.shape(self.normals)[0]
        numbers = np.broadcast_to(self.interfaces, count)
        for number in np.unique(numbers).tolist():
            rows = np.flatnonzero(numbers == number)
            arrays: Any = (None if part is None else np.asarray(part)[rows] for part in self[:3])
            blurs = np.broadcast_to(self.blurs, count)
            errors = np.broadcast_to(self.errors, (2, count))
            yield number, rows, type(self)(*arrays, self.order, blurs[rows], errors[:, rows])  # type: ignore[call-arg]


class Terms(Protocol):
    """An `Expansion`."""

    @property
    def terms(self) -> tuple[Term, ...]: ...
    @property
    def symmetry(self) -> Symmetry: ...

    @property
    def blocks(self) -> dict[int, slice]: ...

    def within(self, interface: int) -> Self: ...
    @property
    def level_numbers(self) -> Int[np.ndarray, "coefficient"]: ...
    def envelopes(self, site: Site) -> Float[Array, "level"]: ...


def tabulate(
    field: Terms, sites: Sites, dtype: type
) -> tuple[Float[Array, "place*derivative coefficient"], Int[np.ndarray, "site"]]:
    """A table on the device, and each site's place in it. The last place is spare."""
    places = np.empty(np.shape(sites.normals)[0], np.int32)
    # Each interface but the last fills whole groups.
    *counts, last = np.unique(np.broadcast_to(sites.interfaces, len(places)), return_counts=True)[1]
    count = int(sum(-(-each // _GROUP) * _GROUP for each in counts) + last)
    height = padded_size(count + 1, _GROUP) * (sites.order + 1)
    table = jnp.zeros((height, len(field.level_numbers)), dtype)
    for number, (interface, members, group) in enumerate(groups(field, sites, np.float32, 0)):
        table = _insert(table, group, number, field.blocks[interface].start, sites.order + 1)
        places[members] = number * _GROUP + np.arange(len(members))
    return table, places


def groups(
    field: Terms, sites: Sites, dtype: Any, lowest: int
) -> Iterator[tuple[int, Int[np.ndarray, "member"], Array]]:
    """Each `Group`, after its interface. A row holds that one's functions alone, with their
    derivatives from the `lowest` on side by side."""
    for interface, rows, own in sites.by_interface():
        for members, group in _groups(field.within(interface), own, dtype, lowest):
            yield interface, rows[members], group


def _groups(field: Terms, sites: Sites, dtype: Any, lowest: int) -> Iterator[Group]:
    matrices, normals = (np.asarray(part, float) for part in sites[:2])
    is_spread = np.any(sites.errors)
    with single_threaded_blas():
        frame = [embed(matrices, normals)]
        if sites.order:
            tangents = np.asarray(sites.tangents, float)
            directions = [tangents, np.cross(normals, tangents)][: 1 + is_spread]
            frame += [embed(matrices, each) * (PARTS > 0) for each in directions]
        frame = [*misorientation_zone(field.symmetry).fold(*frame)]
        ranking = neighbourhoods(frame[0])

    def path(point: np.ndarray, *rate: np.ndarray) -> np.ndarray:
        """A normal turns on a great circle."""
        return np.array([point, *rate[:1], -point * (PARTS > 0)][: sites.order + 1], dtype)

    centre, blurs = path(*frame), np.full(len(normals), sites.blurs, dtype)
    spread = [path(*each) for each in _either_side(frame, sites.errors)] if is_spread else [centre]
    field = jax.device_put(
        jax.tree.map(lambda x: np.asarray(x, dtype if x.dtype.kind == "f" else np.int32), field)
    )

    def table(members: np.ndarray) -> Array:
        # Three programs, since each wants another effort of the compiler.
        rows = np.pad(members, (0, _GROUP - len(members)), mode="edge").reshape(-1, BLOCK)
        rest = _without_bumps(field, centre[:, rows].swapaxes(0, 1), blurs[rows])
        tables = [_with_bumps(field, x[:, rows].swapaxes(0, 1), *rest, lowest) for x in spread]
        return _transposed(_mean(tables[0], tables[-1]))

    members = [ranking[first : first + _GROUP] for first in range(0, len(ranking), _GROUP)]
    return zip(members, on_cores(table, members), strict=True)


def _either_side(frame: list[np.ndarray], errors: Any) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Two points, with their tangents, that have the site's mean and both its variances.

    They lie on one diagonal, and the next site's on the other, so that their covariance cancels.
    """
    point, tangent, line = frame
    normal = point * (PARTS > 0)
    turns, tilts = errors[0, :, None] * (-1) ** np.arange(len(point))[:, None], errors[1, :, None]
    for sign in (1, -1):
        turned = np.cos(turns) * normal + sign * np.sin(turns) * tangent
        rate = np.cos(turns) * tangent - sign * np.sin(turns) * normal
        tilted = np.cos(tilts) * turned + sign * np.sin(tilts) * line
        yield point - normal + tilted, np.cos(tilts) * rate


@quick_jit
@full_precision()
def _without_bumps(field: Terms, paths: Paths, blurs: Array) -> tuple[Array, list[Array]]:
    """Each level's envelope, and the terms that have no images to sum."""

    def along(path: Array, blur: Array) -> tuple[Array, list[Array]]:
        site = Site.at(path[0], blur, field.symmetry)
        others = (term for term in field.terms if not isinstance(term, Bumps))
        return field.envelopes(site), [_derivatives(term, site, path) for term in others]

    return jax.vmap(jax.vmap(along, (1, 0), -1))(paths, blurs)


@partial(quick_jit, effort="tiles", static_argnames="lowest")
@full_precision()
def _with_bumps(
    field: Terms, paths: Paths, envelopes: Array, others: list[Array], lowest: int
) -> Float[Array, "block derivative*coefficient point"]:
    places = np.split(field.level_numbers, np.cumsum([term.size for term in field.terms[:-1]]))

    def bumps(term: Bumps, path: Array) -> Sequence[Array]:
        # Loops of varying length suit a CPU, and one large product suits anything else.
        return jax.lax.platform_dependent(
            cpu=lambda: sum_bumps(term.images, path, term.size),
            default=lambda: dense_bumps(term, path, field.symmetry),
        )

    def block(own: tuple[Array, Array, list[Array]]) -> Array:
        path, envelopes, rest = own[0], own[1], iter(own[2])
        parts = [
            bumps(term, path) if isinstance(term, Bumps) else next(rest) for term in field.terms
        ]
        pairs, orders = [*zip(places, parts, strict=True)], range(lowest, len(path))
        return jnp.vstack([envelopes[at] * part[n] for n in orders for at, part in pairs])

    return jax.lax.map(block, (paths, envelopes, others))


def dense_bumps(
    term: Bumps, paths: Float[Array, "derivative n 15"], symmetry: Symmetry
) -> list[Array]:
    """What `sum_bumps` gives, from every image at every boundary."""

    def along(path: Array) -> Array:
        return _derivatives(term, Site.at(path[0], 0 * path[0, 0], symmetry), path)

    return [*jax.vmap(along, 1, -1)(paths)]


def _derivatives(term: Term, site: Site, path: Array) -> Float[Array, "derivative function"]:
    """A term and up to two of its derivatives by θ, from x(θ) and as many of its own."""

    def value(normals: Array) -> Array:
        return term(site._replace(normals=normals))

    def slope(normals: Array, rate: Array) -> Array:
        return jax.jvp(value, (normals,), (rate,))[1]

    def curvature(normals: Array, rate: Array, acceleration: Array) -> Array:
        return jax.jvp(slope, (normals, rate), (rate, acceleration))[1]

    functions: list[Callable[..., Array]] = [value, slope, curvature]
    return jnp.stack([functions[n](*path[: n + 1, 9:]) for n in range(len(path))])


@partial(quick_jit, effort="loops")
def _mean(first: Array, second: Array) -> Array:
    return (first + second) / 2


@partial(quick_jit, effort="tiles")
def _transposed(blocks: Array) -> Array:
    """Fused with anything else, this takes XLA ten times as long."""
    return blocks.mT.reshape(_GROUP, -1)


@partial(quick_jit, effort="loops", donate_argnums=0, static_argnames="depth")
def _insert(table: Array, group: Array, number: int, column: int, depth: int) -> Array:
    most = float(jnp.finfo(table.dtype).max)  # a cone's curvature has no bound at its tip
    group = jnp.clip(group, -most, most).astype(table.dtype).reshape(depth * _GROUP, -1)
    return jax.lax.dynamic_update_slice(table, group, (number * len(group), column))
