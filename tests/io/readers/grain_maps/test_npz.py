import zipfile

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import gbe_jax
from gbe_jax import DataWarning, GrainMap, InputError
from gbe_jax.io.readers.grain_maps import read_grain_map

pytestmark = pytest.mark.filterwarnings("error")

Z, Y, X = np.indices((18, 20, 22)) - 9.6
IDS = 1 + np.argmax([X, -X + 2 * Y + 0.3 * Z, -X - Y], axis=0)
ANGLES = np.array([(0, 0, 0), (10, 20, 30), (200, 80, 45), (95, 130, 300)])
ACTIVE = Rotation.from_euler("ZXZ", ANGLES, degrees=True)
STATED = {"spacing": (1, 1, 1.5), "axes": "zyx", "symmetry": "6/mmm"}
EXPECTED = GrainMap.from_arrays(IDS, ANGLES, **STATED)


def saved(tmp_path, **arrays):
    np.savez_compressed(tmp_path / "map.npz", **arrays)
    return tmp_path / "map.npz"


def assert_is_the_map(found):
    np.testing.assert_array_equal(found.grain_ids, EXPECTED.grain_ids)
    np.testing.assert_allclose(found.orientations[1:], EXPECTED.orientations[1:], atol=1e-9)
    assert (found.symmetry, found.spacing.tolist()) == ("6/mmm", [1, 1, 1.5])


@pytest.mark.parametrize(
    ("arrays", "options"),
    [
        ({"grain_ids": IDS, "orientations": ANGLES}, {}),
        ({"phi": IDS.astype("u1"), "euler_angles": np.radians(ANGLES)[IDS]}, {"radians": True}),
        ({"labels": 1.0 * IDS, "orientations": ACTIVE.inv().as_matrix()}, {}),
        ({"ids": IDS, "quats": ACTIVE.as_quat()}, {"form": "xyzw:active"}),
        (
            {"a": IDS.T, "b": IDS.T, "g": ANGLES},
            {"grain_ids": "b", "orientations": "g", "axes": "xyz"},
        ),
    ],
)
def test_arrays_are_found_and_understood(tmp_path, arrays, options):
    assert_is_the_map(read_grain_map(saved(tmp_path, **arrays, **STATED), **options))


def test_objects_in_place_of_arrays():
    assert_is_the_map(GrainMap.from_arrays(IDS, ACTIVE, active=True, **STATED))
    assert_is_the_map(
        GrainMap.from_arrays(IDS, ACTIVE.as_quat()[IDS], form="xyzw", active=True, **STATED)
    )


def test_the_command_says_what_it_assumes(cli, tmp_path):
    path, output = saved(tmp_path, grain_ids=IDS, orientations=ANGLES), tmp_path / "out.dat"
    with pytest.warns(DataWarning) as caught:
        read_grain_map(path)
    assert "(z, y, x) and made of cubic voxels" in str(caught[0].message)
    assert "m-3m is assumed" in str(caught[1].message)
    flags = "--spacing", "1,1,1.5", "--axes", "zyx", "--symmetry", "6/mmm"
    assert cli("extract", path, "-o", output, *flags).code == 0
    found, expected = gbe_jax.read_junctions(output), gbe_jax.extract_junctions(EXPECTED)
    np.testing.assert_allclose(found.normals_sample, expected.normals_sample, atol=1e-8)


@pytest.mark.parametrize(
    ("arrays", "options", "message"),
    [
        ({}, {}, "no orientations"),
        ({"orientations": np.radians(ANGLES)}, {}, "say --radians or --degrees"),
        ({"orientations": ANGLES}, {"radians": True}, "too large for radians"),
        ({"orientations": ANGLES[1:]}, {}, "a row for each grain id from 0"),
        ({"rodrigues": ANGLES}, {}, "give --form"),
        ({"rodrigues": ANGLES}, {"form": "rodrigues"}, "then :active"),
        ({"euler": ANGLES, "euler_2": ANGLES}, {}, "one of 'euler', 'euler_2'"),
        ({"orientations": ANGLES.astype(object)}, {}, "Python objects"),
        ({"orientations": ANGLES}, {"spacing": "1 mm"}, "three lengths"),
    ],
)
def test_refusals(tmp_path, arrays, options, message):
    with pytest.raises(InputError, match=message):
        read_grain_map(saved(tmp_path, grain_ids=IDS, **arrays, **STATED), **options)


def test_a_huge_map_is_refused_by_its_header(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "map.npz", "w") as archive:
        with archive.open("grain_ids.npy", "w") as file:
            header = {"descr": "<i4", "fortran_order": False, "shape": (3000,) * 3}
            np.lib.format.write_array_header_1_0(file, header)
        archive.writestr("notes.txt", "")
    with pytest.raises(InputError, match="more than the limit of 2,000,000,000"):
        read_grain_map(path)


def test_a_map_that_cannot_fit_in_memory_is_not_read(tmp_path, monkeypatch):
    path = saved(tmp_path, grain_ids=IDS, orientations=ANGLES, **STATED)
    monkeypatch.setattr("os.sysconf", lambda name: 100, raising=False)
    with pytest.raises(InputError, match=r"map.npz is too large for this machine's memory"):
        gbe_jax.extract_junctions(path)


def test_id_0_is_told_from_the_outside_and_from_gaps():
    rng = np.random.default_rng(0)
    points = np.indices((30,) * 3).reshape(3, -1).T
    ids = np.linalg.norm(points[:, None] - rng.uniform(0, 30, (12, 3)), axis=-1).argmin(axis=1)
    ids, angles = ids.reshape(30, 30, 30), rng.uniform(0, 180, (13, 3))
    for first in range(4):
        with pytest.warns(DataWarning, match="id 0 fills one compact region"):
            GrainMap.from_arrays((ids + first) % 12, angles)
    x, y, _ = np.indices(ids.shape) - 14.5
    walls = ids != np.roll(ids, 1, axis=0)
    for empty in (x**2 + y**2 > 16**2, walls, rng.random(ids.shape) < 0.1, x < -11):
        GrainMap.from_arrays(np.where(empty, 0, ids + 1), angles)
