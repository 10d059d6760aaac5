"""Series in the shapes that historians export, and what each must read as."""

import copy
import datetime as dt
import warnings

import numpy as np
import openpyxl
import pandapower as pp
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from pp_se_adapters import EstimationError, FileFormatError, held_mask, read_series
from pp_se_adapters.tables.historian import collect, instants, pieces, spool

NAN = np.nan
A, B, C = "2023-11-21 06:00", "2023-11-21 06:15", "2023-11-21 06:30"
BOTH = [(A, 1.05, 12.5), (B, 0.95, -3.25)]
LOST = [(A, 1.05, 12.5), (B, 0.95, NAN)]


@pytest.fixture(scope="module")
def grid():
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 20.0)
    pp.create_switch(net, 0, 1, "b", name="Coupler")
    pp.create_load(net, 1, 1.0)
    pp.create_measurement(net, "v", "bus", 1.0, 0.004, 0, name="North.U")
    pp.create_measurement(net, "p", "bus", 1.0, 0.1, 1, name="Mill.P")
    return net


@pytest.fixture
def read(grid, tmp_path):
    """Read a text, whose lines end with |. The warnings are left in `read.said`."""

    def run(text, net=grid, **options):
        path = tmp_path / "export.csv"
        if isinstance(text, str):
            path.write_text(text.replace("|", "\n"), encoding="utf-8")
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            frames = read_series(path if isinstance(text, str) else text, net, **options)
        run.said = [str(warning.message) for warning in caught]
        return frames

    return run


def check(frames, rows):
    assert list(frames.index) == [pd.Timestamp(row[0]) for row in rows]
    np.testing.assert_allclose(frames.to_numpy(), [row[1:] for row in rows], rtol=1e-12)


def long(header, form, codes=("", "", "", ""), names=("North.U", "Mill.P")):
    rows = zip((A, A, B, B), names * 2, (1.05, 12.5, 0.95, -3.25), codes, strict=True)
    return "|".join([header, *(form.format(t=t, n=n, v=v, q=q) for t, n, v, q in rows)])


def wide(header, first, second):
    return f"{header}|{first},1.05,12.5|{second},0.95,-3.25"


