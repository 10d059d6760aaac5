"""The shortcuts that large grids take, against the plain iteration."""

import numpy as np
import pytest

import pp_robust_se as rse
from pp_robust_se.fitting import gauss_newton
from random_nets import random_meters, random_net
from scenarios import Scenario


def both_ways(monkeypatch, net, **options):
    plain = rse.Estimator(net, "fast_wls", **options)
    monkeypatch.setattr(gauss_newton, "_SMALL_FACTOR", 0)
    return plain, rse.Estimator(net, "fast_wls", **options)


@pytest.mark.parametrize("seed", range(6))
def test_steps_without_a_jacobian_end_in_the_same_state(monkeypatch, seed):
    net, random = random_meters(random_net(seed), seed), np.random.default_rng(seed)
    net.measurement = net.measurement[net.measurement.measurement_type.isin(["v", "p", "q"])]
    exact, std_dev = net.measurement[["value", "std_dev"]].to_numpy().T
    plain, quick = both_ways(monkeypatch, net, unobservable="skip")
    assert quick._pipeline.problem.solver._chord is not None
    for _ in range(3):
        values = exact + 0.3 * std_dev * random.standard_normal(len(exact))
        expected, found = plain.run(values), quick.run(values)
        np.testing.assert_allclose(found.vm_pu, expected.vm_pu, atol=1e-6)
        np.testing.assert_allclose(found.va_degree, expected.va_degree, atol=1e-4)
        assert found.objective == pytest.approx(expected.objective, abs=1e-3)


@pytest.mark.parametrize("ends", ["one", "both"])
def test_a_walk_along_exact_flows_comes_near_the_power_flow(monkeypatch, case, ends):
    scenario = Scenario(case("case118"), ends=ends)
    problem = both_ways(monkeypatch, scenario.net)[1]._pipeline.problem
    frame = problem.frame(scenario.exact)
    near = gauss_newton.FAR / 2  # so that the first factor serves to the end
    idle = problem.start.idle(frame.coverage)
    state = problem.start._walk.state(frame.readings, idle)[problem.network.bus_node]
    np.testing.assert_allclose(np.exp(state[:, 1]), scenario.vm_pu, atol=near)
    np.testing.assert_allclose(state[:, 0], np.radians(scenario.va_degree), atol=near)
    for value, weight in [(1e3, 1.0), (1.0, problem.meters.terminal < 0)]:
        readings = frame.readings
        spoiled = readings._replace(value=readings.value * value, weight=readings.weight * weight)
        assert problem.start._walk.state(spoiled, idle) is None
