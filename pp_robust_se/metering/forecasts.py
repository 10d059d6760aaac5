"""The net's own loads and generation, as further rows of the measurement table.

An element with the forecast s draws S = s (1 + d) + scatter, where the complex d belongs to its
group. Its real part makes the group's *factor*, 1 + Re d, and its imaginary part turns the group's
power factor. Each d is an extra variable of the estimate, and there are three kinds of row:

=========  ==================  ==============================
rows       their site reads    their value
=========  ==================  ==============================
power      S - s d             s, positive for load
tie        d - the parent's d  0
set point  a node's |V|        the generator's or the slack's
=========  ==================  ==============================
"""

from __future__ import annotations

import copy
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_robust_se.errors import EstimationError, listing
from pp_robust_se.grid.branches import Net, bus_positions
from pp_robust_se.grid.network import Network
from pp_robust_se.metering.groups import KIND, group, kinds
from pp_robust_se.metering.meters import Meters
from pp_robust_se.numerics.kernel import Complexes, Floats, Integers, Mask

USUAL_SCATTER = 0.2
VERDICTS = ("unused", "ok", "metered", "suspect", "contradicted")  # of a forecast; the last wins
UNUSED, OK, METERED, SUSPECT, CONTRADICTED = range(5)
# table and column of the bus: the sign of its power as a load
SOURCES = {("load", "bus"): 1, ("sgen", "bus"): -1, ("gen", "bus"): -1, ("storage", "bus"): 1}
SOURCES |= {("motor", "bus"): 1, ("ward", "bus"): 1, ("xward", "bus"): 1}
SOURCES |= {("asymmetric_load", "bus"): 1, ("asymmetric_sgen", "bus"): -1}
SOURCES |= {("dcline", "from_bus"): 1, ("dcline", "to_bus"): -1, ("ext_grid", "bus"): -1}
_SET_POINTS = [
    ("ext_grid", "bus", "vm_pu", 0.02),
    ("gen", "bus", "vm_pu", 0.01),
    ("dcline", "from_bus", "vm_from_pu", 0.01),
    ("dcline", "to_bus", "vm_to_pu", 0.01),
]
# By rank, the standard deviations of a group's d about its parent's. Below a kind, they are in
# units of the scatter.
_TIES = np.array([[0.4, 0.01], [0.3, 0.01], [0.6, 0.03], [0.15, 0.01]])
_STEADY = np.array([1.0, 0.25])  # producers keep to their power factors better
_IDLE = 0.05  # of its rated power: the size that the scatter of an idle element refers to
_TINY = 0.01  # of the usual element: the least such size of any
_CARRIED = 0.2  # radians across a slack's branches: one standard deviation of its power
_REACTIVE = 0.02  # of P: the least size that the scatter of Q refers to


class _Elements(NamedTuple):
    source: Integers  # position in SOURCES
    position: Integers
    label: Any
    bus: Integers
    stated: Floats  # (elements, 2): P and Q as in the table; NaN where there is none
    scaling: Floats  # with the sign of a load
    scatter: Floats
    kind: Any
    is_slack: Mask


