import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, special

from gbe_jax.data.hooks import hook_heights, hooks


def height(distance, left, right, radius=1.0):
    return hooks(*np.array([[distance], [np.radians(left)], [np.radians(right)], [radius]]))


def test_a_half_plane_invades_a_right_angled_junction_until_it_fills_a_third():
    assert height(0, 180, 90, 2).heights == pytest.approx(2 * special.ndtri(1 / 3), abs=0.01)


@pytest.mark.parametrize(("left", "right"), [(150, 70), (60, 125), (185, 45)])
def test_a_blurred_picture_has_its_boundary_where_the_hook_says(left, right):
    y, x = np.indices((400, 400)) - 199.5
    azimuths, radius = np.degrees(np.arctan2(y, x)), 20
    wedges = azimuths % 360 < left, -azimuths % 360 < right
    excess = ndimage.gaussian_filter(1.0 * wedges[0] - wedges[1], radius)[150:250]
    for column in (205, 220, 245):
        found = np.interp(0, excess[:, column], y[150:250, 0])
        assert height(x[0, column], left, right, radius).heights == pytest.approx(
            found, abs=0.025 * radius
        )


@given(st.floats(0, 5), st.floats(45, 200), st.floats(45, 200), st.floats(0.3, 4))
def test_a_hook_scales_with_its_radius_and_turns_to_the_narrower_wedge(at, left, right, radius):
    hook = height(at * radius, left, right, radius).heights
    assert hook == pytest.approx(-radius * height(at, right, left).heights, abs=0.01 * radius)
    assert hook * (right - left) > -0.05 * radius
    wedges = np.radians([[left, right]])
    quick = hook_heights(np.array([[at * radius]]), wedges, radius)
    assert quick[0] == pytest.approx(hook, abs=0.02 * radius)


def test_the_derivatives_are_those_of_the_height():
    at = np.array([1.5, 150, 80])
    for step, slope in zip(np.diag([0.5, 5, 5]), height(*at, 2)[1:], strict=True):
        rise = height(*at + step, 2).heights - height(*at - step, 2).heights
        assert slope == pytest.approx(rise / (2 * (step[0] + np.radians(step[1:].sum()))), rel=0.05)
