"""Every format gives the junctions that the same points give as arrays."""

import gzip
import shutil
import zipfile
from contextlib import suppress

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gbe_jax import EBSDMap, InputError
from gbe_jax.crystal.rotations import random_rotations, to_bunge
from gbe_jax.data.sections.quaternions import to_matrices
from gbe_jax.io.readers.ebsd.maps import read_ebsd
from tests import scans
from tests.scans import Points, assert_same, read

pytestmark = pytest.mark.filterwarnings("ignore::gbe_jax.DataWarning")

POINTS = scans.scan()[0]
EXPECTED = read(EBSDMap.from_arrays(*POINTS[:3]))[0][0]
TEXTS = [scans.write_moose, scans.write_table, scans.write_ctf]
WRITERS = [*TEXTS, scans.write_edax, scans.write_h5oina, scans.write_bruker, scans.write_orix]
SAVINGS = {
    "windows": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "old mac": lambda text: text.replace("\n", "\r").encode("cp1252"),
    "utf-16": lambda text: gzip.compress(text.encode("utf-16")),
    "decimal commas": lambda text: text.replace(".", ",").encode(),
    "semicolons": lambda text: text.replace("\t", ";").replace(".", ",").encode(),
    "upper case": lambda text: text.upper().encode(),
    "lower case": lambda text: text.lower().encode(),
}

# Three grains about one point, as OIM lists their boundaries.
SEGMENTS = """# Column 1-3:    right hand average orientation (phi1, PHI, phi2 in radians)
# Column 4-6:    left hand average orientation (phi1, PHI, phi2 in radians)
# Column 7:      length (in microns)
# Column 8-11:   x,y coordinates of endpoints (in microns)
# Column 12-13:  IDs of right hand and left hand grains
"""


def write_segments(path, azimuths=(10.0, 110.0, 250.0)):
    grains = np.array([[0.1, 0.2, 0.3], [1.0, 1.1, 1.2], [2.0, 0.7, 4.0]])
    ends = 5 + 3 * np.exp(1j * np.radians(azimuths))
    columns = *grains[[2, 0, 1]].T, *grains.T, 3.5, ends.real, ends.imag, 5, 0, [3, 1, 2], [1, 2, 3]
    path.write_text(SEGMENTS + scans.rows(*columns, separator="\t"))


def tiny(seed):
    y, x = np.indices((4, 5), dtype=float).reshape(2, -1)
    return Points(
        x / 2,
        y / 2,
        to_bunge(random_rotations(np.random.default_rng(seed), 20)),
        1 + 0 * x.astype(int),
    )


@pytest.mark.parametrize("write", WRITERS)
def test_a_format_gives_the_junctions_of_its_points(tmp_path, write):
    write(path := tmp_path / "map", POINTS)
    (source,), _ = read(path, **{"symmetry": "m-3m"} if write is scans.write_table else {})
    assert len(source.data) > 15 and source.data.symmetry == "m-3m"
    assert_same(source, EXPECTED)


@pytest.mark.parametrize("write", WRITERS)
@settings(max_examples=5)
@given(seed=st.integers(0, 2**31))
def test_any_orientations_come_back_at_their_places(tmp_path_factory, write, seed):
    points = tiny(seed)
    order = (
        slice(None) if write is scans.write_orix else np.random.default_rng(seed).permutation(20)
    )
    write(path := tmp_path_factory.mktemp("map") / "map", points.take(order))
    found, expected = read_ebsd(path, symmetry="m-3m"), EBSDMap.from_arrays(*points[:3])
    assert found.grid.step == pytest.approx(expected.grid.step)
    np.testing.assert_allclose(*(to_matrices(x.quaternions) for x in (found, expected)), atol=1e-4)


@pytest.mark.parametrize("write", TEXTS)
@pytest.mark.parametrize("saving", SAVINGS)
def test_text_as_people_save_it(tmp_path, write, saving):
    write(path := tmp_path / "map", tiny(0))
    expected = read_ebsd(path, symmetry="m-3m")
    path.write_bytes(SAVINGS[saving](path.read_text()))
    found = read_ebsd(path, **{"symmetry": "m-3m"} if write is scans.write_table else {})
    assert found.symmetry == "m-3m" and found.grid == expected.grid
    np.testing.assert_array_equal(found.quaternions, expected.quaternions)


@given(st.floats(0, 360), st.floats(30, 160), st.floats(30, 160), st.sampled_from([*SAVINGS]))
def test_segments_give_the_angles_between_them(tmp_path_factory, start, first, second, saving):
    write_segments(
        path := tmp_path_factory.mktemp("oim") / "a", start + np.cumsum([0, first, second])
    )
    path.write_bytes(SAVINGS[saving](path.read_text()))
    (source,), said = read(path, symmetry="6/mmm")
    by_grain = source.data.angles[0, source.data.grain_ids[0].argsort()]
    np.testing.assert_allclose(by_grain, [first, second, 360 - first - second], atol=1e-3)
    assert "blunt" in said and source.data.sectioned.all()


def test_segments_need_a_symmetry(tmp_path):
    write_segments(path := tmp_path / "a.txt")
    with pytest.raises(InputError, match="give --symmetry"):
        read(path)


