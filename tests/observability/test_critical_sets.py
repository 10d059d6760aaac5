"""Critical rows and sets, against the paper's examples and against rank tests."""

import itertools
import pickle

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest

import helpers as h
import pp_robust_se as rse
from pp_robust_se.metering.layout import Layout
from pp_robust_se.observability import modular
from pp_robust_se.observability.coverage import cover
from pp_robust_se.observability.plan import Plan
from rank_tests import Grid, grid, row_reduce, sparse_rank, table


def paper_net(branches, meters):
    """Unit reactances. A meter "6" is an injection, and "1,6" the flow from bus 1 to bus 6."""
    net = pp.create_empty_network()
    buses = sorted({bus for branch in branches for bus in branch})
    pp.create_buses(net, len(buses), 1.0, index=buses)
    pp.create_ext_grid(net, buses[0])
    pp.create_lines_from_parameters(net, *zip(*branches, strict=True), 1.0, 0.0, 1.0, 0.0, 1.0)
    rows = []
    for meter in meters.split():
        at = [int(bus) for bus in meter.split(",")]
        line = [i for i, branch in enumerate(branches) if set(branch) == set(at)]
        rows.append(("p", "line", line[0], at[0]) if line else ("p", "bus", at[0], None))
    net.measurement = table(rows).set_axis(meters.split())
    return net


def test_three_bus_pivots():
    found = rse.critical_sets(paper_net([(1, 2), (2, 3)], "1,2 3,2 2,1 2"))
    np.testing.assert_allclose(found.pivots, [2, 1.5, 0, 0])
    assert (found.basis, found.redundant) == (["1,2", "3,2"], ["2,1", "2"])


def test_six_bus_pivots_tableau_and_table_one():
    branches = [(1, 6), (1, 4), (2, 3), (2, 5), (4, 6), (5, 6)]
    found = rse.critical_sets(paper_net(branches, "1,6 1,4 3,2 2,5 6 1 2 6,4"))
    np.testing.assert_allclose(found.pivots, [2, 1.5, 2, 1.5, 2 / 3, 0, 0, 0])
    assert list(found.tableau.index) == ["1", "2", "6,4"]
    assert list(found.tableau.columns) == ["1,6", "1,4", "3,2", "2,5", "6", "1", "2", "6,4"]
    assert found.tableau.to_numpy().tolist() == [
        [1, 1, 0, 0, 0, -1, 0, 0],
        [0, 0, -1, 1, 0, 0, -1, 0],
        [-1, 1, 0, 0, 0, 0, 0, -1],
    ]
    assert (found.critical, found.sets, found.types) == (["6"], [["3,2", "2,5", "2"]], [1])
    assert found.observable
    assert "set 0 (type 1): rows 3,2, 2,5 and 2" in repr(found)


def test_table_two():
    branches = (grid("case14").ends + 1).tolist()
    meters = "3 6 9 10 12 1,5 1,2 2,3 2,5 4,7 4,9 7,8 6,11 6,12 6,13 12,13 9,10 9,14"
    found = rse.critical_sets(paper_net(branches, meters))
    assert " ".join(found.basis) == "3 6 9 10 12 1,5 1,2 2,3 4,7 4,9 7,8 6,11 6,12"
    assert found.critical == ["7,8"]
    assert found.sets == [["3", "6", "10", "2,3", "6,11"], ["9", "4,7", "9,14"], ["1,5", "1,2"]]
    assert found.types == [2, 1, 2]


def pairs_in(sets):
    return {frozenset(pair) for rows in sets for pair in itertools.combinations(rows, 2)}


