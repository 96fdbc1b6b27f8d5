import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from unfolded_bossamp.files.reading import TextOptions, read_array, read_labels

A = np.array([[0.5, -1.25, 1234.5], [2.0, 0.0, 1e-7], [-3.5, 7.75, 12.0], [1.5, 2.5, 3.5]])
SMALL = [[1.5, -2], [3, 4000.25]]


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "t.csv").write_bytes(text.encode(encoding))
        return tmp_path / "t.csv"

    return save


WRITERS = {
    "pandas": lambda path, a: pd.DataFrame(a).to_csv(path),
    "pandas, no index": lambda path, a: pd.DataFrame(a).to_csv(path, index=False),
    "pandas, German": lambda path, a: pd.DataFrame(a).to_csv(path, sep=";", decimal=","),
    "pandas, spaces": lambda path, a: pd.DataFrame(a).to_csv(path, sep=" "),
    "pandas, filtered": lambda path, a: pd.DataFrame(a, index=[9, 2, 2, 5]).add_prefix("c").to_csv(path, sep="\t"),
    "pandas, dates": lambda path, a: pd.DataFrame(a, pd.date_range("2024", periods=4, freq="h")).to_csv(path),
    "savetxt": lambda path, a: np.savetxt(path, a, header="run 1 2", footer="end"),
    "savetxt, commas": lambda path, a: np.savetxt(path, a, delimiter=","),
}


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("array", [A, A[:, :1], A * (1 - 2j)], ids=["matrix", "column", "complex"])
def test_what_libraries_write_reads_back(writer, array, tmp_path):
    WRITERS[writer](tmp_path / "t.csv", array)
    read = read_array(tmp_path / "t.csv", fits=lambda shape: 4 in shape)
    np.testing.assert_array_equal(read, array)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('"","V1","V2"\n"1",1.5,-2\n"2",3,4000.25\n', SMALL),
        ('"V1" "V2"\n"1" 1.5 -2\n"2" 3 4000.25\n', SMALL),
        ('1.5,-2\n3,"4,000.25"', SMALL),
        ('"1,5",-2\n3,"4000,25"', SMALL),
        ("1,5;-2\n3;4.000,25", SMALL),
        ("1,5\t\u22122\t\n3\t4\xa0000,25\t", SMALL),
        ("1,5 -2\n3 4000,25", SMALL),
        ("  1.5D0   -2\n  3 \t4.00025e+3\n\x1a", SMALL),
        ("sep=|\n1.5|-2\n3|4'000.25", SMALL),
        ('Run 5 of 2024,,\n,,\n,"a\nb",c\n,1.5,-2\n,,\n,3,4000.25\n', SMALL),
        ("name,a,b\nleft,1.5,-2\nright,3,4000.25", SMALL),
        ("a;1,5\nb;2,5", [[1.5], [2.5]]),
        ("1.5, 2.5\n3.5, 4.5", [[1.5, 2.5], [3.5, 4.5]]),
        ("1+2i,3 - 4i\n-2.5e1i,7", [[1 + 2j, 3 - 4j], [-25j, 7]]),
        ("TRUE,FALSE\nFalse,True", [[1, 0], [0, 1]]),
        ("1,2,3\n4,5,6", [[1, 2, 3], [4, 5, 6]]),
        ("100,200,300", [[100, 200, 300]]),
        ("a,b\n1,5\n2,5", [[1, 5], [2, 5]]),
        ("1,5\n2\n-3,25", [[1.5], [2], [-3.25]]),
        ('Title\n""\ny\n1.5\n2', [[1.5], [2]]),
        ("y\n0\n1", [[0], [1]]),
        ("1.234\n2.345", [[1.234], [2.345]]),
    ],
)
def test_tables_as_people_save_them_give_the_clean_values(text, expected, saved):
    assert read_array(saved(text)).tolist() == expected


