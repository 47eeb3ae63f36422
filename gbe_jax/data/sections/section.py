"""Everything that is measured on one map."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from gbe_jax.crystal.rotations import from_bunge, unit
from gbe_jax.data.dihedrals import Dihedrals
from gbe_jax.data.pictures import Picture
from gbe_jax.data.sections.arms import Arms
from gbe_jax.data.sections.ebsd_map import EBSDMap
from gbe_jax.data.sections.frame import Frame, find_frame, frame_matrix
from gbe_jax.data.sections.grains import Grains, segment
from gbe_jax.data.sections.network import Network, find_network
from gbe_jax.data.sections.quality import Quality, assess
from gbe_jax.data.sections.traces import Traces, measure_traces
from gbe_jax.data.sections.twin_traces import Twins, find_twins, straight_twins
from gbe_jax.data.sections.windows import Mirrors
from gbe_jax.errors import InputError, warn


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

    @property
    def picture(self) -> Picture:
        grains = self.grains
        poles, phases = grains.orientations[..., 2], grains.material.names[grains.grain_phases]
        return Picture(grains.grid, grains.ids, grains.depths > 0, poles, phases)

    @property
    def corners(self) -> tuple[Float[np.ndarray, "junction 2"], Float[np.ndarray, "junction 3 2"]]:
        """In the map's own axes, where each junction is, measured or not, and its tangents."""
        fitted = self.grains.grid.spacing * _in_map(self.traces.places, self.frame)
        places = np.where(self.traces.measured[:, None], fitted, self.network.centres)
        return places, unit(_in_map(self.traces.directions, self.frame))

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
    section = trace_section(ebsd, frame, threshold)
    for concern in section.quality.concerns().values():
        warn(concern)
    if section.frame.is_contradicted:
        warn(f"{section.frame.describe()}. Check --frame.")
    return section


def trace_section(
    ebsd: EBSDMap, frame: str | None = None, threshold: float | None = None
) -> Section:
    """`measure_section` without its warnings."""
    grains = segment(ebsd, threshold)
    network = find_network(grains)
    if not len(network.centres):
        raise InputError(
            f"the map has {len(grains)} grain(s) of this phase, and no three of them meet: "
            "map a larger area, or give --phase all or another phase"
        )
    grains, twins, axes = _oriented(grains, network, frame, ebsd.stated_turn)
    undistort = axes.distortion.matrix
    arms = Arms.of(network, grains.grid, undistort)
    areas = np.bincount(grains.ids[(grains.ids > 0) & (grains.depths == 0)])[
        network.junction_grains
    ].min(axis=1)
    traces = measure_traces(arms, _mirrors(twins, network, axes), areas)
    quality, kept = assess(grains, network, traces, undistort), traces.measured
    if not kept.any():
        raise InputError(
            f"none of the {len(kept)} junctions has three boundaries long enough to measure; "
            f"the grains are about {quality.grain_size:.0f} steps across. Map with a finer step"
        )

    ids, directions = network.junction_grains[kept], _vectors(traces.directions[kept])
    places = grains.grid.spacing * _in_map(traces.places[kept], axes)
    dihedrals = Dihedrals.from_arrays(
        traces.angles[kept],
        sectioned=True,
        orientations=grains.orientations[ids],
        standard_errors=traces.errors[kept],
        contrast_errors=np.hypot(*traces.contrast_errors[kept].T),
        traces=directions @ frame_matrix(axes.name)[:, :2].T if axes.name else None,
        grain_ids=ids,
        positions=np.pad(places, ((0, 0), (0, 1))),
    ).in_material(grains.material, grains.grain_phases[ids])
    return Section(dihedrals, grains, network, axes, quality, traces)


def _oriented(
    grains: Grains, network: Network, frame: str | None, turn: tuple[float, ...]
) -> tuple[Grains, Twins, Frame]:
    """A turn that the file states is undone only where the twins confirm it."""
    tried, stated = [], [from_bunge(turn).T, from_bunge(turn)] if turn else []
    for matrix in (np.eye(3), *stated):
        turned = replace(grains, orientations=grains.orientations @ matrix)
        twins = find_twins(turned, network)
        axes = find_frame(straight_twins(twins, network, grains.grid.spacing), frame)
        tried.append((turned, twins, axes))
        if axes.found:
            break
    if len(tried) > 1:
        outcome = (
            "The twins confirm that, so the turn is undone."
            if axes.found
            else "No twins tell whether the orientations have that turn, and they are left as they "
            "are. Angles and misorientations are unharmed, but planes from traces may be wrong."
        )
        angles = ", ".join(f"{each:g}°" for each in turn)
        warn(
            f"its header turns the Euler frame from the surface, by {angles} (AcqE1 to AcqE3). "
            f"{outcome}"
        )
    return tried[-1 if axes.found else 0]


def _mirrors(twins: Twins, network: Network, frame: Frame) -> Mirrors:
    """The crystals say where a twin runs only if the twins themselves have shown the frame."""
    across = np.full((len(network.chain_grains), twins.normals.shape[1]), np.nan, complex)
    if frame.found and not frame.is_contradicted:
        across[twins.chains] = twins.normals @ frame_matrix(frame.found) @ [1, 1j, 0]
    chains = network.chains[network.ends.ravel()]
    # The trace of a plane that lies flat swings with the least error of orientation.
    steepness = np.maximum(np.abs(across[chains]), 0.1)
    return Mirrors(
        np.isin(chains, twins.chains) & twins.are_sure,
        1j * across[chains],
        frame.scatter / steepness,
    )


def _in_map(points: np.ndarray, frame: Frame) -> Float[np.ndarray, "... 2"]:
    return _vectors(points) @ np.linalg.inv(frame.distortion.matrix).T


def _vectors(points: np.ndarray) -> Float[np.ndarray, "... 2"]:
    return np.stack([points.real, points.imag], axis=-1)
