"""Weighted least squares, with no test for bad data."""

from __future__ import annotations

from pp_robust_se.fitting.problem import Problem, Solution
from pp_robust_se.grid.branches import Net
from pp_robust_se.methods.batches import Batches, BatchMethod
from pp_robust_se.numerics.kernel import Floats
from pp_robust_se.options import Options


class FastWls(BatchMethod):
    """Minimizes the sum of the squared residuals, each divided by its variance."""

    def __init__(self, problem: Problem, options: Options, net: Net) -> None:
        super().__init__(problem, options, net)
        self.batches = Batches(problem)

    def estimate(self, values: Floats) -> Solution:
        frame = self.problem.frame(values)
        return self.problem.solution(frame, self.problem.fit(frame))