SHAPES = {
    "PI Vision": long("Data Source,Time,Value", r"\\PI01\{n},{t},{v}"),
    "PI status": (long("tag,time,value,status", "{n},{t},{v},{q}", (0, 0, 0, -246)), LOST),
    "PI status, all good": long("tag,time,value,status", "{n},{t},{v},0"),
    "PI Web API": (
        long(
            "Name,Timestamp,Value,Good,Questionable",
            "{n},{t},{v},True,{q}",
            ("False", "False", "False", "True"),
        ),
        LOST,
    ),
    "DataLink": f"North.U,,Mill.P,|{A},1.05,{A},12.5|{B},0.95,{B},-3.25",
    "DataLink, tags above values": f",North.U,,Mill.P|{A},1.05,{A},12.5|{B},0.95,{B},-3.25",
    "DataLink, with counts": (
        f"North.U,,,Mill.P|Number of Values:,2,,Number of Values:,1|{A},1.05,,{A},12.5|{B},0.95",
        LOST,
    ),
    "two header rows": (
        "North.U,,,Mill.P,,|Time,Value [kV],Quality,Time,Value,Quality|"
        f"{A},21,Good,{A},12.5,Good|{B},19,Good,{B},7,Bad",
        LOST,
    ),
    "no header": long("", "{n},{t},{v}"),
    "foreign titles": long("Quand,Quoi,Combien", "{t},{n},{v}"),
    "GE": (
        "* exported|[Tags]|Tagname,Description,EngineeringUnits|North.U.F_CV,Busbar,kV|"
        + "Other,,|" * 150
        + "[Data]|Tagname,TimeStamp,Value,DataQuality|North.U.F_CV,11/21/23 6:00,21,Good|"
        "Mill.P.F_CV,11/21/23 6:00,12.5,Good NonSpecific|* a remark|"
        "North.U.F_CV,11/21/23 6:15,19,Good|Mill.P.F_CV,11/21/23 6:15,0,Bad OffLine",
        LOST,
    ),
    "GE percent": (
        long("tagname,timestamp,value,quality", "{n},{t},{v},{q}", [100] * 3 + [0]),
        LOST,
    ),
    "WinCC panel": (
        '"VarName";"TimeString";"VarValue";"Validity";"Time_ms"|'
        '"$RT_OFF$";"21.11.2023 05:50:00";0;2;45251243055,5|'
        '"North.U";"21.11.2023 06:00:00";1,05;1;45251250000|'
        '"Mill.P";"21.11.2023 06:00:00";12,5;1;45251250000|'
        '"North.U";"21.11.2023 06:15:00";0,95;1;45251260416,7|'
        '"Mill.P";"21.11.2023 06:15:00";0;0;45251260416,7|"$RT_COUNT$";6;;;;;',
        LOST,
    ),
    "WinCC archive": (
        long(
            "ValueID,ValueName,Timestamp,RealValue,Quality,Flags",
            r"1,Process\{n},{t},{v},{q},8392704",
            ("0x80", "128", "0x80", "0x4C"),
        ),
        LOST,
    ),
    "WinCC trend": '"North.U Time";"North.U ValueY";"Mill.P Time";"Mill.P ValueY"|'
    f"{A};1,05;{A};12,5|{B};0,95;{B};-3,25",
    "Ignition wide": wide(
        "t_stamp,[default]Site/North.U,[default]Site/Mill.P",
        '"Nov 21, 2023, 6:00:00\u202fAM"',
        '"Nov 21, 2023, 6:15:00\u202fAM"',
    ),
    "Ignition tall": (
        long(
            "path,value,quality,timestamp",
            "[edge]{n},{v},{q},{t}",
            ("Good", "Good_Backfill", "Good", "Bad_Stale"),
        ),
        LOST,
    ),
    "Ignition table": (
        long("tagpath,floatvalue,dataintegrity,t_stamp", "{n},{v},{q},{t}", [192] * 3 + [500]),
        LOST,
    ),
    "openHistorian": wide(
        '"Timestamp","[7] North.U","[PPA:8] Mill.P"|,"Busbar [pu]","4 MW mill"',
        "11/21/2023 06:00:00.0000000",
        "11/21/2023 06:15:00.0000000",
    ),
    "AVEVA": (
        long(
            "DateTime,TagName,Value,Quality,OPCQuality|--------,-------,-----,-------,----------",
            "{t},{n},{v},{q}",
            ("133,192", "0,192", "0,192", "1,24"),
        )
        + "||(4 rows affected)",
        LOST,
    ),
    "OPC UA": (long("time,tag,value,StatusCode", "{t},{n},{v},{q}", [0] * 3 + [2**31]), LOST),
    "doubtful": (long("time,tag,value,quality", "{t},{n},{v},{q}", [192, 216, 192, 64]), LOST),
    "unit column": f"time,tag,value,unit|{A},North.U,21000,V|{A},Mill.P,12500,kW|"
    f"{B},North.U,19,kV|{B},Mill.P,-3.25,",
    "unit rows": "Time,North.U,Mill.P|Description,Busbar,Mill|Units,kV,W|"
    f"{A},21,12.5e6|{B},19,-3.25e6",
    "units above": f",%,kW|Time,North.U,Mill.P|{A},105,12500|{B},95,-3250",
    "units in words": f"Time,North.U in kV,Mill.P / kW|{A},21,12500|{B},19,-3250",
    "quality suffix": (
        f"Time,North.U_Q,Mill.P.Quality,North.U,Mill.P|{A},192,192,1.05,12.5|{B},192,8,0.95,x",
        LOST,
    ),
    "quality after each": (
        f"Time,North.U,Status,Mill.P,Status.1|{A},1.05,OK,12.5,OK|{B},0.95,OK,0,Comm Fail",
        LOST,
    ),
    "quality of the row": (
        f"Time,North.U,Mill.P,Quality|{A},1.05,12.5,Good|{B},0,0,Bad",
        [BOTH[0], (B, NAN, NAN)],
    ),
    "times after values": f"North.U,Time,Mill.P,Time|1.05,{A},12.5,{A}|0.95,{B},-3.25,{B}",
    "row ids": wide("Nr,Zeit,North.U,Mill.P", f"1,{A}", f"2,{B}"),
    "ids and a count": wide("id,when,North.U,Mill.P", "7,1700546400", "8,1700547300"),
    "clock, then day": wide("Time,Day,North.U,Mill.P", "06:00,21.11.2023", "06:15,21.11.2023"),
    "day at the end": "Time,North.U,Mill.P,Date|06:00,1.05,12.5,21.11.2023|"
    "06:15,0.95,-3.25,21.11.2023",
    "day at midnight": wide(
        "Date,Time,North.U,Mill.P", "2023-11-21 00:00:00,6:00", "2023-11-21 00:00:00,6:15"
    ),
    "from and to": wide(
        "Datum,von,bis,North.U,Mill.P", "21.11.23,06:00,06:15", "21.11.23,06:15,06:30"
    ),
    "numbers for all": wide(
        "Year,Month,Day,Hour,Minute,North.U,Mill.P", "2023,11,21,6,0", "2023,11,21,6,15"
    ),
    "bare date and time": wide("Date,Time,North.U,Mill.P", "20231121,060000", "20231121,061500"),
    "milliseconds": (
        wide(
            "Date,Time,Millitm,North.U,Mill.P", "11/21/2023,06:00:00,20", "11/21/2023,06:00:00,40"
        ),
        [(f"{A}:00.02", 1.05, 12.5), (f"{A}:00.04", 0.95, -3.25)],
    ),
    "totals": wide("Time,North.U,Mill.P", A, B) + "|Time,North.U,Mill.P|Total,2,9.25|End of report",
}


