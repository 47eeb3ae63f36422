import gzip
import shutil

import h5py
import numpy as np
import pytest

from gbe_jax.crystal.rotations import from_bunge, random_rotations, to_bunge
from gbe_jax.crystal.symmetry import disorientation_angle
from gbe_jax.data.sections.grid import Grid
from gbe_jax.data.sections.quaternions import to_matrices
from gbe_jax.errors import DataWarning, InputError
from gbe_jax.io.options import ReadOptions
from gbe_jax.io.readers.ebsd.maps import read_ebsd
from gbe_jax.io.readers.ebsd.slices import read_all, stack

pytestmark = pytest.mark.filterwarnings("error::gbe_jax.errors.DataWarning")

GRID = Grid((4, 5), (0.5, 0.5))
X, Y = GRID.positions(np.arange(20)).T
DEGREES = to_bunge(random_rotations(np.random.default_rng(0), 20))
RADIANS = np.radians(DEGREES)
# Phase 1 is hexagonal, and phase 2 cubic.
NUMBERS = np.array([1, 0, 2, 2] + [1] * 16)
ANG = "# Phase 2\n# MaterialName Fe\n# Symmetry 43\n# Phase 1\n# MaterialName Ti\n# Symmetry 62\n"
ONE_PHASE = "# MaterialName Ni\n# Symmetry 43\n"


def read_stack(given, spacing, frame):
    options = ReadOptions(spacing=spacing, frame=frame)
    return stack([each for _, each in read_all(given, options)], options)


def lines(*columns, separator=" "):
    rows = np.column_stack(np.broadcast_arrays(*columns))
    return "".join(separator.join(f"{value:.7g}" for value in row) + "\n" for row in rows)


def ang(path):
    header = ANG + "# XSTEP: 0.5\n# NCOLS_ODD: 5\n# NCOLS_EVEN: 5\n# NROWS: 4\n"
    path.write_text(header + lines(*RADIANS.T, X, Y, 99, 0.5, NUMBERS, 7, 1.2))
    return path


def ctf(path):
    path.write_text(
        "Channel Text File\nXCells\t5\nYCells\t4\nXStep\t0.5\nPhases\t2\n"
        "2.95;2.95;4.68\t90;90;120\tTi alpha\t9\t194\n3.3;3.3;3.3\t90;90;90\tTi beta\t11\t229\n"
        "Phase\tX\tY\tBands\tError\tEuler1\tEuler2\tEuler3\tMAD\tBC\tBS\n"
        + lines(NUMBERS, X, Y, 8, 0, *DEGREES.T, 0.5, 90, 0, separator="\t")
    )
    return path


def crc(path):
    path.with_suffix(".cpr").write_text(
        "[Job]\nxCells=5\nyCells=4\nGridDistX=0.5\nGridDistY=0.5\n"
        "[Fields]\nCount=5\nField1=7\nField2=3\nField3=4\nField4=5\nField5=12\n"
        "[Phase1]\nLaueGroup=\nSpaceGroup=194\n[Phase2]\nLaueGroup=11\n"
    )
    records = np.zeros(20, "u1,u1,3<f4,<f4")
    records["f0"], records["f2"] = NUMBERS, RADIANS
    path.with_suffix(".crc").write_bytes(records.tobytes())
    return path.with_suffix(".crc")


def edax(path):
    names = "Phi1", "Phi", "Phi2", "X Position", "Y Position", "Phase"
    with h5py.File(path, "w") as file:
        for name, values in zip(names, [*RADIANS.T, X, Y, NUMBERS], strict=True):
            file[f"Scan 1/EBSD/Data/{name}"] = values
        for number, code in ((1, 62), (2, 43)):
            file[f"Scan 1/EBSD/Header/Phase/{number}/Symmetry"] = [code]
    return path


