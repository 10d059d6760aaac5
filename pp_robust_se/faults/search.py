"""The default procedure: least trimmed squares, by local searches inside one global fit.

The objective is the sum of squares of the rows in the fit, plus a price for each row left out.
Every accepted move lowers it, so the search ends.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from pp_robust_se.faults.first_fit import first_fit
from pp_robust_se.faults.locality import independent, peaks, variables_of
from pp_robust_se.faults.neighbourhoods import Finding, Neighbourhoods
from pp_robust_se.faults.residuals import Examination, examine, refit
from pp_robust_se.faults.subsets import USUAL_ERROR, single_gains, surcharge
from pp_robust_se.faults.verdict import TIE, verdict
from pp_robust_se.fitting.gauss_newton import Fit
from pp_robust_se.fitting.problem import Frame, Problem, Solution
from pp_robust_se.numerics.kernel import Floats, Integers, Mask

_MANY = 64  # rows
_ALIKE = 0.25  # the cosine between two rows of the Jacobian
_MOST_FAILURES = 25  # so many only happen when the readings are hopeless
_CONFIRMED = 1.7  # a rejected row's sensitivity is below this if the others pin its value down
_FAINT = 1e-4  # the share of its weight with which an ammeter no longer holds a flow's direction


class Outcome(NamedTuple):
    """Where a search ended."""

    objective: float
    fit: Fit
    suspect: Mask | None


def estimate(
    problem: Problem, frame: Frame, areas: Neighbourhoods, threshold: float | None
) -> Solution:
    """Search for the bad rows, and estimate from the rest.

    An ammeter holds a flow in whichever direction it was first fitted, which no small move undoes.
    So if there are errors, a second search finds its first rows with the ammeters nearly left out.
    """

    def search(frame: Frame, fit: Fit) -> Outcome:
        return Search(problem, frame, areas, threshold).run(fit)

    best, readings = search(frame, first_fit(problem, frame)), frame.readings
    ammeters = problem.solver.currents.lone_magnitudes(readings)
    if len(ammeters) and not _is_sound(best.fit):
        weight = readings.weight.copy()
        weight[ammeters] *= _FAINT
        faint = frame._replace(readings=readings._replace(weight=weight, nominal=weight))
        guide = search(faint, first_fit(problem, faint)).fit
        if guide.converged:
            other = search(frame, refit(problem, frame, guide.readings.weight > 0, guide))
            best = other if other.objective < best.objective - 1 else best
        problem.solver.forget()
    return verdict(problem, frame, best.fit, best.suspect)


def _is_sound(fit: Fit) -> bool:
    inside = fit.readings.weight > 0
    complete = inside.sum() == np.count_nonzero(fit.readings.nominal)
    return bool(fit.converged and complete and fit.objective < inside.sum())


class Search:
    """The search for one frame's bad rows. A *move* is some rows that enter or leave the fit."""

    def __init__(
        self, problem: Problem, frame: Frame, areas: Neighbourhoods, threshold: float | None
    ) -> None:
        self._problem, self._frame, self._areas, self._threshold = problem, frame, areas, threshold
        self._n_rows = int(np.count_nonzero(frame.coverage.rows))
        self._searched = np.zeros(len(frame.received), dtype=bool)
        self._found: dict[int, Finding] = {}  # by seed
        self._failed: dict[frozenset[int], float] = {}  # moves, and what they really cost

    def run(self, fit: Fit) -> Outcome:
        """Improve a first fit until no neighbourhood has a better candidate."""
        if not fit.converged:
            return Outcome(np.inf, fit, None)
        exam = examine(self._problem, fit)
        while len(self._failed) < _MOST_FAILURES and (moves := self._propose(exam)):
            exam = examine(self._problem, self._apply(exam, moves))
        return Outcome(self._objective(exam.fit), exam.fit, self._suspects(exam))

    def _charge(self, n_rejected: int) -> float:
        """Return the total price of so many rejected rows.

        Unless the threshold is fixed, each costs the odds against one more bad row, given the share
        found so far: a threshold of 4.0 when 1 % are bad, and of 3.4 when 10 % are.
        """
        if self._threshold is not None:
            return n_rejected * self._threshold**2
        spread = 2 * USUAL_ERROR / np.sqrt(2 * np.pi)  # a good row's peak density over a bad one's
        log_prior = special.betaln(n_rejected + 0.5, max(self._n_rows, 100))
        return float(2 * (n_rejected * np.log(spread) - log_prior))

    def _objective(self, fit: Fit) -> float:
        rejected = np.flatnonzero(fit.readings.weight < fit.readings.nominal)
        errors = fit.residual[rejected] * np.sqrt(fit.readings.nominal[rejected])
        sides = np.full(len(rejected), -1.0)
        return fit.objective + self._charge(len(rejected)) + surcharge(errors, sides)

    def _propose(self, exam: Examination) -> list[Integers]:
        """Return the next moves, the most promising first."""
        rejected = np.flatnonzero(exam.rejected)
        price = self._charge(len(rejected) + 1) - self._charge(len(rejected))
        gain = np.empty(len(exam.inside))
        single_gains(exam.scaled, exam.sensitivity, exam.inside, price, gain)
        gain[rejected] = np.where(exam.needed[rejected], 1e12, gain[rejected] - 1e-3)
        gain[[row for move in self._failed if len(move) == 1 for row in move]] = 0.0
        eager = np.flatnonzero(gain > 0)
        if len(eager) > min(_MANY, self._n_rows / 200) or exam.needed[eager].any():
            return self._single_moves(exam, eager, gain, price)
        seeds = np.append(eager[np.argsort(-gain[eager])], self._doubtful(exam, rejected))
        return (
            self._searched_moves(exam, seeds, price)
            or self._single_moves(exam, eager, gain, price)
            or self._untried_rival(exam)
        )

    def _single_moves(
        self, exam: Examination, eager: Integers, gain: Floats, price: float
    ) -> list[Integers]:
        """Move the rows that gain most in their surroundings: concentration, with no search."""
        rows = peaks(self._problem, eager, gain[eager])
        if exam.needed[rows].any():
            return list(rows[exam.needed[rows], None])
        sensitivity = exam.sensitivity[rows]
        shaky = (sensitivity < 0.3) | (sensitivity > 3.0) | (len(rows) <= _MANY)
        safe = independent(self._problem, exam, rows[shaky], price)
        return list(rows[~shaky | np.isin(rows, safe), None])

    def _doubtful(self, exam: Examination, rejected: Integers) -> Integers:
        """Pick the rejected rows for which there may be another explanation."""
        fresh = ~self._searched[rejected]
        if len(rejected) <= _MANY:
            return rejected[fresh]
        variable, owner = variables_of(self._problem, rejected)
        crowd = np.bincount(variable, minlength=self._problem.layout.n_variables)
        crowded = np.bincount(owner, crowd[variable] > 1, len(rejected)) > 0
        return rejected[fresh & (crowded | (exam.sensitivity[rejected] > _CONFIRMED))]

    def _searched_moves(self, exam: Examination, seeds: Integers, price: float) -> list[Integers]:
        """Search around each seed, and keep the best findings that do not overlap."""
        findings: list[Finding] = []
        covered = np.zeros(len(self._searched), dtype=bool)
        for seed in seeds.tolist():
            if covered[seed]:
                continue
            rows, likeness = self._areas.around(exam, seed)
            self._searched[seed] = True
            if len(seeds) > _MANY and _is_plain(exam, rows[likeness > _ALIKE], price):
                self._found.pop(seed, None)
                continue
            crowd = rows[~exam.inside[rows]]
            if len(crowd) > (2 if len(seeds) > _MANY else 1):
                rows = self._areas.widened(exam, rows)
            finding = self._areas.search(exam, rows, price)
            self._searched[crowd] = covered[crowd] = True
            self._found |= dict.fromkeys([seed, *crowd.tolist()], finding)
            if len(finding.moves) and _key(finding.moves) not in self._failed:
                covered[finding.rows] = True
                findings.append(finding)
        moves, covered[:] = [], False
        for finding in sorted(findings, key=lambda finding: -finding.gain):
            self._searched[finding.rows] = False
            if not covered[finding.moves].any():
                covered[finding.rows] = True
                moves.append(finding.moves)
        return moves

    def _standing(self, exam: Examination) -> list[Finding]:
        """Return the findings that still hold: those that left a rejected row as it is."""
        return [
            finding
            for seed, finding in self._found.items()
            if self._searched[seed] and not exam.inside[seed] and not len(finding.moves)
        ]

    def _untried_rival(self, exam: Examination) -> list[Integers]:
        rivals = (finding.rival for finding in self._standing(exam))
        return [rows for rows in rivals if len(rows) and _key(rows) not in self._failed][:1]

    def _apply(self, exam: Examination, moves: list[Integers]) -> Fit:
        """Make the moves; if together they do not help, the better half of them, and so on."""
        before, best = self._objective(exam.fit), moves[0]
        while moves:
            inside, rows = exam.inside.copy(), np.concatenate(moves)
            inside[rows] = ~inside[rows]
            fit = refit(self._problem, self._frame, inside, exam.fit)
            cost = self._objective(fit) - before if fit.converged else np.inf
            if cost < -1e-6:
                return fit
            moves = moves[: len(moves) // 2]
        self._failed[_key(best)] = cost
        return exam.fit

    def _suspects(self, exam: Examination) -> Mask:
        suspect = np.zeros(len(exam.inside), dtype=bool)
        for finding in self._standing(exam):
            suspect[finding.tied] = True
            suspect[finding.rival] |= self._failed.get(_key(finding.rival), np.inf) < TIE
        return suspect


def _key(move: Integers) -> frozenset[int]:
    return frozenset(move.tolist())


def _is_plain(exam: Examination, rows: Integers, price: float) -> bool:
    """Tell whether the first row is a lone error that the others, at peace, plainly contradict."""
    seed, others = rows[0], rows[1:]
    return bool(
        not exam.inside[seed]
        and exam.normalized[seed] ** 2 > price
        and exam.sensitivity[seed] < 3.0
        and exam.inside[others].all()
        and exam.normalized[others].max(initial=0.0) < 3.0
    )
