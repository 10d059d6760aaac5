"""The meters of a distribution grid that is watched from its substations alone."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pp_robust_se.grid.branches import Net
from pp_robust_se.grid.network import SIDES, Network
from pp_robust_se.metering.groups import in_substation
from pp_robust_se.simulate.rows import meter_rows

_METER = 0.01  # of the reading


def substation_rows(net: Net, network: Network, v_std_pu: float) -> list[pd.DataFrame]:
    """Read P and Q on the substations' transformers and feeders, and the voltage there."""
    inside, parts, buses = in_substation(network), [], []
    for table, sides in SIDES.items():
        position = np.arange(len(net[table]))
        for number, side in enumerate(sides):
            terminal = network.terminals(table, position, number)
            read = network.active[terminal // 2] & inside[network.ends.ravel()[terminal]]
            read &= table == "line" or number > 0
            parts.append(meter_rows(["p", "q"], table, net[table].index[read], side, _METER))
            buses.append(network.terminal_bus[terminal[read]])
    bus = np.concatenate(buses)
    bus = bus[np.unique(network.bus_node[bus], return_index=True)[1]]
    return [meter_rows(["v"], "bus", net.bus.index[np.sort(bus)], None, v_std_pu), *parts]
