"""What rows of single phases and of totals read, and what is assumed where they do not suffice."""

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest

import pp_robust_se as rse
from phase_cases import (
    add_zero_sequence,
    branch_rows,
    bus_rows,
    cigre,
    error,
    own_phases,
    random_feeder,
    set_rows,
    smart_meters,
    solved,
)

pytestmark = pytest.mark.filterwarnings("error::pp_robust_se.EstimationWarning")


def totals(net, std=0.01):
    return [row for bus in net.bus.index for row in bus_rows(net, bus, [None], power_std=std)]


def test_totals_beside_flows_of_single_phases_need_no_assumption():
    rows = totals(net := cigre())
    for table, side in (("line", "from"), ("trafo", "lv")):
        for element in net[table].index:
            rows += branch_rows(net, table, element, side, ["a", "b", "c", None], "pqi", 0.01)
    net.asymmetric_load["p_a_mw"] *= 2  # a wrong split does no harm
    assert pp.estimate(set_rows(net, rows), "ltsr", model="3ph")
    assert error(net) < 1e-8


def test_totals_alone_are_split_as_the_net_has_it_with_a_warning():
    net = cigre()
    net.sgen["in_service"] = False
    set_rows(solved(net), totals(net))
    net.asymmetric_load["scaling"] = 3.0
    with pytest.warns(rse.EstimationWarning, match="only the total power at buses 1, 3"):
        assert pp.estimate(net, "ltsr", model="3ph")
    assert error(net) < 1e-7


@pytest.mark.parametrize("phases", [[None], ["b"]])
def test_symmetric_loads_count_as_balanced(phases):
    net = solved(add_zero_sequence(pn.create_cigre_network_mv()))
    rows = [row for bus in net.bus.index for row in bus_rows(net, bus, phases, power_std=0.01)]
    net.load["p_mw"] = 1.0
    assert pp.estimate(set_rows(net, rows), "ltsr", model="3ph")
    assert error(net) < 1e-7


def test_a_total_of_a_single_phase_customer_is_that_phase():
    net = random_feeder(0)
    rows = [row for row in smart_meters(net) if row[0] == "v"]
    rows += [row for bus in own_phases(net) for row in bus_rows(net, bus, [None], "pq")]
    assert pp.estimate(set_rows(net, rows), "ltsr", model="3ph")
    assert error(net) < 1e-6


def test_meters_on_elements_that_share_a_bus():
    net = random_feeder(3)
    for bus in net.asymmetric_load.bus[:4]:
        pp.create_asymmetric_sgen(net, bus, p_c_mw=0.003)
    pp.create_asymmetric_load(net, bus, p_a_mw=0.004, q_a_mvar=0.001, type="delta")
    pp.create_load(net, bus, 0.003, 0.001)
    rse.simulate_measurements(net, model="3ph", injections=0, flows=0, v_std_pu=1e-3)
    rows = [row for bus in net.bus.index[2::3] for row in bus_rows(net, bus, "a", "v")]
    phases = {
        ("asymmetric_load", k): [x] for k, x in enumerate(own_phases(random_feeder(3)).values())
    }
    phases |= {("asymmetric_sgen", k): ["c"] for k in range(4)}
    phases |= {("asymmetric_load", net.asymmetric_load.index[-1]): "ab", ("load", 0): "abc"}
    phases["ext_grid", 0] = ["a", None]
    for (table, element), some in phases.items():
        rows += [(kind, table, element, None, x, 0.0, 2e-5) for x in some for kind in "pq"]
    exact = rse.simulate_series(set_rows(net, rows), [1.0], noise=False).frames.iloc[0]
    net.measurement["value"] = exact
    assert exact[net.measurement.element_type == "asymmetric_sgen"].max() == pytest.approx(0.003)
    assert pp.estimate(net, "ltsr", model="3ph")
    assert error(net) < 1e-6
    assert (net.res_measurement_est["status"] == "ok").all()


def test_phasors_and_a_coupler():
    net = cigre()
    side = pp.create_bus(net, 20.0)
    switch = pp.create_switch(net, 8, side, "b")
    pp.create_asymmetric_load(net, side, p_b_mw=0.1, q_b_mvar=0.02)
    rse.simulate_measurements(net, model="3ph", flows=0, pmus=[3], power_std_mw=0.01, noise=False)
    rows = net.measurement
    rows.loc[rows.measurement_type.isin(["va", "ia"]), "value"] += 40
    coupler = {"measurement_type": "p", "element_type": "switch", "element": switch, "side": "from"}
    rows.loc[len(rows)] = pd.Series(coupler | {"phase": "b", "value": 0.1, "std_dev": 0.001})
    assert pp.estimate(net, "ltsr", model="3ph")
    assert net.res_measurement_est["residual"].abs().max() < 1e-5
    assert net.res_bus_3ph_est.at[0, "va_a_degree"] == pytest.approx(40, abs=0.1)


def test_other_spellings_and_unknown_phases():
    net = set_rows(net := random_feeder(0), smart_meters(net))
    net.measurement["phase"] = net.measurement["phase"].map({"a": "L1", "b": " B", "c": 3})
    assert pp.estimate(net, "fast_wls", model="3ph") and error(net) < 1e-6
    net.measurement.loc[4, "phase"] = "ab"
    with pytest.raises(rse.MeasurementError, match=r"Unknown phase 'ab'.* row 4 "):
        pp.estimate(net, "fast_wls", model="3ph")
    net.measurement.loc[4, ["phase", "measurement_type"]] = None, "va"
    with pytest.raises(rse.MeasurementError, match=r"An angle needs a phase.* row 4 "):
        pp.estimate(net, "fast_wls", model="3ph")


def test_the_balanced_model_warns_of_single_phases():
    net = pn.case9()
    rse.simulate_measurements(net, seed=0)
    net.measurement["phase"] = None
    assert pp.estimate(net, "fast_wls")
    net.measurement.loc[3, "phase"] = "b"
    with pytest.warns(rse.EstimationWarning, match='row 3 .*model="3ph"'):
        pp.estimate(net, "fast_wls")


def test_an_unread_customer_is_unobservable_and_named():
    net = set_rows(net := random_feeder(0), smart_meters(net)[3:])
    with pytest.raises(rse.UnobservableError) as caught:
        pp.estimate(net, "ltsr", model="3ph")
    assert net.asymmetric_load.bus[0] in caught.value.buses
    assert {table for table, _ in caught.value.branches} >= {"line"}
    set_rows(net, [*smart_meters(net)[3:], *branch_rows(net, "trafo", 0, "lv", "abc")])
    assert pp.estimate(net, "ltsr", model="3ph") and error(net) < 1e-6
    with pytest.raises(rse.UnobservableError):
        pp.estimate(net, "ltsr", model="3ph", zero_injection="aux_bus")


def test_an_unobservable_part_is_skipped():
    net = cigre()
    rows = [row for bus in range(1, 12) for row in bus_rows(net, bus, "abc", power_std=0.01)]
    with pytest.warns(rse.EstimationWarning, match="unbalance that buses 12, 13 and 14 cause"):
        assert pp.estimate(set_rows(net, rows), "ltsr", model="3ph", unobservable="skip")
    assert error(net) < 5e-3
    blank = np.isnan(net.res_bus_3ph_est["vm_a_pu"])
    assert blank[12:].all() and not blank[1:12].any()
