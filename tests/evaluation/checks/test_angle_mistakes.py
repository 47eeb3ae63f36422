"""Tables of angles that are repeated, misordered or of unlike materials; and turned frames."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import gbe_jax
from gbe_jax.crystal.rotations import from_axis_angle, to_bunge
from gbe_jax.data.dihedrals import Dihedrals
from gbe_jax.evaluation.checks.angle_mistakes import repeated
from gbe_jax.inference.results import Fit
from gbe_jax.io.loading import load_dihedrals
from gbe_jax.io.writers.dihedral_tables import write_dihedral_table


@pytest.fixture(scope="module")
def annealed():
    return gbe_jax.simulate(300, microstructure="annealed", noise=3.0)[0]


def table(junctions, has_grains):
    from scipy.spatial.transform import Rotation

    angles = Dihedrals.from_junctions(junctions)
    if has_grains:
        names, values = (
            [f"{x}_{k}" for k in "123" for x in ("phi1", "Phi", "phi2")],
            to_bunge(angles.orientations),
        )
    else:
        names = [f"rodrigues_{k}_{x}" for k in "123" for x in "xyz"]
        quaternions = Rotation.from_matrix(angles.misorientations.reshape(-1, 3, 3)).as_quat()
        values = quaternions[:, :3] / quaternions[:, 3:]
    ids = np.arange(3 * len(angles)).reshape(-1, 3)
    columns = [*(f"{x}_{k}" for x in ("angle", "grain") for k in "123"), *names]
    return pd.DataFrame(np.hstack([angles.angles, ids, values.reshape(-1, 9)]), columns=columns)


@pytest.mark.parametrize("has_grains", [False, True])
@pytest.mark.parametrize("shift", [1, 2])
def test_the_pairing_that_is_named_mends_the_table(annealed, has_grains, shift):
    right = table(annealed, has_grains)
    wrong = right.copy()
    wrong.iloc[:, :3] = np.roll(right.iloc[:, :3], shift, axis=1)
    assert not gbe_jax.check(right).warnings
    (warning,) = gbe_jax.check(wrong).misreadings
    mended = load_dihedrals(wrong, pairing=warning.partition("--pairing ")[2].partition(",")[0])
    products = (
        np.sum(x.angles * x.disorientations, axis=1) for x in (mended, load_dihedrals(right))
    )
    np.testing.assert_allclose(*products)


def test_angles_in_no_order_are_noticed(annealed):
    wrong = table(annealed, True)
    wrong.iloc[:, :3] = np.random.default_rng(0).permuted(wrong.iloc[:, :3].to_numpy(), axis=1)
    assert "do not lie opposite the twins" in gbe_jax.check(wrong).misreadings[0]


def test_a_copy_counts_once(annealed):
    first = table(annealed, False)
    both = [
        first,
        first.round(2).assign(grain_1=first["grain_1"] + 5000, **first.iloc[:, 6:].round(5)),
    ]
    assert "a repeat of an earlier junction" in gbe_jax.check(both).warnings[0]
    assert load_dihedrals(both).triplets().tolist() == [*range(300)] * 2


@pytest.mark.long
def test_a_copy_does_not_predict_its_original(annealed):
    first = table(annealed, False)
    once, twice = (Fit.open(gbe_jax.fit([first] * n, map=True)).held_out for n in (1, 2))
    assert twice.ratio == pytest.approx(once.ratio, rel=0.01)


def test_a_chance_likeness_is_no_repeat(annealed):
    twice = Dihedrals.from_junctions(annealed)[np.r_[:300, 0]]
    twice, numbers = replace(twice, positions=np.zeros((301, 3))), np.arange(301)
    assert "junction 301" in next(repeated(twice, numbers))
    elsewhere = replace(twice, positions=np.arange(903.0).reshape(-1, 3))
    alike = replace(twice, angles=twice.angles + np.outer(numbers == 300, [0.03, -0.03, 0]))
    assert not [*repeated(elsewhere, numbers), *repeated(alike, numbers)]
    assert [each.originals[300] for each in (twice, elsewhere, alike)] == [0, 300, 300]


def test_unlike_materials_are_doubted(annealed, small_set):
    plain = small_set[0][small_set[0].disorientations.max(axis=1) < 55]
    assert (
        "unlike materials" in gbe_jax.check([table(x, True) for x in (annealed, plain)]).warnings[0]
    )
    assert not gbe_jax.check([table(x, True) for x in (annealed[:150], annealed[150:])]).warnings


@pytest.mark.long
def test_the_verdict_says_that_such_a_table_was_misread(annealed, tmp_path):
    angles = Dihedrals.from_junctions(annealed)
    write_dihedral_table(
        replace(angles, angles=np.roll(angles.angles, 1, axis=1)), tmp_path / "a.csv"
    )
    with pytest.warns(gbe_jax.DataWarning, match="--pairing"):
        fit = gbe_jax.fit(tmp_path / "a.csv", map=True)
    assert "probably misread" in gbe_jax.verdict(fit).reason


@pytest.mark.parametrize(("axis", "degrees"), [((0, 0, 1), 90), ((1, 2, 0), 35)])
def test_twins_show_a_turn_between_vectors_and_orientations(annealed, axis, degrees, tmp_path):
    assert not gbe_jax.check(annealed).warnings
    turned = replace(annealed, orientations=annealed.orientations @ from_axis_angle(axis, degrees))
    (warning,) = gbe_jax.check(turned).misreadings
    assert float(warning.partition("turn of ")[2].partition("°")[0]) == pytest.approx(
        degrees, abs=2
    )
    if degrees == 90:
        gbe_jax.write_junctions(turned, tmp_path / "a.dat")
        frame = warning.partition("--frame ")[2].split()[0]
        assert frame == "y,-x"
        assert not gbe_jax.check(tmp_path / "a.dat", frame=frame).warnings
