"""Consecutive instants, in order: together where the method can, and else one by one."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pp_robust_se.errors import EstimationError, collected_warnings
from pp_robust_se.methods.pipeline import Pipeline
from pp_robust_se.numerics.kernel import Floats, Integers
from pp_robust_se.results.result import Result
from pp_robust_se.results.series_arrays import SeriesArrays

_BATCH_VALUES = 2_000_000  # readings that a method gets at once


def blank(pipeline: Pipeline, n_instants: int) -> SeriesArrays:
    """Make room for the outcomes of some instants."""
    problem = pipeline.problem
    return SeriesArrays.blank(n_instants, len(problem.network.bus_node), problem.layout.n_variables)


def run_span(
    pipeline: Pipeline,
    values: Floats,
    span: slice,
    outcomes: SeriesArrays,
    advance: Callable[[int], object],
) -> None:
    """Estimate some frames in order, storing each at once. A failure stops none of the rest."""
    batch = max(1, _BATCH_VALUES // values.shape[1])
    with collected_warnings(outcomes.doubts):
        for first in range(span.start, span.stop, batch):
            instants = np.arange(first, min(first + batch, span.stop))
            # pandas stores by column. Turning that here leaves the copying to the workers.
            frames = np.ascontiguousarray(values[first : instants[-1] + 1])
            left = _run_together(pipeline, frames, instants, outcomes)
            advance(len(instants) - len(left))
            for instant in left.tolist():
                _run_one(pipeline, frames[instant - first], instant, outcomes)
                advance(1)


def _run_together(
    pipeline: Pipeline, frames: Floats, instants: Integers, outcomes: SeriesArrays
) -> Integers:
    """Let the method solve what it can at once, and return the other instants."""
    fit_to_use = np.isnan(frames[:, pipeline.problem.meters.blank]).all()
    found = pipeline.method.estimate_many(frames) if fit_to_use and not pipeline.keep else None
    if found is None:
        return instants
    vm, va, objective = found
    solved = np.isfinite(objective)
    pipeline.mistakes.screen(frames[0])
    node, done = pipeline.problem.network.bus_node, instants[solved]
    span = slice(instants[0], instants[-1] + 1)
    np.take(vm, node, axis=1, out=outcomes.vm_pu[span], mode="wrap")
    np.degrees(va.take(node, axis=1), out=outcomes.va_degree[span])
    outcomes.vm_pu[span, node < 0] = outcomes.va_degree[span, node < 0] = np.nan
    outcomes.state[span, : vm.shape[1]] = np.stack([va, np.log(vm)], axis=2)
    outcomes.objective[span] = objective
    outcomes.converged[done], outcomes.iterations[done], outcomes.cause[done] = True, 1, ""
    return instants[~solved]


def _run_one(pipeline: Pipeline, values: Floats, instant: int, outcomes: SeriesArrays) -> None:
    try:
        result = pipeline.run(values)
    except EstimationError as error:
        outcomes.cause[instant] = f"{type(error).__name__}: {error}"
        return
    store(result, instant, outcomes)
    if pipeline.keep and result.converged:
        outcomes.kept[instant] = pipeline.keep.of(result)


def store(result: Result, instant: int, outcomes: SeriesArrays) -> None:
    """Keep what a series holds of one result."""
    outcomes.vm_pu[instant], outcomes.va_degree[instant] = (
        result.vm_pu.ravel(),
        result.va_degree.ravel(),
    )
    if result.converged:
        outcomes.state[instant] = result._state
    outcomes.iterations[instant] = result.iterations
    outcomes.objective[instant] = result.objective
    for marks, rows in zip((outcomes.bad, outcomes.suspect), result._marked(), strict=True):
        marks[instant] = rows if len(rows) else None
    if (bad := outcomes.bad[instant]) is not None:
        outcomes.fault[instant] = result.fault[bad]
    outcomes.converged[instant] = result.converged
    failure = f"no convergence in {result.iterations} iterations"
    outcomes.cause[instant] = "" if result.converged else failure