@pytest.mark.parametrize(
    ("text", "flag", "options", "expected"),
    [
        ("1,5\n2,5", '--decimal ","', {"decimal": ","}, [[1.5], [2.5]]),
        ("Voltage, mV\n1,5\n2,5", '--decimal ","', {"decimal": ","}, [[1.5], [2.5]]),
        ("1,5\n2,5", '--delimiter ","', {"delimiter": ","}, [[1, 5], [2, 5]]),
        ("1,234.5\n2,345.5", "--delimiter none", {"delimiter": "none"}, [[1234.5], [2345.5]]),
        ("1,234;5\n6;7", '--decimal "."', {"decimal": "."}, [[1234, 5], [6, 7]]),
        ("1.234;5\n6;7", '--decimal ","', {"decimal": ","}, [[1234, 5], [6, 7]]),
        ("0\n1.5\n2.5", "--header true", {"header": True}, [[1.5], [2.5]]),
        ("0,1,2\n1,0,1", "--header false", {"header": False}, [[0, 1, 2], [1, 0, 1]]),
        ("a,0\nb,1.5\nc,2", "--header false", {"header": False}, [[0], [1.5], [2]]),
        ("nm,400,410\n.5,.6,.7", "--header true", {"header": True}, [[0.5, 0.6, 0.7]]),
        ("t,y\n0,1.5\n1,2.5", "--index-column true", {"index_column": True}, [[1.5], [2.5]]),
        ("1,1.5\n2,2.5", "--index-column false", {"index_column": False}, [[1, 1.5], [2, 2.5]]),
    ],
)
def test_an_ambiguity_names_the_flag_that_settles_it(text, flag, options, expected, saved):
    with pytest.raises(ValueError, match=flag):
        read_array(saved(text))
    assert read_array(saved(text), options=TextOptions(**options)).tolist() == expected


def test_a_usable_shape_settles_an_ambiguity(saved):
    assert read_array(saved("0\n1.5\n2.5"), fits=lambda shape: 3 in shape).tolist() == [[0], [1.5], [2.5]]
    assert read_array(saved("1,5\n2,5"), fits=lambda shape: min(shape) > 1).tolist() == [[1, 5], [2, 5]]


def test_flags_meant_for_another_file_leave_a_clean_one_whole(tmp_path):
    np.savetxt(tmp_path / "A.csv", A, delimiter=",")
    options = TextOptions(header=True, index_column=True, decimal=",")
    assert read_array(tmp_path / "A.csv", options=options).tolist() == A.tolist()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1.5,2,3\n\n4,,6", "row 3, column 2: the cell is empty"),
        (",2.5,3\n4,5,6", "row 1, column 1: the cell is empty"),
        ("1.5,2,\n4,5,6", "row 1, column 3: the cell is empty"),
        ("a,b,c\n1.5,2,\n4,5,", "row 2, column 3: the cell is empty"),
        ("1\t\t3\n4\t\t6", "row 1, column 2: the cell is empty"),
        ('y\n1.5\n""\n2.5', "row 3, column 1: the cell is empty"),
        ("1.5,2,3\n4,5\n6,7,8", "row 2, column 3: the row has 2 cells"),
        ("1.5,oops,3\n4,5,6", "row 1, column 2: 'oops'"),
        ("oops,2.5\n4,5", "row 1, column 1: 'oops'"),
        ("1,5;2\n3;x", "row 2, column 2: 'x'"),
        ("y\nabout 0.5\n1.5\n2\n3", "row 2, column 1: 'about"),
        ("NA\n1.5\n2.5", "row 1, column 1: 'NA'"),
        ("#DIV/0!\n1.5\n2.5", "row 1, column 1: '#DIV/0!'"),
        ("1.2.3\n1.5\n2.5", "row 1, column 1: '1.2.3'"),
        ("1.5\n(2.5)\n3.5", "row 2, column 1"),
        ("1.5\n1_0\n3.5", "row 2, column 1"),
        ("a,b\n", "No row holds only numbers"),
        ("\n \n# nothing\n", "holds no data"),
    ],
)
def test_a_bad_cell_is_reported_by_row_and_column(text, message, saved):
    with pytest.raises(ValueError, match=f"t.csv.*{message}"):
        read_array(saved(text))


@pytest.mark.parametrize("option", [{"delimiter": "ab"}, {"decimal": ";"}, {"encoding": "klingon"}])
def test_a_bad_option_names_its_flag(option):
    with pytest.raises(ValueError, match=f"--{next(iter(option))}"):
        TextOptions(**option)


