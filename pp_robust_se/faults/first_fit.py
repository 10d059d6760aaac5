"""A first fit that survives readings which are off by orders of magnitude."""

from __future__ import annotations

import numpy as np

from pp_robust_se.faults.residuals import refit, rough_stopping
from pp_robust_se.fitting.gauss_newton import Fit
from pp_robust_se.fitting.problem import Frame, Problem
from pp_robust_se.numerics.kernel import Floats

_WILD = 200.0  # standard deviations; a zeroed PMU voltage leaves a few hundred
_OUTLIER = 30.0
_PATIENCE = 15  # iterations
_ROUNDS = 12


def is_absurd(log_vm: Floats, limit: float = 0.4) -> bool:
    """Tell whether many ln |V| are beyond `limit`, or any is far beyond. A few may well be."""
    size = abs(log_vm)
    return not size.max(initial=0.0) < limit + 0.6 or (size > limit).sum() > 0.05 * len(size)


def first_fit(problem: Problem, frame: Frame) -> Fit:
    """Fit all rows roughly; if wild readings wreck that, fit without them."""
    stopping = rough_stopping(problem)
    impatient = stopping._replace(maximum_iterations=min(stopping.maximum_iterations, _PATIENCE))
    plain = problem.fit(frame, stopping=impatient)
    root = np.sqrt(frame.readings.nominal)
    log_vm = plain.state[: problem.network.n_nodes, 1]
    tame = abs(plain.residual * root).max() < _WILD and not is_absurd(log_vm)
    if (tame and plain.converged) or stopping.maximum_iterations < 3:
        return plain
    robust = robust_fit(problem, frame)
    if robust.converged or not plain.converged:
        return robust
    return refit(problem, frame, root > 0, plain)


def robust_fit(problem: Problem, frame: Frame) -> Fit:
    """Find the wild readings by reweighting from a cold start, and fit the others roughly."""
    stopping, root = rough_stopping(problem), np.sqrt(frame.readings.nominal)
    fit = problem.solver.assess(frame.readings, problem.cold_start(frame, frame.readings, True))
    for number in range(_ROUNDS):
        misfit = problem.solver.currents.worst_of_phasor(abs(fit.residual) * root)
        scale = max(10.0, np.quantile(misfit[root > 0], 0.8) * 10 / 2**number)
        weight = frame.readings.nominal / (1 + (misfit / scale) ** 2)
        state = problem.fit(frame, weight, fit.state, stopping._replace(maximum_iterations=2)).state
        # A short fit reads currents in rectangular form, where a reversed one has a sound angle.
        fit = problem.solver.assess(frame.readings, state)
    return refit(problem, frame, abs(fit.residual) * root < _OUTLIER, fit)
