"""Least trimmed squares with agreement remover, after Weng, Negi, Liu and Ilić."""

from __future__ import annotations

from pp_robust_se.faults import search
from pp_robust_se.faults.neighbourhoods import Neighbourhoods
from pp_robust_se.fitting.problem import Problem, Solution
from pp_robust_se.grid.branches import Net
from pp_robust_se.methods.base import Method
from pp_robust_se.methods.ltsr import paper
from pp_robust_se.methods.ltsr.options import LtsrOptions
from pp_robust_se.numerics.kernel import Floats

_LOCAL_SAMPLES = 8


class Ltsr(Method):
    """Finds the bad rows by least trimmed squares, then estimates from the rest."""

    options_type = LtsrOptions

    def __init__(self, problem: Problem, options: LtsrOptions, net: Net) -> None:
        super().__init__(problem, options, net)
        self._areas = Neighbourhoods(problem, options.samples or _LOCAL_SAMPLES, options.seed)

    def estimate(self, values: Floats) -> Solution:
        frame = self.problem.frame(values)
        if self.options.procedure != "local":
            return paper.estimate(self.problem, frame, self.options)
        return search.estimate(self.problem, frame, self._areas, self.options.threshold)
