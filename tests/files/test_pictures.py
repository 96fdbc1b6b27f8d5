import subprocess
import sys

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps, features

from unfolded_bossamp.files.pictures import read_pictures
from unfolded_bossamp.files.reading import read_array

DEEP = np.random.default_rng(0).integers(0, 2**16, (5, 7, 3), dtype=np.uint16)
COLOR = (DEEP >> 8).astype(np.uint8)
GRAY = COLOR[..., 0]
PICTURES = {
    "gray.png": (lambda path: Image.fromarray(GRAY).save(path), GRAY / 255),
    "mask.png": (lambda path: Image.fromarray(GRAY > 99).save(path), GRAY > 99),
    "palette.png": (lambda path: Image.fromarray(GRAY).convert("P").save(path), GRAY / 255),
    "alpha.png": (lambda path: Image.fromarray(COLOR).convert("RGBA").save(path), COLOR / 255),
    "deep.png": (lambda path: Image.fromarray(DEEP[..., 0]).save(path), DEEP[..., 0] / 65535),
    "deep_color.png": (
        lambda path: path.write_bytes(pytest.importorskip("imagecodecs").png_encode(DEEP)),
        DEEP / 65535,
    ),
    "lzw.tif": (lambda path: Image.fromarray(COLOR).save(path, compression="tiff_lzw"), COLOR / 255),
    "lzw_deep.tif": (
        lambda path: Image.fromarray(DEEP[..., 0]).save(path, compression="tiff_lzw"),
        DEEP[..., 0] / 65535,
    ),
    "lzw_float.tif": (
        lambda path: Image.fromarray(GRAY - np.float32(9.5)).save(path, compression="tiff_lzw"),
        GRAY - 9.5,
    ),
    "fax.tif": (lambda path: Image.fromarray(GRAY > 99).save(path, compression="group4"), GRAY > 99),
    "mask.tif": (lambda path: Image.fromarray(GRAY > 99).save(path), GRAY > 99),
    "palette.tif": (lambda path: Image.fromarray(GRAY).convert("P").save(path), GRAY / 255),
    "inverted.tif": (lambda path: tifffile.imwrite(path, 255 - GRAY, photometric="miniswhite"), GRAY / 255),
    "planes.TIFF": (
        lambda path: tifffile.imwrite(path, DEEP.transpose(2, 0, 1), photometric="rgb", planarconfig="separate"),
        DEEP / 65535,
    ),
    "float.tif": (lambda path: tifffile.imwrite(path, GRAY - 99.5, byteorder=">"), GRAY - 99.5),
}


@pytest.mark.parametrize("name", PICTURES)
def test_black_is_zero_and_white_is_one_at_every_depth(name, tmp_path):
    save, expected = PICTURES[name]
    save(tmp_path / name)
    (picture,) = read_pictures(tmp_path)
    assert picture.shape == expected.shape
    np.testing.assert_allclose(picture, expected, atol=1e-7)


def test_only_rare_kinds_need_the_extra(tmp_path):
    names = [name for name in PICTURES if name != "deep_color.png"]
    for name in names:
        PICTURES[name][0](tmp_path / name)
    script = """
import sys
sys.modules["imagecodecs"] = None
from pathlib import Path
import numpy as np
from unfolded_bossamp.files.pictures import read_pages
from unfolded_bossamp.files.writing import check_format, write_array
folder = Path(sys.argv[1])
write_array(folder / "written.png", read_pages(folder / "deep.png")[0].values, bits=16)
np.savez(folder / "read.npz", **{path.name: read_pages(path)[0].values for path in folder.iterdir()})
check_format("color.png", (5, 7, 3), 16)
"""
    ended = subprocess.run([sys.executable, "-c", script, tmp_path], capture_output=True, text=True)
    assert "16-bit color, unlike a .tif, needs the extra 'codecs': pip install imagecodecs" in ended.stderr
    with np.load(tmp_path / "read.npz") as read:
        for name in names:
            np.testing.assert_allclose(read[name], PICTURES[name][1], atol=1e-7)
        np.testing.assert_array_equal(read["written.png"], read["deep.png"])


def test_a_folder_gives_pictures_and_pages_of_any_size_in_the_order_of_their_names(tmp_path):
    with pytest.raises(ValueError, match="holds no picture"):
        read_pictures(tmp_path)
    Image.fromarray(COLOR).save(tmp_path / "b.png")
    Image.fromarray(GRAY).save(tmp_path / "a.tif", save_all=True, append_images=[Image.fromarray(GRAY[:2])])
    for other in ("notes.txt", "._b.png"):
        (tmp_path / other).write_text("no picture")
    assert [picture.shape for picture in read_pictures(tmp_path)] == [(5, 7), (2, 7), (5, 7, 3)]
    (tmp_path / "c.png").write_bytes((tmp_path / "b.png").read_bytes()[:60])
    with pytest.raises(ValueError, match="c.png is damaged"):
        read_pictures(tmp_path)


