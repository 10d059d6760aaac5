"""What the pictures share: axes, marks, labels and legends."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pp_robust_se.errors import EstimationError
from pp_robust_se.grid.branches import Net

# Okabe and Ito's colours, which stay apart for colour-blind readers; the shapes differ too.
RED, ORANGE, BLUE, SKY, PURPLE, GREEN = (
    "#D55E00",
    "#E69F00",
    "#0072B2",
    "#56B4E9",
    "#CC79A7",
    "#009E73",
)
GREY = "#8C8C8C"
MARKS: dict[str, dict[str, Any]] = {
    "in a critical set": {"marker": "o", "facecolors": "none", "edgecolors": GREEN},
    "critical": {"marker": "s", "facecolors": "none", "edgecolors": BLUE},
    "suspect": {"marker": "D", "color": ORANGE, "edgecolors": "white", "linewidths": 0.4},
    "bad": {"marker": "X", "color": RED, "edgecolors": "white", "linewidths": 0.4},
}
QUANTITIES = {"vm_pu": "voltage magnitude (pu)", "va_degree": "voltage angle (degrees)"}
_LONGEST_LABEL = 28
_LABEL: dict[str, Any] = {
    "textcoords": "offset points",
    "va": "center",
    "fontsize": 8,
    "parse_math": False,
    "bbox": {"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 0.5},
    "zorder": 6,
}


def axis(ax: Axes | None, size: tuple[float, float] = (8.0, 3.6)) -> Axes:
    """Return the given axis, or that of a new figure."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
        ax.spines[["top", "right"]].set_visible(False)
    return ax


def marker_area(count: int, largest: float) -> float:
    """Shrink marks as they get many."""
    return float(largest * np.clip(np.sqrt(30 / max(count, 1)), 0.1, 1.0))


def legend(ax: Axes, columns: int = 4) -> None:
    """Put the legend below the picture, where it hides nothing."""
    if ax.get_legend_handles_labels()[0]:
        from matplotlib.transforms import offset_copy

        drop = -32 if ax.axison else 0
        below = offset_copy(ax.transAxes, ax.figure, y=drop, units="points")
        place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0.0), "bbox_transform": below}
        ax.legend(ncols=columns, frameon=False, fontsize="small", columnspacing=1.2, **place)


def annotate(ax: Axes, points: Iterable[Any], words: Iterable[str], avoid: Any = ()) -> None:
    """Label points, most important first, each where it hides the fewest points of `avoid`.

    A label that would hide another, or a labelled point, is left out.
    """
    ax.autoscale_view()
    ax.apply_aspect()
    points, scale = list(points), 72 / ax.figure.dpi
    marks, others = (
        ax.transData.transform(np.reshape(some, (-1, 2))) * scale for some in (points, avoid)
    )
    taken = [(x - 4, x + 4, y) for x, y in marks]  # left, right and height, in points
    for point, (x, y), word in zip(points, marks, words, strict=True):
        word = word if len(word) <= _LONGEST_LABEL else word[: _LONGEST_LABEL - 3] + "..."
        inward, spots = 1 if x < ax.bbox.intervalx.mean() * scale else -1, []
        for side, rise in ((inward, 7), (inward, -7), (-inward, 7), (-inward, -7)):
            left, right = sorted((x + 6 * side, x + (6 + 4.8 * len(word)) * side))
            if not any(left < b and a < right and abs(y + rise - c) < 10 for a, b, c in taken):
                offset = abs(others - [(left + right) / 2, y + rise])
                hidden = (offset < [(right - left) / 2 + 3, 10]).all(axis=1).sum()
                spots.append((hidden, side, rise, (left, right, y + rise)))
        if spots:
            _, side, rise, box = min(spots, key=lambda spot: spot[0])
            taken.append(box)
            align = "left" if side > 0 else "right"
            ax.annotate(word, point, (6 * side, rise), ha=align, **_LABEL)


def meter_names(net: Net, positions: Any) -> list[str]:
    """Name rows of ``net.measurement``; one without a name goes by its label."""
    rows = net.measurement.iloc[positions].reindex(columns=["name"])["name"]
    return [f"row {label}" if pd.isna(name) else str(name) for label, name in rows.items()]


def has_phases(net: Net) -> bool:
    """Tell whether the latest estimate is of three phases."""
    return len(net.get("res_bus_3ph_est", ())) > 0


def bus_results(net: Net) -> dict[str, pd.DataFrame]:
    """Return the estimated voltages: one table, or one with the same columns for each phase."""
    if not has_phases(net):
        return {"estimate": results(net, "bus")}
    table = net["res_bus_3ph_est"].reindex(net.bus.index)
    return {
        f"phase {phase}": table.filter(regex=f"^v[ma]_{phase}_").rename(columns=_without_phase)
        for phase in "abc"
    }


def _without_phase(column: str) -> str:
    return column[:2] + column[4:]


def results(net: Net, element: str) -> pd.DataFrame:
    """Return a table of the latest estimate in the order of its elements, or say what to do."""
    table = net.get(f"res_{element}_est")
    if table is None or not len(table):
        raise EstimationError(
            f'net.res_{element}_est is empty. Run pp.estimate(net, algorithm="ltsr") first.'
        )
    index = net[element].index
    if table.index.equals(index):
        return table
    if len(table) != len(index) or not table.index.isin(index).all():
        raise EstimationError(f"net.{element} has changed since the estimate. Estimate again.")
    return table.loc[index]
