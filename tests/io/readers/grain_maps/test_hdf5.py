import h5py
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from gbe_jax import InputError
from gbe_jax.crystal.rotations import from_bunge, to_bunge
from gbe_jax.crystal.symmetry import disorientation_angle, laue_rotations
from gbe_jax.errors import DataWarning
from gbe_jax.io.readers.grain_maps import read_grain_map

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


@pytest.mark.parametrize("name", ["Rodrigues", "Quaternion", "EulerZXZ", "EulerZYZ"])
def test_labdct(tmp_path, name):
    quaternions, turns = ACTIVE.as_quat(scalar_first=True), ACTIVE[[1, 1, 2, 3, 4]]
    forms = {"Quaternion": quaternions, "Rodrigues": quaternions[:, 1:] / quaternions[:, :1]}
    forms |= {f"Euler{axes}": turns.as_euler(axes) for axes in ("ZXZ", "ZYZ")}
    with h5py.File(tmp_path / "map", "w") as file:
        file["LabDCT/Data/GrainId"] = IDS
        file[f"LabDCT/Data/{name}"] = forms[name][IDS]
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
    with pytest.raises(InputError, match=r"no phase 3.*1, m-3m.*2, 6/mmm"):
        read_grain_map(path, phase=3)


def test_an_unknown_structure_needs_a_symmetry(tmp_path):
    path = dream3d(tmp_path / "map", codes=(999,))
    with pytest.raises(InputError, match="--symmetry"):
        read_grain_map(path)
    assert read_grain_map(path, symmetry="mmm").symmetry == "mmm"


