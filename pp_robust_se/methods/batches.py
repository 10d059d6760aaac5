"""Many frames at once, for the methods whose usual frame is one least-squares fit.

A frame is solved here only if `Pipeline.run` would come to the same. The others are left to it,
and what it finds in them is learnt for the next ones.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from pp_robust_se.errors import UnobservableError
from pp_robust_se.faults.review import largest_objective
from pp_robust_se.faults.screen import implausible, limits
from pp_robust_se.faults.tuning import STRAINED_VM
from pp_robust_se.fitting.batch import BatchFitter, has_lanes
from pp_robust_se.fitting.lane_arrays import Exams, Frames
from pp_robust_se.fitting.problem import Problem
from pp_robust_se.methods.base import Estimates, Method
from pp_robust_se.numerics.kernel import Floats, Integers, Mask
from pp_robust_se.observability.coverage import Coverage
from pp_robust_se.results.result import Result

_WORTH_COMPILING = 64, 500_000  # frames, or readings
_REMEMBERED_PATTERNS = 256
_LARGEST = np.finfo(float).max


class Batches:
    """Fits frames with all their plausible rows. A method that tests rows extends `settle`."""

    tested = False

    def __init__(self, problem: Problem) -> None:
        self.problem, self._offered = problem, 0
        self.reset()

    def reset(self) -> None:
        """Forget all that was learnt."""
        self._origin: Floats | None = None
        self._fitter: BatchFitter | None = None
        self._serves: dict[bytes, bool] = {}
        self._poorest = 0.0  # the largest objective that the user has been warned of
        self._screened = np.zeros(len(self.problem.meters), dtype=bool)
        self.kind = np.full(len(self.problem.meters), "", dtype=object)  # each row's latest fault

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_fitter": None}  # its arrays are views of each other

    def scaled(self, weight: Floats) -> Floats:
        """Return the weights that the method gives to rows of some nominal `weight`."""
        return weight

    def can_learn(self, result: Result) -> bool:
        """Tell whether a result is an estimate, and made with this model of the net."""
        return result.converged and result._layout is self.problem.layout

    def learn(self, result: Result) -> None:
        """Take note of a frame that was estimated on its own."""
        solution = result._solution
        if not self.can_learn(result):
            return
        self._origin = solution.fit.state
        if result.poor_fit:
            self._poorest = max(self._poorest, result.objective)
        if solution.screened is not None:
            self._screened |= solution.screened
        if solution.bad is not None and solution.bad.any():
            self.kind[solution.bad] = result._faults[0][solution.bad]

    def estimate(self, values: Floats) -> Estimates | None:
        """Solve those of some frames, (frames, rows), that need no more than a fit."""
        problem = self.problem
        self._offered += len(values)
        worth = (self._offered, self._offered * values.shape[1])
        if self._origin is None or not has_lanes(problem) or np.less(worth, _WORTH_COMPILING).all():
            return None
        inside, usable, screened = self._screen(values)
        fitter = self._fitter_for(np.logical_or.reduce(inside))
        if fitter is None:
            return None
        inside &= fitter.coverage.rows
        frames = fitter.frames(values, inside)
        found = Estimates.blank(frames.state, frames.objective, frames.iterations)
        found.solved[self.settle(frames, np.flatnonzero(usable), found)] = True

        freedom, kinds = np.unique(frames.freedom, return_inverse=True)
        largest = np.array([largest_objective(one) for one in freedom.tolist()])[kinds]
        found.poor_fit[:] = frames.objective > largest
        found.solved[found.poor_fit & (self.tested | (frames.objective > 10 * self._poorest))] = (
            False
        )
        log_vm = frames.state[:, : problem.network.n_nodes, 1]
        found.solved[log_vm.max(axis=1) > np.log(STRAINED_VM)] = False
        for frame, rows in screened.items():
            bad = rows if found.bad[frame] is None else np.union1d(rows, found.bad[frame])
            kinds = self.kind[bad]
            if found.bad[frame] is not None:
                kinds[np.searchsorted(bad, found.bad[frame])] = found.fault[frame]
            found.bad[frame], found.fault[frame] = bad, kinds
        if found.solved.any():
            problem.state = frames.state[np.flatnonzero(found.solved)[-1]].copy()
        frames.state[:, np.flatnonzero(fitter.coverage.unseen)] = np.nan
        return found

    def settle(self, frames: Frames, chosen: Integers, found: Estimates) -> Integers:
        """Fit the `chosen` frames, note their faults in `found`, and return those that are done."""
        return self.fit(frames, chosen)

    def fit(self, frames: Frames, chosen: Integers, exams: Exams | None = None) -> Integers:
        """Fit the `chosen` frames whose rows suffice, and return those that converged."""
        assert self._fitter is not None
        coverage, keep = self._fitter.coverage, np.ones(len(chosen), dtype=bool)
        inside = frames.inside if len(chosen) == len(frames.inside) else frames.inside[chosen]
        for k in np.flatnonzero((inside != coverage.rows).any(axis=1)).tolist():
            key = np.packbits(inside[k]).tobytes()
            if key not in self._serves:
                if len(self._serves) >= _REMEMBERED_PATTERNS:
                    self._serves.clear()
                self._serves[key] = coverage.serves(self.problem.plan, inside[k])
            keep[k] = self._serves[key]
        self._fitter.fit(frames, chosen := chosen[keep], exams)
        return chosen[frames.iterations[chosen] > 0]

    def _screen(self, values: Floats) -> tuple[Mask, Mask, dict[int, Integers]]:
        """Return the readings to fit, the frames that may be fitted, and their screened rows."""
        problem, screened = self.problem, {}
        low, high = np.clip(limits(problem.layout), -_LARGEST, _LARGEST)
        low[problem.meters.blank] = np.inf
        inside, usable = (values >= low) & (values <= high), np.ones(len(values), dtype=bool)
        if not inside.all():
            received = ~np.isnan(values)
            for frame in np.flatnonzero((received != inside).any(axis=1)).tolist():
                one, inside[frame] = values[frame], received[frame]
                if np.isinf(one).any() or received[frame, problem.meters.blank].any():
                    inside[frame] = usable[frame] = False
                elif (rows := implausible(problem, one, False)) is not None:
                    screened[frame] = np.flatnonzero(rows)
                    inside[frame, rows] = False
                    usable[frame] = self._screened[rows].all() and len(screened[frame]) <= 5
        return inside, usable, screened

    def _fitter_for(self, received: Mask) -> BatchFitter | None:
        """Keep the fitter and its factors for as long as the references and weights stay."""
        problem, old = self.problem, self._fitter
        try:
            coverage, weight = problem.coverage(received)
        except UnobservableError:
            return None
        weight = self.scaled(np.where(coverage.rows, weight, problem.weight))
        if old and _is_alike(old.coverage, coverage) and np.array_equal(old.weight, weight):
            if not np.array_equal(old.coverage.rows, coverage.rows):
                old.coverage, self._serves = coverage, {}
            return old
        assert self._origin is not None
        origin = self._origin.copy()
        angle = origin[: problem.network.n_nodes, 0]
        slacks = problem.network.slack_node[coverage.held[problem.network.slack_node, 0]]
        turn = np.zeros(len(problem.network.main_slack))
        turn[problem.network.island[slacks]] = coverage.pinned[slacks, 0] - angle[slacks]
        angle += turn[problem.network.island]
        np.copyto(origin, coverage.pinned, where=coverage.held)
        self._fitter = BatchFitter(problem, coverage, weight, origin, self.tested)
        self._serves = {}
        return self._fitter


class BatchMethod(Method):
    """A method that solves the usual frames of a series through its `batches`."""

    batches: Batches | None = None

    def estimate_many(self, values: Floats) -> Estimates | None:
        return self.batches.estimate(values) if self.batches else None

    def learn(self, result: Result) -> None:
        if self.batches:
            self.batches.learn(result)

    def reset(self) -> None:
        if self.batches:
            self.batches.reset()


def _is_alike(a: Coverage, b: Coverage) -> bool:
    names = ("held", "pinned", "binding", "floating", "seen")
    return all(np.array_equal(getattr(a, name), getattr(b, name)) for name in names)
