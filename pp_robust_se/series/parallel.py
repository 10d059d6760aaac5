"""A series cut into pieces, for local workers or any ``concurrent.futures`` executor."""

from __future__ import annotations

import multiprocessing
import pickle
import signal
import sys
import warnings
from collections.abc import Callable, Iterator
from concurrent import futures
from contextlib import contextmanager
from functools import partial
from itertools import pairwise

import numpy as np

from pp_robust_se.methods.pipeline import Pipeline
from pp_robust_se.numerics.kernel import Floats
from pp_robust_se.results.series_arrays import SeriesArrays
from pp_robust_se.series.span import blank, run_span

_PIECES_PER_WORKER = 12
_LONGEST_PIECE = 500  # frames; also bounds the work that Ctrl-C or a lost worker throws away
_PIECE_VALUES = 4_000_000
_IN_FLIGHT = 64  # pieces handed to an executor at a time

Submit = Callable[[slice], "futures.Future[SeriesArrays]"]
_inherited: tuple[Pipeline, Floats]  # set in forked workers only


def run_in_parallel(
    pipeline: Pipeline,
    values: Floats,
    outcomes: SeriesArrays,
    advance: Callable[[int], object],
    n_jobs: int,
    executor: futures.Executor | None,
) -> None:
    """Fill `outcomes`, and leave the pipeline where a run in order would have left it."""
    restarts = np.flatnonzero(pipeline.method.restarts(values))
    restarts = restarts[restarts > 0]
    if len(restarts) < 2:
        run_span(pipeline, values, slice(0, len(values)), outcomes, advance)
        return
    # The head goes on from the pipeline's state, and compiles the kernels before workers start.
    run_span(pipeline, values, slice(0, restarts[0]), outcomes, advance)
    length = min(_LONGEST_PIECE, _PIECE_VALUES // values.shape[1])
    length = max(1, min(length, len(values) // (_PIECES_PER_WORKER * max(n_jobs, 2))))
    cuts = restarts[np.unique(restarts // length, return_index=True)[1]]
    pieces = [slice(*ends) for ends in pairwise(np.union1d(cuts, restarts[-1]).tolist())]
    with _workers(pipeline, values, n_jobs, executor) as submit:
        lost = _gather(submit, pieces, outcomes, advance)
    for piece in [*lost, slice(restarts[-1], len(values))]:
        pipeline.reset()
        run_span(pipeline, values, piece, outcomes, advance)


def _gather(
    submit: Submit, pieces: list[slice], outcomes: SeriesArrays, advance: Callable[[int], object]
) -> list[slice]:
    """Run the pieces, and return those that the workers failed to deliver."""
    waiting, lost = pieces[::-1], []
    running: dict[futures.Future[SeriesArrays], slice] = {}

    def lose(piece: slice, error: BaseException) -> None:
        lost.append(piece)
        outcomes.doubts.append(
            f"A worker failed ({type(error).__name__}), so its instants were estimated here."
        )

    def collect(future: futures.Future[SeriesArrays]) -> None:
        try:
            outcomes.fill(running[future], future.result())
        except Exception as error:
            lose(running.pop(future), error)
        else:
            piece = running.pop(future)
            advance(piece.stop - piece.start)

    try:
        while waiting or running:
            while waiting and len(running) < _IN_FLIGHT:
                piece = waiting.pop()
                try:
                    running[submit(piece)] = piece
                except futures.BrokenExecutor as error:
                    lose(piece, error)
            for future in futures.wait(running, 0.5, futures.FIRST_COMPLETED).done:
                collect(future)
    finally:
        for future, piece in running.items():
            if not future.cancel() and future.done() and not future.exception():
                outcomes.fill(piece, future.result())
    return lost


@contextmanager
def _workers(
    pipeline: Pipeline, values: Floats, n_jobs: int, executor: futures.Executor | None
) -> Iterator[Submit]:
    """Provide the function that starts a piece.

    Local workers are forked on Linux: they start at once, and need no guard in the user's script.
    Elsewhere forking is unsafe, so they are threads, which run the kernels side by side.
    """
    pool, may_fork = executor, sys.platform == "linux"
    if pool is None and may_fork and not multiprocessing.current_process().daemon:
        context = multiprocessing.get_context("fork")
        pool = futures.ProcessPoolExecutor(n_jobs, context, _inherit, (pipeline, values))
        submit = partial(_submit_forked, pool)
    else:
        pool = pool or futures.ThreadPoolExecutor(n_jobs)
        submit = partial(_submit_pickled, pool, pickle.dumps(pipeline), values)
    try:
        yield submit
    finally:
        if executor is None:
            pool.shutdown(wait=sys.exc_info()[0] is None, cancel_futures=True)


def _submit_pickled(
    pool: futures.Executor, pipeline: bytes, values: Floats, piece: slice
) -> futures.Future[SeriesArrays]:
    return pool.submit(_run_pickled, pipeline, values[piece])


def _submit_forked(pool: futures.Executor, piece: slice) -> futures.Future[SeriesArrays]:
    with warnings.catch_warnings():  # about BLAS's idle threads, which are safe to fork
        warnings.filterwarnings("ignore", ".*fork", DeprecationWarning)
        return pool.submit(_run_inherited, piece)


def _inherit(pipeline: Pipeline, values: Floats) -> None:
    global _inherited
    _inherited = pipeline, values
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _run_inherited(piece: slice) -> SeriesArrays:
    pipeline, values = _inherited
    return _run_fresh(pipeline, values[piece])


def _run_pickled(pipeline: bytes, values: Floats) -> SeriesArrays:
    return _run_fresh(pickle.loads(pipeline), values)


def _run_fresh(pipeline: Pipeline, values: Floats) -> SeriesArrays:
    pipeline.reset()
    outcomes = blank(pipeline, len(values))
    run_span(pipeline, values, slice(0, len(values)), outcomes, lambda count: None)
    return outcomes
