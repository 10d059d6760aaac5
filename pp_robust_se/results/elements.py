"""What each load and generator draws, as far as the readings say, and how the forecasts fared."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pp_robust_se.fitting.problem import Solution
from pp_robust_se.grid.branches import Net
from pp_robust_se.grid.facts import SHUNT_DEVICES
from pp_robust_se.metering.forecasts import CONTRADICTED, SUSPECT, VERDICTS
from pp_robust_se.metering.injections import DC_TERMINAL, LINKS, LOOP
from pp_robust_se.metering.layout import Layout, dc_susceptance
from pp_robust_se.metering.meters import ELEMENT_SIGNS, P, Q
from pp_robust_se.numerics.kernel import Complexes, Floats, Integers, Mask

INJECTING = ("load", "sgen", "gen", "storage", "ext_grid")


class ElementResults:
    """The injections of one solution. Unseen nodes hold NaN in `state`."""

    def __init__(self, layout: Layout, solution: Solution, state: Floats, dc: bool) -> None:
        self._layout, self._solution, self._state = layout, solution, state
        self._dc = dc
        coverage, left_out = solution.frame.coverage, solution.fit.readings.weight == 0
        known = known_parts(layout, coverage.rows & ~left_out, coverage.held)
        known &= [solution.fit.converged, solution.fit.converged and not dc]
        self._power = np.where(known, part_power(layout, state, dc), np.nan)

    def tables(self, net: Net) -> dict[str, pd.DataFrame]:
        """Return the tables of the `INJECTING` elements, the net's devices and the forecasts."""
        layout, std, tables = self._layout, self._solution.flow_std, {}
        injections, nothing = layout.injections, np.zeros(0, dtype=np.int64)
        alone = np.where(injections.n_elements[:, None] == 1, self._power, np.nan)
        for table in (*INJECTING, *(t for t in SHUNT_DEVICES if t in injections.of_element)):
            labels, part = injections.of_element.get(table, (net[table].index[:0], nothing))
            p, q = 0.0 + ELEMENT_SIGNS[table] * np.vstack([alone, np.zeros(2)])[part].T
            columns = {"p_mw": p, "q_mvar": q}
            if table == "gen":
                node = layout.network.bus_node[injections.bus[part]]
                angle, log_vm = self._state[node].T
                columns["va_degree"] = np.degrees(np.angle(np.exp(1j * angle))) * (part >= 0)
                columns["vm_pu"] = np.exp(log_vm) * (part >= 0)
            if std is not None:
                p_std, q_std = np.vstack([std.part, np.zeros(2)])[part].T
                columns |= {"p_std_mw": p_std + 0 * p, "q_std_mvar": q_std + 0 * q}
            tables[f"res_{table}_est"] = pd.DataFrame(columns, index=labels.copy())
        for table in LINKS:
            if f"{table}.from_bus" in injections.of_element:
                tables[f"res_{table}_est"] = self._link(table)
        if layout.meters.forecasts is not None:
            tables["res_forecast_est"] = self.forecasts()
        return tables

    def _link(self, table: str) -> pd.DataFrame:
        """Return the power into both ends: a part's, or the branch flow of a fixed TCSC."""
        network, columns = self._layout.network, {}
        flows = _flows(self._layout, self._state, self._dc)[network.rows.get(table, slice(0))]
        for end, side in enumerate(("from", "to")):
            labels, part = self._layout.injections.of_element[f"{table}.{side}_bus"]
            power = np.vstack([self._power, np.zeros(2)])[part]
            if len(flows):
                power += np.column_stack([flows[:, end].real, flows[:, end].imag])
            columns[f"p_{side}_mw"], columns[f"q_{side}_mvar"] = power.T
        return pd.DataFrame(columns, index=labels.copy())

    def _verdicts(self) -> Integers:
        """Return each element's position in `VERDICTS`: the allocation's, or the method's."""
        solution, frame = self._solution, self._solution.frame
        verdict = frame.forecast_verdict
        if verdict is None or not solution.fit.converged:
            verdict = np.zeros(len(frame.received), dtype=np.int64)
        for code, marked in ((SUSPECT, solution.suspect), (CONTRADICTED, solution.bad)):
            verdict = verdict if marked is None else np.maximum(verdict, code * marked)
        return verdict[self._layout.meters.forecasts.power_rows].max(axis=1)

    def contradicted(self) -> list[tuple[str, Any]]:
        """List the tables and labels of the elements whose forecasts the meters contradict."""
        forecasts, found = self._layout.meters.forecasts, self._verdicts() == CONTRADICTED
        return list(zip(forecasts.tables[found], forecasts.elements.label[found], strict=True))

    def forecasts(self) -> pd.DataFrame:
        """Return ``res_forecast_est``."""
        layout, solution = self._layout, self._solution
        forecasts, frame = layout.meters.forecasts, solution.frame
        elements, rows = forecasts.elements, forecasts.power_rows
        group = forecasts.groups.of_element
        sign, part = forecasts.signs[:, None], layout.injections.of_row[rows[:, 0]]
        stated = 0.0 + sign * np.where(frame.received, frame.readings.value, np.nan)[rows]
        power = 0.0 + sign * np.vstack([self._power, np.zeros(2)])[part]
        code = self._verdicts()
        columns = {
            "element_type": forecasts.tables,
            "element": elements.label,
            "kind": elements.kind,
            "group": pd.factorize(group)[0],
            "factor": np.where(code > 0, 1 + self._state[layout.factors, 0][group], np.nan),
            "p_forecast_mw": stated[:, 0],
            "q_forecast_mvar": stated[:, 1],
            "p_mw": power[:, 0],
            "q_mvar": power[:, 1],
            "status": np.array(VERDICTS, dtype=object)[code],
        }
        return pd.DataFrame(columns)


