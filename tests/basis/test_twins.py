import numpy as np
import pytest

from gbe_jax.basis import catalogue
from gbe_jax.basis.expansion import Expansion
from gbe_jax.basis.twins import Twin
from gbe_jax.crystal.boundaries import equivalents
from gbe_jax.crystal.cusps import half_turn
from gbe_jax.crystal.rotations import from_axis_angle, unit


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(("symmetry", "plane"), [("m-3m", (1, 1, 1)), ("6/mmm", (0, 0.7, 0.75))])
def test_the_basis_is_symmetric_and_sees_only_the_twins_plane(symmetry, plane):
    plane, other = unit([plane, (0.9, -0.3, 0.1)])
    twins = [Twin(plane, 0.05)]
    terms = catalogue.misorientation_terms(900, symmetry, twins) + catalogue.twin_steps(twins)
    built = Expansion(tuple(terms), symmetry)
    field = Expansion.from_dataset(built.to_dataset())
    general, twin = from_axis_angle((1, 2, 5), 37), half_turn(plane)
    rows = []
    for boundary in [(general, plane), (general, other), (twin, plane), (twin, other)]:
        values = field.values(*(each[::5] for each in equivalents(*boundary, symmetry)))
        np.testing.assert_allclose(values - values[0], 0, atol=1e-9)
        rows.append(values[0])
    np.testing.assert_allclose(rows[:2], built.values([general] * 2, [other] * 2), atol=1e-12)
    np.testing.assert_array_equal(rows[2:], np.eye(field.num_coefficients)[-2:])
    assert rows[0][0] == 1 and not field.values([np.eye(3)], [other]).any()
