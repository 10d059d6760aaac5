"""Figures over the instants of a series."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pp_robust_se.faults.lasting.meter_table import UNITS
from pp_robust_se.numerics.kernel import Floats, Integers
from pp_robust_se.report import words
from pp_robust_se.report.digest import Digest, Peaks
from pp_robust_se.report.page import BLUE, GREEN, ORANGE, PURPLE, RED, Figure, numbers, plain

_DOTTED = 40  # points
_CROSSES = 0.25  # of the points; more rejections than that would hide the curve
_BRANCHES = {"line": "lines", "trafo": "transformers", "trafo3w": "three-winding transformers"}


class TimeCharts:
    """Makes the figures. Their curves name one of `axes` in place of their own times."""

    def __init__(self, digest: Digest) -> None:
        self._digest, index = digest, digest.index
        ordered = index.is_monotonic_increasing and not isinstance(index, pd.MultiIndex)
        self._dates = isinstance(index, pd.DatetimeIndex) and ordered
        self._by_label = ordered and index.dtype.kind in "iuf"
        self.axes = {
            "sample": self._times(digest.sample.frames.position),
            "stretches": self._times(digest.failed.starts),
        }

    def meter(self, row: int) -> Figure:
        """Draw a meter's readings, what the other meters say, and the time of its fault."""
        digest = self._digest
        sample, estimate = digest.sample, digest.meters.estimates[row]
        data = [
            self._curve("sample", sample.frames.values[:, row], "reading", RED),
            self._curve("sample", estimate, "estimate", BLUE),
        ]
        own = sample.rejections.row == row
        if 0 < own.sum() <= max(_CROSSES * len(estimate), 3):
            look = {"mode": "markers", "marker": {"symbol": "x", "color": "#1c2733", "size": 6}}
            x, y = sample.rejections.position[own], sample.rejections.value[own]
            data.append({"x": self._times(x), "y": numbers(y), "name": "rejected"} | look)
        figure = self._figure(data, UNITS[digest.problem.meters.quantity[row]])
        first, last = digest.meters.span[row]
        if last - first + 1 < digest.length:
            x0, x1 = self._times(np.array([first, last]))
            shade = {"fillcolor": ORANGE, "opacity": 0.15, "line": {"width": 0}, "layer": "below"}
            place = {"type": "rect", "x0": x0, "x1": x1, "yref": "paper", "y0": 0, "y1": 1}
            figure["layout"]["shapes"] = [place | shade]
        return figure

    def voltages(self) -> Figure:
        """Draw the lowest and the highest voltage."""
        high, low = self._digest.high, self._digest.low
        names = {column: plain(self.bus(column)) for column in {*high.column, *low.column}}
        data = [
            self._peaks(low, -low.curve, "lowest", PURPLE, names),
            self._peaks(high, high.curve, "highest", BLUE, names),
        ]
        return self._figure(data, "pu")

    def loadings(self) -> Figure:
        """Draw the highest loading of each kind of branch."""
        net, data = self._digest.net, []
        colors = BLUE, ORANGE, GREEN
        for (table, peaks), color in zip(self._digest.loading.items(), colors, strict=False):
            labels = net[table].index
            names = {at: plain(words.element(net, table, labels[at])) for at in set(peaks.column)}
            data.append(self._peaks(peaks, peaks.curve, _BRANCHES[table], color, names))
        return self._figure(data, "% of rating")

    def rejected(self) -> Figure:
        """Draw how many readings were rejected, and mark the instants that failed."""
        rejected, failed = self._digest.rejected, self._digest.failed
        name = "rejected" if rejected.stride == 1 else f"most in {rejected.stride} instants"
        data = [self._curve("stretches", rejected.curve, name, RED)]
        data[0]["line"]["shape"] = "hvh"
        if len(starts := failed.starts[failed.curve > 0]):
            look = {"mode": "markers", "marker": {"symbol": "x", "color": PURPLE, "size": 7}}
            marks = {"x": self._times(starts), "y": [0] * len(starts), "name": "no estimate"}
            data.append(marks | look)
        figure = self._figure(data, "readings")
        figure["layout"]["yaxis"]["rangemode"] = "tozero"
        return figure

    def bus(self, column: int) -> str:
        """Name a column of the voltages."""
        label, net = self._digest.buses[column], self._digest.net
        if isinstance(label, tuple):
            return f"{words.element(net, 'bus', label[0])}, phase {label[1]}"
        return words.element(net, "bus", label)

    def _times(self, positions: Integers) -> list[float | None]:
        labels = self._digest.index[positions]
        if self._dates:  # milliseconds, by the clock of the series' own zone
            return labels.tz_localize(None).as_unit("ms").asi8.tolist()
        return numbers(labels if self._by_label else positions, 15)

    def _curve(self, axis: str, values: Floats, name: str, color: str) -> dict[str, Any]:
        few = len(values) <= _DOTTED
        return {
            "x": axis,
            "y": numbers(values),
            "name": name,
            "mode": "lines+markers" if few else "lines",
            "line": {"color": color, "width": 1.6 if len(values) < 300 else 1.0},
            "marker": {"size": 5},
        }

    def _peaks(
        self, peaks: Peaks, values: Floats, name: str, color: str, names: dict[int, str]
    ) -> dict[str, Any]:
        hover = {"hovertext": [names[at][:40] for at in peaks.column], "hoverinfo": "x+y+text"}
        return self._curve("stretches", values, name, color) | hover

    def _figure(self, data: list[dict[str, Any]], unit: str) -> Figure:
        time = {"type": "date"} if self._dates else {"title": {"text": "instant"}}
        layout = {"xaxis": time, "yaxis": {"title": {"text": unit}}, "showlegend": True}
        return {"data": data, "layout": layout}
