"""Every format, written by a real writer, gives a study the same values, codes and dates."""

import datetime
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
from pyarrow import parquet
from small_study import ends_of, same, simulate, study_of

import cvxsens as cs
from cvxsens.files.reading import read_table

pytestmark = pytest.mark.filterwarnings("error::cvxsens.errors.CvxsensWarning")

TABLE = simulate()


def write_sas(table, path):
    if not hasattr(pyreadstat, "write_sas7bdat"):
        pytest.skip("This version of pyreadstat cannot write the format.")
    pyreadstat.write_sas7bdat(table, path)


def write_stata(table, path):
    days = {name: "td" for name in table if isinstance(table[name].iloc[-1], datetime.date)}
    table.astype(dict.fromkeys(days, "datetime64[ns]")).to_stata(path, write_index=False, convert_dates=days)


WRITERS = {
    "a.csv": lambda table, path: table.to_csv(path, index=False),
    "a.txt": lambda table, path: table.to_csv(path, index=False, sep=";", decimal=","),
    "a.xlsx": lambda table, path: table.to_excel(path, index=False),
    "a.dta": write_stata,
    "a.sav": pyreadstat.write_sav,
    "a.zsav": lambda table, path: pyreadstat.write_sav(table, path, compress=True),
    "a.sas7bdat": write_sas,
    "a.xpt": pyreadstat.write_xport,
    "NHANES.XPT": lambda table, path: pyreadstat.write_xport(table, path, file_format_version=5),
    "a.parquet": lambda table, path: table.to_parquet(path),
}


@pytest.fixture
def through(tmp_path):
    def through(table, name):
        WRITERS[name](table, str(tmp_path / name))
        return read_table(tmp_path / name)

    return through


@pytest.mark.parametrize("name", WRITERS)
def test_values_gaps_and_true_zeros(through, name):
    table = TABLE.assign(dose=np.resize([0, 2.5, np.nan], 200), note=np.resize(["None", "x  ", ""], 200))
    read = through(table, name)
    np.testing.assert_array_equal(read["dose"], table["dose"])
    assert read["note"].fillna("gap")[:3].tolist() == ["None", "x", "gap"]
    assert ends_of(read) == same(ends_of(TABLE))


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("codes", [["0420", "420", "51"], ["1.1", "1.10", "2.5"]])
def test_codes_stay_distinct(through, name, codes):
    read = through(TABLE.assign(dx=np.array(codes)[TABLE["age"] % 3]), name)
    assert ends_of(read, covariates="C(dx)") == same(ends_of(TABLE, covariates="C(age % 3)"))
    assert "3 clusters" in study_of(read, cluster="dx").bounds(cs.OddsRatio(2)).summary()


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["007", "NA", "12"], ["007", "gap", "12"]),
        (["1,1", "1,10", "2"], ["1.1", "1.10", "2"]),
        (["0420", "420", "V70"], ["0420", "420", "V70"]),
        (["1", "1,0", "-0,0", "0"], [1, 1, 0, 0]),
        ([str(10**18 + 1), "NA", str(10**18 + 2)], [str(10**18 + 1), "gap", str(10**18 + 2)]),
    ],
)
def test_codes_in_text(tmp_path, cells, expected):
    (tmp_path / "a.csv").write_text("z;dx\n" + "".join(f"1;{cell}\n" for cell in cells))
    codes = read_table(tmp_path / "a.csv")["dx"]
    assert ["gap" if pd.isna(code) else code for code in codes] == expected


@pytest.mark.parametrize("kind", [pa.int64(), pa.uint64(), pa.decimal128(20, 0)], ids=str)
def test_long_ids_beside_a_null(tmp_path, kind):
    ids = pa.array([None] + [10**18 + row % 40 for row in range(199)], kind)
    parquet.write_table(pa.table({**TABLE.to_dict("list"), "id": ids}), tmp_path / "a.parquet")
    study = study_of(read_table(tmp_path / "a.parquet"), cluster="id", missing="drop")
    assert "40 clusters" in study.bounds(cs.OddsRatio(2)).summary()


@pytest.mark.parametrize("name", ["a.dta", "a.parquet"])
def test_single_precision_meets_its_cut_off(through, name):
    read = through(TABLE.assign(h=np.array([5, 5.7, 6.1], "float32")[TABLE["age"] % 3]), name)
    assert ends_of(read, covariates="I(h >= 5.7)") == same(ends_of(TABLE, covariates="I(age % 3 > 0)"))


