"""A net's live nodes and the branches between them."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import spsolve

from pp_robust_se.errors import EstimationError, listing
from pp_robust_se.grid.branches import Net, PiModels, bus_positions, model_options, pi_models
from pp_robust_se.grid.facts import grid_forming_buses, with_series_compensators
from pp_robust_se.grid.shunts import charging_ends, shunt_elements, star_point_losses
from pp_robust_se.numerics.kernel import Complexes, Floats, Integers, Mask, wrap

SIDES = {"line": ("from", "to"), "trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}
SWITCHED = {"l": "line", "t": "trafo", "t3": "trafo3w"}


def components(size: int, pairs: Integers) -> Integers:
    """Number the connected components of a graph, given as an (n, 2) array of edges."""
    if not len(pairs):
        return np.arange(size)
    graph = sparse.csr_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(size, size))
    return csgraph.connected_components(graph, directed=False)[1].astype(np.int64)


def sum_by(group: Integers, values: Complexes, size: int) -> Complexes:
    """Add up complex values by group, leaving out the group -1."""
    real, imaginary = (np.bincount(group + 1, v, size + 1)[1:] for v in (values.real, values.imag))
    return real + 1j * imaginary


def terminal_admittances(series: Complexes, shunt: Complexes, tap: Complexes) -> Complexes:
    """Turn pi models into (branches, 2, 2): at each end, the factors of its own and the other V."""
    first, second = series.T
    own = np.column_stack([first / abs(tap) ** 2, second]) + shunt
    other = np.column_stack([-first / tap.conj(), -second / tap])
    return np.stack([own, other], axis=2)


class Network:
    """The electrical model of a net. It holds no reference to the net.

    A *node* is a set of live buses that closed switches fuse, or an inner point: a star point, an
    open branch end or an xward's source. A *terminal* is ``2 * branch + end``. Dead or missing
    nodes are -1 throughout, and admittances are in MVA at 1 pu.

    Attributes
    ----------
    models : PiModels
        Pass those of an earlier network, brought up to date, to spare pandapower the work.
    bus_node : (buses,)
    ends : (branches, 2)
        The nodes of every branch; only the `active` ones carry current.
    series, shunt, tap, rows, labels
        See `PiModels`. `shunt` includes `charging`, which the net keeps in its shunt table.
    coupler_ends : (switches, 2)
        The buses that each switch fuses, as positions; -1 for the other switches.
    steered : (tcscs,)
        Those whose flow is an unknown. The others in service are branches.
    node_shunt : (nodes,)
    island : (nodes,)
    slack_bus, slack_node, slack_angle
        In order of precedence; radians.
    main_slack : (islands,)
        Each island's first slack, as a position in those.
    source_node, source_vm : (xwards,)
    inner : (nodes,)
        Star points and open ends, where nothing can be injected.
    """

    def __init__(self, net: Net, models: PiModels | None = None) -> None:
        _check_tables(net)
        options = model_options(net)
        self.bus_labels = net.bus.index.copy()
        self.bus_kv = net.bus["vn_kv"].to_numpy(float, copy=True)
        self.bus_in_service = net.bus["in_service"].to_numpy(bool, copy=True)
        n_buses, n_stars = len(self.bus_labels), len(net.trafo3w)
        hosts = [bus_positions(net, "trafo3w", "hv_bus"), bus_positions(net, "xward", "bus")]
        kv = self.bus_kv[np.concatenate([np.arange(n_buses), *hosts])]
        self.coupler_ends, self.impedance_switches = self._couplers(net)
        switches = net.switch.index[self.impedance_switches]
        if models is None or not np.array_equal(models.labels.get("switch", []), switches):
            models = pi_models(net, kv, self.impedance_switches)
        self.models, models = models, with_series_compensators(models, net, kv)
        self.series, self.shunt, self.tap = models.series, models.shunt, models.tap
        self.rows, self.labels = models.rows, models.labels
        self.terminal_kv = kv[models.ends].ravel()
        self.terminal_bus = np.where(models.ends < n_buses, models.ends, -1).ravel()

        # Points are the buses, star points, sources and open ends, before fusing and pruning.
        usable = np.concatenate([self.bus_in_service, np.ones(len(kv) - n_buses, dtype=bool)])
        points, in_service = models.ends.copy(), models.in_service.copy()
        self.open = self._open_terminals(net)
        if options["neglect_open_switch_branches"]:
            in_service &= ~self.open.reshape(-1, 2).any(axis=1)
            self.open[:] = False
        lines = self.rows.get("line", slice(0))
        self.open.reshape(-1, 2)[lines] |= ~usable[points[lines]] & in_service[lines, None]
        points.ravel()[self.open] = len(kv) + np.arange(self.open.sum())
        usable = np.concatenate([usable, np.ones(self.open.sum(), dtype=bool)])
        in_service &= usable[points].all(axis=1)

        fused = components(len(usable), self.coupler_ends[self.coupler_ends[:, 0] >= 0])
        slack_bus, self.slack_angle = self._slacks(net)
        self.slack_angle *= bool(options["calculate_voltage_angles"])
        self.steered = self._steered(net, fused, points, in_service, slack_bus)
        in_service[self.rows.get("tcsc", slice(0))] &= ~self.steered
        island = components(fused.max() + 1, fused[points[in_service]])
        live = np.isin(island, island[fused[slack_bus]])
        node = np.where(live, np.cumsum(live) - 1, -1)[fused]
        self.n_nodes = int(live.sum())
        self.island = np.unique(island[live], return_inverse=True)[1]
        self.bus_node, self.slack_node, self.ends = node[:n_buses], node[slack_bus], node[points]
        self.slack_bus = slack_bus
        self.main_slack = np.unique(self.island[self.slack_node], return_index=True)[1]
        self.active = in_service & (self.ends >= 0).all(axis=1)
        self.star_node = node[n_buses : n_buses + n_stars]
        self.source_node = node[n_buses + n_stars : len(kv)]
        self.source_vm = net.xward["vm_pu"].to_numpy(float, copy=True)
        self.inner = np.isin(np.arange(self.n_nodes), [*self.star_node, *node[len(kv) :]])
        self._add_shunts(net, options["trafo3w_losses"].lower() == "star")

    @property
    def balanced(self) -> Network:
        """The network with one node for all phases: for all but a `PhaseNetwork`, itself."""
        return self

    def _couplers(self, net: Net) -> tuple[Integers, Mask]:
        """Return `coupler_ends`, and which switches are branches instead."""
        switch = net.switch
        closed = switch["closed"].to_numpy(bool) & (switch["et"].to_numpy() == "b")
        pairs = np.column_stack(
            [bus_positions(net, "switch", name, closed) for name in ("bus", "element")]
        )
        live = self.bus_in_service[pairs].all(axis=1)
        has_impedance = switch["z_ohm"].to_numpy(float)[closed] > 0
        ends = np.full((len(switch), 2), -1)
        ends[closed] = np.where((live & ~has_impedance)[:, None], pairs, -1)
        closed[closed] = live & has_impedance
        return ends, closed

    def _steered(
        self, net: Net, fused: Integers, points: Integers, in_service: Mask, slack_bus: Integers
    ) -> Mask:
        """Mark the controllable TCSCs, except those that are some buses' only way to a slack."""
        if "tcsc" not in self.rows:
            return np.zeros(0, dtype=bool)
        span, others = self.rows["tcsc"], in_service.copy()
        controllable = net.tcsc["controllable"].to_numpy(bool) & in_service[span]
        others[span] &= ~controllable
        island = components(fused.max() + 1, fused[points[others]])[fused]
        return controllable & np.isin(island[points[span]], island[slack_bus]).all(axis=1)

    def terminals(self, table: str, position: Integers, side: Integers | int) -> Integers:
        """Number the terminals of elements, given by position and by place in ``SIDES[table]``."""
        span = self.rows.get(table, slice(0, 0))
        if table == "trafo3w":
            leg = span.start + side * ((span.stop - span.start) // 3) + position
            return 2 * leg + np.minimum(side, 1)
        return 2 * (span.start + position) + side

    def side_at(self, table: str, position: Integers, bus: Integers) -> Integers:
        """Find which side of each element is at a bus, given by position; -1 if none is."""
        found = np.full(len(position), -1)
        for side in reversed(range(len(SIDES[table]))):
            found[self.terminal_bus[self.terminals(table, position, side)] == bus] = side
        return found

    def _open_terminals(self, net: Net) -> Mask:
        is_open = np.zeros(len(self.terminal_bus), dtype=bool)
        opened, kind = ~net.switch["closed"].to_numpy(bool), net.switch["et"].to_numpy()
        for code, table in SWITCHED.items():
            rows = opened & (kind == code)
            if not rows.any():
                continue
            position = net[table].index.get_indexer(net.switch["element"].to_numpy()[rows])
            side = position
            if (position >= 0).all():
                side = self.side_at(table, position, bus_positions(net, "switch", "bus", rows))
            if (side < 0).any():
                where = listing("row", net.switch.index[rows][side < 0])
                raise EstimationError(f"In {where} of net.switch, no such {table} ends at the bus.")
            is_open[self.terminals(table, position, side)] = True
        return is_open

    def _slacks(self, net: Net) -> tuple[Integers, Floats]:
        grids = net.ext_grid["in_service"].to_numpy(bool)
        gens = net.gen["in_service"].to_numpy(bool) & net.gen["slack"].to_numpy(bool)
        others = np.append(bus_positions(net, "gen", "bus", gens), grid_forming_buses(net))
        bus = np.append(bus_positions(net, "ext_grid", "bus", grids), others)
        angle = np.append(net.ext_grid["va_degree"].to_numpy(float)[grids], np.zeros(len(others)))
        live = self.bus_in_service[bus]
        if not live.any():
            raise EstimationError(
                "The net has no slack in service, so every bus counts as dead. "
                "Add an ext_grid, or set slack=True on a gen."
            )
        return bus[live], np.radians(np.nan_to_num(angle[live]))

    def _add_shunts(self, net: Net, losses_at_star: bool) -> None:
        self.shunt_elements = shunt_elements(net)
        marked, trafo, end = charging_ends(net)
        terminal = self.terminals("trafo", trafo, end)
        shunts = self.shunt_elements["shunt"].admittance
        shunts[marked] *= self.active[terminal // 2]
        self.charging = sum_by(terminal, shunts[marked], self.ends.size).reshape(-1, 2)
        self.shunt = self.shunt + self.charging
        bus, admittance = map(np.concatenate, zip(*self.shunt_elements.values(), strict=True))
        admittance[marked] = 0.0
        self.bus_shunt = sum_by(bus, admittance, len(self.bus_node))
        self.node_shunt = sum_by(self.bus_node, self.bus_shunt, self.n_nodes)
        if losses_at_star:
            self.node_shunt += sum_by(self.star_node, star_point_losses(net), self.n_nodes)

    @cached_property
    def terminal_admittance(self) -> Complexes:
        """(terminals, 2): the current into each is own * V(own end) + other * V(other end)."""
        closed = terminal_admittances(self.series, self.shunt, self.tap)
        return (closed * self.active[:, None, None]).reshape(-1, 2)

    @cached_property
    def incidence(self) -> sparse.csr_array:
        """Nodes by terminals: 1 where an active terminal is at the node."""
        terminal = np.flatnonzero(np.repeat(self.active, 2))
        entries = (np.ones(len(terminal)), (self.ends.ravel()[terminal], terminal))
        return sparse.csr_array(entries, shape=(self.n_nodes, self.ends.size))

    @cached_property
    def bus_incidence(self) -> sparse.csr_array:
        """The same for buses, which tells apart those that are fused."""
        at_bus = np.repeat(self.active, 2) & ~self.open & (self.terminal_bus >= 0)
        entries = (np.ones(at_bus.sum()), (self.terminal_bus[at_bus], np.flatnonzero(at_bus)))
        return sparse.csr_array(entries, shape=(len(self.bus_node), self.ends.size))

    @cached_property
    def idle_angle(self) -> Floats:
        """Each node's angle with no flow: its slack's, turned by the phase shifts on the way."""
        first = self.main_slack
        angle = self.slack_angle[first][self.island]
        ends, shift = self.ends[self.active], np.angle(self.tap[self.active])
        if not shift.any():
            return angle
        # Vector groups are multiples of 30 degrees. A phase shifter in a mesh does not carry over
        # to the nodes behind it, but those few degrees do not matter to a start.
        n = self.n_nodes
        source = np.concatenate([ends[:, 0], ends[:, 1], np.full(len(first), n)])
        target = np.concatenate([ends[:, 1], ends[:, 0], self.slack_node[first]])
        graph = sparse.csr_array((np.ones(len(source)), (source, target)), shape=(n + 1, n + 1))
        parent = csgraph.breadth_first_order(graph, n)[1].astype(np.int64)
        parent[n] = n
        turn, on_tree = np.zeros(n + 1), parent[target] == source
        turn[target[on_tree]] = np.concatenate([-shift, shift, np.zeros(len(first))])[on_tree]
        while (parent != n).any():
            turn, parent = turn + turn[parent], parent[parent]
        return angle + turn[:n]

    @cached_property
    def shift(self) -> Floats:
        """Each branch's phase shift, with the whole turns that fit `idle_angle`."""
        across = self.idle_angle[self.ends[:, 0]] - self.idle_angle[self.ends[:, 1]]
        return across + wrap(np.angle(self.tap) - across)

    def flows(self, voltage: Complexes) -> Complexes:
        """Return the MVA into each terminal, (..., branches, 2). Inactive branches carry zero."""
        at = np.where(self.active[:, None], voltage[..., self.ends], 0.0)
        own, other = self.terminal_admittance.reshape(-1, 2, 2).transpose(2, 0, 1)
        return at * (own * at + other * at[..., ::-1]).conj()

    def node_voltages(self, net: Net, suffix: str = "") -> Complexes | None:
        """Read the voltages from ``res_bus`` or ``res_bus_est``; None if a live bus has none.

        Inner points follow from their neighbours.
        """
        table = net.get("res_bus" + suffix)
        if table is None or not len(table):
            return None
        vm, va = table.reindex(self.bus_labels)[["vm_pu", "va_degree"]].to_numpy(float).T
        live = self.bus_node >= 0
        if not ((vm[live] > 0) & np.isfinite(va[live])).all():
            return None
        voltage = np.zeros(self.n_nodes, dtype=complex)
        voltage[self.bus_node[live]] = (vm * np.exp(1j * np.radians(va)))[live]
        inner = np.flatnonzero(voltage == 0)
        if len(inner):
            rows = self._admittance_matrix()[inner]
            voltage[inner] = spsolve(sparse.csc_matrix(rows[:, inner]), -(rows @ voltage))
        if (self.source_node >= 0).any():
            vm, va = np.array([abs(voltage), np.angle(voltage)], dtype=float)
            self.place_sources(vm, va)
            voltage = vm * np.exp(1j * va)
        return voltage

    def place_sources(self, vm: Floats, va: Floats) -> None:
        """Let each xward's source hold its voltage and send no active power, as in a power flow.

        Overwrites the sources' entries in the magnitudes and angles, both (..., nodes).
        """
        on = self.source_node >= 0
        source, set_point = self.source_node[on], self.source_vm[on]
        bus, series = self.ends[self.rows["xward"], 0][on], self.series[self.rows["xward"], 1][on]
        with np.errstate(all="ignore"):
            turn = np.arccos(np.clip(set_point * series.real / abs(series * vm[..., bus]), -1, 1))
        va[..., source] = va[..., bus] + np.angle(series) - np.sign(np.angle(series)) * turn
        vm[..., source] = set_point

    def _admittance_matrix(self) -> sparse.csr_array:
        terminal = np.flatnonzero(np.repeat(self.active, 2))
        own, other = self.ends.ravel()[terminal], self.ends.ravel()[terminal ^ 1]
        entries = self.terminal_admittance[terminal].T.ravel()
        places = (np.tile(own, 2), np.concatenate([own, other]))
        matrix = sparse.csr_array((entries, places), shape=(self.n_nodes, self.n_nodes))
        return matrix + sparse.diags_array(self.node_shunt)

    def buses_at(self, nodes: Mask) -> list[Any]:
        """Return the labels of the buses in the marked nodes."""
        return self.bus_labels[np.append(nodes, False)[self.bus_node]].tolist()


def _check_tables(net: Net) -> None:
    for table in ("bus", *SIDES):
        if not net[table].index.is_unique:
            repeated = net[table].index[net[table].index.duplicated()].unique()
            raise EstimationError(f"net.{table} repeats the {listing('label', repeated)}.")
    if not (net.bus["vn_kv"].to_numpy(float) > 0).all():
        where = listing("row", net.bus.index[~(net.bus["vn_kv"] > 0)])
        raise EstimationError(f"vn_kv must be positive, but is not in {where} of net.bus.")
