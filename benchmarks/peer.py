"""power-grid-model's state estimator on the same grid and meters, as the yardstick for speed."""

import numpy as np
import power_grid_model as pgm
from power_grid_model import MeasuredTerminalType, initialize_array

from pp_robust_se.grid.network import Network
from pp_robust_se.metering.meters import Meters, P, V

_VOLTS = 1e5  # every node's rating; the grid is given in per unit, so any value will do


class Peer:
    """A prebuilt model of a fully metered net. Each P row must be followed by its Q row."""

    def __init__(self, net):
        self._network = network = Network(net)
        meters = Meters(net, network)
        self._ids = 0
        nodes, ohms = np.arange(network.n_nodes), _VOLTS**2 / 1e6
        branches = np.flatnonzero(network.active)
        impedance, charging = ohms / network.series[branches, 0], 2 * network.shunt[branches, 1]
        grid = {"node": self._table("node", len(nodes), u_rated=_VOLTS)}
        grid["generic_branch"] = self._table(
            "generic_branch",
            len(branches),
            from_node=network.ends[branches, 0],
            to_node=network.ends[branches, 1],
            from_status=1,
            to_status=1,
            r1=impedance.real,
            x1=impedance.imag,
            g1=charging.real / ohms,
            b1=charging.imag / ohms,
            k=abs(network.tap[branches]),
            theta=np.angle(network.tap[branches]),
        )
        at = np.flatnonzero(network.node_shunt)
        shunt = network.node_shunt[at] / ohms
        grid["shunt"] = self._table(
            "shunt", len(at), node=at, status=1, g1=shunt.real, b1=shunt.imag
        )
        grid["source"] = self._table("source", 1, node=network.slack_node[0], status=1, u_ref=1.0)
        loaded = nodes[nodes != network.slack_node[0]]
        grid["sym_load"] = self._table("sym_load", len(loaded), node=loaded, status=1, type=0)

        self._v, self._p = (np.flatnonzero(meters.quantity == code) for code in (V, P))
        terminal, node = meters.terminal[self._p], meters.node[self._p]
        on_branch, at_slack = terminal >= 0, (terminal < 0) & (node == network.slack_node[0])
        target = grid["sym_load"]["id"][np.minimum(np.searchsorted(loaded, node), len(loaded) - 1)]
        kind = np.full(len(node), int(MeasuredTerminalType.load))
        target[at_slack], kind[at_slack] = grid["source"]["id"][0], MeasuredTerminalType.source
        branch = np.searchsorted(branches, terminal[on_branch] // 2)
        target[on_branch], kind[on_branch] = (
            grid["generic_branch"]["id"][branch],
            terminal[on_branch] % 2,
        )
        self._watts = np.where(at_slack, -1e6, 1e6)
        grid["sym_voltage_sensor"] = self._table(
            "sym_voltage_sensor",
            len(self._v),
            measured_object=meters.node[self._v],
            u_sigma=meters.std_dev[self._v] * _VOLTS,
        )
        grid["sym_power_sensor"] = self._table(
            "sym_power_sensor",
            len(self._p),
            measured_object=target,
            measured_terminal_type=kind,
            p_sigma=meters.std_dev[self._p] * 1e6,
            q_sigma=meters.std_dev[self._p + 1] * 1e6,
        )
        self._grid = grid
        self._model = pgm.PowerGridModel(grid)

    def _table(self, component, size, **columns):
        table = initialize_array("input", component, size)
        table["id"] = self._ids + np.arange(size)
        self._ids += size
        for name, values in columns.items():
            table[name] = values
        return table

    def load(self, values):
        """Hand the model new readings. This is not part of the timed solve."""
        update = {}
        for name in ("sym_voltage_sensor", "sym_power_sensor"):
            update[name] = initialize_array("update", name, len(self._grid[name]))
            update[name]["id"] = self._grid[name]["id"]
        update["sym_voltage_sensor"]["u_measured"] = values[self._v] * _VOLTS
        update["sym_power_sensor"]["p_measured"] = values[self._p] * self._watts
        update["sym_power_sensor"]["q_measured"] = values[self._p + 1] * self._watts
        self._model.update(update_data=update)

    def batch(self, values):
        """Lay out many frames, (frames, rows), as a batch update. This is not timed either."""
        columns = {
            "sym_voltage_sensor": {"u_measured": values[:, self._v] * _VOLTS},
            "sym_power_sensor": {
                "p_measured": values[:, self._p] * self._watts,
                "q_measured": values[:, self._p + 1] * self._watts,
            },
        }
        return {
            name: {key: np.ascontiguousarray(column) for key, column in table.items()}
            for name, table in columns.items()
        }

    def solve(self, method, batch=None):
        """Return the buses' magnitudes, asking for the least output that the peer allows."""
        result = self._model.calculate_state_estimation(
            calculation_method=method,
            error_tolerance=1e-6,
            max_iterations=200,
            update_data=batch,
            output_component_types={"node": ["u_pu", "u_angle"]},
        )
        return result["node"]["u_pu"][..., self._network.bus_node]
