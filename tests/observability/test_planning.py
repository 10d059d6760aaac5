"""Suggested meters and PMU placements reach their goals."""

import itertools

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from test_observability import KINDS, awkward

import helpers as h
import pp_robust_se as rse
from pp_robust_se.observability import planning
from rank_tests import Grid, grid, row_reduce

GOALS = ["observable", "no_critical", "no_critical_sets"]


def applied(net, goal, **options):
    rows = rse.suggest_measurements(net, goal, **options)
    net.measurement = pd.concat([net.measurement, rows]) if len(net.measurement) else rows
    assert net.measurement.index.is_unique
    return rows


def reaches(case, rows, goal, states):
    basic, columns = row_reduce(case.jacobian(rows, np.random.default_rng(1)))
    checks = [basic.sum() == states, () not in columns, len(set(columns)) == len(columns)]
    return all(checks[: GOALS.index(goal) + 1])


def places(net):
    columns = ["measurement_type", "element_type", "element", "side"]
    return list(net.measurement[columns].itertuples(index=False, name=None))


@pytest.mark.parametrize("name", ["case14", "case30"])
def test_suggestions_reach_the_goal(name):
    case = grid(name)
    for seed, (goal, kinds) in enumerate(itertools.product(GOALS, ["p", "pq", "pq+pmu"])):
        random = np.random.default_rng(seed)
        before = case.thin_plan(random, kinds, 0.9)
        states = {"p": case.size - 1, "pq": 2 * case.size - 1, "pq+pmu": 2 * case.size}[kinds]
        net = case.with_rows(before)
        new = applied(net, goal)
        assert reaches(case, places(net), goal, states)
        assert rse.suggest_measurements(net, goal).empty
        if goal == "observable":
            assert len(new) == states - row_reduce(case.jacobian(before, random))[0].sum()
        assert len(new) <= states * (0.4 + 0.3 * GOALS.index(goal))


def test_one_meter_can_check_a_whole_loop():
    net = h.chain(6)
    tie = pp.create_line_from_parameters(net, 5, 0, 3.0, 0.2, 0.13, 240.0, 0.3)
    h.flows(h.solved(net), which=range(5), sides=["from"])
    rows = rse.suggest_measurements(net, "No critical measurements", model="dc")
    assert rows[["element_type", "element", "std_dev"]].to_numpy().tolist() == [["line", tie, 0.3]]


def test_large_plans_are_mended_in_batches(monkeypatch):
    monkeypatch.setattr(planning, "_BATCH_CELLS", 300)
    monkeypatch.setattr(planning, "_PRUNING_WORK", 0)
    case = grid("case14")
    net = case.with_rows([])
    applied(net, "no_critical_sets")
    assert reaches(case, places(net), "no_critical_sets", 27)


@pytest.mark.parametrize("kind", KINDS)
def test_suggestions_on_awkward_nets(kind):
    net = awkward(kind)
    everything = net.measurement
    for seed, goal in enumerate(GOALS):
        net.measurement = everything.sample(frac=0.25, random_state=seed)
        applied(net, goal, zero_injection="auto")
        found = rse.critical_sets(net, zero_injection="auto")
        assert not any([not found.observable, found.critical, found.sets][: seed + 1])


def test_a_plan_from_nothing_can_be_created_and_estimated():
    net = h.solved(h.mesh())
    for row in rse.suggest_measurements(net).itertuples():
        unit = {"v": "vm_pu", "p": f"p_{row.side}_mw", "q": f"q_{row.side}_mvar"}
        value = net["res_" + row.element_type].at[row.element, unit[row.measurement_type]]
        kind, table = row.measurement_type, row.element_type
        pp.create_measurement(net, kind, table, value, row.std_dev, row.element, row.side)
    assert len(net.measurement) == 9
    assert pp.estimate(net, algorithm="fast_wls")
    h.assert_recovered(net)


def test_bad_options_are_named():
    net = h.mesh()
    with pytest.raises(rse.EstimationError, match="Did you mean 'no_critical'"):
        rse.suggest_measurements(net, "noncritical")
    with pytest.raises(rse.EstimationError, match="existing names bus 17"):
        rse.place_pmus(net, existing=[17])
    with pytest.raises(rse.EstimationError, match="bus 5 can be seen from only one bus"):
        pp.create_impedance(net, 1, pp.create_bus(net, 110.0), 0.01, 0.05, 100.0)
        rse.place_pmus(net, survive_loss=True)


def pmu_rank(case, buses, zero=()):
    rows = [("va", "bus", bus, None) for bus in buses] + [("p", "bus", bus, None) for bus in zero]
    rows += [("ia", *case.branches[k][:2], None) for bus in buses for k, _ in case.at_bus[bus]]
    return row_reduce(case.jacobian(rows, np.random.default_rng(0))[:, : case.size])[0].sum()


def idle_buses(net):
    return sorted(set(net.bus.index).difference(*(net[t].bus for t in ("load", "gen", "ext_grid"))))


@pytest.mark.parametrize(
    ("name", "counts"),
    [
        ("case14", [4, 9, 3, 7]),
        ("case_ieee30", [10, 21, 7, 14]),
        ("case57", [17, 33, 11, 22]),
        ("case118", [32, 68, 28, 61]),
    ],
)
def test_minimum_placements(name, counts):
    case = grid(name)
    options = itertools.product([[], idle_buses(case.net)], [False, True])
    for count, (zero, survive) in zip(counts, options, strict=True):
        buses = rse.place_pmus(case.net, zero_injection=bool(zero), survive_loss=survive)
        assert len(buses) == count
        for lost in buses if survive else [None]:
            assert pmu_rank(case, set(buses) - {lost}, zero) == case.size


@pytest.mark.parametrize("seed", range(6))
def test_no_smaller_placement_exists(seed):
    random, net = np.random.default_rng(seed), h.chain(8)
    for _ in range(2):
        pp.create_line_from_parameters(net, *random.choice(8, 2, replace=False), 1, 0.2, 0.1, 0, 1)
    case, (existing, *zero) = Grid(net), random.choice(8, 4, replace=False).tolist()
    for survive in (False, True):

        def works(buses, survive=survive):
            losses = buses if survive else [None]
            return all(pmu_rank(case, set(buses) - {lost}, zero) == 8 for lost in losses)

        buses = rse.place_pmus(net, existing=[existing], zero_injection=zero, survive_loss=survive)
        assert existing in buses
        assert works(buses)
        fewer = itertools.combinations(range(8), len(buses) - 1)
        assert not any(works(other) for other in fewer if existing in other)


@pytest.mark.parametrize("kind", ["xward", "impedance", "open line"])
def test_placed_pmus_give_the_state(kind):
    net = awkward(kind)
    buses = rse.place_pmus(net, zero_injection="auto")
    rse.simulate_measurements(net, voltages=0, injections=0, flows=0, pmus=buses, noise=False)
    assert pp.estimate(net, algorithm="fast_wls", zero_injection="auto")
    h.assert_recovered(net, 1e-5)


def test_a_placement_is_valid_when_time_runs_out():
    case = grid("case57")
    zero = idle_buses(case.net)
    with pytest.warns(rse.EstimationWarning, match="time ran out"):
        buses = rse.place_pmus(case.net, zero_injection=zero, survive_loss=True, time_limit=1e-9)
    assert all(pmu_rank(case, set(buses) - {lost}, zero) == case.size for lost in buses)
