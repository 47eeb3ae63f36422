import pytest

from gbe_jax import Boundaries
from gbe_jax.crystal.familiar import axial_ratio, familiar_names
from gbe_jax.crystal.miller import Lattice
from gbe_jax.crystal.symmetry import LAUE_GROUPS


@pytest.mark.parametrize("symmetry", LAUE_GROUPS)
def test_each_is_what_it_is_called(symmetry):
    names = familiar_names(symmetry)
    ratio = 1.6 if Lattice.of(symmetry).has_c_axis else None
    boundaries = Boundaries.from_names(names.values(), symmetry=symmetry, c_over_a=ratio)
    for name, row in zip(names, boundaries.describe(symmetry, ratio).itertuples(), strict=True):
        assert ("twist" if "twist" in name else "tilt") in row.character
        if name.startswith("Σ"):
            assert row.sigma == name.split()[0].replace("Σ", "sigma")
        if name.startswith("10°"):
            assert float(row.misorientation.split("@")[0]) == pytest.approx(10, abs=0.5)


@pytest.mark.parametrize("plane", ["10-12", "01-1-2", "10-11", "11-21", "2-1-12"])
@pytest.mark.parametrize("ratio", [1.587, 1.856])
def test_a_twin_plane_gives_the_axial_ratio(plane, ratio):
    normal = Lattice.of("6/mmm", ratio).pole(plane, is_plane=True).vector
    assert axial_ratio(normal, "6/mmm") == pytest.approx(ratio)
    assert axial_ratio(normal, "4/mmm") is None


@pytest.mark.parametrize("plane", ["0001", "10-10", "10-15", "21-32"])
def test_other_planes_give_none(plane):
    assert axial_ratio(Lattice.of("6/mmm").pole(plane, is_plane=True).vector, "6/mmm") is None
