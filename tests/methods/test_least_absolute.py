"""The interior-point L1 solver against HiGHS."""

import numpy as np
import pandapower.networks as pn
import pytest
from scipy import optimize, sparse

import pp_robust_se as rse
from pp_robust_se.methods.hybrid_wlav.least_absolute import LinearRows, LinearSolver
from pp_robust_se.numerics.model import POWER, Sites
from pp_robust_se.numerics.sparse.gain import Constraints, GainSystem


def matrices(solver, rows):
    """The rows and the binding constraints over the free components, and the latter's targets."""
    sites, system = solver._sites, solver.system
    blocks = (rows.jacobian, sites.variable.astype(int), sites.start.astype(int))
    full = sparse.bsr_array(blocks, shape=(2 * system.n_sites, 2 * system.n_variables)).tocsr()
    full = full[:, np.flatnonzero(~rows.held.ravel())]
    exact = (2 * system.constraints.site[:, None] + np.arange(2))[rows.binding]
    return full[rows.slot.astype(int)], full[exact], rows.violation[rows.binding]


def assert_optimal(solver, rows, found, within=1e-3):
    a, c, d = matrices(solver, rows)
    one, (m, n) = sparse.identity(a.shape[0]), a.shape
    best = optimize.linprog(
        np.concatenate([np.zeros(n), rows.cost, rows.cost]),
        A_eq=sparse.block_array([[a, one, -one], [c, None, None]]),
        b_eq=np.append(rows.target, d),
        bounds=[(None, None)] * n + [(0, None)] * (2 * m),
    )
    step = found.step[~rows.held]
    assert best.success and found.converged
    assert not found.step[rows.held].any()
    np.testing.assert_allclose(c @ step, d, atol=1e-6)
    assert rows.cost @ abs(rows.target - a @ step) == pytest.approx(found.objective)
    assert best.fun * (1 - 1e-5) <= found.objective <= best.fun * (1 + within)


def random_problem(seed, n_constraints):
    random, n, n_sites = np.random.default_rng(seed), 25, 90
    own = np.arange(n_sites) % n
    other = (own + random.integers(1, n, n_sites)) % n
    variable, start = np.sort(np.c_[own, other]).ravel(), 2 * np.arange(n_sites + 1)
    pattern = sparse.csr_array((np.ones(len(variable)), variable, start), shape=(n_sites, n))
    exact = n_sites - 1 - np.arange(n_constraints)
    indices = (np.asarray(x, np.uint32) for x in (start, variable, start[:-1] + (own > other)))
    sites = Sites(np.full(n_sites, POWER), *indices, np.ones(len(variable), complex))
    solver = LinearSolver(GainSystem(pattern, Constraints(exact, own[exact])), sites)
    slot = np.arange(2 * (n_sites - n_constraints))
    slot = np.append(slot, random.choice(slot, 20)).astype(np.uint32)
    held = np.zeros((n, 2), bool)
    held[0, 0] = True
    return solver, LinearRows(
        jacobian=random.standard_normal((len(variable), 2, 2)),
        slot=slot,
        target=random.standard_cauchy(len(slot)),
        cost=10 ** random.uniform(-2, 2, len(slot)) * (random.random(len(slot)) > 0.1),
        held=held,
        binding=random.random((n_constraints, 2)) > 0.2,
        violation=random.standard_normal((n_constraints, 2)),
    )


@pytest.mark.parametrize("n_constraints", [0, 6])
@pytest.mark.parametrize("seed", range(8))
def test_random_problems(seed, n_constraints):
    solver, rows = random_problem(seed, n_constraints)
    rows = rows._replace(violation=rows.violation * rows.binding)
    assert_optimal(solver, rows, solver.least_absolute(rows))
    assert_optimal(solver, rows, solver.least_absolute(rows, gap=1e-6), within=2e-6)


def test_gross_errors_leave_no_trace():
    solver, rows = random_problem(0, 0)
    truth = np.random.default_rng(1).standard_normal(rows.held.shape) * ~rows.held
    target = solver.system.multiply(rows.jacobian, truth).ravel()[rows.slot]
    rows = rows._replace(target=target, cost=np.ones(len(target)))
    assert solver.least_absolute(rows).iterations == 0
    target[::40] += 30
    np.testing.assert_allclose(solver.least_absolute(rows, gap=1e-8).step, truth, atol=1e-5)
    assert abs(solver.least_squares(rows).step - truth).max() > 1


def test_running_out_of_iterations_is_reported():
    solver, rows = random_problem(0, 0)
    assert not solver.least_absolute(rows, maximum_iterations=2).converged


@pytest.mark.parametrize(
    ("case", "zero_injection"),
    [("case118", "aux_bus"), ("case118", "idle"), ("case89pegase", "idle")],
)
def test_the_trackers_own_problems(case, zero_injection, monkeypatch):
    net = getattr(pn, case)()
    rse.simulate_measurements(net, ends="one", pmus=net.bus.index[::5])
    if zero_injection == "idle":
        busy = np.concatenate([net[name].bus for name in ("load", "gen", "sgen", "ext_grid")])
        zero_injection = net.bus.index.difference(busy)
    solve, checked = LinearSolver.least_absolute, []

    def solve_and_check(solver, rows, start):
        checked.append(solve(solver, rows, start))
        assert_optimal(solver, rows, checked[-1])
        return checked[-1]

    monkeypatch.setattr(LinearSolver, "least_absolute", solve_and_check)
    estimator = rse.Estimator(net, "hybrid_wlav", zero_injection=zero_injection)
    for values in rse.simulate_series(net, [1, 1.001, 1.002, 1.04], seed=0).frames.to_numpy():
        estimator.run(values)
    assert len(checked) == 3
