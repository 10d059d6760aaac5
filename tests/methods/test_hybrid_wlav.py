"""Tracking on case118: accuracy, faulty channels, real steps, and restarts."""

import pickle

import numpy as np
import pandas as pd
import pytest

import pp_robust_se as rse
from hybrid_wlav import SCAN, Trajectory, long_run, phasors, ratios, rms


@pytest.fixture(scope="module")
def ramp():
    return Trajectory(1 + 0.001 * np.arange(45))


@pytest.fixture(scope="module")
def study(ramp):
    return ramp.study(0)


@pytest.fixture(scope="module")
def clean(study):
    return study.error()


def turned(study, degrees_per_frame):
    turn = degrees_per_frame * np.arange(len(study.values))[:, None]
    angles = study.net.measurement.measurement_type.isin(["va", "ia"]).to_numpy()
    values = study.values.copy()
    values[:, angles] = (values[:, angles] + turn + 180) % 360 - 180
    return study._replace(values=values, truth=study.truth * phasors(1, turn))


@pytest.mark.parametrize(
    ("seed", "noise", "one_current"),
    [(1, "default", False), (2, "coarse PMUs", False), (3, "fine PMUs", True)],
)
def test_accuracy(ramp, seed, noise, one_current):
    to_holding, zeroed_scada, zeroed_pmu = ratios(ramp.study(seed, 24, noise, one_current))
    assert to_holding <= 0.4
    assert max(zeroed_scada, zeroed_pmu) <= 1.5


def test_the_papers_forms_are_options(study, clean):
    assert study.error(tracker="wls") < 1.5 * clean
    assert study.error(remove_bad_data=False) < 1.1 * clean
    assert study.error(study.zeroed(study.large_scada_rows()), remove_bad_data=False) > 3 * clean
    assert study.error(scada_weight_divisor=1e-6) > 2 * clean


@pytest.mark.parametrize("degrees", [1.2, 97.0])
def test_angles_may_turn_and_wrap(study, clean, degrees):
    assert turned(study, degrees).error() == pytest.approx(clean, rel=0.02)


@pytest.mark.parametrize("degrees", [0.0, 1.2])
@pytest.mark.parametrize("fault", ["zeroed", "stuck"])
@pytest.mark.parametrize("channel", ["v", "i", "device"])
def test_a_faulty_channel_is_kept_out_until_it_recovers(study, clean, channel, fault, degrees):
    study, device = turned(study, degrees), study.net.measurement.device
    rows = study.phasor("i" if channel == "i" else "v", 5)
    if channel == "device":
        rows = list(device.index[device == device[rows[0]]])
    study.values[8:37, rows] = study.values[7, rows] * (fault == "stuck")
    voltage, status = study.run()
    assert rms(voltage - study.truth) < 1.2 * clean
    # A scan stands on its own, so after it a stuck channel has to be found again.
    certain = np.r_[8:37] if fault == "zeroed" else np.r_[9:30, 32:37]
    assert (status[np.ix_(certain, rows)] == "bad").all()
    status[8:37, rows] = status[::SCAN] = "ok"
    assert set(status.ravel()) == {"ok", "unused"}

    fresh = study.run(study.values[SCAN:])[0]
    np.testing.assert_allclose(fresh, voltage[SCAN:], rtol=0, atol=1e-9)


@pytest.mark.parametrize(("kind", "factor", "shift"), [("v", 1, 5), ("i", 1, 180), ("i", 2, 0)])
def test_a_lone_jump_is_rejected(study, kind, factor, shift):
    rows, values = study.phasor(kind, 3), study.values[:12].copy()
    values[4:8, rows] = values[4:8, rows] * [factor, 1] + [0, shift]
    bad = study.run(values)[1] == "bad"
    assert bad[4:8, rows].all() and bad[1:].sum() == 8


def test_rounded_or_repeated_frames_are_not_stuck(study):
    assert not (study.run(study.values[:SCAN].round(4))[1][1:] == "bad").any()
    assert not (study.run(study.values[[0] + [1] * 9])[1][1:] == "bad").any()


def test_exact_readings_are_not_stuck(ramp):
    study = ramp.study(0, [68, *range(0, 118, 5)])  # the slack's phasor never changes
    device = ramp.net.measurement.device
    exact = ramp.exact[:, device.isna() | device.isin(study.net.measurement.device)]
    values, rows = exact + 0 * study.values, study.phasor("i")
    assert not (study.run(values)[1] == "bad").any()
    values[5:, rows] = values[4, rows]
    assert (study.run(values)[1][20:, rows] == "bad").any(axis=1).all()