@pytest.mark.parametrize("ignore_unknown", [False, True])
@pytest.mark.parametrize("shape", SHAPES)
def test_shapes(read, shape, ignore_unknown):
    text, rows = SHAPES[shape] if isinstance(SHAPES[shape], tuple) else (SHAPES[shape], BOTH)
    check(read(text, ignore_unknown=ignore_unknown), rows)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ("21.11.2023 06:00-06:15|21.11.2023 06:15-06:30", (A, B)),
        ("2023-11-21 06:00-07:00|2023-11-21 07:00-08:00", (A, "2023-11-21 07:00")),
        ("21.11.2023 06:00 - 21.11.2023 06:15|21.11.2023 06:15:00\u201306:30:00", (A, B)),
        ("2023-11-21 06:00-07:00|2023-11-21 06:15-07:00", (f"{A}-07:00", f"{B}-07:00")),
        ("2023-11-21T06:00:00-07:00", (f"{A}-07:00",)),
        ("2023112106|2023112107", (A, "2023-11-21 07:00")),
        ("20231121060000250", (f"{A}:00.25",)),
        ("Tue Nov 21 06:00:00 CET 2023", (f"{A}+01:00",)),
        ("1700546400000000", (A,)),
        ("1700546400000000001", (f"{A}:00.000000001",)),
        ("638361432000000000", (A,)),
        ("31.12.23|31.01.24", ("2023-12-31", "2024-01-31")),
        ("31/12/23 24:00|01/01/24 00:15", ("2024-01-01", "2024-01-01 00:15")),
    ],
)
def test_times(read, cells, expected):
    frames = read("Time;Mill.P|" + cells.replace("|", ";1|") + ";1")
    assert list(frames.index) == [*map(pd.Timestamp, expected)]


