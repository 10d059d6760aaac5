"""From a three-phase state to the tables of ``pp.runpp_3ph``."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
import pandas as pd

from pp_robust_se.grid.branches import Net, model_options
from pp_robust_se.grid.network import SIDES
from pp_robust_se.grid.phases.network import PHASES, TO_SEQUENCES
from pp_robust_se.metering.phases.layout import PhaseLayout
from pp_robust_se.numerics.kernel import Complexes, Floats

Columns = dict[str, Any]


def by_phase(values: dict[str, Floats]) -> Columns:
    """Spread arrays of shape (rows, 3) over columns: "p_{}_mw" gives p_a_mw, p_b_mw and p_c_mw."""
    return {
        name.format(phase): array[..., number]
        for number, phase in enumerate(PHASES)
        for name, array in values.items()
    }


class PhaseTables:
    """The result tables of one state. Unseen nodes hold NaN in `state`."""

    def __init__(self, net: Net, layout: PhaseLayout, state: Floats) -> None:
        self._net, self._layout, self._state = net, layout, state
        network, balanced = layout.network, layout.network.balanced
        voltage, current = network.terminals_at(state)
        self._power: Complexes = voltage * current.conj()
        self._kiloamperes = np.sqrt(3) / balanced.terminal_kv[:, None]  # per MVA at 1 pu
        self._current: Complexes = current * self._kiloamperes

    def all(self) -> dict[str, pd.DataFrame]:
        """Return the tables by name."""
        return {
            f"res_{name}_3ph_est": pd.DataFrame(columns(), index=self._net[name].index.copy())
            for name, columns in (("bus", self._bus), ("line", self._line), ("trafo", self._trafo))
        }

    def add_std(self, tables: dict[str, pd.DataFrame], nodes: Floats, currents: Floats) -> None:
        """Add the columns for the standard deviations that `phase_std` gives."""
        network, buses = self._layout.network, tables["res_bus_3ph_est"]
        vm = abs(network.bus_voltages(self._state))
        angle, relative = np.moveaxis(nodes.reshape(-1, 3, 2)[network.balanced.bus_node], 2, 0)
        std = {"vm_{}_std_pu": relative * vm, "va_{}_std_degree": np.degrees(angle) + 0 * vm}
        tables["res_bus_3ph_est"] = buses.assign(**by_phase(std))
        # A loading grows by its standard deviation if all the currents grow by theirs.
        raised, spread = copy.copy(self), currents.reshape(-1, 3)
        raised._current = (np.abs(self._current) + spread * self._kiloamperes).astype(complex)
        raised._power = (np.abs(self._power) + spread).astype(complex)
        for table in ("line", "trafo"):
            rows, higher = tables[f"res_{table}_3ph_est"], raised.branch_columns(table)
            names = [f"loading_{phase}_percent" for phase in PHASES]
            loading = rows[names].to_numpy()
            gain = np.column_stack([higher[name] for name in names]) - loading
            rows["loading_std_percent"] = gain[np.arange(len(rows)), loading.argmax(axis=1)]

    def branch_columns(self, table: str) -> Columns:
        """Return the columns of the lines or the transformers. This also takes many states."""
        return self._line() if table == "line" else self._trafo() if table == "trafo" else {}

    def _bus(self) -> Columns:
        network = self._layout.network
        voltage, power = network.bus_voltages(self._state), self._bus_power()
        _, positive, negative = TO_SEQUENCES @ voltage.T
        return (
            by_phase({"vm_{}_pu": np.abs(voltage), "va_{}_degree": np.angle(voltage, deg=True)})
            | by_phase({"p_{}_mw": power.real, "q_{}_mvar": power.imag})
            | {"unbalance_percent": 100 * abs(negative) / abs(positive)}
        )

    def _bus_power(self) -> Complexes:
        """Return what each bus's elements draw, (buses, 3), on the phases where they really are."""
        layout, network, state = self._layout, self._layout.network, self._state
        places, n_nodes = layout.places, network.n_nodes
        voltage = np.exp(state[:n_nodes, 1] + 1j * state[:n_nodes, 0])
        drawn = -(network.incidence @ network.flows(voltage).ravel())
        drawn -= abs(voltage) ** 2 * network.node_shunt.conj()
        real, turns = np.arange(n_nodes), places.turns(places.wirings(state))
        moved = np.flatnonzero(layout.moves_injection & (turns > 0))
        node = layout.site_node[moved]
        real[node] = node - node % 3 + (node + turns[moved]) % 3
        extras = state[n_nodes : places.first_variable] @ np.array([1, 1j])
        parts = layout.injections
        recorded = parts.at_bus @ (parts.value @ np.append(drawn[real], extras))
        power = np.zeros_like(recorded)
        phase = np.where(network.bus_node >= 0, real[network.bus_node], np.arange(len(power))) % 3
        np.add.at(power, np.arange(len(power)) // 3 * 3 + phase, recorded)
        return power.reshape(-1, 3)

    def _ends(self, table: str) -> tuple[Columns, Complexes, Complexes]:
        """Return the columns that branches share, and the MVA and kA as (2, ..., elements, 3)."""
        position, sides = np.arange(len(self._net[table])), SIDES[table]
        terminal = [self._layout.network.balanced.terminals(table, position, k) for k in range(2)]
        power, current = self._power[..., terminal, :], self._current[..., terminal, :]
        power, current = np.moveaxis(power, -3, 0), np.moveaxis(current, -3, 0)
        columns: Columns = {}
        for side, one in zip(sides, power, strict=True):
            columns |= by_phase({f"p_{{}}_{side}_mw": one.real, f"q_{{}}_{side}_mvar": one.imag})
        columns |= by_phase({"pl_{}_mw": power.sum(0).real, "ql_{}_mvar": power.sum(0).imag})
        columns |= by_phase({f"i_{{}}_{side}_ka": abs(current[k]) for k, side in enumerate(sides)})
        return columns, power, current

    def _ratings(self, table: str, *names: str) -> Floats:
        return self._net[table][list(names)].to_numpy(float).prod(axis=1)[:, None]

    def _line(self) -> Columns:
        columns, _, current = self._ends("line")
        largest, neutral = abs(current).max(axis=0), abs(current.sum(axis=-1))
        columns |= by_phase({"i_{}_ka": largest})
        columns |= {"i_n_from_ka": neutral[0], "i_n_to_ka": neutral[1], "i_n_ka": neutral.max(0)}
        return columns | _loading(largest, self._ratings("line", "max_i_ka", "df", "parallel"))

    def _trafo(self) -> Columns:
        columns, power, current = self._ends("trafo")
        carried = 3 * abs(power)
        if model_options(self._net)["trafo_loading"] == "current":
            hv, lv = (self._ratings("trafo", f"vn_{side}_kv") for side in SIDES["trafo"])
            carried = np.sqrt(3) * np.array([hv * abs(current[0]), lv * abs(current[1])])
        rating = self._ratings("trafo", "sn_mva", "df", "parallel")
        return columns | _loading(carried.max(axis=0), rating)


def _loading(carried: Floats, rating: Floats) -> Columns:
    with np.errstate(all="ignore"):
        loading = 100 * carried / rating
    return by_phase({"loading_{}_percent": loading}) | {"loading_percent": loading.max(axis=-1)}