@pytest.mark.parametrize("seed", range(20))
def test_agrees_with_removing_every_row_and_pair(seed):
    case, random = grid("case14"), np.random.default_rng(seed)
    rows = case.thin_plan(random, "p", 1.3)
    jacobian = case.jacobian(rows, random).astype(float)
    jacobian = np.delete(jacobian, 0, axis=1)  # the slack's angle

    def lost(*gone):
        return np.linalg.matrix_rank(np.delete(jacobian, gone, axis=0)) < rank

    rank, found = np.linalg.matrix_rank(jacobian), rse.critical_sets(case.with_rows(rows))
    assert found.critical == [i for i in range(len(rows)) if lost(i)]
    others = itertools.combinations(set(range(len(rows))) - set(found.critical), 2)
    assert pairs_in(found.sets) == {frozenset(pair) for pair in others if lost(*pair)}


@pytest.mark.parametrize("name", ["case14", "case30", "case57", "case118"])
def test_agrees_with_dense_elimination_in_any_order(name):
    case, n_sets = grid(name), 0
    for seed in range(60):
        random = np.random.default_rng(seed)
        kinds = ["p", "pq", "pq+pmu"][seed % 3]
        rows = case.thin_plan(random, kinds, random.uniform(1.0, 1.8))
        zero = random.choice(case.size, 3, replace=False).tolist() if seed % 4 == 0 else []
        rows = [row for row in rows if not (row[0] in "pq" and row[1] == "bus" and row[2] in zero)]
        constraints = [(kind, "bus", bus, None) for bus in zero for kind in kinds[:2]]
        jacobian = case.jacobian(constraints + rows, random)
        basic, dependencies = row_reduce(jacobian)
        basic, dependencies = basic[len(constraints) :], dependencies[len(constraints) :]
        classes = {}
        for i, key in enumerate(dependencies):
            classes.setdefault(key, []).append(i)
        critical = classes.pop((), [])
        sets = [members for members in classes.values() if len(members) > 1]

        net = case.with_rows(rows)
        found = rse.critical_sets(net, zero_injection=zero)
        assert (found.critical, found.sets) == (critical, sets), seed
        assert found.basis == np.flatnonzero(basic).tolist()
        assert found.types == [2 if basic[members].all() else 1 for members in sets]
        n_sets += len(sets)
        if seed % 5 == 0:
            net.measurement = net.measurement.sample(frac=1, random_state=seed)
            shuffled = rse.critical_sets(net, zero_injection=zero)
            assert sorted(shuffled.critical) == critical
            assert sorted(map(sorted, shuffled.sets)) == sets
    assert n_sets > 60


def test_exact_on_a_large_grid():
    case, random = Grid(pn.case9241pegase()), np.random.default_rng(0)
    net = case.with_rows(case.thin_plan(random, "p", 1.25))
    net.measurement = pd.concat([net.measurement, rse.suggest_measurements(net)])
    rows = list(net.measurement.iloc[:, 1:5].itertuples(index=False, name=None))
    found = rse.critical_sets(net)

    def observable(*gone):
        return sparse_rank(case, [r for i, r in enumerate(rows) if i not in gone]) == case.size - 1

    assert len(rows) < 1.4 * case.size
    assert observable()
    largest = max(found.sets, key=len)
    others = sorted(set(range(len(rows))) - set(found.critical).union(*found.sets))
    for _ in range(2):
        one, another = (found.sets[i] for i in random.choice(len(found.sets), 2, replace=False))
        assert not observable(random.choice(found.critical))
        assert not observable(*one[:2])
        assert not observable(*random.choice(largest, 2, replace=False))
        assert observable(one[0], another[0])
        assert observable(largest[0], random.choice(others))


def test_duplicates_parallel_branches_and_islands():
    net = h.chain(4)
    twin = pp.create_line_from_parameters(net, 1, 2, 5.0, 0.2, 0.13, 240.0, 0.3)
    far = pp.create_buses(net, 2, 110.0)
    pp.create_ext_grid(net, far[0])
    tie, off = h.wire(net, *far), h.wire(net, *far, in_service=False)
    lines = [0, 0, 1, twin, 2, 2, 2, tie, off]
    net.measurement = table([("p", "line", line, "from") for line in lines])
    found = rse.critical_sets(net)
    assert (found.critical, found.sets, found.unused) == ([7], [[0, 1], [2, 3]], [8])
    assert found.observable


