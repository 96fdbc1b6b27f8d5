import numpy as np
import pytest

from unfolded_bossamp.files.inputs import as_rows


@pytest.mark.parametrize(
    ("shape", "signals", "expected", "moved"),
    [
        ((4,), None, (4,), False),
        ((4, 1), "rows", (4,), False),
        ((1, 4), None, (4,), False),
        ((3, 4), None, (3, 4), False),
        ((4, 3), None, (3, 4), True),
        ((4, 4), "rows", (4, 4), False),
        ((4, 4), "columns", (4, 4), True),
        ((4, 2, 3), None, (2, 3, 4), True),
        ((4, 2, 4), None, (4, 2, 4), False),
    ],
)
def test_the_vectors_end_up_on_the_last_axis(shape, signals, expected, moved):
    array = np.random.default_rng(0).random(shape)
    rows, transposed = as_rows(array, 4, name="y", layout=signals)
    assert (rows.shape, transposed) == (expected, moved)
    first = array.reshape(4, -1)[:, 0] if moved else array.ravel()[:4]
    assert rows.reshape(-1, 4)[0].tolist() == first.tolist()


@pytest.mark.parametrize(
    ("shape", "signals", "message"),
    [
        ((4, 4), None, "--layout rows or --layout columns"),
        ((3, 5), None, r"y has shape \(3, 5\), but it must have 4 entries"),
        ((4, 3), "rows", "with --layout rows it must have 4 entries on its last axis"),
        ((), None, "must have 4 entries"),
        ((3, 4), "down", "must be rows or columns"),
    ],
)
def test_a_misfit_says_what_was_expected(shape, signals, message):
    with pytest.raises(ValueError, match=message):
        as_rows(np.zeros(shape), 4, name="y", layout=signals)
