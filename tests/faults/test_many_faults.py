"""Hundreds of faults on a large grid, where the searches take short cuts."""

import copy

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest

import pp_robust_se as rse
from scenarios import Scenario

pytestmark = pytest.mark.filterwarnings("ignore::pp_robust_se.EstimationWarning")


@pytest.fixture(scope="module")
def scenario():
    return Scenario(pn.case2869pegase())


def lasting_errors(scenario, random):
    errors, rows = np.zeros(len(scenario.exact)), random.permutation(len(scenario.exact))[:400]
    errors[rows] = random.uniform(4, 40, 400) * random.choice([-1, 1], 400)
    return errors


def test_lasting_faults_come_and_go_as_from_cold(scenario):
    random = np.random.default_rng(0)
    errors = lasting_errors(scenario, random)
    warm, cold = (rse.Estimator(scenario.net) for _ in range(2))
    for _ in range(5):
        healed = random.choice(np.flatnonzero(abs(errors) > 10), 10, replace=False)
        new = random.choice(np.flatnonzero(errors == 0), 10, replace=False)
        errors[healed], errors[new] = 0.0, 20.0
        values = scenario.noisy(random) + errors * scenario.std_dev
        values[random.random(len(values)) < 0.01] = np.nan
        cold.reset()
        result, expected = warm.run(values), cold.run(values)
        assert not (result.status[healed] == "bad").any()
        assert (result.status[new] != "ok").all()
        assert scenario.squared_error(result) < 1.05 * scenario.squared_error(expected)
        assert abs(result.vm_pu - expected.vm_pu).max() < 1e-3


def test_a_line_that_opens_among_lasting_faults_is_named_at_once(scenario):
    random, net = np.random.default_rng(1), copy.deepcopy(scenario.net)
    errors, estimator = lasting_errors(scenario, random) * scenario.std_dev, rse.Estimator(net)
    for _ in range(3):
        assert "wrong" not in set(estimator.run(scenario.noisy(random) + errors).model.status)
    rse.simulate_measurements(net, model_errors={"open": 1}, seed=1)
    found = estimator.run(net.measurement.value + errors).model.query("status == 'wrong'")
    assert found.element.tolist() == net.planted_model.element.tolist()


def test_a_coarse_tap_that_the_first_order_overshoots_is_found(scenario):
    net = copy.deepcopy(scenario.net)
    trafo = net.trafo.query("tap_pos == -1").tap_step_percent.idxmax()
    rse.simulate_measurements(net, model_errors={f"trafo.{trafo}.tap_pos": -3}, seed=0)
    found = rse.Estimator(net).run().model.query("status == 'wrong'")
    assert found[["element", "estimated"]].values.tolist() == [[trafo, -3]]


def test_a_thin_plan_with_many_faults_is_searched_in_full():
    net = pn.case1354pegase()
    pp.runpp(net, numba=False)
    true = net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree))
    for seed in range(4):
        faults = {"sign": 0.01}
        rse.simulate_measurements(net, plan="field", meter_faults=faults, seed=seed)
        result = rse.Estimator(net, zero_injection="auto").run()
        error = abs(result.vm_pu * np.exp(1j * np.radians(result.va_degree)) - true)
        assert set(net.bus.index[error > 0.01]) <= set(result.doubtful)
