"""The way of one frame: screen, fit, explain, verdict, review, result."""

from __future__ import annotations

from typing import Any

import numpy as np

from pp_robust_se.errors import EstimationError, UnobservableError, check_choice, warn
from pp_robust_se.faults.review import review, screened_note
from pp_robust_se.faults.screen import implausible, with_screened
from pp_robust_se.faults.table_mistakes import TableMistakes
from pp_robust_se.faults.wiring.frame import with_rewiring
from pp_robust_se.fitting.following import following
from pp_robust_se.fitting.problem import Problem, Solution
from pp_robust_se.grid.branches import Net
from pp_robust_se.grid.states import differences, refreshed, snapshot
from pp_robust_se.metering.forecasts import with_forecasts
from pp_robust_se.metering.phases.column import warn_of_single_phases
from pp_robust_se.methods import METHODS
from pp_robust_se.methods.base import Method
from pp_robust_se.methods.models import Models, Prepared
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
        if parsed.estimate_taps and algorithm == "direct_phasor":
            raise EstimationError(
                'direct_phasor is linear, and cannot estimate taps. Use "fast_wls" or "ltsr".'
            )
        self.algorithm, self.net = algorithm, snapshot(net)
        net = with_forecasts(self.net, parsed.forecasts)
        self.models = Models(Prepared(net, Problem(net, parsed), method), solve)
        self.keep: Keep | None = None  # while a series needs something of each `Result`

    @property
    def problem(self) -> Problem:
        """That of the model in force, which a frame or the states of a series may change."""
        return self.models.current.problem

    @property
    def method(self) -> Method:
        """The method, as prepared for the model in force."""
        return self.models.current.method

    @property
    def mistakes(self) -> TableMistakes:
        """What looks for mistakes of the whole table."""
        return self.models.current.mistakes

    def reset(self) -> None:
        """Forget the last state, the numeric factors, and what was found of the net."""
        self.models.reset()

    def update(self, net: Net) -> None:
        """Go on with a changed net. If that fails, all stays as it was."""
        changed, old = differences(self.net, net), self.models.variants.own
        if changed == {}:
            return
        copied = snapshot(net) if changed is None else refreshed(self.net, net, changed)
        net = with_forecasts(copied, old.problem.options.forecasts)
        problem = following(old.problem, net, changed if net is copied else None)
        self.models, self.net = Models(Prepared(net, problem, type(old.method)), solve), copied

    def run(self, values: Floats) -> Result:
        """Estimate one frame."""
        values = self.problem.meters.padded(values)
        told = self.mistakes.screen(self.problem.meters.checked(values))
        read = values[: len(self.problem.meters.table_labels)]
        if 0 < len(read) < len(values) and np.isnan(read).all():
            warn("No reading was received in a frame, so its estimate rests on forecasts alone.")
        solution = self.models.estimate(values)
        solution = review(self.problem, self.mistakes, values, solution, told)
        self.problem.state = solution.fit.state if solution.fit.converged else None
        kind = PhaseResult if self.problem.options.model == "3ph" else Result
        return kind(self.algorithm, self.problem, solution, self.models.account)


def solve(method: Method, values: Floats) -> Solution:
    """Screen the readings, and have a method fit, explain and judge the rest."""
    problem = method.problem
    screened = implausible(problem, values, method.signed_currents)
    if screened is None:
        return _estimate(method, values)
    note = screened_note(problem, screened)
    try:
        solution = _estimate(method, np.where(screened, np.nan, values))
    except UnobservableError as error:
        frame = problem.frame(values.clip(-1e100, 1e100))  # raises unless the screen is the cause
        fit = problem.assess(frame.readings, problem.start.idle(frame.coverage))
        return Solution(frame, fit, screened=screened, failure=f"{note} {error}")
    if solution.normalized_residual is None:  # nobody looks for rejected rows after such a method
        solution.notes.append(note)
    return with_screened(problem.layout, solution, values, screened)


def _estimate(method: Method, values: Floats) -> Solution:
    if method.problem.options.model != "3ph":
        return method.estimate(values)
    return with_rewiring(method.problem, values, lambda: method.estimate(values), method.reset)
