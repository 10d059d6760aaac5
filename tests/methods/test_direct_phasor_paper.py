"""The paper's experiments on case118, against dense matrices from pandapower's admittances."""

import copy
import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandapower as pp
import pytest

import pp_robust_se as rse
from helpers import complex_voltages

study = SimpleNamespace(**runpy.run_path(Path(__file__).parents[2] / "benchmarks/direct_phasor.py"))


@pytest.fixture(scope="module")
def paper():
    return study.Paper()


def latest_factor(estimator):
    return list(estimator._method._gains[-1].factors.values())[-1]


def gain_matrix(estimator):
    """Multiply out the factor that the last frame was solved with."""
    operator = latest_factor(estimator).operator
    terms, lower = operator.lower, np.eye(len(operator.rank), dtype=complex)
    lower[terms.row, terms.column] = terms.real + (1j * terms.imag if len(terms.imag) else 0)
    gain = lower / operator.inverse_diagonal @ lower.conj().T
    return gain[np.ix_(operator.rank, operator.rank)]


@pytest.mark.parametrize("degrees", [0, 150, 163.3, -200, 7200.5])
def test_exact_readings_give_the_state_wherever_the_angles_wrap(paper, degrees):
    turn = np.exp(1j * np.radians(degrees))
    estimator = rse.Estimator(paper.net, "direct_phasor")
    unwrapped = paper.frames(paper.exact)
    unwrapped[1::2] += degrees
    for values in (paper.frames(paper.exact * turn), unwrapped):
        result = estimator.run(values)
        assert abs(complex_voltages(result) - paper.voltage * turn).max() < 1e-10
        assert abs(result.va_degree).max() <= 180
        assert abs(result.measurements.residual).max() < 1e-5
        assert result.iterations == 1


def test_circular_noise_leaves_it_as_accurate_as_nonlinear_wls(paper):
    frames = paper.frames(paper.noisy(np.random.default_rng(0), 60))
    ratio = study.monte_carlo(paper.net, frames) / study.monte_carlo(paper.net, frames, "fast_wls")
    assert (ratio < 1.1).all()


@pytest.mark.parametrize("case", study.CASES)
def test_each_case_is_the_papers_estimator_and_has_its_analytic_error(paper, case):
    thin, options = study.CASES[case]
    dense = paper.estimator(thin, **options)
    phasors = paper.noisy(np.random.default_rng(case), 1500)
    frames = paper.frames(phasors, thin)
    result = rse.Estimator(paper.net, "direct_phasor", **options).run(frames[0])
    assert abs(complex_voltages(result) - dense @ phasors[0]).max() < 1e-9

    expected = paper.analytic(dense)
    found = study.monte_carlo(paper.net, frames, **options)
    np.testing.assert_allclose(found, np.sqrt((expected**2).mean(axis=1)), rtol=0.06)

    net = copy.deepcopy(paper.net)
    net.measurement["value"] = paper.frames(paper.exact, thin)
    assert pp.estimate(net, "direct_phasor", uncertainty=True, **options)
    stated = net.res_bus_est[["vm_std_pu", "va_std_degree"]].to_numpy().T
    np.testing.assert_allclose(stated, expected, rtol=0.03 if "real_gain" in options else 1e-6)


def test_the_gain_matrix_is_constant(paper):
    estimator = rse.Estimator(paper.net, "direct_phasor")
    estimator.run()
    factor = latest_factor(estimator)
    for phasors in paper.noisy(np.random.default_rng(0), 3):
        estimator.run(paper.frames(0.9j * phasors))
        assert latest_factor(estimator) is factor
    expected = paper.model.conj().T / paper.std**2 @ paper.model
    np.testing.assert_allclose(gain_matrix(estimator), expected, rtol=1e-9, atol=1e-3)


def test_voltages_alone_give_their_weights_and_are_their_own_estimate(paper):
    phasors = paper.noisy(np.random.default_rng(0), 1)[0]
    phasors[118:] = np.nan
    estimator = rse.Estimator(paper.net, "direct_phasor")
    result = estimator.run(paper.frames(phasors))
    np.testing.assert_allclose(gain_matrix(estimator), np.eye(118) / 0.007**2, rtol=1e-12)
    np.testing.assert_allclose(complex_voltages(result), phasors[:118], atol=1e-14)
    assert result.degrees_of_freedom == 0


