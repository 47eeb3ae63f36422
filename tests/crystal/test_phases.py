import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from gbe_jax import Boundaries, InputError
from gbe_jax.crystal.embedding import embed, misorientation_zone
from gbe_jax.crystal.phases import Material, Phase, by_phase, interface_numbers, phases_of
from gbe_jax.crystal.relationships import familiar_relationships
from gbe_jax.crystal.rotations import random_rotations, unit
from gbe_jax.crystal.symmetry import LAUE_GROUPS, disorientation_angle, laue_rotations

GROUPS = st.sampled_from(LAUE_GROUPS)
STEEL = "austenite=m-3m,ferrite=m-3m"


@given(st.integers(0, 30), st.integers(0, 30))
def test_an_interface_has_one_number_for_both_orders(a, b):
    assert phases_of(interface_numbers(a, b)) == (min(a, b), max(a, b))


@given(GROUPS, GROUPS)
def test_the_disorientation_of_two_phases_is_the_least_by_brute_force(first, second):
    matrix = random_rotations(np.random.default_rng(0))
    images = laue_rotations(first)[:, None] @ matrix @ laue_rotations(second)
    least = np.degrees(Rotation.from_matrix(images.reshape(-1, 3, 3)).magnitude().min())
    assert disorientation_angle(matrix, (first, second)) == pytest.approx(least)


@given(GROUPS, GROUPS)
def test_equivalents_share_a_place_in_the_zone_but_the_inverse_does_not(first, second):
    rng, zone = np.random.default_rng(1), misorientation_zone((first, second))
    matrix, normal = random_rotations(rng), unit(rng.normal(size=3))
    s, t = (rng.choice(laue_rotations(group)) for group in (first, second))
    matrices, normals = [matrix, s @ matrix @ t.T, matrix.T], [normal, -s @ normal, normal @ matrix]
    own, equivalent, inverse = zone.reduce(embed(np.array(matrices), np.array(normals)))
    np.testing.assert_allclose(equivalent, own, atol=1e-12)
    assert np.abs(inverse - own).max() > 0.01


@pytest.mark.parametrize(
    ("second", "name", "degrees"),
    [
        ("m-3m", "Kurdjumov–Sachs", 42.85),
        ("m-3m", "Nishiyama–Wassermann", 45.99),
        ("m-3m", "cube on cube", 0),
        ("6/mmm", "Burgers", 45.29),
    ],
)
def test_relationships_have_their_published_angles(second, name, degrees):
    found = {x.name: x for x in familiar_relationships(Phase("a", "m-3m"), Phase("b", second))}
    angle = disorientation_angle(found[name].misorientation, ("m-3m", second))
    assert angle == pytest.approx(degrees, abs=0.01)


@pytest.mark.parametrize(
    "phases",
    [
        (Phase("ferrite", "m-3m"), Phase("austenite", "m-3m")),
        tuple(Phase(x, "m-3m", cell=(a, a, a, 90, 90, 90)) for x, a in [("p", 2.87), ("q", 3.6)]),
    ],
)
def test_the_face_centred_phase_has_the_octahedral_plane_whichever_is_first(phases):
    for _, matrix, plane in familiar_relationships(*phases)[:2]:
        np.testing.assert_allclose(np.abs(plane @ matrix), 3**-0.5)


def test_boundaries_by_name_have_their_phases():
    names = ["austenite/ferrite: KS", "ferrite/austenite: Kurdjumov-Sachs", "ferrite: Σ5 (310)"]
    table = Boundaries.from_names([*names, "twin (111)"], symmetry=STEEL).describe(STEEL)
    assert table["phase_a"].tolist() == ["austenite", "ferrite", "ferrite", "austenite"]
    assert table["character"].tolist() == ["Kurdjumov-Sachs"] * 2 + ["symmetric tilt"] * 2
    assert table["plane_a"].tolist()[:2] == ["(1 1 1)", "(0 1 1)"]


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("pearlite: twin (111)", "no phase 'pearlite': choose among austenite; ferrite; melt"),
        ("austenite/ferrite: Burgers", "one of Kurdjumov–Sachs"),
        ("austenite/melt: KS", "only the plane counts"),
        ("melt: twin (111)", "no grain boundaries"),
    ],
)
def test_a_wrong_name_lists_the_choices(name, message):
    with pytest.raises(InputError, match=message):
        Boundaries.from_names(name, symmetry=f"{STEEL},melt=none")


def test_names_may_hold_commas_and_strokes():
    assert by_phase("Fe, bcc=cubic, a/b = none") == {"Fe, bcc": "m-3m", "a/b": "none"}
    assert Material.of("x/y=m-3m,z=m-3m").find_pair("z/x/y") == (1, 0)
    with pytest.raises(InputError, match="unknown symmetry 'fcc'"):
        by_phase("a=fcc")