def test_parts_of_an_injection():
    net = h.chain(2)
    second = pp.create_load(net, 1, 0.2)
    rows = [("p", "line", 0, "from"), ("p", "load", 0, None), ("p", "load", second, None)]
    net.measurement = table(rows)
    assert rse.critical_sets(net).sets == [[0, 1, 2]]
    net.measurement = table(rows[:2])
    found = rse.critical_sets(net)
    assert (found.critical, found.unused) == ([0], [1])


def test_an_ammeter_is_one_equation():
    net = h.chain(2)
    net.measurement = table([("v", "bus", 0, None), *((k, "line", 0, "from") for k in "pqi")])
    found = rse.critical_sets(net)
    assert (found.critical, found.sets) == ([0], [[1, 2, 3]])


def test_the_tableau_holds_for_a_dc_power_flow():
    net = h.mesh()
    net.line["r_ohm_per_km"] = 0.0
    pp.rundcpp(net)
    rows = h.flows(h.injections(net, [1, 3, 4]), sides=["to"]).measurement
    net.measurement = rows = rows[rows.measurement_type == "p"]
    tableau = rse.critical_sets(net, zero_injection=[2]).tableau
    generation_positive = rows.value.where(rows.element_type != "bus", -rows.value)
    assert tableau.shape == (6, 9)
    np.testing.assert_allclose(tableau @ generation_positive, 0, atol=1e-7)


def test_equal_reactances_do_not_cancel():
    net = paper_net([(1, 2), (1, 3), (2, 3), (2, 4), (3, 4)], "2 3 2,3")
    found = rse.critical_sets(net)
    assert (found.observable, found.critical) == (True, ["2", "3", "2,3"])
    with pytest.raises(rse.EstimationError, match="equal reactances cancel"):
        _ = found.tableau


def test_gram_fills_the_columns_of_each_frame():
    net = pn.case14()
    rse.simulate_measurements(net, ends="one", voltages=0.1, seed=4)
    net.measurement.index += 100
    estimator = pickle.loads(pickle.dumps(rse.Estimator(net, "gram")))
    assert not estimator.run().measurements.critical.any()
    rows = net.measurement
    rows.loc[(rows.element_type == "bus") & (rows.measurement_type != "v"), "value"] = np.nan
    found = rse.critical_sets(net)
    assert pp.estimate(net, algorithm="gram")
    assert found.critical
    for result in (net.res_measurement_est, estimator.run(rows.value).measurements):
        assert result.index[result.critical].tolist() == found.critical
        assert [list(part.index) for _, part in result.groupby("critical_set")] == found.sets
    assert result.residual[found.critical].abs().max() < 0.01
    plain = rse.Estimator(net, "fast_wls").run()
    np.testing.assert_allclose(net.res_bus_est.vm_pu, plain.vm_pu)


def test_a_coverage_knows_the_rows_it_depends_on():
    net, random = pn.case14(), np.random.default_rng(0)
    rse.simulate_measurements(net, currents=0.2, pmus=[3, 9], seed=1)
    plan, total = Plan(Layout(net, zero_injection=[6])), 0
    for _ in range(16):
        rows = random.random(len(net.measurement)) < random.uniform(0.25, 0.5)
        coverage = cover(plan, rows)
        without = rows & ~np.eye(len(rows), dtype=bool)[rows]
        expected = [(coverage.seen & ~coverage.determined(plan, rest)).any() for rest in without]
        assert coverage.critical(plan, rows)[rows].tolist() == expected
        total += sum(expected)
    assert total > 20


def test_products_do_not_overflow():
    edges = [0, 1, 2**30, 2**31 - 1, 2**31, modular.PRIME - 2**31, modular.PRIME - 1]
    values = edges + modular.random_residues(30, seed=9).tolist()
    found = modular.multiply(np.array(values)[:, None], np.array(values))
    assert found.tolist() == [[a * b % modular.PRIME for b in values] for a in values]
