import pickle

import numpy as np
import xarray as xr

from gbe_jax import Boundaries, predict


def test_pandas_gets_one_row_a_boundary(small_fit, small_set, tmp_path):
    found = predict(small_fit, small_set[0][:2])
    assert found["capillarity"].dims == ("boundary", "sample_axis")
    for frame in (found.to_dataframe(), pickle.loads(pickle.dumps(found)).to_pandas()):
        assert frame.shape == (6, 6)
        np.testing.assert_array_equal(frame.filter(like="capillarity_"), found["capillarity"])
    assert len(found.isel(boundary=[1, 2]).to_dataframe()) == 2
    found.to_netcdf(tmp_path / "out.nc")
    assert xr.load_dataset(tmp_path / "out.nc").equals(found)


def test_names_label_their_rows(small_fit):
    frame = predict(small_fit, ["Σ5 (310)", "Σ3 (100)"], capillarity=False).to_dataframe()
    boundaries = Boundaries.from_names(frame["name"])
    labels = boundaries.describe()
    assert list(frame) == ["name", *labels, "energy", "lower", "upper"]
    assert frame["plane_b"].tolist() == labels["plane_b"].tolist()
    np.testing.assert_allclose(frame["energy"], predict(small_fit, boundaries)["energy"])
