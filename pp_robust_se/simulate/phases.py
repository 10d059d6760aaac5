"""What perfect meters would read of single phases."""

from __future__ import annotations

import copy

import numpy as np
import pandapower as pp
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import splu

from pp_robust_se.errors import EstimationError, listing
from pp_robust_se.grid.branches import Net, bus_positions
from pp_robust_se.grid.network import Network, sum_by
from pp_robust_se.grid.phases.network import PHASES, TO_PHASES, TO_SEQUENCES, PhaseNetwork
from pp_robust_se.grid.phases.sequences import refuse_unsupported
from pp_robust_se.metering.meters import ELEMENT_SIGNS, IA, TABLES, VA, I, Meters, P, Q, V
from pp_robust_se.metering.phases.column import TOTAL, row_phases
from pp_robust_se.metering.phases.connections import asymmetric_power
from pp_robust_se.numerics.kernel import Complexes, Floats, Integers
from pp_robust_se.results.phase_tables import by_phase
from pp_robust_se.simulate.rows import meter_rows

_GIVEN = ("load", "sgen", "asymmetric_load", "asymmetric_sgen")
_OVERLOOKED = ("storage", "motor", "ward")  # by pp.runpp_3ph
_MOST_BUSES = 2000  # pp.runpp_3ph makes its matrices dense
_SWEEPS, _TOLERANCE = 200, 1e-10
_BASE_SHARE = 0.01  # of the load: the power flow's tolerance goes with sn_mva


def on_each_phase(table: pd.DataFrame) -> pd.DataFrame:
    """Turn each row into one for each phase. A PMU becomes three devices."""
    parts = [table.assign(name=table["name"] + f"_{phase}", phase=phase) for phase in PHASES]
    for part in parts if "device" in table else ():
        part["device"] += "_" + part["phase"]
    return pd.concat(parts, ignore_index=True)


def customer_phases(net: Net, network: Network) -> Integers:
    """List the phases that the loads and generators are on, as (bus position, phase)."""
    used = np.zeros((len(net.bus), 3), dtype=bool)
    for table in _GIVEN:
        on = asymmetric_power(net[table]) != 0 if "asymmetric" in table else np.ones((1, 3), bool)
        on = on & net[table]["in_service"].to_numpy(bool)[:, None]
        np.logical_or.at(used, bus_positions(net, table, "bus"), on)
    return np.argwhere(used & (network.bus_node >= 0)[:, None])


def smart_meter_rows(net: Net, places: Integers, v_std: float, power_std: float) -> pd.DataFrame:
    """Build the rows of meters that read the voltage, P and Q of one phase of a bus."""
    rows = meter_rows(["v", "p", "q"], "bus", net.bus.index[places[:, 0]], None, power_std)
    rows.loc[::3, "std_dev"] = v_std
    rows["phase"] = np.repeat(np.array(PHASES, dtype=object)[places[:, 1]], 3)
    rows["name"] = "meter_" + rows["name"] + "_" + rows["phase"]
    return rows


