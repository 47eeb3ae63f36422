import jax
import numpy as np
import pytest

from gbe_jax import _compilation
from gbe_jax._compilation import compiler_options, quick_jit
from gbe_jax.inference.results import Fit


@pytest.fixture(autouse=True)
def as_users_have_it(monkeypatch):
    jax.devices()  # so that XLA has read the flags of the suite
    monkeypatch.delenv("XLA_FLAGS", raising=False)


def test_a_quick_program_can_be_part_of_another():
    square = quick_jit(lambda x: x**2)
    assert square(3.0) == 9
    assert jax.jit(jax.grad(square))(3.0) == 6


def test_only_the_options_that_xla_refuses_are_left_out(monkeypatch):
    known = {"xla_backend_optimization_level": 0}
    monkeypatch.setitem(_compilation._CPU_OPTIONS, "loops", known | {"xla_no_such_option": True})
    assert compiler_options("loops", "cpu") == known
    np.testing.assert_array_equal(quick_jit(abs, effort="loops")(np.array([-1, 2])), [1, 2])


def test_other_platforms_and_a_users_own_level_get_no_options(monkeypatch):
    assert compiler_options("products", "cpu") and not compiler_options("products", "gpu")
    monkeypatch.setenv("XLA_FLAGS", "--xla_backend_optimization_level=2")
    assert not compiler_options("products", "cpu")


def test_a_fit_with_the_options_that_users_get_agrees(spawn, small_file, small_folder, tmp_path):
    """The rest of the suite sets XLA_FLAGS, which turns those options off."""
    process = spawn("-m", "gbe_jax", "fit", small_file, "-o", tmp_path, "--draws", 300)
    printed, _ = process.communicate(timeout=500)
    assert process.returncode == 0, printed
    ours, theirs = (
        np.loadtxt(folder / "energies.csv", delimiter=",", skiprows=1, usecols=(2, 3, 4))
        for folder in (small_folder, tmp_path)
    )
    widths = ours[:, 2:] - ours[:, 1:2]
    assert np.abs((theirs - ours) / widths).max() < 0.1
    before, after = (Fit.open(folder).fixed["level_scale"] for folder in (small_folder, tmp_path))
    np.testing.assert_allclose(after, before, rtol=0.01)
