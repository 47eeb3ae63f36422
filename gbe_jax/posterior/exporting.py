"""Write a fit's energies for other programs."""

from pathlib import Path
from typing import Any

import numpy as np

from gbe_jax._version import __version__
from gbe_jax.crystal.boundaries import Boundaries
from gbe_jax.crystal.phases import Interface
from gbe_jax.crystal.rotations import random_rotations
from gbe_jax.data.extraction.mesh import Mesh, mesh_boundaries
from gbe_jax.data.grain_map import GrainMap
from gbe_jax.data.mixed import split
from gbe_jax.data.sections.section import Section
from gbe_jax.errors import InputError, require_choice, warn
from gbe_jax.inference.results import Fit
from gbe_jax.io.comments import phase_numbers
from gbe_jax.io.options import ReadOptions, flag
from gbe_jax.io.paths import PathLike, is_path
from gbe_jax.io.readers.grain_lists import GrainList, load_grains
from gbe_jax.io.writers.energy_archive import write_energy_table
from gbe_jax.io.writers.exports import (
    ABSOLUTE,
    boundary_columns,
    place_columns,
    side_columns,
    unit_column,
)
from gbe_jax.io.writers.gbdat import require_gbdat_symmetry, write_gbdat
from gbe_jax.io.writers.moose import write_moose
from gbe_jax.io.writers.tables import write_table
from gbe_jax.io.writers.vtk import write_vtp
from gbe_jax.posterior.basis import Asked, as_places, settle, twin_tips
from gbe_jax.posterior.means import mean_energies
from gbe_jax.posterior.pairs import all_pairs, along_traces, neighbours
from gbe_jax.posterior.prediction import predict
from gbe_jax.posterior.scale import units
from gbe_jax.posterior.tabulation import Nodes, assess, tabulate

# The arguments that each format has a use for.
_FORMATS = {
    "gbdat": (),
    "csv": ("grains",),
    "moose": ("grains", "mobility", "activation_energy"),
    "vtp": ("grains",),
    "npz": ("step",),
}
_NUM_CHECKED = 3000


def export(
    idata: Any,
    path: PathLike,
    *,
    format: str | None = None,
    grains: Any = None,
    mobility: float | None = None,
    activation_energy: float | None = None,
    step: float | None = None,
    **options: Any,
) -> int:
    """Write energies for another program, and return the number of boundaries, pairs or entries.

    Args:
        idata: what `gbe_jax.fit` or `scale_energies` returned, or the path of a saved fit.
        path: the file to write.
        format: by default, the ending of `path`.
            'csv': the fitted boundaries; or with `grains`, a row for each pair of grains.
            'gbdat': the fitted boundaries, for GBToolbox.
            'moose': every pair of `grains`, for MOOSE's GBAnisotropy.
            'vtp': the boundaries of the map in `grains`, for ParaView.
            'npz': the energy as a table over all five parameters, with its evaluator.
        grains: a grain map, an EBSD map, or a list of orientations; as a file, a map, a DataFrame,
            or anything that `Boundaries.from_arrays` takes, with its `form` and `active`.
        mobility: the prefactor that MOOSE gets for every pair, in m⁴/(J s).
        activation_energy: that of the mobility, in eV.
        step: the degrees between a table's misorientations; 3 for a cubic crystal.
        options: how to read `grains`, named as the flags: `radians`, `active`, `phase` and more.
            Without `grains`, `phase` chooses what is written of a fit with several.

    Examples:
        >>> gbe_jax.export(idata, "pairs.csv", grains=[(0, 0, 0), (30, 20, 10), (95, 60, 45)])
        3
    """
    format = choose_format(path, format)
    given = {"grains": grains, "mobility": mobility, "activation_energy": activation_energy}
    for name, value in (given | {"step": step}).items():
        if value is not None and name not in _FORMATS[format]:
            raise InputError(f"{flag(name)} does not apply to the format {format}: leave it out")
    phase = options.pop("phase", None) if grains is None else None
    if grains is None and (unused := list(ReadOptions(**options).given())):
        raise InputError(f"{flag(unused[0])} says how to read --grains, which is not given")

    if any(is_path(x) and Path(x).resolve() == Path(path).resolve() for x in (idata, grains)):
        raise InputError(f"{path} is an input and would be lost: choose another name")
    fit = Fit.open(idata)
    if format in ("gbdat", "npz") and fit.interface(phase).is_interphase:
        raise InputError(
            f"the format {format} holds one phase: choose it with --phase. The energies between "
            "phases go into csv, vtp and moose, and `energy_function` gives them anywhere"
        )
    is_of_fitted = grains is None and format in ("csv", "gbdat")
    if is_of_fitted and not fit.of_triples:
        raise InputError(
            "these formats give each fitted boundary with its plane, which sections and "
            "angles do not show. The energies are in the fit's energies.csv; for other grains "
            "add --grains, or export the whole function as .npz"
        )
    if fit.held_out is not None and not fit.held_out.is_better():
        warn("this fit predicts no better than a constant energy, so its variations are no result.")
    if format == "npz":
        return _export_function(fit, path, step, fit.interface(phase))
    if is_of_fitted:
        return _export_fitted(fit, path, format, phase)
    if format == "moose":
        return _export_moose(fit, path, grains, mobility, activation_energy, options)
    if format == "vtp":
        return _export_surface(fit, path, grains, options)
    return _export_pairs(fit, path, load_grains(grains, fit.material, **options))


