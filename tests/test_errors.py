import pytest

import gbe_jax
from gbe_jax.errors import warn
from gbe_jax.threads import single_threaded_blas


@pytest.mark.parametrize("is_listed", [False, True])
def test_a_warning_names_the_users_line_however_deep_its_cause(small_file, is_listed):
    with pytest.warns(gbe_jax.DataWarning) as caught:
        if is_listed:
            gbe_jax.check([small_file, small_file])
        else:
            gbe_jax.Boundaries.from_arrays((0, 0, 0), (0.5, 1.2, 2.1), (0, 0, 1))
    assert {each.filename for each in caught} == {__file__}


def test_a_warning_passes_over_the_decorators_of_a_public_function():
    inside = {"__name__": "gbe_jax.any", "warn": warn}
    exec("def public(): warn('doubtful')", inside)
    with pytest.warns(gbe_jax.DataWarning) as caught:
        single_threaded_blas()(inside["public"])()
    assert caught[0].filename == __file__