@pytest.mark.parametrize(
    ("text", "options", "place", "cause"),
    [
        (f"Time,Mill.P|{A},1|{B},12.S", {}, (3, 2), "'Mill.P' needs a number, but is '12.S'"),
        (f"Time,Mill.P|{A},Closed", {}, (2, 2), "needs a number"),
        ("Time,Mill.P|23/11/21 06:00,1|23/11/22 06:00,1", {}, (2, 1), "time_format="),
        ("Time,Mill.P|23/12/31 06:00,1|24/01/01 06:00,1", {}, (2, 1), "time_format="),
        ("Time,Mill.P|2311210600,1", {}, (2, 1), "time_format="),
        ("Time,Mill.P|231121060000,1", {}, (2, 1), "time_format="),
        ("Time,Mill.P|2023-11-21 06:00-07:00,1", {}, (2, 1), "interval"),
        (f"Time,Mill.P|{A} CST,1", {}, (2, 1), "timezone="),
        ("Time,Mill.P|2024-03-31 02:30,1", {"timezone": "Europe/Berlin"}, (2, None), "skip"),
        ("id,Mill.P|1,1|2,1", {"ignore_unknown": True}, (1, 1), "number the rows"),
        (f"Time,Mill.P [kV]|{A},1", {}, (1, 2), "cannot be converted to MW"),
        (f"Time,Mill.P [kWh]|{A},1", {}, (1, 2), "mean power"),
        (f"Time,Mill.P [hp],North.U|{A},1,1", {}, (1, 2), "Is it 'Mill.P'"),
        (f"Time,Mill.P|Unit,hp|{A},1", {}, (2, 2), "unknown"),
        (f"Time,Mill.P [kW]|,MW|{A},1", {}, (2, 2), "in the header"),
        (f"time,tag,value,quality|{A},Mill.P,1,0|{B},Mill.P,1,1", {}, (2, 4), "quality="),
        (f"time,tag,value,quality|{A},Mill.P,1,Good|{B},Mill.P,1,Godo", {}, (3, 4), "'Godo'"),
        (f"time,tag,value|{A},Mill.P,1|{A},Mill.Q,1", {}, (3, 2), "ignore_unknown="),
        (f"time,tag,value|{A},Mill.Q,1", {"ignore_unknown": True}, (1, 2), "no tag"),
        (f"time,tag,value|{A},a/Mill.P,1|{A},b/Mill.P,1", {}, (3, 2), "both"),
        (f"time,tag,value|{A},Mill.P,1|,Mill.P,1", {}, (3, 1), "missing"),
        (f"time,tag,low,high|{A},Mill.P,1,2", {}, (1, None), "which column"),
    ],
)
def test_refusals(read, text, options, place, cause):
    with pytest.raises(FileFormatError, match=cause) as caught:
        read(text, **options)
    assert (caught.value.line, caught.value.column) == place


@pytest.mark.parametrize(
    "option",
    [{"every": 15}, {"every": "15"}, {"hold": "-1h"}, {"timezone": "Mars"}, {"chunksize": 0}],
)
def test_wrong_options(read, option):
    with pytest.raises(EstimationError, match=next(iter(option))):
        read(wide("Time,North.U,Mill.P", A, B), **option)


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("Dead", "Bad"),
        ("Alarm", "Error"),
        ("Last trip", "2021-05-05 10:00"),
        ("T", "21.5"),
        ("Time error", "0.2"),
        ("Min", "3"),
        ("Wind Time,Wind,Wind Quality", "2021-05-05 10:00,3,Bad"),
    ],
)
def test_a_column_that_is_left_out_changes_nothing(read, header, cells):
    text = f"Time,North.U,{header},Mill.P|{A},1.05,{cells},12.5|{B},0.95,{cells},-3.25"
    check(read(text, ignore_unknown=True), BOTH)
    assert f"left out: '{header.split(',')[0]}'" in read.said[0]


def test_a_tag_whose_only_time_is_midnight(read):
    frames = read(f"Time,North.U,Time,Mill.P|2023-11-21 00:00,1,{A},2|,,{B},3")
    check(frames, [("2023-11-21", 1, NAN), (A, NAN, 2), (B, NAN, 3)])


def test_quality_names_the_good_codes(read):
    text = long("time,tag,value,quality", "{t},{n},{v},{q}", (0, 0, 0, 1))
    check(read(text, quality=0), LOST)
    check(read(text, quality=["0", 1]), BOTH)
    check(read(text, quality="ignore"), BOTH)


