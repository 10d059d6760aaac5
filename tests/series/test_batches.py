"""Frames in vector lanes against the same frames one by one."""

import numpy as np
import pandapower.networks as pn
import pandas as pd
import pytest

import helpers as h
import pp_robust_se as rse
from pp_robust_se.methods.pipeline import Pipeline
from scenarios import Scenario, daily_cycle, troubled

pytestmark = pytest.mark.filterwarnings("ignore::pp_robust_se.EstimationWarning")


@pytest.fixture
def alone(monkeypatch):
    """The frames that went through the pipeline."""
    run, frames = Pipeline.run, []
    monkeypatch.setattr(Pipeline, "run", lambda s, values: frames.append(values) or run(s, values))
    return frames


@pytest.fixture(scope="module")
def day():
    net = pn.case30()
    rse.simulate_measurements(net, seed=0)
    return net, daily_cycle(net, 12)


def noisy(scenario, count, gaps=0.0):
    random = np.random.default_rng(0)
    values = np.array([scenario.noisy(random) for _ in range(count)])
    return pd.DataFrame(np.where(random.random(values.shape) < gaps, np.nan, values))


def assert_like_single_runs(series, frames, estimator, step=1):
    for instant in range(0, len(frames), step):
        estimator.reset()
        try:
            result = estimator.run(frames.iloc[instant])
        except rse.EstimationError as error:
            assert series.instants.cause[instant].startswith(type(error).__name__)
            continue
        np.testing.assert_allclose(series.vm_pu.iloc[instant], result.vm_pu, atol=1e-7)
        np.testing.assert_allclose(series.va_degree.iloc[instant], result.va_degree, atol=1e-5)
        assert series.instants.objective[instant] == pytest.approx(result.objective, abs=1e-3)
        assert series.instants.poor_fit[instant] == bool(result.poor_fit)
        assert list(series.rejected.iloc[instant]) == list(result.status == "bad")


@pytest.mark.parametrize("algorithm", ["fast_wls", "lnr"])
@pytest.mark.parametrize(
    ("plan", "options"),
    [
        ({}, {"zero_injection": "no_inj_bus"}),
        ({"currents": 0.5, "pmus": [1, 6], "seed": 0}, {}),
        ({"flows": 0.4, "ends": "one", "seed": 1}, {"unobservable": "skip"}),
    ],
)
def test_lanes_give_what_single_runs_do(algorithm, plan, options, alone):
    scenario = Scenario(pn.case14(), **plan)
    ammeters = scenario.net.measurement["measurement_type"] == "i"
    scenario.std_dev[ammeters] = 0.03 * scenario.exact[ammeters]
    scenario.net.measurement["std_dev"] = scenario.std_dev
    frames = noisy(scenario, 80, gaps=0.03)
    series = rse.Estimator(scenario.net, algorithm, **options).run_series(frames)
    assert len(alone) < 25
    assert_like_single_runs(series, frames, rse.Estimator(scenario.net, algorithm, **options), 4)


def test_frames_that_lanes_must_not_take_get_their_own_outcome():
    scenario = Scenario(h.solved(h.mesh()))
    frames = noisy(scenario, 80)
    frames.iloc[70, 3], frames.iloc[71, 12], frames.iloc[72, 12] = np.inf, 3.4e38, 3.4e38
    frames.iloc[73, 2:], frames.iloc[74] = np.nan, np.nan
    frames.iloc[75:, 14] += 30 * scenario.std_dev[14]
    with pytest.warns(rse.EstimationWarning) as said:
        series = rse.Estimator(scenario.net, "fast_wls").run_series(frames)
    assert list(np.flatnonzero(~series.converged)) == [70, 73, 74]
    assert list(np.flatnonzero(series.instants.poor_fit)) == [75, 76, 77, 78, 79]
    assert sum("poor" in str(one.message) for one in said) == 1
    assert_like_single_runs(series, frames, rse.Estimator(scenario.net, "fast_wls"))


def test_lasting_faults_and_gaps_stay_in_lanes(day, alone):
    net, exact = day
    values, rows = troubled(net, exact, 0, 400, np.random.default_rng(0))
    series = rse.Estimator(net).run_series(pd.DataFrame(values))
    assert series.converged.all()
    assert len(alone) < 30
    marked, cold, same = (series.rejected | series.suspect).to_numpy(), rse.Estimator(net), []
    assert (marked[:, rows[:2]] == ~np.isnan(values[:, rows[:2]])).all()
    for instant in range(5, 400, 16):
        cold.reset()
        result = cold.run(values[instant])
        same.append((marked[instant] == np.isin(result.status, ["bad", "suspect"])).all())
        np.testing.assert_allclose(series.vm_pu.iloc[instant], result.vm_pu, atol=2e-3)
    assert np.mean(same) > 0.8


def test_a_meter_is_rejected_and_readmitted_at_once(day):
    net, exact = day
    std_dev = net.measurement["std_dev"].to_numpy()
    values = exact[np.arange(240) % 12] + std_dev * np.random.default_rng(1).uniform(
        -1.6, 1.6, (240, len(std_dev))
    )
    wrong = np.zeros(values.shape, dtype=bool)
    wrong[:100, 120] = wrong[150:153, 120] = wrong[130:, 200] = wrong[222, 161] = True
    series = rse.Estimator(net).run_series(pd.DataFrame(values + 20 * std_dev * wrong))
    assert np.argwhere(series.rejected).tolist() == np.argwhere(wrong).tolist()


def test_noise_that_grows_midway_is_noticed(day, alone):
    net, exact = day
    noise = np.random.default_rng(2).normal(size=(200, exact.shape[1]))
    noise[100:] *= 3
    frames = pd.DataFrame(exact[0] + net.measurement["std_dev"].to_numpy() * noise)
    with pytest.warns(rse.EstimationWarning, match="std_dev seems too small"):
        series = rse.Estimator(net).run_series(frames)
    assert series.rejected.to_numpy().mean() < 0.001
    assert len(alone) < 20
