import gzip
from dataclasses import replace

import numpy as np
import openpyxl
import pandas as pd
import pytest

from gbe_jax import InputError, Junctions, read_junctions, write_junctions
from gbe_jax.crystal.rotations import random_rotations, to_bunge
from gbe_jax.io.loading import load_junctions
from gbe_jax.io.readers import columns, text, triples

pytestmark = pytest.mark.filterwarnings("error")

RNG = np.random.default_rng(0)
FRAMES, TURNS = (
    random_rotations(RNG, 12),
    np.radians(RNG.uniform([0, 120, 240], [40, 160, 280], (12, 3))),
)
EXPECTED = Junctions.from_arrays(
    random_rotations(RNG, 12, 3),
    np.stack([np.cos(TURNS), np.sin(TURNS), 0 * TURNS], axis=-1) @ FRAMES,
    FRAMES[:, 2],
    grain_ids=np.arange(36).reshape(12, 3) % 18,
    positions=RNG.normal(size=(12, 3)),
    lengths=RNG.uniform(1, 2, 12),
)


def frame():
    """In the order of a triples file, and then the optional columns."""
    table = {"id": np.arange(12) + 1} | dict(zip(["lx", "ly", "lz"], FRAMES[:, 2].T, strict=True))
    for k in range(3):
        values = np.c_[to_bunge(EXPECTED.orientations[:, k]), EXPECTED.normals_sample[:, k]]
        for name, column in zip(["phi1", "Phi", "phi2", "nx", "ny", "nz"], values.T, strict=True):
            table[f"{name}_{k + 1}"] = column
    table |= {f"grain_{k + 1}": EXPECTED.grain_ids[:, k] for k in range(3)}
    table |= dict(zip("xyz", EXPECTED.positions.T, strict=True))
    return pd.DataFrame(table | {"length": EXPECTED.lengths, "note": 'a "b", c; d'})


TABLE = frame()
SHUFFLED, BARE = TABLE.sample(frac=1, axis=1, random_state=0), TABLE.iloc[:, :22]


def assert_holds(found, optional=True):
    assert len(found.arrays()) == (6 if optional else 3)
    for name, array in found.arrays().items():
        np.testing.assert_allclose(array, getattr(EXPECTED, name), atol=1e-5)


@pytest.fixture
def read(tmp_path):
    def run(content, **options):
        (path := tmp_path / "table.csv").write_text(content, encoding="utf-8")
        return read_junctions(path, **options)

    return run


@pytest.mark.parametrize(
    "content",
    [
        SHUFFLED.to_csv(),
        SHUFFLED.rename(columns=str.upper).to_csv(sep=";", decimal=",", index=False),
        "Run 3\n\n" + SHUFFLED.to_csv(sep="\t").replace("phi", "φ").replace("_1", " 1 (°)"),
        "# " + SHUFFLED.drop(columns="note").to_csv(sep=" ", index=False),
        SHUFFLED.to_csv().replace("\n", "\n" + "deg,-," * 15 + "µm\n", 1),
        SHUFFLED[:5].to_csv() + SHUFFLED[5:].to_csv(),
    ],
)
def test_named_columns_in_any_order(read, content):
    assert_holds(found := read(content))
    assert found.triplets().tolist() == [0, 1, 2, 3, 4, 5] * 2


def test_a_unit_in_the_header_is_heeded(read):
    angles = TABLE.filter(regex="(?i)phi")
    table = TABLE.drop(columns=angles.columns).join(np.radians(angles).add_suffix(" [rad]"))
    assert_holds(read(table.to_csv()))
    assert_holds(read_junctions(table))


def test_objects_with_columns():
    for table in (SHUFFLED, SHUFFLED.convert_dtypes(), dict(TABLE), TABLE.to_records()):
        assert_holds(load_junctions(table))
    gaps = TABLE.convert_dtypes()
    gaps.loc[6, ["grain_1", "length"]] = pd.NA
    assert read_junctions(gaps).triplets().tolist() == [0, 1, 2, 3, 4, 5, 6, 1, 2, 3, 4, 5]


@pytest.mark.parametrize(
    "rename",
    [
        lambda name: f"column {name}",
        lambda name: name.replace("_1", "_0").replace("_2", "_1").replace("_3", "_2"),
        lambda name: name.replace("lx", "tx"),
    ],
)
def test_22_columns_under_other_names_go_by_position(read, rename):
    assert_holds(read(BARE.rename(columns=rename).to_csv(index=False)), optional=False)
    assert_holds(read_junctions(BARE.rename(columns=rename)), optional=False)


