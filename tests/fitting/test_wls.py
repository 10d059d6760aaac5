"""Weighted least squares against stock pandapower, the power flow and Monte Carlo."""

import copy

import numpy as np
import pandapower as pp
import pytest
from scipy import optimize

import helpers as h
import pp_robust_se as rse
from scenarios import Scenario

pytestmark = pytest.mark.filterwarnings("error::pp_robust_se.EstimationWarning")


@pytest.mark.parametrize("name", ["case14", "case118", "case300", "case1354pegase"])
def test_it_equals_stock_wls_on_noisy_readings(case, name):
    net = case(name)
    rse.simulate_measurements(net, seed=1)
    stock = copy.deepcopy(net)
    pp.estimate(stock, algorithm="wls", init="results", tolerance=1e-9)
    assert pp.estimate(net, algorithm="fast_wls")
    np.testing.assert_allclose(net.res_bus_est.vm_pu, stock.res_bus_est.vm_pu, rtol=0, atol=1e-6)
    np.testing.assert_allclose(net.res_bus_est.va_degree, stock.res_bus_est.va_degree, atol=1e-5)


PLANS = {
    "injections": lambda net: h.injections(h.voltages(net, [0])),
    "flows": lambda net: h.flows(h.flows(h.voltages(net, [3]), sides=["to"]), "trafo"),
    "voltage phasors": lambda net: h.angles(h.voltages(net)),
    "current phasors": lambda net: h.currents(
        h.currents(h.angles(h.voltages(net, [4]), [4]), with_angle=True), "trafo", with_angle=True
    ),
    "ammeters": lambda net: h.currents(h.injections(h.voltages(net, [0]), std=5.0)),
    "current angles alone": lambda net: h.currents(h.fully_metered(net), with_angle=True),
}


@pytest.mark.parametrize("plan", PLANS)
@pytest.mark.parametrize("turn", [0.0, -172.0])
def test_each_meter_type_gives_back_the_power_flow(case, plan, turn):
    net = case("case14")
    net.ext_grid["va_degree"] = turn
    PLANS[plan](h.solved(net))
    if net.measurement.measurement_type.isin(["va", "ia"]).any():
        net.ext_grid["va_degree"] = 40.0  # the PMUs' clock rules
    assert pp.estimate(net, algorithm="fast_wls")
    h.assert_recovered(net, 1e-8)
    h.assert_tables_equal(net)
    np.testing.assert_allclose(net.res_measurement_est.residual, 0, atol=1e-5)


def test_it_reaches_the_optimum_with_noisy_current_phasors():
    net = h.with_noise(h.currents(h.angles(h.voltages(h.solved(h.mesh()))), with_angle=True))
    admittance = net._ppc["internal"]
    rows = net.measurement

    def misfit(state):
        voltage = state[:5] * np.exp(1j * state[5:])
        current = np.column_stack([admittance[end] @ voltage for end in ("Yf", "Yt")]).ravel()
        polar = np.column_stack([abs(current) / (110 * 3**0.5), np.angle(current, deg=True)])
        model = np.concatenate([state[:5], np.degrees(state[5:]), polar.ravel()])
        return ((rows.value - model + 180) % 360 - 180) / rows.std_dev

    start = np.append(net.res_bus.vm_pu, np.radians(net.res_bus.va_degree))
    best = optimize.least_squares(misfit, start, jac="3-point", xtol=1e-14, ftol=1e-14)
    result = rse.Estimator(net, "fast_wls").run()
    np.testing.assert_allclose(result.vm_pu, best.x[:5], atol=1e-7)
    assert result.objective == pytest.approx(2 * best.cost, rel=1e-5)


@pytest.mark.parametrize("options", [{}, {"zero_injection": [2]}])
def test_variances_and_the_objective_match_monte_carlo(options):
    net = h.mesh()
    h.wire(net, 3, pp.create_bus(net, 110.0), km=1e-4)
    scenario = Scenario(h.solved(net, tolerance_mva=1e-6))
    assert pp.estimate(net, algorithm="lnr", uncertainty=True, **options)
    estimator, random = rse.Estimator(net, "fast_wls", **options), np.random.default_rng(0)
    results = [estimator.run(scenario.noisy(random)) for _ in range(1500)]
    for name, column in (("vm_pu", "vm_std_pu"), ("va_degree", "va_std_degree")):
        spread = np.std([getattr(result, name) for result in results], axis=0)
        np.testing.assert_allclose(net.res_bus_est[column], spread, rtol=0.07, atol=1e-12)
    mean = np.mean([result.objective for result in results])
    assert mean == pytest.approx(results[0].degrees_of_freedom, rel=0.03)


def test_simulated_readings_equal_pandapowers_results(case):
    net = case("example_multivoltage")
    spoiled = rse.simulate_measurements(net, currents=1.0, noise=False, gross_errors=7, seed=2)
    ours = net.measurement.set_index(["measurement_type", "element_type", "element", "side"])
    net.measurement = net.measurement.iloc[:0]
    for table in h.SIDES:
        h.currents(net, table)
    theirs = h.fully_metered(net).measurement.set_index(ours.index.names)
    error = (ours.value.to_numpy() - theirs.value[ours.index].to_numpy()) / ours.std_dev.to_numpy()
    assert list(np.flatnonzero(abs(error) > 1e-5)) == list(spoiled)
    assert len(spoiled) == 7
    assert ((abs(error[spoiled]) >= 4) & (abs(error[spoiled]) <= 40)).all()


@pytest.mark.parametrize(
    ("table", "column", "value"),
    [("load", "scaling", 1.5), ("line", "length_km", 40.0), ("ext_grid", "vm_pu", 1.05)],
)
def test_the_simulation_follows_changes_to_the_net(table, column, value):
    net = h.solved(h.mesh())
    net[table][column] = value
    rse.simulate_measurements(net, noise=False)
    pp.estimate(net, algorithm="fast_wls")
    h.assert_recovered(h.solved(net))


@pytest.mark.parametrize("name", ["case30", "case118", "case300", "create_cigre_network_mv"])
def test_voltage_phasors_and_zero_injections_alone_suffice(case, name):
    net = h.angles(h.voltages(case(name)))
    assert pp.estimate(net, algorithm="fast_wls", zero_injection="auto")
    h.assert_recovered(net)
