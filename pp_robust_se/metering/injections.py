"""Who draws a node's power: the split of each injection among buses and elements.

A meter on one load, or on one of several fused buses, sees a *part* of its node's injection. All
parts of a node but one are extra variables of the estimate; the last is the node's injection less
the others. So every row keeps its own meaning, and a partial meter is never taken for the total.
"""

from __future__ import annotations

import copy
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pp_robust_se.errors import EstimationError, check_choice, listing
from pp_robust_se.grid.branches import Net, bus_positions
from pp_robust_se.grid.facts import SHUNT_DEVICES
from pp_robust_se.grid.network import Network, sum_by
from pp_robust_se.metering.couplers import coupler_cuts
from pp_robust_se.metering.meters import TABLES, Meters, P, Q
from pp_robust_se.numerics.kernel import Complexes, Integers, Mask

ZeroInjection = str | Iterable[Any] | None

# table: the sign of its power as a load, and the columns that add up to its nominal P and Q
ELEMENTS = {
    "load": (1, ["p_mw"], ["q_mvar"]),
    "storage": (1, ["p_mw"], ["q_mvar"]),
    "sgen": (-1, ["p_mw"], ["q_mvar"]),
    "gen": (-1, ["p_mw"], []),
    "ext_grid": (-1, [], []),
    "motor": (1, ["pn_mech_mw"], []),
    "ward": (1, ["ps_mw"], ["qs_mvar"]),
    "xward": (1, ["ps_mw"], ["qs_mvar"]),
    "asymmetric_load": (1, [f"p_{x}_mw" for x in "abc"], [f"q_{x}_mvar" for x in "abc"]),
    "asymmetric_sgen": (-1, [f"p_{x}_mw" for x in "abc"], [f"q_{x}_mvar" for x in "abc"]),
}
ELEMENTS |= {table: (1, [], []) for table in SHUNT_DEVICES}
# Links send an unknown power from one bus to another. The column sets what enters the given side.
LINKS = {"dcline": ("p_mw", 0), "tcsc": ("set_p_to_mw", 1)}
# The kinds of part, in the order in which they are chosen to be a node's last. The ends of links
# count as DC terminals. A loop's power circulates through couplers, and is nobody's injection.
REGULATING, UNMETERED, METERED, EMPTY, DC_TERMINAL, LOOP = range(6)
_USUAL_KIND = dict.fromkeys(("gen", "ext_grid", *SHUNT_DEVICES), REGULATING)


class _Elements(NamedTuple):
    """The injecting elements that are in service at live buses."""

    bus: Integers
    nominal: Complexes
    kind: Integers
    on_dc_line: Mask
    of_row: Integers  # for each row of net.measurement, its element, or -1
    of_table: dict[str, tuple[Any, Integers]]  # a table's labels, and each row's element or -1


