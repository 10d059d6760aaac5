"""The wiring of each meter that suits a whole series best.

One frame tells the phases apart only while they differ by much more than the noise. The evidence of
many adds up, and shows whether a voltage follows another phase or merely has a steady offset.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator
from typing import cast

import numpy as np

from pp_robust_se.errors import EstimationError, collected_warnings
from pp_robust_se.faults.lasting.sample import Frames
from pp_robust_se.faults.residuals import Examination, examine, rough_stopping
from pp_robust_se.faults.wiring.moves import (
    Effects,
    Moves,
    choices,
    prices,
    real_phases,
    rewired,
    shortlist,
    tolls,
)
from pp_robust_se.fitting.problem import Frame, Problem
from pp_robust_se.metering.meters import V
from pp_robust_se.metering.phases.layout import PhaseLayout
from pp_robust_se.numerics.kernel import Floats, Integers
from pp_robust_se.numerics.phases import WIRINGS

_MOST_FRAMES = 128
_ROUNDS = 12
_PASSES = 3
_FAR = 6.0  # normalized residual
_PRICE = 16.0  # of a gross error in one frame, and about that of a lasting fault
_LUCK = 4.5  # standard deviations of the gain of a move that only shuffles noise
_DECISIVE = 25.0  # a difference of costs


class LastingPhases:
    """The wirings of a sample's meters.

    Attributes
    ----------
    frames : Frames
        The sample, with those wirings in every state.
    phase : (rows,)
        What each row really reads; -1 for a total.
    moved, sure : (rows,)
        That is not the recorded phase; no other wiring of its meter comes close.
    """

    def __init__(self, problem: Problem, frames: Frames) -> None:
        self._layout = layout = cast(PhaseLayout, problem.layout)
        self._frames, self._copies = frames, dict[int, Problem]()
        place, problems = choices(layout).place_of_row, frames.problem.copy()
        for at, given in enumerate(frames.problem):
            problems[at] = self._copy(given)
        # Switching moves the wirings within the state. With other places, a frame has no say.
        alike = [np.array_equal(choices(one.layout).place_of_row, place) for one in problems]
        self._usable, state = np.flatnonzero(alike), frames.state.copy()
        first = np.array([one.layout.places.first_variable for one in problems[self._usable]], int)
        cells = self._usable[:, None], first[:, None] + np.arange(len(layout.listed_on)), 0
        own = np.nan_to_num(state[cells]).astype(np.int64)
        votes = (own[:, :, None] == np.arange(len(WIRINGS))).sum(axis=0)
        self._own, wirings, close = own, votes.argmax(axis=1), np.zeros(0, dtype=np.int64)
        with collected_warnings([]), np.errstate(all="ignore"):  # the run has given them
            trial, moves, least = wirings, close, np.inf
            for _ in range(_ROUNDS if own.size else 0):
                cost, promise = self._survey(trial)
                if cost < least or (np.isfinite(cost) and len(moves) == 1):
                    wirings, least = trial, cost
                    moves, close = self._better(wirings, promise)
                else:  # the moves disturb each other more than their first order shows
                    moves = moves[: len(moves) // 2]
                if not len(moves):
                    break
                trial = rewired(wirings, moves)
        state[cells] = wirings
        for one in self._copies.values():
            one.forget()  # the factors of other wirings
        self.frames = frames._replace(state=state, problem=problems)
        self.phase = real_phases(layout, wirings)
        self.moved = self.phase != layout.phase
        self.sure = ~np.isin(place, close // len(WIRINGS))

    def _copy(self, given: Problem) -> Problem:
        if id(given) not in self._copies:  # the estimator may go on with its own
            self._copies[id(given)] = copy.deepcopy(given, {id(given.layout): given.layout})
        self._copies[id(given)].forget()
        return self._copies[id(given)]

    def _exams(self, wirings: Integers) -> Iterator[tuple[Problem, Examination]]:
        """Fit the frames with some wirings, leaving out the rows that had other faults."""
        frames, layout = self._frames, self._layout
        stride = -(-len(self._usable) // _MOST_FRAMES)
        for at, own in zip(self._usable[::stride], self._own[::stride], strict=True):
            problem = self._copy(frames.problem[at])
            try:
                frame = problem.frame(frames.values[at])
            except EstimationError:
                continue
            weight = frame.readings.nominal.copy()
            state = np.nan_to_num(frames.state[at, : problem.layout.n_variables])
            if (bad := frames.bad[at]) is not None:
                misfit = abs(problem.assess(frame.readings, state).residual) * np.sqrt(weight)
                moved = real_phases(layout, own) != layout.phase
                weight[bad[~moved[bad] | (misfit[bad] ** 2 > _PRICE)]] = 0.0
            state[len(state) - len(wirings) :, 0] = wirings
            if (exam := _robust_exam(problem, frame, weight, state)) is not None:
                yield problem, exam

    def _survey(self, wirings: Integers) -> tuple[float, Floats]:
        """Return the cost of all frames with some wirings, and `Moves.promise`."""
        cost = prices(self._layout, _PRICE)[np.arange(len(wirings)), wirings].sum()
        promise, count = np.zeros((len(wirings), len(WIRINGS))), 0
        for problem, exam in self._exams(wirings):
            cost += exam.fit.objective + np.minimum(exam.normalized**2, _PRICE)[exam.rejected].sum()
            promise, count = promise + Moves(problem, exam).promise(_PRICE), count + 1
        return cost / count if count else np.inf, promise

    def _better(self, wirings: Integers, promise: Floats) -> tuple[Integers, Integers]:
        """Return the moves that lower that cost, the best first, and those that nearly do."""
        layout = self._layout
        some = shortlist(layout, promise, wirings)
        if not len(some):
            return some, some
        place, parts, scatter = some // len(WIRINGS), [], []
        voltmeter = np.full(len(wirings) + 1, -1)
        rows = np.flatnonzero(layout.meters.quantity == V)
        voltmeter[choices(layout).place_of_row[rows]] = rows
        row, offset = voltmeter[place], np.zeros((5, len(some)))
        for problem, exam in self._exams(wirings):
            effects, left = Moves(problem, exam).effects(some)
            parts.append(effects)
            scatter.append(exam.fit.objective / max(problem.freedom(exam.fit), 1))
            offset += _offset_terms(exam, row, left[np.arange(len(some)), row])
        effects, noise = Effects.joined(parts), max(float(np.median(scatter)), 1.0)
        toll = noise * tolls(prices(layout, _PRICE), wirings, some)
        # Where the phases are alike, a move only shuffles the noise, and gains or loses by chance.
        luck = _LUCK * np.sqrt(noise * np.diag(effects.overlap)) * (wirings[place] == 0)
        toll += luck
        change = effects.changes(np.zeros(len(some), dtype=bool), place, toll, _PRICE)

        # If the voltmeter may have a steady offset, only the course of its readings counts.
        pull, shared, size, rejected_pull, rejected_overlap = offset
        freed = np.diag(effects.overlap) - 2 * effects.pull + rejected_overlap - 2 * rejected_pull
        freed += (pull**2 - (pull - shared) ** 2) / np.maximum(size, 1e-9)
        freed += luck * (freed < 0)
        overruled = (freed * change < 0) & (abs(freed) > noise * _DECISIVE) & (row >= 0)
        toll, change = toll + overruled * (freed - change), np.where(overruled, freed, change)
        made = np.flatnonzero(effects.best(place, toll, _PRICE))
        return some[made[np.argsort(change[made])]], some[change < noise * _DECISIVE / 2]


def _robust_exam(
    problem: Problem, frame: Frame, weight: Floats, state: Floats
) -> Examination | None:
    """Fit without the voltages that are far off, lest other moves be taken to explain them."""
    exam = None
    for _ in range(_PASSES):
        fit = problem.fit(frame, weight, state, rough_stopping(problem))
        if not fit.converged:
            break
        exam, state = examine(problem, fit), fit.state
        size = exam.normalized * (exam.inside & (problem.meters.quantity == V))
        if size.max() < _FAR:
            break
        weight = weight * (size < max(_FAR, 0.7 * size.max()))
    return exam


def _offset_terms(exam: Examination, row: Integers, left: Floats) -> Floats:
    """Return a frame's share of the sums that fit an offset to each move's voltmeter, its `row`.

    The last two are the terms that `Effects` lacks while that row is rejected.
    """
    out, sensitivity = exam.rejected[row], exam.sensitivity[row]
    weight = np.where(out, 1 / np.maximum(sensitivity, 1.0), exam.inside[row])
    residual, size = exam.scaled[row], np.where(out, weight, weight * sensitivity)
    own = out * weight * left
    return np.array([weight * residual, weight * left, size, own * residual, own * left])
