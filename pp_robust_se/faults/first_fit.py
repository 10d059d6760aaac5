"""A first fit that survives readings which are off by orders of magnitude."""

from __future__ import annotations

import numpy as np

from pp_robust_se.faults.residuals import refit, rough_stopping
from pp_robust_se.faults.tuning import (
    LARGE,
    MODESTY,
    OUTLIER,
    PATIENCE,
    REWEIGHTINGS,
    STEADY_VOLTAGE,
    UNHARMED,
    WILD,
)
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
    log_vm = fit.state[: problem.network.n_nodes, 1]
    # The robust start is dear on a large grid, where a wrong switch or tap leaves such residuals.
    is_unharmed = len(fit.residual) > LARGE and abs(log_vm).max() < UNHARMED
    limit = WILD * (5 if is_unharmed else 1)
    return bool(fit.converged and worst < limit**2 and not is_absurd(log_vm))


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
    meters, readings = problem.meters, frame.readings
    # Else a precise meter that reads a thousand times too much would outvote any loose ones.
    flows = (meters.quantity > V) & ~meters.is_angle & (readings.nominal > 0)
    size = abs(readings.value) * flows
    size[flows] = size[flows].clip(np.quantile(size[flows], 0.9) if flows.any() else 0.0)
    # And a PMU's voltage would then outvote the flows.
    size[meters.quantity == V], size[meters.is_angle] = STEADY_VOLTAGE, 1.0
    modest = readings.nominal / (1 + readings.nominal * (MODESTY * size) ** 2)
    softened = frame._replace(readings=readings._replace(weight=modest, nominal=modest))
    soft = _reweighted(problem, softened, problem.cold_start(softened, softened.readings, True))
    near = abs(soft.residual) * np.sqrt(readings.nominal) < OUTLIER
    fit = refit(problem, frame, near | (abs(soft.residual) * np.sqrt(modest) < 3), soft)
    if is_tame(problem, fit):
        return fit
    sharp = _reweighted(problem, frame, soft.state)  # modesty has hidden a precise row's error
    other = refit(problem, frame, abs(sharp.residual) * np.sqrt(readings.nominal) < OUTLIER, sharp)
    if other.converged or not fit.converged:
        return other
    return refit(problem, frame, fit.readings.weight > 0, fit)


def _reweighted(problem: Problem, frame: Frame, state: Floats) -> Fit:
    """Take the weight from the rows that are far off, more strictly in each round."""
    readings, root = frame.readings, np.sqrt(frame.readings.nominal)
    fit = problem.assess(readings, state)
    short = rough_stopping(problem)._replace(maximum_iterations=2)
    for number in range(REWEIGHTINGS):
        misfit = problem.currents.worst_of_phasor(abs(fit.residual) * root)
        scale = max(3.0, np.quantile(misfit[root > 0], 0.8) * 10 / 2**number)
        state = problem.fit(
            frame, readings.nominal / (1 + (misfit / scale) ** 2), fit.state, short
        ).state
        # A short fit reads currents in rectangular form, where a reversed one has a sound angle.
        fit, before = problem.assess(readings, state), fit
        if scale == 3.0 and abs((fit.residual - before.residual) * root).max() < 1:
            break
    return fit