class Injections:
    """The parts of all nodes, and the nodes that inject nothing.

    Attributes
    ----------
    bus, kind, nominal : (parts,)
        A part is a metered element, a link's end, all other elements of a bus, a bus with no
        element, or a loop of couplers. Power is positive for load.
    on_dc_line : (parts,)
    free : (extra variables,)
        The parts that are variables.
    value : sparse (parts, nodes + extra variables)
        Each part in terms of the power that the nodes draw, and the extra variables.
    at_bus : sparse (buses, parts)
        What a bus reading covers. As in ``res_bus``, that is all but the DC terminals.
    of_row : (rows,)
        The part that an element's meter reads, or -1.
    of_element, n_elements
        By table, its labels and each element's part, or -1; and how many elements a part holds.
        The ends of a link go by names such as "dcline.from_bus".
    behind, through : sparse (rows, buses) and (rows, parts)
        The signs with which their power passes a coupler's meter.
    zero : (nodes,)
        Held at exactly zero.
    """

    def __init__(
        self, net: Net, network: Network, meters: Meters, zero_injection: ZeroInjection
    ) -> None:
        self._network, self._meters = network, meters
        n_buses, n_nodes = len(network.bus_node), network.n_nodes
        is_power = (meters.quantity == P) | (meters.quantity == Q)
        self._bus_rows = is_power & (meters.table == 0) & meters.live & ~meters.is_forecast
        elements = _elements(net, network, meters)
        idle = self._idle_buses(elements, zero_injection)
        if meters.forecasts is not None:  # the net says that these draw nothing
            idle |= self._idle_buses(elements, "no_inj_bus")

        kept = ~idle[elements.bus]
        alone = (elements.kind == METERED) | (elements.kind == DC_TERMINAL)
        key = np.where(alone, n_buses + np.arange(len(alone)), elements.bus)[kept]
        _, first, part = np.unique(key, return_index=True, return_inverse=True)
        bus, kind = elements.bus[kept][first], elements.kind[kept][first]
        kind[part[elements.kind[kept] == REGULATING]] = REGULATING
        of_element = np.full(len(kept) + 1, -1)
        of_element[:-1][kept] = part
        self.of_row = of_element[elements.of_row]
        self.of_element = {
            table: (labels, of_element[found])
            for table, (labels, found) in elements.of_table.items()
        }
        meters.live &= ~(meters.is_forecast & (elements.of_row >= 0) & (self.of_row < 0))

        empty = _marked(meters.bus[self._bus_rows], n_buses) & ~idle
        empty[bus[kind != DC_TERMINAL]] = False
        has_part = _marked(network.bus_node[np.append(bus, np.flatnonzero(empty))], n_nodes)
        self.zero = network.inner | (_marked(network.bus_node[idle], n_nodes) & ~has_part)
        node, first_bus = np.unique(network.bus_node, return_index=True)
        empty[first_bus[(node >= 0) & ~(has_part | self.zero)[node]]] = True

        self.behind, loops, loop_bus = coupler_cuts(network, meters)
        self.bus = np.append(bus, np.flatnonzero(empty))
        self.through = sparse.hstack([self.behind[:, self.bus], loops], format="csr")
        self.bus = np.append(self.bus, loop_bus)
        self.kind = np.append(kind, np.repeat([EMPTY, LOOP], [empty.sum(), len(loop_bus)]))
        self.nominal = sum_by(part, elements.nominal[kept], len(self.bus))
        self.n_elements = np.bincount(part, minlength=len(self.bus))
        self.on_dc_line = _marked(part[elements.on_dc_line[kept]], len(self.bus))
        self._substitute()

    def on(self, network: Network, meters: Meters) -> Injections:
        """Return the same parts, for a network with the same nodes and meters on the same parts."""
        same = copy.copy(self)
        same._network, same._meters = network, meters
        return same

    def _substitute(self) -> None:
        n_parts, n_nodes = len(self.bus), self._network.n_nodes
        node = self._network.bus_node[self.bus]
        order = np.lexsort((self.kind, node))
        order = order[self.kind[order] != LOOP]
        last = order[np.unique(node[order], return_index=True)[1]]
        last_of = np.zeros(n_nodes, dtype=np.int64)
        last_of[node[last]] = last
        self.free = np.flatnonzero(~_marked(last, n_parts))
        extra = n_nodes + np.arange(len(self.free))
        drawn = self.kind[self.free] != LOOP
        rows = np.concatenate([last, self.free, last_of[node[self.free[drawn]]]])
        signs = np.repeat([1.0, -1.0], [n_parts, drawn.sum()])
        self.value = sparse.csr_array(
            (signs, (rows, np.concatenate([node[last], extra, extra[drawn]]))),
            shape=(n_parts, n_nodes + len(extra)),
        )
        covered = np.flatnonzero(self.kind < DC_TERMINAL)
        self.at_bus = sparse.csr_array(
            (np.ones(len(covered)), (self.bus[covered], covered)),
            shape=(len(self._network.bus_node), n_parts),
        )

    def _idle_buses(self, elements: _Elements, choice: ZeroInjection) -> Mask:
        """Mark the buses that `zero_injection` names."""
        network, meters = self._network, self._meters
        n_buses = len(network.bus_node)
        if choice is None or isinstance(choice, str):
            choice = {None: "aux_bus", "auto": "no_inj_bus"}.get(choice, choice)
            check_choice("zero_injection", choice, ("aux_bus", "no_inj_bus", "zero_pwr_bus"))
            if choice == "aux_bus":
                return np.zeros(n_buses, dtype=bool)
            received = ~np.isnan(meters.values) & meters.live
            busy = (elements.nominal != 0) | np.isin(elements.kind, (REGULATING, DC_TERMINAL))
            busy |= _marked(elements.of_row[received], len(busy)) | (choice == "no_inj_bus")
            buses = np.append(elements.bus[busy], meters.bus[self._bus_rows & received])
            return ~np.append(_marked(network.bus_node[buses], network.n_nodes), True)[
                network.bus_node
            ]
        return _marked(listed_buses(network, "zero_injection", choice), n_buses)

    def unread(self, read: Mask) -> Mask:
        """Mark the components, (extra variables, 2), of empty buses with no reading: zero."""
        return (self.kind[self.free] == EMPTY)[:, None] & ~self.bus_read(read)[self.bus[self.free]]

    def bus_read(self, read: Mask) -> Mask:
        """Mark the components, (buses, 2), that have a reading of the whole bus."""
        meters, rows = self._meters, self._bus_rows & read
        marked = np.zeros((len(self._network.bus_node), 2), dtype=bool)
        marked[meters.bus[rows], meters.quantity[rows] - P] = True
        return marked

    def partial(self, read: Mask, held: Mask) -> Mask:
        """Mark the rows that say nothing about the voltages, as other parts are unknown.

        `read` marks the rows with a reading, `held` the extra variables' fixed components.
        """
        network, meters = self._network, self._meters
        partial = np.zeros(len(meters), dtype=bool)
        bus_read = self.bus_read(read)
        for component in range(2) if len(self.free) else ():
            rows = read & (meters.quantity == P + component)
            unknown = ~_marked(self.of_row[rows], len(self.bus)) & (self.kind != LOOP)
            unknown[self.free[held[:, component]]] = False
            is_dc = self.kind == DC_TERMINAL
            gap_at_bus = _marked(self.bus[unknown & ~is_dc], len(network.bus_node))
            uncovered = self.bus[unknown & (is_dc | ~bus_read[self.bus, component])]
            gap = _marked(network.bus_node[uncovered], network.n_nodes)[meters.node]
            # A coupler's meter may fill the gap.
            rows &= ~_marked(meters.node[rows & meters.on_coupler], network.n_nodes)[meters.node]
            partial |= rows & self._bus_rows & gap & _marked(self.bus, len(gap_at_bus))[meters.bus]
            gap |= gap_at_bus[meters.bus] & ~np.append(is_dc, False)[self.of_row]
            partial |= rows & (self.of_row >= 0) & gap
        return partial


