"""What is kept of one chunk, once its instants are estimated."""

from __future__ import annotations

import pandas as pd

from pp_robust_se.faults.lasting.sample import Sample
from pp_robust_se.methods.pipeline import Pipeline
from pp_robust_se.numerics.kernel import Floats
from pp_robust_se.results.kept import Keep
from pp_robust_se.results.series_arrays import SeriesArrays
from pp_robust_se.results.series_result import SeriesResult
from pp_se_adapters import held_mask


def concluded(
    pipeline: Pipeline,
    frames: pd.DataFrame,
    values: Floats,
    outcomes: SeriesArrays,
    interrupted: bool,
    keep: Keep,
) -> SeriesResult:
    """Return the chunk's result. It holds no reference to `frames` or their `values`."""
    variants = pipeline.models.variants
    problem = variants.own.problem
    rows, held = problem.meters.table_labels, held_mask(frames)
    if held is not None and not frames.columns.equals(rows):
        marks = pd.DataFrame(held, columns=frames.columns)
        held = marks.reindex(columns=rows, fill_value=False).to_numpy(bool)
    problems = variants.problems(outcomes.model)
    found = outcomes.converged, outcomes.state, outcomes.bad, problems
    sample = Sample.of(values, len(rows), held, *found)
    tables = keep.tables(frames.index, problems, outcomes.state, outcomes.kept)
    outcomes.kept[:] = None
    return SeriesResult(
        outcomes, frames.index, problem, problems, sample, tables, interrupted, variants
    )