def choose_format(path: PathLike, format: str | None) -> str:
    format = (format or Path(path).suffix[1:]).lower()
    if not format:
        raise InputError(f"{path} has no ending to go by: add --format {' or '.join(_FORMATS)}")
    require_choice("format", format, _FORMATS)
    return format


def _export_fitted(fit: Fit, path: PathLike, format: str, phase: object) -> int:
    junctions, rows = fit.triples, np.arange(3 * len(fit.triples))
    if format == "gbdat" or phase is not None:
        interface = fit.interface(phase)
        rows = np.flatnonzero(junctions.interfaces == interface.number)
    if format == "gbdat":
        require_gbdat_symmetry(symmetry := interface.a.symmetry)
    energies = _intervals(fit, junctions)
    if format == "gbdat":
        write_gbdat(
            junctions.boundaries[rows], energies["energy"][rows], symmetry, path, units(fit)
        )
    else:
        numbers = {
            "junction": np.flatnonzero(fit.used & split(fit.junctions)[2]).repeat(3) + 1,
            "boundary": np.tile([1, 2, 3], len(junctions)),
        }
        geometry = boundary_columns(junctions.boundaries)
        notes = place_columns(junctions) | unit_column(units(fit), 3 * len(junctions))
        columns = {**numbers, **geometry, **energies, **notes}
        write_table({name: column[rows] for name, column in columns.items()}, path)
    return len(rows)


def _export_pairs(fit: Fit, path: PathLike, grains: GrainMap | GrainList | Section) -> int:
    if isinstance(grains, GrainList):
        pairs = all_pairs(fit, grains)
    elif isinstance(grains, Section):
        pairs = along_traces(fit, grains)
    else:
        pairs = neighbours(fit, _mesh(fit, grains))
        if fit.junctions.has_phases:
            ids = np.column_stack([pairs["grain_a"], pairs["grain_b"]])
            pairs |= side_columns(grains.material.names[grains.grain_phases[ids]])
    count = len(pairs["energy"])
    write_table(pairs | unit_column(units(fit), count), path)
    return count