@pytest.mark.parametrize("name", ["flat.png", "flat.tif"])
def test_a_picture_counts_at_its_unpacked_size(name, tmp_path, monkeypatch):
    Image.new("L", (2000, 2000)).save(tmp_path / name, compression="tiff_lzw")
    monkeypatch.setenv("BOSSAMP_MEMORY_GB", "0.002")
    with pytest.raises(ValueError, match=f"{name} needs .* over the limit"):
        read_pictures(tmp_path)


def test_a_stack_that_was_cut_short_does_not_pass_for_fewer_pages(tmp_path):
    path = tmp_path / "stack.tif"
    Image.fromarray(GRAY).save(path, save_all=True, append_images=[Image.fromarray(GRAY)])
    with tifffile.TiffFile(path) as file:
        second = file.pages[1].offset
    path.write_bytes(path.read_bytes()[:second])
    with pytest.raises(ValueError, match="truncated"):
        read_pictures(tmp_path)


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("name", ["photo.jpg", "photo.png", "photo.webp", "photo.tif"])
def test_a_picture_is_turned_as_a_viewer_shows_it(name, orientation, tmp_path):
    exif = Image.Exif()
    exif[274] = orientation
    Image.fromarray(COLOR).save(tmp_path / name, exif=exif)
    with open(tmp_path / name, "rb") as file:
        shown = np.asarray(ImageOps.exif_transpose(Image.open(file)))
    assert shown.shape == ((5, 7, 3) if orientation < 5 else (7, 5, 3))
    np.testing.assert_allclose(read_array(tmp_path / name), shown / 255, atol=1e-7)


@pytest.mark.parametrize("imagej", [True, False])
@pytest.mark.parametrize("stack", [DEEP.transpose(2, 0, 1)[:2], np.stack([COLOR, 255 - COLOR])], ids=["gray", "color"])
def test_a_stack_behind_one_page_gives_all_its_pictures(stack, imagej, tmp_path):
    tifffile.imwrite(tmp_path / "stack.tif", stack, imagej=imagej, truncate=True)
    np.testing.assert_allclose(read_array(tmp_path / "stack.tif"), stack / np.iinfo(stack.dtype).max, atol=1e-7)


def test_an_imagej_stack_that_was_cut_short_gets_a_word(tmp_path, caplog):
    path = tmp_path / "stack.tif"
    tifffile.imwrite(path, np.stack([GRAY] * 5), imagej=True, truncate=True)
    path.write_bytes(path.read_bytes()[:-40])
    read_array(path)
    assert "announces 5 pictures, but only 1" in caplog.text


@pytest.mark.parametrize(
    ("name", "stored"),
    [
        *((f"gray.{suffix}", GRAY) for suffix in ("gif", "webp", "pgm", "tga", "pcx", "sgi", "jp2", "dib")),
        *((f"color.{suffix}", COLOR) for suffix in ("webp", "ppm", "tga", "qoi", "dds")),
        *((f"deep.{suffix}", DEEP[..., 0]) for suffix in ("pgm", "jp2")),
        ("mask.pbm", GRAY > 99),
        ("float.pfm", GRAY - np.float32(99.5)),
    ],
)
def test_pillows_other_formats_are_read(name, stored, tmp_path):
    if name.endswith("jp2") and not features.check("jpg_2000"):
        pytest.skip("Pillow was built without JPEG 2000")
    Image.fromarray(stored).save(tmp_path / name, lossless=True)
    white = np.iinfo(stored.dtype).max if stored.dtype.kind == "u" else 1
    np.testing.assert_allclose(read_array(tmp_path / name), stored / white, atol=1e-7)


def test_an_animation_is_a_stack(tmp_path):
    frames = [Image.fromarray(GRAY), Image.fromarray(255 - GRAY)]
    frames[0].save(tmp_path / "film.gif", save_all=True, append_images=frames[1:])
    np.testing.assert_allclose(read_array(tmp_path / "film.gif"), np.stack(frames) / 255, atol=1e-7)


@pytest.mark.parametrize("name", ["figure.eps", "figure.png", "figure.gif"])
def test_postscript_is_never_run(name, tmp_path, monkeypatch):
    Image.fromarray(GRAY).save(tmp_path / name, format="EPS")
    monkeypatch.setattr("PIL.EpsImagePlugin.Ghostscript", lambda *_, **__: pytest.fail("Ghostscript was called."))
    with pytest.raises(ValueError, match="PostScript"):
        read_array(tmp_path / name)
    with pytest.raises(ValueError, match="holds no picture|is damaged"):
        read_pictures(tmp_path)


def test_text_under_a_rare_picture_suffix_is_still_text(tmp_path):
    (tmp_path / "y.im").write_text("1.5\n2.5\n")
    assert read_array(tmp_path / "y.im").tolist() == [[1.5], [2.5]]


def test_a_folder_uses_rare_formats_only_if_it_has_no_others(tmp_path, caplog):
    Image.fromarray(GRAY).save(tmp_path / "preview.gif")
    assert [picture.shape for picture in read_pictures(tmp_path)] == [(5, 7)]
    Image.fromarray(COLOR).save(tmp_path / "a.png")
    assert [picture.shape for picture in read_pictures(tmp_path)] == [(5, 7, 3)]
    assert "preview.gif" in caplog.text
