"""The meters that could be added to a plan, as equations and as rows of a table."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import sparse

from pp_robust_se.grid.network import SIDES
from pp_robust_se.metering.injections import DC_TERMINAL
from pp_robust_se.metering.meters import ENDS, QUANTITIES, TABLES, VA
from pp_robust_se.numerics.kernel import Integers
from pp_robust_se.observability.equations import Equations
from pp_robust_se.observability.plan import ANGLE
from pp_robust_se.observability.redundancy import used_equations
from pp_robust_se.observability.survey import PLANNED, Survey

COLUMNS = ["name", "measurement_type", "element_type", "element", "value", "std_dev", "side"]
_STD_DEV = {"v": 0.004, "p": 1.0, "q": 1.0, "i": 0.002, "va": 0.02, "ia": 0.02}
# A plain meter costs 1. An angle needs a PMU; fused buses need a meter each; a second meter at
# the same place is the last resort.
_ANGLE_COST, _FUSED_COST, _REPEAT_COST = 3.0, 1e3, 1e6


class Candidates:
    """Flows at all branch ends, injections and voltages at all nodes, and repeats of the rows.

    Attributes
    ----------
    sums : sparse (sites, edges)
        The plan's sites, then the new ones.
    existing : Equations
        The plan's `n_constraints` constraints, then its rows.
    equations : Equations
        The candidates, cheapest first.
    cost : (candidates,)
    """

    def __init__(self, survey: Survey) -> None:
        self._layout = layout = survey.layout
        self._table = survey.table
        plan, network, meters, parts = survey.plan, layout.network, layout.meters, layout.injections
        used, self.existing = used_equations(plan, survey.coverage)
        self.n_constraints = len(self.existing.site) - int(used.sum())

        spans = [network.rows[table] for table in SIDES if table in network.rows]
        terminal = np.concatenate([[], *(np.arange(2 * s.start, 2 * s.stop) for s in spans)])
        terminal = terminal.astype(np.int64)
        at_bus = (network.terminal_bus[terminal] >= 0) & ~network.open[terminal]
        self._terminal = terminal = terminal[network.active[terminal // 2] & at_bus]
        part_node = network.bus_node[parts.bus]
        self._fed = fed = np.setdiff1d(part_node, part_node[parts.kind >= DC_TERMINAL])
        node = np.unique(network.bus_node[network.bus_node >= 0])
        self._node = node = node[np.argsort(~np.isin(node, network.slack_node), kind="stable")]

        ends = np.arange(network.ends.size)
        shape = (len(ends), len(plan.edges))
        flows = sparse.csr_array((1.0 - 2 * (ends % 2), (ends, ends // 2)), shape=shape)
        voltages = sparse.eye_array(shape[1], format="csr")[plan.n_branches + node]
        blocks = [plan.sums, flows[terminal], network.incidence[fed] @ flows, voltages]
        self.sums = sparse.csr_array(sparse.vstack(blocks))
        self.sums.eliminate_zeros()

        def repeats(kind: int, places: Integers, place_of_row: Integers) -> np.ndarray:
            rows = [used & (meters.quantity == 2 * kind + k) for k in range(2)]
            return np.column_stack([np.isin(places, place_of_row[read]) for read in rows])

        fused = np.bincount(network.bus_node[np.unique(parts.bus)], minlength=network.n_nodes) > 1
        on_pmu_time = network.island[meters.node[used & (meters.quantity == VA)]]
        angle_cost = np.where(np.isin(network.island[node], on_pmu_time), _ANGLE_COST, np.inf)
        cost = np.concatenate(
            [
                1 + _REPEAT_COST * repeats(1, terminal, meters.terminal),
                np.where(fused[fed], _FUSED_COST, 1)[:, None]
                + _REPEAT_COST * repeats(1, fed, np.where(meters.table == 0, meters.node, -1)),
                np.column_stack([angle_cost, np.ones(len(node))])
                + _REPEAT_COST * repeats(0, node, meters.node),
            ]
        )
        if survey.model == "dc":
            cost[:, 1] = np.inf
        slot = 2 * layout.n_sites + np.arange(cost.size)
        new = Equations(slot >> 1, slot & 1, np.zeros(len(slot), dtype=bool))
        self._row = np.flatnonzero(used)
        self._n_new = len(slot)
        everything = new.then(self.existing.take(slice(self.n_constraints, None)))
        cost = np.append(cost, np.full(len(self._row), 2 * _REPEAT_COST))
        self._origin = np.argsort(cost, kind="stable")[: np.isfinite(cost).sum()]
        self.equations, self.cost = everything.take(self._origin), cost[self._origin]

    def table(self, chosen: Integers) -> pd.DataFrame:
        """Write some candidates as rows without values, with the plan's usual `std_dev`."""
        places = [place for origin in np.sort(self._origin[chosen]) for place in self._at(origin)]
        rows = pd.DataFrame(places, columns=[*COLUMNS[1:4], "side"], dtype=object)
        names = ["_".join(str(word) for word in place if word is not None) for place in places]
        rows["name"] = pd.Series([PLANNED + name for name in names], dtype=object)
        usual = dict(_STD_DEV)
        if "std_dev" in self._table:
            std_dev = pd.to_numeric(self._table["std_dev"], errors="coerce").to_numpy(float)
            for code, kind in enumerate(QUANTITIES):
                known = std_dev[
                    (self._layout.meters.quantity == code) & (std_dev > 0) & (std_dev < np.inf)
                ]
                usual[kind] = float(np.median(known)) if len(known) else usual[kind]
        rows["value"], rows["std_dev"] = np.nan, rows["measurement_type"].map(usual)
        return rows[COLUMNS].astype({"element": np.int64, "value": float, "std_dev": float})

    def _at(self, origin: int) -> list[tuple[str, str, object, str | None]]:
        """List the rows of one candidate, as (type, table, element, side)."""
        network, meters = self._layout.network, self._layout.meters
        if origin >= self._n_new:
            row = self._row[origin - self._n_new]
            kind, table = QUANTITIES[meters.quantity[row]], TABLES[meters.table[row]]
            if table in SIDES:
                return [(kind, *self._branch_end(meters.terminal[row]))]
            side = ENDS[table][meters.side[row]] if table in ENDS else None
            return [(kind, table, int(float(self._table["element"].iloc[row])), side)]
        site, problem = divmod(origin, 2)
        power = "p" if problem == ANGLE else "q"
        if site < len(self._terminal):
            return [(power, *self._branch_end(self._terminal[site]))]
        site -= len(self._terminal)
        if site < len(self._fed):
            buses = self._layout.injections.bus
            buses = np.unique(buses[network.bus_node[buses] == self._fed[site]])
            return [(power, "bus", bus, None) for bus in network.bus_labels[buses]]
        bus = np.argmax(network.bus_node == self._node[site - len(self._fed)])
        return [(QUANTITIES[problem], "bus", network.bus_labels[bus], None)]

    def _branch_end(self, terminal: int) -> tuple[str, object, str]:
        network, (branch, side) = self._layout.network, divmod(terminal, 2)
        table, span = next((t, s) for t, s in network.rows.items() if s.start <= branch < s.stop)
        if table == "trafo3w":
            side = 3 * (branch - span.start) // (span.stop - span.start)
        return table, network.labels[table][branch - span.start], SIDES[table][side]
