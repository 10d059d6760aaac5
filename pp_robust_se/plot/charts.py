"""Charts of one estimate: its residuals and its voltages."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator

from pp_robust_se.errors import check_choice, check_number
from pp_robust_se.grid.branches import Net
from pp_robust_se.plot import style

_SINGLE_BUSES = 150  # beyond this, the profile is a sorted curve
_PHASE_COLORS = style.BLUE, style.ORANGE, style.GREEN
_STD_COLUMNS = {"vm_pu": "vm_std_pu", "va_degree": "va_std_degree"}
_STDS_FOR_95_PERCENT = 1.96


def residuals(net: Net, ax: Axes | None = None, *, threshold: float = 3.0, labels: int = 6) -> Axes:
    """Plot the size of each meter's normalized residual.

    Where the method gives none, the residual over ``std_dev`` stands in.

    Parameters
    ----------
    net : pandapowerNet
        After an estimate.
    ax : matplotlib.axes.Axes, optional
    threshold : float
        Where to draw a line. The scale is linear below it and logarithmic above.
    labels : int
        How many of the largest residuals above the threshold to name.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import pandapower as pp, pandapower.networks as pn, pp_robust_se as rse
    >>> net = pn.case9()
    >>> _ = rse.simulate_measurements(net, seed=0)
    >>> _ = pp.estimate(net, algorithm="ltsr", uncertainty=True)
    >>> ax = rse.plot.residuals(net, threshold=4)
    """
    check_number("threshold", threshold)
    rows = style.results(net, "measurement")
    normalized, status = rows["normalized_residual"].to_numpy(float), rows["status"].to_numpy()
    weighted = rows["residual"].to_numpy(float) / net.measurement["std_dev"].to_numpy(float)
    size = abs(np.where(np.isnan(normalized), weighted, normalized))
    size[status == "unused"] = np.nan
    ok, critical = status == "ok", rows["critical"].to_numpy(bool)

    ax = style.axis(ax)
    ax.set_yscale("symlog", linthresh=threshold, linscale=0.6)
    plain = {"color": style.GREY, "linewidths": 0, "rasterized": len(rows) > 5000}
    for kind, chosen in (
        ("ok", ok & ~critical),
        ("critical", ok & critical),
        ("suspect", status == "suspect"),
        ("bad", status == "bad"),
    ):
        if len(at := np.flatnonzero(chosen)):
            area = style.marker_area(len(at), 24 if kind == "ok" else 60)
            ax.scatter(
                at, size[at], area, label=f"{kind} ({len(at)})", **style.MARKS.get(kind, plain)
            )
    ax.axhline(threshold, color="0.3", linestyle="dashed", linewidth=0.8)
    top = 2 * np.nanmax(np.append(size, threshold))
    ticks = [
        0,
        threshold,
        *(10**power for power in range(1, 13) if 2 * threshold < 10**power < top),
    ]
    ax.set_yticks(ticks, [f"{tick:g}" for tick in ticks])
    ax.set_ylim(-0.05 * threshold, top)
    ax.set_ylabel("|residual| / std_dev" if np.isnan(normalized).all() else "normalized residual")
    _label_positions(ax, rows.index.tolist(), "row of net.measurement")
    large = np.flatnonzero(size > threshold)
    marked = large[~ok[large]]
    worst = marked if len(marked) else large
    worst = worst[np.argsort(-size[worst], kind="stable")[:labels]]
    style.annotate(ax, zip(worst, size[worst], strict=True), style.meter_names(net, worst))
    style.legend(ax)
    return ax


def voltage_profile(
    net: Net, ax: Axes | None = None, *, quantity: str = "vm_pu", sort: bool | None = None
) -> Axes:
    """Plot the estimated voltages, with 95 % intervals if the estimate had ``uncertainty=True``.

    Parameters
    ----------
    net : pandapowerNet
        After an estimate.
    ax : matplotlib.axes.Axes, optional
    quantity : {"vm_pu", "va_degree"}
    sort : bool, optional
        Order the buses by their value instead of as in ``net.bus``. By default, above 150 buses.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import pandapower as pp, pandapower.networks as pn, pp_robust_se as rse
    >>> net = pn.case9()
    >>> _ = rse.simulate_measurements(net, seed=0)
    >>> _ = pp.estimate(net, algorithm="ltsr", uncertainty=True)
    >>> ax = rse.plot.voltage_profile(net, quantity="va_degree")
    """
    check_choice("quantity", quantity, list(style.QUANTITIES))
    tables = style.bus_results(net)
    table = pd.concat([one[quantity] for one in tables.values()], axis=1).min(axis=1)
    many = len(table) > _SINGLE_BUSES
    sort = many if sort is None else sort
    if sort:
        table = table.dropna().sort_values(kind="stable")
    at, value = np.arange(len(table)), table.to_numpy(float)

    ax = style.axis(ax)
    dots = {"linestyle": "none", "marker": "o", "markersize": 1.5 if many else 3.5}
    dots = {} if many and sort and len(tables) == 1 else dots
    for (name, one), color in zip(tables.items(), _PHASE_COLORS, strict=False):
        own = one.loc[table.index, quantity].to_numpy(float)
        ax.plot(at, own, color=color, label=name, zorder=3, **dots)
        if (std := one.loc[table.index].get(_STD_COLUMNS[quantity])) is not None:
            reach, width = (
                _STDS_FOR_95_PERCENT * std.to_numpy(float),
                np.clip(200 / len(at), 0.6, 6),
            )
            label = "95 % interval" * (color == style.BLUE)
            ax.vlines(at, own - reach, own + reach, color=style.SKY, linewidth=width, label=label)
    if len(blank := at[np.isnan(value)]):
        _mark_blanks(ax, blank)
    ax.set_ylabel(style.QUANTITIES[quantity])
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.grid(axis="y", color="0.92")
    ax.set_axisbelow(True)
    if sort and len(table):
        ax.set_xlabel("buses, from the lowest to the highest")
        ends = at[[0, -1]]
        names = [f"bus {bus}" for bus in table.index[ends]]
        style.annotate(ax, zip(ends, value[ends], strict=True), names)
    else:
        _label_positions(ax, table.index.tolist(), "bus")
    style.legend(ax)
    return ax


def _mark_blanks(ax: Axes, at: np.ndarray) -> None:
    look = {"linestyle": "none", "marker": "^", "color": style.PURPLE, "label": "no estimate"}
    ax.plot(at, np.full(len(at), 0.02), transform=ax.get_xaxis_transform(), **look)


def _label_positions(ax: Axes, labels: list[object], title: str) -> None:
    """Show labels on an x axis that counts positions."""

    def label(x: float, _: object) -> str:
        return str(labels[int(x)]) if 0 <= x < len(labels) else ""

    ax.xaxis.set_major_locator(MaxNLocator(20 if len(labels) <= 20 else "auto", integer=True))
    ax.xaxis.set_major_formatter(FuncFormatter(label))
    ax.set_xlabel(title)
