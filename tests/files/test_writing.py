import numpy as np
import pandas as pd
import pytest
import scipy.io

from unfolded_bossamp.files.reading import read_array
from unfolded_bossamp.files.writing import check_format, write_array, write_table

RANDOM = np.random.default_rng(0).normal(size=(2, 4, 3))
ARRAYS = {
    "real": RANDOM[0] * 1e-12,
    "single": RANDOM[0].astype(np.float32),
    "complex": RANDOM[0] + 1j * RANDOM[1],
    "counting": np.add.outer(np.arange(4), np.arange(3)),
    "special": np.array([[0.0], [np.nan], [-np.inf], [1e300]]),
}


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".mat", ".csv", ".NPY"])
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
        check_format("x.xlsx")
    with pytest.raises(ValueError, match="two axes, not 3"):
        check_format("x.csv", 3)


def test_a_table_has_every_key_and_no_formula(tmp_path):
    write_table(tmp_path / "t.csv", [{"name": "=1+1", "db": -20.5}, {"name": 'a, "é"', "@n": 3}])
    table = pd.read_csv(tmp_path / "t.csv").fillna(0).to_dict("list")
    assert table == {"name": ["'=1+1", 'a, "é"'], "db": [-20.5, 0], "'@n": [0, 3]}
