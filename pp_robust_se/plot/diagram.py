"""The grid, with its doubtful meters and unobservable parts marked."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from pp_robust_se.grid.branches import Net
from pp_robust_se.grid.drawing import bus_points, connections, terminal_points
from pp_robust_se.grid.network import Network
from pp_robust_se.grid.states import FLAGS, Change, with_changes
from pp_robust_se.metering.injections import ZeroInjection
from pp_robust_se.metering.meters import Meters
from pp_robust_se.numerics.kernel import Floats, Integers, Mask
from pp_robust_se.observability.critical import critical_sets
from pp_robust_se.observability.islands import observability
from pp_robust_se.plot import style

_NUMBERED_BUSES = 60
_MARK_AREAS = {"bad": 110, "suspect": 55, "critical": 45, "in a critical set": 35}


def grid(
    net: Net,
    ax: Axes | None = None,
    *,
    labels: int = 10,
    estimate: bool | None = None,
    zero_injection: ZeroInjection = "aux_bus",
    model: str | None = None,
) -> Axes:
    """Draw the grid, and mark its doubtful meters, unobservable parts and model errors.

    A bus meter is drawn on its bus, and a branch meter on its branch, near the metered end.

    Parameters
    ----------
    net : pandapowerNet
        Without geodata, the buses are laid out by their connections.
    ax : matplotlib.axes.Axes, optional
    labels : int
        How many of the worst meters to name.
    estimate : bool, optional
        True shows the latest estimate, and False what the meters' places alone say: critical
        meters, critical sets and unobservable buses. By default, the estimate if there is one.
    zero_injection, model
        For the analysis of the meters' places, as for `critical_sets`.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import pandapower as pp, pandapower.networks as pn, pp_robust_se as rse
    >>> net = pn.case9()
    >>> _ = rse.simulate_measurements(net, seed=0)
    >>> _ = pp.estimate(net, algorithm="ltsr", uncertainty=True)
    >>> rse.plot.grid(net).figure.savefig("grid.png")
    """
    if estimate is None:
        estimate = len(net.get("res_measurement_est", ())) > 0
    network = Network(net)
    if estimate:
        marks, blind = _estimate_marks(net)
    else:
        marks, blind = _plan_marks(net, zero_injection=zero_injection, model=model)
    live = network.bus_node >= 0
    if estimate and blind.any():
        live &= Network(with_changes(net, _openings(net))).bus_node >= 0
    edges, closed = connections(net)
    xy = bus_points(net, edges)

    ax = style.axis(ax, (7.0, 6.0))
    _draw_net(ax, xy, edges, closed & live[edges].all(axis=1), blind & live)
    if len(xy) <= _NUMBERED_BUSES:
        for bus, point in zip(net.bus.index, xy, strict=True):
            look = {"fontsize": 7, "color": "0.35", "ha": "right", "va": "top"}
            ax.annotate(bus, point, (-4, -4), textcoords="offset points", **look)
    if estimate:
        _draw_instruments(ax, net, xy)
        _draw_model_errors(ax, net, xy, labels)
    if any(rows.any() for rows in marks.values()):
        meters = Meters(net, network, positions_only=True)
        points = terminal_points(network, xy, meters.bus, meters.terminal)
        for kind, look in style.MARKS.items():
            if count := int(marks[kind].sum()):
                area = style.marker_area(count, _MARK_AREAS[kind])
                label = f"{kind} ({count})"
                ax.scatter(*points[marks[kind]].T, area, label=label, zorder=4, **look)
        if estimate:
            rows = np.flatnonzero(marks["bad"] | marks["suspect"])
            size = style.results(net, "measurement")["residual"] / net.measurement["std_dev"]
            worst = rows[np.argsort(-abs(size.to_numpy(float)[rows]), kind="stable")[:labels]]
            style.annotate(ax, points[worst], style.meter_names(net, worst), avoid=xy)
    style.legend(ax)
    return ax


def _estimate_marks(net: Net) -> tuple[dict[str, Mask], Mask]:
    rows = style.results(net, "measurement")
    marks = {status: (rows["status"] == status).to_numpy() for status in ("bad", "suspect")}
    marks["critical"] = rows["critical"].to_numpy(bool)
    marks["in a critical set"] = rows["critical_set"].notna().to_numpy()
    return marks, next(iter(style.bus_results(net).values()))["va_degree"].isna().to_numpy()


def _plan_marks(net: Net, **options: Any) -> tuple[dict[str, Mask], Mask]:
    rows = net.measurement.index
    marks = dict.fromkeys(style.MARKS, np.zeros(len(rows), dtype=bool))
    if not len(rows):
        return marks, np.zeros(len(net.bus), dtype=bool)
    found = critical_sets(net, **options)
    marks["critical"] = rows.isin(found.critical)
    marks["in a critical set"] = rows.isin([row for members in found.sets for row in members])
    return marks, net.bus.index.isin(observability(net, **options).unobservable_buses)


def _draw_net(ax: Axes, xy: Floats, edges: Integers, closed: Mask, blind: Mask) -> None:
    scale = float(np.clip((60 / len(xy)) ** 0.3, 0.3, 1.0))
    unseen = closed & blind[edges].any(axis=1)
    for chosen, color, width, dashes in (
        (closed & ~unseen, "0.6", 1.2, "solid"),
        (~closed, "0.75", 1.0, "dotted"),
        (unseen, style.PURPLE, 2.0, "solid"),
    ):
        look = {"colors": color, "linewidths": width * scale, "linestyles": dashes}
        ax.add_collection(LineCollection(xy[edges[chosen]], zorder=1, **look))
    ax.scatter(*xy[~blind].T, 22 * scale**2.5, color="0.35", linewidths=0, zorder=2)
    if count := int(blind.sum()):
        label, area = f"unobservable bus ({count})", style.marker_area(count, 70)
        ax.scatter(*xy[blind].T, area, color=style.PURPLE, linewidths=0, label=label, zorder=3)
    ax.set_aspect("equal", adjustable="datalim")
    ax.set_axis_off()


def _model_errors(net: Net) -> list[Any]:
    table = net.get("res_model_est")
    rows = () if table is None else table.itertuples()
    return [row for row in rows if row.status in ("wrong", "suspect")]


def _openings(net: Net) -> list[Change]:
    """List what the estimate found open: the buses behind it are dead, not unobservable."""
    rows = (row for row in _model_errors(net) if row.parameter in FLAGS and not row.estimated)
    return [Change(row.element_type, row.element, row.parameter, 0.0) for row in rows]


def _draw_model_errors(ax: Axes, net: Net, xy: Floats, labels: int) -> None:
    """Mark each element that the net has wrong, midway between its buses."""
    rows = _model_errors(net)
    places = [net.bus.index.get_indexer(_buses(net, r.element_type, r.element)) for r in rows]
    points = np.array([xy[buses].mean(axis=0) for buses in places]).reshape(-1, 2)
    for status, color in (("wrong", style.RED), ("suspect", style.ORANGE)):
        if count := sum(chosen := [row.status == status for row in rows]):
            look = {"marker": "*", "color": color, "edgecolors": "black", "linewidths": 0.5}
            area, label = style.marker_area(count, 320), f"{status} in the model ({count})"
            ax.scatter(*points[chosen].T, area, label=label, zorder=5, **look)
    if rows:
        names = [f"{row.element_type} {row.element}: {row.parameter}" for row in rows[:labels]]
        style.annotate(ax, points[:labels], names, avoid=xy)


def _buses(net: Net, table: str, label: Any) -> list[Any]:
    row = net[table].loc[label]
    if table == "switch" and row["et"] == "b":
        return [row["bus"], row["element"]]
    return [label] if table == "bus" else row.filter(regex="(^|_)bus$").tolist()


def _draw_instruments(ax: Axes, net: Net, xy: Floats) -> None:
    table = net.get("res_instrument_est", ())
    if len(table) and len(faulty := table[table["status"] == "bad"]):
        points = xy[net.bus.index.get_indexer(faulty["bus"])]
        look = {"facecolors": "none", "edgecolors": style.RED, "linewidths": 1.5, "zorder": 4}
        area, label = style.marker_area(len(faulty), 220), f"faulty VT or CT ({len(faulty)})"
        ax.scatter(*points.T, area, label=label, **look)
