import numpy as np
import pytest
import scipy.io
from PIL import Image

from unfolded_bossamp.files.inputs import read_mask, spread_lines
from unfolded_bossamp.files.reading import TextOptions, read_array

RNG = np.random.default_rng(0)
MASK = RNG.random((40, 48)) < 0.3
LEVELS = 255 * MASK.astype(np.uint8)
PHOTO = RNG.integers(0, 256, (40, 48, 3), dtype=np.uint8)
LINES = np.array([1, 0, 1, 1], bool)


def mask_in(source):
    return read_mask(str(source), TextOptions())


@pytest.mark.parametrize("name", ["mask.jpg", "mask.webp"])
@pytest.mark.parametrize("mode", ["L", "RGB"])
@pytest.mark.parametrize("mask", [MASK, np.tile(MASK[0], (40, 1)), np.eye(40, 48, dtype=bool)])
def test_a_mask_survives_lossy_compression(mask, mode, name, tmp_path, caplog):
    Image.fromarray(mask).convert(mode).save(tmp_path / name)
    np.testing.assert_array_equal(mask_in(tmp_path / name), mask)
    assert "Rounded the mask" in caplog.text


def test_a_photograph_is_not_rounded_to_a_mask(tmp_path):
    Image.fromarray(PHOTO[..., 0]).save(tmp_path / "photo.jpg")
    with pytest.raises(ValueError, match="is no mask"):
        mask_in(tmp_path / "photo.jpg")


@pytest.mark.parametrize("name", ["mask.png", "mask.tif", "mask.tga"])
@pytest.mark.parametrize(
    "colors", [0 * PHOTO, 0 * PHOTO + 255, 0 * LEVELS, PHOTO], ids=["black", "white", "gray", "photo"]
)
def test_opaque_pixels_are_the_mask_where_the_colors_are_none(colors, name, tmp_path):
    Image.fromarray(np.dstack([colors, LEVELS])).save(tmp_path / name)
    np.testing.assert_array_equal(mask_in(tmp_path / name), MASK)


def test_a_palettes_transparent_color_is_an_alpha_channel(tmp_path):
    image = Image.frombytes("P", (48, 40), MASK.tobytes())
    image.putpalette([255] * 6)
    image.save(tmp_path / "mask.png", transparency=0)
    np.testing.assert_array_equal(mask_in(tmp_path / "mask.png"), MASK)


def test_transparency_that_is_set_aside_is_named_and_can_be_picked(tmp_path, caplog):
    path = tmp_path / "mask.png"
    Image.fromarray(np.dstack([LEVELS, LEVELS[::-1]])).save(path)
    np.testing.assert_array_equal(mask_in(path), MASK)
    np.testing.assert_array_equal(read_array(path), MASK)
    assert caplog.text.count("its transparency") == 2
    np.testing.assert_array_equal(mask_in(f"{path}:alpha"), MASK[::-1])


def test_a_mask_of_lines_is_found_beside_its_kspace(tmp_path):
    scipy.io.savemat(tmp_path / "scan.mat", {"lines": LINES, "kspace": RNG.normal(size=(4, 4))})
    assert mask_in(tmp_path / "scan.mat").ravel().tolist() == LINES.tolist()


def test_lines_lie_along_the_side_of_their_length_or_else_where_the_data_are_blank():
    columns = np.tile(LINES, (4, 1))
    assert spread_lines(LINES, (3, 4)).tolist() == columns[:3].tolist()
    assert spread_lines(LINES, (4, 3)).tolist() == columns[:3].T.tolist()
    assert spread_lines(LINES, (4, 4)).tolist() == columns.tolist()
    assert spread_lines(LINES[:, None], (4, 4)).tolist() == columns.T.tolist()
    assert spread_lines(LINES, (4, 4), data=1.5 * columns.T).tolist() == columns.T.tolist()
    assert spread_lines(LINES[:, None], (4, 4), data=1.5 * columns).tolist() == columns.tolist()
    with pytest.raises(ValueError, match="one for each row or column"):
        spread_lines(LINES, (5, 5))
