"""The search for the cheapest explanation of a frame, by local searches inside one global fit.

The cost is the sum of squares of the rows in the fit, plus a price for each fault. Every accepted
move lowers it, so the search ends.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pp_robust_se.faults.explanation import Explanation, Prices
from pp_robust_se.faults.locality import independent, peaks, variables_of
from pp_robust_se.faults.neighbourhoods import Finding, Neighbourhoods
from pp_robust_se.faults.residuals import Examination, examine, refit
from pp_robust_se.faults.subsets import single_gains
from pp_robust_se.faults.tuning import (
    ALIKE,
    AMPLE_ROWS,
    CONFIRMED,
    LARGEST_NEIGHBOURHOOD,
    MANY,
    MARGINAL,
    MOST_FAILURES,
    NEIGHBOURHOOD,
    SHAKY,
    SURELY_NEEDED,
    TIE,
    TRIFLE,
    VAST,
)
from pp_robust_se.fitting.problem import Frame, Problem
from pp_robust_se.numerics.kernel import Floats, Integers, Mask

_URGENT = 1e12  # the gain of a row that the fit cannot do without


class Outcome(NamedTuple):
    """Where a search ended."""

    best: Explanation
    rivals: list[Integers]  # the moves to explanations that are nearly as good


class Search:
    """The search for one frame's faults. A *move* is some rows that enter or leave the fit."""

    def __init__(
        self, problem: Problem, frame: Frame, areas: Neighbourhoods, threshold: float | None
    ) -> None:
        self._problem, self._frame, self._areas = problem, frame, areas
        self._prices = Prices(problem, frame, threshold)
        self._n_rows = int(np.count_nonzero(frame.coverage.rows))
        self._is_ample = self._n_rows > AMPLE_ROWS * problem.layout.n_variables
        self._searched = np.zeros(len(frame.received), dtype=bool)
        self._found: dict[int, Finding] = {}  # by seed
        self._failed: dict[frozenset[int], float] = {}  # moves, and what they really cost

    def concentrate(self, exam: Examination) -> Explanation:
        """Move single rows, with no search, for as long as many of them are eager to."""
        best = self._prices.explain(exam)
        while len(self._failed) < MOST_FAILURES and (moves := self._propose(best, search=False)):
            best = self._apply(best, moves)
        return best

    def run(self, best: Explanation, settled: Mask | None = None) -> Outcome:
        """Improve on the latest fit until no neighbourhood has a better candidate.

        The rejected rows `settled` get no search of their own, unless something changes nearby.
        """
        if settled is not None:
            self._searched |= settled
        while len(self._failed) < MOST_FAILURES and (moves := self._propose(best, search=True)):
            best = self._apply(best, moves)
        return Outcome(best, self._rivals(best.exam))

    def _propose(self, best: Explanation, search: bool) -> list[Integers]:
        """Return the next moves, the most promising first."""
        exam, rejected = best.exam, np.flatnonzero(best.exam.rejected)
        gain = np.empty(len(exam.inside))
        single_gains(exam.scaled, exam.sensitivity, exam.inside, best.price, gain)
        gain[rejected] = np.where(best.labels.group[rejected] >= 0, 0.0, gain[rejected] - 1e-3)
        size, sensitivity = exam.normalized[rejected], exam.sensitivity[rejected]
        needed = exam.needed[rejected] & ((size**2 < best.price) | (sensitivity > SURELY_NEEDED))
        gain[rejected[needed]] = _URGENT * (1 + 1 / (1 + size[needed]))
        gain[[row for move in self._failed if len(move) == 1 for row in move]] = 0.0
        eager = seeds = np.flatnonzero(gain > 0)
        if vast := best.n_faults > VAST:
            gain[gain < TRIFLE] = 0.0
            eager = seeds = eager[gain[eager] > 0]
            if MANY < len(eager) < 16 * MANY:
                seeds = peaks(self._problem, eager, gain[eager])
        if len(seeds) > min(MANY, self._n_rows / 200) or gain[seeds].max(initial=0) > _URGENT:
            return self._single_moves(best, eager, gain)
        if not search:
            return []
        seeds = seeds[np.argsort(-gain[seeds])]
        if not vast or np.count_nonzero(gain[seeds] > 4 * best.price) < MANY:
            seeds = np.append(seeds, self._doubtful(exam, rejected))  # else much will yet change
        return (
            self._searched_moves(best, seeds, gain)
            or self._single_moves(best, eager, gain)
            or self._untried_rival(exam)
        )

    def _single_moves(self, best: Explanation, eager: Integers, gain: Floats) -> list[Integers]:
        """Move the rows that gain most in their surroundings: concentration, with no search."""
        if not len(eager):
            return []
        exam, rows = best.exam, peaks(self._problem, eager, gain[eager])
        if gain[rows[0]] > _URGENT and exam.needed[rows].any():
            return list(rows[exam.needed[rows], None])
        sensitivity = exam.sensitivity[rows]
        shaky = (sensitivity < SHAKY / 10) | (sensitivity > SHAKY) | (len(rows) <= MANY)
        safe = independent(self._problem, exam, rows[shaky], best.price)
        return list(rows[~shaky | np.isin(rows, safe), None])

    def _doubtful(self, exam: Examination, rejected: Integers) -> Integers:
        """Pick the rejected rows for which there may be another explanation."""
        fresh = ~self._searched[rejected]
        if len(rejected) <= MANY or not fresh.any():
            return rejected[fresh]
        variable, owner = variables_of(self._problem, rejected)
        crowd = np.bincount(variable, minlength=self._problem.layout.n_variables)
        crowded = np.bincount(owner, crowd[variable] > 1, len(rejected)) > 0
        crowded &= exam.normalized[rejected] > MARGINAL * (len(rejected) > VAST)
        return rejected[fresh & (crowded | (exam.sensitivity[rejected] > CONFIRMED))]

    def _searched_moves(self, best: Explanation, seeds: Integers, gain: Floats) -> list[Integers]:
        """Search around each seed, and keep the best findings that do not overlap."""
        exam, findings, vast = best.exam, [], best.n_faults > VAST
        many = vast or len(seeds) > MANY
        covered = np.zeros(len(self._searched), dtype=bool)
        if many:
            plain = self._areas.are_plain(exam, seeds, SHAKY if self._is_ample else CONFIRMED)
            self._searched[seeds[plain]] = True
            for seed in self._found.keys() & seeds[plain].tolist():
                del self._found[seed]
            lone = seeds[plain & (gain[seeds] > 0), None]
            findings += [Finding(row, row, gain[row[0]], [], row[:0]) for row in lone]
            seeds = seeds[~plain]
        for seed in seeds.tolist():
            if covered[seed]:
                continue
            rows, likeness = self._areas.around(exam, seed)
            self._searched[seed] = True
            crowd = rows[~exam.inside[rows]]
            hasty = many and (self._is_ample or 1 / CONFIRMED < exam.sensitivity[seed] < CONFIRMED)
            finding = self._areas.search(best, self._completed(exam, rows, likeness, hasty))
            self._searched[crowd] = covered[crowd] = True
            self._found |= dict.fromkeys([seed, *crowd.tolist()], finding)
            is_worth = len(finding.moves) and not (vast and finding.gain < TRIFLE)
            if is_worth and _key(finding.moves) not in self._failed:
                covered[finding.rows] = True
                findings.append(finding)
        moves, covered[:] = [], False
        for finding in sorted(findings, key=lambda finding: -finding.gain):
            is_free = not covered[finding.moves].any()
            # Its best candidate is known, so among very many faults it is not searched again.
            is_done = is_free and self._is_ample and vast
            self._searched[finding.rows] = is_done or len(finding.rows) == 1
            if is_free:
                covered[finding.rows] = True
                moves.append(finding.moves)
            if is_done and finding.tied:
                made = finding._replace(moves=finding.moves[:0])
                self._found |= dict.fromkeys(finding.rows.tolist(), made)
        return moves

    def _completed(
        self, exam: Examination, rows: Integers, likeness: Floats, many: bool
    ) -> Integers:
        """Add to a neighbourhood what its rival explanations need."""
        areas, near = self._areas, rows
        crowd = rows[~exam.inside[rows] & (likeness > (ALIKE / 2 if many else 0.0))]
        if not many and exam.sensitivity[rows[0]] > CONFIRMED:
            rows = areas.with_rivals(exam, rows)
        rows = areas.with_groups(exam, rows, crowd if many else rows, 2)
        if len(crowd) > (2 if many else 0):
            stations = np.append(crowd, near[: NEIGHBOURHOOD // 2] if len(crowd) > 1 else near[:0])
            rows = areas.with_groups(exam, rows, stations, LARGEST_NEIGHBOURHOOD)
        if len(crowd) > 2 if many else np.count_nonzero(~exam.inside[rows]) > 1:
            rows = areas.widened(exam, rows)
        return rows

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

    def _apply(self, best: Explanation, moves: list[Integers]) -> Explanation:
        """Make the moves; if together they do not help, the better half of them, and so on."""
        problem, first = self._problem, moves[0]
        while moves:
            inside, rows = best.exam.inside.copy(), np.concatenate(moves)
            inside[rows] = ~inside[rows]
            fit, loss = refit(problem, self._frame, inside, best.exam.fit), np.inf
            if fit.converged:
                trial = self._prices.explain(examine(problem, fit))
                if (loss := trial.cost - best.cost) < -1e-6:
                    return trial
            moves = moves[: len(moves) // 2]
        self._failed[_key(first)] = loss
        return self._prices.explain(examine(problem, best.exam.fit))._replace(cost=best.cost)

    def _rivals(self, exam: Examination) -> list[Integers]:
        rivals = []
        for finding in {id(finding): finding for finding in self._standing(exam)}.values():
            rivals += finding.tied
            if self._failed.get(_key(finding.rival), np.inf) < TIE:
                rivals.append(finding.rival)
        return rivals


def _key(move: Integers) -> frozenset[int]:
    return frozenset(move.tolist())
