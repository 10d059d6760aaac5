"""Consecutive instants, in order: together where the method can, and else one by one."""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pp_robust_se.errors import EstimationError, collected_warnings
from pp_robust_se.methods.base import Estimates
from pp_robust_se.methods.pipeline import Pipeline
from pp_robust_se.numerics.kernel import Floats, Integers, wrap
from pp_robust_se.results.result import Result
from pp_robust_se.results.series_arrays import SeriesArrays

_BATCH_VALUES = 500_000, 3_000_000  # readings that a method gets at once: as a rule, and at most
_LONG_BATCH = 32  # frames: in fewer, the lanes spend too long on their first ones
TROUBLE = "Some instants have a poor fit or no estimate: see series.instants. The first: "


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
    states: NDArray[Any] | None = None,
) -> None:
    """Estimate some frames in order, storing each at once. A failure stops none of the rest.

    `states` holds each instant's changes to the net, if the series has any.
    """
    if states is None:
        return _run_stretch(pipeline, values, span, outcomes, advance)
    cuts = span.start + 1 + np.flatnonzero(states[span][1:] != states[span][:-1])
    for first, end in pairwise(sorted({span.start, *cuts.tolist(), span.stop})):
        try:
            pipeline.models.set_states(states[first])
        except EstimationError as error:
            outcomes.cause[first:end] = f"{type(error).__name__}: {error}"
            advance(end - first)
        else:
            _run_stretch(pipeline, values, slice(first, end), outcomes, advance)


def _run_stretch(
    pipeline: Pipeline,
    values: Floats,
    span: slice,
    outcomes: SeriesArrays,
    advance: Callable[[int], object],
) -> None:
    usual, most = (size // values.shape[1] for size in _BATCH_VALUES)
    batch = max(usual, min(most, _LONG_BATCH), 8)
    with collected_warnings(outcomes.doubts):
        for first in range(span.start, span.stop, batch):
            left = np.arange(first, min(first + batch, span.stop))
            # pandas stores by column. Turning that here leaves the copying to the workers.
            frames = np.ascontiguousarray(values[first : left[-1] + 1])
            # A frame on its own teaches the method, so the others get another try after it.
            n_alone = int(pipeline.problem.state is None)
            while len(left):
                for instant in left[:n_alone].tolist():
                    _run_one(pipeline, frames[instant - first], instant, outcomes)
                    advance(1)
                tried = left[n_alone:]
                left = _run_together(pipeline, frames, first, tried, outcomes)
                advance(len(tried) - len(left))
                n_alone = 1 if 2 * len(left) < len(tried) else 3 * n_alone + 1


def _run_together(
    pipeline: Pipeline, frames: Floats, first: int, instants: Integers, outcomes: SeriesArrays
) -> Integers:
    """Let the method solve what it can at once, and return the other instants."""
    if (
        len(instants) < 4
        or pipeline.keep
        or pipeline.models.wants_all
        or frames.shape[1] != len(pipeline.problem.meters)
    ):
        return instants
    in_a_row = instants[-1] - instants[0] < len(instants)
    chosen = slice(instants[0] - first, instants[-1] - first + 1) if in_a_row else instants - first
    found: Any = pipeline.method.estimate_many(frames[chosen])
    if found is not None and not isinstance(found, Estimates):
        vm, va, objective = found
        found = Estimates.of_voltages(vm, va, objective, pipeline.problem.layout.n_variables)
    if found is not None and (wanted := pipeline.models.wanted(frames[chosen])) is not None:
        found.solved[wanted] = False
    if found is None or not found.solved.any():
        return instants
    done = instants[found.solved]
    state = found.state if found.solved.all() else found.state[found.solved]
    node = pipeline.problem.network.bus_node
    at_buses = state.take(node, axis=1, mode="wrap")
    at_buses[:, node < 0] = np.nan
    outcomes.widen(state.shape[1])
    outcomes.state[done, : state.shape[1]] = state
    if account := pipeline.models.account:
        tied = [rows is not None for rows in found.suspect[found.solved]]
        outcomes.model[done] = np.array([pipeline.models.lasting or None, account])[
            np.array(tied, int)
        ]
    outcomes.vm_pu[done] = np.exp(at_buses[:, :, 1])
    outcomes.va_degree[done] = np.degrees(wrap(at_buses[:, :, 0]))
    for name in ("objective", "iterations", "poor_fit", "bad", "suspect", "fault"):
        getattr(outcomes, name)[done] = getattr(found, name)[found.solved]
    outcomes.converged[done], outcomes.cause[done] = True, ""
    return instants[~found.solved]


def _run_one(pipeline: Pipeline, values: Floats, instant: int, outcomes: SeriesArrays) -> None:
    said: list[str] = []
    try:
        with collected_warnings(said):
            result = pipeline.run(values)
    except EstimationError as error:
        outcomes.cause[instant] = f"{type(error).__name__}: {error}"
        outcomes.doubts += said
        return
    trouble = result.poor_fit or result.failure
    outcomes.doubts += [TROUBLE * bool(trouble and trouble in one) + one for one in said]
    pipeline.method.learn(result)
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
        outcomes.widen(len(result._state))
        outcomes.state[instant, : len(result._state)] = result._state
    outcomes.model[instant] = result._account or None
    outcomes.iterations[instant] = result.iterations
    outcomes.objective[instant] = result.objective
    for marks, rows in zip((outcomes.bad, outcomes.suspect), result._marked(), strict=True):
        marks[instant] = rows if len(rows) else None
    if (bad := outcomes.bad[instant]) is not None:
        outcomes.fault[instant] = result.fault[bad]
    if result._layout.meters.forecasts is not None:
        outcomes.contradicted[instant] = result._injections.contradicted()
    outcomes.converged[instant] = result.converged
    outcomes.poor_fit[instant], outcomes.cause[instant] = bool(result.poor_fit), result.failure
