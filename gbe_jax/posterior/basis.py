"""A fit's basis at the boundaries that a user asks about, a chunk at a time."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from gbe_jax._compilation import quick_jit
from gbe_jax.crystal.boundaries import Boundaries
from gbe_jax.crystal.cusps import half_turn
from gbe_jax.crystal.proximity import approach
from gbe_jax.data.dihedrals import Dihedrals
from gbe_jax.data.junctions import Junctions
from gbe_jax.errors import InputError
from gbe_jax.fields.base import Field
from gbe_jax.fields.misorientation import MisorientationField
from gbe_jax.fields.symmetric import SymmetricField
from gbe_jax.fields.traced import TracedField
from gbe_jax.inference.results import Fit
from gbe_jax.inference.symmetric.locking import Locks
from gbe_jax.inference.symmetric.saving import load_cusps, load_traps

_CHUNK_ENTRIES = 2**25  # of the basis: 256 MiB
_STEP = 1024  # chunks are a multiple of this long, so that few programs are compiled

Asked = Boundaries | Junctions | Dihedrals | str | Iterable[str]


def as_names(asked: Asked) -> list[str]:
    """The names that were asked for; none if boundaries were given in another way."""
    if isinstance(asked, str):
        return [asked]
    listed = list(asked) if isinstance(asked, Iterable) else []
    return listed if all(isinstance(each, str) for each in listed) else []


def as_boundaries(fit: Fit, asked: Asked, caller: str, c_over_a: float | None = None) -> Boundaries:
    """Boundaries are taken as they are. Those of junctions are measurements, which noise has moved
    off any cusp that they are locked in, so they are put back."""
    if isinstance(asked, Boundaries):
        return asked
    if isinstance(asked, Dihedrals):
        if isinstance(fit.field, TracedField):
            raise InputError(
                f"{caller} needs the boundaries' planes for this fit, and a section does not show "
                "them: name the boundaries, or use the misorientation fit"
            )
        return asked.boundaries
    if names := as_names(asked):
        return Boundaries.from_names(names, symmetry=fit.symmetry, c_over_a=c_over_a)
    if not isinstance(asked, Junctions):
        raise InputError(
            f"{caller} takes names, Boundaries or Junctions, not {type(asked).__name__}: "
            "make them with gbe_jax.Boundaries.from_arrays or gbe_jax.read_boundaries"
        )
    if not (traps := load_traps(fit.fixed)):
        return asked.boundaries
    misorientations, normals = Locks.of(asked, traps).settled(asked)
    first = asked.boundaries.orientations_a
    return Boundaries(first, misorientations.mT @ first, np.vecmat(normals, first))


def settle(fit: Fit, measured: Boundaries, errors: Float[np.ndarray, "boundary"]) -> Boundaries:
    """The same for twins that are measured apart from any junction, with `errors` in radians."""
    misorientations, normals = measured.misorientations, measured.normals_crystal
    for cusp, pile, radius, _ in load_traps(fit.fixed):
        if cusp.kind == "twin":
            near = approach(cusp, misorientations, normals, fit.symmetry, radius)
            is_locked = pile.probabilities(near.angles, errors[near.rows]) > 0.5
            misorientations[near.rows] = near.misorientations
            normals[near.rows[is_locked]] = near.tips[is_locked]
    first = measured.orientations_a
    return Boundaries(first, misorientations.mT @ first, np.vecmat(normals, first))


def twin_tips(fit: Fit) -> Boundaries:
    """The twins at which the fit found a cusp."""
    twins: list[Any] = [cusp for cusp in load_cusps(fit.fixed) if cusp.kind == "twin"]
    twins += fit.field.twins if isinstance(fit.field, MisorientationField) else ()
    planes = np.reshape([twin.plane for twin in twins], (-1, 3))
    return Boundaries.from_crystal(half_turn(planes), planes)


def map_basis(
    function: Callable[[Float[Array, "chunk coefficient"]], Float[Array, "... chunk"]],
    field: Field,
    misorientations: Float[np.ndarray, "n 3 3"],
    normals: Float[np.ndarray, "n 3"],
    tangents: Float[np.ndarray, "n 3"] | None = None,
    *,
    out: Float[np.ndarray, "... n"],
) -> Float[np.ndarray, "... n"]:
    """Fill `out` with a function of the basis or, given `tangents`, of its derivative."""
    if isinstance(field, SymmetricField):
        at = misorientations, normals, normals if tangents is None else tangents
        pieces = field.map(lambda table: function(_last(table)), *at, order=tangents is not None)
    else:

        def basis(rows: np.ndarray) -> Array:
            if tangents is None:
                return jnp.asarray(field.values(misorientations[rows], normals[rows]))
            return field.design(misorientations[rows], normals[rows], tangents[rows])[1]

        pieces = ((np.unique(rows), function(basis(rows))) for rows in _chunks(field, len(normals)))
    for rows, piece in pieces:
        out[..., rows] = np.asarray(piece)[..., : len(rows)]
    return out


def combine(
    field: Field, coefficients: Float[np.ndarray, "coefficient"], *at: np.ndarray
) -> Float[np.ndarray, "n"]:
    """Σ βᵢφᵢ, or its derivative, at arrays as `map_basis` takes them."""
    with jax.enable_x64(True):
        product = partial(jnp.matmul, b=jax.device_put(coefficients), precision="highest")
        return map_basis(product, field, *at, out=np.empty(len(at[0])))


def _chunks(field: Field, count: int) -> Iterator[Int[np.ndarray, "chunk"]]:
    """Places among `count` boundaries, in chunks of one length. The last place fills them up."""
    num_chunks = -(-count * field.num_coefficients // _CHUNK_ENTRIES)
    size = _STEP * -(-count // (_STEP * max(num_chunks, 1)))
    for first in range(0, count, size or 1):
        yield np.minimum(np.arange(first, first + size), count - 1)


@quick_jit
def _last(table: Float[Array, "chunk derivative coefficient"]) -> Array:
    return table[:, -1]
