"""A series cut into pieces for workers."""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pp_robust_se.methods.pipeline import Pipeline
from pp_robust_se.numerics.kernel import Floats
from pp_robust_se.results.series_arrays import SeriesArrays
from pp_robust_se.series.span import blank, run_span
from pp_robust_se.series.workers import Workers

_PIECES_PER_WORKER = 8
_LONGEST_PIECE = 1000  # frames; also bounds the work that Ctrl-C or a lost worker throws away
_PIECE_VALUES = 2_000_000
_HEAD = 80  # frames: enough to call for all kernels


def run_in_parallel(
    pipeline: Pipeline,
    values: Floats,
    outcomes: SeriesArrays,
    advance: Callable[[int], object],
    workers: Workers,
    states: NDArray[Any] | None,
) -> None:
    """Fill `outcomes`. A method that tracks is left where a run in order would have left it."""
    independent = pipeline.method.restarts(values)
    afresh, restarts = not independent.all(), np.flatnonzero(independent)
    # The head goes on from the pipeline's state, and compiles the kernels before workers start.
    head = min(_HEAD, len(values) // 8) if pipeline.problem.state is None else 0
    restarts = restarts[restarts >= max(head, afresh)]
    if len(restarts) < 2:
        run_span(pipeline, values, slice(0, len(values)), outcomes, advance, states)
        return
    run_span(pipeline, values, slice(0, restarts[0]), outcomes, advance, states)
    length = min(_LONGEST_PIECE, max(32, _PIECE_VALUES // values.shape[1]))
    length = max(1, min(length, len(values) // (_PIECES_PER_WORKER * workers.count)))
    cuts = restarts[np.unique(restarts // length, return_index=True)[1]]
    end = restarts[-1] if afresh else len(values)
    pieces = [slice(*ends) for ends in pairwise(np.union1d(cuts, end).tolist())]
    tasks = [(values[piece], afresh, None if states is None else states[piece]) for piece in pieces]
    workers.share(pipeline, pipeline.problem, pipeline.method, pipeline.keep)
    try:
        for number, part in workers.run(_run_piece, tasks):
            outcomes.fill(pieces[number], part)
            advance(len(part.converged))
    finally:
        outcomes.doubts += workers.troubles
        workers.troubles.clear()
    if afresh:
        pipeline.reset()
        run_span(pipeline, values, slice(end, len(values)), outcomes, advance, states)


def _run_piece(pipeline: Pipeline, task: tuple[Floats, bool, Any]) -> SeriesArrays:
    values, afresh, states = task
    if afresh:
        pipeline.reset()
    outcomes = blank(pipeline, len(values))
    run_span(pipeline, values, slice(0, len(values)), outcomes, lambda count: None, states)
    return outcomes
