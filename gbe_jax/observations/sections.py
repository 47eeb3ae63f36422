"""Junctions known by their angles, as sources of `Angles` and of `Traces`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float, Int

from gbe_jax.basis.expansion import Expansion
from gbe_jax.basis.tables import Sites
from gbe_jax.basis.terms import Bias, Level, Term
from gbe_jax.crystal.cusps import Cusp, half_turn
from gbe_jax.crystal.phases import Located
from gbe_jax.crystal.proximity import deviations
from gbe_jax.crystal.rotations import unit
from gbe_jax.cusps.relationships import RELATED
from gbe_jax.cusps.saving import save_cusps
from gbe_jax.cusps.twinning import Twinning
from gbe_jax.data.comparison import Comparison
from gbe_jax.data.dihedrals import Dihedrals, mean_contrast_error
from gbe_jax.observations.angles import FEWEST_DEGREES_OF_FREEDOM, NOISE_PRIOR, Angles
from gbe_jax.observations.observation import Placement
from gbe_jax.observations.source import (
    GENERAL,
    UNEVEN,
    Doubts,
    Findings,
    Fitted,
    LogLinear,
    Observed,
    Review,
    Rows,
    Source,
    nonempty,
    plain_kinds,
    seen_or_all,
    whole_interfaces,
)
from gbe_jax.observations.traces import Traces

_ROUNDING = "rounding left"
_MOST_SCATTER = np.radians(30)
_INCOHERENT = 0.25  # of a general boundary's energy: what simulated maps typically give too little


@dataclass(frozen=True, eq=False)
class Sections(Source):
    """Sections, and tables of true angles. A boundary's energy is the mean over its planes.

    Attributes:
        weights: 0 for the junctions that `TracedSections` observes instead.
        columnar: whether all lines stand upright, so that a section shows the true angles.
        guesses: energies by a fit that ignores the plane. If given, they stand for the boundaries
            that meet a twin: `Angles` omits their torques, and would flatten what traces show.
        cusps: the relationships and habits that they show, unless another source tells those.
    """

    dihedrals: Dihedrals
    places: Rows
    weights: Float[np.ndarray, "junction"]
    twinning: Twinning
    field: Expansion
    columnar: bool
    guesses: Float[np.ndarray, "junction 3"] | None = None
    cusps: Sequence[Cusp] = ()

    @property
    def interfaces(self) -> Int[np.ndarray, "junction 3"]:
        return self.dihedrals.interfaces

    @property
    def table_rows(self) -> int:  # type: ignore[override]
        return self._planes[1][0].size // 3

    def groups(self) -> dict[str, Rows]:
        is_section = self.dihedrals.sectioned
        return nonempty({"sections": is_section, "angles": ~is_section})

    def angles(self, rows: Rows) -> Angles:
        error = twin_contrast_error(self.dihedrals, self.twinning)
        parts = self.dihedrals[rows], self.twinning.at(rows), self.weights[rows]
        angles, is_twin = Angles.of(*parts, error, self.columnar), self.twinning.is_twin[rows]
        if self.guesses is None:
            return angles
        beside_twin = is_twin.any(axis=1, keepdims=True) & ~is_twin
        return replace(angles, given=beside_twin * np.maximum(self.guesses[rows], 1e-3))

    def observe(self, rows: Rows, placement: Placement | None = None) -> Observed:
        matrices, normals = (each[rows] for each in self._planes)
        located = Located.of(matrices, normals, self.interfaces[rows, :, None])
        count = normals.shape[2]
        sites = Sites(*located[:2], interfaces=located.interfaces)

        def after_bias(each: np.ndarray, first: int = 0) -> np.ndarray:
            return np.pad(each.reshape(len(rows), -1), ((0, 0), (1, 0)), constant_values=first)

        reads = after_bias(np.arange(count * 3 * len(rows)), -1)
        shares = after_bias(np.full(count * 3 * len(rows), 1 / count))
        gauge = shares * after_bias(~self.twinning.is_twin[rows].repeat(count))
        return Observed(self.angles(rows), sites, reads, 0 * reads[0], shares, gauge, _ROUNDING)

    def seen(self) -> Located:
        return self._located(seen_or_all(~self.twinning.is_twin, self.interfaces))

    def named(self) -> dict[str, Located]:
        named, material = {}, self.dihedrals.material
        for twin in self.twinning.twins:
            planes = [twin.plane, twin.far_plane(material[twin.phase].symmetry)]
            for name, plane in zip(twin.names(material), planes, strict=False):
                named[name] = Located.of(half_turn(twin.plane), plane, twin.interface)
        kinds = whole_interfaces(material, self.interfaces) | self._kinds
        return named | {name: self._located(each) for name, each in kinds.items() if each.any()}

    def general(self) -> Located:
        kinds = [each for name, each in self._kinds.items() if name.endswith(GENERAL)]
        return self._located(np.logical_or.reduce(kinds))

    def findings(self, review: Review, fitted: Fitted) -> Findings:
        """A boundary's `twin_kind` is 2 for a coherent twin, 1 for any other twin, and else 0."""
        twinning, groups = self.twinning, self.groups()
        by_boundary = "junction", "boundary"
        fixed = xr.Dataset(
            {
                "weight": ("junction", review["weight"]),
                "held_out_angles": (("junction", "grain"), review["expected"]),
                "twin_kind": (by_boundary, np.int8(twinning.is_twin) + twinning.is_coherent),
                "twin_height": (by_boundary, twinning.heights),
                "design_effect": (self.weights.sum() + 1e-9) / (review["weight"].sum() + 1e-9),
            }
        )
        counts = {name: members.sum() for name, members in self._kinds.items()}
        fixed.update(save_cusps([*self.cusps], [], counts))
        is_untwinned = twinning.is_twin.sum(axis=1) == 0
        fixed.update(self._compare("untwinned", review["expected"], is_untwinned))
        for name in ("held_out", "angles"):  # in a mixed fit, the first is that of the triples
            fixed.update(self._compare(name, review["expected"], np.ones_like(is_untwinned)))

        degrees = [np.exp(fitted.noise[name][0]) for name in groups]
        scatter = np.radians(np.average(degrees, weights=[*map(len, groups.values())]))
        doubts = _doubts(scatter, self.dihedrals.contrast_errors[is_untwinned])
        readings = {name: self._readings(rows) for name, rows in groups.items()}
        return Findings(doubts, fixed, self._unresolved_twins(fitted), readings)

    @cached_property
    def _planes(self) -> tuple[np.ndarray, np.ndarray]:
        return self.twinning.planes(self.field)

    def _located(self, members: Bool[np.ndarray, "junction 3"]) -> Located:
        matrices, normals = (each[members] for each in self._planes)
        return Located.of(matrices, normals, self.interfaces[members][:, None])

    @cached_property
    def _kinds(self) -> dict[str, Bool[np.ndarray, "junction 3"]]:
        """The boundaries of each relationship, and then the low-angle and the general ones."""
        material, exact = self.dihedrals.material, self.twinning.exact
        kinds, is_left = {}, ~self.twinning.is_twin
        located = Located.of(exact, self.twinning.normals, self.interfaces)
        for cusp in (each for each in self.cusps if each.plane is None):
            is_near = deviations(cusp, located, material).reshape(-1, 3) < RELATED
            kinds[cusp.name], is_left = is_left & is_near, is_left & ~is_near
        degrees = self.dihedrals.disorientations
        return kinds | plain_kinds(material, self.interfaces, degrees, is_left)

    def _compare(self, name: str, expected: np.ndarray, rows: np.ndarray) -> dict[str, float]:
        """The mean squared miss of the angles, over that of 120°, line by line."""
        if not rows.any() or len(constant := angle_losses(self.dihedrals[rows], 120.0)) < 2:
            return {}
        ratio, error = Comparison.of(angle_losses(self.dihedrals[rows], expected[rows]), constant)
        # A handful cannot show their own scatter.
        return {f"{name}_ratio": ratio, f"{name}_error": np.hypot(error, 2 / len(constant))}

    def _readings(self, rows: Rows) -> dict[str, LogLinear]:
        """Parts of the noise that these junctions have no use for are left out."""
        noise, twin, tails, section, _ = map(LogLinear, np.eye(len(NOISE_PRIOR.names)))
        tails = tails._replace(offset=FEWEST_DEGREES_OF_FREEDOM)
        readings = {"noise_degrees": noise, "degrees_of_freedom": tails}
        if (self.twinning.is_twin[rows].sum(axis=1) == 1).any():
            readings["twin_noise_degrees"] = twin
        if self.dihedrals.sectioned[rows].any() and not self.columnar:
            readings["section_scatter"] = section
        return readings

    def _unresolved_twins(self, fitted: Fitted) -> tuple[Float[np.ndarray, "coefficient"], ...]:
        """A further standard deviation for the steps of a map's twins that are not coherent.

        The boundary that such a twin meets kinks at the junction and is straight further out, so
        arcs see too little of the kink.
        """
        field = fitted.field
        if not np.isfinite(self.dihedrals.contrast_errors).any():
            return ()
        names = [name for twin in field.twins for name in twin.names(field.material)]
        deviations = np.zeros(field.num_coefficients)
        deviations[field.members("twins")] = [": other " in f": {name}" for name in names]
        for own in field.blocks.values():
            deviations[own] *= _INCOHERENT * fitted.mean[own.start]
        return (deviations,)