def test_real_steps_are_followed():
    scaling = pd.DataFrame(1.0, range(5), range(99))
    scaling.loc[1], scaling.loc[2, 48], scaling.loc[3, 20], scaling.loc[4, 70] = 1.1, 0, 6, 3
    steps = Trajectory(scaling, balance="slack")
    for number in range(1, 5):
        for seed in range(3):
            study = steps.study(seed, order=[0, 0, number, number, 0])
            voltage, status = study.run()
            assert set(status[1:].ravel()) == {"ok", "unused"}
            step = rms(study.truth[2] - study.truth[0])
            assert rms((voltage - study.truth)[2:]) < 0.5 * step
            np.testing.assert_allclose(voltage, study.run(phasor_threshold=1e9)[0], atol=1e-9)


def test_a_voltage_collapse_is_followed(ramp):
    load = ramp.net.load.index[ramp.net.load.bus == 43][0]
    collapse = Trajectory(pd.DataFrame({load: np.linspace(9.5, 12.5, 31)}), balance="slack")
    study = collapse.study(0, [44, *range(0, 118, 5)])
    voltage, status = study.run()
    assert abs(study.truth[-1, 43]) < 0.7
    assert abs(voltage - study.truth)[:, 43].max() < 0.03
    assert not (status[1:SCAN] == "bad").any()


def test_scans_in_parts(study, clean):
    """A tenth of the SCADA rows in every third frame, one of them zeroed."""
    scada = np.flatnonzero(study.net.measurement.device.isna())
    ramp_values, wrong = study.values.copy(), study.large_scada_rows()[1]
    first, later = study.values[0], study.values[SCAN]
    noise = study.net.measurement.std_dev.to_numpy()
    exact = first + (later - first) * np.arange(len(ramp_values))[:, None] / SCAN
    exact += noise * np.random.default_rng(0).standard_normal(exact.shape)
    ramp_values[1:, scada] = np.nan
    for number in range(3, len(exact), 3):
        rows = scada[number // 3 % 10 :: 10]
        ramp_values[number, rows] = exact[number, rows]
    ramp_values[1:, wrong] *= 0
    voltage, status = study.run(ramp_values)
    assert rms(voltage - study.truth) < 1.5 * clean
    assert (status[np.isnan(ramp_values)] == "unused").all()
    assert (status[ramp_values == 0] == "bad").all() and (ramp_values == 0).any()


def test_dropouts(study, clean):
    values, random = study.values.copy(), np.random.default_rng(0)
    values[random.random(values.shape) < 0.05] = np.nan
    values[[0, 11], :] = np.where(study.net.measurement.device.isna(), values[0], np.nan)
    values[11] = np.nan
    with pytest.warns(rse.EstimationWarning, match="No reading was received"):
        voltage, status = study.run(values)
    np.testing.assert_allclose(voltage[11], voltage[10], atol=1e-9)
    assert rms(voltage - study.truth) < 1.3 * clean
    assert (status[np.isnan(values)] == "unused").all()


def test_restarts_are_the_complete_scans(study):
    values = study.values[[0, 1, 0, 0, 0]]
    values[2, 5], values[3, :400], values[4] = np.nan, np.nan, np.nan
    method = rse.Estimator(study.net, "hybrid_wlav")._method
    assert method.restarts(values).tolist() == [True, False, True, False, False]


def test_a_copy_goes_on_alike_and_reset_forgets(study):
    estimator = rse.Estimator(study.net, "hybrid_wlav")
    estimator.run(study.values[0])
    twin = pickle.loads(pickle.dumps(estimator))
    np.testing.assert_allclose(*(e.run(study.values[1]).vm_pu for e in (estimator, twin)))
    estimator.reset()
    with pytest.raises(rse.UnobservableError, match="begin with a SCADA scan") as caught:
        estimator.run(study.values[1])
    assert caught.value.buses
    assert estimator.run(study.values[0]).converged


def test_no_drift_and_no_growth(ramp):
    study = ramp.study(0, order=30 - abs(np.arange(360) % 60 - 30))
    errors, growth = long_run(study, 360)
    assert errors[240:].mean() < 1.25 * errors[:120].mean()
    assert growth < 50_000  # keeping the 60 last states would take 113,000 bytes


def test_frames_after_a_failed_first_scan_fail_too(study):
    estimator = rse.Estimator(study.net, "hybrid_wlav", maximum_iterations=1, tolerance=1e-14)
    assert not any(estimator.run(frame).converged for frame in study.values[:2])
