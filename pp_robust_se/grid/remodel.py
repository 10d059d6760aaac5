"""The pi models of a few branches, for a net that has changed in only those."""

from __future__ import annotations

import copy
from functools import cached_property

import numpy as np

from pp_robust_se.grid.branches import Net, PiModels, bus_positions, pi_models
from pp_robust_se.grid.network import Network
from pp_robust_se.grid.states import Differences
from pp_robust_se.numerics.kernel import Integers

BRANCH_TABLES = ("line", "trafo", "trafo3w", "impedance")


def some_models(net: Net, table: str, positions: Integers) -> PiModels:
    """Model some rows of one table. The `ends` of a trafo3w's legs are not those of the net."""
    part = copy.copy(net)
    for name in (*BRANCH_TABLES, "xward", "switch"):
        if len(net[name]):
            part[name] = net[name].iloc[positions if name == table else slice(0)]
    kv = net.bus["vn_kv"].to_numpy(float)
    kv = np.append(kv, kv[bus_positions(part, "trafo3w", "hv_bus")])
    return pi_models(part, kv, np.zeros(0, dtype=bool))


def branches_of(rows: dict[str, slice], table: str, positions: Integers) -> Integers:
    """Number the branches of some elements, in the order of `some_models`."""
    span, legs = rows[table], 3 if table == "trafo3w" else 1
    firsts = span.start + np.arange(legs) * ((span.stop - span.start) // legs)
    return (firsts[:, None] + positions).ravel()


def network_of(old: Network, net: Net, models: PiModels | None, changed: Differences) -> Network:
    """Make the network of a changed net. If only taps or impedances moved, the rest is kept."""
    plain = all(
        table == "measurement" or (table in BRANCH_TABLES and column != "in_service")
        for table, column in changed
    )
    if models is None or not plain or "tcsc" in old.rows:
        return Network(net, models)
    new = copy.copy(old)
    for name in vars(old):
        if isinstance(getattr(Network, name, None), cached_property):
            delattr(new, name)
    new.models, new.series, new.tap = models, models.series, models.tap
    new.shunt = models.shunt + old.charging
    return new


def remodelled(models: PiModels, net: Net, changed: Differences) -> PiModels | None:
    """Bring models up to date with the cells that have `changed`; None if that takes new ones."""
    for table, column in changed:
        is_end = table in BRANCH_TABLES and column.endswith("_bus")
        is_switch = table == "switch" and column != "closed"
        if (
            is_end
            or is_switch
            or table == "xward"
            or "characteristic" in table
            or (table, column) == ("bus", "vn_kv")
        ):
            return None
    series, shunt, tap = models.series.copy(), models.shunt.copy(), models.tap.copy()
    in_service = models.in_service.copy()
    stale: dict[str, Integers] = {}
    for (table, column), positions in changed.items():
        if table not in BRANCH_TABLES:
            continue
        if column == "in_service":
            on = net[table]["in_service"].to_numpy(bool)[positions]
            in_service[branches_of(models.rows, table, positions[~on])] = False
            positions = positions[on]  # their parameters may never have been checked
        stale[table] = np.union1d(stale.get(table, positions), positions)
    for table, positions in stale.items():
        if len(positions):
            at, new = branches_of(models.rows, table, positions), some_models(net, table, positions)
            series[at], shunt[at], tap[at], in_service[at] = new[1:5]
    return models._replace(series=series, shunt=shunt, tap=tap, in_service=in_service)
