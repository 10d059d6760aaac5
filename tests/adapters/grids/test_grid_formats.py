"""PSS/E, UCTE and CGMES grids. The voltages are those of pypowsybl's load flow on these files."""

import io
import sys
import warnings
import zipfile

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pypower.api import case9

from pp_robust_se_cli import main
from pp_se_adapters import EstimationWarning, FileFormatError, from_pypower, read_measurements
from pp_se_adapters.grids.cgmes import read_cgmes
from pp_se_adapters.grids.psse import read_psse
from pp_se_adapters.grids.ucte import read_ucte

RAW = """\
0, 100.0, 33, 0, 1, 50.0 / test
title

1,'NORTH', 220.0,3,1,1,1,1.02,0.0
2,'EAST', 220.0,1,1,1,1,1.0,0.0
3,'MILL', 110.0,1,1,1,1,1.0,0.0
4,'TERT', 20.0,1,1,1,1,1.0,0.0
5,'LOW', 20.0,1,1,1,1,0.9,0.0
0
3,'1',1,1,1,30.0,10.0,0,0,0,0,1,1
5,'1',1,1,1,5.0,2.0,0,0,0,0,1,1
4,'1',0,1,1,5.0,2.0,0,0,0,0,1,1
0
3,'1',1,0.1,5.0
0
1,'1',40.0,10.0,999,-999,1.02,0,100,0,1,0,0,1,1,100,999,0,1,1
0
1,-2,'A',0.01,0.08,0.02,200,0,0,0.001,-0.03,0,0.01,1,1,0,1,1
0
2,3,4,'1',2,2,1,0.001,-0.004,2,'T3',1,1,1
0.004,0.12,200,0.003,0.09,50,0.003,0.07,50,1.0,0.0
225.0,220.0,0,200,0,0,0,0,240,200,1.1,0.9,17,0,0,0
112.0,110.0,0,200,0,0,0,0,240,200,1.1,0.9,17,0,0,0
21.0,20.0,5,50,0,0,0,0,240,200,1.1,0.9,17,0,0,0
3,5,0,'1',1,1,1,0.002,-0.005,2,'T2',1,1,1
0.01,0.3,100
1.02,0,0,40,0,0,0,0,1.1,0.9,1.1,0.9,17,0,0,0
0.95,0
0
0
0
0
1,0.9,1.1,1.1,0.9
0
0
0
0
0
0
0
5,1,0,1,1.05,0.95,0,100,'',2.0,3,1.0
0
0
0
Q
"""
UCTE = """\
##C 2007.05.01
A small grid
##N
##ZDE
DNORD 11 Nord         0 3 400.00    0.00    0.00 -300.00    0.00
DSUED 11 Süd          0 0         120.00   30.00
DSUED 12 Süd B        0 0          40.00

DSUED 21 Süd 220      0 0         100.00   20.00    0.00    0.00
##ZFR
FWEST 11 West         0 2 398.00   50.00   10.00  -20.00    0.00
##L
DNORD 11 DSUED 11 1 0 1.5000 18.000 200.0000   2000
DNORD 11 FWEST 11 1 0 1.0000 12.000 150.0000   2000
DSUED 11 FWEST 11 1 1 2.0000 25.000 300.0000   2000
DSUED 11 DSUED 12 1 2 0.0000 0.0000 0.000000   3000
##T
DSUED 21 DSUED 11 1 0 225.0 400.0 600.0 0.2000 11.000 0.000000 0.0000
##R
DSUED 21 DSUED 11 1 1.250 10   2
"""


@pytest.fixture
def read(tmp_path):
    def run(reader, content, name="grid"):
        path = tmp_path / name
        if content is not None:
            path.write_bytes(content if isinstance(content, bytes) else content.encode("cp1252"))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            net = reader(path)
        return net, " ".join(str(w.message) for w in caught if w.category is EstimationWarning)

    return run


def check(net, kv, degrees):
    pp.runpp(net, numba=False, calculate_voltage_angles=True)
    np.testing.assert_allclose((net.res_bus.vm_pu * net.bus.vn_kv)[: len(kv)], kv, atol=1e-3)
    np.testing.assert_allclose(net.res_bus.va_degree[: len(kv)], degrees, atol=1e-3)


