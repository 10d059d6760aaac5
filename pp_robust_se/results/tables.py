"""From a state to pandapower's result tables, with the columns and conventions of ``pp.runpp``."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandapower
import pandas as pd

from pp_robust_se.fitting.uncertainty import FlowStd
from pp_robust_se.grid.branches import Net, bus_positions, model_options
from pp_robust_se.grid.network import SIDES, sum_by
from pp_robust_se.metering.layout import Layout, dc_susceptance
from pp_robust_se.numerics.kernel import Complexes, Floats, Integers, wrap

ELEMENT_TABLES = ("bus", "line", "trafo", "trafo3w", "impedance", "switch", "shunt")
BRANCH_TABLES = ("line", "trafo", "trafo3w", "impedance")
Columns = dict[str, Any]
_RATINGS: dict[str, tuple[str, ...]] = {
    "line": ("max_i_ka", "df", "parallel"),
    "trafo": ("sn_mva", "df", "parallel"),
}
_RATINGS["trafo3w"] = ("sn_{}_mva",)
_VERSION = tuple(int(part) for part in pandapower.__version__.split(".")[:2])
_POWER_OUT_OF_SERVICE = complex(np.nan, np.nan) if _VERSION >= (3, 5) else 0j  # as in res_bus


def clear_results(net: Net, spare: Iterable[str] = ()) -> None:
    """Empty the tables of an earlier estimate, so that none looks current, but `spare` some."""
    for name in {key for key in net if key.startswith("res_") and key.endswith("_est")} - {*spare}:
        if isinstance(net.get(name), pd.DataFrame) and len(net[name]):
            net[name] = net[name].iloc[:0].copy()


class Tables:
    """The result tables of one state. Unseen nodes hold NaN in `state`.

    For `branch_columns`, `state` may hold many instants: (instants, variables, 2).
    """

    def __init__(self, net: Net, layout: Layout, state: Floats, dc: bool) -> None:
        self._net, self._layout, self._network, self._dc = net, layout, layout.network, dc
        network, instants = layout.network, state.shape[:-2]
        angle, log_magnitude = np.moveaxis(state[..., : network.n_nodes, :], -1, 0)
        self._extras = state[..., layout.parts, :] @ np.array([1, 1j])
        dead = np.full((*instants, 1), np.nan)
        self._vm = np.append(np.exp(log_magnitude), dead, axis=-1)
        self._va = np.degrees(np.append(angle if dc else wrap(angle), dead, axis=-1))
        if dc:
            across = angle[..., network.ends[:, 0]] - angle[..., network.ends[:, 1]] - network.shift
            sent = np.where(network.active, dc_susceptance(network) * across, 0.0)
            self._flows = sent[..., None] * np.array([1 + 0j, -1])
            self._power = self._flows.reshape(*instants, -1)
        else:
            self._flows = network.flows(np.exp(log_magnitude + 1j * angle))
            charging = self._drawn(network.charging, network.ends)
            self._power = (self._flows - charging).reshape(*instants, -1)
        self._terminal_vm = self._vm[..., network.ends.ravel()]
        self._current = abs(self._power) / (np.sqrt(3) * self._terminal_vm * network.terminal_kv)

    def _drawn(self, admittance: Complexes, node: Integers) -> Complexes:
        square = np.where((node >= 0) & (admittance != 0), self._vm[..., node] ** 2, 0)
        power = square * admittance.conj()
        return power.real.astype(complex) if self._dc else power

    def branch_columns(self, table: str) -> Columns:
        """Return the columns of one of `BRANCH_TABLES`, as arrays (..., elements)."""
        return getattr(self, f"_{table}")()

    def all(self) -> dict[str, pd.DataFrame]:
        """Return the tables by name."""
        tables = {}
        for element in ELEMENT_TABLES:
            index, names = self._net[element].index, self._net[f"_empty_res_{element}"].columns
            data = np.full((len(names), len(index)), np.nan)
            columns = getattr(self, f"_{element}")() if len(index) else {}
            for row, name in zip(data, names, strict=True):
                row[:] = columns.get(name, np.nan)
            tables[f"res_{element}_est"] = pd.DataFrame(data.T, index=index.copy(), columns=names)
        return tables

    def _bus(self) -> Columns:
        network, injections = self._network, self._layout.injections
        nodes, n_buses = np.arange(network.n_nodes), len(network.bus_node)
        drawn = -(network.incidence @ self._flows.ravel()) - self._drawn(network.node_shunt, nodes)
        power = injections.at_bus @ (injections.value @ np.append(drawn, self._extras))
        power += self._drawn(network.bus_shunt, network.bus_node)
        charging = self._flows.ravel() - self._power
        sources = network.terminals("xward", np.arange(len(network.source_node)), 0)
        charging[sources] = self._power[sources]
        power += sum_by(network.terminal_bus, np.nan_to_num(charging), n_buses)
        power[~network.bus_in_service] = _POWER_OUT_OF_SERVICE
        return {
            "vm_pu": self._vm[network.bus_node],
            "va_degree": self._va[network.bus_node],
            "p_mw": power.real,
            "q_mvar": np.nan if self._dc else power.imag,
        }

    def _terminals(self, table: str, sides: tuple[str, ...]) -> Columns:
        position = np.arange(len(self._net[table]) if table != "switch" else self._n_switches())
        columns: Columns = {"pl_mw": 0.0, "ql_mvar": 0.0}
        for number, side in enumerate(sides):
            terminal = self._network.terminals(table, position, number)
            power = self._power[..., terminal]
            columns |= {
                f"p_{side}_mw": power.real,
                f"q_{side}_mvar": power.imag,
                f"i_{side}_ka": self._current[..., terminal],
                f"vm_{side}_pu": self._terminal_vm[..., terminal],
                f"va_{side}_degree": self._va[..., self._network.ends.ravel()[terminal]],
                "pl_mw": columns["pl_mw"] + power.real,
                "ql_mvar": columns["ql_mvar"] + power.imag,
            }
        columns["i_ka"] = np.max([columns[f"i_{side}_ka"] for side in sides], axis=0)
        return columns

    def _n_switches(self) -> int:
        return int(self._network.impedance_switches.sum())

    def _column(self, table: str, name: str) -> Floats:
        return self._net[table][name].to_numpy(float)

    def _line(self) -> Columns:
        columns = self._terminals("line", SIDES["line"])
        rating = np.prod([self._column("line", n) for n in ("max_i_ka", "df", "parallel")], axis=0)
        with np.errstate(all="ignore"):
            columns["loading_percent"] = np.where(
                rating != 0, 100 * columns["i_ka"] / rating, np.inf
            )
        return columns

    def _loading(self, table: str, columns: Columns, rating: str) -> Floats:
        by_current = model_options(self._net)["trafo_loading"] == "current"
        loadings = []
        for side in SIDES[table]:
            power = np.hypot(columns[f"p_{side}_mw"], columns[f"q_{side}_mvar"])
            if by_current:
                power = np.sqrt(3) * columns[f"i_{side}_ka"] * self._column(table, f"vn_{side}_kv")
            loadings.append(100 * power / self._column(table, rating.format(side)))
        return np.max(loadings, axis=0)

    def add_loading_std(self, tables: dict[str, pd.DataFrame], std: FlowStd) -> None:
        """Add the standard deviation of each loading, which is that of its most loaded end."""
        by_power = model_options(self._net)["trafo_loading"] != "current"
        for table, sides in SIDES.items():
            rows, position = tables[f"res_{table}_est"], np.arange(len(self._net[table]))
            ends = np.array(
                [self._network.terminals(table, position, k) for k in range(len(sides))]
            )
            per_ka = np.sqrt(3) * self._network.terminal_kv[ends]
            size, spread = self._current[ends], std.current[ends] / per_ka
            if table != "line":
                rated = np.array([self._column(table, f"vn_{side}_kv") for side in sides])
                size, spread = np.sqrt(3) * rated * np.array([size, spread])
                if by_power:
                    size, spread = abs(self._power[ends]), std.power[ends]
            rating = np.prod(
                [[self._column(table, n.format(side)) for side in sides] for n in _RATINGS[table]],
                axis=0,
            )
            with np.errstate(all="ignore"):
                end = np.nan_to_num(size / rating).argmax(axis=0), position
                spread = spread + 0 * size
                if table == "line":
                    rows["i_std_ka"] = spread[end]
                rows["loading_std_percent"] = 100 * (spread / rating)[end]

    def _trafo(self) -> Columns:
        columns = self._terminals("trafo", SIDES["trafo"])
        derating = self._column("trafo", "parallel") * self._column("trafo", "df")
        return columns | {"loading_percent": self._loading("trafo", columns, "sn_mva") / derating}

    def _trafo3w(self) -> Columns:
        columns = self._terminals("trafo3w", SIDES["trafo3w"])
        return columns | {
            "loading_percent": self._loading("trafo3w", columns, "sn_{}_mva"),
            "vm_internal_pu": self._vm[..., self._network.star_node],
            "va_internal_degree": self._va[..., self._network.star_node],
        }

    def _impedance(self) -> Columns:
        return self._terminals("impedance", ("from", "to"))

    def _switch(self) -> Columns:
        net, network, switch = self._net, self._network, self._net.switch
        own = self._terminals("switch", ("from", "to"))
        columns = {name: np.full(len(switch), np.nan) for name in own}
        for name, values in own.items():
            columns[name][network.impedance_switches] = values
        for code, table in (("l", "line"), ("t", "trafo")):
            rows = switch["et"].to_numpy() == code
            position = net[table].index.get_indexer(switch["element"].to_numpy()[rows])
            rows[rows], position = position >= 0, position[position >= 0]
            first, second = (self._current[network.terminals(table, position, k)] for k in range(2))
            side = network.side_at(table, position, bus_positions(net, "switch", "bus", rows))
            at_side = np.where(side == 0, first, second)
            columns["i_ka"][rows] = np.maximum(first, second) if table == "line" else at_side
        columns["i_ka"][~switch["closed"].to_numpy(bool)] = 0.0
        if "in_ka" in switch:
            with np.errstate(all="ignore"):
                columns["loading_percent"] = 100 * columns["i_ka"] / self._column("switch", "in_ka")
        return columns

    def _shunt(self) -> Columns:
        bus, admittance = self._network.shunt_elements["shunt"]
        node = self._network.bus_node[bus]
        power = self._drawn(admittance, node)
        vm = np.where(node >= 0, self._vm[node], 0.0)
        return {"p_mw": power.real, "q_mvar": np.nan if self._dc else power.imag, "vm_pu": vm}
