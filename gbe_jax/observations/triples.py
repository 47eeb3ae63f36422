"""Three-dimensional junctions, as a source of `Normals`."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float, Int

from gbe_jax.basis.tables import Sites
from gbe_jax.crystal.cusps import Cusp, half_turn
from gbe_jax.crystal.phases import Located
from gbe_jax.crystal.proximity import deviations
from gbe_jax.cusps.locking import RIGID_TURN, Locks, Trap, blurs, stated_errors
from gbe_jax.cusps.relationships import RELATED
from gbe_jax.cusps.saving import save_cusps
from gbe_jax.cusps.search import NEAR, too_wide, usual_cusps
from gbe_jax.data.dihedrals import mean_contrast_error
from gbe_jax.data.junctions import Junctions
from gbe_jax.herring import Herring
from gbe_jax.observations import blurring
from gbe_jax.observations.normals import (
    FEWEST_DEGREES_OF_FREEDOM,
    IMAGINED_NOISE,
    Normals,
)
from gbe_jax.observations.observation import Placement
from gbe_jax.observations.source import (
    GENERAL,
    LOW_ANGLE_DEGREES,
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

_LEAST_NOISE = 2e-4  # radians; less is the rounding of a file
_OUTLIER_CHANCE = 1e-3  # that the noise alone marks a junction
_SURELY_FREE = 0.02
_USUAL_CONTRAST = 0.08  # that a metal's energy has with the plane
_NUM_TIPS = 1024


@dataclass(frozen=True, eq=False)
class Triples(Source):
    """
    Attributes:
        cusps, traps: those that the junctions show, and those of them that hold boundaries.
    """

    table_rows = 9

    junctions: Junctions
    places: Rows
    weights: Float[np.ndarray, "junction"]
    cusps: list[Cusp]
    traps: list[Trap]

    @cached_property
    def locks(self) -> Locks:
        return Locks.of(self.junctions, self.traps)

    @property
    def interfaces(self) -> Int[np.ndarray, "junction 3"]:
        return self.locks.interfaces

    def groups(self) -> dict[str, Rows]:
        """Those measured on a map, or with stated errors for another reason, and the rest."""
        is_stated = stated_errors(self.junctions).sum(axis=1) > 0
        return nonempty({"maps": is_stated, "triples": ~is_stated})

    def observe(self, rows: Rows, placement: Placement | None = None) -> Observed:
        junctions, locks = self.junctions[rows], self.locks[rows]
        herring = Herring.from_junctions(junctions)
        matrices = locks.misorientations.reshape(-1, 3, 3)
        turns, errors = placement or np.zeros((2, len(rows), 3))
        directions = np.arctan2(herring.normals_plane[..., 1], herring.normals_plane[..., 0])
        build: Any = Normals  # from arrays that are still on the host
        observation = build(
            weights=self.weights[rows],
            measured=directions,
            sites=directions + turns,
            tips=directions + np.arctan(locks.turns(herring)),
            errors=stated_errors(junctions),
            locks=locks.indeterminacy,
            has_locks=bool(self.traps),
        )
        cosines, sines = np.cos(turns)[..., None], np.sin(turns)[..., None]
        normals = cosines * herring.normals + sines * herring.tangents
        tangents = cosines * herring.tangents - sines * herring.normals

        # All twins of one trap have the same tip, but each other boundary has its own.
        twins = [trap.cusp for trap in self.traps if trap.cusp.kind == "twin"]  # which come first
        traps, measured = locks.traps.ravel(), np.arange(len(matrices))
        own, interfaces = np.flatnonzero(traps >= len(twins)), locks.interfaces.ravel()
        tips = np.reshape(
            [*(twin.plane for twin in twins), *locks.tips.reshape(-1, 3)[own]], (-1, 3)
        )
        at_tips = np.where(traps < 0, measured, len(measured) + traps)
        at_tips[own] = len(measured) + len(twins) + np.arange(len(own))
        sites = Sites(
            np.vstack([matrices, half_turn(tips[: len(twins)]), matrices[own]]),
            np.vstack([normals.reshape(-1, 3), tips]),
            np.vstack([tangents.reshape(-1, 3), 0 * tips]),
            order=2,
            blurs=np.pad(blurs(junctions, self.traps).ravel(), (0, len(tips))),
            errors=np.outer([RIGID_TURN, 1], np.pad(errors.ravel(), (0, len(tips)))),
            interfaces=np.array([*interfaces, *(x.interface for x in twins), *interfaces[own]]),
        )
        reads = np.hstack([each.reshape(-1, 3) for each in (measured, measured, at_tips, measured)])
        locked, none = 1.0 * locks.is_locked, np.zeros((len(rows), 3))
        equations = np.maximum(2 - np.sum(observation.locks >= 0.5, axis=1), 0) * self.weights[rows]
        seen = equations[:, None] * (1 - observation.locks) + 1e-6
        shares, gauge = np.hstack([1 - locked, none, locked, none]), np.hstack([seen, *[none] * 3])
        return Observed(observation, sites, reads, np.repeat([0, 1, 0, 2], 3), shares, gauge)

    def seen(self) -> Located:
        return self._settled.take(seen_or_all(self.locks.is_seen, self.interfaces).ravel())

    def named(self) -> dict[str, Located]:
        """A twin stands for its tip, and any other name for the boundaries that it holds."""
        cusps = [trap.cusp for trap in self.traps] + self.cusps + self._usual
        twins = (each for each in cusps if each.kind == "twin")
        named = {x.name: Located.of(x.misorientation, x.plane, x.interface) for x in twins}
        for place, (cusp, *_) in enumerate(self.traps):
            if cusp.name not in named and place in self.locks.traps:
                named[cusp.name] = self.locks.sample_tips(place, _NUM_TIPS)
        habits = (each for each in self.cusps if each.kind == "habit" and each.name not in named)
        named |= {x.name: Located.of(x.misorientation, x.plane, x.interface) for x in habits}
        unasked = {cusp.name for cusp in self._usual} - {cusp.name for cusp in self.cusps}
        kinds = whole_interfaces(self.junctions.material, self.interfaces) | self._kinds
        for name in [*(cusp.name for cusp in self.cusps), *kinds]:
            if name not in {*named, *unasked} and (rows := np.ravel(kinds.get(name, False))).any():
                named[name] = self._settled.take(rows)
        return named

    def general(self) -> Located:
        facets = {trap.cusp.name for trap in self.traps if trap.cusp.kind == "facet"}
        is_wide = self.junctions.disorientations >= LOW_ANGLE_DEGREES
        kinds = [each for name, each in self._kinds.items() if name.endswith(GENERAL)]
        kinds += [self._kinds[name] & is_wide for name in facets]
        return self.junctions.located.take(np.logical_or.reduce(kinds).ravel())

    def findings(self, review: Review, fitted: Fitted) -> Findings:
        noise, readings = self._noise(review), {}
        for name, rows in self.groups().items():
            slopes = np.average(review["noise_slopes"][rows], axis=0, weights=self.weights[rows])
            at_zero = np.log(np.degrees(self._noise(review, rows))) - slopes @ fitted.noise[name]
            readings[name] = {"noise_degrees": LogLinear(slopes, at_zero)}
        is_outlier = review["angle"] > noise * np.sqrt(-2 * np.log(_OUTLIER_CHANCE))
        freedom = FEWEST_DEGREES_OF_FREEDOM + np.exp(fitted.noise[next(iter(readings))][3])
        fixed = xr.Dataset(
            {
                "weight": ("junction", review["robust"]),
                "outlier": ("junction", is_outlier.astype(np.int8)),
                "residual_degrees": ("junction", np.degrees(review["angle"])),
                "lock_probability": (("junction", "boundary"), self.locks.probabilities),
                "degrees_of_freedom": freedom,
                "noise_degrees": np.degrees(noise),
                **self._held_out(review),
            }
        )
        # The noise blurs away a share of the broadest cubic harmonic, l = 4. The fit restores that
        # to first order, and misses its square.
        blurred, errors = -np.expm1(-4 * 5 * noise**2 / 2), self.junctions.contrast_errors
        contrast = 0.0 if errors is None else mean_contrast_error(errors)
        has_twins = any(trap.cusp.kind == "twin" for trap in self.traps)
        return Findings(
            Doubts(True, has_twins, _USUAL_CONTRAST * blurred**2, 0.0, contrast, UNEVEN * noise**2),
            fixed.assign({**self._counted_cusps(), **self._checks(review)}),
            blurring.unresolved_cusps(fitted, self.cusps, self.traps, self.locks, noise),
            readings,
            frozenset(too_wide(self.traps, noise)),
        )

    @cached_property
    def _settled(self) -> Located:
        return self.locks.settled(self.junctions)

    @property
    def _usual(self) -> list[Cusp]:
        present = self.junctions.material.by_interface(self.interfaces)
        return [cusp for interface, _ in present for cusp in usual_cusps(interface)]

    @cached_property
    def _kinds(self) -> dict[str, Bool[np.ndarray, "junction 3"]]:
        """Each cusp's boundaries, under its name, then the low-angle and the general ones.

        A twin, facet or tilt has those that are locked in it. A misorientation has the rest of
        those near it. Pure tilts are general boundaries too; the other kinds exclude each other.
        """
        locks, material = self.locks, self.junctions.material
        kinds, is_left = {}, np.ones(locks.traps.shape, bool)
        for place, (cusp, *_) in enumerate(self.traps):
            kinds[cusp.name] = locks.is_locked & (locks.traps == place)
            is_left &= ~kinds[cusp.name] | (cusp.kind == "tilt")
        for cusp in [*self.cusps, *self._usual]:
            if cusp.plane is None and cusp.axis is None and cusp.name not in kinds:
                apart = deviations(cusp, self._settled, material).reshape(-1, 3)
                is_near = apart < (RELATED if cusp.kind == "relationship" else NEAR)
                kinds[cusp.name], is_left = is_left & is_near, is_left & ~is_near
        degrees = material.disorientations(locks.misorientations, self.interfaces)
        return kinds | plain_kinds(material, self.interfaces, degrees, is_left)

    def _noise(self, review: Review, rows: Rows | slice = slice(None)) -> float:
        """The typical error of a normal in radians, from the junctions' median residual."""
        is_free = self.locks.probabilities[rows].max(axis=1) < _SURELY_FREE
        if is_free.mean() < 0.05:
            is_free = self.locks.is_seen[rows].any(axis=1) | ~self.locks.is_seen[rows].any()
        # The median of |N(0, 1)| for one equation, and of Rayleigh's distribution for two.
        medians = np.where(self.locks.is_locked[rows].any(axis=1), 0.6745, np.sqrt(2 * np.log(2)))
        noise = np.median((review["angle"][rows] / medians)[is_free])
        return float(max(noise, IMAGINED_NOISE / self.weights[rows].sum(), _LEAST_NOISE))

    def _held_out(self, review: Review) -> dict[str, float]:
        """The gain over a constant energy, as the ratio of variances that would give as much."""
        gains, count = review["gain"], self.weights @ review["equations"] + 1e-9
        mean = self.weights @ gains / count
        scatter = np.sqrt(self.weights @ (gains - mean * review["equations"]) ** 2) / count
        ratio = np.exp(-2 * mean)
        # A handful cannot show their own scatter.
        return {
            "held_out_ratio": ratio,
            "held_out_error": np.hypot(2 * ratio * scatter, 2 / self.weights.sum()),
        }

    def _counted_cusps(self) -> xr.Dataset:
        counts = {name: members.sum() for name, members in self._kinds.items()}
        for place, (cusp, *_) in enumerate(self.traps):  # perhaps no one of them is probable
            counts[cusp.name] = round(self.locks.chances(place).sum())
        return save_cusps(self.cusps, self.traps, counts)

    def _checks(self, review: Review) -> xr.Dataset:
        """Posterior predictive checks for each kind of junction: that of its first boundary's kind.

        The *spread* is how large the residuals are. The *magnification* is the factor on the
        field's contrast that this kind alone would choose. Both are 1 if the model holds.
        """
        found, is_left = {}, self.locks.is_seen.any(axis=1)
        for name, members in self._kinds.items():
            rows = is_left & members.any(axis=1)
            weights, is_left = self.weights * rows, is_left & ~rows
            if rows.any():
                expected = weights @ review["expected"]
                information = review["information"][rows].sum() + 1e-9
                found[name] = (
                    weights.sum(),
                    weights @ review["size"] / expected,
                    np.sqrt(2 * weights @ review["expected"] ** 2) / expected,
                    1 + review["score"][rows].sum() / information,
                    information**-0.5,
                )
        names = "lines", "spread", "spread_error", "magnification", "magnification_error"
        columns = np.reshape([*found.values()], (-1, len(names))).T
        return xr.Dataset(
            {f"check_{name}": ("kind", each) for name, each in zip(names, columns, strict=True)},
            coords={"kind": np.array([*found], str)},
        )
