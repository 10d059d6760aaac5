"""Weighted least squares, the chi-square test, and removal of the largest normalized residual."""

from __future__ import annotations

from dataclasses import dataclass

from pp_robust_se.errors import check_number
from pp_robust_se.faults.largest_residual import remove_largest_residuals
from pp_robust_se.fitting.problem import Solution
from pp_robust_se.methods.base import Method
from pp_robust_se.numerics.kernel import Floats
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


class Lnr(Method):
    """The textbook treatment of bad data, with no cap on removals."""

    options_type = LnrOptions

    def estimate(self, values: Floats) -> Solution:
        frame, options = self.problem.frame(values), self.options
        return remove_largest_residuals(
            self.problem, frame, options.rn_max_threshold, options.chi2_prob_false
        )
