"""One small map with known grains, and a writer for each format, from that format's description."""

import warnings
from typing import NamedTuple

import h5py
import numpy as np

from gbe_jax.crystal.rotations import from_axis_angle, to_bunge
from gbe_jax.errors import DataWarning
from gbe_jax.io.loading import read_sources
from gbe_jax.simulation.mosaics import make_mosaic


class Points(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    degrees: np.ndarray
    phases: np.ndarray

    @property
    def radians(self):
        return np.radians(self.degrees)

    def take(self, rows):
        return Points(*(each[rows] for each in self))


def scan(side=64, seed=0, orientations=None, hexagonal=False):
    """About 16 grains, with 0.2° of noise."""
    mosaic, rng = make_mosaic(side, 16, seed=seed), np.random.default_rng(seed)
    rows, x = np.indices((side, side), dtype=float).reshape(2, -1)
    x, y = (x + rows % 2 / 2, rows * 0.866) if hexagonal else (x, rows)
    ids = mosaic.grains_at(np.column_stack([x, y]))
    own = (mosaic.orientations if orientations is None else orientations)[ids]
    noise = from_axis_angle(rng.normal(size=(len(x), 3)), rng.normal(0, 0.2, len(x)))
    return Points(x / 2, y / 2, to_bunge(noise @ own), np.ones(len(x), int)), ids


def rows(*columns, separator=" "):
    table = np.column_stack(np.broadcast_arrays(*columns))
    return "".join(separator.join(f"{value:.7g}" for value in row) + "\n" for row in table)


def write_ang(path, at, header="# MaterialName Ni\n# Symmetry 43\n"):
    path.write_text(header + rows(*at.radians.T, at.x, at.y, 99, 0.5, at.phases))


def write_ctf(path, at, phases=("3.5;3.5;3.5\t90;90;90\tNi\t11\t225",), header="", z=None):
    names, places = ("X\tY", [at.x, at.y]) if z is None else ("X\tY\tZ", [at.x, at.y, z])
    path.write_text(
        f"Channel Text File\n{header}Phases\t{len(phases)}\n"
        + "".join(each + "\n" for each in phases)
        + f"Phase\t{names}\tBands\tError\tEuler1\tEuler2\tEuler3\n"
        + rows(at.phases, *places, 8, 0, *at.degrees.T, separator="\t")
    )


def write_moose(path, at, z=0):
    header = "# X_step: 0.5\n# X_Dim: 64\n# Phase_1: Ni\n# Symmetry_1: 43\n"
    path.write_text(header + rows(*at.radians.T, at.x, at.y, z, 1, at.phases, 43))


def write_table(path, at):
    header = "Index\tX (um)\tY (um)\tEuler 1\tEuler 2\tEuler 3\tPhase\n"
    path.write_text(header + rows(7, at.x, at.y, *at.degrees.T, at.phases, separator="\t"))


def write_hdf5(path, groups):
    with h5py.File(path, "a") as file:
        for group, datasets in groups.items():
            for name, values in datasets.items():
                file[f"{group}/{name}"] = values


def write_edax(path, at, name="Sample 1/Area 1/OIM Map 1", header=None):
    names = "Phi1", "Phi", "Phi2", "X Position", "Y Position"
    data = dict(zip(names, [*at.radians.T, at.x, at.y], strict=True))
    phase = {"Phase/1/LGsymID": [43]} | (header or {})
    write_hdf5(path, {f"{name}/EBSD/Data": data, f"{name}/EBSD/Header": phase})


def write_h5oina(path, at, group="EBSD", **more):
    data = {"Euler": at.radians, "Phase": at.phases, "X": at.x, "Y": at.y} | more
    write_hdf5(path, {f"1/{group}/Data": data, f"1/{group}/Header": {"Phases/1/Laue Group": [11]}})


def write_bruker(path, at):
    data = dict(zip(("phi1", "PHI", "phi2"), at.degrees.T, strict=True))
    data |= {"Phase": at.phases, "X BEAM": 8 * at.x + 40, "Y BEAM": 8 * at.y}
    header = {"XSTEP": [0.5], "YSTEP": [0.5], "Phases/1/IT": [225], "Phases/1/Name": [b"Ni"]}
    write_hdf5(path, {"Scan 0/EBSD/Data": data, "Scan 0/EBSD/Header": header})


def crystal_map(at):
    from orix.crystal_map import CrystalMap, PhaseList
    from orix.quaternion import Rotation

    phases = PhaseList(names="Ni", space_groups=225, ids=1)
    return CrystalMap(Rotation.from_euler(at.radians), at.phases, at.x, at.y, phases)


def write_orix(path, at):
    from orix.io import save

    save(path.with_suffix(".h5"), crystal_map(at))
    path.with_suffix(".h5").rename(path)


def read(given, **options):
    """The sources, and the text of all warnings."""
    with warnings.catch_warnings(record=True, action="always", category=DataWarning) as caught:
        sources = read_sources(given, **options)
    return sources, " ".join(str(each.message) for each in caught)


def assert_same(found, expected, degrees=0.05):
    np.testing.assert_allclose(found.data.angles, expected.data.angles, atol=degrees)
    np.testing.assert_allclose(found.data.disorientations, expected.data.disorientations, atol=0.02)
