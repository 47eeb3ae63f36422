"""Everything that is measured on one map."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from gbe_jax.data.dihedrals import Dihedrals
from gbe_jax.data.sections.arms import Arms
from gbe_jax.data.sections.ebsd_map import EBSDMap
from gbe_jax.data.sections.frame import Frame, find_frame, frame_matrix
from gbe_jax.data.sections.grains import Grains, segment
from gbe_jax.data.sections.network import Network, find_network
from gbe_jax.data.sections.quality import Quality, assess
from gbe_jax.data.sections.traces import Traces, measure_traces
from gbe_jax.data.sections.twin_traces import mirror_planes, straight_twins
from gbe_jax.data.sections.windows import Mirrors
from gbe_jax.errors import DataWarning, InputError


@dataclass(frozen=True, eq=False)
class Section:
    """A measured map. The grain ids of its `dihedrals` are those of its `grains`.

    To draw boundaries by energy, predict one for each of `misorientations`, and colour
    `network.segments` by `energies[network.segment_chains]`. For the grains behind them, look up
    `grains.ids[grains.grid.nearest(pixels)]`, which works on either kind of grid.
    """

    dihedrals: Dihedrals
    grains: Grains
    network: Network
    frame: Frame
    quality: Quality
    traces: Traces

    @property
    def misorientations(self) -> Float[np.ndarray, "chain 3 3"]:
        """M = g_a g_bᵀ for each chain of the network."""
        a, b = self.grains.orientations[self.network.chain_grains.T]
        return a @ b.mT

    def among(self, total: int) -> Dihedrals:
        """Its junctions, among `total` from several maps, whose own errors then average out."""
        own, shared = self.traces.contrast_errors[self.traces.measured].T
        errors = np.hypot(own * np.sqrt(len(own) / total), shared)
        return replace(self.dihedrals, contrast_errors=errors)

    def __repr__(self) -> str:
        return f"<Section: {len(self.grains)} grains, {len(self.dihedrals)} junctions>"


def measure_section(
    ebsd: EBSDMap, *, frame: str | None = None, threshold: float | None = None
) -> Section:
    """Find a map's grains and measure its junctions, with a `DataWarning` for each concern.

    Args:
        ebsd: the map.
        frame: where a map direction (x, y) points in the Euler frame, such as "y,x" or "x,-y".
            By default twin traces settle it. If they do not, the junctions' `traces` are NaN.
        threshold: the degrees between neighbouring points that make a boundary; see `segment`.
    """
    grains = segment(ebsd, threshold)
    network = find_network(grains)
    if not len(network.centres):
        raise InputError(
            f"the map has {len(grains)} grain(s) of this phase, and no three of them meet: "
            "map a larger area, or choose another --phase"
        )
    axes = find_frame(straight_twins(grains, network), frame)
    undistort = axes.distortion.matrix
    arms = Arms.of(network, grains.grid, undistort)
    areas = grains.sizes[network.junction_grains].min(axis=1)
    traces = measure_traces(arms, _mirrors(grains, network, axes), areas)
    quality, kept = assess(grains, traces, undistort), traces.measured
    if not kept.any():
        raise InputError(
            f"none of the {len(kept)} junctions has three boundaries long enough to measure; "
            f"the grains are about {quality.grain_size:.0f} steps across. Map with a finer step"
        )
    for concern in quality.concerns().values():
        warnings.warn(concern, DataWarning, stacklevel=2)
    if axes.is_contradicted:
        warnings.warn(f"{axes.describe()}. Check --frame.", DataWarning, stacklevel=2)

    ids, directions = network.junction_grains[kept], _vectors(traces.directions[kept])
    places = grains.grid.spacing * _vectors(traces.places[kept]) @ np.linalg.inv(undistort).T
    dihedrals = Dihedrals.from_arrays(
        traces.angles[kept],
        sectioned=True,
        orientations=grains.orientations[ids],
        symmetry=grains.symmetry,
        standard_errors=traces.errors[kept],
        contrast_errors=np.hypot(*traces.contrast_errors[kept].T),
        traces=directions @ frame_matrix(axes.name)[:, :2].T if axes.name else None,
        grain_ids=ids,
        positions=np.pad(places, ((0, 0), (0, 1))),
    )
    return Section(dihedrals, grains, network, axes, quality, traces)


def _mirrors(grains: Grains, network: Network, frame: Frame) -> Mirrors:
    """The crystals say where a twin runs only if the twins themselves have shown the frame."""
    a, b = grains.orientations[network.chain_grains.T]
    twins, normals = mirror_planes(a, b, grains.symmetry)
    across = np.full((len(a), normals.shape[1]), np.nan, complex)
    if frame.found and not frame.is_contradicted:
        across[twins] = normals @ frame_matrix(frame.found) @ [1, 1j, 0]
    chains = network.chains[network.ends.ravel()]
    # The trace of a plane that lies flat swings with the least error of orientation.
    steepness = np.maximum(np.abs(across[chains]), 0.1)
    return Mirrors(np.isin(chains, twins), 1j * across[chains], frame.scatter / steepness)


def _vectors(points: np.ndarray) -> Float[np.ndarray, "... 2"]:
    return np.stack([points.real, points.imag], axis=-1)
