"""A customer's meter that is wired backwards, and that nothing else can stand in for.

Without it, only the voltages tell that customer's P, and next to nothing tells its Q, so the
estimate would be far worse than the readings allow. The row is marked as ever, and says that it is
used with the opposite sign.
"""

from __future__ import annotations

import numpy as np

from pp_robust_se.faults.explanation import Prices
from pp_robust_se.faults.kinds import sign
from pp_robust_se.faults.kinds.base import power_pairs
from pp_robust_se.faults.pricing import catalogue
from pp_robust_se.faults.residuals import examine
from pp_robust_se.faults.tuning import LEGIBLE, TIE
from pp_robust_se.fitting.problem import Problem, Solution
from pp_robust_se.metering.meters import P, Q

_IRREPLACEABLE = 10.0  # sensitivity: the other readings know its value three times less well


def with_signs_turned(problem: Problem, solution: Solution) -> Solution:
    """Move the state to where it fits such rows turned round."""
    fit, frame = solution.fit, solution.frame
    is_power = np.isin(problem.meters.quantity, (P, Q))
    if solution.bad is None or not (solution.bad & is_power & (fit.readings.weight == 0)).any():
        return solution
    exam = examine(problem, fit)
    labels = Prices(problem, frame, None).explain(exam).labels
    is_sign = np.array([kind is sign for kind in catalogue(problem.layout).kinds])
    turned = is_power & (labels.group >= 0) & is_sign[np.maximum(labels.hypothesis, 0)]
    turned &= np.isin(labels.group, labels.group[turned & solution.bad])
    turned &= exam.sensitivity > _IRREPLACEABLE
    if not turned.any():
        return solution
    # A reversed transformer turns Q too, which may be too small to have been rejected.
    active, reactive = power_pairs(problem.layout).T
    mates = reactive[turned[active] & exam.inside[reactive]]
    change = -2 * (fit.readings.value * np.sqrt(fit.readings.nominal))[mates]
    loss = change * (2 * exam.scaled[mates] + exam.sensitivity[mates] * change)
    mates = mates[(loss < TIE / 2) & (abs(change) > 2 * LEGIBLE)]
    turned[mates] = True
    value = np.where(turned, -fit.readings.value, fit.readings.value)
    weight = np.where(turned, fit.readings.nominal, fit.readings.weight)
    mended = frame._replace(readings=fit.readings._replace(value=value))
    better = problem.fit(mended, weight, fit.state)
    if better.converged and solution.suspect is not None:
        residual = problem.assess(fit.readings, better.state).residual
        solution.fit = fit._replace(state=better.state, residual=residual)
        solution.suspect[mates] = True
        solution.faults.append((turned, sign.NAME))
        solution.reasons.append((turned, "fits with the opposite sign, and is used so"))
    return solution