class Forecasts:
    """The rows that follow those of ``net.measurement``.

    Attributes
    ----------
    elements, tables, signs
        Those in service at live buses, the name of each one's table, and +1 if it counts load.
    known : dict
        The labels of all elements, by table.
    groups : Groups
    power_rows, tie_rows, set_point_rows
        Positions among all rows: (elements, 2), (groups, 2) and (set points,).
    table : pandas.DataFrame
        The rows themselves.
    """

    def __init__(self, net: Net, scatter: float) -> None:
        network = Network(net)
        meters = Meters(net, network, positions_only=not len(net.measurement))
        self.first, self.table_labels, self.scatter = len(meters), meters.labels, scatter
        self.elements = elements = _with_weak_slacks(_elements(net, network, scatter), network)
        self.known = {table: net[table].index.copy() for table, _ in SOURCES if table in net}
        metered = np.zeros(len(network.ends), dtype=bool)
        metered[meters.terminal[meters.live & (meters.terminal >= 0)] // 2] = True
        kind = pd.factorize(elements.kind)[0]
        self.tables = np.array([table for table, _ in SOURCES], dtype=object)[elements.source]
        self.signs = np.array(list(SOURCES.values()))[elements.source]
        self.groups = group(network, metered, network.bus_node[elements.bus], kind, self.signs < 0)
        rated = np.hypot(*np.nan_to_num(elements.stated).T)
        usual = np.median(rated[rated > 0]) if rated.any() else 1e-3
        self._least_size = np.maximum(
            _IDLE * np.maximum(rated, usual * (rated == 0)), _TINY * usual
        )
        self._least_size[elements.is_slack] = _capacity(network, elements.bus[elements.is_slack])

        n_power, n_ties = elements.stated.size, 2 * len(self.groups.parent)
        self.power_rows = self.first + np.arange(n_power).reshape(-1, 2)
        self.tie_rows = self.first + n_power + np.arange(n_ties).reshape(-1, 2)
        set_points = _set_points(net, network)
        self.set_point_rows = self.first + n_power + n_ties + np.arange(len(set_points))
        self.table = self._table(network, set_points)

    def _table(self, network: Network, set_points: pd.DataFrame) -> pd.DataFrame:
        elements, groups = self.elements, self.groups
        tables = [table if at == "bus" else f"{table}_{at[:-4]}" for table, at in SOURCES]
        names = [f"{tables[k]}.{n}" for k, n in zip(elements.source, elements.label, strict=True)]
        labels = [f"{name}.{column}" for name in names for column in ("p_mw", "q_mvar")]
        labels += [f"group.{n}.{part}" for n in range(len(groups.parent)) for part in "pq"]
        power = elements.stated * elements.scaling[:, None]
        bus = np.repeat(np.append(elements.bus, elements.bus[groups.member]), 2)
        columns = {
            "measurement_type": ["p", "q"] * (len(bus) // 2) + ["v"] * len(set_points),
            "element_type": "bus",
            "element": network.bus_labels[np.append(bus, set_points["bus"]).astype(np.int64)],
            "value": np.concatenate([power.ravel(), 0.0 * self.tie_rows.ravel(), set_points["vm"]]),
            "std_dev": np.append(self.std_dev(power, np.ones(len(groups.rank))), set_points["std"]),
            "independent": True,
        }
        return pd.DataFrame(columns, index=[*labels, *set_points.index])

    def std_dev(self, power: Floats, level: Floats) -> Floats:
        """Return the standard deviations of the power rows and the ties, in their order.

        `power` is (elements, 2). Scatter is relative to what is really drawn, so it needs the
        `level`, the size of each group's factor.
        """
        p, q = np.nan_to_num(power).T
        size = np.maximum(np.hypot(p, 0.5 * q), self._least_size)  # P and Q err together in part
        scatter = self.elements.scatter * level[self.groups.of_element]
        own = scatter[:, None] * np.column_stack([size, np.hypot(q, _REACTIVE * size)])
        unit = np.where(self.groups.rank > KIND, self.scatter * level[self.groups.parent], 1.0)
        steady = np.where(self.signs[self.groups.member, None] < 0, _STEADY, 1.0)
        return np.append(own, unit[:, None] * steady * _TIES[self.groups.rank])

    def rows_on(self, table: str, column: str) -> tuple[Integers, Integers]:
        """List the power rows of one table's elements, and each one's position in that table."""
        source = list(SOURCES).index((table, column)) if (table, column) in SOURCES else -1
        here = self.elements.source == source
        return self.power_rows[here].ravel(), np.repeat(self.elements.position[here], 2)

    def terms(self, values: Floats) -> tuple[Integers, Integers, Complexes]:
        """List the P rows, groups and coefficients of all d in the sites; the elements' first."""
        groups, child = self.groups, np.flatnonzero(self.groups.parent >= 0)
        power = np.nan_to_num(values[self.power_rows]) @ np.array([1, 1j])
        return (
            np.concatenate([self.power_rows[:, 0], self.tie_rows[:, 0], self.tie_rows[child, 0]]),
            np.concatenate([groups.of_element, np.arange(len(groups.rank)), groups.parent[child]]),
            np.concatenate([-power, np.ones(len(groups.rank)), -np.ones(len(child))]),
        )


def with_forecasts(net: Net, choice: bool | float) -> Net:
    """Return the net, or with forecasts a stand-in whose ``measurement`` also holds their rows."""
    if not choice and "_forecasts" not in net:
        return net
    stand_in = copy.copy(net)
    earlier = stand_in.pop("_forecasts", None)
    rows = stand_in["measurement"] = net.measurement if earlier is None else net["_measurement"]
    if not choice:
        return stand_in
    forecasts = Forecasts(
        stand_in, USUAL_SCATTER if isinstance(choice, bool | np.bool_) else choice
    )
    stand_in["_forecasts"], stand_in["_measurement"] = forecasts, rows
    stand_in["measurement"] = pd.concat([rows, forecasts.table]) if len(rows) else forecasts.table
    return stand_in


def _elements(net: Net, network: Network, scatter: float) -> _Elements:
    none: Any = np.zeros(0, dtype=np.int64)
    found = [
        _Elements(
            none, none, none, none, np.zeros((0, 2)), none, none, none.astype(object), none > 0
        )
    ]
    for source, ((table, column), sign) in enumerate(SOURCES.items()):
        if table not in net or not len(net[table]):
            continue
        bus = bus_positions(net, table, column)
        on = np.flatnonzero(net[table]["in_service"].to_numpy(bool) & (network.bus_node[bus] >= 0))
        rows = net[table].iloc[on]
        stated = np.column_stack(_stated(table, column, rows))
        scaling, own = _numbers(rows, "scaling", 1.0), _numbers(rows, "forecast_std", scatter)
        _refuse(table, rows, np.isinf(stated).any(axis=1) | np.isinf(scaling), "is infinite")
        _refuse(table, rows, ~(own > 0) | np.isinf(own), "needs a forecast_std above 0")
        names = np.array(kinds(table, rows), dtype=object)
        is_slack = _numbers(rows, "slack", table == "ext_grid") > 0
        place = np.full(len(on), source), on, rows.index.to_numpy(), bus[on]
        found.append(_Elements(*place, stated, sign * scaling, own, names, is_slack))
    return _Elements._make(map(np.concatenate, zip(*found, strict=True)))


def _capacity(network: Network, bus: Integers) -> Floats:
    """Return the MVA that the branches at some buses can plausibly carry."""
    size = network.incidence @ abs(network.series).ravel()
    return _CARRIED * size[network.bus_node[bus]]


def _with_weak_slacks(elements: _Elements, network: Network) -> _Elements:
    """Drop the slacks, except those too weak to make up for the errors of the other forecasts.

    Nothing else would keep a fit from driving those errors through the slack's branches.
    """
    island = network.island[network.bus_node[elements.bus]]
    error = elements.scatter * np.nan_to_num(elements.stated[:, 0] * elements.scaling)
    weak = _capacity(network, elements.bus) ** 2 < np.bincount(island, error**2)[island]
    scatter = np.where(elements.is_slack, 1.0, elements.scatter)
    kept = weak | ~elements.is_slack
    return _Elements._make(field[kept] for field in elements._replace(scatter=scatter))


def _numbers(rows: pd.DataFrame, name: str, default: float = np.nan) -> Floats:
    if name not in rows:
        return np.full(len(rows), default)
    numbers = pd.to_numeric(rows[name], errors="coerce").to_numpy(float, na_value=np.nan)
    return np.where(rows[name].isna(), default, numbers)


def _refuse(table: str, rows: pd.DataFrame, wrong: Any, fault: str) -> None:
    if wrong.any():
        where = listing("row", rows.index[wrong])
        raise EstimationError(f"The forecast in {where} of net.{table} {fault}.")


def _stated(table: str, column: str, rows: pd.DataFrame) -> tuple[Floats, Floats]:
    """Return P and Q as a power flow would take them, before scaling."""
    p, q = _numbers(rows, "p_mw"), _numbers(rows, "q_mvar")
    if table in ("ward", "xward"):
        return _numbers(rows, "ps_mw"), _numbers(rows, "qs_mvar")
    if table.startswith("asymmetric"):
        p, q = (
            np.sum([_numbers(rows, name.format(phase)) for phase in "abc"], axis=0)
            for name in ("p_{}_mw", "q_{}_mvar")
        )
    elif table == "motor":
        p = _numbers(rows, "pn_mech_mw") * _numbers(rows, "loading_percent")
        p /= _numbers(rows, "efficiency_percent")
        q = p * np.tan(np.arccos(_numbers(rows, "cos_phi")))
    elif table == "dcline":
        arrived = abs(p) * (1 - _numbers(rows, "loss_percent") / 100) - _numbers(rows, "loss_mw")
        p = np.where((p >= 0) == (column == "to_bus"), np.copysign(1, p) * arrived, p)
    elif table == "ext_grid":
        p = np.zeros(len(rows))
    return p, q if table not in ("gen", "dcline", "ext_grid") else np.full(len(rows), np.nan)


def _set_points(net: Net, network: Network) -> pd.DataFrame:
    """List the nodes whose voltage is regulated, each by one bus, with `vm` and its `std`."""
    found: dict[int, tuple[str, int, float, float]] = {}
    for table, column, name, std in _SET_POINTS:
        rows = net[table]
        on, vm = rows["in_service"].to_numpy(bool), _numbers(rows, name)
        buses = bus_positions(net, table, column)
        for label, bus, value in zip(rows.index[on], buses[on], vm[on], strict=True):
            if network.bus_node[bus] >= 0 and 0 < value < 2:
                found.setdefault(
                    network.bus_node[bus], (f"{table}.{label}.{name}", bus, value, std)
                )
    return pd.DataFrame(found.values(), columns=["row", "bus", "vm", "std"]).set_index("row")
