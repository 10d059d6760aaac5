"""Exact readings on random nets give back the power flow, however the net is written down."""

import copy

import numpy as np
import pandapower as pp
import pytest

import helpers as h
import pp_robust_se as rse
from random_nets import random_meters, random_net

pytestmark = pytest.mark.filterwarnings("error::pp_robust_se.EstimationWarning")
ALGORITHMS = ["fast_wls", "lnr", "ltsr", "gram", "dwls", "hybrid_wlav"]


@pytest.mark.parametrize("seed", range(24))
def test_exact_readings_give_every_result_table(seed):
    net = random_meters(random_net(seed, relabel=seed % 2), seed)
    before = copy.deepcopy(net)
    for algorithm in ALGORITHMS:
        assert pp.estimate(net, algorithm=algorithm) is True
        h.assert_recovered(net)
        h.assert_tables_equal(net, 1e-3)
        assert set(net.res_measurement_est.status) <= {"ok", "unused"}
    assert_only_estimates_changed(net, before)


def assert_only_estimates_changed(net, before):
    assert {key for key in set(net) - set(before) if not key.endswith("_est")} == set()
    for key, old in before.items():
        if hasattr(old, "equals") and not key.endswith("_est"):
            assert net[key].equals(old), key
    assert net._options == before._options


@pytest.mark.parametrize("seed", range(100, 108))
def test_row_order_labels_and_base_power_do_not_matter(seed):
    results = []
    for variant in ({}, {"sn_mva": 250.0, "relabel": True}):
        net = h.with_noise(random_meters(random_net(seed, **variant), seed), seed)
        if variant:
            net.measurement = net.measurement.sample(frac=1, random_state=seed)
            net.measurement.index = net.measurement.index * 3 + 7
        results.append(rse.Estimator(net, "fast_wls", tolerance=1e-9).run())
    np.testing.assert_allclose(results[0].vm_pu, results[1].vm_pu, atol=1e-7)
    np.testing.assert_allclose(results[0].va_degree, results[1].va_degree, atol=1e-5)


@pytest.mark.parametrize("seed", range(200, 212))
def test_a_gross_error_is_found_on_any_net(seed):
    net = random_meters(random_net(seed), seed)
    pp.estimate(net, algorithm="ltsr")
    rows = net.res_measurement_est
    testable = (rows.status == "ok") & (net.measurement.measurement_type == "p")
    row = np.random.default_rng(seed).choice(rows.index[testable & net.measurement.side.notna()])
    h.spoil(net, row, 35)
    assert pp.estimate(net, algorithm="ltsr")
    assert h.having(net, "bad") == [row]
    h.assert_recovered(net)


@pytest.mark.parametrize("seed", range(300, 306))
def test_the_dc_model_gives_back_the_dc_power_flow(seed):
    net = random_net(seed)
    pp.rundcpp(net)
    h.flows(net)
    for table in ("trafo", "trafo3w"):
        if len(net[table]):
            h.flows(net, table)
    h.injections(net, net.bus.index.difference([*net.shunt.bus, *net.ward.bus, *net.xward.bus]))
    h.angles(net, net.bus.index[::2])
    assert pp.estimate(net, algorithm="fast_wls", model="dc", unobservable="skip")
    seen = net.res_bus_est.va_degree.notna()
    assert seen.sum() >= 0.8 * net.res_bus.va_degree.notna().sum()
    turn = (net.res_bus_est.va_degree - net.res_bus.va_degree + 180)[seen] % 360 - 180
    np.testing.assert_allclose(turn, 0, atol=1e-6)
    assert (
        net.res_measurement_est.status[net.measurement.measurement_type == "q"] == "unused"
    ).all()