def test_what_is_lost_or_left_out_is_said_once(read):
    text = f"Time,Mill.P,Mill.P Quality,Wind|{A},Pt Created,Good,1|{B},0,Bad,1|{C},#N/A,Good,1"
    assert read(text, ignore_unknown=True).isna().all(axis=None)
    lost, columns = read.said
    assert "3 readings count as not received" in lost and "1 of bad quality" in lost
    assert "1 of 2 meters" in columns and "'North.U'" in columns and "left out: 'Wind'" in columns
    read(wide("Time,North.U,Mill.P", A, B))
    assert not read.said


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (wide("Time,North.U,Mill.P", A, A), "line 3: the time 2023-11-21 06:00:00 is repeated"),
        (wide("Time,North.U,Mill.P", "23/11/21 06:00", "23/11/21 06:15"), "one of 2021"),
        (wide("Time,North.U,Mill.P", B, A), "line 3: the times are not in order"),
        (long("time,tag,value", "{t},{n},{v}") + f"|{A},Mill.P,1", "line 6: .* is repeated"),
        (long("time,tag,value", "{t},{n},{v}") + "|2023-11-20,Mill.P,1", "line 6: .* not in order"),
        (f"time,tag,value|{A},North.U,1|{A}:02,Mill.P,1|{B},North.U,1|{B}:02,Mill.P,1", "every="),
    ],
)
def test_odd_times_draw_a_warning(read, text, words):
    read(text)
    assert pd.Series(read.said).str.contains(words).tolist() == [True]


def test_the_meters_own_unit_and_factor(grid, read):
    net = copy.deepcopy(grid)
    net.measurement["unit"], net.measurement["factor"] = ["kV", "kW"], [NAN, -1]
    check(read(f"Time,North.U,Mill.P|{A},21,-12500", net), BOTH[:1])
    check(read(f"Time,North.U [V],Mill.P [kW]|{A},21000,-12500", net), BOTH[:1])
    assert "is in 'V' here and in 'kV'" in read.said[0]
    for phase in ("b", "L2", " l3 ", 1, 2.0):
        net.measurement["phase"] = [phase, None]
        assert read(f"Time,North.U|{A},{20 / 3**0.5}", net).iloc[0, 0] == pytest.approx(1)


def test_states_and_forecasts(grid, read):
    net = copy.deepcopy(grid)
    net.load["in_service_tag"] = "Mill.CB"
    text = (
        f"time,tag,value|{A}:03,switch.Coupler.closed,Closed|{A},Mill.P,1|{A},Mill.CB,1|"
        "2023-11-21 06:17,switch.0.closed,OPEN|"
        "2023-11-21 06:19,Mill.CB,0|2023-11-21 06:21,Mill.CB,1|"
        f"{C},load.0.p_mw [kW],500"
    )
    frames = read(text.replace("Coupler", "0"), net, every="15min")
    assert frames.columns.tolist() == [1, "load.0.in_service", "switch.0.closed", "load.0.p_mw"]
    check(frames, [(A, 1, 1, 1, NAN), (B, NAN, 1, 1, NAN), (C, NAN, 1, 0, 0.5)])
    assert read(f"time,switch.Coupler.closed|{A},true").columns.tolist() == ["switch.0.closed"]


@pytest.mark.parametrize("order", ["time", "tag", "newest first", "wide", "as the clock shows"])
@pytest.mark.parametrize("step", ["20min", "1h"])
def test_the_hour_that_autumn_repeats(read, order, step):
    times = pd.date_range("2023-11-05", "2023-11-05 03:00", freq=step, tz="America/Denver")
    table = pd.DataFrame({"North.U": range(len(times)), "Mill.P": 7}, times.tz_localize(None))
    rows = table.rename_axis(index="time", columns="tag").stack().rename("value").reset_index()
    rows = {
        "time": rows,
        "tag": rows.sort_values("tag", kind="stable"),
        "newest first": rows[::-1],
        "wide": table.reset_index(names="time"),
        "as the clock shows": rows.sort_values("time", kind="stable"),
    }[order]
    frames = read(rows.to_csv(index=False), timezone="America/Denver")
    assert list(frames.index) == list(times) and bool(read.said) == (order == "newest first")
    np.testing.assert_array_equal(frames, table)


