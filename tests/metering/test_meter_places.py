"""Meters on impedances, switches, DC lines and elements, and rows that take no part."""

import copy
import warnings

import numpy as np
import pandapower as pp
import pytest

import helpers as h
import pp_robust_se as rse

pytestmark = pytest.mark.filterwarnings("error::pp_robust_se.EstimationWarning")


def assert_all_fit(net, algorithm="ltsr", tolerance=1e-6):
    assert pp.estimate(net, algorithm=algorithm)
    h.assert_recovered(net, tolerance)
    assert set(net.res_measurement_est.status) == {"ok"}
    assert net.res_measurement_est.residual.abs().max() < 1e3 * tolerance


def assert_simulated_alike(net):
    frames = rse.simulate_series(net, [1.0], noise=False).frames
    np.testing.assert_allclose(frames.iloc[0], net.measurement.value, atol=1e-3)


@pytest.mark.parametrize("table", ["impedance", "switch"])
@pytest.mark.parametrize("side", ["from", "to"])
def test_a_series_elements_meter_alone_sees_its_far_bus(table, side):
    net = h.mesh()
    far = pp.create_bus(net, 110.0)
    pp.create_load(net, far, 7.0, 2.0)
    pp.create_switch(net, 1, 0, "l")
    if table == "switch":
        label = pp.create_switch(net, 3, far, "b", z_ohm=2.0)
    else:
        label = pp.create_impedance(net, 3, far, 0.003, 0.05, 100.0)
    h.flows(h.flows(h.voltages(h.solved(net), range(5))), table, [label], [side])
    assert_all_fit(net)
    assert_simulated_alike(net)


def test_a_meter_on_a_branchs_switch_reads_that_end():
    net = h.mesh()
    low = pp.create_bus(net, 20.0)
    pp.create_transformer(net, 3, low, "25 MVA 110/20 kV")
    pp.create_load(net, low, 9.0, 2.0)
    pp.create_switches(net, [1, low], [0, 0], ["l", "t"])
    h.flows(h.voltages(h.solved(net), range(5)))
    line, trafo = net.res_line.loc[0], net.res_trafo.loc[0]
    rows = [("p", "switch", 0, None, line.p_to_mw, 0.3), ("i", "switch", 0, 1, line.i_to_ka, 0.01)]
    rows += [
        ("p", "switch", 1, "from", trafo.p_lv_mw, 0.3),
        ("q", "switch", 1, None, trafo.q_lv_mvar, 0.3),
    ]
    assert_all_fit(h.add(net, rows), "dwls")
    with pytest.raises(rse.MeasurementError, match="no bus on its 'to' side"):
        pp.estimate(h.add(net, [("p", "switch", 0, "to", 1.0, 0.3)]), algorithm="ltsr")


def station(seed, loop):
    """Bus 3 spread over five sections, and the power flow of a twin whose couplers are branches."""
    random, net = np.random.default_rng(seed), h.mesh()
    sections = [3, *pp.create_buses(net, 4, 110.0)]
    pairs = [(random.choice(sections[:k]), sections[k]) for k in range(1, 5)]
    for pair in pairs + [(sections[4], 3), (sections[1], sections[3])] * loop:
        pp.create_switch(net, *random.permutation(pair), "b")
    net.line.loc[2, "to_bus"], net.line.loc[3, "from_bus"] = random.choice(sections, 2)
    pp.create_load(net, random.choice(sections[1:]), 6.0, 1.0)
    pp.create_shunt(net, random.choice(sections), -4.0)
    twin = copy.deepcopy(net)
    twin.switch["z_ohm"] = random.uniform(1e-5, 2e-5, len(twin.switch))
    h.solved(net)
    net.res_switch = h.solved(twin, tolerance_mva=1e-5).res_switch
    return net


