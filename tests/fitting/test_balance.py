"""Standard deviations that lie a million times apart, or more."""

import numpy as np
import pandapower as pp
import pytest

import helpers as h
import pp_robust_se as rse

pytestmark = pytest.mark.filterwarnings("error::pp_robust_se.EstimationWarning")


def share_of_the_reading(rows, random):
    return rows.assign(std_dev=np.maximum(0.01 * rows.value.abs(), 1e-9))


def half_are_exact(rows, random):
    return rows.assign(std_dev=rows.std_dev * random.choice([1.0, 1e-6], len(rows)))


def all_over_the_place(rows, random):
    return rows.assign(std_dev=rows.std_dev * 10 ** random.uniform(-3, 3, len(rows)))


def guesses_are_needed(rows, random):
    rows = rows[rows.element_type == "bus"]
    rows = rows[(rows.measurement_type != "v") | (rows.element < 2)]
    guessed = (rows.measurement_type != "v") & (random.random(len(rows)) < 0.3)
    return rows.assign(std_dev=rows.std_dev * np.where(guessed, 1e6, 1.0))


@pytest.mark.parametrize("name", ["case39", "case118", "create_cigre_network_mv"])
@pytest.mark.parametrize(
    "weigh", [share_of_the_reading, half_are_exact, all_over_the_place, guesses_are_needed]
)
def test_exact_readings_give_the_power_flow(case, name, weigh):
    net = case(name)
    rse.simulate_measurements(net, noise=False, ends="one")
    net.measurement = weigh(net.measurement, np.random.default_rng(2))
    for algorithm in ("fast_wls", "ltsr"):
        assert pp.estimate(net, algorithm=algorithm)
        h.assert_recovered(net, 1e-6)


def test_very_sharp_zeros_act_like_constraints_and_hide_no_error(case):
    net = case("case39")
    spoiled = rse.simulate_measurements(net, gross_errors=1, gross_sigma=(30, 40), seed=3)
    rows = net.measurement
    idle = net.res_bus.index[(net.res_bus.p_mw == 0) & (net.res_bus.q_mvar == 0)]
    zeros = (rows.element_type == "bus") & rows.element.isin(idle) & (rows.measurement_type != "v")
    net.measurement = rows[~zeros]
    held = rse.Estimator(net, zero_injection=idle).run()
    rows.loc[zeros, ["value", "std_dev"]] = 0.0, 1e-9
    net.measurement = rows
    assert pp.estimate(net, algorithm="ltsr")
    assert h.having(net, "bad") == list(spoiled)
    np.testing.assert_allclose(net.res_bus_est.vm_pu, held.vm_pu, atol=1e-7)
    np.testing.assert_allclose(net.res_bus_est.va_degree, held.va_degree, atol=1e-5)


@pytest.mark.parametrize("name", ["case39", "case118"])
@pytest.mark.parametrize("kinds", [["p", "q"], ["p", "q", "v"]], ids=["powers", "spread"])
def test_loosened_rows_do_not_pass_for_a_wrong_std_dev(case, name, kinds):
    net = case(name)
    rse.simulate_measurements(net, noise=False, ends="one")
    rows = net.measurement
    digits = np.random.default_rng(2).uniform(0, 6, len(rows)) if "v" in kinds else 6.0
    rows["std_dev"] /= 10 ** (digits * rows.measurement_type.isin(kinds))
    assert pp.estimate(h.with_noise(net), algorithm="ltsr")
    assert not h.having(net, "bad") + h.having(net, "suspect")
