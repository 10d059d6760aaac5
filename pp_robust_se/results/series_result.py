"""The outcome of many instants."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pp_robust_se.results.series_arrays import SeriesArrays


class SeriesResult:
    """The estimates of a series. Every table has the index of the input.

    Attributes
    ----------
    vm_pu, va_degree : pandas.DataFrame
        One column per bus; NaN where an instant failed.
    converged : pandas.Series
    instants : pandas.DataFrame
        ``converged``, ``iterations``, ``objective``, and the ``cause`` of each failure.
    interrupted : bool
        Whether Ctrl-C ended the run early.
    """

    def __init__(
        self,
        outcomes: SeriesArrays,
        index: pd.Index,
        buses: pd.Index,
        rows: pd.Index,
        interrupted: bool,
    ) -> None:
        self._outcomes, self._rows, self.interrupted = outcomes, rows, interrupted
        self.vm_pu = pd.DataFrame(outcomes.vm_pu, index=index, columns=buses, copy=False)
        self.va_degree = pd.DataFrame(outcomes.va_degree, index=index, columns=buses, copy=False)
        names = ("converged", "iterations", "objective", "cause")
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
    def suspect(self) -> pd.DataFrame:
        """One column per row of ``net.measurement``: True where its status was "suspect"."""
        return self._marks(self._outcomes.suspect)

    def _marks(self, positions: NDArray[Any]) -> pd.DataFrame:
        marks = np.zeros((len(positions), len(self._rows)), dtype=bool)
        for instant, rows in enumerate(positions):
            if rows is not None:
                marks[instant, rows] = True
        return pd.DataFrame(marks, index=self.instants.index, columns=self._rows, copy=False)


def joined(parts: list[SeriesResult], interrupted: bool) -> SeriesResult:
    """Put the results of consecutive chunks together."""
    first = parts[0]
    columns = zip(*(part._outcomes.arrays() for part in parts), strict=True)
    arrays: list[Any] = [np.concatenate(column) for column in columns]
    outcomes = SeriesArrays(*arrays)
    index = first.instants.index.append([part.instants.index for part in parts[1:]])
    return SeriesResult(outcomes, index, first.vm_pu.columns, first._rows, interrupted)
