"""What a meter reads on a closed bus coupler that has no impedance.

The buses stay fused, so such a meter can never cost observability. By Kirchhoff's current law it
reads all that the buses behind the coupler draw. Where closed couplers form a loop, nothing fixes
the power that circulates in it, and that becomes one more unknown.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pp_robust_se.grid.network import Network
from pp_robust_se.metering.meters import Meters
from pp_robust_se.numerics.kernel import Integers


class Cuts(NamedTuple):
    """The flow of each row of ``net.measurement`` that is on a coupler; the others are empty."""

    behind: sparse.csr_array  # (rows, buses): the sign with which a bus's draw passes the meter
    loops: sparse.csr_array  # (rows, loops): the same for the circulating powers
    loop_bus: Integers  # a bus of each loop


def coupler_cuts(network: Network, meters: Meters) -> Cuts:
    """Express the flows of the metered couplers by a spanning tree of each node's buses."""
    rows, n_buses = np.flatnonzero(meters.on_coupler & meters.live), len(network.bus_node)
    if not len(rows):
        return Cuts(
            sparse.csr_array((len(meters), n_buses)), sparse.csr_array((len(meters), 0)), rows
        )
    ends = network.coupler_ends
    inside = np.flatnonzero(
        (ends[:, 0] >= 0) & np.isin(network.bus_node[ends[:, 0]], meters.node[rows])
    )
    paths, chords = _tree_paths({switch: tuple(ends[switch]) for switch in inside.tolist()})
    entries = [(switch, bus, sign) for bus, path in paths.items() for switch, sign in path]
    switch, bus, sign = np.array(entries, dtype=np.int64).reshape(-1, 3).T
    behind = sparse.csc_array((sign.astype(float), (switch, bus)), shape=(len(ends), n_buses))
    # A chord draws its flow from its first bus, and feeds it to its second.
    own = sparse.eye_array(len(ends), format="csc")[:, chords]
    loops = own + behind[:, ends[chords, 0]] - behind[:, ends[chords, 1]]
    metered = sparse.csr_array(
        (1.0 - 2 * meters.side[rows], (rows, meters.position[rows])), shape=(len(meters), len(ends))
    )
    loops = sparse.csr_array(metered @ loops)
    loops.eliminate_zeros()
    seen = np.unique(loops.indices)
    return Cuts(sparse.csr_array(metered @ behind), loops[:, seen], ends[chords[seen], 0])


def _tree_paths(
    couplers: dict[int, tuple[int, ...]],
) -> tuple[dict[int, list[tuple[int, int]]], Integers]:
    """Return each bus's way from its root, as (switch, direction), and the switches left over."""
    neighbours: dict[int, list[tuple[int, int, int]]] = {}
    for switch, (first, second) in couplers.items():
        neighbours.setdefault(first, []).append((second, switch, 1))
        neighbours.setdefault(second, []).append((first, switch, -1))
    paths: dict[int, list[tuple[int, int]]] = {}
    chords = set(couplers)
    for root in neighbours:
        queue = [] if root in paths else [root]
        paths.setdefault(root, [])
        for bus in queue:
            for other, switch, direction in neighbours[bus]:
                if other not in paths:
                    paths[other] = [*paths[bus], (switch, direction)]
                    chords.remove(switch)
                    queue.append(other)
    return paths, np.array(sorted(chords), dtype=np.int64)