@pytest.mark.parametrize(
    ("lost", "message"),
    [
        ("voxels/FeatureIds", "no FeatureIds array"),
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


TOP = "DataStructure/Any name"
OTHER = np.radians(np.random.default_rng(1).uniform(0, 180, (9, 3)))


def edited(path, version=8, **arrays):
    """The usual map, with arrays added or replaced. A double underscore is a slash."""
    with h5py.File(dream3d(path, version, "AvgEulerAngles"), "a") as file:
        top = file[TOP if version == 8 else "DataContainers/Any name"]
        for name, values in arrays.items():
            top.pop(name := name.replace("__", "/"), None)
            if values is not None:
                top[name] = values
    return path


@pytest.mark.parametrize("group", ["a", "z"])
def test_a_table_is_tied_to_its_ids_whatever_its_name(tmp_path, group):
    path, rival = tmp_path / "map", f"{group}__AvgEulerAngles"
    assert_is_the_map(read_grain_map(edited(path, **{rival: OTHER})))
    with pytest.raises(InputError, match=f"several tables.*--orientations.*{group}/AvgEuler"):
        read_grain_map(edited(path, **{rival: OTHER[:5]}))
    assert_is_the_map(read_grain_map(path, orientations="grains/AvgEulerAngles"))

    # Voxels settle it, though they are noisy, and stored as any of their equivalents.
    rng = np.random.default_rng(0)
    noise = Rotation.from_rotvec(rng.normal(0, 0.01, (*IDS.shape, 3))).as_matrix()
    equivalents = rng.choice(laue_rotations("m-3m"), IDS.shape)
    voxels = to_bunge(noise @ equivalents @ from_bunge(ANGLES)[IDS], degrees=False)
    assert_is_the_map(
        read_grain_map(edited(path, voxels__EulerAngles=voxels, **{rival: OTHER[:5]}))
    )


def test_a_stale_table_gives_way_to_the_voxels(tmp_path):
    angles = np.radians(ANGLES)
    stale = angles[[0, 1, 2, 4, 3]]
    path = edited(tmp_path / "map", voxels__EulerAngles=angles[IDS], grains__AvgEulerAngles=stale)
    with pytest.warns(DataWarning, match="no table .* agrees with the voxels"):
        assert_is_the_map(read_grain_map(path))
    assert_is_the_map(read_grain_map(edited(path, voxels__EulerAngles=0 * angles[IDS])))


def test_the_only_table_may_belong_to_another_segmentation(tmp_path):
    path = edited(tmp_path / "map", grains__AvgEulerAngles=OTHER, voxels__Subgrains=2 * IDS)
    with pytest.raises(InputError, match=r"9 rows, which fits .*Subgrains"):
        read_grain_map(path)
    with pytest.raises(InputError, match="too few rows"):
        read_grain_map(edited(path, grains__AvgEulerAngles=OTHER[:4]))


def test_arrays_under_other_names(tmp_path):
    path = tmp_path / "map"
    assert_is_the_map(read_grain_map(edited(path, voxels__FeatureIds=None, voxels__GrainID=IDS)))
    quaternions = ACTIVE.as_quat(scalar_first=True)
    edited(path, voxels__FeatureIds=None, voxels__A=0 * IDS, voxels__B=IDS, grains__Q=quaternions)
    with pytest.raises(InputError, match=r"--grain-ids one of .*/A', .*/B'"):
        read_grain_map(path)
    with pytest.raises(InputError, match="give --form"):
        read_grain_map(path, grain_ids="B", orientations="Q")
    assert_is_the_map(read_grain_map(path, grain_ids="B", orientations="Q", form="wxyz:active"))
    with pytest.raises(InputError, match="several grain maps"):
        read_grain_map(edited(path, copy__FeatureIds=IDS))


def test_degrees(tmp_path):
    path = edited(tmp_path / "map", grains__AvgEulerAngles=ANGLES)
    assert_is_the_map(read_grain_map(path, degrees=True))
    with pytest.warns(DataWarning, match="read as degrees"):
        assert_is_the_map(read_grain_map(path))


def test_inverse_orientations_are_inverted_before_they_are_averaged(tmp_path):
    equivalents = np.random.default_rng(0).choice(laue_rotations("m-3m"), IDS.shape)
    voxels = to_bunge((equivalents @ from_bunge(ANGLES)[IDS]).mT, degrees=False)
    path = edited(tmp_path / "map", grains__AvgEulerAngles=None, voxels__EulerAngles=voxels)
    apart = read_grain_map(path, active=True).orientations[1:] @ from_bunge(ANGLES[1:]).mT
    assert disorientation_angle(apart, "m-3m").max() < 1e-3


@pytest.mark.parametrize("options", [{}, {"symmetry": "2/m"}])
def test_dream3ds_two_fold_axis_is_y(tmp_path, options):
    grains = from_bunge(ANGLES)
    grains[2] = np.diag([-1, 1, -1]) @ grains[1]
    angles = to_bunge(grains, degrees=False)
    path = edited(
        tmp_path / "map", grains__AvgEulerAngles=angles, kinds__CrystalStructures=[999, 5]
    )
    found = read_grain_map(path, **options)
    assert (found.symmetry, found.read_as.monoclinic_axis) == ("2/m", "y")
    assert disorientation_angle(found.orientations[1] @ found.orientations[2].T, "2/m") < 1e-3
    np.testing.assert_allclose(found.orientations[1:, 2], grains[1:, 1], atol=1e-9)


def test_a_rectilinear_grid_is_read_if_it_is_even(tmp_path):
    faces = [3 + step * np.arange(n + 1) for step, n in zip(SPACING, IDS.shape[::-1], strict=True)]
    arrays = {f"_SIMPL_GEOMETRY__{a}Bounds": each for a, each in zip("xyz", faces, strict=True)}
    path = edited(tmp_path / "map", 7, _SIMPL_GEOMETRY__SPACING=None, **arrays)
    assert_is_the_map(found := read_grain_map(path))
    np.testing.assert_allclose(found.origin, [3.25, 3.5, 4])
    with h5py.File(edited(path), "a") as file:
        del file[TOP].attrs["_SPACING"]
        for number, (axis, each) in enumerate(zip("XYZ", faces, strict=True), start=7):
            file[TOP].attrs[f"{axis} Bounds ID"] = number
            file[TOP].create_dataset(axis, data=each ** (number - 6)).attrs["ObjectId"] = number
    with pytest.raises(InputError, match=r"rectilinear grid whose steps along y .* not supported"):
        read_grain_map(path)


@pytest.mark.parametrize(
    ("dataset", "message"),
    [
        ({"shape": (3000,) * 3}, "27,000,000,000 voxels, more than the limit"),
        ({"shape": IDS.shape, "compression": 32001, "allow_unknown_filter": True}, "filter 32001"),
        ({"shape": (IDS.size, 1)}, "three-dimensional grid, the only layout that is supported"),
    ],
)
def test_a_valid_file_is_not_called_damaged(tmp_path, dataset, message):
    with h5py.File(path := edited(tmp_path / "map", voxels__FeatureIds=None), "a") as file:
        file[TOP].create_dataset("voxels/FeatureIds", dtype="i4", chunks=True, **dataset)
    with pytest.raises(InputError, match=message):
        read_grain_map(path)


@pytest.mark.parametrize(
    "name",
    [
        "two_tables.dream3d",
        "renamed_ids.dream3d",
        "degrees.dream3d",
        "labdct_quaternion.h5",
        "labdct_euler.h5",
    ],
)
def test_the_reference_faults(shared_data, name):
    clean = read_grain_map(shared_data / "faults" / "clean.dream3d")
    found = read_grain_map(shared_data / "faults" / name, degrees="degrees" in name)
    np.testing.assert_array_equal(found.grain_ids, clean.grain_ids)
    np.testing.assert_allclose(found.orientations[1:], clean.orientations[1:], atol=1e-5)