def test_psse(read):
    net, said = read(read_psse, RAW)
    check(net, [224.4, 222.686, 110.346, 20.763, 18.659], [0, -1.546, -2.784, 3.251, -3.672])
    assert net.bus.name.tolist() == ["NORTH", "EAST", "MILL", "TERT", "LOW", "T3 star"]
    assert "own shunts" in said and "1_2_A" in said


def test_psse_extras_are_used_or_named(read):
    plain, _ = read(read_psse, RAW)
    text = RAW.replace("5.0,2.0,0,0,0,0", "5.0,2.0,3.0,1.0,2.0,-0.5", 1).replace("'T3',1", "'T3',3")
    text = text.replace("0.9,17,0,0,0\n0.95", "0.9,17,1,0,0\n0.95")
    text = text.replace("0\n5,1,0,1", "'F1',3,0,1,0,0,1.0,50\n0\n5,1,0,1")
    net, said = read(read_psse, text)
    assert net.load.p_mw[1] == pytest.approx(5 + 3 * 0.9 + 2 * 0.81)
    assert net.load.q_mvar[1] == pytest.approx(2 + 0.9 + 0.5 * 0.81)
    assert net.trafo.in_service.tolist() == [True, True, True, False]
    assert net.trafo.vk_percent[0] / plain.trafo.vk_percent[0] == pytest.approx(0.98)
    assert "FACTS DEVICE section" in said and "vary with the voltage" in said


def test_ucte(read, tmp_path):
    net, said = read(read_ucte, UCTE)
    check(net, [400, 398.203, 398.203, 217.364, 398], [0, -1.164, -1.164, -2.486, -0.448])
    assert not said
    (tmp_path / "meters.csv").write_text("type,bus,value,std_dev\nv,DSUED 21,1,1")
    assert read_measurements(tmp_path / "meters.csv", net).element[0] == 3
    _, said = read(read_ucte, UCTE.replace(" 0 3 ", " 0 2 ") + "##TT\nDSUED 21 DSUED 11 1     2")
    assert "(##TT) (line 22)" in said and "lacks a slack" in said


@pytest.mark.parametrize(
    ("reader", "text", "cause"),
    [
        (read_psse, RAW.replace(", 33,", ", 30,"), "revision 30"),
        (read_psse, RAW[:400], "cut short"),
        (read_psse, RAW.replace("0.08", "O.08"), "O.08"),
        (read_psse, UCTE, "no revision"),
        (read_ucte, RAW, "no nodes"),
        (read_ucte, UCTE.replace("FWEST 11 1 0", "FWEST 12 1 0"), "line 14, column 10"),
        (read_ucte, UCTE.replace("1.5000", "1,5000"), "line 13, column 23"),
    ],
    ids=lambda value: "" if len(str(value)) > 30 else None,
)
def test_wrong_files(read, reader, text, cause):
    with pytest.raises(FileFormatError, match=cause):
        read(reader, text)


def test_a_missing_extra_is_named(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "powerio", None)
    with pytest.raises(FileFormatError, match=r"\[psse\]"):
        read(read_psse, RAW)


