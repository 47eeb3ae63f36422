import gc

import jax
import numpy as np
import pytest

from gbe_jax import _compilation
from gbe_jax._compilation import compiler_options, quick_jit
from gbe_jax.inference.results import Fit


@pytest.fixture(autouse=True)
def as_users_have_it(monkeypatch):
    jax.devices()  # so that XLA has read the flags of the suite
    for name in ("XLA_FLAGS", "JAX_DISABLE_MOST_OPTIMIZATIONS"):
        monkeypatch.delenv(name, raising=False)


def test_a_quick_program_can_be_part_of_another():
    square = quick_jit(lambda x: x**2)
    assert square(3.0) == 9
    assert jax.jit(jax.grad(square))(3.0) == 6


def test_the_code_for_old_shapes_is_released():
    double, backend = quick_jit(lambda x: 2 * x), jax.devices()[0].client
    counts = []
    for size in range(1, 3 * _compilation._MOST_KEPT):
        double(np.ones(size, np.float32))
        if size % _compilation._MOST_KEPT == 0:
            gc.collect()
            counts.append(len(backend.live_executables()))
    assert counts[1] <= counts[0]


def test_only_the_options_that_xla_refuses_are_left_out(monkeypatch):
    known = {"xla_backend_optimization_level": 0}
    monkeypatch.setitem(_compilation._CPU_OPTIONS, "loops", known | {"xla_no_such_option": True})
    found = compiler_options("loops", "cpu")
    assert known.items() <= found.items() and "xla_no_such_option" not in found
    np.testing.assert_array_equal(quick_jit(abs, effort="loops")(np.array([-1, 2])), [1, 2])


def test_other_platforms_and_a_users_own_level_get_no_options(monkeypatch):
    assert compiler_options("products", "cpu") and not compiler_options("products", "gpu")
    monkeypatch.setenv("XLA_FLAGS", "--xla_backend_optimization_level=2")
    assert not compiler_options("products", "cpu")


@pytest.mark.long
def test_a_fit_with_the_options_that_users_get_agrees(spawn, small_file, small_folder, tmp_path):
    """The rest of the suite compiles all other programs with less care."""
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
