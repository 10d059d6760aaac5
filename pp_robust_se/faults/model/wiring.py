"""What is connected to what in one model, in the forms that the search looks up.

Each part is worked out on first use, since most estimators never meet a wrong model.
"""

from __future__ import annotations

from collections.abc import Hashable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pp_robust_se.fitting.problem import Problem
from pp_robust_se.grid.branches import Net, bus_positions
from pp_robust_se.grid.network import SIDES, SWITCHED, components
from pp_robust_se.grid.states import Change
from pp_robust_se.metering.injections import EMPTY
from pp_robust_se.metering.meters import P, Q
from pp_robust_se.numerics.kernel import Floats, Integers, Mask

Element = tuple[str, Any]  # a table and a label
FORECAST = 10.0  # standard deviations: a smaller injection may be a forecast, which never stops
_ALIVE = 3.5  # and any other reading beyond this is not zero
_REST = 16  # times that a question is passed over
_REMEMBERED = 256
_LEAST_SPARE = 0.15  # readings; so that a ball around an unchecked node still ends


class Switch(NamedTuple):
    """A row of ``net.switch``, with its buses as positions."""

    label: Any
    bus: int
    other: int  # -1 unless it is between buses
    closed: bool

    def to(self, closed: bool) -> Change:
        """Return the change that puts it in a state."""
        return Change("switch", self.label, "closed", float(closed))


class Split(NamedTuple):
    """What one coupler holds on to its node: the side with no injection, if there is one."""

    switch: Switch
    buses: frozenset[int]
    terminals: list[int]
    passive: bool


