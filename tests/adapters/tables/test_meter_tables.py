"""Measurement tables with units, names, percentages and qualities."""

import copy

import numpy as np
import openpyxl
import pandapower as pp
import pytest
from pandas.testing import assert_frame_equal

from pp_se_adapters import EstimationWarning, FileFormatError, read_measurements, read_series

HEADER = "name,type,element_type,element,side,value,std_dev,unit"


@pytest.fixture(scope="module")
def grid():
    net = pp.create_empty_network()
    pp.create_buses(net, 4, 20.0, name=["North", "Mill", "1", "Mill yard"])
    pp.create_ext_grid(net, 0)
    for first, second, name in ((0, 1, "Cable A"), (1, 2, "7-8"), (0, 2, "0-1")):
        pp.create_line_from_parameters(net, first, second, 1, 0.1, 0.1, 0, 0.4, name=name)
    pp.create_switch(net, 1, 3, "b", name="Coupler")
    pp.create_impedance(net, 2, 3, 0.1, 0.1, 10.0, name="Reactor")
    pp.create_loads(net, [1, 2], 4.0, 3.0, name="Pump")
    return net


@pytest.fixture
def net(grid):
    return copy.deepcopy(grid)


@pytest.fixture
def read(net, tmp_path):
    def run(text, **options):
        (tmp_path / "meters.csv").write_text(text.replace("|", "\n"))
        return read_measurements(tmp_path / "meters.csv", net, **options)

    return run


def test_units_are_converted_once(net, read, tmp_path):
    table = read(
        f"{HEADER}|U,v,bus,North,,21,0.1,kV|P,p,line,Cable A,Mill,-1500,2 %,kW|"
        "I,i,line,cable  a,from,80,1,A|W,va,bus,0,,0.1,0.01,rad|Q,q,bus,1,,2,inf,"
    )
    np.testing.assert_allclose(table.value, [1.05, -1.5, 0.08, np.degrees(0.1), 2])
    np.testing.assert_allclose(table.std_dev, [0.005, 0.03, 0.001, np.degrees(0.01), np.inf])
    assert table.side.tolist() == [None, "to", "from", None, None]
    for suffix in ("csv", "parquet"):
        getattr(table, f"to_{suffix}")(tmp_path / "again")
        assert_frame_equal(read_measurements(tmp_path / "again", net), table)
    (tmp_path / "series.csv").write_text("time,U,P,I,W,Q\n0,19,500,40,0,1")
    frames = read_series(tmp_path / "series.csv", net)
    assert frames.iloc[0].tolist() == pytest.approx([0.95, 0.5, 0.04, 0, 1])


@pytest.mark.parametrize(
    "text",
    [
        "type,bus,value [kW],std_dev|p,1,1500,30",
        "type,bus,value,std_dev|,,kW,%|p,1,1500,2",
        "type,bus_name,Value (W),std_dev [%]|p,Mill,1.5e6,2",
        "type;bus;value;std_dev;range|p;1;1,5;±0,3%;10",
    ],
)
def test_other_places_for_units(read, text):
    assert read(text).loc[0, ["element", "value", "std_dev"]].tolist() == pytest.approx(
        [1, 1.5, 0.03]
    )


def test_a_percentage_cell_of_a_worksheet(net, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["type", "bus", "value", "std_dev"])
    book.active.append(["p", "Mill", 50, 0.015])
    book.active["D2"].number_format = "0.0%"
    book.save(tmp_path / "a.xlsx")
    assert read_measurements(tmp_path / "a.xlsx", net).std_dev[0] == pytest.approx(0.75)


def test_meters_without_values(net, read):
    with pytest.warns(EstimationWarning, match="line 3, column 4.*power flow"):
        table = read("name,type,bus,std_dev|U,v,0,0.5%|P,p,1,2%|Q,q,2,0.1")
    assert table.value.isna().all() and net.res_bus.empty
    assert table.std_dev.tolist() == pytest.approx([0.005, 0.1, 0.1])


def test_quality_and_markers(read):
    text = "type,bus,value,std_dev,Quality|p,1,1,1,{}|p,2,0,1,{}|p,3,Comm Fail,1,"
    for codes, good in ((("Good", "Bad"), None), ((192, 24), None), ((0, 1), 0)):
        with pytest.warns(EstimationWarning, match=r"2 readings .*\(line 3, 4\)"):
            assert read(text.format(*codes), quality=good).value.isna().tolist() == [0, 1, 1]
    with pytest.raises(FileFormatError, match="quality="):
        read(text.format(0, 1))


def test_optional_columns_pass_through(read):
    table = read(
        "type;bus;value;std_dev;Station;Factor;Channel;Phase;Unit|"
        "v;0;11,547;0,1;North;;7;a;kV|p;1;2;1;;-0,5;PMU 1/IA;;"
    )
    assert table.value.tolist() == pytest.approx([1, 2], 1e-5)
    assert table.station.tolist() == ["North", None] and table.factor[1] == -0.5
    assert table.channel.tolist() == ["7", "PMU 1/IA"] and table.phase.tolist() == ["a", None]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ("bus,1,", ("bus", 1, None)),
        ("line,7-8,to", ("line", 1, "to")),
        ("branch,Cable A,North", ("line", 0, "from")),
        ("impedance,Reactor,Mill yard", ("impedance", 0, "to")),
        ("switch,Coupler,to", ("switch", 0, "to")),
        ("switch,Coupler,Mill yard", ("switch", 0, 3)),
    ],
)
def test_places_by_name(read, cells, expected):
    table = read(f"{HEADER}|a,p,{cells},1,1,")
    assert tuple(table.loc[0, ["element_type", "element", "side"]]) == expected


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("p,bus,Mil,,1,1,", "Is it 'Mill'"),
        ("p,load,Pump,,1,1,", "rows 0, 1 of net.load"),
        ("p,line,0-1,from,1,1,", "one line's name, and the buses of another"),
        ("p,bus,1,,1,1,hp", "unknown"),
        ("v,bus,1,,1.02,0.01,kV", "value_unit"),
        ("va,bus,1,,1,1%,", "angle"),
        ("closed,switch,0,,1,,", "only from a series"),
        ("tap_pos,switch,0,,,,", "no column tap_pos"),
    ],
)
def test_wrong_rows(read, row, cause):
    with pytest.raises(FileFormatError, match=f"line 2.*{cause}"):
        read(f"{HEADER}|a,{row}")


def test_a_misspelt_value_column_is_not_taken_for_none(read):
    with pytest.raises(FileFormatError, match="If 'valeu' is that"):
        read("type,bus,valeu,std_dev|p,1,1,1")


def test_tags_of_states(net, read, tmp_path):
    table = read(f"{HEADER}|CB1,closed,switch,Coupler,,,,|P,p,bus,1,,,1,|L1,in_service,line,1,,,,")
    assert table.name.tolist() == ["P"]
    (tmp_path / "series.csv").write_text("time,CB1,L1,P\n0,Open,1,2")
    frames = read_series(tmp_path / "series.csv", net)
    assert frames.iloc[0].to_dict() == {0: 2, "switch.0.closed": 0, "line.1.in_service": 1}
