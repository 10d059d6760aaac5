"""The rows of a measurement table, unfolded into rows of single phases."""

from __future__ import annotations

import copy

import numpy as np

from pp_robust_se.grid.branches import Net
from pp_robust_se.grid.phases.network import PhaseNetwork
from pp_robust_se.metering.injections import ELEMENTS, UNMETERED, Injections
from pp_robust_se.metering.meters import TABLES, I, Meters, P
from pp_robust_se.metering.phases.column import TOTAL
from pp_robust_se.numerics.kernel import Integers, Mask

_PER_TABLE = ("blank", "set_aside")  # attributes of `Meters` that have no entry per row


def on_phases(meters: Meters, network: PhaseNetwork, phase: Integers) -> Meters:
    """Return the rows with the buses, nodes and terminals of their phases; totals with a's."""
    meters, phase = copy.copy(meters), np.maximum(phase, 0)
    node, terminal = network.reduction.number[meters.node], meters.terminal
    meters.bus = np.where(meters.bus >= 0, 3 * meters.bus + phase, -1)
    meters.node = np.where(node >= 0, 3 * node + phase, -1)
    meters.terminal = np.where(terminal >= 0, 6 * (terminal // 2) + 2 * phase + terminal % 2, -1)
    meters.scale = np.where(meters.quantity == I, meters.scale / 3, meters.scale)
    return meters


def single_phase_rows(
    meters: Meters, stand_in: Net, network: PhaseNetwork, phase: Integers, further: Integers
) -> tuple[Meters, Integers]:
    """Give each row of one phase, and each phase of a total, a row on the stand-in net.

    After those comes a P row for each of the `further` buses, 3 * bus + phase, which nobody reads.
    Also returns the row of the table behind each, or -1.
    """
    source = np.repeat(np.arange(len(meters)), np.where(phase == TOTAL, 3, 1))
    rank = np.arange(len(source)) - np.searchsorted(source, source)
    phase = np.append(np.where(phase[source] == TOTAL, rank, phase[source]), further % 3)
    source, added = np.append(source, np.full(len(further), -1)), slice(len(source), None)
    single = copy.copy(meters)
    for name, value in vars(meters).items():
        if name not in _PER_TABLE and np.shape(value) == (len(meters),):
            setattr(single, name, value[source])
    single.set_aside = []
    single.quantity[added], single.table[added], single.side[added] = P, 0, 0
    single.position[added] = single.bus[added] = further // 3
    single.node[added] = network.balanced.bus_node[further // 3]
    single.terminal[added], single.std_dev[added] = -1, np.inf
    single.live[added], single.on_coupler[added], single.is_angle[added] = True, False, False
    single = on_phases(single, network, phase)
    single.position = 3 * single.position + phase
    for code in np.unique(single.table[single.live]):
        if TABLES[code] in ELEMENTS:
            rows = single.live & (single.table == code)
            connected = stand_in[TABLES[code]]["in_service"].to_numpy(bool)
            single.live[rows] = connected[single.position[rows]]
    return single, source


class PhaseInjections(Injections):
    """The parts of the single phases, as the table's rows see them.

    The variables that hold the meters' wirings count as further parts, which no fit moves.
    """

    def __init__(self, single: Injections, source: Integers, n_rows: int, n_places: int) -> None:
        vars(self).update(vars(single))
        self._single, self._source, self._n_places = single, source, n_places
        self.of_row = single.of_row[np.searchsorted(source[source >= 0], np.arange(n_rows))]
        self.free = np.append(single.free, np.full(n_places, len(single.bus)))
        self.bus, self.kind = np.append(single.bus, 0), np.append(single.kind, UNMETERED)
        self.nominal = np.append(single.nominal, 0.0)
        self.on_dc_line = np.append(single.on_dc_line, False)

    def unread(self, read: Mask) -> Mask:
        """Mark the components, (extra variables, 2), that are zero unless the caller moves them."""
        held = self._single.unread(np.append(read, False)[self._source])
        return np.vstack([held, np.ones((self._n_places, 2), dtype=bool)])

    def partial(self, read: Mask, held: Mask) -> Mask:
        """Mark the rows that say nothing about the voltages, as other parts are unknown."""
        single = np.append(read, False)[self._source]
        useful = single & ~self._single.partial(single, held[: len(self._single.free)])
        useful &= self._single._meters.live
        return read & (np.bincount(self._source[useful], minlength=len(read)) == 0)