class PhaseFlows:
    """Power flows of a net whose branches stay as they are."""

    def __init__(self, net: Net, balanced: Network, table: pd.DataFrame) -> None:
        refuse_unsupported(net)
        for name in _OVERLOOKED:
            if (on := net[name]["in_service"].to_numpy(bool)).any():
                raise EstimationError(
                    f"pp.runpp_3ph leaves out the power in {listing('row', net[name].index[on])} "
                    f"of net.{name}. Put a load in its place, or take it out of service."
                )
        self.network = PhaseNetwork(net, balanced, balanced.inner)
        stand_in = copy.copy(net)
        stand_in["measurement"] = table
        self._meters = Meters(stand_in, balanced, positions_only=True)
        self._phase = row_phases(table, self._meters)
        self._meters.refuse(self._meters.on_coupler, "A coupler's phases cannot be simulated")

    def solve(self, net: Net, tables: bool) -> Complexes:
        """Return the node voltages. With `tables`, also leave the results in the net."""
        voltage = None if net.gen["in_service"].any() else self._sweep(net)
        if voltage is None or (tables and len(net.bus) <= _MOST_BUSES):
            theirs = self._runpp_3ph(net)
            return theirs if voltage is None else voltage
        if tables:
            at_bus = np.append(voltage, np.nan)[self.network.bus_node].reshape(-1, 3)
            columns = {"vm_{}_pu": np.abs(at_bus), "va_{}_degree": np.angle(at_bus, deg=True)}
            net["res_bus_3ph"] = pd.DataFrame(by_phase(columns), index=net.bus.index.copy())
        return voltage

    def _sweep(self, net: Net) -> Complexes | None:
        """Solve the sparse sequence networks for the loads' currents, again and again."""
        network, (slack, source) = self.network, self.network.sources
        node, size = network.bus_node[::3] // 3, network.n_phase_nodes // 3
        wye, delta = powers = np.zeros((2, size + 1, 3), dtype=complex)
        for table in _GIVEN:
            kind = net[table]["type"].isin(["delta"]).to_numpy(int)
            places = kind, node[bus_positions(net, table, "bus")]
            np.add.at(powers, places, ELEMENT_SIGNS[table] * _set_powers(net, table))
        grids, set_point = net.ext_grid[net.ext_grid["in_service"].astype(bool)], np.ones(size + 1)
        set_point[node[net.bus.index.get_indexer(grids["bus"])]] = grids["vm_pu"]
        held = set_point[slack] * np.exp(1j * network.slack_angle)
        free, factors = ~np.isin(np.arange(size), slack), []
        for sequence, matrix in enumerate(network.matrices):
            if sequence == 1:
                matrix = sparse.diags_array(1.0 * free) @ matrix
            added = sum_by(slack, np.ones_like(held) if sequence == 1 else source[sequence], size)
            factors.append(splu(sparse.csc_matrix(matrix + sparse.diags_array(added))))
        voltage = np.exp(network.no_load[: 3 * size]).reshape(-1, 3)
        for _ in range(_SWEEPS):
            around = delta[:-1] / (voltage - np.roll(voltage, -1, axis=1))
            drawn = (wye[:-1] / voltage + around - np.roll(around, 1, axis=1)).conj()
            driven = -TO_SEQUENCES @ drawn.T
            driven[1, slack] = held
            solved = np.array([lu.solve(one) for lu, one in zip(factors, driven, strict=True)])
            voltage, before = (TO_PHASES @ solved).T, voltage
            if abs(voltage - before).max() < _TOLERANCE:
                return np.append(voltage, held)
        return None

    def _runpp_3ph(self, net: Net) -> Complexes:
        """Fill the net's ``res_*_3ph`` tables, and return the node voltages."""
        own = copy.deepcopy(net)
        for table in _GIVEN:  # pandapower overlooks any other type
            own[table]["type"] = np.where(own[table]["type"].isin(["delta"]), "delta", "wye")
        if len(own.trafo):
            words = own.trafo.reindex(columns=["vector_group"])["vector_group"].astype(str)
            own.trafo["vector_group"] = words.str.strip().str.rstrip("0123456789")
        if not (len(own.trafo) and (own.trafo["vector_group"].str.lower() == "yzn").any()):
            load = sum(abs(_set_powers(net, table)).sum() for table in _GIVEN)
            own["sn_mva"] = min(net.sn_mva, max(_BASE_SHARE * load, 1e-2))
        voltage = None
        try:
            pp.runpp_3ph(own, numba=False, max_iteration=100)
            voltage = self.network.node_voltages(own)
        except (pp.LoadflowNotConverged, MemoryError):
            pass
        if voltage is None:
            raise EstimationError("pp.runpp_3ph does not converge, so there is nothing to read.")
        for name in own:
            if name.startswith("res_") and name.endswith("_3ph"):
                net[name] = own[name]
        return voltage

    def readings(self, net: Net, tables: bool = True) -> tuple[Floats, Complexes]:
        """Run the power flow. Return what the rows read, NaN if dead, and the buses' voltages."""
        network, meters, balanced = self.network, self._meters, self.network.balanced
        logarithm = np.log(self.solve(net, tables))
        state = np.column_stack([logarithm.imag, logarithm.real])
        voltage, (terminal_voltage, current) = (
            network.bus_voltages(state),
            network.terminals_at(state),
        )
        flow = terminal_voltage * current.conj()
        drawn = {table: _drawn(net, table, voltage) for table in _GIVEN}
        at_bus = np.zeros_like(voltage)
        for table, power in drawn.items():
            np.add.at(at_bus, bus_positions(net, table, "bus"), np.nan_to_num(power))
        shunts = np.nan_to_num(abs(voltage) ** 2) / 3
        bus, admittance = balanced.shunt_elements["shunt"]
        drawn["shunt"] = shunts[bus] * admittance[:, None].conj()

        # The sources of a node share what its branches, shunts and other elements do not balance.
        rest = np.zeros((balanced.n_nodes + 1, 3), dtype=complex)
        rest[:-1] = -(balanced.incidence @ flow)
        np.subtract.at(
            rest, balanced.bus_node, at_bus + shunts * balanced.bus_shunt[:, None].conj()
        )
        sources = {name: bus_positions(net, name, "bus") for name in ("ext_grid", "gen")}
        on = {name: net[name]["in_service"].to_numpy(bool) for name in sources}
        nodes = np.concatenate([balanced.bus_node[bus[on[name]]] for name, bus in sources.items()])
        count = np.maximum(np.bincount(nodes % len(rest), minlength=len(rest)), 1)
        for name, bus in sources.items():
            drawn[name] = (rest / count[:, None])[balanced.bus_node[bus]] * on[name][:, None]
            np.add.at(at_bus, bus, drawn[name])

        at, power, on_branch = voltage[meters.bus], at_bus[meters.bus], meters.terminal >= 0
        at[on_branch] = terminal_voltage[meters.terminal[on_branch]]
        power[on_branch] = flow[meters.terminal[on_branch]]
        for name, found in drawn.items():
            rows = meters.table == TABLES.index(name)
            power[rows] = ELEMENT_SIGNS[name] * found[meters.position[rows]]
        with np.errstate(invalid="ignore"):
            current = (power / at).conj()
        choices = {VA: np.angle(at), V: abs(at), P: power.real, Q: power.imag}
        choices |= {IA: np.angle(current), I: 3 * abs(current)}
        phases = np.choose(meters.quantity[:, None], [choices[code] for code in range(6)])
        total = np.where(np.isin(meters.quantity, (P, Q)), phases.sum(axis=1), phases.mean(axis=1))
        values = np.where(self._phase == TOTAL, total, phases[np.arange(len(total)), self._phase])
        return np.where(meters.live, values / meters.scale, np.nan), voltage


def _set_powers(net: Net, table: str) -> Complexes:
    """Return the MVA that the net gives each element, (rows, 3): for a delta, between phases."""
    rows = net[table]
    infixes = [f"_{phase}" if "asymmetric" in table else "" for phase in PHASES]
    active, reactive = (
        rows[[name.format(infix) for infix in infixes]].to_numpy(float)
        for name in ("p{}_mw", "q{}_mvar")
    )
    factor = rows["scaling"].to_numpy(float) * rows["in_service"].to_numpy(bool)
    return (active + 1j * reactive) * factor[:, None] / (1 if infixes[0] else 3)


def _drawn(net: Net, table: str, voltage: Complexes) -> Complexes:
    """Return what the elements draw from each phase."""
    power = ELEMENT_SIGNS[table] * _set_powers(net, table)
    delta = net[table]["type"].isin(["delta"]).to_numpy()
    at = voltage[bus_positions(net, table, "bus")[delta]]
    current = power[delta] / (at - np.roll(at, -1, axis=1))
    power[delta] = at * (current - np.roll(current, 1, axis=1))
    return power
