"""The default procedure: a first fit, the search for faults at the true scale, and the verdict."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pp_robust_se.faults.explanation import Explanation
from pp_robust_se.faults.first_fit import first_fit, is_tame, robust_fit
from pp_robust_se.faults.haste import Haste
from pp_robust_se.faults.kinds import station
from pp_robust_se.faults.neighbourhoods import Neighbourhoods
from pp_robust_se.faults.noise import NoiseScale
from pp_robust_se.faults.residuals import Examination, examine, refit, rough_stopping
from pp_robust_se.faults.search import Outcome, Search
from pp_robust_se.faults.tuning import (
    CONFIRMED,
    FAINT,
    MANY,
    MARGINAL,
    MOST_REJECTED,
    RESCALINGS,
    STRAINED,
    VAST,
)
from pp_robust_se.faults.verdict import verdict
from pp_robust_se.fitting.gauss_newton import Fit
from pp_robust_se.fitting.problem import Frame, Problem, Solution
from pp_robust_se.metering.meters import V
from pp_robust_se.methods.ltsr.options import LtsrOptions
from pp_robust_se.numerics.kernel import Integers, Mask

_SAMPLES = 8


class LocalProcedure:
    """Estimates frame after frame, starting from the last one's faults and scale of std_dev."""

    def __init__(self, problem: Problem, options: LtsrOptions) -> None:
        self._problem, self._threshold = problem, options.threshold
        self.rescales = options.rescale_std_dev and options.threshold is None
        self._options = options
        self.noise = NoiseScale(problem.meters)
        self._lasting: Mask | None = None
        self._suspects = np.zeros(0, dtype=np.int64)  # of the last frame; these are searched again
        self._haste: Haste | None = None  # after a frame with very many faults

    @cached_property
    def _areas(self) -> Neighbourhoods:
        problem, options = self._problem, self._options
        return Neighbourhoods(problem, options.samples or _SAMPLES, options.seed)

    def resume(self, rejected: Mask) -> None:
        """Start the next frame from these faults."""
        self._lasting = rejected

    def reset(self) -> None:
        """Forget the faults and the scale."""
        self._lasting = self._haste = None
        self.noise.reset()

    def estimate(self, given: Frame) -> Solution:
        """Search for the faults, and estimate from the other rows."""
        problem, frame = self._problem, self.noise.scaled(given)
        resumed = self._resumed(frame)
        fit = resumed.fit if resumed else first_fit(problem, frame)
        lasting, self._lasting, outcome = self._lasting if resumed else None, None, None
        if fit.converged:
            frame, outcome = self._at_true_scale(given, resumed or examine(problem, fit), lasting)
        # Among very many faults, the robust start would double the work for one of them.
        if outcome and outcome.best.n_faults <= VAST and not resumed and outcome.best.is_outlandish:
            outcome = self._or_from(frame, robust_fit(problem, frame), outcome)
        if outcome is not None:
            outcome = self._without_dark_stations(frame, outcome)
        if outcome is None or not _is_sound(outcome.best.exam.fit):
            outcome = self._with_faint_ammeters(frame, outcome)
        if outcome is None:
            return Solution(frame, fit)
        best, rivals = outcome
        known = best if best.n_faults > VAST else None
        solution = verdict(
            problem, frame, best.exam.fit, rivals=rivals, threshold=self._threshold, known=known
        )
        if solution.fit.converged:
            solution.cost += self.noise.surcharge(best.exam)
            solution.notes += self.noise.news()
            solution.rescaled = self.noise.factor is not None
            self._remember(solution, known, lasting)
        return solution

    def _remember(self, solution: Solution, vast: Explanation | None, before: Mask | None) -> None:
        """Keep a frame's faults, and the earlier ones of the rows that it did not receive."""
        assert solution.bad is not None and solution.suspect is not None
        self._suspects = np.flatnonzero(solution.suspect)
        self._lasting = solution.bad if vast is None else vast.exam.rejected
        if before is not None:
            self._lasting = self._lasting | (before & ~solution.frame.received)
        if vast is None:
            self._haste = None
        else:
            self._haste = self._haste or Haste(self._problem, vast.exam, self._threshold)
            self._haste.note(vast.exam, np.flatnonzero(vast.bond >= 0))

    def _resumed(self, frame: Frame) -> Examination | None:
        """Fit without the last frame's bad rows, unless most of them have recovered."""
        problem, lasting, nominal = self._problem, self._lasting, frame.readings.nominal
        if lasting is None or problem.state is None:
            return None
        if not (lasting := lasting & frame.received).any():
            return None
        fit = problem.fit(frame, nominal * ~lasting, stopping=rough_stopping(problem))
        misfit = abs(fit.residual[lasting]) * np.sqrt(nominal[lasting])
        if not is_tame(problem, fit) or np.median(misfit) < 3:
            return None
        return self._haste.concentrate(frame, fit) if self._haste else examine(problem, fit)

    def _at_true_scale(
        self, given: Frame, exam: Examination, lasting: Mask | None
    ) -> tuple[Frame, Outcome]:
        """Search, and again for as long as the residuals ask for another scale of std_dev."""
        problem, noise = self._problem, self.noise
        frame, fresh = noise.scaled(given), False

        def rescaled(exam: Examination, searched: bool) -> Examination | None:
            nonlocal frame, fresh
            if not (self.rescales and noise.adjust(exam, searched, fresh)):
                return None
            frame, fresh = noise.scaled(given), True
            return examine(problem, refit(problem, frame, exam.inside, exam.fit))

        for _ in range(RESCALINGS):
            if (better := rescaled(exam, searched=False)) is None:
                break
            exam = better
        settled = None
        if lasting is not None and not fresh and np.count_nonzero(exam.rejected) > MANY:
            settled = exam.rejected & lasting & (exam.normalized > STRAINED)
            settled[self._suspects] = False
        elif np.count_nonzero(exam.normalized > MARGINAL) > 2 * VAST:
            exam = Haste(problem, exam, self._threshold).concentrate(frame, exam.fit)
        for left in reversed(range(RESCALINGS + 1)):
            search = Search(problem, frame, self._areas, self._threshold)
            best = search.concentrate(exam)
            early = left > 1 and best.n_faults > MOST_REJECTED / 5 * len(exam.inside)
            if not early or (better := rescaled(best.exam, searched=True)) is None:
                outcome = search.run(best, settled)
                if not left or (better := rescaled(outcome.best.exam, searched=True)) is None:
                    break
            exam, settled = better, None
        return frame, outcome

    def _without_dark_stations(self, frame: Frame, outcome: Outcome) -> Outcome | None:
        """Search again without the stations that read only zeros, if some of those are believed.

        On a feeder, loose rows give way to them, so far that no small move leads back.
        """
        problem, exam = self._problem, outcome.best.exam
        if not (problem.meters.quantity[exam.rejected] == V).any():
            return outcome
        dark = station.dark(problem.meters, frame.readings)
        if not (dark & exam.inside & (exam.sensitivity < 1 / CONFIRMED)).any():
            return outcome
        fit = first_fit(problem, _faint(frame, dark, FAINT**2))
        fit = refit(problem, frame, (fit.readings.weight > 0) & ~dark, fit)
        return self._or_from(frame, fit, outcome)

    def _with_faint_ammeters(self, frame: Frame, outcome: Outcome | None) -> Outcome | None:
        """Search again from the rows that are chosen with the ammeters nearly left out.

        An ammeter holds a flow in whichever direction it was first fitted, which no small move
        undoes.
        """
        problem = self._problem
        ammeters = problem.ammeters(frame.readings)
        if not len(ammeters):
            return outcome
        faint = _faint(frame, ammeters, FAINT)
        fit = first_fit(problem, faint)
        if fit.converged:
            guide = self._search(faint, examine(problem, fit)).best.exam
            fit = refit(problem, frame, guide.inside, guide.fit)
        return self._or_from(frame, fit, outcome)

    def _or_from(self, frame: Frame, fit: Fit, outcome: Outcome | None) -> Outcome | None:
        """Search from another first fit, and return the better outcome."""
        if fit.converged:
            other = self._search(frame, examine(self._problem, fit))
            if outcome is None or other.best.cost < outcome.best.cost - 1:
                outcome = other
        self._problem.forget()
        return outcome

    def _search(self, frame: Frame, exam: Examination) -> Outcome:
        search = Search(self._problem, frame, self._areas, self._threshold)
        return search.run(search.concentrate(exam))


def _faint(frame: Frame, rows: Mask | Integers, share: float) -> Frame:
    weight = frame.readings.weight.copy()
    weight[rows] *= share
    return frame._replace(readings=frame.readings._replace(weight=weight, nominal=weight))


def _is_sound(fit: Fit) -> bool:
    inside = fit.readings.weight > 0
    complete = inside.sum() == np.count_nonzero(fit.readings.nominal)
    return bool(fit.converged and complete and fit.objective < inside.sum())