@pytest.mark.parametrize("loop", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_meters_on_couplers_without_impedance_obey_kirchhoff(seed, loop):
    net = station(seed, loop)
    h.flows(h.fully_metered(net), "switch", sides=[("from", "to")[seed % 2]])
    assert_all_fit(net)
    if not loop:
        assert_simulated_alike(net)
    row = h.row_of(net, "p", "switch", 1)
    h.spoil(net, row, 30)
    pp.estimate(net, algorithm="ltsr")
    assert row in h.having(net, "bad") + h.having(net, "suspect")
    h.assert_recovered(net, 1e-3)


def test_a_couplers_meter_can_be_all_that_sees_a_feeder():
    net = h.chain(3)
    bay = pp.create_bus(net, 20.0)
    net.line.loc[1, "from_bus"] = bay
    pp.create_switch(net, 1, bay, "b")
    h.flows(h.voltages(h.solved(net), [0]), which=[0])
    line = net.res_line.loc[1]
    rows = [("p", line.p_from_mw, 0.01), ("q", line.q_from_mvar, 0.01), ("i", line.i_from_ka, 1e-3)]
    assert_all_fit(h.add(net, [(kind, "switch", 0, None, *rest) for kind, *rest in rows]))


def test_a_dc_lines_meters_complete_its_buses():
    net = h.mesh()
    pp.create_dcline(net, 1, 3, 12.0, 1.0, 0.2, 1.0, 0.995)
    h.flows(h.injections(h.voltages(h.solved(net))), "dcline", sides=["from", "to"])
    assert_all_fit(net)
    assert_simulated_alike(net)


def test_rows_as_from_cim_writes_them(tmp_path):
    net = h.mesh()
    pp.create_sgen(net, 4, 3.0)
    h.angles(h.flows(h.voltages(h.solved(net))))
    net.measurement["measurement_type"] = net.measurement.measurement_type.replace("va", "angle")
    amperes = np.hypot(21.0, 6.0) / (np.sqrt(3) * 110.0 * net.res_bus.vm_pu[1])
    assert_all_fit(h.add(net, [("i", "load", 0, None, amperes, 0.002)]))
    h.add(net, [("i", "sgen", 0, None, 0.016, 0.002), (np.nan, "line", 0, "from", 50.0, np.nan)])
    assert pp.estimate(net, algorithm="ltsr") and rse.observability(net)
    assert h.having(net, "unused") == list(net.measurement.index[-2:])
    assert net.res_measurement_est.reason.iloc[-1] == "has no measurement_type"
    rse.write_report(rse.Estimator(net).run(), net, tmp_path / "report.html")
    assert "A reading at line 0" in (tmp_path / "report.html").read_text("utf-8")
    h.assert_recovered(net)


@pytest.mark.parametrize("algorithm", ["fast_wls", "ltsr", "dwls", "hybrid_wlav", "direct_phasor"])
def test_an_infinite_std_dev_switches_a_row_off(algorithm):
    net = h.currents(h.angles(h.fully_metered(h.solved(h.mesh()))), with_angle=True)
    rows = [h.row_of(net, "v", "bus", 2), h.row_of(net, "p", "bus", 3)]
    net.measurement.loc[rows, ["value", "std_dev"]] = 77.0, np.inf
    warnings.filterwarnings("ignore", "direct_phasor uses only phasors")
    assert pp.estimate(net, algorithm=algorithm)
    h.assert_recovered(net, 1e-6)
    assert set(net.res_measurement_est.loc[rows].status) == {"unused"}
    assert set(net.res_measurement_est.loc[rows].reason) == {"std_dev is infinite"}


def test_a_row_that_is_switched_off_makes_nothing_observable():
    net = h.flows(h.voltages(h.solved(h.chain(3)), [0]), sides=["from"])
    net.measurement.loc[net.measurement.index[-2:], "std_dev"] = np.inf
    assert rse.observability(net).unobservable_buses == [2]
    assert np.isfinite(rse.suggest_measurements(net).std_dev).all()
