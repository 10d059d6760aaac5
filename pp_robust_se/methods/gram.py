"""Weighted least squares, with the critical measurements and critical sets of each frame."""

from __future__ import annotations

from pp_robust_se.fitting.problem import Solution
from pp_robust_se.methods.base import Method
from pp_robust_se.numerics.kernel import Floats
from pp_robust_se.observability.coverage import Coverage
from pp_robust_se.observability.redundancy import Redundancy


class Gram(Method):
    """Estimates as `fast_wls` does, and analyses the rows that took part."""

    _last: tuple[Coverage, Redundancy] | None = None  # frames with the same rows share it

    def estimate(self, values: Floats) -> Solution:
        problem = self.problem
        frame = problem.frame(values)
        if self._last is None or self._last[0] is not frame.coverage:
            self._last = frame.coverage, Redundancy(problem.plan, frame.coverage)
        found = self._last[1]
        return problem.solution(
            frame, problem.fit(frame), critical=found.critical, critical_set=found.set_of
        )
