"""Weighted least squares, the chi-square test, and removal of the largest normalized residual."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pp_robust_se.errors import check_number
from pp_robust_se.faults.largest_residual import least_removed, remove_largest_residuals
from pp_robust_se.faults.tuning import STRAINED
from pp_robust_se.fitting.lane_arrays import Exams, Frames
from pp_robust_se.fitting.problem import Problem, Solution
from pp_robust_se.grid.branches import Net
from pp_robust_se.methods.base import Estimates
from pp_robust_se.methods.batches import Batches, BatchMethod
from pp_robust_se.numerics.kernel import Floats, Integers
from pp_robust_se.options import ModelErrorOptions


@dataclass(frozen=True, kw_only=True)
class LnrOptions(ModelErrorOptions):
    """The names are those of pandapower's ``remove_bad_data`` and ``chi2_analysis``."""

    rn_max_threshold: float = 3.0
    chi2_prob_false: float = 0.05

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("rn_max_threshold", self.rn_max_threshold)
        check_number("chi2_prob_false", self.chi2_prob_false, below=1.0)


class _SoundFrames(Batches):
    """Settles the frames from which no row would be removed."""

    tested = True

    def __init__(self, problem: Problem, options: LnrOptions) -> None:
        super().__init__(problem)
        self._options = options

    def settle(self, frames: Frames, chosen: Integers, found: Estimates) -> Integers:
        exams, options = Exams.blank(np.zeros_like(frames.inside)), self._options
        chosen = self.fit(frames, chosen, exams)
        n_rows, freedom = frames.inside[chosen].sum(axis=1), frames.freedom[chosen]
        least = least_removed(
            frames.objective[chosen],
            freedom,
            n_rows,
            options.rn_max_threshold,
            options.chi2_prob_false,
        )
        return chosen[exams.normalized[chosen].max(axis=1) <= np.minimum(least, STRAINED)]


class Lnr(BatchMethod):
    """The textbook treatment of bad data, with no cap on removals."""

    options_type = LnrOptions

    def __init__(self, problem: Problem, options: LnrOptions, net: Net) -> None:
        super().__init__(problem, options, net)
        self.batches = _SoundFrames(problem, options)

    def estimate(self, values: Floats) -> Solution:
        frame, options = self.problem.frame(values), self.options
        return remove_largest_residuals(
            self.problem, frame, options.rn_max_threshold, options.chi2_prob_false
        )
