from dataclasses import replace

import numpy as np

from gbe_jax.crystal import cusps
from gbe_jax.crystal.rotations import from_axis_angle
from gbe_jax.cusps.twinning import Twinning
from gbe_jax.data.dihedrals import Dihedrals
from gbe_jax.simulation.sections import cut
from tests import young


def find(seen):
    return Twinning.find(seen, np.ones(len(seen)))


def test_traces_and_normals_tell_coherent_twins_from_the_rest():
    junctions = young.balanced(600, twins=0.5, incoherent=0.15)
    # A trace may lie in the mirror plane by chance, and a normal hardly ever.
    for seen, most in [(cut(junctions, noise=2), 0.3), (Dihedrals.from_junctions(junctions), 0.03)]:
        found = find(seen)
        assert found.is_twin[:290, 0].all()
        assert found.is_coherent[:85, 0].mean() < most < 0.95 < found.is_coherent[90:290, 0].mean()


def test_a_coherent_twin_whose_trace_a_step_has_turned_stays_coherent():
    seen = cut(young.balanced(1000, twins=0.5, incoherent=0.05), noise=0)
    degrees = np.random.default_rng(0).normal(0, 0.6, len(seen))
    degrees[(stepped := slice(100, 480, 12))] *= 8
    turns = from_axis_angle((0, 0, 1), degrees)
    found = find(replace(seen, traces=seen.traces @ turns))
    assert found.is_coherent[stepped, 0].mean() > 0.9
    assert found.is_coherent[:45, 0].mean() < 0.3


def test_with_no_traces_all_twins_share_one_energy():
    seen = cut(young.balanced(200, twins=0.5))
    found = find(replace(seen, traces=np.nan * seen.traces))
    assert found.twins[0].names("m-3m") == ["Σ3, any plane"]
    assert found.is_twin[:90, 0].all() and not found.is_coherent.any()


def test_the_mirror_plane_is_learned():
    """Twins of body-centred metals are Σ3 too, but lie on {112}."""
    (twin,) = find(cut(young.balanced(300, twins=0.5, plane=(1, 1, 2)), noise=2)).twins
    np.testing.assert_allclose(np.sort(np.abs(twin.plane)) * 6**0.5, [1, 1, 2])


def test_a_hexagonal_twin_is_found_without_c_over_a():
    plane = np.array([0, np.sin(0.75), np.cos(0.75)])
    found = find(cut(young.balanced(300, 0.4, plane=plane, symmetry="6/mmm"), noise=2))
    assert np.abs(cusps.family(found.twins[0].plane, "6/mmm") @ plane).max() > 0.9999
    assert found.is_coherent[:110, 0].mean() > 0.9
    assert not find(cut(young.balanced(300, symmetry="6/mmm"))).twins