def cgmes():
    """Return the profiles of a line between a generator and a load, and of a coil beside it."""
    profiles = {"EQ": [], "TP": [], "SSH": []}

    def add(profile, kind, key, **values):
        cells = (
            f'<cim:{kind}.{name} rdf:resource="{value}"/>'
            if str(value)[0] == "#"
            else f"<cim:{kind}.{name}>{value}</cim:{kind}.{name}>"
            for name, value in values.items()
        )
        is_new = profile == "EQ" or kind == "TopologicalNode"
        start = f'rdf:ID="{key}"' if is_new else f'rdf:about="#{key}"'
        profiles[profile].append(f"<cim:{kind} {start}>{''.join(cells)}</cim:{kind}>")

    add("EQ", "BaseVoltage", "kv", nominalVoltage=110)
    add("EQ", "Substation", "site", name="Site")
    add("EQ", "VoltageLevel", "level", name="110", BaseVoltage="#kv", Substation="#site")
    add("EQ", "ACLineSegment", "line", name="Line", r=2, x=8, bch=0, length=1, BaseVoltage="#kv")
    add("EQ", "EnergyConsumer", "load", name="Mill")
    add("EQ", "ExternalNetworkInjection", "grid", name="Grid", RegulatingControl="#control")
    add(
        "EQ",
        "RegulatingControl",
        "control",
        Terminal="#grid-a",
        mode="#RegulatingControlModeKind.voltage",
    )
    add("EQ", "PetersenCoil", "coil", name="Coil")
    add("SSH", "EnergyConsumer", "load", p=30, q=0)
    add(
        "SSH",
        "ExternalNetworkInjection",
        "grid",
        p=-30,
        q=0,
        referencePriority=1,
        controlEnabled="true",
    )
    add("SSH", "RegulatingControl", "control", targetValue=110, enabled="true")
    for node, owners in (("a", ("line", "grid")), ("b", ("line", "load", "coil"))):
        add(
            "TP",
            "TopologicalNode",
            node,
            name=node,
            BaseVoltage="#kv",
            ConnectivityNodeContainer="#level",
        )
        for owner in owners:
            number = 1 + (owner == "line" and node == "b")
            add(
                "EQ",
                "Terminal",
                f"{owner}-{node}",
                ConductingEquipment=f"#{owner}",
                sequenceNumber=number,
            )
            add("TP", "Terminal", f"{owner}-{node}", TopologicalNode=f"#{node}")
            add("SSH", "Terminal", f"{owner}-{node}", connected="true")
    titles = {"EQ": "EquipmentCore/3/1", "TP": "Topology/4/1", "SSH": "SteadyStateHypothesis/1/1"}
    return {
        f"grid_{profile}.xml": '<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#" '
        'xmlns:cim="http://iec.ch/TC57/2013/CIM-schema-cim16#" '
        'xmlns:md="http://iec.ch/TC57/61970-552/ModelDescription/1#">'
        f'<md:FullModel rdf:about="urn:uuid:{profile}"><md:Model.profile>http://entsoe.eu/CIM/'
        f"{titles[profile]}</md:Model.profile></md:FullModel>{''.join(body)}</rdf:RDF>"
        for profile, body in profiles.items()
    }


def zipped(files):
    with zipfile.ZipFile(data := io.BytesIO(), "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return data.getvalue()


def test_cgmes(read, tmp_path):
    files = cgmes()
    for name, text in (files | {"other_SSH.xml": "not of this set"}).items():
        (tmp_path / name).write_text(text)
    net, said = read(read_cgmes, None, "grid_EQ.xml")
    assert "leaves out 1 PetersenCoil ('Coil')" in said
    half = 110**2 / 2 - 30 * 2
    kv = np.sqrt(half + np.sqrt(half**2 - 30**2 * (2**2 + 8**2)))
    check(net, [110, kv], [0, -np.degrees(np.arcsin(30 * 8 / 110 / kv))])
    del files["grid_SSH.xml"]
    for content, cause in (
        (zipped({f"{name}.zip": zipped({name: text}) for name, text in files.items()}), "no SSH"),
        (zipped({"a.xml": "<a"}), "a.xml is no CGMES profile"),
        (zipped(files)[:99], "cannot be unpacked"),
    ):
        with pytest.raises(FileFormatError, match=cause):
            read(read_cgmes, content, "set.zip")


@pytest.mark.parametrize("name", ["grid.raw", "grid.uct", "grid.zip"])
def test_the_command_line_estimates_them_exactly(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    contents = {"grid.raw": RAW.encode(), "grid.uct": UCTE.encode(), "grid.zip": zipped(cgmes())}
    (tmp_path / name).write_bytes(contents[name])
    assert main(["simulate", name, "--out", "meters.csv", "--no-noise"]) == 0
    assert main(["estimate", name, "meters.csv", "-a", "fast_wls", "--out", "."]) == 0
    assert pd.read_csv("res_measurement_est.csv").residual.abs().max() < 1e-5


def test_a_set_point_of_zero():
    ppc = case9()
    ppc["gen"][1, 5], ppc["bus"][1, 7] = 0, 1.03
    with pytest.warns(EstimationWarning, match="VG is 0 in row 2"):
        assert from_pypower(ppc).gen.vm_pu.tolist() == [1.03, ppc["gen"][2, 5]]
    assert ppc["gen"][1, 5] == 0