@dataclass(frozen=True, eq=False)
class TracedSections(Source):
    """Junctions without twins whose traces are known, and so tell something of the planes.

    Attributes:
        guesses: as in `Sections`. The lines are drawn for these.
        scatter: what that fit leaves, in radians. It tells how large all the torques are, of which
            traces resolve only the broadest.
        num_lines: of each junction. The gaps between too few pass for noise.
    """

    dihedrals: Dihedrals
    places: Rows
    weights: Float[np.ndarray, "junction"]
    guesses: Float[np.ndarray, "junction 3"]
    scatter: float
    num_lines: int

    @property
    def interfaces(self) -> Int[np.ndarray, "junction 3"]:
        return self.dihedrals.interfaces

    @property
    def table_rows(self) -> int:  # type: ignore[override]
        return 9 * self.num_lines

    def groups(self) -> dict[str, Rows]:
        return {"traces": np.arange(len(self.weights))}

    def observe(self, rows: Rows, placement: Placement | None = None) -> Observed:
        seen, guesses, count = self.dihedrals[rows], self.guesses[rows], self.num_lines
        observation, lines = Traces.of(seen, self.weights[rows], guesses, self.scatter, count)
        normals = unit(np.cross(lines[:, :, None], seen.traces[:, None]))
        # As the trace turns toward the normal, the normal turns away from the trace.
        tangents = np.cross(lines[:, :, None], normals)
        first = seen.first_crystals[:, None]
        matrices = np.repeat(seen.ordered_misorientations[:, None], count, axis=1).reshape(-1, 3, 3)
        normals, tangents = (np.matvec(first, each).reshape(-1, 3) for each in (normals, tangents))
        interfaces = np.repeat(seen.interfaces[:, None], count, axis=1).ravel()
        sites = Sites(matrices, normals, tangents, order=2, interfaces=interfaces)
        reads = np.arange(len(matrices)).repeat(3).reshape(len(rows), -1)
        orders = np.resize([0, 1, 2], self.table_rows)
        return Observed(observation, sites, reads, orders, 0.0 * reads, 0.0 * reads)

    def findings(self, review: Review, fitted: Fitted) -> Findings:
        return Findings(_doubts(self.scatter, self.dihedrals.contrast_errors))


