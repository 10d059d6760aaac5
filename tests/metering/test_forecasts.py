"""Forecasts: the net's own loads and generation, checked against power flows of other values."""

import copy

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest

import helpers as h
import pp_robust_se as rse
from feeders import metered, substation
from forecasts import compare

pytestmark = pytest.mark.filterwarnings("error::pp_robust_se.EstimationWarning")
METHODS = ["fast_wls", "lnr", "ltsr", "dwls", "hybrid_wlav", "gram"]


def errors(net, truth, table="load"):
    return (net[f"res_{table}_est"]["p_mw"] - truth[f"res_{table}"]["p_mw"]).abs()


def not_ok(net):
    rows = net.res_forecast_est.query("status in ('suspect', 'contradicted')")
    return list(rows[["element_type", "element", "status"]].itertuples(index=False, name=None))


@pytest.mark.parametrize("make", [pn.example_multivoltage, pn.case39, pn.create_cigre_network_mv])
def test_forecasts_alone_give_the_power_flow(make):
    net = h.solved(make())
    assert pp.estimate(net, algorithm="ltsr", forecasts=True)
    h.assert_recovered(net, 1e-6)
    for table in ("load", "sgen", "gen", "ext_grid"):
        assert np.allclose(net[f"res_{table}_est"], net[f"res_{table}"], atol=1e-4)
    assert net.measurement.empty and net.res_measurement_est.empty


def test_every_kind_of_element_has_its_forecast():
    net = h.mesh()
    pp.create_motor(net, 1, 2.0, 0.85, efficiency_percent=90, loading_percent=70, scaling=0.5)
    pp.create_storage(net, 1, -3.0, 10.0, q_mvar=1.0)
    pp.create_ward(net, 3, 2.0, 1.0, 0.5, 0.5)
    pp.create_asymmetric_load(net, 4, 1.0, 2.0, 0.5, q_b_mvar=0.4)
    pp.create_dcline(net, 2, 4, 8.0, 2.0, 0.3, 1.0, 0.995)
    pp.create_load(net, 2, 50.0, in_service=False)
    assert pp.estimate(h.solved(net), algorithm="fast_wls", forecasts=True)
    h.assert_recovered(net, 1e-6)
    assert np.allclose(net.res_storage_est, net.res_storage, atol=1e-5)


@pytest.mark.parametrize("algorithm", METHODS)
def test_each_feeder_and_kind_gets_its_factor(algorithm):
    net = substation(pv_mw=0.6)
    truth = metered(net, np.repeat([0.45, 0.7], 6), 0.3)
    before = net.measurement.copy()
    assert pp.estimate(net, algorithm=algorithm, forecasts=True)
    factors = net.res_forecast_est.groupby(["kind", "group"])["factor"].first()
    assert np.allclose(factors["load"], [0.45, 0.7], atol=0.07)
    assert np.allclose(factors["pv"], 0.3, atol=0.07)
    assert errors(net, truth).max() < 0.03 and errors(net, truth, "sgen").max() < 0.04
    pd.testing.assert_frame_equal(net.measurement, before)
    assert net.res_measurement_est.index.equals(before.index)
    assert (net.res_measurement_est["status"] == "ok").all() and not not_ok(net)
    assert "_forecasts" not in net


def test_a_column_names_the_groups():
    net = substation()
    net.load["forecast_group"] = ["shop", "home"] * 6
    truth = metered(net, [0.9, 0.3] * 6, smart=[0, 1, 6, 7])
    pp.estimate(net, algorithm="ltsr", forecasts=True)
    assert errors(net, truth).max() < 0.03 and not not_ok(net)
    assert net.res_forecast_est["kind"].tolist() == net.load["forecast_group"].tolist()


@pytest.mark.parametrize("algorithm", METHODS)
@pytest.mark.parametrize("times", [0.0, 4.0, 100.0])
def test_a_meter_outranks_a_forecast(algorithm, times):
    net, scaling = substation(), np.full(12, 0.6)
    net.load.loc[3, ["p_mw", "q_mvar"]] /= max(times, 1.0)
    scaling[3] *= times
    truth = metered(net, scaling, smart=[3])
    assert pp.estimate(net, algorithm=algorithm, forecasts=0.15)
    assert (net.res_measurement_est["status"] == "ok").all()
    assert not_ok(net) == [("load", 3, "contradicted")]
    assert errors(net, truth)[3] < 1e-3 and errors(net, truth).max() < 0.02


def test_a_loose_meter_still_outranks_a_forecast():
    net = substation()
    h.add(net, [("p", "load", 3, None, 0.7, 0.2)])
    pp.estimate(net, algorithm="fast_wls", forecasts=True)
    assert net.res_load_est.at[3, "p_mw"] == pytest.approx(0.7, abs=0.005)
    assert net.res_forecast_est.at[3, "status"] == "metered"


@pytest.mark.parametrize("algorithm", ["lnr", "ltsr"])
@pytest.mark.parametrize(("row", "times"), [(3, -1.0), (5, 2.0), (7, 30.0)])
def test_a_meter_that_other_meters_contradict_is_still_bad(algorithm, row, times):
    net = substation()
    truth = metered(net, smart=[2])
    net.measurement.loc[row, "value"] *= times
    assert pp.estimate(net, algorithm=algorithm, forecasts=True)
    assert h.having(net, "bad") == [row] and not not_ok(net)
    assert errors(net, truth).max() < 0.02


