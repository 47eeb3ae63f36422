import numpy as np
import pytest
from matplotlib.figure import Figure

import gbe_jax
from gbe_jax.crystal.miller import Lattice
from gbe_jax.crystal.rotations import unit
from gbe_jax.crystal.symmetry import LAUE_GROUPS, laue_rotations
from gbe_jax.plotting.curves import Series


def close_packed(misorientations, normals):
    """0.2 where both faces are {111}, and more elsewhere."""
    faces = np.stack([normals, np.vecmat(normals, misorientations)])
    return 2.2 - np.sum(np.abs(faces).sum(axis=-1) / 3**0.5, axis=0)


def marks(axes):
    return {text.get_text(): text.get_position()[0] for text in axes.texts}


def test_the_section_of_the_twin_passes_through_its_poles(known):
    (axes,) = gbe_jax.plot_section(known(close_packed), "sigma3").axes
    degrees, energies = axes.lines[0].get_data()
    expected = {"(001)": 0, "(111)": 54.7356, "(110)": 90, r"(11$\bar{2}$)": 144.7356}
    assert {label: marks(axes)[label] for label in expected} == pytest.approx(expected)
    assert (degrees[energies.argmin()], energies.min()) == pytest.approx((54.7356, 0.2))
    band = axes.collections[0].get_paths()[0].vertices[:, 1]
    assert (band.min(), band.max()) == pytest.approx((0.18, 1.1 * energies.max()))


@pytest.mark.parametrize("zone", ["111", (1, 0.37, 2.9)])
def test_a_section_stays_in_its_zone(zone, known):
    direction = unit([1, 1, 1] if zone == "111" else zone)
    fit = known(lambda _, normals: 1 + normals @ direction)
    (axes,) = gbe_jax.plot_section(fit, "sigma5", zone=zone).axes
    np.testing.assert_allclose(axes.lines[0].get_ydata(), 1)


def test_the_coherent_twin_has_its_place_in_the_series(known):
    _, about_110, about_111 = gbe_jax.plot_series(known(close_packed)).axes
    degrees, tilt = about_110.lines[0].get_data()
    assert (degrees[tilt.argmin()], tilt.min()) == pytest.approx((109.4712, 0.2))
    np.testing.assert_allclose(about_111.lines[1].get_ydata(), 0.2)
    assert marks(about_111)["Σ3"] == pytest.approx(60)
    assert about_111.get_xlim() == (0, 120)


@pytest.mark.parametrize("symmetry", LAUE_GROUPS)
def test_a_tilt_series_is_called_symmetric_only_if_it_is(symmetry, known):
    def mismatch(misorientations, normals):
        faces_b = np.vecmat(normals, misorientations)
        cosines = np.einsum("sij,ni,nj->ns", laue_rotations(symmetry), normals, faces_b)
        return 1 - np.abs(cosines).max(axis=1)

    series = Series.of(Lattice.of(symmetry))
    figure = gbe_jax.plot_series(known(mismatch, symmetry))
    for axes in figure.axes:
        tilt, twist = axes.lines
        assert tilt.get_label().startswith("symmetric") == (tilt.get_ydata().max() < 1e-9)
        assert twist.get_ydata().max() < 1e-9
    for axis, plane in zip(series.axes, series.planes, strict=True):
        assert abs(axis.vector @ plane.vector) < 1e-12


def test_a_mode_has_no_bands_and_a_figure_can_be_shared(known, tmp_path):
    fit, figure = known(close_packed, spread=np.nan), Figure()
    left, right = figure.subfigures(1, 2)
    assert gbe_jax.plot_section(fit, "sigma3", figure=left) is left
    gbe_jax.plot_series(fit, "110", plane="1-10", figure=right)
    figure.savefig(tmp_path / "both.pdf")
    assert [len(axes.collections) for axes in figure.axes] == [1, 1]  # the marks' lines alone
    degrees, tilt = right.axes[0].lines[0].get_data()
    assert degrees[tilt.argmin()] == pytest.approx(70.5288)


@pytest.mark.parametrize("axis", ["110", None])
def test_the_plane_of_a_tilt_series_must_contain_its_axis(axis, known):
    with pytest.raises(gbe_jax.InputError, match="lies in the plane"):
        gbe_jax.plot_series(known(close_packed), axis, plane="111")
