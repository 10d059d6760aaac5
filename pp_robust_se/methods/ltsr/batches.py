"""The frames of a series that need no search: sound ones, and those with faults that are known.

A frame is fitted without the rows that were faulty before. Those that have recovered come back,
known faults that have returned leave, and so does a lone row that is just beyond the threshold.
The frame is done when no row wants to change sides. All other frames go to the search.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pp_robust_se.faults.explanation import price_of_next
from pp_robust_se.faults.kinds import station, swapped
from pp_robust_se.faults.noise import NoiseScale
from pp_robust_se.faults.pricing import Evidence, Labels, catalogue, explain
from pp_robust_se.faults.tuning import LENIENCE, MOST_REJECTED, STRAINED, TIE, WEAK
from pp_robust_se.fitting.lane_arrays import Exams, Frames
from pp_robust_se.fitting.problem import Problem
from pp_robust_se.methods.base import Estimates
from pp_robust_se.methods.batches import Batches
from pp_robust_se.numerics.kernel import Floats, Integers
from pp_robust_se.results.result import Result

_MOST_OUT = 48  # rows: each costs a solve, so with more the search is quicker
_ROUNDS = 6
_MARGINAL = 16.0  # above the price: a squared normalized residual that chance or a drift explains
_WELL_TESTED = 0.25  # sensitivity
_SILENT = 3.0  # squared normalized residual: a faulty row's mate with less gains nothing by leaving
_LESSON_EVERY = 512  # frames with faults, so that a search confirms them now and then
_CLEAR = TIE + 3.0  # beyond this a rival loses, even as a cheaper kind of fault
_WHOLE = (station.NAME, swapped.NAME)  # the kinds whose rows leave and come back together

_price = lru_cache(maxsize=4096)(price_of_next)


class _Fault(NamedTuple):
    """A row that is left out of a frame."""

    row: int
    square: float  # of its normalized residual
    group: int  # equal for the rows of one fault
    kind: str
    tie: float  # what the sum of squares would gain if its best rival left instead
    is_clear: bool  # no rival comes near, or the kind of fault is proof enough


class LtsrBatches(Batches):
    """Settles frames by their residual tests, with `noise` as the search has it."""

    tested = True

    def __init__(
        self, problem: Problem, noise: NoiseScale, threshold: float | None, rescales: bool
    ) -> None:
        self._noise, self._threshold, self._rescales = noise, threshold, rescales
        super().__init__(problem)

    def reset(self) -> None:
        super().reset()
        # The rows that are left out at first; that were ever left out; that were ever bad
        self._out, self._known, self._bad = np.zeros((3, len(self.kind)), dtype=bool)
        self._rivals: dict[int, Integers] = {}  # the suspects that came with a row's leaving
        self._since_lesson = 0

    def scaled(self, weight: Floats) -> Floats:
        return weight if self._noise.factor is None else weight / self._noise.factor**2

    def learn(self, result: Result) -> None:
        super().learn(result)
        solution = result._solution
        if not self.can_learn(result) or solution.bad is None or solution.suspect is None:
            return
        readings, self._since_lesson = solution.fit.readings, 0
        out = (readings.weight == 0) & (readings.nominal > 0)
        self._out = np.where(readings.nominal > 0, out, self._out)
        self._known |= out
        self._bad |= solution.bad
        doubted, suspects = np.flatnonzero(out & solution.suspect), np.flatnonzero(solution.suspect)
        if 0 < len(doubted) <= _MOST_OUT:
            for row, group in zip(doubted.tolist(), self._groups(doubted, suspects), strict=True):
                self._rivals[row] = group

    def _groups(self, doubted: Integers, suspects: Integers) -> list[Integers]:
        """Share out a frame's suspects among those that were left out, by their distance."""
        network, node = self.problem.network, self.problem.meters.node
        ends = network.ends[network.active].T.astype(np.int32)
        graph = sparse.csr_matrix((np.ones(ends.shape[1]), tuple(ends)), (network.n_nodes,) * 2)
        hops = csgraph.dijkstra(graph, False, node[doubted], unweighted=True)[:, node[suspects]]
        return [suspects[near] for near in hops <= hops.min(axis=0) + 1]

    def settle(self, frames: Frames, chosen: Integers, found: Estimates) -> Integers:
        received, done = frames.inside.copy(), []
        n_rows = received.sum(axis=1, dtype=np.uint32)
        most = min(_MOST_OUT, max(5, MOST_REJECTED * n_rows.min(initial=len(self._out))))
        if np.count_nonzero(self._out) > most:
            return chosen[:0]
        if self._out.any():
            self._since_lesson += len(chosen)
            chosen = chosen[int(self._since_lesson > _LESSON_EVERY) :]
        exams = Exams.blank(received & self._out)
        frames.inside[exams.rejected] = False
        prices = np.array([_price(n, 0, self._threshold) for n in n_rows.tolist()])
        for _ in range(_ROUNDS):
            chosen = self.fit(frames, chosen, exams)
            loudest = exams.normalized[chosen].max(axis=1) ** 2
            sound = loudest < np.minimum(prices[chosen], STRAINED**2)
            sound &= ~exams.rejected[chosen].any(axis=1)
            done += chosen[sound].tolist()
            again = []
            for frame in chosen[~sound].tolist():
                verdict = self._judge(frames, exams, frame, int(n_rows[frame]), found)
                if verdict is not None and len(verdict):
                    frames.inside[frame, verdict] ^= True
                    exams.rejected[frame, verdict] ^= True
                    again += [frame] * bool(np.count_nonzero(exams.rejected[frame]) <= most)
                elif verdict is not None:
                    done.append(frame)
            if not len(chosen := np.array(again, dtype=np.int64)):
                break
        settled = np.sort(np.array(done, dtype=np.int64))
        if self._rescales:
            tests = exams.normalized, exams.sensitivity, frames.inside
            settled = settled[~self._noise.doubts(*tests, settled)]
        if len(latest := settled[-32:]) > 4:
            # Rows come back all at once, but leave one by one, so in doubt they start outside.
            votes = 4 * exams.rejected[latest].sum(axis=0) - received[latest].sum(axis=0)
            self._out = np.where(votes == 0, self._out, votes > 0)
        return settled

    def _judge(
        self, frames: Frames, exams: Exams, frame: int, n_rows: int, found: Estimates
    ) -> Integers | None:
        """Return the rows that should change sides, or None if the frame needs a search.

        If there are none, its faults are noted in `found`.
        """
        square, sensitivity = exams.normalized[frame] ** 2, exams.sensitivity[frame]
        faults, n_faults = self._faults(frames, exams, frame, n_rows)
        square *= frames.inside[frame]
        worst, price = int(square.argmax()), _price(n_rows, n_faults, self._threshold)
        if square[worst] > price:
            known = int((square * self._known).argmax())
            if self._known[known] and square[known] > max(price, square[worst] - TIE):
                return np.array([known])
            is_plain = square[worst] < price + _MARGINAL and sensitivity[worst] > _WELL_TESTED
            return np.array([worst]) if is_plain else None
        if square[worst] > STRAINED**2 and (sensitivity[square > STRAINED**2] < WEAK).any():
            return None

        price = _price(n_rows, max(n_faults - 1, 0), self._threshold)
        plain = {fault.group for fault in faults if fault.square > price}
        recovered = [
            fault.row
            for fault in faults
            if fault.group not in plain or (fault.square < _SILENT and fault.kind not in _WHOLE)
        ]
        if recovered or self._note(frames, exams, frame, faults, found):
            return np.array(recovered, dtype=np.int64)
        return None

    def _faults(
        self, frames: Frames, exams: Exams, frame: int, n_rows: int
    ) -> tuple[list[_Fault], int]:
        """Explain the rows that a frame leaves out, and count the faults behind them."""
        out, inside = exams.rejected[frame].nonzero()[0], frames.inside[frame]
        if not len(out):
            return [], 0
        assert self._fitter is not None
        known, faults = catalogue(self.problem.layout), []
        root = self._fitter.root * (inside | exams.rejected[frame])
        reading = frames.values[frame] * self.problem.meters.scale * root
        evidence = Evidence(root, reading, exams.scaled[frame], exams.sensitivity[frame], inside)
        labels, price = Labels.blank(len(root)), _price(n_rows, len(out) // 2, self._threshold)
        n_faults = explain(known.groups, evidence, out, price, LENIENCE, labels)[1]
        for row in out.tolist():
            group, kind = labels.group.item(row), self.kind[row]
            # Some names take more than the catalogue, and stand until the next search.
            if kind != "implausible" and group >= 0:
                kind = known.kinds[labels.hypothesis[row]].NAME
            elif kind != "implausible" and kind not in _WHOLE:
                kind = "gross"
            tie, saving = exams.tie.item(frame, row), labels.saving.item(row)
            is_clear = tie > _CLEAR or (saving > TIE and tie + saving > TIE)
            square, group = (
                exams.normalized.item(frame, row) ** 2,
                group if group >= 0 else -1 - row,
            )
            faults.append(_Fault(row, square, group, kind, tie, is_clear))
        return faults, n_faults

    def _note(
        self, frames: Frames, exams: Exams, frame: int, faults: list[_Fault], found: Estimates
    ) -> bool:
        """Tell whether the bad rows and the suspects are clear, and if so write them to `found`."""
        # Only a search sees the rivals that take several rows.
        hidden = [one for one in faults if one.row in self._rivals and not self._bad[one.row]]
        bad, tied = faults, [one for one in faults if not one.is_clear]
        if any(one.tie < -TIE for one in tied):
            return False
        if tied or hidden:
            tie = exams.tie[frame]
            marked = (tie < _CLEAR) & frames.inside[frame] & bool(tied)
            for one in faults:
                if one.is_clear and one.tie < _CLEAR:  # its rivals are cleared with it
                    marked &= abs(tie - one.tie) > 0.5
            for one in tied:
                marked |= tie == one.tie
            for one in hidden:
                marked[self._rivals[one.row]] = True
            marked &= frames.inside[frame] | exams.rejected[frame]
            found.suspect[frame] = marked.nonzero()[0]
            bad = [one for one in faults if not marked[one.row]]
        if bad:
            found.bad[frame] = np.array([fault.row for fault in bad])
            found.fault[frame] = np.array([fault.kind for fault in bad], dtype=object)
        return True
