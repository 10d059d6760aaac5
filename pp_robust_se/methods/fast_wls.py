"""Weighted least squares, with no test for bad data."""

from __future__ import annotations

from pp_robust_se.fitting.problem import Solution
from pp_robust_se.methods.base import Method
from pp_robust_se.numerics.kernel import Floats


class FastWls(Method):
    """Minimizes the sum of the squared residuals, each divided by its variance."""

    def estimate(self, values: Floats) -> Solution:
        frame = self.problem.frame(values)
        return self.problem.solution(frame, self.problem.fit(frame))
