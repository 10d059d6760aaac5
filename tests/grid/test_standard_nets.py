"""The default start converges on the usual test grids, fully and thinly metered."""

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
import simbench

import helpers as h
import pp_robust_se as rse

pytestmark = pytest.mark.filterwarnings("error::pp_robust_se.EstimationWarning")

TRANSMISSION = """case4gs case5 case6ww case9 case14 case24_ieee_rts case30 case_ieee30 case39
case57 case89pegase case118 case145 case_illinois200 case300 case1354pegase case1888rte case2848rte
case2869pegase case3120sp case6470rte case6495rte case6515rte case9241pegase GBnetwork
GBreducednetwork iceland create_cigre_network_hv 1-EHV-mixed--0-sw"""
DISTRIBUTION = """case33bw create_cigre_network_mv create_cigre_network_lv mv_oberrhein
example_multivoltage 1-LV-rural1--0-sw 1-MV-urban--1-sw 1-MVLV-rural-all-0-sw 1-HV-mixed--0-sw"""


def thinly_metered(net, currents):
    """Meters of 1 % at one place in twenty, and forecasts of 30 % where something is attached."""
    plan = {"voltages": 0.05, "flows": 0.05, "currents": currents, "ends": "one"}
    rse.simulate_measurements(net, **plan, noise=False, seed=1)
    rows = net.measurement
    size, power = rows.value.abs(), rows.measurement_type.isin(["p", "q"])
    forecast = power & (rows.element_type == "bus")
    floor = 0.01 * size[power & (size > 1e-9)].median()
    rows.loc[power, "std_dev"] = np.where(forecast, 0.3, 0.01) * size + floor
    rows.loc[rows.measurement_type == "i", "std_dev"] = 0.01 * size + 1e-4
    tables = ("load", "sgen", "gen", "ext_grid", "xward", "storage")
    attached = rows.element.isin(np.concatenate([net[table].bus for table in tables]))
    net.measurement = rows[~forecast | attached].copy()


@pytest.mark.parametrize("name", TRANSMISSION.split() + DISTRIBUTION.split())
def test_the_default_start_converges(name):
    net = simbench.get_simbench_net(name) if name[0] == "1" else getattr(pn, name)()
    h.solved(net, tolerance_mva=1e-8)
    rse.simulate_measurements(net, noise=False)
    assert pp.estimate(net, algorithm="ltsr")
    h.assert_tables_equal(net, 1e-3)
    assert pp.estimate(h.with_noise(net), algorithm="ltsr")

    thinly_metered(net, currents=0.2 * (name in DISTRIBUTION.split()))
    net.load[["p_mw", "q_mvar"]] = np.nan  # the start must not need them
    assert pp.estimate(net, algorithm="fast_wls", zero_injection="no_inj_bus")
    h.assert_recovered(net, 1e-6)
    result = rse.Estimator(h.with_noise(net), "ltsr", zero_injection="no_inj_bus").run()
    assert result.converged
    assert result.objective < 1.2 * result.degrees_of_freedom + 30
