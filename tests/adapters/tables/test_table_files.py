"""Measurement tables, series and CSV output."""

import copy
import datetime as dt
import os
import sys

import numpy as np
import openpyxl
import pandapower as pp
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from pypower.api import case9

from pp_se_adapters import (
    EstimationError,
    EstimationWarning,
    FileFormatError,
    from_pypower,
    read_measurements,
    read_series,
    write_csv,
)

HEADER = "name,measurement_type,element_type,element,value,std_dev,side\n"
METERS = HEADER + "U Süd,v,bus,4,1.025,0.004,\nP1,p,line,2,-1250.5,1.5,to\nQ1,q,trafo,0,,2,hv\n"
SERIES = "time,P1,U Süd\n2024-02-13 08:00:00,-1250.5,1.025\n2024-02-13 20:15:30,,0.99\n"
pytestmark = pytest.mark.filterwarnings("ignore:.*meters found a column")
TIMES = pd.to_datetime(["2024-02-13 08:00:00", "2024-02-13 20:15:30"])


@pytest.fixture(scope="module")
def grid():
    """Row 1 is a transformer from its low side; rows 2 and 10 are parallel."""
    ppc = case9()
    ppc["bus"][0, 9] = 20
    ppc["branch"] = np.vstack([ppc["branch"], ppc["branch"][1]])
    net = from_pypower(ppc)
    pp.create_measurement(net, "v", "bus", 1.025, 0.004, 4, name="U Süd")
    pp.create_measurement(net, "p", "line", -1250.5, 1.5, 2, side="to", name="P1")
    pp.create_measurement(net, "q", "trafo", np.nan, 2, 0, side="hv", name="Q1")
    return net


@pytest.fixture
def net(grid):
    return copy.deepcopy(grid)


@pytest.fixture
def save(tmp_path):
    def write(content):
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


def each_cell(text, change):
    return "".join(",".join(map(change, line.split(","))) + "\n" for line in text.splitlines())


FORMS = {
    "clean": lambda text: text,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf16": lambda text: text.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf16 without mark": lambda text: text.encode("utf-16-le"),
    "code page": lambda text: text.encode("cp1252"),
    "cr": lambda text: text.replace("\n", "\r"),
    "decimal comma": lambda text: text.replace(",", ";").replace(".", ","),
    "thousands": lambda text: text.replace(",", ";").replace(".", ",").replace("1250", "1.250"),
    "sep line": lambda text: "sep=|\n" + text.replace(",", "|"),
    "upper header": lambda text: text.replace(text.split("\n")[0], text.split("\n")[0].upper()),
    "padded": lambda text: each_cell(text, lambda cell: f" {cell}\xa0 "),
    "quoted": lambda text: each_cell(text, lambda cell: f' "{cell}" '),
    "empty rows": lambda text: text.replace("\n", "\n\n,,\n"),
    "title": lambda text: "Export, value; of today\n\n" + text,
    "margins": lambda text: "".join(f",{line},,\n" for line in text.splitlines()),
    "units": lambda text: text.replace("\n", "\n,[MW],p.u.\n", 1),
    "decomposed accent": lambda text: text.replace("ü", "u\u0308"),
    "minus": lambda text: text.replace("-1250", "\u22121250"),
}


@pytest.mark.filterwarnings("ignore:.*was read as cp1252")
@pytest.mark.parametrize("form", FORMS)
def test_forms_read_like_a_clean_file(grid, net, save, form):
    table = read_measurements(save(FORMS[form](METERS)), net)
    assert table is net.measurement
    assert_frame_equal(table, grid.measurement, check_exact=True)
    series = read_series(save(FORMS[form](SERIES)), net)
    assert (series.index.tolist(), series.columns.tolist()) == (TIMES.tolist(), [0, 1])
    np.testing.assert_array_equal(series, [[1.025, -1250.5], [0.99, np.nan]])