def _export_moose(
    fit: Fit,
    path: PathLike,
    grains: Any,
    mobility: float | None,
    activation_energy: float | None,
    options: dict[str, Any],
) -> int:
    if grains is None or units(fit) != ABSOLUTE or mobility is None or activation_energy is None:
        raise InputError(
            "MOOSE needs what junctions do not tell: give --grains with an orientation for each "
            "order parameter, a known energy with --reference (scale_energies in Python), "
            "--mobility in m⁴/(J s) and --activation-energy in eV"
        )
    if not (0 < mobility < np.inf and 0 <= activation_energy <= 20):
        raise InputError("--mobility must be above 0, and --activation-energy from 0 to 20 eV")
    loaded = load_grains(grains, fit.material, **options)
    if isinstance(loaded, GrainMap):
        raise InputError("MOOSE takes a list of orientations as --grains, not a 3-D map")
    if isinstance(loaded, Section):
        loaded = GrainList.of(loaded.grains)
        warn(
            "order parameter k is grain k + 1 as gbe-jax numbers the map's grains. Export it as "
            "csv too, to see where each is."
        )
    pairs = all_pairs(fit, loaded.by_id(), intervals=False)["energy"]
    matrix = np.zeros((len(loaded.ids),) * 2)
    matrix[np.triu_indices(len(matrix), 1)] = pairs
    write_moose(matrix + matrix.T, mobility, activation_energy, path)
    return len(pairs)


def _export_surface(fit: Fit, path: PathLike, grains: Any, options: dict[str, Any]) -> int:
    grain_map = None if grains is None else load_grains(grains, fit.material, **options)
    if not isinstance(grain_map, GrainMap):
        raise InputError("a vtp file shows the boundaries of a 3-D grain map: give one as --grains")
    mesh = _mesh(fit, grain_map)
    columns = _intervals(fit, mesh.boundaries)
    if fit.is_map:
        del columns["lower"], columns["upper"]
    if units(fit) == ABSOLUTE:  # ParaView's legend shows the name
        columns = {f"{name} ({ABSOLUTE})": column for name, column in columns.items()}
    matrices, _, interfaces = mesh.boundaries.located(fit.material)
    numbers = (
        np.array(phase_numbers(fit.material))[fit.material.ids(grain_map.material.names)]
        if fit.junctions.has_phases
        else np.zeros(1, int)
    )
    sides = numbers[grain_map.grain_phases[mesh.grains.T]]
    columns |= {
        "grain_a": mesh.grains[:, 0],
        "grain_b": mesh.grains[:, 1],
        "disorientation": fit.material.disorientations(matrices, interfaces),
        **({"phase_a": sides[0], "phase_b": sides[1]} if fit.junctions.has_phases else {}),
        "normal": mesh.boundaries.normals_sample.astype(np.float32),
    }
    cell_data = {name: column[mesh.patches] for name, column in columns.items()}
    write_vtp(mesh.points, mesh.corners, cell_data, path)
    return len(np.unique(mesh.grains, axis=0))


def _export_function(fit: Fit, path: PathLike, step: float | None, interface: Interface) -> int:
    energies, rng = mean_energies(fit, interface.number), np.random.default_rng(0)
    nodes = Nodes.of(symmetry := interface.a.symmetry, twin_tips(fit, interface.number), step)
    table = tabulate(energies, nodes, fit.field.has_planes)
    places = as_places(fit, fit.junctions[fit.used], "export")
    fitted = places.boundaries[places.interfaces == interface.number]
    samples = {
        "random": Boundaries.from_crystal(
            random_rotations(rng, _NUM_CHECKED), rng.normal(size=(_NUM_CHECKED, 3))
        ),
        "fitted": fitted[rng.permutation(len(fitted))[:_NUM_CHECKED]],
    }
    about = {"gbe-jax": __version__, "symmetry": symmetry, "units": units(fit)}
    write_energy_table(
        table, about | {name: assess(table, energies, at) for name, at in samples.items()}, path
    )
    return table["energy"].size


def _mesh(fit: Fit, grain_map: GrainMap) -> Mesh:
    mesh = mesh_boundaries(grain_map)
    return mesh._replace(boundaries=settle(fit, mesh.boundaries, mesh.errors))


def _intervals(fit: Fit, boundaries: Asked) -> dict[str, np.ndarray]:
    predicted = predict(fit, boundaries, capillarity=False)
    return {name: predicted[name].to_numpy() for name in ("energy", "lower", "upper")}
