"""The outcome of many instants."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pp_robust_se.faults.lasting.sample import Sample
from pp_robust_se.fitting.problem import Problem
from pp_robust_se.results.series_arrays import SeriesArrays
from pp_robust_se.results.series_findings import NetVariants, SeriesFindings


class SeriesResult:
    """The estimates of a series. Every table has the index of the input.

    Attributes
    ----------
    vm_pu, va_degree : pandas.DataFrame
        One column per bus; NaN where an instant failed.
    converged : pandas.Series
    instants : pandas.DataFrame
        ``converged``, ``iterations``, ``objective``, a failure's ``cause``, and ``poor_fit``.
    tables : dict of pandas.DataFrame
        For each name in ``keep``, one column per element; NaN where an instant failed.
    interrupted : bool
        Whether Ctrl-C ended the run early.
    """

    def __init__(
        self,
        outcomes: SeriesArrays,
        index: pd.Index,
        problem: Problem,
        problems: NDArray[Any],
        sample: Sample,
        tables: dict[str, pd.DataFrame],
        interrupted: bool,
        variants: NetVariants,
    ) -> None:
        self._variants = variants
        self._outcomes, self._problem, self._sample = outcomes, problem, sample
        self._rows, self.interrupted = problem.meters.table_labels, interrupted
        self._problems, self.tables = problems, tables
        buses = problem.network.bus_labels
        self.vm_pu = pd.DataFrame(outcomes.vm_pu, index=index, columns=buses, copy=False)
        self.va_degree = pd.DataFrame(outcomes.va_degree, index=index, columns=buses, copy=False)
        names = ("converged", "iterations", "objective", "cause", "poor_fit")
        self.instants = pd.DataFrame({name: getattr(outcomes, name) for name in names}, index=index)
        self.converged = self.instants["converged"]

    def __repr__(self) -> str:
        with_errors = sum(rows is not None for rows in self._outcomes.bad)
        return (
            f"<SeriesResult: {self.converged.sum()} of {len(self.converged)} instants converged, "
            f"{with_errors} with rejected rows{'; interrupted' if self.interrupted else ''}>"
        )

    @cached_property
    def rejected(self) -> pd.DataFrame:
        """One column per row of ``net.measurement``: True where its status was "bad"."""
        return self._marks(self._outcomes.bad)

    @cached_property
    def contradicted(self) -> pd.Series:
        """By table and element: at how many instants the meters contradicted its forecast."""
        found = [one for some in self._outcomes.contradicted.tolist() if some for one in some]
        elements = pd.DataFrame(found, columns=["element_type", "element"])
        return elements.value_counts().rename("instants")

    @cached_property
    def suspect(self) -> pd.DataFrame:
        """One column per row of ``net.measurement``: True where its status was "suspect"."""
        return self._marks(self._outcomes.suspect)

    @property
    def meters(self) -> pd.DataFrame:
        """One row per row of ``net.measurement``: what the series as a whole says of that meter.

        It is worked out on first use. The columns are ``availability``, ``rejected`` (the share of
        its readings), ``status``, ``fault``, ``since`` and ``until``, the ``factor`` or ``offset``
        that would mend its readings, the ``std_dev`` observed, ``critical`` and ``reason``.
        """
        return self._findings.meters.table

    @property
    def model(self) -> pd.DataFrame:
        """What is wrong with the net: a row for each stretch of time in which one finding held.

        It is worked out on first use. The columns are those of `Result.model`, then ``since`` and
        ``until``, and the number of ``instants``. A wrong impedance spans the whole series.
        """
        return self._findings.model

    @cached_property
    def _findings(self) -> SeriesFindings:
        findings = SeriesFindings(self._problem, self._variants)
        findings.add(self._outcomes, self._sample, self.instants.index)
        return findings

    def _marks(self, positions: NDArray[Any]) -> pd.DataFrame:
        marks = np.zeros((len(positions), len(self._rows)), dtype=bool)
        for instant, rows in enumerate(positions):
            if rows is not None:
                marks[instant, rows] = True
        return pd.DataFrame(marks, index=self.instants.index, columns=self._rows, copy=False)


def with_one_sample(parts: Iterable[SeriesResult]) -> Iterator[SeriesResult]:
    """Hand the sample on from chunk to chunk, so that the last one holds that of all."""
    before = None
    for part in parts:
        if before is not None:
            part._sample = before._sample.followed_by(part._sample)
        yield part
        if before is not None:
            del before._sample
        before = part


def joined(parts: list[SeriesResult], interrupted: bool) -> SeriesResult:
    """Put the results of consecutive chunks together, as `with_one_sample` gives them."""
    first = parts[0]
    width = max(part._outcomes.state.shape[1] for part in parts)
    for part in parts:
        part._outcomes.widen(width)
    columns = zip(*(part._outcomes.arrays() for part in parts), strict=True)
    arrays: list[Any] = [np.concatenate(column) for column in columns]
    outcomes = SeriesArrays(*arrays)
    index = first.instants.index.append([part.instants.index for part in parts[1:]])
    sample = parts[-1]._sample
    problems = np.concatenate([part._problems for part in parts])
    tables = {name: pd.concat([part.tables[name] for part in parts]) for name in first.tables}
    return SeriesResult(
        outcomes, index, first._problem, problems, sample, tables, interrupted, first._variants
    )
