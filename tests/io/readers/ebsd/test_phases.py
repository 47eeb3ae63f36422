"""A phase is known by its name, cell and symmetry, whatever its number."""

import numpy as np
import pytest

import gbe_jax
from gbe_jax import InputError
from gbe_jax.crystal.rotations import from_axis_angle, from_bunge, to_bunge
from gbe_jax.crystal.space_groups import LAUE_CLASSES, laue_class, settle
from gbe_jax.crystal.symmetry import laue_rotations
from gbe_jax.io.readers.ebsd.edax import edax_phase
from tests import scans
from tests.scans import read

POINTS, IDS = scans.scan()
NUM_GRAINS = len(read(gbe_jax.EBSDMap.from_arrays(*POINTS[:3]))[0][0].section.grains)
TITANIUM = "".join(
    f"# Phase {number}\n# MaterialName {name}\n# Symmetry {code}\n"
    for number, name, code in [(1, "beta", 43), (2, "alpha", 62)]
)
CUBIC = "3.5;3.5;3.5\t90;90;90\t{}\t11\t225"


def test_laue_classes_agree_with_orix():
    from orix.quaternion.symmetry import get_point_group

    for number in range(1, 231):
        group = get_point_group(number).laue  # which has no name in some monoclinic settings
        assert (group.name or "2/m", group.size) == (
            name := laue_class(number),
            2 * len(laue_rotations(name)),
        )
    assert [edax_phase("", [code]).symmetry for code in (126, "131", "Cubic (Oh) [m3m]", 999)] == [
        "6/mmm", "m-3m", "m-3m", "",
    ]  # fmt: skip
    assert len(LAUE_CLASSES) == 32


@pytest.mark.parametrize(
    ("laue", "number", "angles", "expected"),
    [
        ("", 14, (90, 99, 90), "2/m"),
        ("2/m", 0, (99, 90, 90), ""),
        ("", 162, (90, 90, 120), "-31m"),
        ("-3m", 167, (90, 90, 120), "-3m"),
        ("-3m", 0, (90, 90, 120), ""),
        ("", 167, (55, 55, 55), ""),
    ],
)
def test_axes_are_settled_only_where_the_file_shows_them(laue, number, angles, expected):
    assert settle(laue, number, (5, 5, 5, *angles)) == expected


@pytest.mark.parametrize(
    ("phase", "axis", "symmetry"),
    [
        ("5.1;5.2;5.3\t90;99;90\tZrO2\t2\t14", (0, 1, 0), "2/m"),
        ("4.7;4.7;4.4\t90;90;120\tCr2N\t7\t162", (1, 0, 0), "-3m"),  # X ∥ a*
        ("4.7;4.7;13\t90;90;120\tAl2O3\t7\t167", (0, 1, 0), "-3m"),
    ],
)
def test_equivalent_orientations_make_one_grain(tmp_path, phase, axis, symmetry):
    turned = to_bunge(from_axis_angle(axis, 180) @ from_bunge(POINTS.degrees))
    degrees = np.where(POINTS.x[:, None] % 8 < 4, turned, POINTS.degrees)
    scans.write_ctf(path := tmp_path / "map", POINTS._replace(degrees=degrees), [phase])
    for options in ({}, {"symmetry": symmetry}):
        assert len(read(path, **options)[0][0].section.grains) == NUM_GRAINS


def test_rows_that_count_phases_from_zero(tmp_path):
    scans.write_ang(path := tmp_path / "map", POINTS._replace(phases=1 * (IDS[0] != IDS)), TITANIUM)
    (source,), said = read(path)
    assert source.data.material.describe() == "6/mmm" and "count the phases from 0" in said


def test_zero_is_no_phase_where_its_points_are_wild(tmp_path):
    rng = np.random.default_rng(0)
    is_lost = rng.random(len(IDS)) < 0.1
    degrees = np.where(is_lost[:, None], rng.uniform(0, 180, (len(IDS), 3)), POINTS.degrees)
    scans.write_ang(
        path := tmp_path / "map", POINTS._replace(degrees=degrees, phases=1 - is_lost), TITANIUM
    )
    assert read(path)[0][0].data.material.names == ["beta"]


def test_a_number_beyond_the_header_is_refused(tmp_path):
    phases = [CUBIC.format("a"), CUBIC.format("b")]
    scans.write_ctf(path := tmp_path / "map", POINTS._replace(phases=2 + IDS % 2), phases)
    with pytest.raises(InputError, match="use phase 3, but the header lists only 2"):
        read(path)


def test_phases_that_indexing_confuses(tmp_path):
    numbers = 1 + (np.random.default_rng(0).random(len(IDS)) < 0.15)
    phases = [CUBIC.format("matrix"), CUBIC.format("prime")]
    scans.write_ctf(path := tmp_path / "map", POINTS._replace(phases=numbers), phases)
    assert "--phase 1+2" in read(path)[1] and "alternate" not in read(path, phase="1+2")[1]
    scans.write_ctf(path, POINTS._replace(phases=1 + IDS % 2), phases)
    assert "alternate" not in read(path, phase="all")[1]


def test_an_orix_orientation_brings_its_symmetry(small_set):
    from orix.quaternion import Orientation, symmetry

    some = small_set[0][:4]
    for group, name in [(symmetry.D6h, "6/mmm"), (symmetry.D2, "mmm"), (symmetry.C1, "m-3m")]:
        grains = Orientation.from_matrix(some.orientations, group)
        made = gbe_jax.Junctions.from_arrays(grains, some.normals_sample, some.lines_sample)
        assert made.symmetry == name
