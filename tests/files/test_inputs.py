"""Files as instruments write them: what is data, what is set aside, and what is said about it."""

import bz2
import gzip
import lzma
import unicodedata
import zipfile

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.io.wavfile
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from PIL import Image

from unfolded_bossamp.files.inputs import read_groups, read_matrix, read_vectors
from unfolded_bossamp.files.reading import TextOptions, read_array, read_labels

Y, Z = np.random.default_rng(0).normal(size=(2, 16)).round(5)
T = np.arange(16) / 4
SORTED = np.sort(abs(Z))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    caplog.set_level("INFO")


def lines(pattern):
    return "".join(
        pattern.format(n=n, day=n + 1, t=T[n], y=Y[n], z=Z[n], sorted=SORTED[n], id=n * 7 % 19) + "\n"
        for n in range(16)
    )


def row(values):
    return ",".join(map(str, values)) + "\n"


def saved(text, name="y.csv"):
    with open(name, "w", encoding="utf-8") as file:
        file.write(text)
    return name


def vectors(source, length=16, options=None, **others):
    return read_vectors(source, length, options or TextOptions(), name="y", **others)[0]


TABLES = {
    "named time": ("time_s,voltage\n" + lines("{t},{y}"), "column time_s"),
    "unnamed time": (lines("{t} {y}"), "column 1 (it rises evenly)"),
    "time last": (lines("{y},{t}"), "column 2"),
    "uneven frequencies": ("Fréquence (Hz);U\n" + lines("{sorted};{y}").replace(".", ","), "column Fréquence"),
    "unknown language": ("aika\tjännite\n" + lines("{t}\t{y}"), "column aika"),
    "shuffled ids": ("subjectID,value\n" + lines("{id},{y}"), "column subjectID"),
    "index and time": (lines("{n},{t},{y}"), "column 2"),
    "units": ("Time,CH1\n(s),(V)\n" + lines("{t},{y}"), "column Time"),
    "no units": ("Time,CH1\n-,-\n" + lines("{t},{y}"), "1 row above"),
    "dates": (",date,value\n" + lines("{n},2024-01-{day:02}T10:00:00Z,{y}"), "column date"),
    "remarks": ("value,remark\n" + lines("{y}").replace("\n", ",checked\n", 2), "column remark"),
    "unit column": (lines("{y} mV"), "column 2"),
    "settings": ("Model,scope\nInterval,1e-3\nLength,16\n\nTIME,CH1\n" + lines("{t},{y}"), "3 rows above"),
    "long settings": (lines("Key {n},{z}") * 3 + "TIME,CH1\n" + lines("{t},{y}"), "48 rows above"),
    "settings alone": ("Rate,1000\nGain,2.5\n" + lines("{t},{y}"), "2 rows above"),
    "settings over a column": ("Rate: 1000\nGain = 2.5\n" + lines("{y}"), "above"),
    "settings over names": ("Rate,1000\nGain,2\n\nname,t,value\n" + lines("s{n},{t},{y}"), "2 rows above"),
    "total": ("t,y\n" + lines("{t},{y}") + "Total,3.5\n", "1 row below"),
    "header of wavelengths": (row(400 + T) + row(Y), "row 1"),
    "named rows": (row(["time", *SORTED]) + row(["voltage", *Y]), "row 1"),
    "id before a row": (row([1043, *Y]), "the shape fits only without it"),
}


@pytest.mark.parametrize("kind", TABLES)
def test_margins_are_set_aside_and_named(kind, caplog):
    text, said = TABLES[kind]
    assert vectors(saved(text)).tolist() == Y.tolist()
    assert said in "".join(record.message for record in caplog.records if record.levelname == "WARNING")


@pytest.mark.parametrize(
    "header", ["real,imag\n", "Re(S21),Im(S21)\n", "I,Q\n", "y_re,y_im\n", "Realteil,Imaginärteil\n", "# real,imag\n"]
)
def test_two_columns_are_one_complex_signal_if_their_names_say_so(header):
    assert vectors(saved(header + lines("{y},{z}"))).tolist() == (Y + 1j * Z).tolist()


@pytest.mark.parametrize("header", ["", "sample 1,sample 2\n", "x,y\n", "i,u\n", "t1,t2\n"])
def test_without_evidence_every_column_is_data(header):
    assert vectors(saved(header + lines("{y},{z}"))).tolist() == [Y.tolist(), Z.tolist()]


