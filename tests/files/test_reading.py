import gzip
import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from cvxsens.errors import CvxsensWarning, DataError
from cvxsens.files.reading import read_table

pytestmark = pytest.mark.filterwarnings("error::cvxsens.errors.CvxsensWarning")

TABLE = pd.DataFrame({"z": [0, 1, 1, 0], "y": [1.5, -2.25, np.nan, 1234.5], "café": ["None", "Zürich", "a, b", "None"]})
CSV = 'z,y,café\n0,1.5,None\n1,-2.25,Zürich\n1,,"a, b"\n0,1234.5,None\n'
EUROPEAN = "z;y;café\n0;1,5;None\n1;-2,25;Zürich\n1;;a, b\n0;1234,5;None\n"


@pytest.fixture
def read(tmp_path):
    def read(content, name="table.csv", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return read


@pytest.fixture
def workbook(tmp_path):
    openpyxl = pytest.importorskip("openpyxl")

    def workbook(**sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return workbook


SAME_TABLE = {
    "plain": CSV,
    **{name: CSV.encode(name) for name in ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]},
    "crlf": CSV.replace("\n", "\r\n"),
    "cr": CSV.replace("\n", "\r"),
    "separate accents": CSV.replace("é", "e\u0301").replace("ü", "u\u0308"),
    "no-break space": CSV.replace("a, b", "a,\xa0b"),
    "decimal commas": EUROPEAN,
    "tabs": EUROPEAN.replace(";", "\t"),
    "pipes": EUROPEAN.replace(";", "|"),
    "spaces": 'z  y café\n 0 1.5 None\n1 -2.25 "Zürich" \n1 NA "a, b"\n0 1234.5 None\n',
    "declared separator": "sep=;\n" + EUROPEAN,
    "thousands points": EUROPEAN.replace("1234", "1.234"),
    "thousands spaces": EUROPEAN.replace("1234", "1\xa0234"),
    "thousands commas": CSV.replace("1234.5", '"1,234.5"'),
    "typographic minus": CSV.replace("-", "−"),
    "title": "Trial results; final\n\n" + CSV,
    "padded title": "Trial results,,\nRows,4,\n,,\n" + CSV,
    "group names": "treatment,outcome,\n" + CSV,
    "empty rows": CSV.replace("None\n", "None\n\n,,\n  \n"),
    "padding": CSV.replace("z,y", " z , y ").replace("1.5,None", " 1.5 , None ").replace('"a, b"', ' "a, b" '),
    "trailing separator": CSV.replace("\n", ",\n"),
    **{f"marker {marker}": CSV.replace("1,,", f"1,{marker},") for marker in ["NA", "n/a", ".", "NaN", "#N/A", "NULL"]},
}


@pytest.mark.parametrize("needed", [None, ["z", "y", "café", "C", "np"]])
@pytest.mark.parametrize("form", SAME_TABLE)
def test_every_form_gives_the_same_table(read, form, needed):
    pd.testing.assert_frame_equal(read(SAME_TABLE[form], needed=needed), TABLE)


@pytest.mark.parametrize(
    ("encoding", "labels"),
    [
        ("cp1252", ["Zürich", "São Paulo"]),
        ("cp1251", ["Москва и область", "Нижний Новгород", "контрольная группа"]),
        ("cp932", ["東京都の治療グループ", "大阪府のコントロール"]),
    ],
)
def test_a_code_page_is_guessed_aloud(read, encoding, labels):
    content = ("z,site\n" + "".join(f"1,{label}\n" for label in labels)).encode(encoding)
    with pytest.warns(CvxsensWarning, match=f"{encoding}.*encoding="):
        assert read(content)["site"].tolist() == labels
    assert read(content, encoding=encoding)["site"].tolist() == labels


def test_two_encodings_in_one_file_get_a_message(read):
    with pytest.warns(CvxsensWarning, match="not UTF-8.*encoding="):
        assert read("z,y\n0,Zürich\n".encode() + "1,Zürich\n".encode("cp1252"))["z"].tolist() == [0, 1]


@pytest.mark.parametrize("word", ["пол", "ηλικία", "العمر", "płeć", "–", "年齢"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_one_short_word_in_unicode_is_read_as_it_is(read, encoding, word):
    content = "z,site\n" + "0,a\n" * 50 + f"1,{word}\n"
    assert read(content.encode(encoding))["site"].iloc[-1] == word


def test_a_needed_name_settles_the_code_page(read):
    with pytest.warns(CvxsensWarning, match="cp1250"):
        assert read("z,płeć\n0,1\n".encode("cp1250"), needed=["płeć"])["płeć"].tolist() == [1]


@pytest.mark.parametrize(
    ("content", "options", "values"),
    [
        ('z,y\n0,"1,234"\n', {"decimal": "."}, [1234]),
        ('z,y\n0,"1,234"\n', {"decimal": ","}, [1.234]),
        ("z;y\n0;1.234\n", {"decimal": ","}, [1234]),
        ("z,y\n0,1.234\n", {}, [1.234]),
        ("z;y\n0,5;1,234\n", {}, [1.234]),
        ("z\ty\n0.5\t1.234\n", {}, [1.234]),
        ("z;y\n0;1,234\n1;0,234\n", {}, [1.234, 0.234]),
        ('z,y\n0,"1,234"\n1,"1,234,567"\n', {}, [1234, 1234567]),
        ('z,y\n"1,2",1.234\n', {}, [1.234]),
        ("z:y\n0:2\n", {"separator": ":"}, [2]),
        ("z\ty\n0\t2\n", {"separator": "tab"}, [2]),
        ("z,y\n0,0.1234567890123456789\n", {}, [0.1234567890123456789]),
        ("z,y\n0,None\n1,1\n0,2\n", {}, ["None", "1", "2"]),
        ("z;y\n0;1,5\n1;2,5\n0;#DIV/0!\n", {}, ["1.5", "2.5", "#DIV/0!"]),
        ("z,y\n0,TRUE\n1,false\n", {}, [True, False]),
        ('z,y\n0,"two\nlines"\n1,6" pipe\n', {}, ["two\nlines", '6" pipe']),
        ("z,y\n0,90071992547409931234\n1,90071992547409931235\n", {}, ["90071992547409931234", "90071992547409931235"]),
        ("y\n1\n2\n", {}, [1, 2]),
        ("z,y\na,b\nc,d\n", {}, ["b", "d"]),
        (",y\n0,5\n1,6\n", {}, [5, 6]),
        ("y,2019,2020\na,1,2\nb,3,4\n", {"needed": ["y", "2019"]}, ["a", "b"]),
        ("y,z\nC,1\nI,0\n", {"needed": ["y", "C", "I"]}, ["C", "I"]),
    ],
)
def test_values(read, content, options, values):
    assert read(content, **options)["y"].tolist() == values


def test_na_among_words_is_kept_aloud(read):
    with pytest.warns(CvxsensWarning, match="'NA' on line 3.*level"):
        regions = read("z,region\n0,EU\n1,NA\n1,\n")["region"]
    assert regions[:2].tolist() == ["EU", "NA"]
    assert pd.isna(regions[2])


COLUMN_DOUBTS = [
    ('z,y\n0,5\n1,"1,234"\n', "'1,234' on line 3, in column 'y', is 1234 .* 1.234 .*decimal="),
    ("z;y\n0;5\n1;1.234\n", "'1.234' on line 3.*decimal="),
    ("z;x;y\n0;0,5;5\n1;1,5;1.234\n", "'1.234' on line 3.*decimal="),
    ("z;y\n0;1.5\n1;2,5\n", "'2,5' on line 3.*'1.5'"),
    ("z,y\n0,1.5\n1,(2.5)\n", "line 3.*plain numbers"),
    ("z,y,y\n0,1,2\n1,3,4\n", "line 1 .* name 'y'. Rename"),
]


@pytest.mark.parametrize(("content", "message"), COLUMN_DOUBTS)
def test_a_doubt_stops_the_read_only_in_a_used_column(read, content, message):
    for needed in (None, ["z", "y"]):
        with pytest.raises(DataError, match=message):
            read(content, needed=needed)
    assert read(content, needed=["z"])["z"].tolist() == [0, 1]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        ("z,y\n", {}, "no rows"),
        ("0,1.5\n1,2.5\n", {}, "no row of column names.*line 1"),
        ("0,,2\n1,2.5,3\n1,2.5,3\n", {}, "no row of column names"),
        ("z,y\n0,1\n\n1,2,5\n0,3\n", {}, "line 4.* 3 cells.* has 2. Put quotes"),
        ("z,y,x\n0,1,2\n1,2,5,\n0,3,4\n", {}, "line 3.* 4 cells"),
        ("z,y\n0,1\n1\n0,3\n", {}, "line 3.* 1 cell,"),
        ("z,y\n0,1,5\n1,2,5\n", {}, "line 2.* 3 cells"),
        ('z,y\n0,1\n1,"open\n0,3\n', {}, "line 3.*Close the quote"),
        ("z,y\n0,1\nz,y\n1,2\n0,3\n", {}, "line 3 repeats the header"),
        ("age,y\nyears,kg\n30,1\n40,2\n", {}, "line 2.*'years'.*units"),
        ("id,y\n1,1\n2,2\nTotal,3\n", {}, "line 4.*'Total'"),
        ("y\n1\n\n2\n", {}, "line 3 is empty. Write NA"),
        ("z,y\n" + "".join(f"0,${k}.50\n" for k in range(20)), {}, "line 2.*plain numbers"),
        ("a,b;c\nd,e;f\n", {}, "separator="),
        (EUROPEAN, {"decimal": "."}, "'1,5' on line 2.*decimal="),
        (CSV.encode("cp1252"), {"encoding": "utf-8"}, "line 1.*0xe9.*encoding="),
        (CSV, {"encoding": "utf-9"}, "not an encoding"),
        (CSV, {"separator": "::"}, "one character"),
        (CSV, {"decimal": ";"}, "not a decimal mark"),
        (CSV, {"sheet": "a"}, "sheet= does not apply"),
        (gzip.compress(CSV.encode(), mtime=0), {}, "gzip"),
        (bytes(range(256)), {}, "not text"),
        (CSV, {"name": "table.dta"}, "not a Stata file"),
        (CSV, {"name": "table.sav"}, "not an SPSS file"),
        (CSV, {"name": "table.xpt"}, "not a SAS transport file"),
        (CSV, {"name": "table.sas7bdat"}, "not a SAS data set"),
    ],
)
def test_errors_name_the_cause_in_one_line(read, content, options, message):
    with pytest.raises(DataError, match=message) as caught:
        read(content, **options)
    assert "\n" not in str(caught.value)


def test_a_missing_file(tmp_path):
    with pytest.raises(DataError, match=r"absent\.csv: no such file"):
        read_table(tmp_path / "absent.csv")


def test_a_workbook_with_notes_a_title_and_a_margin(workbook):
    rows = [["z", "y", "café"], [0, 1.5, "None"], [], [1, "-2,25", " Zürich"], [1, None, "a, b"], ["0", 1234.5, "None"]]
    path = workbook(notes=[["Read me"], ["Made in May"]], data=[["Results"], [], *[[None, *row] for row in rows]])
    pd.testing.assert_frame_equal(read_table(path), TABLE)


def test_a_workbook_keeps_its_own_numbers_and_its_error_cells(workbook):
    table = read_table(workbook(data=[["x", "y"], [1.234, 1], [2, "#DIV/0!"], [3, 2]]), decimal=",")
    assert table.to_dict("list") == {"x": [1.234, 2, 3], "y": ["1", "#DIV/0!", "2"]}


def test_choosing_a_sheet(workbook):
    path = workbook(first=[["z", "x"], [0, 1], [1, 2]], second=[["z", "y"], [0, 3], [1, 4]])
    with pytest.raises(DataError, match=r"'first', 'second'.*sheet="):
        read_table(path)
    with pytest.raises(DataError, match="Did you mean 'second'"):
        read_table(path, sheet="secnd")
    for options in ({"sheet": "second"}, {"sheet": "2"}, {"sheet": 2}, {"needed": ["z", "y"]}):
        assert read_table(path, **options)["y"].tolist() == [3, 4]


@pytest.mark.parametrize("version", [114, 118])
def test_stata_gives_codes_and_missing_values(tmp_path, version):
    path = tmp_path / "table.dta"
    columns = {"z": [0, 1, 1], "race": [1, 2, 3], "age": [90, 77, 30]}
    labels = {"z": {0: "placebo", 1: "drug"}, "race": {1: "a", 2: "b", 3: "c"}}
    table = pd.DataFrame(columns, dtype=np.int8).assign(site=["None", "", "x "])
    table.to_stata(path, write_index=False, value_labels=labels, version=version)
    # pandas cannot write the missing code .a, which a byte column stores as 102.
    path.write_bytes(path.read_bytes().replace(bytes([1, 2, 77]), bytes([1, 2, 102])))
    expected = pd.DataFrame(columns | {"age": [90, np.nan, 30], "site": ["None", None, "x"]})
    with pytest.warns(CvxsensWarning, match=r"z \(0 = placebo, 1 = drug\)"):
        pd.testing.assert_frame_equal(read_table(path, needed=["z", "age"]), expected, check_dtype=False)
    with pytest.warns(CvxsensWarning, match=r"C\(race\)"):
        read_table(path, needed=["race"])


def test_parquet_under_any_name_with_an_index_and_decimals(read):
    pytest.importorskip("pyarrow")
    pd.testing.assert_frame_equal(read(TABLE.set_index("z").to_parquet()), TABLE)
    assert read(pd.DataFrame({"y": [Decimal("0.1")]}).to_parquet())["y"].tolist() == [0.1]


@pytest.mark.parametrize(
    ("module", "name"),
    [("openpyxl", "table.xlsx"), ("pyarrow", "table.parquet"), ("pyreadstat", "a.sav"), ("pyreadstat", "a.XPT")],
)
def test_a_missing_reader_names_the_extra(read, monkeypatch, module, name):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(DataError, match=rf'need {module}.*pip install ".*/.*\[files\]"'):
        read(b"\0", name)
