import numpy as np
import pytest

from gbe_jax import Boundaries
from gbe_jax.crystal.boundaries import equivalents
from gbe_jax.crystal.embedding import embed
from gbe_jax.crystal.rotations import random_rotations, unit
from gbe_jax.crystal.symmetry import laue_rotations
from gbe_jax.evaluation.population import Census, compare_populations, share_within


def random_boundaries(count, seed=0):
    rng = np.random.default_rng(seed)
    return Boundaries(*random_rotations(rng, 2, count), unit(rng.normal(size=(count, 3))))


def points(boundaries):
    return embed(boundaries.misorientations, boundaries.normals_crystal)


def energies(boundaries, symmetry="m-3m"):
    """Low where either crystal presents a cube or basal plane."""
    normals = points(boundaries)[:, 9:].reshape(-1, 2, 3)
    return 1.2 - ((normals @ laue_rotations(symmetry)[:, :, 2].T) ** 4).mean(axis=(1, 2))


def compare(boundaries, symmetry="m-3m"):
    return compare_populations(Census.of(boundaries, symmetry), energies(boundaries, symmetry))


def test_the_share_of_a_ball_against_sampling():
    sample = points(random_boundaries(100_000))
    distances = np.linalg.norm(sample - sample[0], axis=1) / np.sqrt(2)
    for radius in (1.0, 1.5, 2.5):
        assert share_within(radius) == pytest.approx(np.mean(distances < radius), rel=0.1)
    assert share_within(0.02) == pytest.approx(share_within(0.01) * 2**5, rel=1e-3)


def test_counts_against_every_description():
    boundaries = random_boundaries(20_000)
    census = Census.of(boundaries, "m-3m")
    for one in Boundaries.from_names(["Σ3 (111)", "Σ11 (113)", "33@149 (257)"]):
        images = embed(*equivalents(one.misorientations[0], one.normals_crystal[0], "m-3m"))
        products = points(boundaries) @ np.unique(images.round(9), axis=0).T
        assert census.count_near(one) == (5 - products.max(axis=1) < np.radians(10) ** 2).sum()


@pytest.mark.parametrize("symmetry", ["m-3m", "6/mmm", "-1"])
def test_random_boundaries_have_a_population_of_one_and_no_correlation(symmetry):
    found = compare(random_boundaries(2000), symmetry)
    assert found.populations.mean() == pytest.approx(1, abs=0.1)
    assert abs(found.correlation()) < 0.2


def test_without_planes_only_misorientations_count():
    turns = random_boundaries(2000)
    boundaries = Boundaries.from_crystal(turns.misorientations, (0, 0, 1))
    found = compare_populations(Census.of(boundaries, "m-3m", has_planes=False), np.ones(2000))
    assert found.populations.mean() == pytest.approx(1, abs=0.05)


def test_a_boltzmann_population_is_recovered():
    pool = random_boundaries(100_000)
    weights = np.exp(-25 * energies(pool))
    kept = np.random.default_rng(0).uniform(size=len(pool)) < weights / weights.max()
    found = compare(pool[kept])
    assert found.correlation() < -0.7
    true = np.exp(-25 * found.energies) / weights.mean()
    assert np.median(found.populations / true) == pytest.approx(1, abs=0.15)


def test_many_records_of_one_pair_are_no_crowd():
    pairs, rng = random_boundaries(500), np.random.default_rng(1)
    exact = pairs[np.arange(500).repeat(4)]
    assert len(Census.of(exact, "m-3m").boundaries) == 500
    relabelled = laue_rotations("m-3m")[rng.integers(24, size=2000)] @ exact.orientations_a
    found = compare(Boundaries(exact.orientations_b, relabelled, exact.normals_sample))
    assert np.median(found.populations) < 1.15


def test_too_few_boundaries_or_a_constant_energy_give_no_figure():
    assert compare(random_boundaries(60)) is None
    census = Census.of(random_boundaries(120), "m-3m")
    assert compare_populations(census, np.ones(120)).correlation() is None
