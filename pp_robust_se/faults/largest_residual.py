"""The chi-square test, and removal of the largest normalized residual."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from pp_robust_se.faults.first_fit import first_fit, robust_fit
from pp_robust_se.faults.locality import independent, peaks
from pp_robust_se.faults.residuals import Examination, critical_rows, examine, refit
from pp_robust_se.faults.tuning import WEAK
from pp_robust_se.faults.verdict import verdict
from pp_robust_se.fitting.gauss_newton import Fit
from pp_robust_se.fitting.problem import Frame, Problem, Solution
from pp_robust_se.numerics.kernel import Integers

_ONE_AT_A_TIME = 3000  # rows: beyond this, errors that do not interact are removed together
_COMPARABLE = 0.6  # of the largest normalized residual


def remove_largest_residuals(
    problem: Problem, frame: Frame, threshold: float = 3.0, false_alarm: float = 0.05
) -> Solution:
    """Fit, and remove the largest normalized residual above `threshold` while the data look bad.

    They look bad if the objective fails the chi-square test at the level `false_alarm`, or if one
    residual is too large to be chance among so many: on a large grid, the first test is blind to
    single errors.
    """
    fit, removed_in = _remove(problem, frame, first_fit(problem, frame), threshold, false_alarm)
    if not fit.converged and removed_in.any():  # the errors that were left wrecked a refit
        fit = robust_fit(problem, frame)
        fit, removed_in = _remove(problem, frame, fit, threshold, false_alarm)
    return verdict(problem, frame, fit, removed_in=removed_in)


def _remove(
    problem: Problem, frame: Frame, fit: Fit, threshold: float, false_alarm: float
) -> tuple[Fit, Integers]:
    """Return the last fit, and the round in which each row was removed, or zero."""
    removed_in, rounds = np.zeros(len(frame.received), dtype=np.int64), 0
    while fit.converged:
        exam = examine(problem, fit)
        rows = _next_removals(problem, frame, exam, threshold, false_alarm)
        if not len(rows):
            break
        while True:
            inside = exam.inside.copy()
            inside[rows] = False
            fit = refit(problem, frame, inside, exam.fit)
            if len(rows) == 1 or (fit.converged and not examine(problem, fit).needed[rows].any()):
                break
            rows = rows[: len(rows) // 2]
        rounds += 1
        removed_in[rows] = rounds
    return fit, removed_in


def least_removed(
    objective: Any, freedom: Any, n_rows: Any, threshold: float, false_alarm: float
) -> Any:
    """Return the normalized residual beyond which a row is removed, for one fit or for many."""
    failed = objective > special.chdtri(np.maximum(freedom, 1), false_alarm)
    return np.where(failed, threshold, np.maximum(threshold, _unlikely(n_rows, false_alarm)))


def _unlikely(n_rows: Any, false_alarm: float) -> Any:
    return -special.ndtri(false_alarm / (2 * np.maximum(n_rows, 1)))


def _next_removals(
    problem: Problem, frame: Frame, exam: Examination, threshold: float, false_alarm: float
) -> Integers:
    size = exam.normalized * exam.inside
    if (exam.sensitivity[size > threshold] < WEAK).any():
        size[critical_rows(problem, frame, exam)] = 0.0
    n_rows, freedom = int(np.count_nonzero(exam.inside)), problem.freedom(exam.fit)
    excess = exam.fit.objective - special.chdtri(max(freedom, 1), false_alarm)
    unlikely = _unlikely(n_rows, false_alarm)
    least = float(least_removed(exam.fit.objective, freedom, n_rows, threshold, false_alarm))
    if size.max() <= least:
        return np.zeros(0, dtype=np.int64)
    if n_rows <= _ONE_AT_A_TIME:
        return np.array([size.round(9).argmax()])
    least = max(least, _COMPARABLE * size.max())
    rows = np.flatnonzero(size > least)
    rows = independent(problem, exam, peaks(problem, rows, size[rows]), least**2)
    removed_before = np.cumsum(size[rows] ** 2) - size[rows] ** 2
    return rows[(removed_before < excess) | (size[rows] > unlikely)]