def test_names_may_only_describe_a_triples_file(read, tmp_path):
    write_junctions(EXPECTED, tmp_path / "out.dat")
    assert_holds(read(f"# columns: {' '.join(BARE)}\n" + (tmp_path / "out.dat").read_text()))


def test_excel(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        pd.DataFrame({"About": ["annealed for", 3, "hours"]}).to_excel(book, sheet_name="Notes")
        SHUFFLED.to_excel(book, sheet_name="Named", startrow=2, startcol=1)
    assert_holds(load_junctions(path))
    with pd.ExcelWriter(path, mode="a") as book:
        BARE.to_excel(book, sheet_name="Bare", header=False, index=False)
    with pytest.raises(InputError, match="--sheet one of 'Named', 'Bare'"):
        read_junctions(path)
    assert_holds(load_junctions(path, sheet="bare"), optional=False)

    book = openpyxl.load_workbook(path)
    book["Named"].cell(7, 3 + list(SHUFFLED).index("nx_2"), "#DIV/0!")
    book.save(path)
    with pytest.raises(InputError, match=r"line 7: nx_2 is '#DIV/0!'"):
        read_junctions(path, sheet="Named")


def test_a_workbooks_rows_may_end_in_empty_cells(tmp_path):
    book = openpyxl.Workbook()
    for row in [[*TABLE], *(values[:-1] for values in TABLE.itertuples(index=False))]:
        book.active.append(row)
    book.save(tmp_path / "book.xlsx")
    assert_holds(load_junctions(tmp_path / "book.xlsx"))


UNRELATED = pd.DataFrame(RNG.integers(1, 30, (40, 22)) * RNG.choice([-1, 1], (40, 22)))
REFUSED = {
    "line 1: the column ny_2 is missing": SHUFFLED.drop(columns="ny_2"),
    "the column lx is missing": BARE.iloc[:, ::-1].rename(columns={"lx": "tx"}),
    "line 5: lz is empty": TABLE.assign(lz=TABLE.lz.mask(TABLE.id == 4)),
    "junction 1: a grain id is 0.5": TABLE.assign(grain_2=0.5),
    "23 numbers, so one column is extra": BARE.assign(w=1).add_prefix("my "),
    "19 numbers, so 3 columns are missing": BARE.iloc[:, :19].add_prefix("my "),
    "not junctions": UNRELATED.add_prefix("property "),
    "not in the expected order": TABLE.rename(
        columns={"nx_1": "nz_1", "nz_1": "nx_1", "lx": "ly", "ly": "lx"}
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals(read, message):
    with pytest.raises(InputError, match=f"table.csv.*{message}"):
        read(REFUSED[message].to_csv(index=False))
    with pytest.raises(InputError, match="the table"):
        read_junctions(REFUSED[message])


def test_a_comma_among_decimal_points_is_not_guessed_at(read):
    with pytest.raises(InputError, match="line 2: x is '1,250', which seems to have a separator"):
        read(TABLE.assign(x="1,250").to_csv())


def test_a_table_of_energies_is_not_junctions(shared_data):
    with pytest.raises(InputError, match="not junctions"):
        read_junctions(shared_data / "measured" / "energy_tables" / "olmsted_388.csv")


def test_written_files_keep_ids_apart_however_they_are_joined(read, tmp_path):
    other = replace(EXPECTED, orientations=EXPECTED.orientations.mT)
    texts = []
    for each in (EXPECTED, other, Junctions.concatenate([EXPECTED, other])):
        write_junctions(each, tmp_path / "out.dat")
        texts.append((tmp_path / "out.dat").read_text())
    assert_holds(read(texts[0]))
    for joined in (read(texts[0] + texts[1]), read(texts[2])):
        assert np.bincount(joined.triplets()).tolist() == [2] * 12


def test_limits_stop_reading_early(read, tmp_path, monkeypatch):
    (path := tmp_path / "bomb.gz").write_bytes(gzip.compress(b"1 2 3\n" * 2**18) * 2000)
    with pytest.raises(InputError, match=r"bomb.gz unpacks to more than the limit of 256 MiB"):
        read_junctions(path)
    with path.open("wb") as file:
        file.truncate(2**28 + 1)
    with pytest.raises(InputError, match="holds more than the limit"):
        read_junctions(path)

    monkeypatch.setattr(text, "_UNPACKED_BLOCK", 100)
    path.write_bytes(gzip.compress(TABLE.to_csv().encode()))
    assert_holds(read_junctions(path))
    for module, table in [(columns, TABLE), (triples, BARE.add_prefix("my "))]:
        monkeypatch.setattr(module, "MOST_RECORDS", 10)
        with pytest.raises(InputError, match="more records than the limit"):
            read(table.to_csv(index=False))