@pytest.mark.parametrize("write", [*WRITERS, lambda path, _: write_segments(path)])
def test_cut_and_altered_files_are_read_or_refused(tmp_path, write):
    write(path := tmp_path / "map", tiny(0))
    whole, rng = np.frombuffer(path.read_bytes(), np.uint8), np.random.default_rng(0)
    letters = range(256) if h5py.is_hdf5(path) else [*b"0123456789-.e#\n\t;,x"]
    for trial in range(30):
        content = whole[: rng.integers(len(whole))] if trial % 3 == 0 else whole.copy()
        if trial % 3:
            content[rng.integers(len(whole), size=3)] = rng.choice(letters, 3)
        path.write_bytes(content.tobytes())
        with suppress(InputError):
            assert read(path, symmetry="m-3m")[0]


def test_a_table_may_name_its_phases(tmp_path):
    at, names = tiny(0), ["notIndexed", "Iron bcc", "Iron bcc", *["Iron fcc"] * 17]
    lines = scans.rows(*at.radians.T, at.x, at.y, separator=",").splitlines()
    text = "".join(f"{line},{name}\n" for line, name in zip(lines, names, strict=True))
    (path := tmp_path / "map.csv").write_text("phi1,Phi,phi2,x,y,phase\n" + text)
    found = read_ebsd(path, symmetry="m-3m")
    assert found.material.names == ["Iron fcc"] and found.status[:4].tolist() == [0, -1, -1, 1]


def test_a_scan_is_chosen_by_name(tmp_path):
    other = scans.scan(seed=1)[0]
    scans.write_h5oina(path := tmp_path / "map.h5oina", other)
    scans.write_h5oina(path, POINTS, "Data Processing")
    scans.write_hdf5(path, {"1/EBSD/Header": {"Scanning Rotation Angle": [np.pi / 6]}})
    scans.write_hdf5(path, {"1/Data Processing/Header": {"X Cells": [64]}})
    _, said = read(path)
    assert "Data Processing" in said and "Scanning Rotation Angle is 30°" in said
    assert_same(read(path, scan="data processing")[0][0], EXPECTED)
    with pytest.raises(InputError, match="no scan '2'"):
        read(path, scan="2")


def test_replaced_points_are_not_measured(tmp_path):
    errors = np.where(np.random.default_rng(0).random(len(POINTS.x)) < 0.2, 7, 1)
    scans.write_h5oina(path := tmp_path / "map", POINTS, Error=errors)
    assert read(path)[0][0].section.quality.filled == pytest.approx(0.2, abs=0.02)


@pytest.mark.parametrize("name", ["EBSD/Data/Euler", "EBSD/Data/Phi1", "data/phi1"])
def test_a_claim_of_too_many_points_is_refused_unread(tmp_path, name):
    names = "Euler", "Phase", "Phi1", "X Position", "phi1", "phase_id"
    group, kept = name.rpartition("/")[0], names[names.index(name.rpartition("/")[2]) :][:2]
    with h5py.File(path := tmp_path / "map.h5", "w") as file:
        for each in kept:
            file.create_dataset(f"1/{group}/{each}", (4 * 10**9,), "f4", chunks=(1000,))
        file.create_group(f"1/{group.replace('Data', 'Header').replace('data', 'header')}")
    with pytest.raises(InputError, match="more than the limit of 40,000,000"):
        read(path)


def test_so_is_such_a_header(tmp_path):
    scans.write_ctf(path := tmp_path / "map", tiny(0), header="XCells\t20000\nYCells\t20000\n")
    with pytest.raises(InputError, match="400,000,000 points"):
        read(path)


@pytest.mark.parametrize(("name", "advice"), [("a.osc", r"\.ang"), ("a.OIPX", r"\.ctf")])
def test_an_unread_format_is_named_with_what_to_export(tmp_path, name, advice):
    (path := tmp_path / name).write_bytes(bytes(100))
    for given_path in (path, tmp_path):
        with pytest.raises(InputError, match=f"is not read.*{advice}"):
            read(given_path)


def test_archives_as_desktops_make_them(tmp_path):
    scans.write_ang(tmp_path / "map.ang", POINTS)
    with zipfile.ZipFile(path := tmp_path / "maps.zip", "w") as archive:
        archive.write(tmp_path / "map.ang", "maps/map.ang")
        for name in ("__MACOSX/maps/._map.ang", ".DS_Store", "maps/.DS_Store", "a/notes", "notes"):
            archive.writestr(name, "x")
    assert_same(read(path)[0][0], EXPECTED)
    whole = path.read_bytes()
    for offset, value, cause in [(8, 1, "a password"), (10, 9, "a compression")]:
        content = bytearray(whole)
        content[content.index(b"PK\x01\x02") + offset] = value
        path.write_bytes(content)
        with pytest.raises(InputError, match=f"{cause}.* Unpack it first"):
            read(path)


def test_one_map_in_two_formats_counts_once(tmp_path):
    scans.write_ang(tmp_path / "a.ang", POINTS)
    scans.write_ctf(tmp_path / "a.ctf", POINTS)
    shutil.copy(tmp_path / "a.ang", tmp_path / "b.ang")
    sources, said = read(tmp_path)
    assert len(sources) == 1 and "repeats the map" in said
