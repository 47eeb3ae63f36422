import re

import numpy as np
import pytest

from gbe_jax import Boundaries, DataWarning, InputError
from gbe_jax.crystal.boundaries import equivalents
from gbe_jax.crystal.rotations import from_axis_angle, random_rotations, unit
from gbe_jax.crystal.symmetry import disorientation_angle

pytestmark = pytest.mark.filterwarnings("error")

TITANIUM = {"symmetry": "hexagonal", "c_over_a": 1.587}


def is_same(one, other, symmetry="m-3m"):
    matrices, normals = equivalents(one.misorientations[0], one.normals_crystal[0], symmetry)
    gaps = np.linalg.norm(matrices - other.misorientations[0], axis=(1, 2))
    return (gaps + np.linalg.norm(normals - other.normals_crystal[0], axis=1)).min() < 2e-3


def bicrystal(plane_a, plane_b, axis):
    """Built as for an atomistic simulation: the normal along x and a shared direction along z."""
    frames = [unit([plane, np.cross(axis, plane), axis]).T for plane in (plane_a, plane_b)]
    return Boundaries.from_arrays(*frames, (1, 0, 0))


@pytest.mark.parametrize(
    ("sigma", "plane", "mirrored", "axis", "degrees"),
    [
        ("sigma5", (3, 1, 0), (3, -1, 0), (0, 0, 1), 36.87),
        ("sigma5", (2, 1, 0), (2, -1, 0), (0, 0, 1), 36.87),
        ("sigma3", (1, 1, 1), (-1, -1, 1), (1, -1, 0), 60),
        ("sigma3", (1, 1, 2), (-1, -1, 2), (1, -1, 0), 60),
        ("sigma9", (2, 2, 1), (-2, -2, 1), (1, -1, 0), 38.94),
        ("sigma11", (1, 1, 3), (-1, -1, 3), (1, -1, 0), 50.48),
        ("sigma13", (5, 1, 0), (5, -1, 0), (0, 0, 1), 22.62),
        ("sigma7", (1, 2, -3), (-1, 3, -2), (1, 1, 1), 38.21),
    ],
)
def test_a_sigma_with_its_mirror_plane_is_the_symmetric_tilt(sigma, plane, mirrored, axis, degrees):
    expected, indices = bicrystal(plane, mirrored, axis), "({} {} {})".format(*plane)
    for found in (
        Boundaries.from_crystal(sigma, plane),
        Boundaries.from_names(f"{sigma} {indices}"),
        Boundaries.from_names(f"symmetric tilt {indices}"),
    ):
        assert is_same(found, expected)
        np.testing.assert_allclose(found.normals_crystal[0], unit(plane), atol=1e-12)
    assert disorientation_angle(found.misorientations, "m-3m") == pytest.approx(degrees, abs=0.01)
    row = found.describe().loc[0]
    assert (row.character, row.sigma.rstrip("ab")) == ("symmetric tilt", sigma)


@pytest.mark.parametrize(
    ("names", "axis", "degrees", "plane"),
    [
        (["Σ5 (100)", "twist 36.87 (100)", "36.87° twist {100}"], (1, 0, 0), 36.87, (1, 0, 0)),
        (["S7 (111) twist", "sigma7(1,1,1)"], (1, 1, 1), 38.213, (1, 1, 1)),
        (["Σ3 {110}/{114}", "Σ3 asymmetric tilt (110) || (411)"], (1, -1, 0), 70.529, (1, 1, 0)),
        (["50.48@<110> (113)", "50.48@110 {113}", "twin (113)"], (1, -1, 0), 50.479, (1, 1, 3)),
        (["50.48@110 (113)", "50.48° [110] (113)"], (1, 1, 0), 50.48, (1, 1, 3)),
        (["180@(111) (11-2)", "Σ3 twin (112)"], (1, 1, 1), 60, (1, 1, -2)),
    ],
)
def test_spellings(names, axis, degrees, plane):
    expected = Boundaries.from_crystal(from_axis_angle(axis, degrees), plane)
    flipped = Boundaries.from_crystal(from_axis_angle(axis, -degrees), plane)
    assert is_same(Boundaries.from_crystal((axis, degrees), plane), expected)
    for found in Boundaries.from_names(names):
        assert is_same(found, expected) or is_same(found, flipped)


