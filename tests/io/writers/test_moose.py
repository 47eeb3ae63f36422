import numpy as np
import pytest

from gbe_jax import DataWarning
from gbe_jax.io.writers.moose import write_moose


@pytest.mark.filterwarnings("error")
def test_two_short_lines_and_then_three_matrices(tmp_path):
    energies = np.array([[0, 0.7, 0.9], [0.7, 0, 0.4], [0.9, 0.4, 0]])
    write_moose(energies, 2.5e-6, 0.23, tmp_path / "gb.txt")
    *header, numbers = (tmp_path / "gb.txt").read_bytes().split(b"\n", 2)
    assert max(map(len, header)) < 254
    expected = [energies, np.full((3, 3), 2.5e-6), np.full((3, 3), 0.23)]
    np.testing.assert_allclose(np.array(numbers.split(), float), np.ravel(expected))


def test_energies_too_low_for_its_parameters_are_counted(tmp_path):
    energies = np.array([[0, 0.1, 0.9], [0.1, 0, 0.4], [0.9, 0.4, 0]])
    with pytest.warns(DataWarning, match="below about 0.15 .* 1 of these 3"):
        write_moose(energies, 2.5e-6, 0.23, tmp_path / "gb.txt")
