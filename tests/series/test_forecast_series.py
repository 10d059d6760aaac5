"""Forecasts over a series: profiles, flows that turn, workers, files and changed nets."""

import copy

import numpy as np
import pandas as pd
import pytest

import helpers as h
import pp_robust_se as rse
from feeders import metered, substation

pytestmark = pytest.mark.filterwarnings("error::pp_robust_se.EstimationWarning")
KEEP = ["res_load.p_mw", "res_line.p_from_mw", "res_forecast.status"]


@pytest.fixture(scope="module")
def day():
    """A net with ammeters at the heads, its frames, profiles of twice the truth, and the truth."""
    net, random = substation(pv_mw=1.5), np.random.default_rng(0)
    times = pd.date_range("2025-06-01", periods=8, freq="3h")
    loads = pd.DataFrame(random.uniform(0.2, 1.0, (8, 12)), times)
    sun = np.array([0, 0, 0.4, 0.9, 1.0, 0.7, 0.1, 0])
    truths = [metered(net, row, s, heads="i") for row, s in zip(loads.to_numpy(), sun, strict=True)]
    frames = pd.DataFrame([one.measurement["value"] for one in truths], times)
    profiles = {
        ("load", "p_mw"): 2 * loads * net.load["p_mw"],
        ("sgen", "p_mw"): pd.DataFrame(np.outer(sun, net.sgen["p_mw"]), times),
        ("storage", "p_mw"): pd.DataFrame(),
    }
    true_loads = np.array([one.res_load["p_mw"] for one in truths])
    true_flows = np.array([one.res_line["p_from_mw"] for one in truths])
    return net, frames, profiles, true_loads, true_flows


@pytest.mark.parametrize("algorithm", ["fast_wls", "ltsr", "dwls", "hybrid_wlav"])
def test_profiles_give_each_instant_its_own_shares(day, algorithm):
    net, frames, profiles, loads, flows = day
    estimator = rse.Estimator(net, algorithm, forecasts=True)
    series = estimator.run_series(frames, forecasts=profiles, keep=KEEP)
    assert abs(series.tables[KEEP[0]] - loads).max(axis=None) < 0.01
    assert abs(series.tables[KEEP[1]] - flows).max(axis=None) < 0.03
    assert (series.tables[KEEP[2]] == "ok").all(axis=None)
    assert series.rejected.columns.equals(net.measurement.index)
    assert (series.meters["fault"] == "").all()


def test_a_flow_turns_during_the_day_without_profiles(day):
    net, frames, _, _, flows = day
    series = rse.Estimator(net, forecasts=0.4).run_series(frames, keep=KEEP[1])
    clear = abs(flows[:, [0, 6]]) > 0.8
    found = series.tables[KEEP[1]][[0, 6]].to_numpy()
    assert set(np.sign(found[clear])) == {-1, 1}
    assert np.allclose(found[clear], flows[:, [0, 6]][clear], atol=0.2)


def test_chunks_workers_and_files_give_the_same(day, tmp_path):
    net, frames, profiles, *_ = day
    estimator = rse.Estimator(net, forecasts=True)
    whole = estimator.run_series(frames, forecasts=profiles)
    chunks = estimator.run_series([frames[:3], frames[3:]], forecasts=profiles, n_jobs=2)
    columns = [
        rows.add_prefix(f"{at[0]}.").add_suffix(f".{at[1]}") for at, rows in profiles.items()
    ]
    frames.join(columns[:2]).rename_axis("time").to_csv(tmp_path / "day.csv")
    read = estimator.run_series(rse.read_series(tmp_path / "day.csv", net))
    for other in (chunks, read):
        assert np.allclose(other.vm_pu, whole.vm_pu, atol=1e-6)


def test_a_profile_stands_in_for_one_column_of_the_net():
    net = substation()
    net.load["scaling"] = 0.5
    h.add(net, [("v", "bus", 0, None, 1.02, 0.001)])
    frames = pd.DataFrame({0: 1.02, "load.0.p_mw": [2.0, np.nan], "load.1.scaling": [np.nan, 3.0]})
    found = (
        rse.Estimator(net, forecasts=True).run_series(frames, keep="res_load").tables["res_load"]
    )
    assert np.allclose(found["p_mw"][[0, 1]], [[1.0, 0.23], [0.22, 1.38]], atol=1e-5)
    assert np.allclose(found["q_mvar"][0] / found["p_mw"][0], 0.162 / 0.44, atol=1e-4)


def test_an_update_follows_the_loads_and_the_switching():
    net = substation()
    metered(net)
    estimator = rse.Estimator(net, forecasts=True)
    estimator.run()
    net.load.loc[2, ["p_mw", "q_mvar"]] *= 3
    net.line.loc[11, "in_service"] = False
    truth = metered(net)
    estimator.update(net)
    estimator.run().write(net)
    assert np.allclose(net.res_load_est, truth.res_load, atol=0.01)


def test_hybrid_wlav_tracks_between_scans_on_forecasts():
    net = substation()
    truth = copy.deepcopy(net)
    truth.load["scaling"] = 0.6
    plan = {"voltages": 0, "injections": 0, "flows": 0, "pmu_i_std_ka": 1e-4}
    rse.simulate_measurements(truth, **plan, pmu_ends=[("trafo", 0, "lv")], noise=False)
    h.flows(truth, which=[0, 6], sides=["from"], std=0.02)
    ramp = rse.simulate_series(truth, [1.0, 1.02, 1.04, 1.06], scan_every=3, noise=False)
    net.measurement = truth.measurement
    estimator = rse.Estimator(net, "hybrid_wlav", forecasts=True, uncertainty=True)
    series = estimator.run_series(ramp.frames, keep="res_line.loading_std_percent")
    assert abs(series.vm_pu - ramp.vm_pu).max(axis=None) < 5e-4
    assert not series.rejected.any(axis=None)
    assert (series.tables["res_line.loading_std_percent"] > 0).all(axis=None)


def test_wrong_profiles_are_named(day):
    net, frames, profiles, *_ = day
    loads, estimator = profiles["load", "p_mw"], rse.Estimator(net, forecasts=True)
    for wrong, words in [
        ({("load", "p_mw"): loads[1:]}, "lacks instant 2025-06-01 00:00"),
        ({("load", "p_mw"): loads.rename(columns={0: 99})}, r"load\.99\.p_mw.*does not have"),
        ({("load", "p_mw"): loads.rename(columns={0: "x"})}, r"labels of net\.load"),
        ({("load", "p_mw"): loads * np.inf}, "not numbers"),
        ({("line", "p_mw"): loads}, "The keys pair"),
        (loads, "columns like"),
        (0.2, "must be a dict"),
    ]:
        with pytest.raises(rse.EstimationError, match=words):
            estimator.run_series(frames, forecasts=wrong)
    with pytest.raises(rse.EstimationError, match="without forecasts=True"):
        rse.Estimator(net).run_series(frames, forecasts=profiles)


def test_a_frame_with_no_reading_is_said_to_be_so():
    net = substation()
    metered(net)
    nothing = np.full(len(net.measurement), np.nan)
    with pytest.warns(rse.EstimationWarning, match="forecasts alone"):
        rse.Estimator(net, forecasts=True).run(nothing)
    with pytest.raises(rse.UnobservableError, match="No reading was received"):
        rse.Estimator(net).run(nothing)
