import numpy as np

from gbe_jax.io.writers.tables import write_table


def test_gaps_are_empty_and_words_stay_words(tmp_path):
    columns = {
        "name": np.array(["banana, ripe", "-30@111 (111)"]),
        "energy": np.array([1 / 3, np.nan]),
        "grain": np.ma.masked_less([-1, 2**40], 0),
    }
    write_table(columns, tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_bytes().splitlines() == [
        b"name,energy,grain",
        b'"banana, ripe",0.33333333,',
        b"'-30@111 (111),,1099511627776",
    ]


def test_other_letters_are_marked_for_excel(tmp_path):
    write_table({"name": np.array(["Σ3"])}, tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_bytes().startswith(b"\xef\xbb\xbf")
