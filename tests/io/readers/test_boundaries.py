import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gbe_jax import InputError, read_boundaries, write_junctions
from gbe_jax.crystal.rotations import from_bunge
from gbe_jax.errors import DataWarning
from gbe_jax.io.readers.boundaries import COLUMNS

pytestmark = pytest.mark.filterwarnings("error")

TABLE = np.array(
    [
        [10.5, 20.25, 30, 140.125, 50, 260.5, 0.6, -0.8, 0],
        [1.5, 0, 3, 45, 50.5, 6, 0, 0.28, 0.96],
        [311.5, 92, 3, 145, 150.5, 6, -0.48, 0.64, 0.6],
    ]
)
HEADER = ",".join(COLUMNS) + "\n"
ROWS = "".join(",".join(map(str, row)) + "\n" for row in TABLE)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("boundaries") / "boundaries.csv"

    def run(text, encoding="utf-8", **options):
        path.write_bytes(text.encode(encoding))
        return read_boundaries(path, **options)

    return run


def assert_holds_table(boundaries):
    np.testing.assert_allclose(boundaries.orientations_a, from_bunge(TABLE[:, :3]), atol=1e-9)
    np.testing.assert_allclose(boundaries.orientations_b, from_bunge(TABLE[:, 3:6]), atol=1e-9)
    np.testing.assert_allclose(boundaries.normals_sample, TABLE[:, 6:], atol=1e-9)


@settings(max_examples=150)
@given(
    order=st.permutations(range(10)),
    spelling=st.sampled_from([str, str.upper, str.lower, '"{}"'.format, "{} (°)".format]),
    dialect=st.sampled_from([(",", "."), (", ", "."), (";", ","), ("\t", ","), ("  ", ".")]),
    top=st.sampled_from(["", "Joints étudiés, 2024\n\n", "# phi in degrees\n", "sep=;\n", "3\n"]),
    line_end=st.sampled_from(["\n", "\r\n", "\n\n", "\n# note\n"]),
    exponent=st.sampled_from(["e", "D"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "latin-1", "utf-16"]),
)
def test_any_way_of_saving_reads_the_same(
    read, order, spelling, dialect, top, line_end, exponent, encoding
):
    separator, point = dialect
    rows = [[*map(spelling, COLUMNS), "label"]] + [
        [*(f"{x:.6e}".replace(".", point).replace("e", exponent) for x in row), '"twin, #1"']
        for row in TABLE
    ]
    text = top + "".join(separator.join(row[at] for at in order) + line_end for row in rows)
    assert_holds_table(read(text, encoding))


@pytest.mark.parametrize("top", ["", "my boundaries\n", "# " + HEADER, HEADER + HEADER])
def test_the_header_may_be_absent_commented_or_repeated(read, top):
    assert_holds_table(read(top + ROWS))


REFUSED = {
    "line 1: the column nz is missing": HEADER.replace("nz", "z") + ROWS,
    "line 1: the column nx appears twice": HEADER.replace("\n", ",NX\n") + ROWS,
    "no rows": HEADER,
    "line 3: Phi_b is empty": HEADER + ROWS.replace(",50.5", ","),
    "line 2: phi1_a is '#REF!'": HEADER + ROWS.replace("10.5", "#REF!", 1),
    "line 3: boundary 2 holds a NaN": HEADER + ROWS.replace("0.28", "NaN"),
    "line 3: boundary 2 has a direction of length 0": HEADER + ROWS.replace("0.28,0.96", "0,0"),
    "line 2: the header has 9 columns, but this row has 18": HEADER + ROWS.replace(".", ","),
    "line 4: the header has 9 columns, but this row has 7": HEADER + ROWS[:-10],
    "line 4: boundary 3 ends the file": HEADER + ROWS[:-2],
    "line 1: expected nine numbers or a header": "x,y,z,a1,a2,a3,b1,b2,b3\n" + ROWS,
    "line 2: expected nine numbers": ROWS.replace(",0.28", ""),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusal_names_the_line_and_the_cause(read, message):
    with pytest.raises(InputError, match=f"boundaries.csv.*{message}"):
        read(REFUSED[message])


def test_radians_are_noticed_but_not_assumed(read):
    table = np.column_stack([np.radians(TABLE[:, :6]), TABLE[:, 6:]])
    text = HEADER + "".join(",".join(map(str, row)) + "\n" for row in table)
    with pytest.warns(DataWarning, match="--radians"):
        np.testing.assert_allclose(read(text).orientations_a, from_bunge(table[:, :3]), atol=1e-9)
    assert_holds_table(read(text, radians=True))


def test_a_junction_file_gives_three_boundaries_a_junction(small_set, tmp_path):
    junctions = small_set[0][:5]
    write_junctions(junctions, tmp_path / "triples.dat")
    found = read_boundaries(tmp_path / "triples.dat")
    np.testing.assert_allclose(found.orientations_a[3], junctions.orientations[1, 1], atol=1e-7)
    np.testing.assert_allclose(found.orientations_b[3], junctions.orientations[1, 2], atol=1e-7)
    np.testing.assert_allclose(found.normals_sample[3], junctions.normals_sample[1, 0], atol=1e-7)
