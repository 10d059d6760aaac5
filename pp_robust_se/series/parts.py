"""A series in parts that the workers read and write themselves."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any, NamedTuple

import pandas as pd

from pp_robust_se.errors import collected_warnings
from pp_robust_se.methods.pipeline import Pipeline
from pp_robust_se.results.kept import Keep
from pp_robust_se.results.series_result import SeriesResult
from pp_robust_se.series.stream import Teller, stream
from pp_robust_se.series.workers import Workers, job_count


class Recipe(NamedTuple):
    """What is done with each part."""

    pipeline: Pipeline
    keep: Keep
    read: Callable[[Any], pd.DataFrame]
    write: Callable[[Any, SeriesResult], Any]


def map_parts(
    recipe: Recipe, parts: Sequence[Any], n_jobs: int, executor: Executor | None
) -> list[Any]:
    """Return what `write` returns for each part, in order."""
    answers: list[Any] = [None] * len(parts)
    teller = Teller()
    with Workers(job_count(n_jobs), executor) as workers:
        workers.share(recipe, recipe)
        for number, (answer, doubts) in workers.run(_run_part, parts, repeatable=False):
            answers[number] = answer
            teller.tell(doubts)
        teller.tell(workers.troubles)
    return answers


def _run_part(recipe: Recipe, part: Any) -> tuple[Any, list[str]]:
    pipeline, doubts = copy.deepcopy(recipe.pipeline), list[str]()
    pipeline.reset()
    with collected_warnings(doubts):
        (result,) = stream(pipeline, [recipe.read(part)], 1, None, False, recipe.keep)
        if result.interrupted:
            raise KeyboardInterrupt
        return recipe.write(part, result), doubts
