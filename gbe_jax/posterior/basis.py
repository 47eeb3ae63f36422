"""A fit's basis at the boundaries that a user asks about, a group at a time."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from gbe_jax.basis.field import Field
from gbe_jax.crystal.boundaries import Boundaries
from gbe_jax.crystal.cusps import half_turn
from gbe_jax.crystal.phases import Located
from gbe_jax.crystal.proximity import approach_among
from gbe_jax.cusps.locking import Locks
from gbe_jax.cusps.saving import load_cusps, load_traps
from gbe_jax.cusps.twinning import Twinning
from gbe_jax.data.dihedrals import Dihedrals
from gbe_jax.data.junctions import Junctions
from gbe_jax.data.mixed import AnyJunctions, Mixed, in_phases, split
from gbe_jax.errors import InputError
from gbe_jax.inference.results import Fit
from gbe_jax.observations.source import line_weights

_GROUP = 1024  # means over planes in one call

Asked = Boundaries | AnyJunctions | str | Iterable[str]


class Places(NamedTuple):
    """Boundaries, of which those in sections may stand for the mean over some planes.

    Attributes:
        boundaries, interfaces: as `Boundaries.ordered` gives them.
        means: the rows of those, in order.
        misorientations, normals: the planes of each, in crystal a.
    """

    boundaries: Boundaries
    interfaces: Int[np.ndarray, "boundary"]
    means: Int[np.ndarray, "mean"] = np.empty(0, int)
    misorientations: Float[np.ndarray, "mean plane 3 3"] = np.empty((0, 0, 3, 3))
    normals: Float[np.ndarray, "mean plane 3"] = np.empty((0, 0, 3))

    def part(self, start: int, stop: int) -> Self:
        own = slice(*np.searchsorted(self.means, [start, stop]))
        planes = self.misorientations[own], self.normals[own]
        rows = slice(start, stop)
        return type(self)(
            self.boundaries[rows], self.interfaces[rows], self.means[own] - start, *planes
        )

    @property
    def located(self) -> Located:
        return Located(
            self.boundaries.misorientations, self.boundaries.normals_crystal, self.interfaces
        )

    def map_basis(
        self,
        function: Callable[[Float[Array, "group coefficient"]], Float[Array, "... group"]],
        field: Field,
        out: Float[np.ndarray, "... boundary"],
    ) -> Float[np.ndarray, "... boundary"]:
        """Fill `out` with a function of the basis."""
        single = np.setdiff1d(np.arange(len(self.boundaries)), self.means, assume_unique=True)
        *at, interfaces = self.located.take(single)
        for rows, values in field.groups(*at, interfaces=interfaces):  # type: ignore[misc]
            out[..., single[rows]] = np.asarray(function(values))[..., : len(rows)]
        for first in range(0, len(self.means), _GROUP):
            rows = np.arange(first, min(first + _GROUP, len(self.means)))
            own = (
                self.misorientations[rows],
                self.normals[rows],
                self.interfaces[self.means[rows], None],
            )
            means = (
                field.at(Located.of(*own))
                .reshape(len(rows), -1, field.num_coefficients)
                .mean(axis=1)
            )
            padded = jax.device_put(np.resize(means, (_GROUP, field.num_coefficients)))
            out[..., self.means[rows]] = np.asarray(function(padded))[..., : len(rows)]
        return out


def as_names(asked: Asked) -> list[str]:
    """The names that were asked for; none if boundaries were given in another way."""
    if isinstance(asked, str):
        return [asked]
    listed = list(asked) if isinstance(asked, Iterable) else []
    return listed if all(isinstance(each, str) for each in listed) else []


def as_places(
    fit: Fit, asked: Asked | Places, caller: str, c_over_a: float | None = None
) -> Places:
    """Boundaries are taken as they are. Those of junctions are measurements, which noise has moved
    off any cusp that they are locked in, so they are put back."""
    if isinstance(asked, Places | Boundaries):
        return asked if isinstance(asked, Places) else Places(*asked.ordered(fit.material))
    if names := as_names(asked):
        named = Boundaries.from_names(names, symmetry=fit.material, c_over_a=c_over_a)
        return Places(*named.ordered(fit.material))
    if not isinstance(asked, Junctions | Dihedrals | Mixed):
        raise InputError(
            f"{caller} takes names, Boundaries or Junctions, not {type(asked).__name__}: "
            "make them with gbe_jax.Boundaries.from_arrays or gbe_jax.read_boundaries"
        )
    triples, dihedrals, is_triple = split(in_phases(asked, fit.material))
    parts = [_settled(fit, triples)] if triples is not None else []
    if dihedrals is None:
        return Places(*parts[0].ordered(fit.material))
    order = np.argsort(np.argsort(~is_triple.repeat(3), kind="stable"))
    boundaries = Boundaries.concatenate([*parts, dihedrals.boundaries])[order].ordered(fit.material)
    if not fit.field.has_planes:
        return Places(*boundaries)
    twinning = Twinning.find(dihedrals, line_weights(dihedrals.triplets()), fit.field)
    planes = (each.reshape(-1, *each.shape[2:]) for each in twinning.planes(fit.field))
    return Places(*boundaries, np.flatnonzero(~is_triple.repeat(3)), *planes)


def _settled(fit: Fit, junctions: Junctions) -> Boundaries:
    if not (traps := load_traps(fit.fixed)):
        return junctions.boundaries
    ordered = junctions.boundaries.ordered(junctions.material)[0]
    return _moved(ordered, *Locks.of(junctions, traps).settled(junctions)[:2])


def settle(fit: Fit, measured: Boundaries, errors: Float[np.ndarray, "boundary"]) -> Boundaries:
    """The same for twins that are measured apart from any junction, with `errors` in radians."""
    misorientations, normals, _ = located = measured.located(fit.material)
    for cusp, pile, radius, _ in load_traps(fit.fixed):  # type: ignore[assignment]
        if cusp.kind == "twin":
            near = approach_among(cusp, located, fit.material, radius)
            is_locked = pile.probabilities(near.angles, errors[near.rows]) > 0.5
            misorientations[near.rows] = near.misorientations
            normals[near.rows[is_locked]] = near.tips[is_locked]
    return _moved(measured.ordered(fit.material)[0], misorientations, normals)


def _moved(boundaries: Boundaries, misorientations: np.ndarray, normals: np.ndarray) -> Boundaries:
    """With crystal a where it was."""
    first = boundaries.orientations_a
    return Boundaries(
        first, misorientations.mT @ first, np.vecmat(normals, first), boundaries.phases
    )


def twin_tips(fit: Fit, interface: int = 0) -> Boundaries:
    """The twins of one phase at which the fit found a cusp."""
    twins: list[Any] = [cusp for cusp in load_cusps(fit.fixed) if cusp.kind == "twin"]
    twins = [twin for twin in twins + fit.field.twins if twin.interface == interface]
    planes = np.reshape([twin.plane for twin in twins], (-1, 3))
    return Boundaries.from_crystal(half_turn(planes), planes)


def combine(
    field: Field, coefficients: Float[np.ndarray, "coefficient"], *at: Any
) -> Float[np.ndarray, "n"]:
    """Σ βᵢφᵢ, or its derivative, at arrays as `Field.groups` takes them."""
    sums = np.empty(len(at[0]))
    with jax.enable_x64(True):
        product = partial(jnp.matmul, b=jax.device_put(coefficients), precision="highest")
        for rows, values in field.groups(*at):
            sums[rows] = np.asarray(product(values))[: len(rows)]
    return sums
