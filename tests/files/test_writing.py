import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io

from unfolded_bossamp.files.reading import TextOptions, read_array
from unfolded_bossamp.files.writing import check_format, write_array, write_table

RANDOM = np.random.default_rng(0).normal(size=(2, 4, 3))
ARRAYS = {
    "real": RANDOM[0] * 1e-12,
    "single": RANDOM[0].astype(np.float32),
    "complex": RANDOM[0] + 1j * RANDOM[1],
    "counting": np.add.outer(np.arange(4), np.arange(3)),
    "special": np.array([[0.0], [np.nan], [-np.inf], [1e300]]),
}


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".mat", ".csv", ".NPY", ".h5"])
@pytest.mark.parametrize("kind", ARRAYS)
def test_what_is_written_reads_back_the_same(kind, suffix, tmp_path):
    write_array(tmp_path / f"x{suffix}", ARRAYS[kind])
    np.testing.assert_array_equal(read_array(tmp_path / f"x{suffix}"), ARRAYS[kind])


def test_other_programs_find_the_array_under_its_name(tmp_path):
    vector = ARRAYS["complex"][0]
    for suffix in (".npz", ".mat", ".csv"):
        write_array(tmp_path / f"x{suffix}", vector, "variance")
    assert np.load(tmp_path / "x.npz")["variance"].tolist() == vector.tolist()
    assert scipy.io.loadmat(tmp_path / "x.mat")["variance"][:, 0].tolist() == vector.tolist()
    assert np.loadtxt(tmp_path / "x.csv", complex).tolist() == vector.tolist()


def test_a_format_that_cannot_hold_the_array_is_refused():
    with pytest.raises(ValueError, match=".npy, .npz, .mat, .csv"):
        check_format("x.doc")
    with pytest.raises(ValueError, match="two axes, not 3"):
        check_format("x.csv", (2, 2, 2))


def test_a_table_has_every_key_and_no_formula(tmp_path):
    write_table(tmp_path / "t.csv", [{"name": "=1+1", "db": -20.5}, {"name": 'a, "é"', "@n": 3}])
    table = pd.read_csv(tmp_path / "t.csv").fillna(0).to_dict("list")
    assert table == {"name": ["'=1+1", 'a, "é"'], "db": [-20.5, 0], "'@n": [0, 3]}


@pytest.mark.parametrize("kind", ARRAYS)
def test_a_workbook_keeps_sixteen_digits(kind, tmp_path):
    write_array(tmp_path / "x.xlsx", ARRAYS[kind])
    read = read_array(tmp_path / "x.xlsx", options=TextOptions(header=False, index_column=False))
    np.testing.assert_allclose(read, ARRAYS[kind], rtol=1e-15)


def test_text_stays_text_in_a_workbook_and_in_hdf5(tmp_path):
    rows = [{"name": "=1+1", "db": -20.5}, {"name": "#N/A"}, {"name": "007", "db": 3}]
    write_table(tmp_path / "t.xlsx", rows)
    write_table(tmp_path / "t.h5", rows)
    sheet = openpyxl.load_workbook(tmp_path / "t.xlsx").active
    assert [(cell.value, cell.data_type) for cell in sheet["A"][1:]] == [(row["name"], "s") for row in rows]
    assert [cell.value for cell in sheet["B"]] == ["db", -20.5, None, 3]
    with h5py.File(tmp_path / "t.h5") as file:
        assert file["name"].asstr()[()].tolist() == ["=1+1", "#N/A", "007"]
        np.testing.assert_array_equal(file["db"], [-20.5, np.nan, 3])


@pytest.mark.parametrize("shape", [(4, 5), (4, 5, 3), (3, 4, 5), (2, 4, 5, 3)])
@pytest.mark.parametrize(("suffix", "bits"), [(".png", 8), (".png", 16), (".tif", 8), (".tif", 16), (".tif", 32)])
def test_a_picture_reads_back_to_half_a_level(shape, suffix, bits, tmp_path):
    picture = np.random.default_rng(0).random(shape)
    if suffix == ".png" and shape[0] != 4:
        with pytest.raises(ValueError, match="one picture"):
            write_array(tmp_path / "x.png", picture)
        return
    write_array(tmp_path / f"x{suffix}", picture, bits=bits)
    np.testing.assert_allclose(read_array(tmp_path / f"x{suffix}"), picture, atol=0.5 / (2**bits - 1) + 1e-7)


def test_raw_levels_are_kept_and_clipping_is_reported(tmp_path):
    write_array(tmp_path / "x.png", np.array([[0.2, 51], [254.9, 256]]))
    np.testing.assert_allclose(read_array(tmp_path / "x.png"), [[0, 0.2], [1, 1]])
    with pytest.warns(UserWarning, match="25% .* is clipped"):
        write_array(tmp_path / "x.png", np.array([[-1, 0], [0.2, 1]]))
