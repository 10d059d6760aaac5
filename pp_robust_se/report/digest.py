"""What a report needs of a series, gathered chunk by chunk in bounded memory."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from pp_robust_se.errors import EstimationError
from pp_robust_se.faults.lasting.meter_table import MeterTable
from pp_robust_se.faults.lasting.sample import Sample
from pp_robust_se.grid.branches import Net
from pp_robust_se.numerics.kernel import Floats, Integers
from pp_robust_se.results.kept import branch_columns
from pp_robust_se.results.series_findings import SeriesFindings
from pp_robust_se.results.series_result import SeriesResult

RATED = ("line", "trafo", "trafo3w")
_POINTS = 1024  # of a curve
_CAUSES = 100
_BLOCK = 1_000_000  # voltages at a time


class Peaks:
    """The largest values of a table that arrives some instants at a time. NaN is no value.

    Attributes
    ----------
    value, instant : (columns,)
        Each column's largest, and where it was; -inf without any.
    starts, curve, column : (stretches,)
        The first instant of equal stretches of the series, the largest value in each, and whose.
    """

    def __init__(self, width: int) -> None:
        self.value, self.instant = np.full(width, -np.inf), np.zeros(width, dtype=np.int64)
        self.starts, self.column = np.zeros((2, 0), dtype=np.int64)
        self.curve, self.stride, self._length = np.zeros(0), 1, 0

    def add(self, values: Floats) -> None:
        """Take in the next instants, (instants, columns)."""
        values = np.where(np.isfinite(values), values, -np.inf)
        higher = np.flatnonzero(values.max(axis=0) > self.value)
        at = values[:, higher].argmax(axis=0)
        self.value[higher], self.instant[higher] = values[at, higher], at + self._length
        starts = np.append(self.starts, self._length + np.arange(len(values)))
        curve = np.append(self.curve, values.max(axis=1))
        column = np.append(self.column, values.argmax(axis=1))
        self._length += len(values)
        self.stride = 1 << ((self._length - 1) // _POINTS).bit_length()
        order = np.lexsort((-curve, starts // self.stride))
        stretch, first = np.unique(starts[order] // self.stride, return_index=True)
        self.starts = stretch * self.stride
        self.curve, self.column = curve[order[first]], column[order[first]]

    def largest(self, count: int) -> Integers:
        """Return the columns with the largest values."""
        order = np.argsort(-self.value, kind="stable")[:count]
        return order[np.isfinite(self.value[order])]


class Digest:
    """A series without its estimates. Only the labels of its instants grow with its length.

    Attributes
    ----------
    length, estimated, poor : int
        Counts of instants: all, those with an estimate, and those of them with a poor fit.
    high, low : Peaks
        Of the buses' voltages, and of their negatives.
    loading : dict of Peaks
        By table.
    failed, rejected : Peaks
        Of whether an instant has no estimate, and of how many rows it rejected.
    causes : dict
        For the first causes of failure, their first instant and their count.
    contradicted : Counter
        By table and element, at how many instants the meters contradicted its forecast.
    blank : (columns of vm_pu,)
        At how many estimated instants a bus had no voltage.
    """

    def __init__(self, net: Net) -> None:
        self.net, self.interrupted = net, False
        self.length = self.estimated = self.poor = 0
        self.failed, self.rejected = Peaks(1), Peaks(1)
        self.loading = {table: Peaks(len(net[table])) for table in RATED if len(net[table])}
        self.causes: dict[str, list[int]] = {}
        self.contradicted = Counter[tuple[str, Any]]()
        self._begun = False

    def add(self, series: SeriesResult) -> None:
        """Take in the next chunk."""
        if not self._begun:
            self._begin(series)
        outcomes, converged = series._outcomes, series._outcomes.converged
        self.contradicted.update(series.contradicted.to_dict())
        self._findings.add(outcomes, series._sample, series.instants.index)
        vm, step = series.vm_pu.to_numpy(), max(1, _BLOCK // len(self.buses))
        for first in range(0, len(vm), step):
            span = slice(first, first + step)
            self.high.add(vm[span])
            self.low.add(-vm[span])
            self.blank += np.isnan(vm[span][converged[span]]).sum(axis=0)
            self.failed.add(np.where(converged[span, None], 0.0, 1.0))
            counts = [[0.0 if rows is None else len(rows)] for rows in outcomes.bad[span]]
            self.rejected.add(np.array(counts))
            wanted = [(table, "loading_percent") for table in self.loading]
            found = branch_columns(self.net, series._problems[span], outcomes.state[span], wanted)
            for peaks, loading in zip(self.loading.values(), found, strict=True):
                peaks.add(loading)
        for instant in np.flatnonzero(~converged).tolist():
            if (cause := outcomes.cause[instant]) in self.causes or len(self.causes) < _CAUSES:
                self.causes.setdefault(cause, [self.length + instant, 0])[1] += 1
        self.length += len(vm)
        self.estimated += int(converged.sum())
        self.poor += int(np.count_nonzero(series.instants.get("poor_fit", ())))
        self.interrupted |= series.interrupted

    def _begin(self, series: SeriesResult) -> None:
        self.problem, net, self._begun = series._problem, self.net, True
        self._findings = SeriesFindings(self.problem, series._variants)
        self.tally = self._findings.tally
        network = self.problem.network.balanced
        same = net.bus.index.equals(network.bus_labels) and all(
            len(net[table]) * (3 if table == "trafo3w" else 1) == len(network.labels.get(table, ()))
            for table in RATED
        )
        if not (same and net.measurement.index.equals(series._rows)):
            raise EstimationError(
                "This net's elements or measurement rows are not those that the series was "
                "estimated with."
            )
        self.buses = series.vm_pu.columns
        self.high, self.low = Peaks(len(self.buses)), Peaks(len(self.buses))
        self.blank = np.zeros(len(self.buses), dtype=np.int64)

    @property
    def sample(self) -> Sample:
        """Frames from all over the series."""
        return self._findings.sample

    @property
    def index(self) -> pd.Index:
        """The labels of all instants, once the last chunk is in."""
        return self._findings.index

    @property
    def meters(self) -> MeterTable:
        """What ``series.meters`` would hold, once the last chunk is in."""
        return self._findings.meters

    @property
    def model(self) -> pd.DataFrame:
        """What ``series.model`` would hold, once the last chunk is in."""
        return self._findings.model