def has_traces(dihedrals: Dihedrals, twinning: Twinning) -> Bool[np.ndarray, "junction"]:
    """Which junctions have orientations, traces in the x–y plane, and no twin."""
    is_known = np.isfinite(dihedrals.orientations).all(axis=(1, 2, 3))
    is_flat = (np.abs(dihedrals.traces[..., 2]) < 1e-3).all(axis=1)
    return dihedrals.sectioned & is_known & is_flat & ~twinning.is_twin.any(axis=1)


def twin_contrast_error(dihedrals: Dihedrals, twinning: Twinning) -> float:
    """One e for all twins, or the data would seem to tell z by comparing maps."""
    return mean_contrast_error(dihedrals.contrast_errors[twinning.is_twin.sum(axis=1) == 1])


def bias_terms(dihedrals: Dihedrals, twinning: Twinning) -> list[Term]:
    """The z of `Angles`, if the junctions come from maps."""
    term = Bias((Level(_ROUNDING, 1, 1.0, is_learned=False),))
    return [term] if twin_contrast_error(dihedrals, twinning) else []


def angle_losses(
    dihedrals: Dihedrals, expected: Float[np.ndarray, "junction 3"] | float
) -> Float[np.ndarray, "line"]:
    """Each triple line's mean squared miss of its angles, in degrees²."""
    lines, squares = dihedrals.triplets(), np.mean((dihedrals.angles - expected) ** 2, axis=1)
    return np.bincount(lines, squares) / np.bincount(lines)


def _doubts(scatter: float, contrast_errors: np.ndarray) -> Doubts:
    """Torques scatter the angles, and also lengthen the forces, most of all near a cusp.

    That flattens the energies, by a share that is put at half the scatter in radians. The
    lengthening itself is of the order of the scatter's square, and is uneven. What stays unknown of
    a map's rounding flattens or steepens them too.
    """
    scatter = min(scatter, _MOST_SCATTER)
    flattening = np.hypot(scatter / 2, mean_contrast_error(contrast_errors))
    return Doubts(erased=UNEVEN * scatter**2, flattening=flattening)
