"""A fit's energies at the boundaries that people compare with the literature."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool

from gbe_jax.crystal.boundaries import Boundaries
from gbe_jax.crystal.familiar import axial_ratio, familiar_names, general_boundaries
from gbe_jax.crystal.miller import Lattice
from gbe_jax.crystal.phases import Interface
from gbe_jax.evaluation.population import Census
from gbe_jax.inference.results import Fit
from gbe_jax.posterior.basis import twin_tips
from gbe_jax.posterior.draws import sample_energies
from gbe_jax.posterior.means import mean_energies
from gbe_jax.posterior.prediction import predict


class Entry(NamedTuple):
    """
    Attributes:
        lower, upper: NaN for a mode.
        num_nearby: of the measured boundaries.
        rests_on_prior: whether the junctions cannot see a cusp that it may lie in.
    """

    name: str
    misorientation: str
    planes: str
    energy: float
    lower: float
    upper: float
    num_nearby: int | None
    rests_on_prior: bool = False


def implied_ratio(fit: Fit, interface: Interface) -> float | None:
    """The c/a that the fit's twins imply, if they imply one."""
    ratios = (
        axial_ratio(plane, interface.a.symmetry)
        for plane in twin_tips(fit, interface.number).normals_crystal
    )
    return next(filter(None, ratios), None)


def familiar_energies(
    fit: Fit, interface: Interface, lattice: Lattice, census: Census
) -> list[Entry]:
    """The mean of general boundaries, and then each familiar one."""
    symmetry, lower, upper = lattice.symmetry, np.nan, np.nan
    general = general_boundaries(symmetry).between(interface.names)
    mean = mean_energies(fit, interface.number)(
        general.misorientations, general.normals_crystal
    ).mean()
    if not fit.is_map:
        lower, upper = np.quantile(sample_energies(fit, general).mean("boundary"), [0.025, 0.975])
    entries = [Entry("general, on average", "over 15°", "any", mean, lower, upper, None)]

    names, c_over_a = familiar_names(symmetry), lattice.c_over_a if lattice.has_c_axis else None
    boundaries = Boundaries.from_names(names.values(), symmetry=symmetry, c_over_a=c_over_a)
    boundaries = boundaries.between(interface.names)
    energies = predict(fit, boundaries, capillarity=False).to_dataframe().to_numpy().tolist()
    is_unseen = _rests_on_prior(fit, boundaries)
    for row, words in enumerate(boundaries.describe(symmetry, c_over_a).itertuples()):
        degrees, axis = words.misorientation.split("@")
        turn = f"{float(degrees):.1f}° about {lattice.pole(axis).label}"
        planes = " / ".join(lattice.pole(each).label for each in (words.plane_a, words.plane_b))
        count = census.count_near(boundaries[row])
        mean, lower, upper = energies[row]
        is_marked = bool(is_unseen[row]) or not count
        entries.append(Entry(list(names)[row], turn, planes, mean, lower, upper, count, is_marked))
    return entries


def _rests_on_prior(fit: Fit, boundaries: Boundaries) -> Bool[np.ndarray, "boundary"]:
    """Whether such a cusp makes up half of the standard deviation."""
    draws, discrepancy = fit.coefficients, fit.discrepancy
    with jax.enable_x64(True):
        values = fit.field.at(located := boundaries.located(fit.material))
    energies, hidden = (draws @ (values * each).T for each in (1, fit.field.is_hidden))
    at_cusps = np.sum((np.asarray(discrepancy.at_cusps) @ values.T) ** 2, axis=0)
    knots, deviations = map(np.asarray, discrepancy[:2])
    own = deviations[[*fit.field.blocks].index(located.interfaces[0])]
    detail = np.interp(energies.mean(axis=0), knots, own)
    return 4 * (hidden.var(axis=0) + at_cusps) > energies.var(axis=0) + detail**2 + at_cusps
