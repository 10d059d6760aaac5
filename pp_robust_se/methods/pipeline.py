"""A method at work on one problem, frame after frame."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from pp_robust_se.errors import EstimationError, check_choice, collected_warnings
from pp_robust_se.faults.table_mistakes import TableMistakes
from pp_robust_se.fitting.problem import Problem
from pp_robust_se.grid.branches import Net
from pp_robust_se.methods import METHODS
from pp_robust_se.numerics.kernel import Floats, Integers
from pp_robust_se.options import parse
from pp_robust_se.results.result import Result
from pp_robust_se.results.series_arrays import SeriesArrays

_BATCH_VALUES = 2_000_000  # readings that a method gets at once


class Pipeline:
    """What an `Estimator` holds, and what a worker gets a copy of."""

    def __init__(self, net: Net, algorithm: str, options: dict[str, Any]) -> None:
        check_choice("algorithm", algorithm, list(METHODS))
        method = METHODS[algorithm]
        parsed = parse(method.options_type, algorithm, options)
        self.algorithm = algorithm
        self.problem = Problem(net, parsed)
        self.method = method(self.problem, parsed, net)
        self._mistakes = TableMistakes(self.problem)

    def reset(self) -> None:
        """Forget the last state and the numeric factors."""
        self.problem.reset()
        self.method.reset()

    def run(self, values: Floats) -> Result:
        """Estimate one frame."""
        self._mistakes.screen(self.problem.meters.checked(values))
        solution = self.method.estimate(values)
        self.problem.state = solution.fit.state if solution.fit.converged else None
        self._mistakes.review(solution)
        return Result(self.algorithm, self.problem, solution)

    def run_span(
        self, values: Floats, span: slice, outcomes: SeriesArrays, advance: Callable[[int], object]
    ) -> None:
        """Estimate some frames in order, storing each at once. A failure stops none of the rest."""
        batch = max(1, _BATCH_VALUES // values.shape[1])
        with collected_warnings(outcomes.doubts):
            for first in range(span.start, span.stop, batch):
                instants = np.arange(first, min(first + batch, span.stop))
                # pandas stores by column. Turning that here leaves the copying to the workers.
                frames = np.ascontiguousarray(values[first : instants[-1] + 1])
                left = self._run_together(frames, instants, outcomes)
                advance(len(instants) - len(left))
                for instant in left.tolist():
                    self._run_one(frames[instant - first], instant, outcomes)
                    advance(1)

    def _run_together(self, frames: Floats, instants: Integers, outcomes: SeriesArrays) -> Integers:
        """Let the method solve what it can at once, and return the other instants."""
        fit_to_use = np.isnan(frames[:, self.problem.meters.blank]).all()
        found = self.method.estimate_many(frames) if fit_to_use else None
        if found is None:
            return instants
        vm, va, objective = found
        solved = np.isfinite(objective)
        self._mistakes.screen(frames[0])
        node, done = self.problem.network.bus_node, instants[solved]
        span = slice(instants[0], instants[-1] + 1)
        np.take(vm, node, axis=1, out=outcomes.vm_pu[span], mode="wrap")
        np.degrees(va.take(node, axis=1), out=outcomes.va_degree[span])
        outcomes.vm_pu[span, node < 0] = outcomes.va_degree[span, node < 0] = np.nan
        outcomes.objective[span] = objective
        outcomes.converged[done], outcomes.iterations[done], outcomes.cause[done] = True, 1, ""
        return instants[~solved]

    def _run_one(self, values: Floats, instant: int, outcomes: SeriesArrays) -> None:
        try:
            result = self.run(values)
        except EstimationError as error:
            outcomes.cause[instant] = f"{type(error).__name__}: {error}"
            return
        outcomes.vm_pu[instant], outcomes.va_degree[instant] = result.vm_pu, result.va_degree
        outcomes.iterations[instant], outcomes.objective[instant] = (
            result.iterations,
            result.objective,
        )
        for store, rows in zip((outcomes.bad, outcomes.suspect), result._marked(), strict=True):
            store[instant] = rows if len(rows) else None
        outcomes.converged[instant] = result.converged
        failure = f"no convergence in {result.iterations} iterations"
        outcomes.cause[instant] = "" if result.converged else failure
