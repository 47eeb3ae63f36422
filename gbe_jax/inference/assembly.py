"""From junctions to a model. This alone, in the engine, knows the kinds of data."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from gbe_jax.basis import catalogue
from gbe_jax.basis.expansion import Expansion
from gbe_jax.basis.field import BoundaryFunction
from gbe_jax.basis.terms import Term
from gbe_jax.basis.twins import Twin
from gbe_jax.crystal.cusps import Cusp
from gbe_jax.crystal.embedding import embed
from gbe_jax.crystal.phases import Interface, Located
from gbe_jax.cusps.locking import Trap
from gbe_jax.cusps.relationships import find_relationships, habits_by_traces, usual_relationships
from gbe_jax.cusps.search import find_cusps, unseen_twins, usual_cusps
from gbe_jax.cusps.twinning import Twinning
from gbe_jax.data.dihedrals import Dihedrals
from gbe_jax.data.junctions import Junctions
from gbe_jax.data.mixed import AnyJunctions, split
from gbe_jax.errors import InputError
from gbe_jax.inference.law import express
from gbe_jax.inference.model import TABLE_ENTRIES, Gauge, Model
from gbe_jax.inference.placing import converge
from gbe_jax.inference.prior import Prior
from gbe_jax.observations.sections import Sections, TracedSections, bias_terms, has_traces
from gbe_jax.observations.source import Rows, Source, line_weights
from gbe_jax.observations.triples import Triples
from gbe_jax.threads import single_threaded_blas

_SECTIONS_A_TRIPLE = 10  # junctions in sections that support as many bumps as one with normals
# A law has detail that a few junctions could not support, so it gets a basis for more of them.
_FOR_A_LAW, _ENOUGH_FOR_A_LAW = 16, 30_000
_BUMPS_FOR_TRACES = 100
_FEWEST_LINES, _MOST_LINES = 8, 32  # of each traced junction
_LINES_IN_ALL = 40_000  # more than the fewest add little to a set that has so many


class Choices(NamedTuple):
    """What a caller may settle in advance.

    Attributes:
        has_planes: whether sections alone are to give the dependence on the plane.
        columnar: whether the triple lines stand upright in the sections.
        field, cusps: in place of those that the junctions call for.
        num_bumps: about how many evenly spread bumps a field with planes is to have.
        without: the names of cusps that are not to be assumed.
        mean: a law for the prior's mean.
        known: boundaries whose energies are to be observed too.
        tells_coherent: whether sections may tell coherent twins from the rest.
    """

    has_planes: bool = False
    columnar: bool = False
    field: Expansion | None = None
    cusps: tuple[list[Cusp], list[Trap]] | None = None
    num_bumps: int | None = None
    without: frozenset[str] = frozenset()
    mean: BoundaryFunction | None = None
    known: Located | None = None
    tells_coherent: bool = True


@single_threaded_blas()
def assemble(junctions: AnyJunctions, choices: Choices) -> Model:
    """For usable junctions. Those with normals lead. Needs float64."""
    model = _observed(junctions, choices)
    return model._replace(law=express(choices.mean, model)) if choices.mean else model


def _observed(junctions: AnyJunctions, choices: Choices) -> Model:
    measured, dihedrals, is_triple = split(junctions)
    triples = None if measured is None else _triples(measured, np.flatnonzero(is_triple), choices)
    if dihedrals is None:
        assert triples
        return Model(choices.field or _field(junctions, triples, None, [], choices), (triples,))

    if choices.columnar and not dihedrals.sectioned.any():
        raise InputError("--columnar is for sections, but these are true angles: leave it out")
    weights = line_weights(dihedrals.triplets())
    twinning = Twinning.find(dihedrals, weights, choices.field)
    if not choices.tells_coherent:
        twinning = Twinning.of(
            dihedrals, [x._replace(is_resolved=False) for x in twinning.twins], weights
        )
    if not triples and (twinning.is_twin.sum(axis=1) > 1).all():
        raise InputError(
            "two twins meet at every junction, so no angle says anything of the energies: "
            "map a larger area"
        )
    found = find_relationships(dihedrals, weights)
    related = [x for each in found for x in (each.cusp, *habits_by_traces(dihedrals, each))]
    field = choices.field or _field(junctions, triples, twinning, related, choices)

    places = np.flatnonzero(~is_triple)
    traced, num_lines = _traced(dihedrals, twinning, field, choices)
    sections = Sections(dihedrals, places, weights, twinning, field, choices.columnar)
    sections = sections if triples else replace(sections, cusps=related)
    sources: list[Source] = [triples] if triples else []
    if not len(traced):
        return Model(field, (*sources, sections))
    guesses, scatter = _pilot(dihedrals)
    by_angles = weights * ~np.isin(np.arange(len(weights)), traced)
    sources.append(replace(sections, weights=by_angles, guesses=guesses))
    own = places[traced], weights[traced], guesses[traced]
    sources.append(TracedSections(dihedrals[traced], *own, scatter, num_lines))
    return Model(field, tuple(sources))


def alike(model: Model, junctions: Junctions) -> Model:
    """For other junctions of a material, with the field and the cusps of its model."""
    known = model.sources[0]
    assert isinstance(known, Triples)
    return assemble(junctions, Choices(field=model.field, cusps=(known.cusps, known.traps)))


def _pilot(dihedrals: Dihedrals) -> tuple[Float[np.ndarray, "junction 3"], float]:
    """The energies by a fit that ignores the plane, and the sections' noise in radians."""
    model = assemble(dihedrals, Choices())
    tables = {at: model.tabulate(x) for at, x in enumerate(model.batches()) if x.is_first}
    gauge = Gauge.of(model, [*tables.values()])
    estimate, noises, *_ = converge(model, tables, gauge, Prior.of(model.field))
    matrices = dihedrals.ordered_misorientations
    values = model.field.at(Located.of(matrices, matrices[:, :, 0], dihedrals.interfaces))
    energies = values @ np.asarray(gauge.coefficients(estimate.contrasts))
    return energies.reshape(-1, 3), np.radians(np.exp(np.asarray(noises[0])[0]))


