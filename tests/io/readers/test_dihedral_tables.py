import numpy as np
import pytest

from gbe_jax.crystal.rotations import from_axis_angle, from_bunge
from gbe_jax.errors import DataWarning, InputError
from gbe_jax.io.loading import read_sources
from gbe_jax.io.readers.dihedral_tables import read_dihedral_table

RNG = np.random.default_rng(0)
ANGLES = np.tile([100.5, 119.25, 140.25], (12, 1))
TRIPLES = RNG.uniform(0, 90, (12, 3, 3)).round(2)
BUNGE = [f"{name}_{k}" for k in "123" for name in ("phi1", "Phi", "phi2")]
RODRIGUES = [f"rodrigues_{k}_{axis}" for k in "123" for axis in "xyz"]


def table(names=BUNGE, triples=TRIPLES, angles=ANGLES):
    columns = dict(zip(names, triples.reshape(-1, 9).T, strict=True))
    return columns | {f"angle_{k + 1}": angles[:, k] for k in range(3)} | {"length": ANGLES[:, 0]}


def as_text(columns):
    rows = [columns, *zip(*columns.values(), strict=True)]
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


@pytest.mark.parametrize(
    "save",
    [
        str.upper,
        lambda text: "Run 3; angle_1 is the first\n\n" + text.replace(",", ";").replace(".", ","),
        lambda text: "# " + text.replace(",", "  "),
        lambda text: text.replace("angle_2", '"Angle 2 (°)"').replace("\n", ",note\n"),
        lambda text: text.replace("phi", "φ").replace(",", "\t"),
    ],
)
def test_tables_as_people_save_them(tmp_path, save):
    (path := tmp_path / "angles.txt").write_text(save(as_text(table())), encoding="utf-16")
    assert not read_sources(path)[0].has_planes
    found = read_dihedral_table(path)
    np.testing.assert_allclose(found.angles, ANGLES)
    np.testing.assert_allclose(found.orientations, from_bunge(TRIPLES), atol=1e-12)
    np.testing.assert_allclose(found.lengths, 100.5)


def test_rodrigues_vectors_and_hexagonal_axes():
    vectors = np.tile([np.tan(np.radians(43)), 0, 0], (12, 3, 1))
    columns = table(RODRIGUES, vectors, np.radians(ANGLES))
    found = read_dihedral_table(columns, symmetry="hexagonal", hexagonal_x="a*")
    np.testing.assert_allclose(found.angles, ANGLES)
    expected = from_axis_angle((0.75**0.5, 0.5, 0), 86)
    np.testing.assert_allclose(found.misorientations[5, 1], expected, atol=1e-12)


def test_a_few_unmeasured_rows_are_left_out(tmp_path):
    text = "# symmetry: 6/mmm\n" + as_text(table()).replace("119.25", "", 1)
    (path := tmp_path / "angles.csv").write_text(text)
    with pytest.warns(DataWarning, match="1 of 12 rows, first line 3"):
        found = read_dihedral_table(path)
    assert (len(found), found.usable().sum(), found.symmetry) == (12, 11, "6/mmm")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (as_text(table()).replace("Phi_2", "tilt"), "Phi_2 is missing"),
        (as_text(table()).replace("length", "angle_1"), "appears twice"),
        (as_text(table()).replace("119.25", "wide", 1), "line 2: angle_2 is 'wide'"),
        (as_text(table()).replace(".", ","), "decimal commas"),
        (as_text(table(angles=180 - ANGLES)), "sum of 360"),
        (as_text(table(triples=np.radians(TRIPLES))), "--radians"),
        (as_text(table()).partition("\n")[0], "no rows"),
    ],
)
def test_faults_are_named(tmp_path, text, message):
    (path := tmp_path / "angles.csv").write_text(text)
    with pytest.raises(InputError, match=f"angles.csv.*{message}"):
        read_dihedral_table(path)
