import numpy as np
import pandas as pd
import pytest
from scipy.spatial.transform import Rotation

from gbe_jax import DataWarning, GrainMap, InputError
from gbe_jax.crystal.rotations import from_bunge
from gbe_jax.io.readers.grain_lists import load_grains

ANGLES = np.array([[10.5, 20, 30], [200, 80.25, 45]])


@pytest.mark.parametrize(
    ("text", "ids"),
    [
        ("phi1,Phi,phi2\n10.5,20,30\n200,80.25,45\n", [1, 2]),
        ("PHI2;Grain ID;size;phi1 (°);Phi\n30;7;1;10,5;20\n45;0;2;200;80,25\n", [7, 0]),
        ("# two grains\n10.5 20 30\n200 80.25 45\n", [1, 2]),
        ("Texture File\n\nfrom 2 grains\nB 2\n10.5 20 30 1.0\n200 80.25 45 1.0\n", [1, 2]),
    ],
)
def test_files(text, ids, tmp_path):
    (tmp_path / "grains").write_text(text, encoding="utf-8")
    found = load_grains(tmp_path / "grains", "m-3m")
    assert found.ids.tolist() == ids
    np.testing.assert_allclose(found.orientations, from_bunge(ANGLES), atol=1e-12)


def test_objects():
    for grains, options in [
        (pd.DataFrame(np.radians(ANGLES), columns=["phi1", "Phi", "phi2"]), {"radians": True}),
        (ANGLES, {}),
        (Rotation.from_euler("ZXZ", ANGLES, degrees=True), {"active": True}),
    ]:
        found = load_grains(grains, "m-3m", **options)
        np.testing.assert_allclose(found.orientations, from_bunge(ANGLES), atol=1e-12)
    with pytest.warns(DataWarning, match="radians"):
        load_grains(np.radians(ANGLES), "m-3m")
    with pytest.raises(InputError, match="no use for --phase"):
        load_grains(ANGLES, "m-3m", phase=1)
    with pytest.raises(InputError, match="the map is of m-3m"):
        load_grains(GrainMap.from_arrays(np.ones((2, 2, 2), int), ANGLES), "6/mmm")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 10 20 30\n2 40 50 60\n", "line 1 is not 3 numbers"),
        ("r1,r2,r3\n0.1,0.2,0.3\n", "line 1 is not 3 numbers"),
        ("phi1,phi2\n10,20\n", "Phi is missing"),
        ("phi1,Phi,phi2\n10,20,30\n10,,30\n", "line 3: an angle is missing"),
        ("id,phi1,Phi,phi2\n4,10,20,30\n4,10,25,30\n", "line 3: this id"),
        ("id,phi1,Phi,phi2\n4.5,10,20,30\n", "line 2: a grain's id"),
    ],
)
def test_bad_files_are_explained(text, message, tmp_path):
    (tmp_path / "grains").write_text(text)
    with pytest.raises(InputError, match=message):
        load_grains(tmp_path / "grains", "m-3m")