def test_the_plane_is_shown_in_both_crystals():
    row = Boundaries.from_names("Σ3 (100)").describe().loc[0]
    assert (row.sigma, row.plane_a) == ("sigma3", "(1 0 0)")
    assert sorted(re.findall(r"\d", row.plane_b)) == ["1", "2", "2"]


def test_an_ambiguous_name_lists_distinct_choices_that_can_be_typed_back():
    with pytest.raises(InputError, match="could be") as raised:
        Boundaries.from_crystal("sigma11", (5, 2, 1))
    choices = list(Boundaries.from_names(re.findall(r"'(.*?)'", str(raised.value))))
    assert len(choices) > 1
    assert {each.describe().sigma[0] for each in choices} == {"sigma11"}
    assert not any(is_same(a, b) for i, a in enumerate(choices) for b in choices[:i])


def test_real_normals_take_the_usual_axis_with_a_warning():
    normals = unit(np.random.default_rng(0).normal(size=(5, 3)))
    with pytest.warns(DataWarning, match=r"60° about \[111\]"):
        found = Boundaries.from_crystal("sigma3", normals)
    np.testing.assert_allclose(found.misorientations, [from_axis_angle((1, 1, 1), 60)] * 5)


@pytest.mark.parametrize(("plane", "degrees"), [("10-12", 85.0), ("11-22", 64.4), ("11-21", 35.0)])
def test_the_twins_of_titanium(plane, degrees):
    found = Boundaries.from_names(f"twin ({plane})", **TITANIUM)
    assert disorientation_angle(found.misorientations, "6/mmm") == pytest.approx(degrees, abs=0.1)


def test_four_indices():
    twin = Boundaries.from_names("twin (10-12)", **TITANIUM)
    assert is_same(twin, Boundaries.from_names("85.0@<11-20> {10-12}", **TITANIUM), "6/mmm")
    found = Boundaries.from_crystal(((0, 0, 0, 1), 20), (1, 0, -1, 0))
    np.testing.assert_allclose(found.normals_crystal, [[np.sqrt(0.75), 0.5, 0]], atol=1e-12)
    np.testing.assert_allclose(found.misorientations, [from_axis_angle((0, 0, 1), 20)], atol=1e-12)
    with pytest.warns(DataWarning, match="depend on c/a"):
        Boundaries.from_names("twin (10-12)", symmetry="hexagonal")


@pytest.mark.parametrize("crystal", [{"symmetry": "m-3m"}, TITANIUM, {"symmetry": "2/m"}])
def test_a_description_names_its_boundary(crystal):
    rng = np.random.default_rng(1)
    boundaries = Boundaries.from_arrays(*random_rotations(rng, 2, 10), rng.normal(size=(10, 3)))
    rows = boundaries.describe(**crystal)
    found = Boundaries.from_names(
        rows.misorientation + rows.plane_a + "/" + rows.plane_b, **crystal
    )
    assert all(is_same(*pair, crystal["symmetry"]) for pair in zip(found, boundaries, strict=True))


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("sigma5", "plane in brackets"),
        ("(310)", "plane in brackets"),
        ("180@(111)", "plane in brackets"),
        ("30 (100)", "say what 30 is"),
        ("tilt (100)", "mirror plane"),
        ("Σ5 symmetric tilt (111)", "there is no boundary"),
        ("Σ3 (111)/(100)", r"there is no boundary .* \(1 1 1\)/"),
        ("Σ4 (111)", "odd Σ"),
        ("Σ3 (000)", "no direction"),
        ("Σ3 (10-12)", "not indices of a m-3m"),
        ("Σ65 (100)", "could be 2"),
    ],
)
def test_bad_names_are_explained(name, message):
    with pytest.raises(InputError, match=message):
        Boundaries.from_names(name)
