"""The frames of a series that need no search: sound ones, and those with faults that are known.

A frame is fitted without the rows that were faulty before. Those that have recovered come back,
known faults that have returned leave, and so does a lone row that is just beyond the threshold.
The frame is done when no row wants to change sides, and none has a rival that a search has not
met before. All other frames go to the search.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from pp_robust_se.faults.explanation import price_of_next
from pp_robust_se.faults.kinds import station, swapped
from pp_robust_se.faults.noise import NoiseScale
from pp_robust_se.faults.pricing import Evidence, Labels, catalogue, explain
from pp_robust_se.faults.tuning import LENIENCE, MOST_REJECTED, STRAINED, TIE, WEAK
from pp_robust_se.fitting.lane_kernels import Exams, Frames
from pp_robust_se.fitting.problem import Problem
from pp_robust_se.methods.base import Estimates
from pp_robust_se.methods.batches import Batches
from pp_robust_se.numerics.kernel import Floats, Integers, Mask
from pp_robust_se.results.result import Result

_MOST_OUT = 48  # rows: each costs a solve, so with more the search is quicker
_ROUNDS = 6
_MARGINAL = 16.0  # above the price: a squared normalized residual that chance or a drift explains
_WELL_TESTED = 0.25  # sensitivity
_SILENT = 3.0  # squared normalized residual: a faulty row's mate with less gains nothing by leaving
_LESSON_EVERY = 512  # frames with faults, so that a search confirms them now and then
_MOST_GROUPS = 1000

_price = lru_cache(maxsize=4096)(price_of_next)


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
        self._suspects: dict[bytes, Integers] = {}  # by those of them that are left out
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
        if (out & solution.suspect).any() and len(self._suspects) < _MOST_GROUPS:
            key = np.flatnonzero(out & solution.suspect).tobytes()
            self._suspects[key] = np.flatnonzero(solution.suspect)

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
            sound = (loudest < np.minimum(prices[chosen], STRAINED**2)) & ~exams.rejected[
                chosen
            ].any(axis=1)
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
            settled = settled[
                ~self._noise.doubts(exams.normalized, exams.sensitivity, frames.inside, settled)
            ]
        if len(latest := settled[-16:]) > 4:
            votes = 2 * exams.rejected[latest].sum(axis=0) - received[latest].sum(axis=0)
            self._out = np.where(votes == 0, self._out, votes > 0)
        return settled

    def _judge(
        self, frames: Frames, exams: Exams, frame: int, n_rows: int, found: Estimates
    ) -> Integers | None:
        """Return the rows that should change sides, or None if the frame needs a search.

        If there are none, its faults are noted in `found`.
        """
        inside, square = frames.inside[frame], exams.normalized[frame] ** 2
        out, sensitivity = np.flatnonzero(exams.rejected[frame]), exams.sensitivity[frame]
        groups, kinds, n_faults = self._explain(frames, exams, frame, out, n_rows)
        price, own = _price(n_rows, n_faults, self._threshold), square[out].tolist()
        square *= inside
        worst = int(square.argmax())
        if square[worst] > price:
            known = int((square * self._known).argmax())
            if self._known[known] and square[known] > max(price, square[worst] - TIE):
                return np.array([known])
            is_plain = square[worst] < price + _MARGINAL and sensitivity[worst] > _WELL_TESTED
            return np.array([worst]) if is_plain else None
        if square[worst] > STRAINED**2 and (sensitivity[square > STRAINED**2] < WEAK).any():
            return None
        if not len(out):
            return out

        last_price, loudest = _price(n_rows, n_faults - 1, self._threshold), dict[int, float]()
        for group, one in zip(groups, own, strict=True):
            loudest[group] = max(one, loudest.get(group, 0.0))
        recovered = [
            row
            for row, group, kind, one in zip(out, groups, kinds, own, strict=True)
            if loudest[group] < last_price
            or (one < _SILENT and kind not in (station.NAME, swapped.NAME))
        ]
        if recovered:
            return np.array(recovered)
        return out[:0] if self._note(frames, exams, frame, out, kinds, found) else None

    def _explain(
        self, frames: Frames, exams: Exams, frame: int, out: Integers, n_rows: int
    ) -> tuple[list[int], list[str], int]:
        """Return the group and the kind of each row that is left out, and the number of faults."""
        if not len(out):
            return [], [], 0
        assert self._fitter is not None
        known, inside = catalogue(self.problem.layout), frames.inside[frame]
        root = self._fitter.root * (inside | exams.rejected[frame])
        reading = frames.values[frame] * self.problem.meters.scale * root
        evidence = Evidence(root, reading, exams.scaled[frame], exams.sensitivity[frame], inside)
        labels, price = Labels.blank(len(root)), _price(n_rows, len(out) // 2, self._threshold)
        n_faults = explain(known.groups, evidence, out, price, LENIENCE, labels)[1]
        groups, kinds = [], []
        for row, group, number in zip(
            out.tolist(), labels.group[out].tolist(), labels.hypothesis[out].tolist(), strict=True
        ):
            groups.append(group if group >= 0 else -1 - row)
            # These names take more than the catalogue, and stand until the next search.
            stands = self.kind[row] in ("implausible", station.NAME, swapped.NAME)
            kinds.append(
                self.kind[row]
                if stands and (group < 0 or self.kind[row] == "implausible")
                else known.kinds[number].NAME
                if group >= 0
                else "gross"
            )
        return groups, kinds, n_faults

    def _note(
        self,
        frames: Frames,
        exams: Exams,
        frame: int,
        out: Integers,
        kinds: list[str],
        found: Estimates,
    ) -> bool:
        """Tell whether the bad rows and the suspects are clear, and if so write them to `found`."""
        tie = exams.tie[frame]
        doubtful: Mask = (tie[out] < TIE) | (self._known[out] & ~self._bad[out])
        if doubtful.any():
            suspects = self._suspects.get(out[doubtful].tobytes())
            if suspects is None or tie.min() < -TIE:
                return False
            tied = tie < TIE
            tied[suspects] = False
            if tied.any():
                return False
            found.suspect[frame] = suspects[
                (frames.inside[frame] | exams.rejected[frame])[suspects]
            ]
        if not doubtful.all():
            found.bad[frame] = out[~doubtful]
            found.fault[frame] = np.array(kinds, dtype=object)[~doubtful]
        return True