def test_a_forecast_takes_over_when_its_meter_is_silent():
    net = substation()
    truth = metered(net, smart=[2])
    net.measurement.loc[[7, 8], "value"] = np.nan
    assert pp.estimate(net, algorithm="ltsr", forecasts=True)
    assert errors(net, truth).max() < 0.01 and net.res_forecast_est.at[2, "status"] == "ok"


def test_loads_that_would_generate_draw_a_warning():
    net = substation()
    metered(net, heads="")
    net.measurement.loc[[1, 2], "value"] *= -1
    with pytest.warns(rse.EstimationWarning, match="loads 0, 1.*generate power"):
        pp.estimate(net, algorithm="ltsr", forecasts=True)
    assert (net.res_forecast_est["status"] == "contradicted").all()


@pytest.mark.parametrize(("loads", "sgens"), [(0.3, 1.0), (0.8, 0.0), (0.9, 0.3), (0.2, 0.5)])
def test_ammeters_find_the_direction_of_the_flow(loads, sgens):
    net = substation(pv_mw=1.5)
    truth = metered(net, loads, sgens, heads="i")
    assert pp.estimate(net, algorithm="ltsr", forecasts=True)
    assert np.allclose(net.res_line_est["p_from_mw"], truth.res_line["p_from_mw"], atol=0.12)
    assert (net.res_measurement_est["status"] == "ok").all()


def test_a_direction_that_nothing_settles_draws_a_warning():
    net = substation(pv_mw=1.1)
    metered(net, 0.7, heads="i")
    net.measurement = net.measurement.drop([1, 2])
    with pytest.warns(rse.EstimationWarning, match="may flow either way"):
        assert pp.estimate(net, algorithm="ltsr", forecasts=True)


def test_the_dc_model_and_zero_injections_take_forecasts():
    net = h.mesh()
    pp.rundcpp(net)
    assert pp.estimate(net, algorithm="fast_wls", forecasts=True, model="dc", uncertainty=True)
    assert np.allclose(net.res_bus_est["va_degree"], net.res_bus["va_degree"], atol=1e-6)
    assert np.allclose(net.res_ext_grid_est["p_mw"], 67.0)
    assert pp.estimate(net, algorithm="fast_wls", forecasts=True, zero_injection=[3])
    assert np.allclose(net.res_load_est["p_mw"], [21.0, 0.0, 16.0], atol=1e-5)
    assert net.res_forecast_est["status"].tolist() == ["ok", "unused", "ok"]


def test_a_net_without_loads_takes_forecasts():
    net = h.chain()
    net.load = net.load.iloc[:0]
    assert pp.estimate(h.solved(net), algorithm="ltsr", forecasts=True, uncertainty=True)
    h.assert_recovered(net, 1e-6)


def test_bad_forecasts_are_refused():
    net = substation()
    for wrong in (-0.1, 20, "yes", None, float("nan")):
        with pytest.raises(rse.EstimationError, match="relative standard deviation"):
            pp.estimate(net, algorithm="ltsr", forecasts=wrong)
    net.load["forecast_std"] = [0.0] + [np.nan] * 11
    with pytest.raises(rse.EstimationError, match=r"row 0 of net\.load needs a forecast_std"):
        pp.estimate(net, algorithm="ltsr", forecasts=True)
    net.load.loc[0, ["forecast_std", "p_mw"]] = 0.1, np.nan
    with pytest.raises(rse.UnobservableError):
        pp.estimate(net, algorithm="ltsr", forecasts=True)


def test_a_scatter_that_is_too_small_is_raised():
    net, random = pn.case33bw(), np.random.default_rng(0)
    truth = copy.deepcopy(net)
    truth.load["scaling"] = random.normal(0.6, 0.18, len(net.load))
    h.flows(h.voltages(h.solved(truth), [0]), which=[0], sides=["from"], std=0.01)
    net.measurement = h.on_elements(truth, "load", net.load.index[::2], std=2e-4).measurement
    pp.estimate(net, algorithm="ltsr", forecasts=0.15, uncertainty=True)
    relative = (net.res_load_est["p_std_mw"] / net.res_load_est["p_mw"])[1::2]
    assert 0.22 < relative.median() < 0.45
    assert (net.res_measurement_est["status"] == "ok").all()


def test_a_substation_and_forecasts_beat_the_power_flow_and_know_their_errors():
    found = compare(pn.mv_oberrhein(), trials=3)
    assert found["loads"] < 0.4 and found["currents"] < 0.2
    assert found["currents"] < 1.05 * found["af-wls currents"]
    assert 0.9 < found["loads held"] < 0.99 and 0.9 < found["loadings held"] < 0.99


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_the_tables_survive_a_file_and_go_with_a_stock_estimate(tmp_path):
    net = substation(pv_mw=0.5)
    metered(net)
    pp.estimate(net, algorithm="ltsr", forecasts=True)
    pp.to_json(net, tmp_path / "net.json")
    pd.testing.assert_frame_equal(
        pp.from_json(tmp_path / "net.json").res_forecast_est, net.res_forecast_est
    )
    rse.simulate_measurements(net, power_std_mw=0.01, seed=0)
    pp.estimate(net, algorithm="wls")
    assert net.res_forecast_est.empty and net.res_load_est.empty