def _flows(layout: Layout, state: Floats, dc: bool) -> Complexes:
    network = layout.network
    angle, log_vm = state[: network.n_nodes].T
    if dc:
        across = angle[network.ends[:, 0]] - angle[network.ends[:, 1]] - network.shift
        return np.outer(np.where(network.active, dc_susceptance(network) * across, 0.0), [1, -1])
    return network.flows(np.exp(log_vm + 1j * angle))


def part_power(layout: Layout, state: Floats, dc: bool) -> Floats:
    """Return the P and Q that each part of an injection draws, (parts, 2)."""
    network, flows = layout.network, _flows(layout, state, dc)
    log_vm = state[: network.n_nodes, 1]
    drawn = -(network.incidence @ flows.ravel()) - np.exp(2 * log_vm) * network.node_shunt.conj()
    drawn = np.column_stack([drawn.real, drawn.imag])
    return layout.injections.value @ np.vstack([drawn, state[layout.parts]])


def known_parts(layout: Layout, read: Mask, held: Mask) -> Mask:
    """Mark the components, (parts, 2), that follow from the voltages and the rows `read`.

    A part does if it is read, or if it is the only unread one at a metered bus, or else the only
    one of its node outside such buses. `held` is the coverage's.
    """
    injections, meters, network = layout.injections, layout.meters, layout.network
    known = np.zeros((len(injections.bus), 2), dtype=bool)
    known[injections.free], known[injections.kind == LOOP] = held[layout.parts], True
    rows = np.flatnonzero(read & (injections.of_row >= 0) & (meters.quantity <= Q))
    known[injections.of_row[rows], meters.quantity[rows] - P] = True
    covered = injections.bus_read(read)[injections.bus] & (injections.kind < DC_TERMINAL)[:, None]
    node = len(network.bus_node) + network.bus_node[injections.bus]
    total = 2 * np.where(covered, injections.bus[:, None], node[:, None]) + np.arange(2)
    return known | (np.bincount(total.ravel(), ~known.ravel())[total] == 1)
