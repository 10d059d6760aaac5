"""Each reading of a sample against what the other readings of its frame say."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np

from pp_robust_se.errors import EstimationError
from pp_robust_se.faults.lasting.sample import Frames
from pp_robust_se.faults.residuals import Examination, examine, rough_stopping
from pp_robust_se.fitting.problem import Frame, Problem
from pp_robust_se.numerics.kernel import Floats, Mask

# Readings that are plainly off stay out of a frame's fit. Doubtful ones go back in: which of them
# is at fault is for the whole series to say.
_FAR, _BACK, _OUT = 6.0, 5.0, 7.0
_ATTEMPTS = 4
_KEPT_ROWS = 200_000  # of all copies of problems
_UNCHECKED = 1e-3  # precision


class Refits:
    """Least-squares fits of sampled frames, without the readings that are set aside.

    Arrays are (frames, rows), in units of each row's std_dev.

    Attributes
    ----------
    reading, estimate
    error
        The reading less what the others say.
    precision
        1 / the variance of `error` for a sound meter: 1 if the others know its value exactly, and
        0 if they say nothing of it, or if it was not received or only held.
    """

    def __init__(self, frames: Frames, std_dev: Floats) -> None:
        self._frames, self._std_dev = frames, std_dev
        self.reading = np.clip(frames.values[:, : len(std_dev)] / std_dev, -1e30, 1e30)
        self.error, self.precision = np.zeros((2, *self.reading.shape))
        self.estimate = np.full(self.reading.shape, np.nan)
        self._aside, self._wild = np.zeros((2, *self.reading.shape), dtype=bool)
        self._copies: dict[Any, Problem] = {}
        self._prepared: dict[int, tuple[Frame, Floats]] = {}
        for at in range(len(frames.position)):
            self._prepare(at)

    def set_aside(self, aside: Mask) -> None:
        """Fit again, leaving out these readings."""
        changed, self._aside = (aside != self._aside).any(axis=1), aside
        for at in list(self._prepared):
            if changed[at]:
                self._refit(at)

    def _problem(self, at: int) -> Problem:
        """Return a copy of a frame's problem, since the estimator may go on with its own."""
        given = self._frames.problem[at]
        key = getattr(given, "changes", id(given))  # to the net, if there are any
        if (problem := self._copies.pop(key, None)) is None:
            problem = copy.deepcopy(given, {id(layout := given.layout): layout})
        self._copies[key] = problem
        if len(self._copies) > max(2, _KEPT_ROWS // len(self._std_dev)):
            del self._copies[next(iter(self._copies))]
        return problem

    def _prepare(self, at: int) -> None:
        problem, width = self._problem(at), len(self._std_dev)
        values = problem.meters.padded(self._frames.values[at].clip(-1e30, 1e30))
        try:
            frame = problem.frame(values)
        except EstimationError:  # as when PMUs alone carry the state on from the last scan
            return
        state = np.nan_to_num(self._frames.state[at, : problem.layout.n_variables])
        residual = problem.assess(frame.readings, state).residual
        size = (abs(residual) * np.sqrt(frame.readings.nominal))[:width]
        self._wild[at] = size > _FAR * _spread(size)
        self._prepared[at] = frame, state
        self._refit(at)

    def _refit(self, at: int) -> None:
        problem, (frame, state) = self._problem(at), self._prepared[at]
        width, wild, aside = len(self._std_dev), self._wild[at], self._aside[at]
        self.precision[at] = self.error[at] = 0.0
        for attempt in range(_ATTEMPTS):
            weight = frame.readings.nominal.copy()
            weight[:width][wild | aside | self._frames.held[at]] = 0.0
            fit = problem.fit(frame, weight, state, rough_stopping(problem))
            if not fit.converged:
                return
            exam, state = examine(problem, fit), fit.state
            size = exam.normalized[:width] / _spread(exam.normalized)
            back, inner = wild & ~aside & (size < _BACK), size * exam.inside[:width]
            if attempt + 1 == _ATTEMPTS or not (back.any() or inner.max() > _OUT):
                break
            wild[back] = False
            wild[inner.argmax()] |= inner.max() > _OUT
        self._prepared[at] = frame, state
        self._store(at, problem, exam)

    def _store(self, at: int, problem: Problem, exam: Examination) -> None:
        width, inside = len(self._std_dev), exam.inside
        sensitivity = np.maximum(exam.sensitivity, 1e-12)
        precision = np.where(inside, sensitivity, 1 / sensitivity)[:width]
        error = np.where(inside, exam.scaled / sensitivity, exam.scaled)[:width]
        unit = self._std_dev * problem.meters.scale[:width]
        root = np.sqrt(exam.fit.readings.nominal[:width]) * unit
        checked = (root > 0) & (precision > _UNCHECKED) & ~self._frames.held[at]
        self.precision[at, checked] = (precision * root**2)[checked]
        self.error[at, checked] = np.clip(error[checked] / root[checked], -1e30, 1e30)
        residual = np.where(root > 0, exam.fit.residual[:width], np.nan)
        self.estimate[at] = (exam.fit.readings.value[:width] - residual) / unit


class Likeness:
    """How alike the rows' tests are, when all readings take part but those set aside."""

    def __init__(self, refits: Refits) -> None:
        self._refits = refits
        self._at, self._root, self._spread = -1, np.zeros(0), np.zeros(0)
        self._problem: Problem

    def of(self, row: int, frames: slice) -> tuple[Floats, float]:
        """Return each row's correlation with one, unsigned, in one of some frames.

        The second value is the share of the variance of that row's test that forecasts make up.
        """
        refits, width = self._refits, len(self._refits._std_dev)
        usable = frames.start + np.flatnonzero(refits.precision[frames, row] > 0)
        if not len(usable):
            return np.zeros(width), 0.0
        if self._at not in usable:
            gaps = refits._frames.gaps[usable]
            fullest = usable[gaps == gaps.min()]
            self._linearize(int(fullest[len(fullest) // 2]))
        force = np.zeros(len(self._root))
        force[row] = self._root[row]
        shared = abs(self._problem.response(force)) * self._root / self._spread[row]
        return np.minimum(shared / self._spread, 1.0)[:width], float((shared[width:] ** 2).sum())

    def _linearize(self, at: int) -> None:
        problem = self._problem = self._refits._problem(at)
        frame, state = self._refits._prepared[at]
        weight, aside = frame.readings.nominal.copy(), self._refits._aside[at]
        weight[: len(aside)][aside] = 0.0
        problem.fit(frame, weight, state, rough_stopping(problem))  # which loads its forecasts
        fit = problem.assess(frame.readings._replace(weight=weight), state)
        problem.forget()
        sensitivity = 1 - weight * problem.row_variance(fit)
        self._at, self._root = at, np.sqrt(weight)
        self._spread = np.sqrt(np.where(sensitivity > 1e-6, sensitivity, np.inf))


def _spread(sizes: Floats) -> float:
    """Tell by how much a frame's residuals are larger than the std_dev allow, if at all."""
    sizes = sizes[sizes > 0]
    if len(sizes) < 20:
        return 1.0
    return max(1.0, float(np.partition(sizes, len(sizes) // 2)[len(sizes) // 2]))
