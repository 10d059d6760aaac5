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
from pp_robust_se.fitting.problem import Problem
from pp_robust_se.metering.meters import V
from pp_robust_se.metering.phases.layout import PhaseLayout
from pp_robust_se.numerics.kernel import Floats, Integers
from pp_robust_se.numerics.phases import WIRINGS

_MOST_FRAMES = 128
_ROUNDS = 8
_PRICE = 16.0  # of a gross error in one frame, and about that of a lasting fault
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
        first, place = layout.places.first_variable, choices(layout).place_of_row
        own = np.nan_to_num(frames.state[:, first:, 0]).astype(np.int64)
        votes = (own[:, :, None] == np.arange(len(WIRINGS))).sum(axis=0)
        self._own, wirings, close = own, votes.argmax(axis=1), np.zeros(0, dtype=np.int64)
        with collected_warnings([]), np.errstate(all="ignore"):  # the run has given them
            for _ in range(_ROUNDS if own.size else 0):
                moves, close = self._better(wirings)
                if not len(moves):
                    break
                wirings = rewired(wirings, moves)
        state = frames.state.copy()
        state[:, first:, 0] = wirings
        self.frames, self.phase = frames._replace(state=state), real_phases(layout, wirings)
        self.moved = self.phase != layout.phase
        self.sure = ~np.isin(place, close // len(WIRINGS))

    def _exams(self, wirings: Integers) -> Iterator[tuple[Problem, Examination]]:
        """Fit the frames with some wirings, leaving out the rows that had other faults."""
        frames, layout = self._frames, self._layout
        for at in range(0, len(frames.position), -(-len(frames.position) // _MOST_FRAMES)):
            given = frames.problem[at]
            if id(given) not in self._copies:  # the estimator may go on with its own
                self._copies[id(given)] = copy.deepcopy(given, {id(given.layout): given.layout})
            problem = self._copies[id(given)]
            try:
                frame = problem.frame(frames.values[at])
            except EstimationError:
                continue
            weight, state = frame.readings.nominal.copy(), np.nan_to_num(frames.state[at])
            if (bad := frames.bad[at]) is not None:
                misfit = abs(problem.assess(frame.readings, state).residual) * np.sqrt(weight)
                moved = real_phases(layout, self._own[at]) != layout.phase
                weight[bad[~moved[bad] | (misfit[bad] ** 2 > _PRICE)]] = 0.0
            if (self._own[at] != wirings).any():
                problem.solver.forget()
            state[layout.places.first_variable :, 0] = wirings
            fit = problem.fit(frame, weight, state, rough_stopping(problem))
            if fit.converged:
                yield problem, examine(problem, fit)

    def _better(self, wirings: Integers) -> tuple[Integers, Integers]:
        """Return the moves that lower the cost of all frames, and those that nearly do."""
        layout, promise = self._layout, np.zeros((len(wirings), len(WIRINGS)))
        for problem, exam in self._exams(wirings):
            promise += Moves(problem, exam).promise(_PRICE)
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
        change = effects.changes(np.zeros(len(some), dtype=bool), place, toll, _PRICE)

        # If the voltmeter may have a steady offset, only the course of its readings counts.
        pull, shared, size, rejected_pull, rejected_overlap = offset
        freed = np.diag(effects.overlap) - 2 * effects.pull + rejected_overlap - 2 * rejected_pull
        freed += (pull**2 - (pull - shared) ** 2) / np.maximum(size, 1e-9)
        overruled = (freed * change < 0) & (abs(freed) > noise * _DECISIVE) & (row >= 0)
        toll, change = toll + overruled * (freed - change), np.where(overruled, freed, change)
        return some[effects.best(place, toll, _PRICE)], some[change < noise * _DECISIVE / 2]


def _offset_terms(exam: Examination, row: Integers, left: Floats) -> Floats:
    """Return a frame's share of the sums that fit an offset to each move's voltmeter, its `row`.

    The last two are the terms that `Effects` lacks while that row is rejected.
    """
    out, sensitivity = exam.rejected[row], exam.sensitivity[row]
    weight = np.where(out, 1 / np.maximum(sensitivity, 1.0), exam.inside[row])
    residual, size = exam.scaled[row], np.where(out, weight, weight * sensitivity)
    own = out * weight * left
    return np.array([weight * residual, weight * left, size, own * residual, own * left])
