"""Everything that is measured on one map."""

import warnings
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from gbe_jax.data.dihedrals import Dihedrals, angle_errors
from gbe_jax.data.sections.ebsd_map import EBSDMap
from gbe_jax.data.sections.frame import Frame, find_frame, frame_matrix
from gbe_jax.data.sections.grains import Grains, segment
from gbe_jax.data.sections.network import Network, find_network
from gbe_jax.data.sections.quality import Quality, assess
from gbe_jax.data.sections.traces import FEWEST_POINTS, measure_traces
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

    @property
    def misorientations(self) -> Float[np.ndarray, "chain 3 3"]:
        """M = g_a g_bᵀ for each chain of the network."""
        a, b = self.grains.orientations[self.network.chain_grains.T]
        return a @ b.mT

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
    traces = measure_traces(network, grains.grid)
    quality, kept = assess(grains, traces), traces.measured
    if not kept.any():
        raise InputError(
            f"none of the {len(kept)} junctions has three boundaries {FEWEST_POINTS} points long; "
            f"the grains are about {quality.grain_size:.0f} steps across. Map with a finer step"
        )
    axes = find_frame(grains, network, frame)
    for concern in quality.concerns().values():
        warnings.warn(concern, DataWarning, stacklevel=2)
    if axes.is_contradicted:
        warnings.warn(f"{axes.describe()}. Check --frame.", DataWarning, stacklevel=2)

    ids = network.junction_grains[kept]
    dihedrals = Dihedrals.from_arrays(
        traces.angles[kept],
        sectioned=True,
        orientations=grains.orientations[ids],
        symmetry=grains.symmetry,
        standard_errors=angle_errors(traces.errors[kept]),
        traces=traces.directions[kept] @ frame_matrix(axes.name)[:, :2].T if axes.name else None,
        grain_ids=ids,
        positions=np.pad(traces.positions[kept], ((0, 0), (0, 1))),
    )
    return Section(dihedrals, grains, network, axes, quality)