@pytest.mark.parametrize("header", ["", "Messung\n"])
def test_leading_zeros_or_a_single_name_show_decimal_commas(header):
    values = [1.5, 2.25] if header else [1.5, 2.05]
    assert vectors(saved(header + "".join(f"{value}\n" for value in values).replace(".", ",")), 2).tolist() == values


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (lines("{sorted},{y}"), "--index-column true .* y.csv:2"),
        ("time,y\n" + lines("{z},{y}"), "--index-column true"),
        (row(SORTED) + row(Y), "--header true"),
        (lines("{y},V").replace("V", "mV", 1), "units differ"),
        (lines("{y}") + "0.5\n", "must have 16 entries"),
    ],
)
def test_what_stays_in_doubt_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        vectors(saved(text))


def test_a_ramp_stays_on_request_and_in_a_matrix():
    both = [T.tolist(), Y.tolist()]
    assert vectors(saved(lines("{t},{y}")), options=TextOptions(index_column=False)).tolist() == both
    assert vectors("y.csv:1-2").tolist() == both
    with pytest.warns(UserWarning, match="column 1 is kept .* y.csv:2-"):
        assert read_matrix("y.csv", TextOptions()).T.tolist() == both
    assert read_matrix(saved("Wavelength,a,b\n" + lines("{t},{y},{z}")), TextOptions()).shape == (16, 2)


def test_a_stored_array_loses_a_first_column_of_times_too(caplog):
    scipy.io.savemat("y.mat", {"data": np.c_[T, Y]})
    assert vectors("y.mat").tolist() == vectors("y.mat:2").tolist() == vectors("y.mat:data:2").tolist() == Y.tolist()
    assert "column 1 (it rises evenly)" in caplog.text


@pytest.mark.parametrize(
    ("name", "expected"), [("U", [Y]), ("u (v)", [Y]), ("4", [Z]), ("b,U", [Z, Y]), ("2,4-", [Y, Z]), ("t", [T])]
)
@pytest.mark.parametrize("file", ["y.csv", "y.xlsx", "y.xlsx:Sheet1"])
def test_columns_are_picked_by_name_or_number(file, name, expected):
    table = pd.DataFrame({"t": T, "U (V)": Y, "broken": ["?", *Z[1:]], "b": Z})
    table.to_csv(file, index=False) if file == "y.csv" else table.to_excel("y.xlsx", index=False)
    assert vectors(f"{file}:{name}").tolist() == np.squeeze(expected).tolist()
    with pytest.raises(ValueError, match=r"no column 'c'. It has t, U \(V\), broken, b"):
        vectors(f"{file}:c")


def test_the_sheet_that_fits_is_taken_and_a_spoiled_one_is_not_passed_over(caplog):
    sheets = {"notes": ["words"], "settings": [1.5, 2], "run 1": [str(value).replace(".", ",") for value in Y]}
    for name, more in (("one.xlsx", {}), ("two.xlsx", {"run 2": [*Z[:5], "oops", *Z[6:]]})):
        with pd.ExcelWriter(name) as writer:
            for title, values in (sheets | more).items():
                pd.DataFrame({"value": values}).to_excel(writer, sheet_name=title, index=False)
    assert vectors("one.xlsx").tolist() == vectors("two.xlsx:run 1").tolist() == Y.tolist()
    assert "sheet run 1, column value" in caplog.text
    for source, message in (("two.xlsx", "several"), ("two.xlsx:run 2", "row 7, column 1: 'oops'")):
        with pytest.raises(ValueError, match=message):
            vectors(source)


def test_hdf5_gives_nested_datasets_and_fields_but_no_other_file(caplog):
    Y.tofile("other.bin")
    with h5py.File("y.h5", "w") as file:
        file["run/time"], file["run/scope/volts"], file["run/rate"] = T, Y, 8e3
        file["table"] = np.rec.fromarrays([T[:9], Z[:9]], names="t,z")
        file.create_dataset("outside", (2,), "f8", external=[("other.bin", 0, 16)])
    for source in ("y.h5", "y.h5:volts", "y.h5:/run/scope/volts"):
        assert vectors(source).tolist() == Y.tolist()
    assert "variable run/scope/volts" in caplog.text
    assert vectors("y.h5", 9).tolist() == Z[:9].tolist()
    with pytest.raises(ValueError, match="other files"):
        read_array("y.h5:outside")


