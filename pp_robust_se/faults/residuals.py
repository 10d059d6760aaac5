"""Residuals in units of their own standard deviation, and the rows that cannot be tested."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pp_robust_se.faults.tuning import UNTESTABLE, WEAK
from pp_robust_se.fitting.gauss_newton import Fit
from pp_robust_se.fitting.pace import Stopping
from pp_robust_se.fitting.problem import Frame, Problem
from pp_robust_se.numerics.kernel import Floats, Integers, Mask, kernel
from pp_robust_se.numerics.model import Readings


class Examination(NamedTuple):
    """Every row of a fit. Rows that take no part have zeros."""

    fit: Fit
    inside: Mask  # has weight in the fit
    scaled: Floats  # residual / std_dev
    sensitivity: Floats  # variance of `scaled`: 1 - leverage inside the fit, 1 + leverage outside
    normalized: Floats  # |scaled| / sqrt(sensitivity); zero if untestable

    @property
    def rejected(self) -> Mask:
        """The rows that could take part, but were left out."""
        return ~self.inside & (self.fit.readings.nominal > 0)

    @property
    def needed(self) -> Mask:
        """The rejected rows without which the others do not determine the state."""
        return self.sensitivity > 1 / UNTESTABLE


def examine(problem: Problem, fit: Fit, drift: float = 2e-2) -> Examination:
    """Normalize the residuals of the latest fit, whose rows have their full weight or none.

    The variances may come from a factor made up to `drift` away from the state.
    """
    variance = problem.row_variance(fit, drift)
    scaled, sensitivity, normalized = (np.empty(len(variance)) for _ in range(3))
    # What a further step would take from the residuals is tiny, but so is a weak row's variance.
    residual = fit.residual - problem.response(fit.readings.weight * fit.residual)
    _normalize(fit.readings, residual, variance, scaled, sensitivity, normalized)
    return Examination(fit, fit.readings.weight > 0, scaled, sensitivity, normalized)


@kernel
def _normalize(
    readings: Readings,
    residual: Floats,
    variance: Floats,
    scaled: Floats,
    sensitivity: Floats,
    normalized: Floats,
) -> None:
    for row in range(len(residual)):
        leverage = readings.nominal[row] * variance[row]
        own = 1 - leverage if readings.weight[row] > 0 else 1 + leverage
        scaled[row] = residual[row] * math.sqrt(readings.nominal[row])
        sensitivity[row] = own if readings.nominal[row] > 0 else 0.0
        normalized[row] = abs(scaled[row]) / math.sqrt(own) if own > UNTESTABLE else 0.0


def critical_rows(problem: Problem, frame: Frame, exam: Examination) -> Mask:
    """Mark the rows of the fit in which no error could be detected."""
    weak = exam.inside & (exam.sensitivity < WEAK)
    critical = weak & (exam.sensitivity <= UNTESTABLE)
    if (weak & ~critical).any() and problem.options.model == "ac":
        critical |= weak & frame.coverage.critical(problem.plan, exam.inside)
    return critical


def joint_leverage(problem: Problem, exam: Examination, rows: Integers) -> Floats:
    """Return the dense hat matrix of a few rows of the latest fit, in standard deviations."""
    scale = np.sqrt(exam.fit.readings.nominal[rows])
    slots = problem.layout.rows.slot[rows].astype(np.int64)
    return problem.gain.joint_covariance(slots) * (scale * scale[:, None])


def hat_product(problem: Problem, exam: Examination, rows: Integers, numbers: Floats) -> Floats:
    """Multiply some columns of the latest fit's hat matrix, in standard deviations, by numbers."""
    scale, force = np.sqrt(exam.fit.readings.nominal), np.zeros(len(exam.inside))
    force[rows] = scale[rows] * numbers
    return problem.response(force) * scale


def refit(problem: Problem, frame: Frame, inside: Mask, fit: Fit, rough: bool = True) -> Fit:
    """Fit the rows `inside`, starting at an earlier fit."""
    stopping = rough_stopping(problem) if rough else problem.stopping
    return problem.fit(frame, frame.readings.nominal * inside, fit.state, stopping)


def rough_stopping(problem: Problem) -> Stopping:
    """Stop as soon as the residuals are good enough to compare."""
    return problem.stopping._replace(tolerance=max(1e-3, problem.stopping.tolerance), rough=True)
