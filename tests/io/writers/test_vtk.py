import numpy as np
import pytest

from gbe_jax.io.writers import vtk
from tests.vtp import read_vtp


@pytest.mark.parametrize("block", [48, 50, 1 << 22])
def test_vtk_reads_back_what_was_written(block, tmp_path, monkeypatch):
    monkeypatch.setattr(vtk, "_BLOCK_BYTES", block)
    rng = np.random.default_rng(0)
    points, corners = rng.normal(size=(20, 3)), rng.integers(20, size=(12, 4))
    data = {"energy": rng.uniform(size=12), "grain": np.arange(12), "normal": points[:12]}
    vtk.write_vtp(points, corners, data, tmp_path / "out.vtp")
    found = read_vtp(tmp_path / "out.vtp")
    np.testing.assert_allclose(found.points, points, rtol=1e-6)
    np.testing.assert_array_equal(found.corners, corners)
    assert (found.colour, list(found.cells)) == ("energy", list(data))
    for name, values in data.items():
        np.testing.assert_allclose(found.cells[name], values, rtol=1e-6)
