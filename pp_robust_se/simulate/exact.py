"""What perfect meters would read."""

from __future__ import annotations

import copy

import numpy as np
import pandapower as pp
import pandas as pd

from pp_robust_se.errors import EstimationError, warn
from pp_robust_se.grid.branches import Net, bus_positions, model_options, unfollowed_options
from pp_robust_se.grid.facts import SHUNT_DEVICES
from pp_robust_se.grid.network import Network, sum_by
from pp_robust_se.metering.couplers import coupler_cuts
from pp_robust_se.metering.meters import ELEMENT_SIGNS, IA, TABLES, VA, I, Meters, P, Q, V
from pp_robust_se.numerics.kernel import Complexes, Floats

_DISPATCH_OPTIONS = (
    "enforce_q_lims",
    "enforce_p_lims",
    "distributed_slack",
    "voltage_depend_loads",
)
# These overrule the user's, without which a power flow leaves no AC results to read.
_FULL_RESULTS = {"ac": True, "mode": "pf", "only_v_results": False, "recycle": None, "numba": False}


def solved_voltages(net: Net, network: Network) -> Complexes:
    """Return the power flow's node voltages, running it unless ``res_bus`` is current."""
    voltage = network.node_voltages(net) if net.get("converged") else None
    if voltage is not None and _is_current(net, network, voltage):
        return voltage
    chosen = net.get("user_pf_options") or {}
    for doubt in unfollowed_options({"user_pf_options": chosen | {"tdpf": False}}, dc=False):
        warn(doubt)
    newton = chosen.get("algorithm", "nr") == "nr" and "max_iteration" not in chosen
    starts: list[dict[str, str | None]] = [{}]
    if network.node_voltages(net) is not None and not _starts_afresh(net):
        starts.insert(0, {"init": "results", "init_vm_pu": None, "init_va_degree": None})
    for start in starts:
        try:
            pp.runpp(net, max_iteration=30 if newton else "auto", **start, **_FULL_RESULTS)
        except pp.LoadflowNotConverged:
            continue
        voltage = network.node_voltages(net)
        if voltage is not None:
            return voltage
    raise EstimationError("The net's power flow does not converge, so there is nothing to read.")


def _starts_afresh(net: Net) -> bool:
    """Tell whether the results are of other options, or of devices whose settings they hide."""
    chosen, used = net.get("user_pf_options") or {}, net.get("_options") or {}
    decisive = {*_DISPATCH_OPTIONS, *model_options(net)} & set(chosen)
    if any(chosen[name] != used.get(name) for name in decisive):
        return True
    return any(len(net.get(table, ())) for table in ("tcsc", *SHUNT_DEVICES))


def _is_current(net: Net, network: Network, voltage: Complexes) -> bool:
    """Tell whether the results still fit the net's branches, set points and options."""
    if _starts_afresh(net):
        return False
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
    drawn += sum_by(network.bus_node, _link_power(net, network), network.n_nodes)
    drawn += network.incidence @ network.flows(voltage).ravel()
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


def _power(net: Net, table: str, side: str = "") -> Complexes:
    """Return the P and Q of an element table's results."""
    columns = [f"p{side}_mw", f"q{side}_mvar"]
    results = net[f"res_{table}"].reindex(index=net[table].index, columns=columns)
    return np.nan_to_num(results.to_numpy(float)) @ np.array([1, 1j])


def _link_power(net: Net, network: Network) -> Complexes:
    """Return what each bus sends into DC lines and steered TCSCs."""
    total = np.zeros(len(network.bus_node), dtype=complex)
    for table, counts in (("dcline", True), ("tcsc", network.steered)):
        for side in ("_from", "_to") if len(net[table]) else ():
            bus = bus_positions(net, table, f"{side[1:]}_bus")
            total += sum_by(bus, _power(net, table, side) * counts, len(total))
    return total


def _heated(net: Net, network: Network) -> Network:
    """Return the network with the resistances that a temperature-dependent power flow found."""
    chosen = net.get("user_pf_options") or {}
    if not chosen.get("tdpf") or "r_ohm_per_km" not in net.res_line:
        return network
    hot = copy.copy(net)
    hot["line"] = net.line.assign(r_ohm_per_km=net.res_line["r_ohm_per_km"].astype(float))
    hot["user_pf_options"] = chosen | {"consider_line_temperature": False}
    return Network(hot)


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
    stand_in, network = copy.copy(net), _heated(net, network)
    stand_in["measurement"] = table
    meters = Meters(stand_in, network, positions_only=True)
    at = voltage[meters.node]
    drawn, flows = _bus_power(net, network, voltage), network.flows(voltage).ravel()
    power = drawn[meters.bus]
    sides = [(name, 0, "") for name in ELEMENT_SIGNS]
    sides += [(name, *end) for name in ("dcline", "tcsc") for end in enumerate(("_from", "_to"))]
    for name, number, side in sides:
        rows = (meters.table == TABLES.index(name)) & (meters.side == number)
        if rows.any():
            power[rows] = _power(net, name, side)[meters.position[rows]]
    on_branch = meters.terminal >= 0
    power[on_branch] = flows[meters.terminal[on_branch]]
    if meters.on_coupler.any():  # with nothing circulating in their loops
        drawn += _link_power(net, network) + network.bus_incidence @ flows
        drawn += abs(voltage[network.bus_node]) ** 2 * network.bus_shunt.conj()
        passing = coupler_cuts(network, meters).behind @ np.nan_to_num(drawn)
        power[meters.on_coupler] = passing[meters.on_coupler]
    current = (power / at).conj()
    choices = {VA: np.angle(at), V: abs(at), P: power.real, Q: power.imag}
    choices |= {IA: np.angle(current), I: abs(current)}
    values = np.choose(meters.quantity, [choices[code] for code in range(6)])
    return np.where(meters.live, values / meters.scale, np.nan)
