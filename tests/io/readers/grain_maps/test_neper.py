import gzip

import numpy as np
import pytest

from gbe_jax import DataWarning, InputError
from gbe_jax.crystal.rotations import from_bunge
from gbe_jax.io.readers.grain_maps import read_grain_map

pytestmark = pytest.mark.filterwarnings("error")

# Ids 10 and 32 are a line break and a space in binary, and 42 is a star.
IDS = np.random.default_rng(0).integers(0, 43, (4, 5, 6))
IDS[0, 0, :4] = 10, 32, 42, 42
ANGLES = np.random.default_rng(1).uniform(0, 180, (43, 3))


def words(values):
    return " ".join(map(str, np.ravel(values).tolist()))


def tesr(path, data=None, *, version="2.2", cell=None, general="3\n 6 5 4\n 0.5 1 2", more=b""):
    cell = f"*ori\n euler-bunge\n {words(ANGLES[1:])}\n *crysym\n cubic" if cell is None else cell
    head = f"***tesr\n **format\n {version}\n **general\n {general}\n *origin\n 1 1 1\n"
    data = f" ascii\n{words(IDS)}".encode() if data is None else data
    path.write_bytes(
        f"{head} **cell\n 42\n {cell}\n **data\n".encode() + data + more + b"\n***end\n"
    )
    return path


def assert_is_the_map(found, ids=IDS):
    np.testing.assert_array_equal(found.grain_ids, ids.T)
    held = IDS > 0
    np.testing.assert_allclose(
        found.orientations[ids[held]], from_bunge(ANGLES[IDS[held]]), atol=1e-9
    )
    np.testing.assert_array_equal([found.spacing, found.origin], [[0.5, 1, 2], [1.25, 1.5, 2]])


@pytest.mark.parametrize(
    ("name", "dtype"), [("binary8", "u1"), ("binary16", "<i2"), ("binary32_big", ">i4")]
)
def test_every_way_of_storing_the_voxels(tmp_path, name, dtype):
    path, raw, line = tmp_path / "map", IDS.astype(dtype).tobytes(), f" {name}\n".encode()
    assert_is_the_map(read_grain_map(tesr(path, line + raw)))
    assert_is_the_map(read_grain_map(tesr(path, raw, version=f"2.0 {name}")))
    (tmp_path / "map.raw").write_bytes(raw)
    assert_is_the_map(read_grain_map(tesr(path, line + b" *file map.raw")))
    path.write_bytes(gzip.compress(tesr(path).read_bytes().replace(b"\n", b"\r\n")))
    assert_is_the_map(read_grain_map(path))


# The values that Neper's manual gives for a turn of 30° about x.
@pytest.mark.parametrize(
    ("descriptor", "values"),
    [
        ("rodrigues", "0.267949192 0 0"),
        ("euler-bunge", "0 30 0"),
        ("euler-kocks", "270 30 90"),
        ("euler-roe", "270 30 90"),
        ("rotmat", "1 0 0 0 0.866025404 0.5 0 -0.5 0.866025404"),
        ("axis-angle", "1 0 0 30"),
        ("quaternion", "0.965925826 0.258819045 0 0"),
    ],
)
def test_descriptors_and_their_two_senses(tmp_path, descriptor, values):
    senses = [("2.2", "passive", 30), ("2.2", "active", -30), ("2.1", "active", 30)]
    for version, sense, degrees in [*senses, ("2.1", "passive", -30)]:
        cell = f"*ori\n {descriptor}:{sense}\n" + f"{values}\n" * 42 + "*crysym cubic"
        found = read_grain_map(tesr(tmp_path / "map", version=version, cell=cell))
        np.testing.assert_allclose(found.orientations[1], from_bunge([0, degrees, 0]), atol=1e-8)


def test_orientations_by_voxel_and_cells_under_their_own_ids(tmp_path):
    defined = np.ones(IDS.shape, int)
    defined[0, 0, 2] = 0
    angles = ANGLES[IDS] + 5 * (1 - defined[..., None])
    more = (
        f"\n **oridata\n euler-bunge\n ascii\n{words(angles)}\n **oridef\n ascii\n{words(defined)}"
    )
    assert_is_the_map(
        read_grain_map(tesr(tmp_path / "map", cell="*crysym cubic", more=more.encode()))
    )
    cell = f"*id {words(2 * np.arange(1, 43))}\n *ori e {words(ANGLES[1:])}"
    with pytest.warns(DataWarning, match="m-3m is assumed"):
        assert_is_the_map(read_grain_map(tesr(tmp_path / "map", cell=cell)), 2 * IDS)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": "3.0"}, "version 3.0 .* not supported"),
        ({"general": "2\n 6 5\n 1 1"}, "2 dimensions is not supported"),
        ({"general": "3\n 3000 3000 3000\n 1 1 1"}, "more than the limit"),
        ({"general": "3\n 6 5 5\n 1 1 1"}, "damaged.*120 numbers in place of 150"),
        ({"data": b" binary8\n" + bytes(range(50, 200))}, "damaged.*do not match its size"),
        ({"data": b" binary8\n *file ../map.raw"}, "outside its own folder"),
        ({"cell": ""}, "no orientations"),
    ],
)
def test_refusals(tmp_path, change, message):
    with pytest.raises(InputError, match=message):
        read_grain_map(tesr(tmp_path / "map", **change))


def test_polyhedra_are_refused_by_name(tmp_path):
    (path := tmp_path / "n10.tess").write_text("***tess\n **format\n 3.5\n")
    with pytest.raises(InputError, match="not supported: write it with -format tesr"):
        read_grain_map(path)


def test_a_raster_that_neper_wrote(shared_data):
    path = shared_data / "measured" / "maps_3d" / "n100-id1.tesr"
    found = read_grain_map(path, symmetry="cubic")
    assert found.grain_ids.shape == (54, 65, 75)
    assert np.unique(found.grain_ids).tolist() == list(range(1, 101))
    # Axes in a wrong order would shred the grains.
    assert all((np.diff(found.grain_ids, axis=axis) == 0).mean() > 0.9 for axis in range(3))
