"""A series, chunk by chunk."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor
from contextlib import ExitStack
from functools import partial

import numpy as np
import pandas as pd
from tqdm import tqdm

from pp_robust_se.errors import EstimationError, MeasurementError, listing, warn
from pp_robust_se.metering.profiles import Profiles, split_profiles, with_forecast_values
from pp_robust_se.methods.pipeline import Pipeline
from pp_robust_se.numerics.kernel import Floats
from pp_robust_se.results.kept import Keep
from pp_robust_se.results.series_result import SeriesResult
from pp_robust_se.series.chunk import concluded
from pp_robust_se.series.parallel import run_in_parallel
from pp_robust_se.series.span import TROUBLE, blank, run_span
from pp_robust_se.series.states import States
from pp_robust_se.series.workers import Workers, job_count

_MOST_WARNINGS = 100


class Teller:
    """Gives each warning of a series once, though its figures differ from instant to instant."""

    def __init__(self) -> None:
        self._told: set[str] = set()

    def tell(self, doubts: list[str]) -> None:
        """Warn of those that are new."""
        for doubt in dict.fromkeys(doubts):
            gist = TROUBLE if doubt.startswith(TROUBLE) else re.sub(r"\d+\.\d+", "", doubt)
            if gist not in self._told and len(self._told) < _MOST_WARNINGS:
                self._told.add(gist)
                warn(doubt)


def stream(
    pipeline: Pipeline,
    chunks: Iterable[pd.DataFrame],
    n_jobs: int,
    executor: Executor | None,
    progress: bool,
    keep: Keep,
    profiles: Profiles | None = None,
) -> Iterator[SeriesResult]:
    """Yield each chunk's result. After Ctrl-C, the last one holds what was done of its chunk."""
    n_jobs, teller = job_count(n_jobs), Teller()
    rows = pipeline.problem.meters.table_labels
    switching = States(pipeline.net, rows)
    total = sum(map(len, chunks)) if isinstance(chunks, list) else None
    if isinstance(index := getattr(chunks, "index", None), pd.Index):
        total = len(index)
    with (
        tqdm(total=total, unit="frame", disable=not progress) as bar,
        Workers(n_jobs, executor) as workers,
        ExitStack() as afterwards,
    ):
        afterwards.callback(pipeline.models.set_states, ())
        for frames in chunks:
            names = switching.columns(frames)
            readings = frames.drop(columns=names) if names else frames
            readings, forecasts = split_profiles(readings, profiles)
            values, interrupted = _values(readings, rows), False
            values = with_forecast_values(pipeline.problem.meters, values, forecasts)
            states = switching.of(frames, names, partial(pipeline.method.restarts, values))
            outcomes = blank(pipeline, len(values))
            pipeline.keep = keep if keep.needs_results else None
            try:
                if executor is not None or n_jobs > 1:
                    run_in_parallel(pipeline, values, outcomes, bar.update, workers, states)
                else:
                    run_span(pipeline, values, slice(0, len(values)), outcomes, bar.update, states)
            except KeyboardInterrupt:
                interrupted = True
                pipeline.reset()
            finally:
                pipeline.keep = None
            teller.tell(outcomes.doubts)
            yield concluded(pipeline, frames, values, outcomes, interrupted, keep)
            if interrupted:
                return


def _values(frames: pd.DataFrame, rows: pd.Index) -> Floats:
    """Return the readings in the table's order; a row without a column is not received."""
    if not isinstance(frames, pd.DataFrame):
        raise EstimationError(
            f"A series must be a DataFrame with one row per instant, not {type(frames).__name__}."
        )
    if not frames.columns.equals(rows):
        wrong = frames.columns[~frames.columns.isin(rows) | frames.columns.duplicated()]
        if len(wrong) or not rows.is_unique:
            raise MeasurementError(
                "The columns of a series must be labels of net.measurement, each once: see "
                f"{listing('column', map(repr, wrong))}. rse.read_series matches columns by name.",
                wrong,
            )
        frames = frames.reindex(columns=rows)
    try:
        plain = all(isinstance(kind, np.dtype) for kind in set(frames.dtypes))
        return frames.to_numpy(float) if plain else frames.to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError):
        numbers = frames.apply(pd.to_numeric, errors="coerce")
        wrong = frames.columns[(numbers.isna() & frames.notna()).any()]
        message = f"The series holds something other than numbers in {listing('column', wrong)}."
        raise MeasurementError(message, wrong) from None
