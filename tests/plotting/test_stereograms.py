import numpy as np
import pytest

import gbe_jax
from gbe_jax.crystal.rotations import from_axis_angle, unit
from gbe_jax.crystal.symmetry import LAUE_GROUPS, laue_rotations

NORMALS = unit(np.random.default_rng(0).normal(size=(12, 3)))
NORMALS[:, 2] = np.abs(NORMALS[:, 2])


def surface_energy(symmetry, pole=(0.8, 0.3, 0.5)):
    """An energy with the crystal's symmetry and no more, lowest where a face is near `pole`."""
    poles = laue_rotations(symmetry) @ unit(pole)

    def energy(misorientations, normals):
        faces = np.stack([normals, np.vecmat(normals, misorientations)])
        return 2.5 - np.sum(np.abs(faces @ poles.T).max(axis=-1) ** 4, axis=0)

    return energy


def assert_drawn(band, value):
    slack = 0.3 * (band[1] - band[0])  # for interpolation between the nodes
    assert band[0] - slack <= value <= band[1] + slack


@pytest.mark.parametrize(
    ("symmetry", "axis", "angle"),
    [(group, (0, 0, 1), 25) for group in LAUE_GROUPS]
    + [("m-3m", (1, 1, 1), 60), ("m-3m", (1, 1, 0), 38.94), ("m-3m", (1, 2, -4), 33)],
)
def test_both_maps_show_the_energy_at_each_normal(symmetry, axis, angle, known, drawn_range):
    energy = surface_energy(symmetry)
    figure = gbe_jax.plot_stereogram(known(energy, symmetry), (axis, angle))
    means, _, half_widths, _ = figure.axes
    for normal, value in zip(NORMALS, energy(from_axis_angle(axis, angle), NORMALS), strict=True):
        assert_drawn(drawn_range(means, normal), value)
        assert_drawn(drawn_range(half_widths, normal), 0.1 * value)


@pytest.mark.parametrize(
    ("symmetry", "options", "label", "polar", "azimuth", "count"),
    [
        ("m-3m", {}, "(111)", 54.74, 45, 17),
        ("m-3m", {}, r"(0$\bar{1}$1)", 45, -90, 17),
        ("6/mmm", {"c_over_a": 1.856}, r"(10$\bar{1}$2)", 46.98, 30, 19),
    ],
)
def test_poles_are_labelled_where_they_lie(symmetry, options, label, polar, azimuth, count, known):
    fit = known(surface_energy(symmetry), symmetry)
    axes = gbe_jax.plot_stereogram(fit, "20@001", **options).axes[0]
    labels = [text.get_text() for text in axes.texts]
    point = np.tan(np.radians(polar / 2)) * np.exp(1j * np.radians(azimuth))
    assert len(set(labels)) == count
    assert complex(*axes.lines[0].get_xydata()[labels.index(label)]) == pytest.approx(point, 1e-3)
    assert abs(complex(*axes.texts[labels.index(label)].get_position()) - point) < 0.1


@pytest.mark.parametrize(
    ("read", "meant", "lowest_azimuth"),
    [("a", None, 0), ("a*", None, 0), ("a*", "a*", 0), ("a", "a*", 30), ("a*", "a", 30)],
)
def test_the_other_hexagonal_convention_turns_the_map_once(
    read, meant, lowest_azimuth, known, drawn_range
):
    fit = known(surface_energy("6/mmm", (1, 0, 0)), "6/mmm", hexagonal_x=read)
    axes = gbe_jax.plot_stereogram(fit, "2@0001", hexagonal_x=meant).axes[0]
    normal = from_axis_angle((0, 0, 1), lowest_azimuth + 1) @ [1, 0, 0.02]
    assert drawn_range(axes, normal)[0] == pytest.approx(0.5, abs=0.01)


def test_new_labels_are_refused_where_they_would_mislead(known):
    for symmetry, cause in [("-3m", "fit again"), ("m-3m", "applies to hexagonal")]:
        with pytest.raises(gbe_jax.InputError, match=cause):
            gbe_jax.plot_stereogram(known(None, symmetry), "20@001", hexagonal_x="a*")


def test_a_flat_mode_gets_one_map(known, tmp_path):
    figure = gbe_jax.plot_stereogram(known(lambda _, n: np.ones(len(n)), spread=np.nan), "sigma3")
    figure.savefig(tmp_path / "flat.png", dpi=30)
    assert [axes.get_xlabel() for axes in figure.axes] == ["", "energy over the mean"]


def test_a_map_that_is_flat_within_its_uncertainty_looks_flat(known):
    fit = known(lambda _, normals: 1 + 0.01 * normals.sum(axis=1) ** 2, spread=0.3)
    (filled,) = gbe_jax.plot_stereogram(fit, "sigma3").axes[0].collections
    assert sum(len(path) > 0 for path in filled.get_paths()) <= 4


def test_a_narrow_scale_has_plain_ticks_within_it(known):
    figure = gbe_jax.plot_stereogram(known(surface_energy("m-3m")), "sigma3", limits=(0.999, 1.001))
    figure.draw_without_rendering()
    labels = [float(label.get_text()) for label in figure.axes[1].get_xticklabels()]
    assert labels == [0.999, 0.9995, 1, 1.0005, 1.001]


def test_limits_set_the_scale_and_mark_what_lies_beyond(known):
    fit = known(surface_energy("m-3m"))
    (filled,) = gbe_jax.plot_stereogram(fit, "sigma3", limits=(0, 0.8)).axes[0].collections
    assert (filled.levels[0], filled.levels[-1], filled.extend) == (0, 0.8, "max")
    with pytest.raises(gbe_jax.InputError, match="lower one first"):
        gbe_jax.plot_stereogram(fit, "sigma3", limits=(1, 0))


def test_the_additive_model_has_the_symmetry_that_the_map_assumes(additive_fit, drawn_range):
    axes = gbe_jax.plot_stereogram(additive_fit, "sigma3").axes[0]
    boundaries = gbe_jax.Boundaries.from_crystal(from_axis_angle((1, 1, 1), 60), NORMALS)
    energies = gbe_jax.predict(additive_fit, boundaries, capillarity=False).energy.values
    for normal, value in zip(NORMALS, energies, strict=True):
        assert_drawn(drawn_range(axes, normal), value)
