"""Kron's reduction of the nodes that nothing feeds and nobody reads, where it makes no fill.

A feeder drawn from a map has a bus at every bend and joint. Each stretch between two nodes that
matter, with its dead ends, becomes one *equivalent* branch, exactly. That spares most of the work,
and the centimetre-long lines that would spoil the gain matrix.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pp_robust_se.grid.network import Network, components
from pp_robust_se.numerics.kernel import Complexes, Integers, Mask

_LEAK = 1e-14  # of the diagonal: gives a zero sequence without a path to earth a voltage


def admittance_matrix(ends: Integers, admittance: Complexes, shunt: Complexes) -> sparse.csr_array:
    """Build one sequence's matrix from branches (n, 2), their terminals (2 n, 2) and shunts."""
    own, size = ends.ravel(), len(shunt)
    places = np.tile(own, 2), np.append(own, ends[:, ::-1])
    matrix = sparse.csr_array((admittance.T.ravel(), places), shape=(size, size))
    return matrix + sparse.diags_array(shunt)


class Reduction:
    """The nodes that stay, the equivalent branches, and the way back to all nodes.

    Parameters
    ----------
    network
    admittance : (3, terminals, 2)
        By sequence.
    passive : (nodes,)
        Those that may go.

    Attributes
    ----------
    kept : (nodes,)
    number : (nodes + 1,)
        Among the kept ones; -1 for the others, and at the end.
    ends, admittance : (equivalents, 2) and (3, 2 * equivalents, 2)
        By the nodes' old numbers. A dead end is a branch from a node to itself.
    anchors, weights : (nodes, 2) and (3, nodes, 2)
        Each node's voltage is the weighted sum of those of two kept nodes, by their new numbers.
    """

    def __init__(self, network: Network, admittance: Complexes, passive: Mask) -> None:
        size, ends = network.n_nodes, network.ends[network.active]
        admittance = admittance[:, np.repeat(network.active, 2)]
        gone = passive & (_degree_without_dead_ends(ends, passive) <= 2)
        self.kept = ~gone
        self.number = np.append(np.where(gone, -1, np.cumsum(self.kept) - 1), -1)

        # A stretch has one or two ports: the terminals, at kept nodes, that lead into it.
        stretch = components(size, ends[gone[ends].all(axis=1)])
        near, far = ends.ravel(), ends[:, ::-1].ravel()
        port = np.flatnonzero(self.kept[near] & gone[far])
        names, first, owner = np.unique(stretch[far[port]], return_index=True, return_inverse=True)
        side = (np.arange(len(port)) != first[owner]).astype(np.int64)
        self.ends = np.repeat(near[port[first], None], 2, axis=1)
        self.ends[owner, side] = near[port]

        self.anchors = np.repeat(self.number[:size, None], 2, axis=1)
        self.anchors[gone] = self.number[self.ends[np.searchsorted(names, stretch[gone])]]
        self.weights = np.zeros((3, size, 2), dtype=complex)
        self.weights[:, self.kept, 0] = 1.0
        self.admittance = np.zeros((3, 2 * len(names), 2), dtype=complex)
        for sequence, terminals in enumerate(admittance) if gone.any() else ():
            inside = admittance_matrix(ends, terminals, network.node_shunt / 3)[gone][:, gone]
            if sequence == 0:
                inside = inside + sparse.diags_array(_LEAK * (inside.diagonal() + _LEAK))
            driven = np.zeros((size, 2), dtype=complex)
            driven[far[port], side] = -terminals[port ^ 1, 1]
            weights = self.weights[sequence]
            weights[gone] = splu(sparse.csc_matrix(inside)).solve(driven[gone])
            own, other = terminals[port].T
            self.admittance[sequence, 2 * owner + side] = np.column_stack(
                [own + other * weights[far[port], side], other * weights[far[port], 1 - side]]
            )

    def expand(self, voltage: Complexes) -> Complexes:
        """Turn the sequence voltages of the kept nodes, (..., 3, kept), into those of all."""
        first, second = (
            self.weights[:, :, side] * voltage[..., self.anchors[:, side]] for side in range(2)
        )
        return first + second


def _degree_without_dead_ends(ends: Integers, passive: Mask) -> Integers:
    """Count each node's branches after cutting off, again and again, the passive leaves."""
    degree = np.bincount(ends.ravel(), minlength=len(passive))
    neighbours = np.zeros(len(passive), dtype=np.int64)  # added up: a leaf's sum is its neighbour
    np.add.at(neighbours, ends.ravel(), ends[:, ::-1].ravel())
    leaves = np.flatnonzero(passive & (degree == 1)).tolist()
    for leaf in leaves:
        parent = neighbours[leaf]
        degree[parent] -= 1
        neighbours[parent] -= leaf
        if passive[parent] and degree[parent] == 1:
            leaves.append(parent)
    return degree