@pytest.mark.parametrize("version", [5, 7.3])
def test_cells_and_struct_arrays_give_each_member_and_their_stack(version):
    if version == 5:
        cells, structs = np.empty(2, object), np.array([(Y,), (Z,)], [("v", object)])
        cells[:] = Y, Z
        scipy.io.savemat("y.mat", {"c": cells, "s": structs})
    else:
        with h5py.File("y.mat", "w", userblock_size=512) as file:
            parts = [file.create_dataset(f"#refs#/{n}", data=values[:, None]) for n, values in enumerate((Y, Z))]
            file["c"] = file["s/v"] = np.array([[part.ref] for part in parts], h5py.ref_dtype)
            for node, kind in zip((*parts, file["c"], file["s"]), ("double", "double", "cell", "struct"), strict=True):
                node.attrs["MATLAB_class"] = kind.encode()
        with open("y.mat", "r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\x02IM")
    assert vectors("y.mat:c{2}").tolist() == vectors("y.mat:s(2).v").tolist() == Z.tolist()
    assert vectors("y.mat:c").tolist() == vectors("y.mat:s.v").tolist() == [Y.tolist(), Z.tolist()]


def test_a_plain_variable_goes_before_one_in_a_cell():
    scipy.io.savemat("y.mat", {"data": Y, "old": np.array([Z, "text", None], object)[:2]})
    assert vectors("y.mat").tolist() == Y.tolist()


def test_matlabs_and_octaves_text_formats():
    np.savetxt("ascii.mat", Y, " %.7e")
    assert vectors("ascii.mat").tolist() == Y.tolist()
    blocks = {
        "m": ("matrix\n# rows: 2\n# columns: 2\n 1 2\n 3 4.5", [[1, 2], [3, 4.5]]),
        "c": ("complex matrix\n# rows: 1\n# columns: 2\n (1,2) (3,-4)", [[1 + 2j, 3 - 4j]]),
        "n": ("int32 matrix\n# ndims: 2\n 2 2\n 1\n 2\n 3\n 4", [[1, 3], [2, 4]]),
        "s": ("sparse matrix\n# nnz: 1\n# rows: 2\n# columns: 2\n2 1 7", [[0, 0], [7, 0]]),
    }
    saved("# Created by Octave 9\n" + "".join(f"# name: {k}\n# type: {v[0]}\n\n\n" for k, v in blocks.items()), "o.mat")
    for name, (_, expected) in blocks.items():
        assert vectors(f"o.mat:{name}", None).tolist() == expected


@pytest.mark.parametrize("samples", [np.int16([-32768, 0, 16384]), np.uint8([0, 128, 192]), np.float32([-1, 0, 0.5])])
def test_a_sounds_full_scale_is_one(samples):
    scipy.io.wavfile.write("y.wav", 8000, samples)
    assert vectors("y.wav", 3).tolist() == [-1, 0, 0.5]


