"""One energy for each pair of grains, for simulations that know nothing of the boundary plane."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import csr_array
from scipy.spatial.transform import Rotation

from gbe_jax.crystal.boundaries import Boundaries
from gbe_jax.crystal.rotations import even_normals
from gbe_jax.crystal.symmetry import laue_rotations
from gbe_jax.data.extraction.mesh import Mesh
from gbe_jax.data.outlines import outline
from gbe_jax.data.sections.section import Section
from gbe_jax.errors import InputError
from gbe_jax.inference.results import Fit
from gbe_jax.io.readers.grain_lists import MOST_GRAINS, GrainList
from gbe_jax.io.writers.energy_table import coordinates
from gbe_jax.io.writers.exports import boundary_columns, side_columns
from gbe_jax.posterior.draws import sample_energies
from gbe_jax.posterior.means import mean_energies
from gbe_jax.posterior.traces import MapTraces

_NUM_PLANES, _NUM_DRAWS, _BOUNDARIES_A_CALL = 64, 1000, 8192


def all_pairs(fit: Fit, grains: GrainList, *, intervals: bool = True) -> dict[str, np.ndarray]:
    """For each pair, in the order of `np.triu_indices`, the energy averaged over all planes."""
    count = len(grains.ids)
    if not 2 <= count <= MOST_GRAINS:
        raise InputError(
            f"a table of pairs takes from 2 to {MOST_GRAINS:,} grains, not {count:,}. For more, "
            "export the energy function as .npz and evaluate it where grains meet"
        )
    a, b = np.triu_indices(count, 1)
    phases = None if grains.phases is None else grains.phases[np.column_stack([a, b])]
    pairs = Boundaries(
        grains.orientations[a], grains.orientations[b], np.zeros((len(a), 3)), phases
    )
    pairs, interfaces = pairs.ordered(fit.material)
    matrices, normals = pairs.misorientations, even_normals(_NUM_PLANES)
    degrees = fit.material.disorientations(matrices, interfaces)

    def planes(start: int, end: int) -> tuple[Boundaries, np.ndarray]:
        standard = matrices[start:end].copy()
        for interface, rows in fit.material.by_interface(interfaces[start:end]):
            if not interface.is_interphase:
                # In the standard form, equivalent pairs get the same planes, and so the same mean.
                turns = coordinates(laue_rotations(interface.a.laue), standard[rows], np.ones(3))[0]
                standard[rows] = Rotation.from_rotvec(turns, degrees=True).as_matrix()
        rows = np.arange(end - start).repeat(_NUM_PLANES)
        own, names = np.broadcast_to(np.eye(3), (len(rows), 3, 3)), pairs[start + rows].phases
        return Boundaries(
            own, standard[rows].mT, np.tile(normals, (end - start, 1)), names
        ), np.ones(len(own))

    return {
        "grain_a": grains.ids[a],
        "grain_b": grains.ids[b],
        "disorientation": degrees,
        **_averages(fit, np.full(len(a), _NUM_PLANES), planes, intervals),
        **side_columns(phases if fit.junctions.has_phases else None),
    }


def neighbours(fit: Fit, mesh: Mesh) -> dict[str, np.ndarray]:
    """For each pair of grains that touch, the energy averaged over their boundary's area."""
    pairs, places, sizes = np.unique(mesh.grains, axis=0, return_inverse=True, return_counts=True)
    order, starts = np.argsort(places, kind="stable"), np.append(0, np.cumsum(sizes))
    weights = np.maximum(mesh.areas, 1e-9 * mesh.areas.max())

    def patches(start: int, end: int) -> tuple[Boundaries, np.ndarray]:
        rows = order[starts[start] : starts[end]]
        return mesh.boundaries[rows], weights[rows]

    matrices, _, interfaces = mesh.boundaries[order[starts[:-1]]].located(fit.material)
    areas = np.bincount(places, weights)
    centres = {
        name: np.bincount(places, weights * each) / areas
        for name, each in zip("xyz", mesh.centres.T, strict=True)
    }
    return {
        "grain_a": pairs[:, 0],
        "grain_b": pairs[:, 1],
        "disorientation": fit.material.disorientations(matrices, interfaces),
        **_averages(fit, sizes, patches, intervals=True),
        "area": areas,
        **centres,
    }


