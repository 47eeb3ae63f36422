import json
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gbe_jax
from gbe_jax.crystal.rotations import to_bunge
from gbe_jax.evaluation import validation
from gbe_jax.evaluation.validation import assign_folds, scaled_losses
from gbe_jax.herring import Herring

FREE = np.zeros((300, 3), bool)


@given(st.lists(st.integers(1, 6), min_size=5, max_size=40), st.integers(2, 5))
def test_folds_are_even_and_never_split_a_line(sizes, folds):
    lines = np.random.default_rng(0).permutation(np.repeat(range(len(sizes)), sizes))
    assignment = assign_folds(lines, folds, seed=0)
    assert len(set(zip(lines, assignment, strict=True))) == len(sizes)
    counts = np.bincount(assignment, minlength=folds)
    assert counts.min() > 0 and np.ptp(counts) <= max(sizes)


def test_no_model_wins_by_shrinking(small_set, x64):
    junctions = small_set[0]
    # Equal energies leave the sum of the boundaries' directions.
    directions = np.cross(junctions.lines_sample[:, None], junctions.normals_sample)
    directions /= np.linalg.norm(directions, axis=-1, keepdims=True)
    losses = scaled_losses(
        Herring.from_junctions(junctions), FREE, (np.full((300, 3), 1e-3), np.zeros((300, 3)))
    )
    np.testing.assert_allclose(losses, np.sum(directions.sum(axis=1) ** 2, axis=1) / 2)


def test_the_torque_of_a_locked_boundary_is_not_scored(small_set, x64):
    herring, energies = Herring.from_junctions(small_set[0]), np.ones((300, 3))
    is_first = np.tile([True, False, False], (300, 1))
    losses = scaled_losses(herring, is_first, (energies, 0.7 * is_first))
    np.testing.assert_allclose(
        losses, herring.normals_plane[..., 0].sum(axis=1) ** 2 / 2, atol=1e-6
    )


@pytest.mark.long
def test_one_wild_prediction_hides_no_signal(small_set, monkeypatch):
    def predict(model, training, held_out, herring, num_basis):
        energies = np.sin(np.radians(held_out.dihedral_angles))  # Young's, which balance exactly
        energies[0, 0] = 1e4
        return energies if model != "constant" else 1 + 0 * energies, 0 * energies

    monkeypatch.setattr(validation, "_predict", predict)
    table = gbe_jax.validate(small_set[0], models="symmetric")
    assert table["beats_constant"].sel(model="symmetric")


def test_repeated_records_do_not_pass_for_signal(small_set, cli, tmp_path):
    junctions = small_set[0]
    unrelated = replace(junctions, orientations=np.roll(junctions.orientations, 1, axis=0))
    gbe_jax.write_junctions(unrelated[np.tile(range(100), 3)], tmp_path / "repeated.dat")
    result = cli("validate", tmp_path / "repeated.dat", "--models", "aggregation", "--folds", 2)
    assert "300 junctions on 100 lines" in result.out
    assert "No signal found" in result.out


@pytest.mark.long
def test_finds_the_signal_with_the_symmetric_model(small_file, cli):
    result = cli("validate", small_file, "--folds", 2, "--json")
    scores = json.loads(result.out)
    assert scores["log_density_gain"] > 5 * scores["log_density_error"] > 0
    models = scores["models"]
    assert list(models) == ["symmetric", "additive", "aggregation", "constant"]
    assert min(models, key=lambda name: models[name]["mse"]) == "symmetric"
    assert models["symmetric"]["beats_constant"] and not models["additive"]["beats_constant"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--folds", 1], "folds must be a whole number of at least 2"),
        (["--folds", 301], "use fewer folds"),
        (["--models", "spline"], "choose one of symmetric"),
        (["--num-basis", 2], "at least 4"),
    ],
)
def test_refuses_bad_options(small_file, cli, options, message):
    result = cli("validate", small_file, *options)
    assert result.code == 2 and message in result.err


@pytest.mark.parametrize("run", [gbe_jax.block_aggregation, partial(gbe_jax.validate, models=[])])
def test_a_misread_file_is_not_passed_in_silence(run, small_set):
    right = small_set[0]
    angles = to_bunge(right.orientations, degrees=False)
    with pytest.warns(gbe_jax.DataWarning, match="--radians"):
        run(gbe_jax.Junctions.from_arrays(angles, right.normals_sample, right.lines_sample))
