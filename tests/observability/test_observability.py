"""Observable islands, and their agreement with the estimator."""

import copy
from functools import cache

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from scipy.linalg import null_space

import helpers as h
import pp_robust_se as rse
from rank_tests import grid, table


@pytest.mark.parametrize("name", ["case14", "case57"])
def test_islands_agree_with_the_null_space(name):
    case, split = grid(name), 0
    for seed in range(25):
        random = np.random.default_rng(seed)
        rows = case.thin_plan(random, "p", random.uniform(0.7, 1.4))
        free = null_space(case.jacobian(rows, random)[:, : case.size] / 1e7)
        tied = abs(free[:, None] - free).max(axis=2) < 1e-11
        found = rse.observability(case.with_rows(rows))
        assert set(map(tuple, found.islands)) == {tuple(np.flatnonzero(row)) for row in tied}
        assert found.unobservable_buses == np.flatnonzero(~tied[case.net.ext_grid.bus[0]]).tolist()
        assert found.unobservable_branches == [
            branch[:2]
            for branch, (a, b) in zip(case.branches, case.ends, strict=True)
            if not tied[a, b]
        ]
        assert found.observable == bool(found) == tied.all()
        split += not found
    assert split > 10


def test_injections_alone_are_enough():
    net = pn.case30()
    rse.simulate_measurements(net, flows=0, voltages=0.01, noise=False, seed=1)
    assert rse.observability(net).islands == [list(net.bus.index)]
    assert pp.estimate(net, algorithm="fast_wls")
    h.assert_recovered(net, 1e-6)


def test_an_island_without_a_reference_has_observable_branches():
    net = h.flows(h.voltages(h.solved(h.chain(5))), which=[0, 2, 3])
    pp.create_bus(net, 20.0)  # dead
    found = rse.observability(net)
    assert found.islands == [[2, 3, 4], [0, 1]]
    assert found.unobservable_buses == found.skipped_buses == [2, 3, 4]
    assert found.unobservable_branches == [("line", 1)]
    assert "buses 2, 3 and 4" in repr(found)


def test_an_ammeter_alone_does_not_determine_a_bus():
    net = h.flows(h.voltages(h.solved(h.chain(3)), [0]), which=[0])
    h.currents(net, which=[1], sides=["from"])
    assert rse.observability(net).unobservable_buses == [2]
    result = rse.Estimator(net, "fast_wls", unobservable="skip").run()
    np.testing.assert_allclose(result.vm_pu, [*net.res_bus.vm_pu[:2], np.nan])


def test_missing_values():
    net = h.flows(h.voltages(h.solved(h.chain(3)), [0]), sides=["from"])
    net.measurement.loc[3, "value"] = np.nan
    assert rse.observability(net).unobservable_buses == [2]
    net.measurement[["value", "std_dev"]] = np.nan
    assert rse.observability(net).observable
    net.measurement = net.measurement.iloc[:0]
    assert rse.observability(net).islands == [[0], [1], [2]]
    assert rse.critical_sets(net).sets == []


def test_a_plan_of_active_powers_is_judged_by_its_angles():
    net = h.chain(2)
    net.measurement = table([("p", "bus", 1, None)])
    assert rse.observability(net).observable
    assert rse.observability(net, model="ac").unobservable_buses == [0, 1]
    with pytest.raises(rse.EstimationError, match="Did you mean 'dc'"):
        rse.observability(net, model="DC")


def awkward(kind):
    return copy.deepcopy(_awkward(kind))


@cache
def _awkward(kind):
    """A fully metered net with a three-winding transformer, fused buses and one more feature."""
    net = h.mesh()
    mv, lv, bar, spur = (pp.create_bus(net, kv) for kv in (20.0, 10.0, 110.0, 110.0))
    pp.create_transformer3w(net, 3, mv, lv, "63/25/38 MVA 110/20/10 kV")
    pp.create_switch(net, 3, bar, "b")
    pp.create_loads(net, [mv, lv, bar, spur, 1], [8.0, 6.0, 11.0, 3.0, 2.0], 1.0)
    if kind == "impedance":
        pp.create_impedance(net, 1, spur, 0.01, 0.05, 100.0)
    else:
        h.wire(net, 1, spur, 1e-3 if kind == "short line" else 9.0)
    if kind == "slacks":
        pp.create_ext_grid(net, 4, vm_pu=1.01, va_degree=-1.0)
    if kind == "xward":
        pp.create_xward(net, 4, 2.0, 1.0, 1.0, 1.0, 1.0, 30.0, 1.01)
    if kind == "open line":
        pp.create_switch(net, 4, h.wire(net, 2, 4), "l", closed=False)
    h.on_elements(h.fully_metered(h.solved(net, tolerance_mva=1e-7)), "load", [0, 3, 7])
    if kind == "phasors":
        h.currents(h.angles(net, [1, 4]), sides=["from"], with_angle=True)
    return net


KINDS = ["slacks", "xward", "impedance", "short line", "open line", "phasors"]


@pytest.mark.filterwarnings("ignore::pp_robust_se.EstimationWarning")
@pytest.mark.parametrize("kind", KINDS)
def test_the_estimator_agrees(kind):
    net, random, partly = awkward(kind), np.random.default_rng(0), 0
    exact = net.measurement.value.copy()
    for trial in range(10):
        options = {"zero_injection": "auto" if trial % 2 else "aux_bus"}
        net.measurement["value"] = exact.where(random.random(len(exact)) < 0.35 + 0.03 * trial)
        found = rse.observability(net, **options)
        if not found:
            with pytest.raises(rse.UnobservableError) as error:
                rse.Estimator(net, "fast_wls", **options).run()
            assert error.value.buses == found.unobservable_buses
        if len(found.skipped_buses) < len(net.bus):
            result = rse.Estimator(net, "gram", unobservable="skip", **options).run()
            seen = ~net.bus.index.isin(found.skipped_buses)
            np.testing.assert_allclose(result.vm_pu, net.res_bus.vm_pu.where(seen), atol=1e-5)
            angle = net.res_bus.va_degree.where(seen)
            np.testing.assert_allclose(result.va_degree, angle, atol=1e-3)
            partly += not found
    assert partly


def test_skip_falls_back_on_a_further_slack():
    net = h.chain(5)
    pp.create_ext_grid(net, 4, vm_pu=1.0, va_degree=-0.2)
    rows = h.flows(h.voltages(h.solved(net), [0, 4]), sides=["from"]).measurement
    net.measurement = rows[~((rows.measurement_type == "q") & rows.element.isin([1, 2]))]
    result = rse.Estimator(net, "fast_wls", unobservable="skip").run()
    expected = net.res_bus.va_degree.where(net.bus.index != 2)
    np.testing.assert_allclose(result.va_degree, expected, atol=1e-6)


def test_the_net_is_left_as_it_was():
    net = awkward("xward")
    net.measurement.loc[::2, "value"] = np.nan
    before = copy.deepcopy(net)
    for analysis in (rse.observability, rse.critical_sets, rse.place_pmus):
        analysis(net)
    rse.suggest_measurements(net, "no_critical_sets")
    assert net.keys() == before.keys()
    for name, frame in before.items():
        if isinstance(frame, pd.DataFrame):
            pd.testing.assert_frame_equal(net[name], frame)
