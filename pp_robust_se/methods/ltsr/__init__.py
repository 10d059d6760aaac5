"""Least trimmed squares with agreement remover, after Weng, Negi, Liu and Ilić."""

from __future__ import annotations

from pp_robust_se.fitting.problem import Problem, Solution
from pp_robust_se.grid.branches import Net
from pp_robust_se.methods.batches import BatchMethod
from pp_robust_se.methods.ltsr import paper
from pp_robust_se.methods.ltsr.batches import LtsrBatches
from pp_robust_se.methods.ltsr.local import LocalProcedure
from pp_robust_se.methods.ltsr.options import LtsrOptions
from pp_robust_se.numerics.kernel import Floats, Mask


class Ltsr(BatchMethod):
    """Finds the bad rows by least trimmed squares, then estimates from the rest."""

    options_type = LtsrOptions

    def __init__(self, problem: Problem, options: LtsrOptions, net: Net) -> None:
        super().__init__(problem, options, net)
        self._local = local = LocalProcedure(problem, options)
        if options.procedure == "local":
            self.batches = LtsrBatches(problem, local.noise, options.threshold, local.rescales)

    def reset(self) -> None:
        super().reset()
        self._local.reset()

    def resume(self, rejected: Mask) -> None:
        self._local.resume(rejected)

    def estimate(self, values: Floats) -> Solution:
        frame = self.problem.frame(values)
        if self.options.procedure != "local":
            return paper.estimate(self.problem, frame, self.options)
        return self._local.estimate(frame)
