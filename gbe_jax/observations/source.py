"""What the engine asks of a kind of junction, before and after a fit. This runs on the host."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float, Int

from gbe_jax.basis.expansion import Expansion
from gbe_jax.basis.tables import Sites
from gbe_jax.crystal.phases import Located, Material
from gbe_jax.observations.observation import Observation, Placement

GENERAL, LOW_ANGLE, ALL = "general", "low angle", "all"
LOW_ANGLE_DEGREES = 15.0

Rows = Int[np.ndarray, "junction"]
Review = Mapping[str, np.ndarray]
"""What `Observation.review` gave for each junction, with its `weight` in the likelihood."""


class Observed(NamedTuple):
    """An observation, and where it reads the energy.

    Attributes:
        reads, orders: the site and the derivative behind each value. Site −1 is the `bias`.
        shares: take a junction's values to the sum of its three energies.
        gauge: likewise, but only of those that an equation sees. Others could take up the mean
            energy, and shrink the rest.
        bias: the name of the level that holds this observation's own error, if the field has one.
    """

    observation: Observation
    sites: Sites
    reads: Int[np.ndarray, "junction read"]
    orders: Int[np.ndarray, "read"]
    shares: Float[np.ndarray, "junction read"]
    gauge: Float[np.ndarray, "junction read"]
    bias: str = ""


class Fitted(NamedTuple):
    """A posterior in brief, for a mean energy of 1.

    Attributes:
        deviations: a few draws, less the mean.
        noise: the estimate for each group of junctions.
    """

    field: Expansion
    mean: Float[np.ndarray, "coefficient"]
    deviations: Float[np.ndarray, "coefficient draw"]
    noise: Mapping[str, Float[np.ndarray, "parameter"]]


UNEVEN = 0.4
"""Noise of σ radians lengthens the forces unevenly, by about this many σ² of a usual energy."""


class Doubts(NamedTuple):
    """What junctions cannot resolve, as the standard deviations that `inference.discrepancy` sums.

    Attributes:
        has_detail: whether they resolve the finest bumps, which then tell of what is finer still.
        has_twins: whether locked twins measure the lowest energy directly.
        erased: a share of the usual energy, at any boundary.
        flattening, contrast: shares of an energy's distance from the usual one. The first is due to
            torques, and so fades toward zero energy. The second is a map's.
        kink: a share of the usual energy, by which noise may bias that of a locked twin.
    """

    has_detail: bool = False
    has_twins: bool = False
    erased: float = 0.0
    flattening: float = 0.0
    contrast: float = 0.0
    kink: float = 0.0


class LogLinear(NamedTuple):
    """A readable quantity, as offset + exp(intercept + slopes·noise)."""

    slopes: Float[np.ndarray, "parameter"]
    intercept: float = 0.0
    offset: float = 0.0

    def __call__(self, noise: Float[np.ndarray, "... parameter"]) -> Float[np.ndarray, "..."]:
        return self.offset + np.exp(self.intercept + noise @ self.slopes)


class Findings(NamedTuple):
    """What a source makes of a fit.

    Attributes:
        fixed: variables for the saved group of that name.
        at_cusps: the coefficients of further standard deviations of the energy.
        readings: for each group, the variables that its noise gives the posterior.
        disproved: cusps that the fit was wrong to assume.
    """

    doubts: Doubts
    fixed: xr.Dataset | None = None
    at_cusps: tuple[Float[np.ndarray, "coefficient"], ...] = ()
    readings: Mapping[str, dict[str, LogLinear]] = MappingProxyType({})
    disproved: frozenset[str] = frozenset()


class Source:
    """All the junctions of one kind, with what their geometry settles before any fit.

    Attributes:
        places: their rows among all the fitted junctions.
        weights: under which the records of one triple line count once together.
        interfaces: of their boundaries.
        table_rows: about how many rows of the basis a junction takes.
    """

    places: Rows
    weights: Float[np.ndarray, "junction"]
    table_rows: int

    @property
    def interfaces(self) -> Int[np.ndarray, "junction 3"]:
        raise NotImplementedError

    def groups(self) -> dict[str, Rows]:
        """By name, the junctions that share a noise."""
        raise NotImplementedError

    def observe(self, rows: Rows, placement: Placement | None = None) -> Observed:
        raise NotImplementedError

    def findings(self, review: Review, fitted: Fitted) -> Findings:
        raise NotImplementedError

    def seen(self) -> Located:
        """The boundaries whose energy an equation depends on."""
        raise NotImplementedError

    def named(self) -> dict[str, Located]:
        """The boundaries of each kind that users ask for. Any twin is first, and `GENERAL` last."""
        raise NotImplementedError

    def general(self) -> Located:
        """Those of every interface whose misorientation is general, on any plane."""
        raise NotImplementedError


def plain_kinds(
    material: Material,
    interfaces: Int[np.ndarray, "junction 3"],
    degrees: Float[np.ndarray, "junction 3"],
    is_left: Bool[np.ndarray, "junction 3"],
) -> dict[str, Bool[np.ndarray, "junction 3"]]:
    """Each interface's low-angle and general boundaries, of those that no cusp has taken.

    Two phases of one Laue group have low angles too. The main phase is last.
    """
    kinds = {}
    for interface, is_own in reversed([*material.by_interface(interfaces)]):
        is_low = (degrees < LOW_ANGLE_DEGREES) & (interface.a.symmetry == interface.b.symmetry)
        kinds[interface.qualify(LOW_ANGLE)] = is_own & is_left & is_low
        kinds[interface.qualify(GENERAL)] = is_own & is_left & ~is_low
    return kinds


def whole_interfaces(
    material: Material, interfaces: Int[np.ndarray, "junction 3"]
) -> dict[str, Bool[np.ndarray, "junction 3"]]:
    """All the boundaries of each, if there are several phases."""
    found = material.by_interface(interfaces) if material[1:] else ()
    return {interface.qualify(ALL): is_own for interface, is_own in found}


def seen_or_all(
    is_seen: Bool[np.ndarray, "junction 3"], interfaces: Int[np.ndarray, "junction 3"]
) -> Bool[np.ndarray, "junction 3"]:
    """With all the boundaries of any interface of which none is seen."""
    return is_seen | ~np.isin(interfaces, interfaces[is_seen])


def nonempty(groups: dict[str, np.ndarray]) -> dict[str, Rows]:
    """From masks."""
    return {name: np.flatnonzero(mask) for name, mask in groups.items() if mask.any()}


def line_weights(lines: Int[np.ndarray, "junction"]) -> Float[np.ndarray, "junction"]:
    """The records of one triple line share one vote."""
    return 1 / np.bincount(lines)[lines]
