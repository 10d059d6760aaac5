"""The way of one frame: screen, fit, explain, verdict, review, result."""

from __future__ import annotations

from typing import Any

import numpy as np

from pp_robust_se.errors import EstimationError, UnobservableError, check_choice
from pp_robust_se.faults.review import review, screened_note
from pp_robust_se.faults.screen import implausible, with_screened
from pp_robust_se.faults.table_mistakes import TableMistakes
from pp_robust_se.fitting.problem import Problem, Solution
from pp_robust_se.grid.branches import Net
from pp_robust_se.metering.forecasts import with_forecasts
from pp_robust_se.metering.phases.column import warn_of_single_phases
from pp_robust_se.methods import METHODS
from pp_robust_se.methods.base import Method
from pp_robust_se.numerics.kernel import Floats
from pp_robust_se.options import parse
from pp_robust_se.results.kept import Keep
from pp_robust_se.results.phase_result import PhaseResult
from pp_robust_se.results.result import Result

_THREE_PHASE = ("fast_wls", "lnr", "ltsr")


class Pipeline:
    """What an `Estimator` holds, and what a worker gets a copy of."""

    def __init__(self, net: Net, algorithm: str, options: dict[str, Any]) -> None:
        check_choice("algorithm", algorithm, list(METHODS))
        method = METHODS[algorithm]
        parsed = parse(method.options_type, algorithm, options)
        if parsed.model != "3ph":
            warn_of_single_phases(net.measurement)
        elif algorithm not in _THREE_PHASE:
            raise EstimationError(
                f'{algorithm} is balanced. model="3ph" needs fast_wls, lnr or ltsr.'
            )
        self.algorithm, net = algorithm, with_forecasts(net, parsed.forecasts)
        self.problem = Problem(net, parsed)
        self.method = method(self.problem, parsed, net)
        self.mistakes = TableMistakes(self.problem)
        self.keep: Keep | None = None  # while a series needs something of each `Result`

    def reset(self) -> None:
        """Forget the last state and the numeric factors."""
        self.problem.reset()
        self.method.reset()

    def run(self, values: Floats) -> Result:
        """Estimate one frame."""
        values = self.problem.meters.padded(values)
        told = self.mistakes.screen(self.problem.meters.checked(values))
        solution = solve(self.method, values)
        solution = review(self.problem, self.mistakes, values, solution, told)
        self.problem.state = solution.fit.state if solution.fit.converged else None
        kind = PhaseResult if self.problem.options.model == "3ph" else Result
        return kind(self.algorithm, self.problem, solution)


def solve(method: Method, values: Floats) -> Solution:
    """Screen the readings, and have a method fit, explain and judge the rest."""
    problem = method.problem
    screened = implausible(problem, values)
    if screened is None:
        return method.estimate(values)
    note = screened_note(problem, screened)
    try:
        solution = method.estimate(np.where(screened, np.nan, values))
    except UnobservableError as error:
        frame = problem.frame(values.clip(-1e100, 1e100))  # raises unless the screen is the cause
        fit = problem.assess(frame.readings, problem.start.idle(frame.coverage))
        return Solution(frame, fit, screened=screened, failure=f"{note} {error}")
    if solution.bad is None:  # nobody looks for rejected rows after such a method
        solution.notes.append(note)
    return with_screened(problem.layout, solution, values, screened)
