import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gbe_jax import InputError
from gbe_jax.crystal.miller import Lattice

CUBIC, MAGNESIUM = Lattice.of("cubic"), Lattice.of("hexagonal", 1.624)
INDICES = st.tuples(*[st.integers(-12, 12)] * 3).filter(any)


def degrees_between(first, second):
    return np.degrees(np.arccos(np.clip(first.vector @ second.vector, -1, 1)))


@pytest.mark.parametrize(
    "text", ["1-10", "1,-1,0", " 1 -1  0", "[1, −1, 0]", "<2-20>", "11\u03050", (0.5, -0.5, 0)]
)
def test_indices_are_read_as_people_write_them(text):
    np.testing.assert_allclose(CUBIC.pole(text).vector, [0.5**0.5, -(0.5**0.5), 0])


def test_hexagonal_axes_have_x_along_a():
    np.testing.assert_allclose(MAGNESIUM.pole("[2-1-10]").vector, [1, 0, 0], atol=1e-15)
    np.testing.assert_allclose(MAGNESIUM.pole("[-12-10]").vector, [-0.5, 0.75**0.5, 0])
    np.testing.assert_allclose(MAGNESIUM.pole("(10-10)").vector, [0.75**0.5, 0.5, 0])
    assert MAGNESIUM.pole("100").label == "[21\u03051\u03050]"


@pytest.mark.parametrize(
    ("lattice", "indices", "tangent"),
    [
        (MAGNESIUM, "(10-12)", 1.624 / 3**0.5),
        (MAGNESIUM, "(11-22)", 1.624),
        (MAGNESIUM, "[11-23]", 1 / 1.624),
        (Lattice.of("4/mmm", 0.546), "(101)", 0.546),
        (Lattice.of("4/mmm", 0.546), "[101]", 1 / 0.546),
    ],
)
def test_angles_from_the_c_axis_match_their_closed_forms(lattice, indices, tangent):
    angle = degrees_between(lattice.pole(indices), lattice.pole("001"))
    assert angle == pytest.approx(np.degrees(np.arctan(tangent)))


@given(INDICES, INDICES, st.sampled_from([CUBIC, MAGNESIUM, Lattice.of("4/m", 2.5)]))
def test_the_zone_law_holds_and_labels_read_back(plane, other, lattice):
    normal = lattice.pole(plane, is_plane=True)
    if (zone := np.cross(plane, other)).any():
        assert abs(normal.vector @ lattice.pole(zone).vector) < 1e-12
    for pole in (normal, lattice.pole(other)):
        np.testing.assert_allclose(lattice.pole(pole.label).vector, pole.vector, atol=1e-12)


@pytest.mark.parametrize(
    ("lattice", "indices", "cause"),
    [
        (CUBIC, "000", "no direction"),
        (CUBIC, "10-10", "not indices"),
        (CUBIC, "1,nan,0", "not indices"),
        (CUBIC, "", "not indices"),
        (CUBIC, "x", "not indices"),
        (CUBIC, None, "not indices"),
        (MAGNESIUM, "1010", "sum to 0"),
    ],
)
def test_bad_indices_are_refused(lattice, indices, cause):
    with pytest.raises(InputError, match=cause):
        lattice.pole(indices)


@pytest.mark.parametrize(("symmetry", "ratio"), [("m-3m", 1.6), ("6/mmm", 0), ("6/mmm", np.nan)])
def test_a_bad_axial_ratio_is_refused(symmetry, ratio):
    with pytest.raises(InputError, match="c/a"):
        Lattice.of(symmetry, ratio)
