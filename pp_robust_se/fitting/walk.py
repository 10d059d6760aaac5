"""A first state that needs no factor, for grids whose metered branches reach every node.

Along a tree of such branches, each node's voltage follows from its parent's and the flow between
them. The tree takes the stiffest branches, across which a reading's error matters least.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pp_robust_se.metering.layout import Layout
from pp_robust_se.metering.meters import P, Q, V
from pp_robust_se.numerics.kernel import Complexes, Floats, Integers, helper, kernel, wrap
from pp_robust_se.numerics.model import Readings

_STEEPEST = 0.6  # radians across a branch, and twice the largest credible |ln |V||
_SAMPLE = 200  # voltage readings that suffice to set the level


class _Tree(NamedTuple):
    terminal: Integers  # at the parent's end of each branch; parents first
    node: Integers  # of each terminal
    admittance: Complexes  # (terminals, 2): to its own node and to the far one
    rows: Integers  # (terminals, 2): its P and its Q, or -1


class Walk:
    """The tree of one layout. It is empty unless it spans a grid of one island."""

    def __init__(self, layout: Layout) -> None:
        self._network = network = layout.network
        meters, n_nodes = layout.meters, network.n_nodes
        rows = np.full((network.ends.size, 2), -1)
        for k, quantity in enumerate((P, Q)):
            flows = np.flatnonzero(
                meters.live & (meters.terminal >= 0) & (meters.quantity == quantity)
            )
            rows[meters.terminal[flows], k] = flows
        metered = np.flatnonzero((rows >= 0).all(axis=1).reshape(-1, 2).any(axis=1))
        self._tree: _Tree | None = None
        if len(metered) < n_nodes - 1 or len(network.main_slack) > 1:
            return
        # Numbering the branches by stiffness lets the tree's weights say which they are.
        metered = metered[np.argsort(-abs(network.series[metered, 0]), kind="stable")]
        low, high = np.sort(network.ends[metered]).T
        first = np.unique(low * n_nodes + high, return_index=True)[1]
        ends = low[first].astype(np.int32), high[first].astype(np.int32)
        graph = sparse.csr_matrix((first + 1.0, ends), (n_nodes, n_nodes))
        tree = csgraph.minimum_spanning_tree(graph)
        self._root = network.slack_node[network.main_slack[0]]
        order, parent = csgraph.breadth_first_order(tree, self._root, directed=False)
        if len(order) == n_nodes:
            branch = metered[tree.data.astype(np.int64) - 1]
            terminal = 2 * branch + (parent[network.ends[branch, 0]] == network.ends[branch, 1])
            node, by_child = network.ends.ravel(), np.zeros(n_nodes, dtype=np.int64)
            by_child[node[terminal ^ 1]] = terminal
            admittance = np.ascontiguousarray(network.terminal_admittance)
            self._tree = _Tree(by_child[order[1:]], node, admittance, rows)
        voltages = np.flatnonzero(meters.live & (meters.quantity == V))
        self._voltages = voltages[:: len(voltages) // _SAMPLE + 1]
        self._voltage_nodes = meters.node[self._voltages]
        self._ends = network.ends[network.active].T.copy()

    def state(self, readings: Readings, idle: Floats) -> Floats | None:
        """Return `idle` with the nodes' voltages, or None if a flow is missing or incredible."""
        if self._tree is None or not (read := readings.weight[self._voltages] > 0).any():
            return None
        network, measured = self._network, readings.value[self._voltages[read]]
        voltage, level = np.empty(network.n_nodes, dtype=complex), _middle(measured)
        for _ in range(2):
            voltage[self._root] = level
            if not _walk(self._tree, readings.value, readings.weight, voltage):
                return None
            level *= _middle(measured / abs(voltage[self._voltage_nodes[read]]))
        # Angles are taken against those at rest, which keeps transformers' shifts out of them.
        state, (near, far) = idle.copy(), self._ends
        angle = np.arctan2(voltage.imag.copy(), voltage.real.copy()) + idle[self._root, 0]
        turn = wrap(angle - network.idle_angle)
        state[: len(turn), 0] = network.idle_angle + turn
        state[: len(turn), 1] = size = np.log(abs(voltage) * (level / voltage[self._root].real))
        credible = abs(turn[near] - turn[far]).max() < _STEEPEST and abs(size).max() < _STEEPEST / 2
        return state if credible else None


def _middle(numbers: Floats) -> float:
    return float(np.sort(numbers)[len(numbers) // 2])


@kernel
def _walk(tree: _Tree, value: Floats, weight: Floats, voltage: Complexes) -> bool:
    """Fill `voltage` from that of the root, unless a branch has no flow at either end."""
    for near in tree.terminal:
        parent, found = voltage[tree.node[near]], False
        for end in (near, near ^ 1):
            p, q = tree.rows[end, 0], tree.rows[end, 1]
            if not found and min(p, q) >= 0 and weight[p] > 0 and weight[q] > 0:
                power, found = complex(value[p], -value[q]), True  # its conjugate
                own, far = tree.admittance[end, 0], tree.admittance[end, 1]
                if end == near:
                    child = (power * _inverse(parent.conjugate()) - own * parent) * _inverse(far)
                else:
                    child = idle = -far * parent * _inverse(own)
                    for _ in range(4):
                        child = idle + power * _inverse(own * child.conjugate())
                voltage[tree.node[near ^ 1]] = child
        if not found:
            return False
    return True


@helper
def _inverse(z: complex) -> complex:
    """Return 1 / z, or NaN where numba's own division would raise."""
    scale = 1.0 / (z.real**2 + z.imag**2)
    return complex(scale * z.real, -scale * z.imag)
