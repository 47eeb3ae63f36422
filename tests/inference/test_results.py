import pickle
import shutil
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest

from gbe_jax import InputError
from gbe_jax.inference.results import FORMAT_VERSION, Fit
from gbe_jax.io.netcdf import read_tree, write_tree

SAVED = Path(__file__).parents[1] / "saved"
SAMPLE = SAVED / "format-2-symmetric.nc"


def test_a_fit_survives_a_round_trip(tmp_path):
    fit = Fit.open(SAMPLE)
    fit.save(tmp_path / "posterior.nc")
    for source in (tmp_path, str(tmp_path / "posterior.nc"), fit.to_inference_data()):
        assert Fit.open(source).to_tree().identical(fit.to_tree())


def test_ids_positions_and_lengths_are_saved(tmp_path):
    fit = Fit.open(SAMPLE)
    numbers = np.arange(3 * len(fit.junctions)).reshape(-1, 3)
    known = {
        "grain_ids": np.where(numbers % 7, 2**40 + numbers, -1),
        "positions": numbers / 8,
        "lengths": np.where(numbers[:, 0] % 2, 2.5, np.nan),
        "sources": numbers[:, 0] // 30,
    }
    replace(fit, junctions=replace(fit.junctions, **known)).save(tmp_path / "posterior.nc")
    for name, array in known.items():
        np.testing.assert_array_equal(
            getattr(Fit.open(tmp_path).junctions, name), array, strict=True
        )


def test_a_selection_of_draws_is_still_a_fit():
    tree = read_tree(SAMPLE)
    tree["posterior"] = tree["posterior"].isel(chain=1, draw=slice(2, 5))
    expected = Fit.open(SAMPLE).posterior["beta"][1, 2:5]
    np.testing.assert_array_equal(Fit.open(tree).coefficients, expected)


def newer(tree):
    tree.attrs["format_version"] = FORMAT_VERSION + 1


def foreign(tree):
    del tree.attrs["format_version"], tree["posterior"].attrs["format_version"]


def without_field(tree):
    del tree["field"]


def with_nan(tree):
    tree["posterior/beta"][0, 0, 0] = np.nan


def shorter(tree):
    tree["posterior"] = tree["posterior"].isel(coefficient=slice(1, None))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (newer, "is newer than .* Upgrade gbe-jax"),
        (foreign, "has no format version"),
        (without_field, "lacks 'field'"),
        (with_nan, "holds a NaN"),
        (shorter, "beta has shape"),
    ],
)
def test_a_file_with_the_wrong_content_is_explained(tmp_path, change, message):
    tree = read_tree(SAMPLE)
    change(tree)
    write_tree(tree, tmp_path / "posterior.nc")
    with pytest.raises(InputError, match=f"posterior.nc .*{message}"):
        Fit.open(tmp_path)


def test_a_file_that_hdf5_changed_in_place_is_not_called_damaged(tmp_path):
    with h5py.File(shutil.copy(SAMPLE, tmp_path), "r+") as file:
        file.attrs.modify("format_version", 99)
    with pytest.raises(InputError, match="format version 99"):
        Fit.open(tmp_path / SAMPLE.name)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


@pytest.mark.parametrize(
    "damage", ["empty", "cut", "one bit", "one bit, no seal", "text", "pickle"]
)
def test_a_damaged_file_is_named_and_never_unpickled(tmp_path, damage):
    content = SAMPLE.read_bytes()
    at = content.index(Fit.open(SAMPLE).coefficients[3, 0].tobytes())
    flipped = content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :]
    damaged = {
        "empty": b"",
        "cut": content[: len(content) // 2],
        "one bit": flipped,
        "one bit, no seal": flipped[:-5],
        "text": content.replace(b"m-3m", b"6/mm"),
        "pickle": pickle.dumps(Trap(tmp_path / "sprung")),
    }
    (tmp_path / "posterior.nc").write_bytes(damaged[damage])
    with pytest.raises(InputError, match=r"posterior\.nc: it is damaged"):
        Fit.open(tmp_path)
    assert not (tmp_path / "sprung").exists()


def test_other_things_are_not_fits(tmp_path):
    with pytest.raises(InputError, match=r"posterior\.nc does not exist"):
        Fit.open(tmp_path)
    with pytest.raises(InputError, match="but got dict"):
        Fit.open({})
