import numpy as np
import pytest

from unfolded_bossamp.files.inputs import read_vectors
from unfolded_bossamp.files.reading import TextOptions


@pytest.fixture
def read(tmp_path):
    def read(text, length, missing=False):
        (tmp_path / "y.csv").write_text(text)
        return read_vectors(str(tmp_path / "y.csv"), length, TextOptions(), name="y", missing=missing)[0]

    return read


@pytest.mark.parametrize(
    ("text", "length"), [("Title\n0,1\n56,23", 1), ("Run 5 of 2024\n\nname x y z\n0 10 25 83\n1 49 -9 46", 2)]
)
def test_a_title_does_not_settle_what_a_tiny_table_leaves_open(text, length, read):
    with pytest.raises(ValueError, match="ambiguous"):
        read(text, length)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("\n1.5\n\n0.5\n\n", [np.nan, 1.5, np.nan, 0.5, np.nan]),
        ("volts\n\n1.5\n0.5\n", [np.nan, 1.5, 0.5]),
        ("# note\n1.5\n0.5\n\n\n", [1.5, 0.5, np.nan]),
        ("\n1.5\n0.5\n\n", [1.5, 0.5]),
    ],
)
def test_empty_lines_around_a_column_are_gaps_where_its_length_needs_them(text, expected, read):
    np.testing.assert_array_equal(read(text, len(expected), missing=True), expected)


@pytest.mark.parametrize("text", ["\n1.5\n0.5\n\n", "1.5\n0.5\n"])
def test_a_gap_that_has_no_sure_place_is_refused(text, read):
    with pytest.raises(ValueError, match="3 entries"):
        read(text, 3, missing=True)


def test_magnitude_and_phase_get_a_word(read):
    with pytest.warns(UserWarning, match="a magnitude and a phase"):
        assert read("Magnitude,Phase (deg)\n1.5,30\n0.5,-20\n2.5,10\n", 3).shape == (2, 3)
