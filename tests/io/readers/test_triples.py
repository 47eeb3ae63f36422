import codecs
import gzip
import re
import warnings
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gbe_jax import InputError, Junctions, read_junctions, write_junctions
from gbe_jax.crystal.rotations import from_bunge, random_rotations, to_bunge
from gbe_jax.errors import DataWarning

pytestmark = pytest.mark.filterwarnings("error")

EIGHT_LINES = (1, 3, 3, 3, 3, 3, 3, 3)
LAYOUTS = [EIGHT_LINES, (22,), (4, 6, 6, 6), (1, 3, 6, 6, 6), (1, 21), (5, 5, 5, 5, 2)]


def make_table(count=6, seed=0):
    rng = np.random.default_rng(seed)
    frames = random_rotations(rng, count)
    turns = np.radians(rng.uniform(-20, 20, (count, 3)) + 120 * np.arange(3))
    normals = np.stack([np.cos(turns), np.sin(turns), 0 * turns], axis=-1) @ frames
    grains = np.concatenate([to_bunge(random_rotations(rng, count, 3)), normals], axis=-1)
    return np.column_stack([np.arange(count) + 1, frames[:, 2], grains.reshape(count, 18)])


TABLE = make_table()


def lines_of(table=TABLE, layout=EIGHT_LINES, number="{:.6f}".format, separator=" "):
    rows = [[f"{row[0]:.0f}", *map(number, row[1:])] for row in table]
    return [separator.join(part) for row in rows for part in np.split(row, np.cumsum(layout)[:-1])]


