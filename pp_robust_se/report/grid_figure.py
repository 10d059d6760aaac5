"""The grid as an interactive figure, with its faults marked."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pp_robust_se.grid.branches import Net
from pp_robust_se.grid.drawing import bus_points, connections, terminal_points
from pp_robust_se.grid.network import Network
from pp_robust_se.metering.meters import Meters
from pp_robust_se.numerics.kernel import Floats, Integers
from pp_robust_se.report import words
from pp_robust_se.report.page import BLUE, ORANGE, PURPLE, RED, Figure, numbers, plain

_MARKS = {  # by status, from the bottom up: legend, symbol, colour and size
    "critical": ("unchecked meter", "square-open", BLUE, 7),
    "suspect": ("suspect meter", "diamond", ORANGE, 11),
    "bad": ("faulty meter", "x", RED, 14),
}
_DRAWN_BUSES = 10_000  # beyond this, the branches alone show the grid
_NAMED = 500  # marks of one kind that say what they are under the pointer


class GridFigure:
    """Lays out a net once, and draws it with any marks."""

    def __init__(self, net: Net) -> None:
        self._net, network = net, Network(net)
        self._edges, closed = connections(net)
        self._closed = closed & (network.bus_node >= 0)[self._edges].all(axis=1)
        xy = bus_points(net, self._edges)
        xy = xy - xy.min(axis=0)
        self._xy = xy * 9000 / (xy.max() or 1.0) + 1000
        meters = Meters(net, network, positions_only=True)
        self._meters = terminal_points(network, self._xy, meters.bus, meters.terminal)
        self._dot = float(np.clip(7 * (60 / len(xy)) ** 0.3, 2.0, 8.0))

    def figure(
        self,
        status: ArrayLike,
        *,
        ranks: Mapping[int, int] | None = None,
        elements: Iterable[tuple[str, Any, str]] = (),
        buses: ArrayLike = (),
    ) -> Figure:
        """Return plotly's data and layout.

        Parameters
        ----------
        status : (rows,)
            Meters that are "bad", "suspect" or "critical" get a mark.
        ranks : mapping, optional
            The numbers to write beside some meters, by their positions.
        elements : iterable of (table, label, text)
            Elements to ring, each with a text beside it.
        buses : array of positions
            Buses to mark as having no sure voltage.
        """
        net, data = self._net, self._grid()
        if len(blind := np.asarray(buses, dtype=np.int64)):
            look = {"color": PURPLE, "size": 1.5 * self._dot + 2}
            names = [words.element(net, "bus", bus) for bus in net.bus.index[blind[:_NAMED]]]
            data.append(_points(self._xy[blind], "voltage unknown or in doubt", look, names))
        for kind, (legend, symbol, color, size) in _MARKS.items():
            if len(rows := np.flatnonzero(np.asarray(status) == kind)):
                names = [
                    f"{words.meter_name(net, row)}: {words.meter_place(net, row)}"
                    for row in rows[:_NAMED]
                ]
                shrunk = size * float(np.clip(np.sqrt(40 / len(rows)), 0.5, 1.0))
                look = {"symbol": symbol, "color": color, "size": shrunk}
                data.append(_points(self._meters[rows], legend, look, names))
        labels = [(self._meters[row], str(rank)) for row, rank in (ranks or {}).items()]
        if ringed := list(elements):
            points = np.array([self._centre(table, label) for table, label, _ in ringed])
            look = {"symbol": "circle-open", "color": RED, "size": 22, "line": {"width": 2.5}}
            names = [words.element(net, table, label) for table, label, _ in ringed[:_NAMED]]
            data.append(_points(points, "element to check", look, names))
            labels += [(point, text) for point, (_, _, text) in zip(points, ringed, strict=True)]
        hidden = {"visible": False}
        layout = {
            "xaxis": hidden,
            "yaxis": hidden | {"scaleanchor": "x"},
            "margin": {"l": 0, "r": 0, "t": 28, "b": 0},
            "showlegend": True,
            "annotations": _annotations(labels),
        }
        return {"data": data, "layout": layout}

    def _grid(self) -> list[dict[str, Any]]:
        net, width = self._net, max(0.6, self._dot / 5)
        data = [self._lines(self._edges[self._closed], {"color": "#9aa5b0", "width": width})]
        if not self._closed.all():
            look = {"color": "#b8c0c8", "width": width, "dash": "dot"}
            opened = self._lines(self._edges[~self._closed], look)
            data.append(opened | {"name": "open", "showlegend": True})
        if len(self._xy) <= _DRAWN_BUSES:
            names = [words.element(net, "bus", bus) for bus in net.bus.index]
            dots = _points(self._xy, "bus", {"color": "#4a5866", "size": self._dot}, names)
            data.append(dots | {"showlegend": False})
        return data

    def _lines(self, edges: Integers, look: dict[str, Any]) -> dict[str, Any]:
        ends = np.concatenate([self._xy[edges], np.full((len(edges), 1, 2), np.nan)], axis=1)
        quiet = {"hoverinfo": "skip", "showlegend": False}
        return _coordinates(ends) | {"mode": "lines", "line": look} | quiet

    def _centre(self, table: str, label: Any) -> Floats:
        net = self._net
        if table == "bus":
            return self._xy[net.bus.index.get_loc(label)]
        row = net[table].loc[label]
        ends = [row[name] for name in row.index if str(name).split("_")[-1] == "bus"]
        return self._xy[np.flatnonzero(net.bus.index.isin(ends))].mean(axis=0)


def _coordinates(xy: Floats) -> dict[str, Any]:
    return {"x": numbers(xy[..., 0], 5), "y": numbers(xy[..., 1], 5)}


def _points(xy: Floats, legend: str, look: dict[str, Any], names: list[str]) -> dict[str, Any]:
    return _coordinates(xy) | {
        "mode": "markers",
        "marker": look,
        "name": f"{legend} ({len(xy):,})",
        "hovertext": [plain(name) for name in names],
        "hoverinfo": "text",
    }


def _annotations(labels: list[tuple[Floats, str]]) -> list[dict[str, Any]]:
    """Write texts beside points; those at one place share a label."""
    places: dict[tuple[float, ...], dict[str, None]] = {}
    for point, text in labels:
        if text:
            places.setdefault(tuple(point.round().tolist()), {})[plain(text)] = None
    look = {"showarrow": False, "xanchor": "left", "xshift": 8, "yshift": 11, "bgcolor": "#fffc"}
    return [
        {"x": x, "y": y, "text": f"<b>{', '.join(texts)}</b>", "font": {"size": 13}} | look
        for (x, y), texts in places.items()
    ]
