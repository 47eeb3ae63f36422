"""From what was learned to a posterior that is ready to sample."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from gbe_jax.basis.discrepancy import Discrepancy
from gbe_jax.basis.expansion import Expansion
from gbe_jax.basis.terms import Level
from gbe_jax.crystal.phases import Material
from gbe_jax.data.known import Known
from gbe_jax.inference import discrepancy, full_gibbs, gibbs, targets
from gbe_jax.inference.estimation import TOLERANCE
from gbe_jax.inference.known import observe_known
from gbe_jax.inference.learning import Learned
from gbe_jax.inference.model import Gauge
from gbe_jax.inference.prior import Prior
from gbe_jax.inference.quantities import Named, Noise, Reader
from gbe_jax.inference.settings import Settings
from gbe_jax.inference.walls import Region, confine
from gbe_jax.mcmc.problem import Draw, Problem
from gbe_jax.threads import single_threaded_blas


class Prepared(NamedTuple):
    """The work before sampling, as plain data that a checkpoint can hold.

    Attributes:
        target: None for a mode.
        mode: as a raw draw.
    """

    field: Expansion
    target: gibbs.Target | full_gibbs.Target | None
    prior: Prior
    gauge: Gauge
    reader: Reader
    mode: Draw
    fixed: xr.Dataset
    level_names: tuple[str, ...]

    def problem(self) -> Problem:
        sampler: Any = full_gibbs if isinstance(self.target, full_gibbs.Target) else gibbs
        labelled = self.reader.labelled() | {"level_scale": ("level", self.level_names)}
        problem = Problem(
            field=self.field,
            data=self.target,
            init=sampler.init,
            sweep=sampler.sweep,
            mode=lambda: self.mode,
            dims={"beta": ("coefficient",)} | {name: (x[0],) for name, x in labelled.items()},
            warmup=100,
            draws=1000,
            fixed=self.fixed,
            labels=dict(labelled.values()),
            read=self.reader.read,
        )
        if isinstance(self.target, gibbs.Target):
            parts = self.target.marginal, self.prior, self.gauge
            return problem._replace(log_posterior=partial(gibbs.log_posterior, *parts))
        return problem


@single_threaded_blas()
def prepare(learned: Learned, settings: Settings, known: Known | None = None) -> Prepared:
    """Needs float64."""
    model, field, ruler = learned.model, learned.model.field, None
    samples = discrepancy.samples_of(model)
    unresolved = discrepancy.describe(learned, samples)
    if known:
        learned, ruler, agreement = observe_known(learned, known, Discrepancy.of(field, unresolved))
        unresolved = unresolved.assign(agreement)
    solution, fixed = learned.solution, _describe(learned).assign(unresolved)
    origin = np.asarray(solution.origin)
    fixed["is_pinned"] = np.int8(not settings.full_gibbs)  # for programs written against format 2
    mean = origin / (learned.mean_basis @ origin)
    fixed["estimate"] = "coefficient", mean
    named = Named.of(field, model.named(), Discrepancy.of(field, fixed), mean)
    region = region_of(learned, named.means[:, : len(origin)])

    target: Any
    if settings.map:
        target, affine = None, targets.Affine(solution.origin, solution.factor)
    elif settings.full_gibbs:
        target, affine = targets.full_target(learned, region)
    elif settings.gauge == "shell":
        target, affine = targets.shell_target(learned, region, np.vstack(samples))
    else:
        target, affine = targets.default_target(learned, region)

    readings = {name: x for found in learned.findings for name, x in found.readings.items()}
    noises = [
        Noise(x.prefix, x.names, readings.get(name, {})) for name, x in learned.groups.items()
    ]
    steps = tuple(name for twin in field.twins for name in twin.names(field.material))
    law = learned.gauge.law and int(learned.gauge.law[0])
    reader = Reader(*affine, learned.mean_basis, named, noises, steps, field.has_planes, ruler, law)
    estimates = [group.marginal.origin for group in learned.groups.values()]
    parameters = np.concatenate([learned.estimate.prior.log_scales, *estimates])
    mode = {"position": region.anchor, "parameters": parameters}
    learned_levels = (level for level in field.levels[1:] if level.is_learned)
    levels = tuple(level_name(level, field.material) for level in learned_levels)
    return Prepared(
        field, target, learned.estimate.prior, learned.gauge, reader, mode, fixed, levels
    )


def region_of(learned: Learned, more: np.ndarray | None = None) -> Region:
    """γ ≥ 0 at the fitted boundaries, and for `more` rows of the basis."""
    candidates = learned.model.field.at(learned.lowest)
    if more is not None:
        candidates[-len(more) :] = more
    return confine(candidates, learned.solution.origin, learned.solution.factor)


def level_name(level: Level, material: Material) -> str:
    """Those of cusps name their interface already."""
    interface = material.interface(level.interface)
    return level.name if interface.qualify("") in level.name else interface.qualify(level.name)


def _describe(learned: Learned) -> xr.Dataset:
    """What was settled before sampling. Where sources name the same number, the leader's counts."""
    fixed = xr.Dataset(
        {
            "level_scale": ("level", np.exp(np.asarray(learned.estimate.prior.log_scales))),
            "move": ("round", learned.moves),
            "is_settled": np.int8(learned.moves[-1] < TOLERANCE),
        }
    )
    if learned.model.field.phases:
        fixed["tied_set"] = "block", learned.model.ties()
    count = learned.model.num_junctions
    for source, found in reversed([*zip(learned.model.sources, learned.findings, strict=True)]):
        for name, array in (found.fixed or {}).items():
            if "junction" in array.dims:  # other sources' junctions have NaN, or 0
                blank = np.full((count, *array.shape[1:]), np.nan if array.dtype.kind == "f" else 0)
                rows = fixed[name].to_numpy() if name in fixed else blank.astype(array.dtype)
                rows[source.places] = array
                array = xr.DataArray(rows, dims=array.dims)
            fixed[name] = array
    return fixed.assign_coords(level=np.arange(1, fixed.sizes["level"] + 1))
