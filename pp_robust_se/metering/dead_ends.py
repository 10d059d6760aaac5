"""The branch ends in which the zero injections leave no current at all."""

from __future__ import annotations

import numpy as np

from pp_robust_se.grid.network import Network
from pp_robust_se.numerics.kernel import Mask


def dry_terminals(network: Network, zero: Mask) -> Mask:
    """Mark the terminals that lead only to nodes that inject nothing, as marked in `zero`.

    What the model computes for such a current is rounding error in a random direction, and an
    ammeter that pulled along it would never let a fit settle.
    """
    node = network.ends.ravel()
    idle = zero & (network.node_shunt == 0)
    bare = np.repeat(~network.shunt.any(axis=1), 2)
    ratio = np.column_stack([1 / network.tap, network.tap]).ravel()
    dry = np.zeros(len(node), dtype=bool)
    wet = np.flatnonzero(np.repeat(network.active, 2) & idle[node])
    while len(wet):
        # A node is a dead end if it has one branch left, or only bare ones that are in parallel.
        _, first, place, count = np.unique(node[wet], True, True, True)
        twin = wet[first][place]
        parallel = bare[wet] & (node[wet ^ 1] == node[twin ^ 1]) & (ratio[wet] == ratio[twin])
        found = wet[((count == 1) | (np.bincount(place, ~parallel) == 0))[place]]
        if not len(found):
            break
        dry[found] = dry[found[bare[found]] ^ 1] = True
        wet = wet[~dry[wet]]
    return dry