def test_both_ends_make_the_gain_real_and_one_end_nearly_so(paper):
    paper = copy.deepcopy(paper)
    paper.set_std(np.append(paper.std[:118], np.full(372, 0.01)))
    assert (paper.net.trafo.tap_pos.fillna(0) != 0).any()  # off-nominal ratios are included
    estimator = rse.Estimator(paper.net, "direct_phasor")
    result = estimator.run()
    assert latest_factor(estimator).is_real
    assert abs(complex_voltages(result) - paper.voltage).max() < 1e-10
    expected = paper.model.conj().T / paper.std**2 @ paper.model
    np.testing.assert_allclose(gain_matrix(estimator), expected, rtol=1e-9, atol=1e-3)

    estimator.run(paper.frames(paper.exact, thin=True))
    gain = gain_matrix(estimator)
    assert not latest_factor(estimator).is_real
    linked = abs(gain) > 1
    assert 0 < (abs(gain.imag)[linked] / abs(gain)[linked]).max() < 0.01

    for options in ({"real_gain": True}, {"pseudo_measurements": "balanced"}):
        estimator = rse.Estimator(paper.net, "direct_phasor", **options)
        estimator.run(paper.frames(paper.exact, thin=True))
        assert latest_factor(estimator).is_real


def test_the_objective_follows_its_degrees_of_freedom(paper):
    estimator = rse.Estimator(paper.net, "direct_phasor")
    results = [estimator.run(v) for v in paper.frames(paper.noisy(np.random.default_rng(0), 200))]
    assert results[0].degrees_of_freedom == 2 * 372
    assert np.mean([result.objective for result in results]) == pytest.approx(744, rel=0.02)


def test_rejection_finds_whole_phasors_and_restores_the_oracles_estimate(paper):
    random = np.random.default_rng(3)
    robust = rse.Estimator(paper.net, "direct_phasor", reject_bad_data=True, false_alarm_rate=1e-4)
    plain, exact_frames = rse.Estimator(paper.net, "direct_phasor"), 0
    for count in [1, 2, 4] * 10 + [40]:
        phasors = paper.noisy(random, 1)[0]
        spoiled = random.permutation(len(phasors))[:count]
        phasors[spoiled] += 60 * paper.std[spoiled] * np.exp(2j * np.pi * random.random(count))
        values, rows = paper.frames(phasors), np.repeat(np.isin(range(490), spoiled), 2)
        result = robust.run(values)
        assert np.isin(result.status[rows], ["bad", "suspect"]).all()
        if "suspect" not in result.status:
            exact_frames += 1
            np.testing.assert_array_equal(result.status == "bad", rows)
            oracle = plain.run(np.where(rows, np.nan, values))
            np.testing.assert_allclose(
                complex_voltages(result), complex_voltages(oracle), atol=1e-12
            )
            assert result.degrees_of_freedom == oracle.degrees_of_freedom
    assert exact_frames >= 25


def test_normalized_residuals_are_those_of_the_dense_hat_matrix(paper):
    phasors = paper.noisy(np.random.default_rng(0), 1)[0]
    sensitivity = np.eye(490) - paper.model @ paper.estimator(False)
    expected = abs(sensitivity @ phasors) / (paper.std * np.sqrt(sensitivity.diagonal().real))
    estimator = rse.Estimator(paper.net, "direct_phasor", reject_bad_data=True)
    table = estimator.run(paper.frames(phasors)).measurements
    assert np.median(abs(table.normalized_residual / np.repeat(expected, 2) - 1)) < 0.01
    assert not table.critical.any()


def test_ten_thousand_frames_neither_drift_nor_pile_up(paper):
    random = np.random.default_rng(0)
    estimator = rse.Estimator(paper.net, "direct_phasor")
    frames = paper.frames(paper.noisy(random, 50))
    first = estimator.run(frames[0])
    for number in range(10_000):
        values = frames[number % 50].copy()
        if number % 100 == 0:
            values[random.integers(len(values))] = np.nan
        estimator.run(values)
    np.testing.assert_array_equal(
        complex_voltages(estimator.run(frames[0])), complex_voltages(first)
    )
    method = estimator._method
    assert len(method._gains[0].factors) + len(method._reaches._known) < 20
