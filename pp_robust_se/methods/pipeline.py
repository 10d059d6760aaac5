"""A method at work on one problem, frame after frame."""

from __future__ import annotations

from typing import Any

from pp_robust_se.errors import check_choice
from pp_robust_se.faults.table_mistakes import TableMistakes
from pp_robust_se.fitting.problem import Problem
from pp_robust_se.grid.branches import Net
from pp_robust_se.methods import METHODS
from pp_robust_se.numerics.kernel import Floats
from pp_robust_se.options import parse
from pp_robust_se.results.result import Result


class Pipeline:
    """What an `Estimator` holds, and what a worker gets a copy of."""

    def __init__(self, net: Net, algorithm: str, options: dict[str, Any]) -> None:
        check_choice("algorithm", algorithm, list(METHODS))
        method = METHODS[algorithm]
        parsed = parse(method.options_type, algorithm, options)
        self.algorithm = algorithm
        self.problem = Problem(net, parsed)
        self.method = method(self.problem, parsed, net)
        self.mistakes = TableMistakes(self.problem)

    def reset(self) -> None:
        """Forget the last state and the numeric factors."""
        self.problem.reset()
        self.method.reset()

    def run(self, values: Floats) -> Result:
        """Estimate one frame."""
        self.mistakes.screen(self.problem.meters.checked(values))
        solution = self.method.estimate(values)
        self.problem.state = solution.fit.state if solution.fit.converged else None
        self.mistakes.review(solution)
        return Result(self.algorithm, self.problem, solution)