@settings(
    derandomize=True, max_examples=200, deadline=None, suppress_health_check=[HealthCheck.function_scoped_fixture]
)
@given(
    table=arrays(st.sampled_from([float, complex]), array_shapes(min_dims=2, max_dims=2), elements=None),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,", "|."]),
    top=st.sampled_from(["", "header", "title and header", "header and index"]),
    quote=st.sampled_from(["", '"']),
    unit=st.sampled_from("ij"),
    end=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "mac-roman"]),
)
def test_any_table_in_a_supported_spelling_reads_back_the_same(table, marks, top, quote, unit, end, encoding, saved):
    delimiter, decimal = marks
    spell = f"{{0.real:.17e}}{{0.imag:+.17e}}{unit}".format if table.dtype == complex else "{:.17e}".format
    rows = [[spell(value).replace(".", decimal) for value in row] for row in table.tolist()]
    if "header" in top:
        rows.insert(0, [f"µ{n}" for n in range(table.shape[1])])
    if "index" in top:
        rows = [[str(n - 1) if n else "" if quote else '""', *row] for n, row in enumerate(rows)]
    lines = ["Größe"] * ("title" in top) + [delimiter.join(f"{quote}{cell}{quote}" for cell in row) for row in rows]
    options = TextOptions(decimal=decimal if table.shape[1] == 1 else None)
    np.testing.assert_array_equal(read_array(saved(end.join(lines), encoding), options=options), table)


@pytest.mark.parametrize(
    ("text", "length", "expected"),
    [
        ("0\n0\n1\n", 3, [0, 0, 1]),
        ("1.0e+00 1.0e+00 2.0e+00", None, [1, 1, 2]),
        ("group\n1\n1\n2", None, [1, 1, 2]),
        ("group\nleft arm\nleft arm\nNA", 3, ["left arm", "left arm", "NA"]),
        ("a\nb\nb", 3, ["a", "b", "b"]),
        ("a;b;b;", 3, ["a", "b", "b"]),
        ("0\na\nb\nb", 3, ["a", "b", "b"]),
        (",0\n0,5\n1,5\n2,7", None, [5, 5, 7]),
        ('"","x"\n"1","a"\n"2","a"\n"3","b"', 3, ["a", "a", "b"]),
        ("0,1,2\n5,5,7", 3, [5, 5, 7]),
    ],
)
def test_labels_are_a_row_or_a_column(text, length, expected, saved):
    assert read_labels(saved(text), length=length).tolist() == expected


@pytest.mark.parametrize(
    ("text", "length", "message"),
    [
        ("0\n0\n1\n1", 3, "--header"),
        ("group\na\na\nb\nb", None, "--header"),
        ("a\na\nb\nb", 3, "must hold 3 labels"),
        ("group\n1\n2", 3, "must hold 3 labels"),
        ("1\n1.5\n2", 3, "label 2 is 1.5"),
        ("a,,b", 3, "row 1, column 2: the cell is empty"),
        ("5,5,6\n7,7,8", 3, "one row or one column"),
    ],
)
def test_doubtful_labels_are_refused(text, length, message, saved):
    with pytest.raises(ValueError, match=message):
        read_labels(saved(text), length=length)


def test_a_stray_byte_does_not_split_a_group(tmp_path):
    (tmp_path / "g.csv").write_bytes("é,é,".encode() + "é".encode("cp1252"))
    assert read_labels(tmp_path / "g.csv").tolist() == ["é"] * 3


def test_a_told_code_page_spells_the_labels(saved):
    assert read_labels(saved("да,да,нет", "cp1251"), options=TextOptions(encoding="cp1251")).tolist() == [
        "да",
        "да",
        "нет",
    ]


@pytest.mark.parametrize(
    "text",
    [
        'Report 2024\n""\n""\ny\n0.5\n-1.5\n0.25\n',
        'Report\n""\n0.5\n-1.5\n0.25\n',
        "y\n-\n0.5\n-1.5\n0.25\n",
        "name,y\ntext,-\na,0.5\nb,-1.5\nc,0.25\n",
        "time,y\n-,-\n1,0.5\n2,-1.5\n3,0.25\n",
        "frequency,y\n1/s,-\n1,0.5\n2,-1.5\n3,0.25\n",
        "site\ty\nNorth 0\t0.5\nNorth 2\t-1.5\nNorth 0\t0.25\n",
        "y\tsite\n0.5\tNorth 0\n-1.5\tNorth 2\n0.25\tNorth 0\n",
    ],
)
@pytest.mark.parametrize("missing", [False, True])
def test_spacers_units_and_labels_with_numbers_are_no_data(text, missing, tmp_path):
    (tmp_path / "y.csv").write_text(text)
    values = read_array(tmp_path / "y.csv", fits=lambda shape: 3 in shape, missing=missing)
    assert values.tolist() == [[0.5], [-1.5], [0.25]]
