"""Which nodes to measure from a neighbour, because next to nothing lies between them."""

from __future__ import annotations

import numpy as np

from pp_robust_se.grid.network import Network
from pp_robust_se.numerics.kernel import Floats, Integers

_STIFF_MVA = 1e6  # about 10 milliohms at 110 kV
_STIFF_RATIO = 1e4  # or this much above the weakest branch at either end
_SHARP, _SHARP_RATIO = 3e6, 20.0  # or metered to 3e-7 pu across, and this much better than most
_LARGEST_CLUSTER = 64  # a cluster's nodes may fill a dense block of the factor


def stiff_parents(network: Network, precision: Floats) -> dict[int, int]:
    """Map nodes to their parents in a forest of the stiffest branches, parents first.

    `precision` is 1 / std_dev in MVA of each branch's best meter, or zero. A slack is the root of
    its tree, so that its angle can be held.
    """
    ends, size = network.ends[network.active], abs(network.series[network.active, 0])
    weakest = np.full(network.n_nodes, np.inf)
    np.minimum.at(weakest, ends.ravel(), np.repeat(size, 2))
    limit = np.minimum(_STIFF_MVA, _STIFF_RATIO * weakest[ends].min(axis=1))
    sharpness = size * precision[network.active]
    usual = np.median(sharpness[sharpness > 0]) if sharpness.any() else 0.0
    stiff = np.flatnonzero((size > limit) | (sharpness > max(_SHARP, _SHARP_RATIO * usual)))
    cluster: dict[int, set[int]] = {}
    neighbours: dict[int, list[int]] = {}
    for a, b in ends[stiff[np.argsort(-size[stiff], kind="stable")]].tolist():
        joined = cluster.get(a, {a}) | cluster.get(b, {b})
        if b not in cluster.get(a, {a}) and len(joined) <= _LARGEST_CLUSTER:
            cluster.update(dict.fromkeys(joined, joined))
            neighbours.setdefault(a, []).append(b)
            neighbours.setdefault(b, []).append(a)

    parents: dict[int, int] = {}
    seen: set[int] = set()
    for root in [*network.slack_node.tolist(), *neighbours]:
        queue = [] if root in seen else [root]
        for node in queue:
            seen.add(node)
            children = [other for other in neighbours.get(node, []) if other not in seen]
            parents.update(dict.fromkeys(children, node))
            queue += children
    return parents


def parent_array(parents: dict[int, int], size: int) -> Integers:
    """Return each variable's parent, or -1."""
    parent = np.full(size, -1)
    parent[list(parents)] = list(parents.values())
    return parent