@pytest.mark.parametrize("index", [True, False])
@pytest.mark.parametrize("kind", ["csv", "excel"])
def test_reads_what_pandas_writes(net, tmp_path, kind, index):
    expected = net.measurement.assign(device=["007", None, "b"], vt=[1, 2, 2])
    expected.loc[1, "side"] = 6
    expected.index = [5, 3, 40] if index else [0, 1, 2]
    path = tmp_path / ("a.csv" if kind == "csv" else "a.xlsx")
    getattr(expected, f"to_{kind}")(path, index=index)
    assert_frame_equal(read_measurements(path, net), expected)


@pytest.mark.parametrize(
    ("columns", "cells", "expected"),
    [
        ("element_type,element,side", "branch,1,from", ("trafo", 0, "lv")),
        ("element_type,element,side", "BRANCH,1,To", ("trafo", 0, "hv")),
        ("element_type,element,side", "trafo,0,from", ("trafo", 0, "lv")),
        ("element_type,element,side", "branch,3,6", ("line", 1, "to")),
        ("element_type,element,side", "branch,5-6,to", ("line", 1, "to")),
        ("branch,side", "10,from", ("line", 8, "from")),
        ("from_bus,to_bus", "4,1", ("trafo", 0, "hv")),
        ("From Bus,To Bus,side", "6,5,from", ("line", 1, "to")),
        ("from_bus,to_bus,circuit,side", "4,5,2,to", ("line", 8, "to")),
        ("from_bus,to_bus,branch", "4,5,10", ("line", 8, "from")),
        ("bus,branch", "7,", ("bus", 7, None)),
    ],
)
def test_branch_spellings(net, save, columns, cells, expected):
    table = read_measurements(save(f"type,value,std_dev,{columns}\nP,1,1,{cells}"), net)
    assert tuple(table.loc[0, ["element_type", "element", "side"]]) == expected


@pytest.mark.parametrize(
    ("row", "column", "cause"),
    [
        ("a,x,bus,4,1,1,", 2, "measurement_type"),
        ("a,p,cable,4,1,1,", 3, "element_type"),
        ("a,v,line,4,1,1,to", 3, "voltage"),
        ("a,p,bus,99,1,1,", 4, "no index 99"),
        ("a,p,bus,4.5,1,1,", 4, "whole number"),
        ("a,p,branch,0,1,1,to", 4, "from 1 to 10"),
        ("a,p,branch,4-5,1,1,to", 4, r"parallel branches \(row 2, row 10\)"),
        ("a,p,branch,4-7,1,1,to", 4, "no branch between"),
        ("a,p,bus,4,1 MW,1,", 5, "needs a number"),
        ("a,p,bus,4,1e999,1,", 5, "needs a number"),
        ("a,p,bus,4,1_0,1,", 5, "needs a number"),
        ('a,p,bus,4,"1,5",1,', 5, "decimal"),
        ("a,p,bus,4", 5, "ends after 4"),
        ("a,p,bus,4,1,0,", 6, "positive"),
        ("a,p,bus,4,1,,", 6, "positive"),
        ("a,p,line,2,1,1,", 7, "ends are"),
        ("a,p,line,2,1,1,9", 7, "ends are"),
        ("a,p,bus,4,1,5,1,", 7, "no side"),
        ("a,p,line,2,1,5,1,to", 8, "beyond"),
        ('a,p,line,2,1,1,"to\nb,p,bus,4,1,1,', None, "quotation"),
    ],
)
def test_wrong_cell(net, save, row, column, cause):
    before = net.measurement
    with pytest.raises(FileFormatError, match=cause) as caught:
        read_measurements(save(f"Title\n{METERS}\n{row}\n"), net)
    assert (caught.value.line, caught.value.column) == (7, column)
    assert net.measurement is before


def test_doubtful_comma(net, save):
    path = save(HEADER.replace(",", "\t") + "a\tp\tbus\t4\t1,250\t2\t\n")
    with pytest.raises(FileFormatError, match="decimal=','"):
        read_measurements(path, net)
    assert [read_measurements(path, net, decimal=mark).value[0] for mark in ",."] == [1.25, 1250]


