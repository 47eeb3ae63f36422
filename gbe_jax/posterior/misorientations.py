"""Summaries of a misorientation fit: the energy against the angle, and at special boundaries."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float

from gbe_jax.basis.field import Field
from gbe_jax.crystal import cusps
from gbe_jax.crystal.boundaries import Boundaries
from gbe_jax.crystal.csl import coincidences
from gbe_jax.crystal.phases import Interface
from gbe_jax.crystal.rotations import from_axis_angle, unit
from gbe_jax.crystal.symmetry import CUBIC, disorientation_angle
from gbe_jax.errors import InputError
from gbe_jax.inference.results import Fit
from gbe_jax.posterior.draws import sample_energies
from gbe_jax.posterior.prediction import predict
from gbe_jax.posterior.tidy import HALF_WIDTH

_LARGEST_SIGMA = 29
_NEAR_DEGREES = 3.0
_NUM_AXES, _NUM_CANDIDATES = 48, 4000
_NUM_DRAWS = 500


class Special(NamedTuple):
    """A row of the table of special boundaries. `num_measured` had a say in the fit."""

    name: str
    degrees: float
    axis: str
    num_measured: int
    energy: float
    lower: float
    upper: float


def misorientation_field(fit: Fit) -> Field:
    if fit.field.has_planes:
        raise InputError(
            "this is for an energy that ignores the plane, and this fit's depends on it: "
            "fit again with --model misorientation"
        )
    return fit.field


def is_twin(
    field: Field, misorientations: np.ndarray, interface: Interface
) -> Bool[np.ndarray, "n"]:
    """Whether each misorientation has a twin's energies, and so not the smooth field's."""
    twins = (twin for twin in field.twins if twin.interface == interface.number)
    found = [x.angles(misorientations, interface.a.symmetry) < x.radius + 1e-6 for x in twins]
    return np.hstack([np.zeros((len(misorientations), 0)), *found]).sum(axis=1) > 0


def has_equation(fit: Fit) -> Bool[np.ndarray, "junction"]:
    """Which junctions say something of the energies: all but those at which twins meet."""
    return (fit.fixed["twin_kind"].to_numpy() > 0).sum(axis=1) < 2


def twin_energies(fit: Fit, interface: Interface) -> list[Special]:
    """The coherent twins, and the other boundaries of their misorientations."""
    field, rows = misorientation_field(fit), []
    own, symmetry = _with_a_say(fit, interface), interface.a.symmetry
    measured = fit.dihedrals.misorientations[own]
    is_coherent = fit.fixed["twin_kind"].to_numpy()[own] == 2
    for twin in (each for each in field.twins if each.interface == interface.number):
        turn, names = cusps.half_turn(twin.plane), twin.names(field.material)
        is_own = twin.angles(measured, symmetry).min(axis=1) < twin.radius
        planes = np.stack([twin.plane, twin.far_plane(symmetry)])[: len(names)]
        counts = [is_own & is_coherent, is_own & ~is_coherent][-len(names) :]
        degrees = float(disorientation_angle(turn, symmetry))
        axis = "[111]" if symmetry == CUBIC else ""
        energies = _rows(fit, Boundaries.from_crystal(turn, planes).between(interface.names))
        for name, members, numbers in zip(names, counts, energies, strict=True):
            rows.append(Special(name, degrees, axis, int(members.sum()), *numbers))
    return rows


def special_energies(fit: Fit) -> list[Special]:
    """The twins and, if the main phase is cubic, its other coincidences, each over its planes."""
    interfaces = [fit.material.interface(number) for number in sorted(fit.field.blocks)]
    rows = [row for interface in interfaces for row in twin_energies(fit, interface)]
    if fit.symmetry != CUBIC or interfaces[0].number:
        return rows
    measured = fit.dihedrals.boundaries[_with_a_say(fit, interfaces[0]).ravel()]
    turns = [each for sigma in range(5, _LARGEST_SIGMA + 1, 2) for each in coincidences(sigma)]
    boundaries = Boundaries.from_crystal(np.stack([each.matrix for each in turns]), (0, 0, 1))
    for turn, numbers in zip(turns, _rows(fit, boundaries), strict=True):
        count = turn.count_near(measured, CUBIC, _NEAR_DEGREES)
        rows.append(Special(turn.name, turn.degrees, turn.axis.label, count, *numbers))
    return rows


def energy_by_angle(
    fit: Fit, degrees: Float[np.ndarray, "angle"], interface: Interface
) -> xr.Dataset:
    """The mean energy over all axes at each disorientation `angle`, twins apart, as in `predict`.

    Angles that no disorientation has are left out.
    """
    field = misorientation_field(fit)
    axes = np.random.default_rng(0).normal(size=(_NUM_CANDIDATES, 3))
    groups = {}
    for angle in degrees:
        turns = from_axis_angle(unit(axes), angle)
        turns = turns[disorientation_angle(turns, interface.symmetry) > angle - 1e-6][
            : 2 * _NUM_AXES
        ]
        if len(turns := turns[~is_twin(field, turns, interface)][:_NUM_AXES]):
            groups[angle] = turns
    turns, ends = np.concatenate([*groups.values()]), np.cumsum([*map(len, groups.values())])
    asked = Boundaries.from_crystal(turns, (0, 0, 1)).between(interface.names)

    def by_angle(energies: xr.DataArray) -> np.ndarray:
        return np.stack(
            [part.mean(axis=-1) for part in np.split(energies.to_numpy(), ends[:-1], -1)]
        )

    predicted = predict(fit, asked, capillarity=False)
    means = by_angle(predicted["energy"])
    reach = (
        np.nan
        if fit.is_map
        else HALF_WIDTH * by_angle(sample_energies(fit, asked, _NUM_DRAWS)).std(1)
    )
    columns = {"energy": means, "lower": np.maximum(means - reach, 0), "upper": means + reach}
    table = {name: ("angle", column) for name, column in columns.items()}
    return xr.Dataset(table, coords={"angle": [*groups]}, attrs=predicted.attrs)


def _with_a_say(fit: Fit, interface: Interface) -> Bool[np.ndarray, "junction 3"]:
    return has_equation(fit)[:, None] & (fit.dihedrals.interfaces == interface.number)


def _rows(fit: Fit, boundaries: Boundaries) -> list[list[float]]:
    energies = predict(fit, boundaries, capillarity=False)
    return np.column_stack([energies[name] for name in ("energy", "lower", "upper")]).tolist()
