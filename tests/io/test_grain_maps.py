import h5py
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from gbe_jax import InputError
from gbe_jax.crystal.rotations import from_bunge
from gbe_jax.errors import DataWarning
from gbe_jax.io.grain_maps import read_grain_map

pytestmark = pytest.mark.filterwarnings("error")

IDS = np.random.default_rng(0).integers(0, 5, (4, 5, 6))  # z, y, x
ANGLES = np.array([[0, 0, 0], [10, 20, 30], [200, 80, 45], [95, 130, 300], [330, 55, 170]])
ACTIVE = Rotation.from_euler("ZXZ", ANGLES, degrees=True)
TABLES = {"EulerAngles": np.radians(ANGLES), "Quats": ACTIVE.inv().as_quat()}
SPACING = [0.5, 1.0, 2.0]


def dream3d(path, version=8, name="AvgQuats", per_cell=False, phases=(0, 1, 1, 1, 1), codes=(1,)):
    with h5py.File(path, "w") as file:
        top = file.create_group({7: "DataContainers", 8: "DataStructure"}[version] + "/Any name")
        top["voxels/FeatureIds"] = IDS[..., None].astype(np.int32)
        top["kinds/CrystalStructures"] = np.array([999, *codes], np.uint32)[:, None]
        arrays = {name: TABLES[name.removeprefix("Avg")], "Phases": np.array(phases)[:, None]}
        for key, table in arrays.items():
            top[f"{'voxels' if per_cell else 'grains'}/{key}"] = table[IDS] if per_cell else table
        if version == 7:
            top["_SIMPL_GEOMETRY/SPACING"] = SPACING
        else:
            top.attrs["_SPACING"] = SPACING
    return path


def assert_is_the_map(grain_map):
    np.testing.assert_array_equal(grain_map.grain_ids, IDS.T)
    np.testing.assert_allclose(grain_map.orientations[1:], from_bunge(ANGLES[1:]), atol=1e-6)
    np.testing.assert_array_equal(grain_map.spacing, SPACING)


@pytest.mark.parametrize("version", [7, 8])
@pytest.mark.parametrize(
    ("name", "per_cell"),
    [("AvgQuats", False), ("AvgEulerAngles", False), ("EulerAngles", True), ("Quats", True)],
)
def test_dream3d(tmp_path, version, name, per_cell):
    assert_is_the_map(read_grain_map(dream3d(tmp_path / "map", version, name, per_cell)))


def test_labdct(tmp_path):
    quaternions = ACTIVE.as_quat()
    with h5py.File(tmp_path / "map", "w") as file:
        file["LabDCT/Data/GrainId"] = IDS
        file["LabDCT/Data/Rodrigues"] = (quaternions[:, :3] / quaternions[:, 3:])[IDS]
        file["LabDCT/Spacing"] = SPACING
        file["PhaseInfo/Phase01/SpaceGroup"] = [194]
    assert_is_the_map(grain_map := read_grain_map(tmp_path / "map"))
    assert grain_map.symmetry == "6/mmm"


def test_one_phase_is_chosen_with_its_symmetry(tmp_path):
    path = dream3d(tmp_path / "map", phases=(0, 2, 2, 1, 2), codes=(1, 0))
    with pytest.warns(DataWarning, match="Phase 2 is used.*--phase"):
        assert read_grain_map(path).symmetry == "6/mmm"
    cubic = read_grain_map(path, phase=1)
    assert cubic.symmetry == "m-3m"
    np.testing.assert_array_equal(cubic.grain_ids, np.array([0, -1, -1, 3, -1])[IDS.T])
    with pytest.raises(InputError, match=r"no phase 3.*1: m-3m.*2: 6/mmm"):
        read_grain_map(path, phase=3)


def test_an_unknown_structure_needs_a_symmetry(tmp_path):
    path = dream3d(tmp_path / "map", codes=(999,))
    with pytest.raises(InputError, match="--symmetry"):
        read_grain_map(path)
    assert read_grain_map(path, symmetry="mmm").symmetry == "mmm"


@pytest.mark.parametrize(
    ("lost", "message"),
    [
        ("voxels/FeatureIds", "neither a FeatureIds"),
        ("grains/AvgQuats", "no orientations"),
        ("_SIMPL_GEOMETRY", "incomplete"),
    ],
)
def test_a_missing_array_is_named(tmp_path, lost, message):
    with h5py.File(dream3d(tmp_path / "map", version=7), "a") as file:
        del file[f"DataContainers/Any name/{lost}"]
    with pytest.raises(InputError, match=f"map.*{message}"):
        read_grain_map(tmp_path / "map")


def test_a_cut_file_and_a_text_file(tmp_path):
    path = dream3d(tmp_path / "map")
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(InputError, match="damaged"):
        read_grain_map(path)
    path.write_text("1 2 3")
    with pytest.raises(InputError, match="not an HDF5 file"):
        read_grain_map(path)


@pytest.mark.parametrize(("version", "top"), [(7, "DataContainers"), (8, "DataStructure")])
def test_dream3ds_own_quaternions_agree_with_its_angles(shared_data, version, top):
    path = shared_data / "measured" / "dream3d" / f"2phase_irregularGrid_v{version}.dream3d"
    with h5py.File(path) as file:
        angles = file[f"{top}/SyntheticVolumeDataContainer/Grain Data/EulerAngles"][1:]
    found = read_grain_map(path, phase=1).orientations[1:]
    np.testing.assert_allclose(found, from_bunge(angles, degrees=False), atol=1e-5)


def test_labdcts_orientations_agree_with_its_colours(shared_data):
    path = shared_data / "measured" / "labdct_Al1050" / "lab_dct_Al1050.h5"
    grain_map = read_grain_map(path)
    grains, first = np.unique(grain_map.grain_ids.T, return_index=True)
    with h5py.File(path) as file:
        red, green, blue = file["LabDCT/Data/IPF001"][()].reshape(-1, 3)[first[1:]].T
    # Along the sample's z, ⟨001⟩ is red, ⟨101⟩ green and ⟨111⟩ blue.
    low, middle, high = np.sort(np.abs(grain_map.orientations[grains[1:], :, 2])).T
    for colour, nearness in [(red, high - middle), (green, middle - low), (blue, low)]:
        assert np.corrcoef(colour, nearness)[0, 1] > 0.8
