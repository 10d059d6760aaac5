"""The tap changers of a net, and what one step of each does to its branches."""

from __future__ import annotations

import copy
from typing import Any, NamedTuple

import numpy as np

from pp_robust_se.grid.branches import Net
from pp_robust_se.grid.network import Network, terminal_admittances
from pp_robust_se.grid.remodel import branches_of, some_models
from pp_robust_se.numerics.kernel import Complexes, Floats, Integers

_REACH = 0.25  # of ln(ratio): how far a tap without limits is taken to go


class TapChanger(NamedTuple):
    """One whose position has an effect."""

    table: str
    label: Any
    position: float
    low: float
    high: float
    whole: bool  # it has a table of characteristics, so only whole positions exist
    nodes: frozenset[int]  # at its buses
    terminals: Integers
    step: Complexes  # (terminals, 2): the slope by its position of `Network.terminal_admittance`


def tap_changers(net: Net, network: Network, *, idle: bool = False) -> list[TapChanger]:
    """List those of the active transformers, or of the `idle` ones too."""
    found = []
    for table in ("trafo", "trafo3w"):
        position, low, high = (_column(net, table, f"tap_{one}") for one in ("pos", "min", "max"))
        places = np.flatnonzero(np.isfinite(position))
        if len(places) and not idle:
            active = network.active[branches_of(network.rows, table, places)]
            places = places[active.reshape(-1, len(places)).any(axis=0)]
        if not len(places):
            continue
        whole = _column(net, table, "tap_dependency_table") > 0
        move = np.where(position >= high, -1.0, 1.0) * np.where(whole, 1.0, 1e-3)
        moved = copy.copy(net)
        moved[table] = net[table].assign(tap_pos=position + move)
        models, branches = (
            some_models(moved, table, places),
            branches_of(network.rows, table, places),
        )
        after = terminal_admittances(
            models.series, models.shunt + network.charging[branches], models.tap
        )
        before = network.terminal_admittance.reshape(-1, 2, 2)[branches]
        step = (after - before) * network.active[branches, None, None]
        turn = abs(np.log(models.tap / network.tap[branches])).reshape(-1, len(places)).max(axis=0)
        step = step.reshape(-1, len(places), 2, 2).swapaxes(0, 1).reshape(len(places), -1, 2)
        terminals = 2 * branches.reshape(-1, len(places)).T[:, :, None] + np.arange(2)
        terminals = terminals.reshape(len(places), -1)
        nodes = np.where(network.terminal_bus[terminals] >= 0, network.ends.flat[terminals], -1)
        reach = np.ceil(_REACH * abs(move[places]) / np.maximum(turn, 1e-30))
        columns = zip(
            net[table].index[places].tolist(),
            position[places].tolist(),
            np.where(np.isnan(low[places]), position[places] - reach, low[places]).tolist(),
            np.where(np.isnan(high[places]), position[places] + reach, high[places]).tolist(),
            whole[places].tolist(),
            (frozenset(one) - {-1} for one in nodes.tolist()),
            terminals,
            step / move[places, None, None],
            strict=True,
        )
        found += [
            TapChanger(table, *one) for one, size in zip(columns, turn, strict=True) if size > 1e-13
        ]
    return found


def _column(net: Net, table: str, name: str) -> Floats:
    if name not in net[table]:
        return np.full(len(net[table]), np.nan)
    return net[table][name].to_numpy(dtype=float, na_value=np.nan)