class Wiring:
    """The look-ups for one problem, and the net that it was made from."""

    def __init__(self, problem: Problem, net: Net) -> None:
        self.problem, self.net = problem, net
        self.network, self.meters, self.layout = problem.network, problem.meters, problem.layout
        self.cache: dict[Any, Any] = {}  # for what only one kind of error needs
        self.resting: dict[Hashable, int] = {}

    def rest(self, question: Hashable) -> None:
        """Note that a question came to nothing, so that the next frames need not ask it."""
        self.resting[question] = _REST
        if len(self.resting) > _REMEMBERED:
            del self.resting[next(iter(self.resting))]

    def is_due(self, question: Hashable) -> bool:
        """Tell whether a question is new, or has rested long enough."""
        if left := self.resting.pop(question, 0):
            self.resting[question] = left - 1
        return not left

    def element(self, branch: int) -> Element:
        """Name the element that a branch belongs to."""
        table, span = next(item for item in self.network.rows.items() if branch < item[1].stop)
        return table, self.network.labels[table][branch - span.start :][:1].tolist()[0]

    def terminals_of(self, branch: int) -> list[int]:
        """List the terminals at which a branch's element meets buses."""
        span = self.network.rows.get("trafo3w", slice(0, 0))
        if not span.start <= branch < span.stop:
            return [2 * branch, 2 * branch + 1]
        position = np.array([(branch - span.start) % len(self.network.star_node)])
        return [int(self.network.terminals("trafo3w", position, side)[0]) for side in range(3)]

    def terminals_at(self, node: int) -> list[int]:
        """List the active terminals at a node."""
        incidence = self.network.incidence
        return incidence.indices[incidence.indptr[node] : incidence.indptr[node + 1]].tolist()

    def neighbours(self, node: int) -> list[int]:
        """List the nodes one branch away."""
        graph = self.graph
        return graph.indices[graph.indptr[node] : graph.indptr[node + 1]].tolist()

    @cached_property
    def graph(self) -> sparse.csr_array:
        """Nodes by nodes: 1 between neighbours."""
        ends, size = self.network.ends[self.network.active], self.network.n_nodes
        pairs = ends.ravel(), ends[:, ::-1].ravel()
        graph = sparse.csr_array((np.ones(ends.size), pairs), shape=(size, size))
        graph.data[:] = 1.0
        return graph

    @cached_property
    def far_node(self) -> Integers:
        """For each row, the node at the other end of its branch, or else its own."""
        terminal = self.meters.terminal
        return np.where(terminal >= 0, self.network.ends.ravel()[terminal ^ 1], self.meters.node)

    @cached_property
    def _counted(self) -> Integers:
        return np.flatnonzero(self.meters.live & ~self.meters.is_forecast)

    @cached_property
    def _rows_at_node(self) -> Floats:
        ends = np.append(self.meters.node[self._counted], self.far_node[self._counted])
        return np.bincount(ends, minlength=self.network.n_nodes) / 2

    @cached_property
    def spare(self) -> Floats:
        """About how many more readings each node has than unknowns."""
        return np.maximum(self._rows_at_node + 2 * self.layout.injections.zero - 2, _LEAST_SPARE)

    @cached_property
    def spare_around(self) -> Floats:
        """The same for each node with its neighbours."""
        return self.spare + self.graph @ self.spare

    @cached_property
    def rows_around(self) -> Floats:
        """How many readings each node has with its neighbours."""
        return self._rows_at_node + self.graph @ self._rows_at_node

    def at_branches(self, rows: Integers, numbers: Floats) -> Floats:
        """Add up for each branch the numbers of those rows that are on it or at its two nodes."""
        terminal, ends = self.meters.terminal[rows], self.network.ends
        own = terminal >= 0
        at_node = np.bincount(self.meters.node[rows[~own]], numbers[~own], self.network.n_nodes)
        on_branch = np.bincount(terminal[own] // 2, numbers[own], len(ends))
        return on_branch + at_node[ends[:, 0]] + at_node[ends[:, 1]]

    @cached_property
    def rows_at_branches(self) -> Floats:
        """How many readings each branch has, with those at its two nodes."""
        return self.at_branches(self._counted, np.ones(len(self._counted)))

    @cached_property
    def is_source(self) -> Mask:
        """Mark the nodes of the slacks."""
        return np.isin(np.arange(self.network.n_nodes), self.network.slack_node)

    @cached_property
    def zone(self) -> Integers:
        """Label the nodes equally where no transformer lies between them."""
        network, plain = self.network, self.network.active.copy()
        for table in ("trafo", "trafo3w"):
            plain[network.rows.get(table, slice(0))] = False
        return components(network.n_nodes, network.ends[plain])

    @cached_property
    def dead_rows(self) -> Integers:
        """The rows that should read zero, since the model has no voltage or no path there."""
        meters = self.meters
        return np.flatnonzero((~meters.live | meters.at_open_end) & ~self.is_mute)

    def alive(self, frames: Floats, rows: Integers) -> Mask:
        """Mark where some rows of some frames, in the table's units, are clearly not zero."""
        least = np.where(self.is_injection[rows], FORECAST, _ALIVE) * self.meters.std_dev[rows]
        return abs(frames[:, rows]) > least

    @cached_property
    def is_mute(self) -> Mask:
        """Mark the rows that say nothing on whether their place is dead."""
        meters = self.meters
        aside = (rows for rows, _ in meters.set_aside)
        return np.any([meters.is_angle, meters.is_forecast, *aside], axis=0)

    @cached_property
    def is_injection(self) -> Mask:
        """Mark the P and Q rows that are not on a branch."""
        quantity = self.meters.quantity
        return ((quantity == P) | (quantity == Q)) & (self.meters.terminal < 0)

    @cached_property
    def _by_terminal(self) -> sparse.csc_array:
        return self.layout.terminals.tocsc()

    def sites_of(self, terminal: int) -> list[tuple[int, float]]:
        """List the sites whose sums hold a terminal, each with its sign."""
        matrix = self._by_terminal
        span = slice(matrix.indptr[terminal], matrix.indptr[terminal + 1])
        return list(zip(matrix.indices[span].tolist(), matrix.data[span].tolist(), strict=True))

    @cached_property
    def _on_branch(self) -> Mask:
        marked = np.zeros(self.layout.n_sites, dtype=bool)
        marked[self.layout.rows.slot[self.meters.live & (self.meters.terminal >= 0)] >> 1] = True
        return marked

    def balance_sites(self, node: int) -> list[tuple[int, float]]:
        """List the sites that would see one more branch at a node, each with its sign."""
        sites = [self.sites_of(terminal) for terminal in self.terminals_at(node)[:1]]
        return [entry for some in sites for entry in some if not self._on_branch[entry[0]]]

    @cached_property
    def switches(self) -> dict[Element, list[Switch]]:
        """The switches by what they switch. All those between buses are under ("bus", None)."""
        table, found = self.net.switch, dict[Element, list[Switch]]()
        if len(table):
            bus, element = bus_positions(self.net, "switch", "bus"), table["element"].to_numpy()
            other = np.where(table["et"] == "b", self.network.bus_labels.get_indexer(element), -1)
            columns = table.index, bus, other, table["closed"].astype(bool), table["et"], element
            for *fields, code, label in zip(*(one.tolist() for one in columns), strict=True):
                key = (SWITCHED[code], label) if code in SWITCHED else ("bus", None)
                found.setdefault(key, []).append(Switch(*fields))
        return found

    @property
    def couplers(self) -> list[Switch]:
        """The switches between buses."""
        return self.switches.get(("bus", None), [])

    def switches_at(self, terminal: int) -> list[Switch]:
        """List the switches between a terminal and its bus."""
        own = self.switches.get(self.element(terminal // 2), [])
        return [one for one in own if one.bus == self.network.terminal_bus[terminal]]

    def opening(self, branch: int) -> Change | None:
        """Return the change that takes a branch's element out, if it is one that can be."""
        table, label = self.element(branch)
        if table == "switch":
            return Change(table, label, "closed", 0.0)
        return Change(table, label, "in_service", 0.0) if table in (*SIDES, "impedance") else None

    @cached_property
    def _fusing(self) -> dict[int, list[Switch]]:
        node, found = self.network.bus_node, dict[int, list[Switch]]()
        for switch in self.couplers:
            if switch.closed and node[switch.bus] == node[switch.other] >= 0:
                found.setdefault(int(node[switch.bus]), []).append(switch)
        return found

    def splits(self, node: int) -> list[Split]:
        """List the ways in which one open coupler would part a node's branches."""
        if node not in self._fusing:
            return []
        if ("splits", node) not in self.cache:
            found = (self._split(node, switch) for switch in self._fusing[node])
            self.cache["splits", node] = [split for split in found if split]
        return self.cache["splits", node]

    def _split(self, node: int, switch: Switch) -> Split | None:
        links: dict[int, list[int]] = {switch.bus: [], switch.other: []}
        for one in self._fusing[node]:
            if one is not switch:
                links.setdefault(one.bus, []).append(one.other)
                links.setdefault(one.other, []).append(one.bus)
        side = [switch.other]
        for bus in side:
            side += [new for new in links[bus] if new not in side]
        parts, at = self.layout.injections, self.network.terminal_bus
        injecting = set(parts.bus[parts.kind != EMPTY].tolist())
        halves = []
        for buses in (frozenset(side), frozenset(links) - frozenset(side)):
            terminals = [one for one in self.terminals_at(node) if at[one] in buses]
            if not terminals:
                return None
            halves.append(Split(switch, buses, terminals, not buses & injecting))
        return min(halves, key=lambda half: (not half.passive, len(half.terminals)))