@pytest.mark.parametrize("name", WRITERS)
def test_dates_come_with_an_expression_that_gives_their_number(through, name):
    days = [datetime.date(2021, 1, 4) + datetime.timedelta(7 * (age // 5)) for age in TABLE["age"]]
    read = through(TABLE.assign(day=days), name)
    with pytest.raises((cs.DataError, cs.CvxsensWarning), match="day holds dates") as caught:
        study_of(read, covariates="day")
    offered = str(caught.value).partition(", write ")[2].partition(" To keep")[0].rstrip(".")
    assert ends_of(read, covariates=offered) == same(ends_of(TABLE, covariates="I(age // 5)"))


@pytest.mark.parametrize("suffix", [".dta", ".sav"])
@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ({999: "Refused"}, r"\(999 = Refused\) in 1 of its rows"),
        ({998: "Refused", 999: "Refused"}, "998 = Refused, 999 = Refused"),
        ({code: f"Town {code}" for code in range(1000)} | {500: "Refused"}, "500 = Refused.* and 989 more"),
        ({code: f"Ort {code}" for code in range(1000)} | {999: "Verweigert"}, "999 = Verweigert"),
    ],
    ids=["one", "shared", "amid many", "last of many"],
)
def test_a_labelled_value_is_named(tmp_path, suffix, labels, message):
    table, path = pd.DataFrame({"z": 1, "y": np.arange(1000)}), tmp_path / f"a{suffix}"
    if suffix == ".dta":
        table.to_stata(path, value_labels={"y": labels})
    else:
        pyreadstat.write_sav(table, str(path), variable_value_labels={"y": labels})
    with pytest.warns(cs.CvxsensWarning, match=message):
        assert read_table(path)["y"].tolist() == list(range(1000))
    read_table(path, needed=["z"])


def test_what_spss_declares_missing_is_missing(tmp_path):
    options = {"missing_ranges": {"y": [99]}, "variable_value_labels": {"y": {99: "Refused"}}}
    pyreadstat.write_sav(pd.DataFrame({"y": [1.0, 99, 3]}), str(tmp_path / "a.sav"), **options)
    np.testing.assert_array_equal(read_table(tmp_path / "a.sav")["y"], [1, np.nan, 3])


def test_a_transport_file_in_a_code_page_or_cut_short(tmp_path):
    path = tmp_path / "a.xpt"
    table = pd.DataFrame({"y": [0.0, 1.5], "site": ["Z?rich", "Bern"]})
    pyreadstat.write_xport(table, str(path), column_labels=["Child?s weight", "Site"], file_format_version=5)
    path.write_bytes(path.read_bytes().replace(b"d?s", b"d\x92s"))
    assert read_table(path)["y"].tolist() == [0, 1.5]
    path.write_bytes(path.read_bytes().replace(b"Z?r", b"Z\xfcr"))
    with pytest.warns(cs.CvxsensWarning, match="cp1252, which gives 'Zürich'"):
        read_table(path)
    assert read_table(path, encoding="cp1252")["site"].tolist() == ["Zürich", "Bern"]
    path.write_bytes(path.read_bytes()[:-60])
    with pytest.raises(cs.DataError, match="cut short"):
        read_table(path)


def merged_sheet(path, block):
    book = openpyxl.Workbook()
    for row in [["Trial"], ["site", "z", "y"], ["a", 0, 1.5], ["a", 1, 2.5], ["b", 0, 3.5], ["b", 1, 4.5]]:
        book.active.append(row)
    book.active.merge_cells("A1:C1")
    book.active.merge_cells(block)
    book.save(path / "a.xlsx")
    return path / "a.xlsx"


@pytest.mark.parametrize("block", ["A3:A4", "A2:B2", "A5:B6"])
def test_merged_cells_are_named_in_a_used_column(tmp_path, block):
    path = merged_sheet(tmp_path, block)
    with pytest.raises(cs.DataError, match=f"{block} are merged, in column 'site'"):
        read_table(path, needed=["site", "y"])
    assert read_table(path, needed=["y"])["y"].tolist() == [1.5, 2.5, 3.5, 4.5]


def test_cells_merged_along_a_row_are_missing_aloud(tmp_path):
    with pytest.warns(cs.CvxsensWarning, match="B6:C6 are merged"):
        assert read_table(merged_sheet(tmp_path, "B6:C6"))["y"].isna().tolist() == [False, False, False, True]


WITH_FORMATS = {"a.sav": pyreadstat.write_sav, "a.xpt": pyreadstat.write_xport, "a.dta": pyreadstat.write_dta}


def write_formatted(path, table, formats):
    if path.suffix != ".sas7bdat":
        WITH_FORMATS[path.name](table, str(path), variable_format=formats)
    elif hasattr(pyreadstat, "write_sas7bdat"):
        pyreadstat.write_sas7bdat(table, str(path), variable_format=formats)
    else:
        pytest.skip("This version of pyreadstat cannot write the format.")
    return path


@pytest.mark.parametrize(
    ("name", "display", "unit"),
    [
        ("a.sav", "TIME8", "seconds"),
        ("a.sav", "DTIME11.2", "seconds"),
        ("a.xpt", "TIME8.", "seconds"),
        ("a.xpt", "HHMM5.", "seconds"),
        ("a.sas7bdat", "TIME", "seconds"),
        ("a.dta", "%tcHH:MM:SS", "milliseconds"),
    ],
)
def test_a_duration_does_not_wrap(tmp_path, name, display, unit):
    stays = np.array([2, 26, np.nan, -1, 500]) * (3600 if unit == "seconds" else 3_600_000)
    path = write_formatted(tmp_path / name, pd.DataFrame({"stay": stays, "z": 1.0}), {"stay": display})
    with pytest.warns(cs.CvxsensWarning, match=f"'stay'.* number of {unit}"):
        np.testing.assert_array_equal(read_table(path)["stay"], stays)


@pytest.mark.parametrize(
    ("name", "display", "stored"),
    [
        ("a.sav", "DATE11", (datetime.date(2021, 3, 4) - datetime.date(1582, 10, 14)).total_seconds()),
        ("a.xpt", "DATE9.", (datetime.date(2021, 3, 4) - datetime.date(1960, 1, 1)).days),
        ("a.xpt", "DATETIME20.", (datetime.date(2021, 3, 4) - datetime.date(1960, 1, 1)).total_seconds()),
        ("a.sas7bdat", "YYMMDD", (datetime.date(2021, 3, 4) - datetime.date(1960, 1, 1)).days),
        ("a.dta", "%td", (datetime.date(2021, 3, 4) - datetime.date(1960, 1, 1)).days),
    ],
)
def test_an_odd_date_matters_only_in_a_used_column(tmp_path, name, display, stored):
    table = pd.DataFrame({"day": [stored, np.nan], "odd": [stored, 1e20], "z": 1.0})
    path = write_formatted(tmp_path / name, table, {"day": display, "odd": display})
    days = read_table(path, needed=["DAY"])["day"]
    assert days[0] == pd.Timestamp("2021-03-04")
    assert pd.isna(days[1])
    with pytest.raises(cs.DataError, match=r"'odd'.*date.*make it missing"):
        read_table(path, needed=["odd"])


@pytest.mark.parametrize("name", ["a.csv", "a.sav", "a.xpt", "a.sas7bdat", "a.dta"])
@pytest.mark.parametrize(
    ("encoding", "town"), [("latin_1", "Malmö"), ("mac_roman", "Zürich"), ("koi8_r", "Омск"), ("euc_kr", "서울")]
)
def test_an_encoding_goes_by_its_name_in_python(tmp_path, name, encoding, town):
    path, encoded = tmp_path / name, town.encode(encoding)
    placeholder = "q" * len(encoded)
    WRITERS[name](pd.DataFrame({"town": [placeholder, "Bern"], "y": [1.5, 2.5]}), str(path))
    path.write_bytes(path.read_bytes().replace(placeholder.encode(), encoded))
    assert read_table(path, encoding=encoding)["town"].tolist() == [town, "Bern"]
    with pytest.raises(cs.DataError, match="encoding="):
        read_table(path, encoding="ascii")
    with pytest.raises(cs.DataError, match="'utf-9' is not an encoding"):
        read_table(path, encoding="utf-9")


def test_names_and_labels_are_in_the_encoding_too(tmp_path):
    path, table = tmp_path / "a.sav", pd.DataFrame({"größe": [1.0, 2, 99]})
    pyreadstat.write_sav(table, str(path), variable_value_labels={"größe": {99: "weiß nicht"}})
    with pytest.warns(cs.CvxsensWarning, match="'größe'.*99 = weiß nicht"):
        assert list(read_table(path, encoding="utf_8", needed=["Größe"])) == ["größe"]


def sheet_of_formulas(path, cell):
    """Column y holds formulas, and ``cell`` is the rest of the markup of each, after its address."""
    book = openpyxl.Workbook()
    for row in [["z", "x", "y"], [0, 1.5, "=1+1"], [1, 2.5, "=1+1"]]:
        book.active.append(row)
    book.save(path / "plain.xlsx")
    with zipfile.ZipFile(path / "plain.xlsx") as source, zipfile.ZipFile(path / "a.xlsx", "w") as target:
        for name in source.namelist():
            target.writestr(name, re.sub(rb"><f>.*?</c>", cell + b"</c>", source.read(name)))
    return path / "a.xlsx"


@pytest.mark.parametrize("cell", [b"><f>1+1</f><v/>", b"><f>1+1</f>", b"><f>1+1</f><v>0</v>"])
def test_a_formula_with_no_stored_value_is_named(tmp_path, cell):
    path = sheet_of_formulas(tmp_path, cell)
    with pytest.raises(cs.DataError, match="C2, in column 'y', has a formula with no stored value"):
        read_table(path, needed=["z", "Y"])
    assert read_table(path, needed=["z", "x"])["x"].tolist() == [1.5, 2.5]


@pytest.mark.parametrize(("cell", "value"), [(b"><f>1+1</f><v>2</v>", 2), (b' t="str"><f>""</f><v></v>', np.nan)])
def test_a_formula_gives_its_stored_value(tmp_path, cell, value):
    np.testing.assert_array_equal(read_table(sheet_of_formulas(tmp_path, cell))["y"], [value, value])
