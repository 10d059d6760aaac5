"""Other wirings as explanations of one frame, which compete with the method's own by their cost."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple, cast

import numpy as np
from scipy import special

from pp_robust_se.faults.explanation import price_of_next
from pp_robust_se.faults.kinds import phase
from pp_robust_se.faults.residuals import Examination, examine, rough_stopping
from pp_robust_se.faults.tuning import OUTLIER, TIE
from pp_robust_se.faults.wiring.moves import (
    Moves,
    choices,
    prices,
    real_phases,
    rewired,
    shortlist,
    tolls,
)
from pp_robust_se.faults.wiring.polarity import with_signs_turned
from pp_robust_se.fitting.problem import Frame, Problem, Solution
from pp_robust_se.metering.meters import V
from pp_robust_se.metering.phases.layout import PhaseLayout
from pp_robust_se.numerics.kernel import Floats, Integers
from pp_robust_se.numerics.phases import WIRINGS

_QUIET = 3.0  # normalized residual
_USUAL = 0.01  # chance of the objective
_MOST_TRIALS = 12


def with_rewiring(
    problem: Problem, values: Floats, estimate: Callable[[], Solution], reset: Callable[[], None]
) -> Solution:
    """Estimate, and again with other wirings for as long as that costs less.

    `reset` makes the method forget what it has learnt from a model that may be wrong.
    """
    layout = cast(PhaseLayout, problem.layout)
    if problem.wirings is not None:  # some have been wrong before: spare the method that search
        problem.wirings = _first_guess(problem, problem.frame(values))
    solution = estimate()
    if solution.normalized_residual is None or _is_quiet(layout, solution):
        return solution
    return with_signs_turned(problem, _Rewiring(problem, solution).run(estimate, reset))


def _first_guess(problem: Problem, frame: Frame) -> Integers | None:
    fit = problem.fit(frame, stopping=rough_stopping(problem))
    if not fit.converged:
        return problem.wirings
    price = price_of_next(int(np.count_nonzero(frame.coverage.rows)), 1, None)
    wirings = _compare(problem, examine(problem, fit), price).together
    problem.forget()
    return wirings


class _Comparison(NamedTuple):
    moves: Integers
    alone: Floats  # what each would cost
    together: Integers  # the wirings after the best choice of them


def _compare(problem: Problem, exam: Examination, price: float) -> _Comparison:
    layout, moves = cast(PhaseLayout, problem.layout), Moves(problem, exam)
    some = shortlist(layout, moves.promise(price), moves.wirings)
    effects, place = moves.effects(some)[0], some // len(WIRINGS)
    toll = tolls(prices(layout, price), moves.wirings, some)
    price += phase.RARER
    alone = effects.changes(np.zeros(len(some), dtype=bool), place, toll, price)
    return _Comparison(some, alone, rewired(moves.wirings, some[effects.best(place, toll, price)]))


def _is_quiet(layout: PhaseLayout, solution: Solution) -> bool:
    assert solution.normalized_residual is not None
    return not len(layout.listed_on) or not (
        solution.rescaled
        or layout.places.wirings(solution.fit.state).any()
        or (layout.listed_on >= 0).any()
        or (solution.normalized_residual > _QUIET).any()
        or special.chdtrc(max(solution.freedom or 1, 1), solution.fit.objective) < _USUAL
    )


class _Rewiring:
    def __init__(self, problem: Problem, solution: Solution) -> None:
        self._problem, self._layout = problem, cast(PhaseLayout, problem.layout)
        self._n_rows = int(np.count_nonzero(solution.frame.coverage.rows))
        self._best = self._priced(solution)

    def _wirings(self, solution: Solution) -> Integers:
        return self._layout.places.wirings(solution.fit.state)

    def _price(self, solution: Solution) -> float:
        """Return the price of a fault: like all others, it falls as more are found."""
        count = (solution.n_faults or 0) + np.count_nonzero(self._wirings(solution))
        return price_of_next(self._n_rows, int(count), None)

    def _priced(self, solution: Solution) -> Solution:
        wirings = self._wirings(solution)
        place = np.flatnonzero(wirings)
        listed = choices(self._layout).listed[place, wirings[place]]
        out = solution.fit.readings.weight < solution.fit.readings.nominal
        out &= (self._layout.meters.quantity == V) & (choices(self._layout).place_of_row >= 0)
        solution.cost += phase.LISTED_PRICE * listed.sum() + phase.RARER * out.sum()
        for count in range(len(place) - listed.sum()):
            before = (solution.n_faults or 0) + count
            solution.cost += price_of_next(self._n_rows, before, None) + phase.PRICE
        return solution

    def run(self, estimate: Callable[[], Solution], reset: Callable[[], None]) -> Solution:
        problem, tried = self._problem, {self._wirings(self._best).tobytes()}
        proposals, known = self._proposals(), problem.wirings is not None
        while len(tried) <= _MOST_TRIALS and (wirings := next(proposals, None)) is not None:
            if wirings.tobytes() in tried:
                continue
            tried.add(wirings.tobytes())
            problem.wirings, problem.state = wirings, self._best.fit.state
            problem.forget()
            reset()
            trial = estimate()
            problem.forget()
            if trial.fit.converged and self._priced(trial).cost < self._best.cost:
                self._best, proposals = trial, self._proposals()
        wirings = self._wirings(self._best)
        problem.wirings = wirings if known or wirings.any() else None
        return self._named(self._best)

    def _proposals(self) -> Iterator[Integers]:
        """Yield wirings that may beat the best so far.

        The method may have rejected sound rows or widened std_dev to make up for wrong phases, so
        the first look is at all rows but the wild ones, with their stated weights.
        """
        problem, fit = self._problem, self._best.fit
        stated = problem.coverage(self._best.frame.received)[1]
        weight = stated * ~(np.asarray(self._best.normalized_residual) > OUTLIER)
        if not np.array_equal(weight, fit.readings.weight):
            readings = fit.readings._replace(nominal=stated)
            frame = self._best.frame._replace(readings=readings)
            plain = problem.fit(frame, weight, fit.state, rough_stopping(problem))
            if plain.converged:
                yield from self._cheaper(examine(problem, plain))
            problem.forget()
        yield from self._cheaper(examine(problem, fit))

    def _cheaper(self, exam: Examination) -> Iterator[Integers]:
        self._latest = found = _compare(self._problem, exam, self._price(self._best))
        yield found.together
        if found.alone.min(initial=0.0) < 0:
            yield rewired(self._wirings(self._best), found.moves[[found.alone.argmin()]])

    def _named(self, solution: Solution) -> Solution:
        """Mark the rows on another phase: as suspects, if the recorded one fits nearly as well."""
        layout, wirings = self._layout, self._wirings(solution)
        assert solution.bad is not None and solution.suspect is not None
        real, place = real_phases(layout, wirings), choices(layout).place_of_row
        moved = (real != layout.phase) & (solution.fit.readings.weight > 0) & ~solution.suspect
        some, margin, _ = self._latest
        close = some[margin < TIE][np.argsort(-margin[margin < TIE])]
        rival = real_phases(layout, rewired(wirings, close))
        doubted = moved & np.isin(place, close[close % len(WIRINGS) == 0] // len(WIRINGS))
        solution.bad, solution.suspect = solution.bad | moved & ~doubted, solution.suspect | doubted
        solution.n_faults = (solution.n_faults or 0) + int(np.count_nonzero(wirings))
        solution.faults.append((np.flatnonzero(moved), phase.NAME))
        for one, other in set(zip(real[moved].tolist(), rival[moved].tolist(), strict=True)):
            words = phase.words(one, None if other == one else other)
            solution.reasons.append((moved & (real == one) & (rival == other), words))
        return solution
