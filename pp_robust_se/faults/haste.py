"""Moves among very many faults, chosen by leverages that are no longer fresh.

A selected inverse costs more than a fit. Errors act locally, so most rows keep their leverage from
round to round and from frame to frame. Where it has risen, a row is slower to change sides than it
should be, and is left to the search.
"""

from __future__ import annotations

import numpy as np

from pp_robust_se.faults.explanation import price_of_next
from pp_robust_se.faults.locality import peaks
from pp_robust_se.faults.residuals import Examination, examine, refit
from pp_robust_se.faults.tuning import HASTY_ROUNDS, MANY, SHAKY, UNTESTABLE
from pp_robust_se.fitting.gauss_newton import Fit
from pp_robust_se.fitting.problem import Frame, Problem
from pp_robust_se.numerics.kernel import Floats, Integers, kernel
from pp_robust_se.numerics.model import Readings


@kernel
def _note(readings: Readings, sensitivity: Floats, outside: Floats) -> None:
    for row in range(len(outside)):
        own = sensitivity[row]
        if readings.nominal[row] > 0:
            outside[row] = 1 / max(own, UNTESTABLE) if readings.weight[row] > 0 else own


@kernel
def _squares(readings: Readings, residual: Floats, outside: Floats, square: Floats) -> None:
    """Write the squared normalized residuals."""
    for row in range(len(square)):
        scale = outside[row] if readings.weight[row] > 0 else 1 / outside[row]
        square[row] = residual[row] ** 2 * readings.nominal[row] * scale


class Haste:
    """Remembers the sensitivity that each row has outside a fit, whichever side it was on."""

    def __init__(self, problem: Problem, exam: Examination, threshold: float | None) -> None:
        self._problem, self._threshold = problem, threshold
        self._outside = np.full(len(exam.inside), np.nan)
        self.note(exam, np.zeros(0, dtype=np.int64))

    def note(self, exam: Examination, held: Integers) -> None:
        """Take the leverages of a fit's rows. Those `held` were rejected as groups, and stay."""
        _note(exam.fit.readings, exam.sensitivity, self._outside)
        self._held = held

    def concentrate(self, frame: Frame, fit: Fit) -> Examination:
        """Move the well-tested rows that are eager to, and examine the fit afresh."""
        problem = self._problem
        square, n_rows = np.empty(len(fit.residual)), int(np.count_nonzero(frame.coverage.rows))
        for _ in range(HASTY_ROUNDS):
            inside = fit.readings.weight > 0
            out = np.flatnonzero(~inside & (fit.readings.nominal > 0))
            price = price_of_next(n_rows, len(out), self._threshold)
            _squares(fit.readings, fit.residual, self._outside, square)
            square[out] = 2 * price - square[out]  # so that it is large where they gain by moving
            square[self._held] = 0.0
            eager = np.flatnonzero(square > price)
            rows = peaks(problem, eager, square[eager])
            rows = rows[self._outside[rows] < 2 * SHAKY]
            if not len(rows):
                break
            inside[rows] = ~inside[rows]
            if not (moved := refit(problem, frame, inside, fit)).converged:
                break
            fit = moved
            if len(rows) < MANY:
                break
        return examine(problem, fit)