@pytest.mark.parametrize(
    "cells",
    [
        "2024-02-13T08:00|2024/2/13 20:15:30.000",
        "13.02.2024 08:00|13.2.24 20:15:30",
        "2/13/2024 8:00 AM|02/13/2024 08:15:30 pm",
        "13/02/2024 8:00|13-02-2024 20:15:30",
        "13-Feb-24 08:00:00|Tuesday, February 13th, 2024 8:15:30 PM",
        "20240213080000|20240213T201530",
        "1707811200|1707855330",
        "1707811200000|1707855330000",
    ],
)
def test_time_spellings(net, save, cells):
    content = "Stamp;P1\n" + "".join(f"{cell};1\n" for cell in cells.split("|"))
    assert read_series(save(content), net).index.tolist() == TIMES.tolist()


@pytest.mark.parametrize(
    ("cell", "options", "expected"),
    [
        ("01/02/2024", {"dayfirst": True}, "2024-02-01"),
        ("01/02/2024", {"dayfirst": False}, "2024-01-02"),
        ("24-02-13", {"time_format": "%y-%m-%d"}, "2024-02-13"),
        ("45335.75", {"time_format": "excel"}, "2024-02-13 18:00"),
    ],
)
def test_ambiguous_time_names_its_option(net, save, cell, options, expected):
    path = save(f"time,P1\n{cell},1\n")
    with pytest.raises(FileFormatError, match=f"line 2, column 1.*{next(iter(options))}="):
        read_series(path, net)
    assert read_series(path, net, **options).index[0] == pd.Timestamp(expected)


def test_other_time_columns(net, save):
    def times(content):
        return read_series(save(content), net).index.tolist()

    assert times("Date,Time,P1\n13.02.2024,08:00,1") == [TIMES[0]]
    assert times("t;P1\n0;1\n0,02;1") == [0, 0.02]
    assert times("t,P1\n08:00:01,1") == [pd.Timedelta("08:00:01")]
    autumn = times("t,P1\n2024-10-27 02:30+02:00,1\n2024-10-27 02:30+01:00,1")
    assert autumn == pd.to_datetime(["2024-10-27 00:30Z", "2024-10-27 01:30Z"]).tolist()


@pytest.mark.parametrize(
    ("content", "place", "cause"),
    [
        ("time,P1,Q2\n0,1,1", (1, 3), "named 'Q2'"),
        ("time,P1,p1\n0,1,1", (1, 3), "also the name"),
        ("P1,Q1\n0,1", (1, 1), "must hold the time"),
        ("time,P1\n0,1\n1,Bda", (3, 2), "'Bda'"),
        ("time,P1\n0,1\n,1", (3, 1), "missing"),
        ("time,P1\n13/02/2024,1\n02/14/2024,1", (3, 1), "dayfirst=True"),
        ("time,P1\n2024-02-30,1", (2, 1), "not a valid time"),
        ("time,P1\n2024-02-13 08:00Z,1\n2024-02-13 09:00,1", (3, 1), "offset"),
        ("time,a,b\n0,1,1", (1, None), "no header"),
    ],
)
def test_wrong_series(net, save, content, place, cause):
    with pytest.raises(FileFormatError, match=cause) as caught:
        read_series(save(content), net)
    assert (caught.value.line, caught.value.column) == place


def test_series_names(net, save):
    net.measurement.index = [9, 8, 7]
    net.measurement["name"] = ["Юг", "P1", None]
    path = save("time,7,other,Юг\n0,1,x,2".encode("cp1251"))
    assert read_series(path, net, ignore_unknown=True).iloc[0].to_dict() == {9: 2, 7: 1}
    with pytest.warns(EstimationWarning, match="line 2, column 3.*ends early"):
        read_series(save("time,7,P1\n0,1"), net)
    net.measurement["name"] = "P1"
    with pytest.raises(FileFormatError, match="rows 9, 8, 7"):
        read_series(save("time,P1\n0,1"), net)