def along_traces(fit: Fit, section: Section) -> dict[str, np.ndarray]:
    """For each pair of grains that touch in a map, the energy averaged over their trace.

    A coherent twin has its own energy. Any other plane is unknown, and is averaged over.
    """
    mapped, grains = MapTraces.of(fit, outline([("", section)], [])), section.network.chain_grains
    if not (is_kept := mapped.is_fitted[mapped.traces]).any():
        raise InputError("the fit has none of the map's interfaces: choose its phase with --phase")
    traces, weights = mapped.traces[is_kept], mapped.lengths(section.grains.grid.spacing)[is_kept]
    pairs, first, places = np.unique(grains[traces], axis=0, return_index=True, return_inverse=True)
    lengths, chosen = np.bincount(places, weights), traces[first]
    coherent, x, y = (
        np.bincount(places, weights * each[is_kept]) / lengths
        for each in (mapped.is_coherent, *mapped.points.T)
    )
    count, boundaries = _NUM_PLANES if fit.field.has_planes else 1, mapped.boundaries[chosen]

    def planes(start: int, end: int) -> tuple[Boundaries, np.ndarray]:
        own, shares = boundaries[np.arange(start, end).repeat(count)], coherent[start:end]
        if count > 1:
            normals = np.tile(even_normals(count), (end - start, 1))
            own = replace(own, normals_sample=np.vecmat(normals, own.orientations_a))
        order = np.argsort(np.r_[np.arange(len(own)) // count, range(end - start)], kind="stable")
        every = Boundaries.concatenate([own, mapped.tips[chosen[start:end]]])
        return every[order], np.r_[(1 - shares).repeat(count) / count, shares][order]

    matrices, _, interfaces = boundaries.located(fit.material)
    return {
        "grain_a": pairs[:, 0],
        "grain_b": pairs[:, 1],
        "disorientation": fit.material.disorientations(matrices, interfaces),
        **_averages(fit, np.full(len(pairs), count + 1), planes, intervals=True),
        **{"length": lengths, "coherent": coherent, "x": x, "y": y},
        **{name: at for name, at in boundary_columns(boundaries).items() if name[0] != "n"},
    }


def _averages(
    fit: Fit,
    sizes: Int[np.ndarray, "pair"],
    members: Callable[[int, int], tuple[Boundaries, Float[np.ndarray, "boundary"]]],
    intervals: bool,
) -> dict[str, np.ndarray]:
    """Weighted means over the `sizes` boundaries that `members` gives for each pair of a range.

    The interval is that of the mean, from joint draws.
    """
    result = np.full((3, len(sizes)), np.nan)
    lots = np.flatnonzero(np.diff(np.cumsum(sizes) // _BOUNDARIES_A_CALL, prepend=-1)).tolist()
    for start, end in zip(lots, [*lots[1:], len(sizes)], strict=True):
        boundaries, weights = members(start, end)
        pairs = np.arange(end - start).repeat(sizes[start:end])
        shares = weights / np.bincount(pairs, weights)[pairs]
        mean = csr_array((shares, (pairs, np.arange(len(pairs)))))
        *at, interfaces = boundaries.located(fit.material)
        result[0, start:end] = mean @ mean_energies(fit, interfaces)(*at)
        if intervals and not fit.is_map:
            draws = sample_energies(fit, boundaries, _NUM_DRAWS).to_numpy()
            result[1:, start:end] = np.quantile(mean @ draws.T, [0.025, 0.975], axis=1)
    return dict(zip(("energy", "lower", "upper"), result, strict=True))
