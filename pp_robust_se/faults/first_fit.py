"""A first fit that survives readings which are off by orders of magnitude."""

from __future__ import annotations

import numpy as np

from pp_robust_se.faults.residuals import refit, rough_stopping
from pp_robust_se.faults.tuning import MODESTY, OUTLIER, PATIENCE, REWEIGHTINGS, WILD
from pp_robust_se.fitting.gauss_newton import Fit
from pp_robust_se.fitting.problem import Frame, Problem
from pp_robust_se.metering.meters import V
from pp_robust_se.numerics.kernel import Floats


def is_absurd(log_vm: Floats, limit: float = 0.4) -> bool:
    """Tell whether many ln |V| are beyond `limit`, or any is far beyond. A few may well be."""
    size = abs(log_vm)
    return not size.max(initial=0.0) < limit + 0.6 or (size > limit).sum() > 0.05 * len(size)


def is_tame(problem: Problem, fit: Fit) -> bool:
    """Tell whether a fit converged, with no wild reading among its rows."""
    worst = (fit.residual**2 * fit.readings.weight).max()
    absurd = is_absurd(fit.state[: problem.network.n_nodes, 1])
    return bool(fit.converged and worst < WILD**2 and not absurd)


def first_fit(problem: Problem, frame: Frame) -> Fit:
    """Fit all rows roughly; if wild readings wreck that, fit without them."""
    stopping = rough_stopping(problem)
    impatient = stopping._replace(maximum_iterations=min(stopping.maximum_iterations, PATIENCE))
    plain = problem.fit(frame, stopping=impatient)
    if is_tame(problem, plain) or stopping.maximum_iterations < 3:
        return plain
    robust = robust_fit(problem, frame)
    if robust.converged or not plain.converged:
        return robust
    return refit(problem, frame, frame.readings.nominal > 0, plain)


def robust_fit(problem: Problem, frame: Frame) -> Fit:
    """Find the wild readings by reweighting from a cold start, and fit the others roughly."""
    stopping, meters, readings = rough_stopping(problem), problem.meters, frame.readings
    # Else a precise meter that reads a thousand times too much would outvote any loose ones.
    flows = (meters.quantity > V) & ~meters.is_angle & (readings.nominal > 0)
    size = abs(readings.value) * flows
    size[flows] = size[flows].clip(np.quantile(size[flows], 0.9) if flows.any() else 0.0)
    modest = readings.nominal / (1 + readings.nominal * (MODESTY * size) ** 2)
    root, readings = np.sqrt(modest), readings._replace(weight=modest, nominal=modest)
    softened = frame._replace(readings=readings)
    fit = problem.assess(readings, problem.cold_start(softened, readings, True))
    for number in range(REWEIGHTINGS):
        misfit = problem.currents.worst_of_phasor(abs(fit.residual) * root)
        scale = max(3.0, np.quantile(misfit[root > 0], 0.8) * 10 / 2**number)
        weight = modest / (1 + (misfit / scale) ** 2)
        short = stopping._replace(maximum_iterations=2)
        # A short fit reads currents in rectangular form, where a reversed one has a sound angle.
        fit, before = (
            problem.assess(readings, problem.fit(softened, weight, fit.state, short).state),
            fit,
        )
        if scale == 3.0 and abs((fit.residual - before.residual) * root).max() < 1:
            break
    near = abs(fit.residual) * np.sqrt(frame.readings.nominal) < OUTLIER
    return refit(problem, frame, near | (abs(fit.residual) * root < 3), fit)