def h5oina(path):
    header = {"X Cells": 5, "X Step": 0.5, "Y Step": 0.5}
    with h5py.File(path, "w") as file:
        file["1/EBSD/Data/Euler"], file["1/EBSD/Data/Phase"] = RADIANS, NUMBERS[:, None]
        for name, value in (header | {"Phases/1/Laue Group": 9, "Phases/2/Laue Group": 11}).items():
            file[f"1/EBSD/Header/{name}"] = [[value]]
    return path


def assert_is_the_map(ebsd, turn):
    assert (ebsd.symmetry, ebsd.grid.shape) == ("6/mmm", (4, 5))
    assert ebsd.grid.step == pytest.approx((0.5, 0.5))
    assert ebsd.status.tolist() == [1, 0, -1, -1] + [1] * 16
    expected = from_bunge(DEGREES - (0, 0, turn))
    np.testing.assert_allclose(to_matrices(ebsd.quaternions)[4:], expected[4:], atol=1e-5)


@pytest.mark.parametrize(
    ("write", "turn"), [(ang, 0), (edax, 0), (ctf, 30), (crc, 30), (h5oina, 30)]
)
def test_every_format_gives_the_same_map(tmp_path, write, turn):
    path = write(tmp_path / "map")
    with pytest.warns(DataWarning, match="map.*several phases.*Phase 1 is used"):
        assert_is_the_map(read_ebsd(path), turn)
    assert_is_the_map(read_ebsd(path, phase=1, hexagonal_x="a"), 0)
    assert read_ebsd(path, phase=2).symmetry == "m-3m"
    with pytest.raises(InputError, match="no phase 3"):
        read_ebsd(path, phase=3)


@pytest.mark.parametrize(("write", "turn"), [(ang, 0), (ctf, 30)])
@pytest.mark.parametrize(
    "save",
    [
        lambda text: gzip.compress(text.encode()),
        lambda text: text.replace(".", ",").replace("\n", "\r\n").encode(),
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("\t", "  ").encode("utf-8-sig"),
        lambda text: "\n".join(text.split("\n")[:-9] + text.split("\n")[:-10:-1]).encode(),
    ],
    ids=["gzip", "commas", "utf-16", "spaces", "disordered"],
)
def test_text_as_people_save_it(tmp_path, write, turn, save):
    path = write(tmp_path / "map")
    path.write_bytes(save(path.read_text()))
    assert_is_the_map(read_ebsd(path, phase=1), turn)


@pytest.mark.parametrize("write", [ang, ctf])
def test_text_formats_agree_with_orix(tmp_path, write):
    from orix.io import load

    path = write(tmp_path / f"map.{write.__name__}")
    if write is ang:
        path.write_text(
            "# Phase 1\n# Formula Ni\n# LatticeConstants 3 3 3 90 90 90\n"
            + ONE_PHASE
            + lines(*RADIANS.T, X, Y, 99, 0.5, 0, 7, 1.2)
        )
    ours = read_ebsd(path, phase=1, hexagonal_x="a")
    theirs = load(path).rotations.to_matrix()
    np.testing.assert_allclose(to_matrices(ours.quaternions)[4:], theirs[4:], atol=1e-5)


def test_hexagonal_ang_with_marks_for_unindexed_points(tmp_path):
    x, y = Grid((4, 5), (1, 0.866), stagger=0.5).positions(np.arange(20)).T
    angles, confidence = RADIANS.copy(), np.ones(20)
    angles[0], confidence[1] = 12.56637, -1
    rows = lines(*angles.T, x, y, 99, confidence, 0).splitlines(keepends=True)
    del rows[19], rows[9]  # every second row is one point shorter
    (path := tmp_path / "map.ang").write_text(ONE_PHASE + "".join(rows))
    ebsd = read_ebsd(path)
    assert ebsd.grid.stagger == 0.5
    assert ebsd.status.tolist() == [0, 0] + [1] * 7 + [-2] + [1] * 9 + [-2]


def test_points_guessed_by_a_clean_up_are_not_taken_as_measured(tmp_path):
    path = ctf(tmp_path / "map.ctf")
    path.write_text(path.read_text().replace("1\t0\t0\t8\t0", "1\t0\t0\t0\t3"))
    assert read_ebsd(path, phase=1).status[0] == 0


