"""A fit's basis at the boundaries that a user asks about, a chunk at a time."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import ArrayLike, Float, Int

from gbe_jax.crystal.boundaries import Boundaries
from gbe_jax.data.junctions import Junctions
from gbe_jax.errors import InputError
from gbe_jax.inference.results import Fit
from gbe_jax.inference.symmetric.locking import Locks
from gbe_jax.inference.symmetric.saving import load_traps

_CHUNK_ENTRIES = 2**25  # of the basis: 256 MiB
_STEP = 1024  # chunks are a multiple of this long, so that few programs are compiled


def as_boundaries(fit: Fit, asked: Boundaries | Junctions, caller: str) -> Boundaries:
    """Boundaries are taken as they are. Those of junctions are measurements, which noise has moved
    off any cusp that they are locked in, so they are put back."""
    if isinstance(asked, Boundaries):
        return asked
    if not isinstance(asked, Junctions):
        raise InputError(
            f"{caller} takes Boundaries or Junctions, not {type(asked).__name__}: "
            "make them with gbe_jax.Boundaries.from_arrays or gbe_jax.read_boundaries"
        )
    if not (traps := load_traps(fit.fixed)):
        return asked.boundaries
    misorientations, normals = Locks.of(asked, traps).settled(asked)
    first = asked.boundaries.orientations_a
    return Boundaries(first, misorientations.mT @ first, np.vecmat(normals, first))


def chunks(fit: Fit, count: int) -> Iterator[tuple[Int[np.ndarray, "chunk"], int]]:
    """Places among `count` boundaries, in chunks of one length, and how many are not padding."""
    num_chunks = -(-count * fit.field.num_coefficients // _CHUNK_ENTRIES)
    size = _STEP * -(-count // (_STEP * max(num_chunks, 1)))
    for first in range(0, count, size or 1):
        yield np.minimum(np.arange(first, first + size), count - 1), min(size, count - first)


def values_at(fit: Fit, boundaries: Boundaries) -> Float[ArrayLike, "boundary coefficient"]:
    return fit.field.values(boundaries.misorientations, boundaries.normals_crystal)