def pack(name, content):
    if name.endswith(".zip"):
        with zipfile.ZipFile(name, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("folder/y.csv", content)
    else:
        with {"gz": gzip, "bz2": bz2, "xz": lzma}[name.rpartition(".")[2]].open(name, "wb") as file:
            file.write(content)
    return name


@pytest.mark.parametrize("name", ["y.csv.gz", "y.csv.bz2", "y.csv.xz", "y.zip"])
def test_a_packed_file_is_read_under_its_own_name_and_at_its_unpacked_size(name, caplog, monkeypatch):
    assert vectors(pack(name, lines("{t},{y}").encode())).tolist() == Y.tolist()
    assert f"Set aside in {name}" in caplog.text
    with pytest.raises(ValueError, match=f"^{name}.*, row 2"):
        vectors(pack(name, b"1.5\noops\n2.5\n"))
    monkeypatch.setenv("BOSSAMP_MEMORY_GB", "0.002")
    with pytest.raises(ValueError, match="over the limit"):
        vectors(pack(name, b"0\n" * 200_000))


def test_sizes_past_the_limits_are_refused_before_loading(monkeypatch):
    saved("%%MatrixMarket matrix coordinate real general\n40 200000000 1\n1 1 1.5\n", "A.mtx")
    scipy.io.savemat("A.mat", {"s": {"A": np.zeros((600, 600))}}, do_compression=True)
    with pytest.raises(ValueError, match="limit of 100,000,000 entries"):
        read_array("A.mtx")
    monkeypatch.setenv("BOSSAMP_MEMORY_GB", "0.002")
    with pytest.raises(ValueError, match="over the limit"):
        read_array("A.mat")


@pytest.mark.parametrize(
    "text",
    [
        "t,y\n0,\n1,2.5\n2,NA\n3,4",
        'y\n""\n2.5\n#N/A\n4',
        ",2.5,,4",
        "nan\n2.5\n\n4",
        "d,y\n1/1/24,\n1/2/24,2.5\n1/3/24,\n1/4/24,4",
    ],
)
def test_empty_cells_become_nan_only_on_request(text):
    np.testing.assert_array_equal(vectors(saved(text), 4, missing=True), [np.nan, 2.5, np.nan, 4])
    with pytest.raises(ValueError, match="empty|4 entries|not a number"):
        vectors("y.csv", 4)
    with pytest.raises(ValueError, match="'oops'"):
        vectors(saved("1.5\noops\n2\n3"), 4, missing=True)


def test_pictures_come_count_first_from_any_stack(tmp_path):
    stack = np.random.default_rng(0).integers(0, 2, (5, 4, 4)).astype(float)
    scipy.io.savemat("stack.mat", {"images": stack.transpose(1, 2, 0), "classes": np.arange(5)})
    (tmp_path / "pictures").mkdir()
    for n, picture in enumerate(stack):
        Image.fromarray(picture > 0).save(f"pictures/{n}.png")
    Image.fromarray(stack[0] > 0).convert("RGBA").save("gray.png")
    for source, length in (("stack.mat", 16), ("stack.mat", None), ("pictures", 16), ("pictures", None)):
        assert vectors(source, length, images=True).tolist() == stack.tolist()
    assert vectors("pictures/0.png", images=True).tolist() == stack[:1].tolist()
    assert read_array("gray.png", fits=lambda shape: len(shape) == 2).tolist() == stack[0].tolist()


def test_unicode_forms_are_one_label_and_near_twins_get_a_warning(caplog):
    labels = ["région", unicodedata.normalize("NFD", "région"), "left arm", "Left  arm"]
    with pytest.warns(UserWarning, match="'Left  arm' and 'left arm'"):
        groups = read_groups(saved("\n".join(labels)), 4, TextOptions())
    assert groups.labels.tolist() == [2, 2, 1, 0]
    assert "3 groups of 1 to 2" in caplog.text


def test_labels_are_picked_from_a_table():
    table = pd.DataFrame({"gene": [*"abc"], "group": [*"uuv"], "weight": [0.5, 1.5, 2.5]})
    table.to_csv("g.csv", index=False)
    table.to_excel("g.xlsx", index=False)
    for source in ("g.csv:group", "g.csv:2", "g.xlsx:group"):
        assert read_labels(source, length=3).tolist() == [*"uuv"]


@settings(derandomize=True, max_examples=150, deadline=None, suppress_health_check=list(HealthCheck))
@given(
    seed=st.integers(0, 999),
    shape=st.tuples(st.integers(12, 30), st.integers(1, 3)),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,", "|."]),
    margins=st.lists(st.sampled_from(["Zeit", "时间", "id", "date", "remark"]), unique=True, max_size=3),
    top=st.sampled_from(["names", "names, units", "settings, names", "settings, names, units"]),
    after=st.booleans(),
    name=st.sampled_from(["y.csv", "y.txt.gz"]),
)
def test_any_instruments_table_gives_its_channels(seed, shape, marks, margins, top, after, name):
    (delimiter, decimal), data, n = marks, np.random.default_rng(seed).normal(size=shape), np.arange(shape[0])
    spell = np.vectorize(lambda value: f"{value:.17e}".replace(".", decimal))
    extras = {"Zeit": spell(n / 3), "时间": spell(n**2.0), "id": (n * 7 % 31).astype(str)}
    extras |= {"date": [f"{day + 1:02}.03.2024" for day in n], "remark": ["ok"] * len(n)}
    channels = [[f"CH{k}", *spell(column)] for k, column in enumerate(data.T)]
    others = [[margin, *extras[margin]] for margin in margins]
    rows = list(zip(*(channels + others if after else others + channels), strict=True))
    if "units" in top:
        rows.insert(1, ["[V]"] * len(rows[0]))
    rows = [["Model", "X200"], ["Points", str(len(n))], []] * ("settings" in top) + rows
    text = "\n".join(map(delimiter.join, rows))
    source = saved(text) if name == "y.csv" else pack(name, text.encode())
    np.testing.assert_array_equal(vectors(source, len(n)), data.T.squeeze())
