"""What perfect meters would read."""

from __future__ import annotations

import copy

import numpy as np
import pandapower as pp
import pandas as pd

from pp_robust_se.errors import EstimationError
from pp_robust_se.grid.branches import Net
from pp_robust_se.grid.network import Network, sum_by
from pp_robust_se.metering.meters import ELEMENT_SIGNS, IA, TABLES, VA, I, Meters, P, Q, V
from pp_robust_se.numerics.kernel import Complexes, Floats


def solved_voltages(net: Net, network: Network) -> Complexes:
    """Return the power flow's node voltages, running it unless ``res_bus`` is current."""
    voltage = network.node_voltages(net) if net.get("converged") else None
    if voltage is not None and _is_current(net, network, voltage):
        return voltage
    starts = ["auto"] if network.node_voltages(net) is None else ["results", "auto"]
    for init in starts:
        try:
            pp.runpp(net, init=init, calculate_voltage_angles=True, max_iteration=30, numba=False)
        except pp.LoadflowNotConverged:
            continue
        voltage = network.node_voltages(net)
        if voltage is not None:
            return voltage
    raise EstimationError("The net's power flow does not converge, so there is nothing to read.")


def _is_current(net: Net, network: Network, voltage: Complexes) -> bool:
    """Tell whether the results still fit the net's branches and set points."""
    for table in ("load", "sgen", "storage"):
        rows, results = net[table], net[f"res_{table}"]
        if not rows.index.equals(results.index):
            return False
        live = network.bus_node[network.bus_labels.get_indexer(rows["bus"])] >= 0
        factor = (rows["scaling"] * rows["in_service"] * live).to_numpy(float)[:, None]
        power = ["p_mw", "q_mvar"]
        if not np.allclose(rows[power].to_numpy(float) * factor, results[power].to_numpy(float)):
            return False
    if not _holds_set_points(net, network, voltage):
        return False
    drawn = sum_by(network.bus_node, _bus_power(net, network, voltage), network.n_nodes)
    drawn += _dc_power(net, network) + network.incidence @ network.flows(voltage).ravel()
    drawn += abs(voltage) ** 2 * network.node_shunt.conj()
    drawn[network.source_node[network.source_node >= 0]] = 0.0
    return bool(abs(drawn).max() < 1e-2)


def _holds_set_points(net: Net, network: Network, voltage: Complexes) -> bool:
    options = net.get("_options") or {}
    for table in ("ext_grid", "gen"):
        rows, results = net[table], net[f"res_{table}"].reindex(net[table].index)
        node = network.bus_node[network.bus_labels.get_indexer(rows["bus"])]
        on = rows["in_service"].to_numpy(bool) & (node >= 0)
        gaps = [results["p_mw"][~on].fillna(0.0)]
        if not options.get("enforce_q_lims"):
            gaps.append(abs(voltage[node[on]]) - rows["vm_pu"][on])
        if table == "gen" and not options.get("distributed_slack"):
            gaps.append((rows["p_mw"] * rows["scaling"] - results["p_mw"])[on & ~rows["slack"]])
        if not np.allclose(np.concatenate(gaps).astype(float), 0.0, atol=1e-6):
            return False
    turn = voltage[network.slack_node] * np.exp(-1j * network.slack_angle)
    return bool(abs(np.angle(turn)).max() < 1e-6)


def _dc_power(net: Net, network: Network) -> Complexes:
    total = np.zeros(network.n_nodes, dtype=complex)
    results = net.res_dcline.reindex(net.dcline.index).fillna(0.0)
    for side in ("from", "to") if len(results) else ():
        node = network.bus_node[network.bus_labels.get_indexer(net.dcline[f"{side}_bus"])]
        power = results[f"p_{side}_mw"] + 1j * results[f"q_{side}_mvar"]
        total += sum_by(node, power.to_numpy(complex), network.n_nodes)
    return total


def _bus_power(net: Net, network: Network, voltage: Complexes) -> Complexes:
    """Return ``res_bus`` less what is in the admittance matrix."""
    results = net.res_bus.reindex(network.bus_labels)
    power = results["p_mw"].to_numpy(float) + 1j * results["q_mvar"].to_numpy(float)
    squared = np.append(abs(voltage) ** 2, 0.0)
    power -= squared[network.bus_node] * network.bus_shunt.conj()
    inside = (squared[network.ends] * network.charging.conj()).ravel()
    sources = network.terminals("xward", np.arange(len(network.source_node)), 0)
    inside[sources] = network.flows(voltage).ravel()[sources]
    return power - sum_by(network.terminal_bus, inside, len(power))


def exact_readings(net: Net, network: Network, voltage: Complexes, table: pd.DataFrame) -> Floats:
    """Return what the rows of a measurement table read in the net's power flow; NaN if dead."""
    stand_in = copy.copy(net)
    stand_in["measurement"] = table
    meters = Meters(stand_in, network, positions_only=True)
    at = voltage[meters.node]
    power = _bus_power(net, network, voltage)[meters.bus]
    on_branch = meters.terminal >= 0
    power[on_branch] = network.flows(voltage).ravel()[meters.terminal[on_branch]]
    for name in ELEMENT_SIGNS:
        rows = meters.table == TABLES.index(name)
        if rows.any():
            results = net[f"res_{name}"].reindex(net[name].index)[["p_mw", "q_mvar"]]
            power[rows] = (results.to_numpy(float) @ np.array([1, 1j]))[meters.position[rows]]
    current = (power / at).conj()
    choices = {VA: np.angle(at), V: abs(at), P: power.real, Q: power.imag}
    choices |= {IA: np.angle(current), I: abs(current)}
    values = np.choose(meters.quantity, [choices[code] for code in range(6)])
    return np.where(meters.live, values / meters.scale, np.nan)