def test_workbook(net, tmp_path, monkeypatch):
    path, book = tmp_path / "a.xlsx", openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet("Monday")
    for row in (["Export"], [], ["Time", "P1", "Q1"], [dt.datetime(2024, 2, 1), 1.234, "2,5"]):
        sheet.append([None, *row])
    book.save(path)
    series = read_series(path, net)
    assert (series.index[0], series.iloc[0].tolist()) == (pd.Timestamp("2024-02-01"), [1.234, 2.5])
    book.copy_worksheet(sheet)["C4"] = "=1+1"
    book.save(path)
    with pytest.raises(FileFormatError, match="sheet="):
        read_series(path, net)
    with pytest.raises(FileFormatError, match="line 4, column 3: this formula"):
        read_series(path, net, sheet=2)
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(FileFormatError, match="damaged"):
        read_series(path, net)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(FileFormatError, match=r"\[excel\]"):
        read_series(path, net)


@pytest.mark.filterwarnings("ignore::pp_se_adapters.EstimationWarning")
@pytest.mark.parametrize(
    ("reader", "content"), [(read_measurements, METERS), (read_series, SERIES)]
)
def test_any_edit_gives_a_table_or_our_error(grid, save, reader, content):
    rng = np.random.default_rng(0)
    pieces = [*',;\t"\n\r.-:/ 0919e\0²', "", "nan", "branch", "1e999"]
    refused = 0
    for _ in range(300):
        start, inserted = rng.integers(len(content)), rng.integers(len(pieces), size=2)
        edited = content[:start] + "".join(pieces[i] for i in inserted) + content[start + 1 :]
        try:
            reader(save(edited), copy.copy(grid))
        except FileFormatError:
            refused += 1
    assert 0 < refused < 300


@pytest.mark.parametrize("name", ["=1+1", "+a", "-a", "@a", "\ta", "\ra", "'=a", "'a", 'ü,"\n;x'])
def test_names_stay_text_and_come_back(net, tmp_path, name):
    path = tmp_path / "out.csv"
    net.measurement.loc[1, "name"] = name
    expected = net.measurement.copy()
    write_csv(net.measurement, path)
    assert_frame_equal(net.measurement, expected)
    written = pd.read_csv(path)
    assert written.name[1][0] not in "=+-@\t\r" and written.value[1] == -1250.5
    assert_frame_equal(read_measurements(path, net), expected)
    write_csv(pd.DataFrame({name: [-1.0, 2.0]}, TIMES), path)
    assert pd.read_csv(path).columns[1][0] not in "=+-@\t\r"
    assert read_series(path, net)[1].tolist() == [-1, 2]


@pytest.mark.parametrize("link", [None, os.link, os.symlink])
def test_input_is_never_overwritten(net, save, link):
    source = target = save(METERS)
    if link:
        target = source.with_name("link.csv")
        link(source, target)
    with pytest.raises(EstimationError, match="input file"):
        write_csv(net.measurement, target, inputs=[source])
    assert source.read_bytes() == METERS.encode()


def test_failed_write_leaves_the_old_file(net, save, monkeypatch):
    def disk_full(descriptor):
        raise OSError(28, "No space left on device")

    path = save("old")
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(EstimationError, match="No space left"):
        write_csv(net.measurement, path)
    assert [file.read_text() for file in path.parent.iterdir()] == ["old"]


@pytest.mark.parametrize(
    ("columns", "cells", "cause"),
    [
        ("std_dev,Sdie", "1,To", "Rename it to side"),
        ("std_dev,Unit", "1,kV", "cannot be converted to MW"),
        ("st_dev", "1", "If 'st_dev' is that"),
    ],
)
def test_a_column_that_would_change_the_meaning_is_not_ignored(net, save, columns, cells, cause):
    text = f"type,element_type,element,value,{columns}\nP,branch,5-6,1,{cells}"
    with pytest.raises(FileFormatError, match=cause):
        read_measurements(save(text), net)


def test_natural_words_are_understood(net, save):
    text = (
        "type,element_type,element,value,std_dev,End,Unit\nU,Bus,4,1,1,,pu\nP,branch,5-6,1,1,To,MW"
    )
    table = read_measurements(save(text), net)
    assert table[["measurement_type", "side"]].to_numpy().tolist() == [["v", None], ["p", "to"]]


def test_a_row_of_units_is_heeded(net, save):
    series = read_series(save(SERIES.replace("\n", "\n,kW,pu\n", 1)), net)
    assert series.iloc[0].tolist() == [1.025, -1.2505]
