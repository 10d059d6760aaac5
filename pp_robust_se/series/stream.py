"""A series, chunk by chunk."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor

import numpy as np
import pandas as pd
from tqdm import tqdm

from pp_robust_se.errors import EstimationError, MeasurementError, listing, warn
from pp_robust_se.methods.pipeline import Pipeline
from pp_robust_se.numerics.kernel import Floats
from pp_robust_se.results.kept import Keep
from pp_robust_se.results.series_result import SeriesResult
from pp_robust_se.series.chunk import concluded
from pp_robust_se.series.parallel import run_in_parallel
from pp_robust_se.series.span import blank, run_span


def stream(
    pipeline: Pipeline,
    chunks: Iterable[pd.DataFrame],
    n_jobs: int,
    executor: Executor | None,
    progress: bool,
    keep: Keep,
) -> Iterator[SeriesResult]:
    """Yield each chunk's result. After Ctrl-C, the last one holds what was done of its chunk."""
    if not isinstance(n_jobs, int | np.integer) or (n_jobs < 1 and n_jobs != -1):
        raise EstimationError(f"n_jobs must be a count, or -1 for all cores, but is {n_jobs!r}.")
    n_jobs = (os.cpu_count() or 1) if n_jobs == -1 else int(n_jobs)
    rows = pipeline.problem.meters.table_labels
    total = sum(map(len, chunks)) if isinstance(chunks, list) else None
    told: set[str] = set()
    with tqdm(total=total, unit="frame", disable=not progress) as bar:
        for frames in chunks:
            values, interrupted = _values(frames, rows), False
            outcomes = blank(pipeline, len(values))
            pipeline.keep = keep if keep.needs_results else None
            try:
                if executor is not None or n_jobs > 1:
                    run_in_parallel(pipeline, values, outcomes, bar.update, n_jobs, executor)
                else:
                    run_span(pipeline, values, slice(0, len(values)), outcomes, bar.update)
            except KeyboardInterrupt:
                interrupted = True
                pipeline.reset()
            finally:
                pipeline.keep = None
            for doubt in dict.fromkeys(outcomes.doubts):
                if doubt not in told and len(told) < 100:
                    told.add(doubt)
                    warn(doubt)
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
