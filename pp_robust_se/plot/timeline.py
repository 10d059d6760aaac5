"""Voltages over time."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.axes import Axes

from pp_robust_se.errors import EstimationError, check_choice, listing
from pp_robust_se.numerics.kernel import Mask
from pp_robust_se.plot import style
from pp_robust_se.results.series_result import SeriesResult

_COLORS = (style.BLUE, style.ORANGE, style.GREEN, style.SKY)
_DOTTED_INSTANTS = 50


def tracking(
    series: SeriesResult,
    ax: Axes | None = None,
    *,
    buses: Iterable[Any] | None = None,
    quantity: str = "vm_pu",
    truth: pd.DataFrame | None = None,
) -> Axes:
    """Plot bus voltages over time, and mark the instants that failed or had meters rejected.

    Parameters
    ----------
    series : SeriesResult
        From `Estimator.run_series`.
    ax : matplotlib.axes.Axes, optional
    buses : list, optional
        Labels of ``net.bus``. By default, the four whose value moves most.
    quantity : {"vm_pu", "va_degree"}
        Angles are unwrapped, so that they do not jump at 180 degrees.
    truth : pandas.DataFrame, optional
        Values to compare with, instants by buses, such as ``vm_pu`` of `simulate_series`.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import pandapower.networks as pn, pp_robust_se as rse
    >>> net = pn.case9()
    >>> _ = rse.simulate_measurements(net, seed=0)
    >>> true = rse.simulate_series(net, [1.0, 1.1, 1.2], scan_every=1, seed=0)
    >>> series = rse.Estimator(net).run_series(true.frames)
    >>> ax = rse.plot.tracking(series, buses=[4, 8], truth=true.vm_pu)
    """
    check_choice("quantity", quantity, list(style.QUANTITIES))
    if not isinstance(series, SeriesResult):
        raise EstimationError(
            f"tracking draws the result of Estimator.run_series, not a {type(series).__name__}."
        )
    values = _continuous(getattr(series, quantity), quantity)
    if buses is None:
        buses = (values.max() - values.min()).dropna().nlargest(len(_COLORS)).index
    chosen = list(buses) if np.iterable(buses) else [buses]
    for name, table in (("the series", values), ("truth", truth)):
        if table is not None and (missing := [bus for bus in chosen if bus not in table]):
            raise EstimationError(f"{listing('bus', missing)}: not found in {name}.")
    if truth is not None and len(truth) != len(values):
        raise EstimationError(f"truth has {len(truth)} instants, but the series {len(values)}.")

    marks = series.rejected.any(axis=1).to_numpy(), ~series.converged.to_numpy()
    true = truth[chosen] if truth is not None and chosen else None
    return draw_voltages(style.axis(ax), values[chosen], quantity, *marks, true)


def draw_voltages(
    ax: Axes,
    values: pd.DataFrame,
    quantity: str,
    rejected: Mask,
    failed: Mask,
    truth: pd.DataFrame | None = None,
) -> Axes:
    """Draw every column of `values`, and mark some of its instants."""
    time = _time_axis(ax, values.index)
    marker = "." if len(time) <= _DOTTED_INSTANTS else ""
    for (bus, curve), color in zip(_continuous(values, quantity).items(), cycle(_COLORS)):
        name = " ".join(map(str, bus)) if isinstance(bus, tuple) else bus
        ax.plot(time, curve.to_numpy(), color=color, marker=marker, label=f"bus {name}")
    if truth is not None:
        true = _continuous(truth, quantity).to_numpy()
        ax.plot(time, true, color="black", linestyle="dashed", linewidth=0.8)[0].set_label("truth")
    for label, marked, height, color in (
        ("meters rejected", rejected, 0.02, style.RED),
        ("no estimate", failed, 0.98, style.PURPLE),
    ):
        if len(at := time[marked]):
            look = {"linestyle": "none", "marker": "|", "markeredgewidth": 1.5, "color": color}
            heights = np.full(len(at), height)
            ax.plot(at, heights, transform=ax.get_xaxis_transform(), label=label, **look)
    ax.margins(y=0.1)
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.set_ylabel(style.QUANTITIES[quantity])
    style.legend(ax, columns=7)
    return ax


def _continuous(values: pd.DataFrame, quantity: str) -> pd.DataFrame:
    if quantity != "va_degree":
        return values
    turns = (values.ffill().diff() / 360).round().fillna(0.0).cumsum()
    return values - 360 * turns.to_numpy()


def _time_axis(ax: Axes, index: pd.Index) -> np.ndarray:
    """Label the x axis, and return the instants' places on it."""
    if isinstance(index, pd.DatetimeIndex):
        locator = dates.AutoDateLocator()
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
        ax.set_xlabel("time" if index.tz is None else f"time ({index.tz})")
        return index.tz_localize(None).to_numpy()
    if isinstance(index, pd.TimedeltaIndex):
        ax.set_xlabel("time (s)")
        return index.total_seconds().to_numpy()
    ax.set_xlabel(index.name or "instant")
    return index.to_numpy() if index.dtype.kind in "iuf" else np.arange(len(index))
