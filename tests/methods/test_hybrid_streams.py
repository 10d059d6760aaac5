"""hybrid_wlav on what real streams do: frequency that wanders, load steps, and clocks that jump."""

import numpy as np
import pandas as pd
import pytest

import pp_robust_se as rse
from hybrid_wlav import SCAN, Trajectory, phasors, rms


@pytest.fixture(scope="module")
def ramp():
    return Trajectory(1 + 0.001 * np.arange(3))


def short_study(ramp, seed=0, **options):
    """Ten frames off nominal frequency, with a second scan in frame 5."""
    study = ramp.study(seed, order=np.r_[0:3, 2, 1, [0] * (SCAN + 1)], **options)
    values, truth = (table[np.r_[0:5, SCAN, 6:10]] for table in (study.values, study.truth))
    turn = 7.0 * np.arange(10)[:, None]
    values[:, study.angles()] += turn
    return study._replace(values=values, truth=truth * phasors(1, turn))


def rows_of(study, *numbers):
    device = study.net.measurement.device
    return device.isin(device.dropna().unique()[list(numbers)]).to_numpy()


def test_the_frequency_may_wander_and_frames_may_be_missed(ramp):
    study = short_study(ramp)
    clean, turn = study.error(), np.random.default_rng(0).uniform(-180, 180, (10, 1))
    study.values[:, study.angles()] = (study.values[:, study.angles()] + turn + 180) % 360 - 180
    study.values[[3, 5, 6], :] *= np.where(rows_of(study, 0, 1), np.nan, 1)
    voltage, status = study.run()
    assert rms(voltage - study.truth * phasors(1, turn)) < 1.2 * clean
    assert not (np.delete(status, [0, 5], axis=0) == "bad").any()


@pytest.mark.parametrize(
    ("degrees", "numbers", "options"),
    [
        (2.0, [0], {}),
        (-40.0, [3], {"pmus": 5}),
        (180.0, [1], {"pmus": 3}),
        (9.0, [2, 11], {}),
        (9.0, [4], {"one_current": True, "noise": "coarse PMUs"}),
    ],
)
def test_a_clock_that_jumps_is_named_until_it_is_right_again(ramp, degrees, numbers, options):
    study = short_study(ramp, **options)
    clean, own = study.error(), rows_of(study, *numbers)
    study.values[3:8, own & study.angles()] += degrees
    expected = np.zeros(study.values.shape, dtype=bool)
    expected[3:8, own] = True
    np.testing.assert_array_equal(study.named_clocks(), expected)
    voltage, status = study.run()
    assert (status[expected] == "bad").all() and rms(voltage - study.truth) < 1.5 * clean


def test_the_reason_names_the_pmu_and_the_angle_also_in_a_partial_scan(ramp):
    study = short_study(ramp)
    table, own = study.net.measurement, rows_of(study, 0)
    table["channel"] = table.pop("device").str.upper() + "/" + table["name"]
    study.values[1:, own & study.angles()] += 12.0
    study.values[2, :50] = study.values[0, :50]
    estimator = rse.Estimator(study.net, "hybrid_wlav")
    name = table.channel[own].iloc[0].split("/")[0]
    for result in [estimator.run(frame) for frame in study.values[:6]][1:]:
        rows = result.measurements[own]
        assert set(rows.fault) == {"station"} and set(rows.status) == {"bad"}
        words = rows.reason.str.extract(f"the clock of {name} has jumped: .* by (.*) degrees")
        np.testing.assert_allclose(words.astype(float), 12.0, atol=0.3)


def test_of_two_pmus_either_clock_may_be_wrong(ramp):
    study = short_study(ramp, pmus=2)
    study.values[3:, rows_of(study, 0) & study.angles()] += 10.0
    assert (study.run()[1][3:, rows_of(study, 0, 1)] == "suspect").all()


def test_one_wrong_angle_is_no_clock(ramp):
    study = short_study(ramp)
    rows = study.phasor("v", 3)
    study.values[3:, rows[1]] += 5.0
    assert not study.named_clocks().any() and (study.run()[1][3:, rows[1]] == "bad").all()


def test_sound_phasors_stay_in_after_a_step_that_the_fit_follows_slowly():
    """Beside coarse PMUs, the stand-ins for SCADA hold the state back."""
    loads, random = Trajectory([1.0]).net.load, np.random.default_rng(0)
    chosen, numbers = random.choice(loads.index, 45), [10, 11, 14, 20, 35, 38, 42, 43, 44]
    scaling = pd.DataFrame(1.0, [0, *numbers], loads.index)
    for number in numbers:
        load = chosen[number - 1]
        scaling.loc[number, load] = (0, *(1 + np.array([40, 150]) / loads.p_mw[load]))[number % 3]
    steps = Trajectory(scaling, balance="slack")
    for position, number in enumerate(numbers, 1):
        study = steps.study(number, noise="coarse PMUs", order=[0, 0, 0, *[position] * 3])
        assert not (study.run()[1][1:] == "bad").any()
