import pytest

import gbe_jax


@pytest.mark.parametrize("is_listed", [False, True])
def test_a_warning_names_the_users_line_however_deep_its_cause(small_file, is_listed):
    with pytest.warns(gbe_jax.DataWarning) as caught:
        if is_listed:
            gbe_jax.check([small_file, small_file])
        else:
            gbe_jax.Boundaries.from_arrays((0, 0, 0), (0.5, 1.2, 2.1), (0, 0, 1))
    assert {each.filename for each in caught} == {__file__}