def _triples(junctions: Junctions, places: Rows, choices: Choices) -> Triples:
    weights = line_weights(junctions.triplets())
    cusps, traps = choices.cusps or find_cusps(junctions, weights)
    cusps = [cusp for cusp in cusps if cusp.name not in choices.without]
    traps = [trap for trap in traps if trap.cusp.name not in choices.without]
    return Triples(junctions, places, weights, cusps, traps)


def _field(
    junctions: AnyJunctions,
    triples: Triples | None,
    twinning: Twinning | None,
    related: list[Cusp],
    choices: Choices,
) -> Expansion:
    """Terms for each interface, the commonest first. `twinning` and `related` are the sections'."""
    (_, dihedrals, is_triple), material = split(junctions), junctions.material
    blocks: dict[int, list[Term]] = {}
    present = sorted(material.by_interface(junctions.interfaces), key=lambda each: -each[1].sum())
    for interface, is_own in present:
        twins = [x for x in (twinning.twins if twinning else []) if x.interface == interface.number]
        cusps = [cusp for cusp in related if cusp.interface == interface.number]
        with_normals, without = int(is_own[is_triple].sum()), int(is_own[~is_triple].sum())
        if triples:
            count = (with_normals + without // _SECTIONS_A_TRIPLE) * (
                _FOR_A_LAW if choices.mean else 1
            )
            count = min(count, max(with_normals + without, _ENOUGH_FOR_A_LAW))
            terms = _with_normals(triples, interface, twins, cusps, count, choices)
        else:
            terms = _without_normals(interface, twins, cusps, without, choices)
        if dihedrals is not None and twinning and not blocks:
            terms += bias_terms(dihedrals, twinning)
        if choices.mean and not blocks:
            terms.append(catalogue.law_weight())
        if triples and choices.known:
            own = choices.known.take(choices.known.interfaces == interface.number)
            terms += catalogue.known_terms(interface, embed(*own[:2]))
        # Only normals can outline a twin's cusp. Without any, it is a step.
        blocks[interface.number] = terms + ([] if triples else catalogue.twin_steps(twins))
    return Expansion.join(material, blocks)


def _without_normals(
    interface: Interface, twins: list[Twin], related: list[Cusp], count: int, choices: Choices
) -> list[Term]:
    points = np.empty((0, 15)) if choices.has_planes else None
    if interface.is_interphase:
        cusps = _distinct(usual_relationships(interface) + related)
        return catalogue.interphase_terms(interface, points, count, cusps, _BUMPS_FOR_TRACES)
    if points is None:
        return catalogue.misorientation_terms(count, interface.a.symmetry, twins)
    near = [Cusp.twin_misorientation(twin.plane, interface.a.symmetry) for twin in twins]
    return catalogue.five_parameter_terms(
        points, count, interface.a.symmetry, near, num_bumps=_BUMPS_FOR_TRACES
    )


def _with_normals(
    triples: Triples,
    interface: Interface,
    twins: list[Twin],
    related: list[Cusp],
    count: int,
    choices: Choices,
) -> list[Term]:
    """Cones go at the cusps that were found, at the `twins` and relationships of any sections, and
    at those that cannot be ruled out."""
    found = [cusp for cusp in triples.cusps if cusp.interface == interface.number]
    is_seen = triples.locks.is_seen & (triples.interfaces == interface.number)
    points = embed(*triples.junctions.located.take(is_seen.ravel())[:2])
    if interface.is_interphase:
        cusps = _distinct(usual_relationships(interface) + related + found)
        return catalogue.interphase_terms(interface, points, count, cusps, choices.num_bumps)
    symmetry, kinds = interface.a.symmetry, (Cusp.twin_misorientation, Cusp.twin)
    in_sections = [kind(twin.plane, symmetry).within(interface) for twin in twins for kind in kinds]
    cusps = _distinct(usual_cusps(interface) + in_sections + found)
    names = {cusp.name for cusp in cusps}
    unseen = [twin for twin in unseen_twins(triples.junctions, found) if twin.name not in names]
    return catalogue.five_parameter_terms(points, count, symmetry, cusps, unseen, choices.num_bumps)


def _distinct(cusps: list[Cusp]) -> list[Cusp]:
    return [*{cusp.name: cusp for cusp in cusps}.values()]


def _traced(
    dihedrals: Dihedrals, twinning: Twinning, field: Expansion, choices: Choices
) -> tuple[Rows, int]:
    """The junctions whose traces are used, and how many lines each gets: they make one batch."""
    is_usable = has_traces(dihedrals, twinning) & field.has_planes & (not choices.columnar)
    room = TABLE_ENTRIES // (9 * field.num_coefficients)
    rows = np.random.default_rng(0).permutation(np.flatnonzero(is_usable))[: room // _FEWEST_LINES]
    each = 2 ** np.floor(np.log2(min(room, _LINES_IN_ALL) / max(len(rows), 1)))
    return np.sort(rows), int(np.clip(each, _FEWEST_LINES, _MOST_LINES))