def listed_buses(network: Network, option: str, labels: Any) -> Integers:
    """Find the buses that an option lists, as positions."""
    if not isinstance(labels, Iterable):
        raise EstimationError(f"{option} must be a name, None or a list of buses, not {labels!r}.")
    labels = list(labels)
    positions = network.bus_labels.get_indexer(labels)
    if (positions < 0).any():
        missing = [label for label, at in zip(labels, positions, strict=True) if at < 0]
        raise EstimationError(f"{option} names {listing('bus', missing)}, not found in net.bus.")
    return positions


def _marked(positions: Integers, size: int) -> Mask:
    """Turn positions into a mask, leaving out -1."""
    mask = np.zeros(size + 1, dtype=bool)
    mask[positions] = True
    return mask[:-1]


def _elements(net: Net, network: Network, meters: Meters) -> _Elements:
    found, of_table = [], {}
    of_row, count = np.full(len(meters), -1), 0
    sources = [(table, 0, "bus") for table in ELEMENTS]
    sources += [(table, *end) for table in LINKS for end in enumerate(("from_bus", "to_bus"))]
    for table, side, column in sources:
        rows = net.get(table)
        if rows is None or not len(rows):
            continue
        bus = bus_positions(net, table, column)
        on = rows["in_service"].to_numpy(bool) & (network.bus_node[bus] >= 0)
        sign, active, reactive = ELEMENTS.get(table, (0, [], []))
        nominal = np.zeros(len(rows), dtype=complex)
        for unit, names in ((sign, active), (sign * 1j, reactive)):
            for name in names:
                nominal += unit * np.nan_to_num(rows[name].to_numpy(float))
        if "scaling" in rows:
            nominal *= np.nan_to_num(rows["scaling"].to_numpy(float))
        kind = np.full(len(rows), _USUAL_KIND.get(table, UNMETERED))
        on_table = (meters.table == TABLES.index(table)) & meters.live
        kind[meters.position[on_table]] = METERED
        if meters.forecasts is not None:
            forecast, position = meters.forecasts.rows_on(table, column)
            kind[position] = METERED
            of_row[forecast] = np.where(on, count + np.cumsum(on) - 1, -1)[position]
        if table in LINKS:
            name, entering = LINKS[table]
            nominal += np.nan_to_num(rows[name].to_numpy(float)) * (1 if side == entering else -1)
            kind[:] = DC_TERMINAL
            on &= network.steered if table == "tcsc" else True
            on_table &= (meters.side == side) & (meters.terminal < 0)
        of_row[on_table] = count + np.cumsum(on)[meters.position[on_table]] - 1
        key = f"{table}.{column}" if table in LINKS else table
        of_table[key] = rows.index.copy(), np.where(on, count + np.cumsum(on) - 1, -1)
        found.append((bus[on], nominal[on], kind[on], np.full(on.sum(), table == "dcline")))
        count += on.sum()
    bus, nominal, kind, on_dc_line = map(np.concatenate, zip(*found, strict=True))
    return _Elements(bus, nominal, kind, on_dc_line, of_row, of_table)
