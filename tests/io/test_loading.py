import json

import numpy as np
import pytest

import gbe_jax
from gbe_jax import DataWarning, InputError
from gbe_jax.io.loading import load_junctions, read_sources

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def halves(small_set, tmp_path):
    paths = [tmp_path / "first.dat", tmp_path / "second.dat.gz"]
    gbe_jax.write_junctions(small_set[0][:100], paths[0])
    gbe_jax.write_junctions(small_set[0][100:], paths[1])
    return paths


def test_files_and_objects_are_joined_in_order(small_set, halves):
    whole = small_set[0]
    joined = load_junctions([halves[0], whole[100:]])
    np.testing.assert_allclose(joined.orientations, whole.orientations, atol=1e-7)
    assert np.bincount(joined.sources).tolist() == [100, 200]
    assert load_junctions(halves[0]).sources is None


def test_a_file_given_twice_counts_once(halves):
    with pytest.warns(DataWarning, match="given twice"):
        sources = read_sources(
            [*halves, halves[0].parent / ".." / halves[0].parent.name / "first.dat"]
        )
    assert [len(each.data) for each in sources] == [100, 200]


def test_an_option_goes_to_the_inputs_that_take_it(small_set, halves):
    first = small_set[0][:100]
    joined = load_junctions([halves[0], first], active=True)
    np.testing.assert_allclose(joined.orientations[:100].mT, joined.orientations[100:], atol=1e-7)
    with pytest.raises(InputError, match="leave out --active"):
        load_junctions(first, active=True)


def test_two_materials_are_named(small_set, halves):
    halves[0].write_text("# symmetry: 6/mmm\n" + halves[0].read_text())
    with pytest.raises(InputError, match=r"first.dat has the symmetry 6/mmm, but .*second"):
        load_junctions(halves)
    with pytest.raises(InputError, match="no input"):
        load_junctions([])


def test_commands_take_several_inputs(cli, halves, small_file):
    parts, whole = (json.loads(cli("check", *p, "--json").out) for p in (halves, [small_file]))
    assert parts == whole
