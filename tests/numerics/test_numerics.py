"""The sparse core against dense linear algebra."""

import os
import subprocess
import sys

import numpy as np
import pandapower as pp
import pytest
from scipy import sparse

import helpers as h
import pp_robust_se as rse
from pp_robust_se.faults.pricing import Evidence, Groups, Labels
from pp_robust_se.faults.subsets import Subset, Surroundings, search
from pp_robust_se.metering.layout import Layout
from pp_robust_se.numerics.sparse import schedule
from pp_robust_se.numerics.sparse.gain import Constraints, GainSystem
from random_nets import random_meters, random_net


def dense(pattern, blocks):
    shape = (2 * pattern.shape[0], 2 * pattern.shape[1])
    return sparse.bsr_array((blocks, pattern.indices, pattern.indptr), shape=shape).toarray()


@pytest.mark.parametrize("seed", range(8))
def test_solves_and_inverse_equal_the_dense_ones(seed):
    random, size, n_held = np.random.default_rng(seed), 25, seed % 4
    extra = random.random((40, size)) < 0.08
    extra[np.arange(40), np.arange(40) % size] = True
    pattern = sparse.csr_array(np.vstack([extra, np.eye(size)]))
    blocks, weight = random.normal(size=(pattern.nnz, 2, 2)), random.uniform(0.5, 2, (65, 2))
    held, sites = np.zeros((size, 2), dtype=bool), np.arange(n_held)
    held[-1, 0] = True
    system = GainSystem(pattern, Constraints(sites, np.where(sites % 2, sites, -1)))
    system.factorize(blocks, weight, held, np.ones((n_held, 2), dtype=bool))

    free = ~held.ravel()
    jacobian = dense(pattern, blocks)[:, free]
    links, gain = jacobian[: 2 * n_held], jacobian.T * weight.ravel() @ jacobian
    inverse = np.linalg.inv(np.block([[gain, links.T], [links, np.zeros((2 * n_held,) * 2)]]))
    force, violation = random.normal(size=(65, 2)), random.normal(size=(n_held, 2))
    expected = inverse @ np.append(jacobian.T @ force.ravel(), violation)
    step, multiplier = system.solve(blocks, force, violation)
    np.testing.assert_allclose(np.append(step.ravel()[free], multiplier), expected, atol=1e-9)
    assert step[-1, 0] == 0
    assert system.freedom == free.sum() - 2 * n_held

    covariance = inverse[: free.sum(), : free.sum()]
    hat, slots = jacobian @ covariance @ jacobian.T, random.choice(130, 11, replace=False)
    variances = np.einsum("nii->ni", system.variable_covariance()).ravel()
    np.testing.assert_allclose(variances[free], covariance.diagonal(), atol=1e-9)
    np.testing.assert_allclose(system.site_covariance()[:, 0, 1], hat.diagonal(1)[::2], atol=1e-9)
    np.testing.assert_allclose(system.joint_covariance(slots), hat[np.ix_(slots, slots)], atol=1e-9)


@pytest.mark.parametrize("threads", [2, 3, 4])
def test_threads_change_no_bit_of_the_factor_or_its_inverse(case, monkeypatch, threads):
    net = case("case1354pegase")
    rse.simulate_measurements(net, injections=0.7, seed=0)
    options = {"algorithm": "lnr", "uncertainty": True, "zero_injection": "no_inj_bus"}
    assert pp.estimate(net, **options)
    alone = net.res_bus_est
    monkeypatch.setattr(schedule, "_WORTH_THREADS", 0)
    monkeypatch.setattr(schedule.numba.config, "NUMBA_NUM_THREADS", threads)
    shares = rse.Estimator(net, **options)._problem.solver.system._schedule.shares
    assert [len(share) > 0 for share in shares] == [True] * threads
    assert pp.estimate(net, **options)
    assert net.res_bus_est.equals(alone)


@pytest.mark.parametrize("seed", range(4))
def test_the_jacobian_equals_finite_differences(seed):
    net = random_meters(random_net(seed), seed)
    layout, random = Layout(net), np.random.default_rng(seed)
    state, step = 0.05 * random.normal(size=(2, layout.n_variables, 2))
    model = layout.ac_model()
    predicted = dense(layout.pattern, model.evaluate(state)[1]) @ step.ravel()
    layout.offsets.expand(step)
    ahead, behind = (model.evaluate(state + size * step)[0] for size in (1e-6, -1e-6))
    np.testing.assert_allclose((ahead - behind).ravel() / 2e-6, predicted, rtol=1e-4, atol=1e-2)


@pytest.mark.parametrize("seed", range(10))
def test_the_subset_search_finds_the_brute_force_optimum(seed):
    random, size, price = np.random.default_rng(seed), 9, 12.0
    design, readings = random.normal(size=(size, 2)), random.normal(size=size)
    readings[:3] += design[:3] @ [9.0, -6.0]

    def objective(inside):
        return np.linalg.lstsq(design[inside], readings[inside])[1].sum() + price * (~inside).sum()

    choices = (np.arange(2**size)[:, None] >> np.arange(size) & 1).astype(bool)
    best = min((inside for inside in choices if inside.sum() > 2), key=objective)
    hat, everything = design @ np.linalg.pinv(design), np.ones(size, dtype=bool)
    start, trial = (Subset.of(hat, readings - hat @ readings, everything) for _ in range(2))
    sides, cost = np.zeros((3 + size + 30, size)), np.empty(3 + size + 30)
    rows, nothing = np.arange(size), np.zeros(size + 1, dtype=np.uint32)
    no_kinds = Groups(
        *[nothing] * 4,
        nothing[:2].reshape(1, 2),
        np.zeros((1, 7)),
        np.zeros(size),
        np.tile([-np.inf, np.inf], (size, 1)),
    )
    evidence = Evidence(np.ones(size), readings, *np.ones((2, size)), everything.copy())
    around = Surroundings(no_kinds, evidence, Labels.blank(size), rows, rows, np.full(size, -1))
    cost = cost[: search(start, trial, price, random.random((30, size)) < 0.5, around, sides, cost)]
    assert list(sides[cost.argmin()] > 0) == list(best)
    assert cost.min() == pytest.approx(objective(best) - objective(everything))


def test_the_kernels_give_the_same_estimate_as_plain_python():
    script = (
        "import helpers as h, pp_robust_se as rse;"
        "net = h.with_noise(h.fully_metered(h.solved(h.mesh())));"
        "h.spoil(net, 20, 30);"
        "print(*rse.Estimator(net, 'ltsr', zero_injection=[2]).run().vm_pu)"
    )
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1", "PYTHONPATH": os.path.dirname(h.__file__)}
    plain = subprocess.run(
        [sys.executable, "-c", script], env=environment, capture_output=True, text=True, check=True
    )
    compiled = []
    exec(script, {"print": lambda *values: compiled.extend(values)})
    np.testing.assert_allclose(np.array(plain.stdout.split(), dtype=float), compiled, atol=1e-10)