def test_times_in_utc_stay_so(read):
    for text in (f"Time (UTC),Mill.P|{A},1", "Time,Mill.P|1700546400,1", f"Time,Mill.P|{A}Z,1"):
        assert str(read(text, timezone="Asia/Kolkata").index[0]) == "2023-11-21 11:30:00+05:30"


@pytest.fixture
def small_pieces(monkeypatch):
    """Make a short file take every path of a long one."""
    monkeypatch.setattr(pieces, "FIRST_BYTES", 100)
    monkeypatch.setattr(pieces, "PIECE_BYTES", 700)
    monkeypatch.setattr(instants, "_WINDOW_CELLS", 16)
    monkeypatch.setattr(collect, "_WINDOW_CELLS", 16)
    monkeypatch.setattr(spool, "_MARK_EVERY", 4)
    monkeypatch.setattr(spool, "_IN_MEMORY_BYTES", 100)


@pytest.mark.parametrize("seed", range(4))
def test_every_and_hold_equal_brute_force(read, small_pieces, seed):
    rng, start = np.random.default_rng(seed), pd.Timestamp(A)
    rows = [
        (int(second), tag, NAN if rng.random() < 0.15 else float(rng.integers(1000)))
        for tag, count in enumerate((150, 25))
        for second in rng.choice(600, count, replace=False) * 5
    ]
    rows = [rows[n] for n in rng.permutation(len(rows))] if seed % 2 else sorted(rows)
    lines = (f"{start + pd.Timedelta(s, 's')},{('North.U', 'Mill.P')[t]},{v}" for s, t, v in rows)
    text = "time,tag,value|" + "|".join(lines).replace("nan", "Comm Fail")
    frames = read(text, every="1min", hold="150s")
    expected, held = np.full(frames.shape, NAN), np.zeros(frames.shape, bool)
    for row, now in enumerate((frames.index - start).total_seconds()):
        for tag in (0, 1):
            own = sorted((s, v) for s, t, v in rows if t == tag)
            near = [(np.isnan(v), abs(s - now), s, v) for s, v in own if -30 <= s - now < 30]
            before = [v for s, v in own if 0 <= now - s <= 150]
            expected[row, tag] = min(near)[-1] if near else before[-1] if before else NAN
            held[row, tag] = not near and not np.isnan(expected[row, tag])
    np.testing.assert_array_equal(frames, expected)
    assert held.any() and (held_mask(frames) == held).all()
    assert (held_mask(frames.iloc[5:20, ::-1]) == held[5:20, ::-1]).all()
    chunks = read(text, every="1min", hold="150s", chunksize=7)
    assert_frame_equal(pd.concat(chunks), frames)
    assert (np.vstack([*map(held_mask, chunks)]) == held).all()


FORMS = {
    "plain": lambda text: text,
    "quoted": lambda text: text.replace(";", '";"').replace("\n", '"\n"')[:-1].join('"\n'),
    "padded": lambda text: text.replace(";", " ; "),
    "padded quotes": lambda text: text.replace("Mill.P", ' "Mill.P" '),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "trailing": lambda text: text.replace("\n", ";\n"),
    "remarks": lambda text: text.replace("0\n", "0\n\n# checked\n;;\n"),
    "line break in a cell": lambda text: text.replace("0\n", '0\n"# two\nlines"\n'),
}


@pytest.mark.parametrize(
    ("form", "encoding"), [*((form, "utf-8") for form in FORMS), ("crlf", "utf-16")]
)
@pytest.mark.parametrize("is_long", [False, True])
def test_a_file_of_many_pieces(read, small_pieces, tmp_path, is_long, form, encoding):
    """Only its last days show that the month comes first."""
    times = pd.date_range("2023-11-02", "2023-11-14", freq="3h", name="time")
    values = np.random.default_rng(0).normal(0, 900, (len(times), 2)).round(2)
    values[::7, 1] = NAN
    table = pd.DataFrame(values, times, pd.Index(["North.U", "Mill.P"], name="tag"))
    cells = table.map(lambda x: f"{x:_.2f}".translate({46: ",", 95: "."}).replace("nan", "No Data"))
    cells = cells.stack().rename("value") if is_long else cells
    text = cells.reset_index().to_csv(sep=";", index=False, date_format="%m/%d/%Y %I:%M %p")
    text, path = FORMS[form](text.replace("\r", "")), tmp_path / "many.csv"
    path.write_bytes(text.encode(encoding))
    frames = read(path)
    assert list(frames.index) == list(times) and len(read.said) == 1
    np.testing.assert_array_equal(frames, values)
    before, _, after = text.rpartition("No Data")
    path.write_bytes(f"{before}No Dta{after}".encode(encoding))
    with pytest.raises(FileFormatError, match="No Dta") as caught:
        read(path)
    assert caught.value.line == len(before.splitlines())


