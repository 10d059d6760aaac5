"""Simulated readings of single phases against the tables of ``pp.runpp_3ph``."""

import pandapower as pp
import pytest

import pp_robust_se as rse
from phase_cases import UNITS, cigre, error, own_phases, random_feeder


def test_every_row_reads_what_the_power_flow_has():
    net, truth = cigre(), cigre()
    net.sgen["type"] = "PV"  # which pp.runpp_3ph would overlook
    rse.simulate_measurements(net, model="3ph", currents=1, noise=False)
    rows = net.measurement
    assert rows["name"].is_unique and set(rows["phase"]) == set("abc")
    for row in rows.itertuples():
        kind, side = row.measurement_type, f"{row.side}_" if row.side else ""
        column = f"vm_{row.phase}_pu" if kind == "v" else f"{kind}_{row.phase}_{side}{UNITS[kind]}"
        expected = truth[f"res_{row.element_type}_3ph"].at[row.element, column]
        assert row.value == pytest.approx(expected, abs=1e-5), row.name


def test_a_generator_that_holds_its_voltage():
    net = cigre()
    pp.create_gen(net, 10, 0.5, vm_pu=1.02)
    rse.simulate_measurements(net, model="3ph", power_std_mw=0.01, noise=False)
    assert pp.estimate(net, "fast_wls", model="3ph") and error(net) < 1e-5


def test_smart_meters_read_their_own_phases():
    net, alone = random_feeder(0), {"voltages": 0, "injections": 0, "flows": 0}
    rse.simulate_measurements(net, model="3ph", smart_meters=0.5, seed=0, **alone)
    rows = net.measurement
    assert len(rows) == 30 and rows["phase"].equals(rows["element"].map(own_phases(net)))


def test_what_cannot_be_simulated_is_refused():
    net = random_feeder(0)
    with pytest.raises(rse.EstimationError, match='pass model="3ph"'):
        rse.simulate_measurements(net, smart_meters=1)
    pp.create_storage(net, 5, 0.001, 0.01)
    with pytest.raises(rse.EstimationError, match=r"row 0 of net\.storage"):
        rse.simulate_measurements(net, model="3ph")