def test_the_data_overrule_the_header(tmp_path):
    path = ang(tmp_path / "map.ang")
    path.write_text(path.read_text().replace("XSTEP: 0.5", "XSTEP: 0.1")[:-20])
    with pytest.warns(DataWarning) as caught:
        assert read_ebsd(path, phase=1).grid.step[0] == pytest.approx(0.5)
    for warning, words in zip(caught, ["not a whole row", "cut short", "step as 0.1"], strict=True):
        assert words in str(warning.message)


def test_angles_in_the_other_unit_are_recognised(tmp_path):
    (path := tmp_path / "map.ang").write_text(ANG + lines(*DEGREES.T, X, Y, 99, 0.5, NUMBERS))
    with pytest.warns(DataWarning, match="read as degrees"):
        assert_is_the_map(read_ebsd(path, phase=1), 0)
    header = ctf(path).read_text().partition("MAD")[0]
    path.write_text(header + "MAD\n" + lines(NUMBERS, X, Y, 8, 0, *RADIANS.T, 0.5))
    with pytest.warns(DataWarning, match="read as radians"):
        assert_is_the_map(read_ebsd(path, phase=1), 30)


@pytest.mark.parametrize(
    ("write", "damage", "message"),
    [
        (ang, lambda content: content.replace(b" 99 ", b" ", 1), "line 11 should hold 10"),
        (ang, lambda content: content.replace(b" 99 ", b" ?? ", 1), "line 11 should hold 10"),
        (ang, lambda content: content.replace(b"62", b"20", 1), "--symmetry"),
        (ang, lambda content: ANG.encode(), "no rows"),
        (ctf, lambda content: content.replace(b"Euler2", b"Tilt"), "names the columns"),
        (crc, lambda content: content[:-3], "bytes"),
        (h5oina, lambda content: content[:2000], "damaged"),
    ],
)
def test_damage_is_named(tmp_path, write, damage, message):
    path = write(tmp_path / f"map.{write.__name__}")
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(InputError, match=f"map.*{message}"):
        read_ebsd(path, phase=1)


def test_a_cpr_needs_its_crc(tmp_path):
    crc(tmp_path / "map").unlink()
    with pytest.raises(InputError, match=r"map\.crc is missing"):
        read_ebsd(tmp_path / "map.cpr")


@pytest.mark.parametrize("archive", ["gztar", "zip", None])
def test_slices_are_stacked_in_order_and_in_the_frame_given(tmp_path, archive):
    y, x = np.mgrid[:6, :16].reshape(2, -1)
    (folder := tmp_path / "slices").mkdir()
    for z in range(11):
        angles = RADIANS[(x > 2 + z).astype(int)]
        (folder / f"s{z}.ang").write_text(ONE_PHASE + lines(*angles.T, x, y))
    source = (
        shutil.make_archive(tmp_path / "all", archive, tmp_path, "slices") if archive else folder
    )
    volume = read_stack(source, 0.5, "x,-y")
    np.testing.assert_allclose(volume.spacing, (1, 1, 0.5))
    assert (volume.grain_ids == 1).sum(axis=0)[0].tolist() == list(range(3, 14))
    expected = from_bunge(DEGREES[:2]) * (1, -1, -1)
    assert disorientation_angle(volume.orientations[1:] @ expected.mT, "cubic").max() < 0.01


def test_unrelated_slices_are_doubted(tmp_path):
    paths = [tmp_path / f"{z}.ang" for z in range(2)]
    for path, angles in zip(paths, RADIANS, strict=False):
        path.write_text(ONE_PHASE + lines(*angles, X, Y))
    with pytest.warns(DataWarning, match="Align the slices"):
        read_stack(paths, 1, "x,y")
    with pytest.raises(InputError, match="positive length"):
        read_stack(paths, 0, "x,y")