@pytest.mark.parametrize("suffix", ["parquet", "xlsx"])
@pytest.mark.parametrize("is_long", [False, True])
def test_typed_files(read, tmp_path, suffix, is_long):
    table = pd.DataFrame({"North.U": [21, 19], "Mill.P": [12.5, NAN]}, pd.to_datetime([A, B]))
    table = table.rename(columns={"North.U": "North.U (kV)"})
    if is_long:
        table = table.fillna(0).rename_axis(index="time", columns="tag").stack().rename("value")
        table = table.reset_index().assign(quality=[192, 192, 192, 0]).astype({"tag": "category"})
    path = tmp_path / f"export.{suffix}"
    (table.to_parquet if suffix == "parquet" else table.to_excel)(path, index=not is_long)
    check(read(path), LOST)


def test_parquet_keeps_its_zone_and_refuses_damage(read, tmp_path):
    path, times = tmp_path / "a.parquet", pd.to_datetime([A, B]).tz_localize("Asia/Tokyo")
    pd.DataFrame({"Mill.P": ["1,5", None], "North.U": [1.025, 2], "at": times}).to_parquet(path)
    frames = read(path, hold="1h")
    assert frames.index.equals(times) and frames.to_numpy().tolist() == [[1.025, 1.5], [2, 1.5]]
    frames.set_axis(["a", "b"], axis=1).to_parquet(path)  # the marks are no obstacle
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(FileFormatError, match="damaged"):
        read(path)


def test_a_worksheet_with_date_cells_and_time_cells(read, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Date", "Time", "North.U", "Mill.P"])
    book.active.append([dt.datetime(2023, 11, 21), dt.time(6), 1.05, "12,5"])
    book.active.append([dt.date(2023, 11, 21), dt.time(6, 15), 0.95, "#N/A"])
    book.save(tmp_path / "a.xlsx")
    check(read(tmp_path / "a.xlsx"), LOST)


def test_limits(read, monkeypatch):
    with pytest.raises(FileFormatError, match=r"limit of .* columns"):
        read("Time,Mill.P" + ",x" * 600_000)
    with pytest.raises(FileFormatError, match=r"limit of .* instants.*1970"):
        read(wide("Time,North.U,Mill.P", "1970-01-01", A), every="1s")
    monkeypatch.setattr(collect, "MAX_VALUES", 3)
    with pytest.raises(FileFormatError, match="chunksize="):
        read(wide("Time,North.U,Mill.P", A, B))
    assert len(read(wide("Time,North.U,Mill.P", A, B), chunksize=1)) == 2
    monkeypatch.setattr(pieces, "MAX_SERIES_BYTES", 3)
    with pytest.raises(FileFormatError, match="larger than the limit"):
        read(wide("Time,North.U,Mill.P", A, B))


def test_any_edit_of_any_shape_gives_a_table_or_our_error(read):
    rng, refused = np.random.default_rng(0), 0
    inserts = [*',;"|.-:/ 019e[(#', "", "Time", "Value", "Quality"]
    texts = [shape if isinstance(shape, str) else shape[0] for shape in SHAPES.values()]
    for text in texts * 8:
        start, length = rng.integers(len(text)), rng.integers(1, 12) ** 2 // 10
        try:
            read(text[:start] + rng.choice(inserts) + text[start + length :])
        except FileFormatError:
            refused += 1
    assert 0 < refused < len(texts) * 8