def text_of(*arguments, **options):
    return "\n".join(lines_of(*arguments, **options)) + "\n"


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("triples") / "triples.dat"

    def run(content, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_junctions(path, **options)

    return run


def assert_holds(junctions, table=TABLE, atol=2e-6):
    grains = table[:, 4:].reshape(-1, 3, 6)
    np.testing.assert_allclose(junctions.orientations, from_bunge(grains[..., :3]), atol=atol)
    np.testing.assert_allclose(junctions.normals_sample, grains[..., 3:], atol=atol)
    np.testing.assert_allclose(junctions.lines_sample, table[:, 1:4], atol=atol)


@settings(max_examples=150)
@given(
    seed=st.integers(0, 1000),
    count=st.integers(2, 5),
    layout=st.sampled_from(LAYOUTS),
    dialect=st.sampled_from(
        [(" ", "."), ("\t", "."), (",", "."), (", ", "."), (";", "."), (";", ","), ("\t", ",")]
    ),
    exponent=st.sampled_from([None, "e", "E", "D", "d"]),
    top=st.sampled_from(["", "Échantillon 3, 1200 °C", "# 1 2 3", "{}", "{} junctions", "Ni\n{}"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r", "\n\n", " \n", " ! note\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "latin-1", "utf-16", "utf-16-be", "utf-32"]),
    zipped=st.booleans(),
)
def test_any_way_of_saving_reads_the_same(
    read, seed, count, layout, dialect, exponent, top, line_end, encoding, zipped
):
    def number(value):
        spelled = f"{value:.9e}".replace("e", exponent) if exponent else f"{value:.7f}"
        return spelled.replace(".", dialect[1])

    table = make_table(count, seed)
    text = top.format(count) + "\n" + text_of(table, layout, number, dialect[0])
    content = text.replace("\n", line_end).encode(encoding)
    assert_holds(read(gzip.compress(content) if zipped else content), table)


@settings(max_examples=300)
@given(
    layout=st.sampled_from(LAYOUTS),
    damage=st.sampled_from(["", "1.5 2.5", "x", "nan", "#DIV/0!", "#N/A", "*****", "1_0", "5%"]),
    position=st.integers(0, TABLE.size - 1),
)
def test_a_damaged_number_is_refused_near_its_line(read, layout, damage, position):
    text = text_of(layout=layout)
    word = list(re.finditer(r"\S+", text))[position]
    with pytest.raises(InputError, match=r"line \d+") as caught:
        read(text[: word.start()] + damage + text[word.end() :])
    named = int(re.search(r"line (\d+)", str(caught.value))[1])
    assert abs(named - (text.count("\n", 0, word.start()) + 1)) <= 1 or layout == LAYOUTS[-1]


@pytest.mark.parametrize("layout", [EIGHT_LINES, (22,), (4, 6, 6, 6)])
def test_a_file_cut_anywhere_is_refused_or_right(read, layout):
    text = text_of(layout=layout)
    for end in range(len(text) // 2, len(text)):
        try:
            junctions = read(text[:end])
        except InputError as error:
            assert "line" in str(error)
        else:
            assert_holds(junctions, TABLE[: len(junctions)], atol=0.03)


def test_a_lost_or_doubled_line_is_refused(read):
    lines = lines_of()
    for at in range(1, len(lines)):
        for changed in (lines[:at] + lines[at + 1 :], lines[: at + 1] + lines[at:]):
            with pytest.raises(InputError, match="line"):
                read("\n".join(changed) + "\n")


ROWS = text_of(layout=(22,), separator=",")
HEADER = "id,lx,ly,lz" + ",phi1,Phi,phi2,nx,ny,nz" * 3 + "\n"
SAME = {
    "restarting ids": text_of(TABLE[:3]) + text_of(TABLE[3:] - 3 * np.eye(22)[0]),
    "joined with counts": "4\n" + text_of(TABLE[:4]) + "2\n" + text_of(TABLE[4:]),
    "joined with headers and marks": "".join(
        "\ufeff" + HEADER + text_of(part, (22,), separator=",") for part in (TABLE[:2], TABLE[2:])
    ),
    "numbered columns": ",".join(map(str, range(22))) + "\n" + ROWS,
    "no ids": re.sub(r"(?m)^\d+,", "", ROWS),
    "a number a line": text_of(separator="\n"),
    "quoted decimal commas": text_of(
        layout=(22,), number=lambda x: f'"{x:.6f}"'.replace(".", ","), separator=","
    ),
    "touching at signs": text_of(number=lambda x: f"{x:+.6f}", separator=""),
    "touching digits": text_of(number="{:10.6f}".format, separator=""),
    "touching exponents": text_of(number="{:.8E}".format, separator=""),
    "typographic minus": text_of().replace("-", "−"),
    "vectors in brackets": re.sub(r"(?m)^(.+ .+)$", r"(\1)", text_of()),
    "no last line break": text_of().rstrip(),
    "other lengths": text_of(TABLE * [1, 7, 7, 7, *[1, 1, 1, 40, 40, 40] * 3]),
    "reversed lines": text_of(TABLE * [1, -1, -1, -1, *[1] * 18]),
}


@pytest.mark.parametrize("name", SAME)
def test_reads_the_same(read, name):
    assert_holds(read(SAME[name]))


def test_four_significant_digits(read):
    assert_holds(read(text_of(number="{:.4g}".format)), atol=2e-3)


def test_a_long_file_reads_the_same_across_blocks(read):
    table = make_table(1500)
    lines = lines_of(table)
    lines[7001] = lines[7001].replace(" ", "\xa0")
    assert_holds(read("\n".join(lines)), table)
    lines[9002] += " 1"
    with pytest.raises(InputError, match="line 9003: junction 1126 should have 3 numbers"):
        read("\n".join(lines))


REFUSED = {
    "is empty": codecs.BOM_UTF8 + b" \n",
    "holds no junctions": HEADER,
    "gzip file is damaged": gzip.compress(ROWS.encode())[:-20],
    "binary data": b"PK\x03\x04\x14\x00\x00\x00" + bytes(range(256)),
    "gbe-jax extract": b"\x89HDF\r\n\x1a\n",
    "line 1: the count is 7, but 6": "7\n" + text_of(),
    "line 45: the file ends in the middle of junction 6": "\n".join(lines_of()[:45]),
    "line 2: junction 1 has a direction of length 0": text_of(TABLE * [1, 0, 0, 0, *[1] * 18]),
    "decimal point were lost": text_of(TABLE * [*[1] * 4, 1000, *[1] * 17]),
    "only 21 numbers": text_of(TABLE[:, :21], (21,)),
    "whole number as its id": text_of(np.roll(TABLE, -1, 1), (22,)).replace(" ", ".5 ", 1),
    "unit vector where Bunge angles belong": text_of(TABLE[:, np.r_[:4, 7:10, 4:7, 10:22]]),
    r"line 1: '\(0.\d+\)' is not a number": re.sub(r"-([\d.]+)", r"(\1)", ROWS),
    "line 2: junction 1 should have 22 numbers here, but has 21": HEADER
    + re.sub(r"^1,[^,]+", "1,", ROWS),
    "line 1: unknown symmetry": "# symmetry: fcc\n" + ROWS,
    "symmetry changes": "# symmetry: cubic\n" + ROWS + "# symmetry: 6/mmm\n" + ROWS,
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusal_names_the_file_and_the_cause(read, message):
    with pytest.raises(InputError, match=f"triples.dat.*{message}"):
        read(REFUSED[message])


def test_words_between_junctions_are_skipped_aloud(read):
    with pytest.warns(DataWarning, match="first at line 17"):
        assert_holds(read(text_of(TABLE[:2]) + "second sample\n" + text_of(TABLE[2:])))


def test_missing_file(tmp_path):
    with pytest.raises(InputError, match=r"cannot read .*nothing"):
        read_junctions(tmp_path / "nothing")


def rewritten(angles=lambda x: x, shift=0):
    grains = TABLE[:, 4:].reshape(-1, 3, 6)
    parts = [angles(grains[..., :3]), np.roll(grains[..., 3:], shift, axis=1)]
    table = np.column_stack([TABLE[:, :4], np.concatenate(parts, axis=-1).reshape(-1, 18)])
    return text_of(table, number="{:.9f}".format)


def test_reader_options(read):
    assert_holds(read(rewritten(np.radians), radians=True))
    assert_holds(read(rewritten(lambda x: [180, 0, 180] + x[..., ::-1] * [-1, 1, -1]), active=True))
    # Our normal 3 lies between grains 1 and 2, and our normal 2 between grains 3 and 1.
    assert_holds(read(rewritten(shift=1), pairing="next"))
    assert_holds(read(rewritten(shift=-1), pairing="previous"))
    # a* lies 30° anticlockwise of a, and φ2 is the last turn about c.
    assert_holds(read(rewritten(lambda x: np.add(x, [0, 0, 30])), symmetry="-3m", hexagonal_x="a*"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"radians": True}, "too large for radians"),
        ({"pairing": "first"}, "opposite, next, previous"),
        ({"hexagonal_x": "a*"}, "not to m-3m"),
    ],
)
def test_wrong_options(read, options, message):
    with pytest.raises(InputError, match=message):
        read(ROWS, **options)


@pytest.mark.parametrize("name", ["out.dat", "out.dat.gz"])
@pytest.mark.parametrize("symmetry", ["m-3m", "6/mmm", "-1"])
def test_round_trip_keeps_the_symmetry(tmp_path, name, symmetry):
    table = TABLE.copy()
    table[0, 5], table[1, 5] = 0, 180  # where the other two angles are not unique
    grains = table[:, 4:].reshape(-1, 3, 6)
    original = Junctions.from_arrays(
        grains[..., :3], grains[..., 3:], table[:, 1:4], symmetry=symmetry
    )
    write_junctions(original, tmp_path / name)
    assert (tmp_path / name).read_bytes().startswith(b"\x1f\x8b") == name.endswith(".gz")
    assert_holds(again := read_junctions(tmp_path / name), table, atol=1e-8)
    assert again.symmetry == symmetry


def test_a_cubic_file_holds_numbers_alone(read, tmp_path):
    write_junctions(read(ROWS), tmp_path / "out.dat")
    numbers = np.array((tmp_path / "out.dat").read_text().split(), float)
    np.testing.assert_allclose(numbers, TABLE.ravel(), atol=1e-5)


ERRORS = np.arange(1.0, 19).reshape(6, 3) / 8


@pytest.fixture
def with_errors(read, tmp_path):
    """The lines of a written file of six junctions with standard errors."""
    write_junctions(replace(read(ROWS), standard_errors=ERRORS), tmp_path / "out.dat")
    return (tmp_path / "out.dat").read_text().splitlines(keepends=True)


def test_standard_errors_follow_their_normals(read, with_errors):
    text = "".join(with_errors)
    assert read(ROWS).standard_errors is None
    np.testing.assert_array_equal(read(text).standard_errors, ERRORS)
    np.testing.assert_array_equal(read(text + text).standard_errors, np.tile(ERRORS, (2, 1)))
    np.testing.assert_array_equal(read("".join(with_errors[16:])).standard_errors, ERRORS[2:])
    rolled = read(text, pairing="next")
    first = np.vecdot(rolled.normals_sample[0], read(text).normals_sample[0, 0]).argmax()
    np.testing.assert_array_equal(rolled.standard_errors[:, first], ERRORS[:, 0])


def test_standard_errors_of_only_some_junctions_survive_a_round_trip(read, tmp_path):
    parts = [read(ROWS), replace(read(ROWS), standard_errors=ERRORS)]
    write_junctions(Junctions.concatenate(parts), tmp_path / "joined.dat")
    found = read((tmp_path / "joined.dat").read_text()).standard_errors
    np.testing.assert_array_equal(found, np.r_[np.nan * ERRORS, ERRORS])


def test_standard_errors_stand_below_what_other_programs_read(with_errors):
    numbers = np.array("".join(with_errors).split()[: TABLE.size], float)
    np.testing.assert_allclose(numbers, TABLE.ravel(), atol=1e-5)


def test_standard_errors_that_do_not_match_are_not_used(read, with_errors):
    for text in ("".join(with_errors[:-1]), "".join(with_errors + with_errors[:48])):
        with pytest.warns(DataWarning, match="standard errors .* are not used"):
            assert read(text).standard_errors is None


@pytest.mark.parametrize("errors", ["1 2", "1 2 0", "1 inf 2", "1 x 2"])
def test_damaged_standard_errors_are_refused(read, with_errors, errors):
    with pytest.raises(InputError, match=r"line 54: .*three positive numbers"):
        read("".join(with_errors[:-1]) + f"# standard errors of junction 6: {errors}")


def test_overriding_the_stated_symmetry_is_said(read):
    with pytest.warns(DataWarning, match="6/mmm, but m-3m is used"):
        assert read("# symmetry: hexagonal\n" + ROWS, symmetry="cubic").symmetry == "m-3m"


@settings(max_examples=200)
@given(st.text('0123456789 \n.,;-+eD#x"()', max_size=200) | st.binary(max_size=60))
def test_rubbish_never_gives_a_traceback(read, content):
    with warnings.catch_warnings(action="ignore", category=DataWarning), pytest.raises(InputError):
        read(content)
