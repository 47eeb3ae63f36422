from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gbe_jax
from gbe_jax.crystal.boundaries import equivalents
from gbe_jax.errors import DataWarning
from gbe_jax.paper.aggregation import bin_points


@given(st.integers(3, 400), st.integers(1, 5), st.sampled_from([0, 6]))
def test_bins_hold_three_to_five_points_even_with_ties(count, inputs, decimals):
    points = np.random.default_rng(count).normal(size=(count, inputs)).round(decimals)
    assert set(np.bincount(bin_points(points))) <= {3, 4, 5}


def test_bins_gather_neighbours():
    rng = np.random.default_rng(0)
    clusters = rng.permutation(np.arange(16).repeat(4))
    labels = bin_points(np.column_stack(np.divmod(clusters, 4)) + rng.uniform(0, 0.1, (64, 2)))
    assert len(set(zip(labels, clusters, strict=True))) == 16


@pytest.fixture(scope="module")
def aggregated(small_set):
    return gbe_jax.block_aggregation(small_set[0])


def test_beats_a_constant(small_set, aggregated):
    truth = small_set[1] / small_set[1].mean()
    assert aggregated.energies.mean() == pytest.approx(1)
    assert np.std(aggregated.energies - truth) < 0.9 * truth.std()


def test_equivalent_descriptions_get_the_fitted_energy(small_set, aggregated):
    boundary = small_set[0].boundaries[7]
    described = equivalents(boundary.misorientations[0], boundary.normals_crystal[0], "m-3m")
    energies = aggregated.predict(gbe_jax.Boundaries.from_crystal(*described))
    np.testing.assert_allclose(energies, aggregated.energies.ravel()[7])


def test_command_keeps_the_rows_of_a_junction_that_is_left_out(small_set, cli, tmp_path):
    junctions = small_set[0][[0, *range(300)]]
    orientations = junctions.orientations.copy()
    orientations[0, 1] = orientations[0, 0]
    gbe_jax.write_junctions(replace(junctions, orientations=orientations), tmp_path / "in.dat")
    with pytest.warns(DataWarning, match="left out junction 1"):
        expected = gbe_jax.block_aggregation(gbe_jax.read_junctions(tmp_path / "in.dat")).energies
    assert cli("aggregate", tmp_path / "in.dat", "-o", tmp_path / "out.csv").code == 0
    table = np.genfromtxt(tmp_path / "out.csv", delimiter=",", names=True)
    np.testing.assert_allclose(table["energy"], expected.ravel(), rtol=1e-6)
    assert np.isnan(table["energy"]).nonzero()[0].tolist() == [0, 1, 2]
