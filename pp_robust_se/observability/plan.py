"""The decoupled view of a metering plan: a P-angle problem and a Q-magnitude problem.

In each, a site is a sum over *edges*. An edge is a branch, which carries its admittance times the
difference of its nodes, or ties one variable to *ground*, an extra vertex whose value is zero.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pp_robust_se.metering.layout import Layout
from pp_robust_se.numerics.kernel import Integers, Mask, kernel
from pp_robust_se.numerics.model import CURRENT, VOLTAGE
from pp_robust_se.observability.equations import Elimination, Equations

ANGLE, MAGNITUDE = range(2)  # the problems; also the components of states and of sites


class Plan:
    """Sites as sums over edges.

    Attributes
    ----------
    edges : (edges, 2)
        All branches, then one edge from each variable to ground, which is vertex `n_variables`.
    sums : sparse (sites, edges)
    """

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        network, size = layout.network, layout.n_variables
        self.n_branches = n_branches = len(network.ends)
        to_ground = np.column_stack([np.arange(size), np.full(size, size)])
        self.edges = np.concatenate([network.ends, to_ground])
        flows, extras = layout.terminals.tocoo(), layout.extras.tocoo()
        voltages = np.flatnonzero(layout.sites.kind == VOLTAGE)
        grounded = np.concatenate([layout.site_node[voltages], network.n_nodes + extras.col])
        site = np.concatenate([flows.row, voltages, extras.row])
        edge = np.concatenate([flows.col // 2, n_branches + grounded])
        sign = [flows.data * (1 - 2 * (flows.col % 2)), np.ones(len(voltages)), extras.data]
        shape = (layout.n_sites, len(self.edges))
        self.sums = sparse.csr_array((np.concatenate(sign), (site, edge)), shape=shape)
        self.sums.eliminate_zeros()
        self._currents = np.flatnonzero(layout.sites.kind == CURRENT)

    def counts(self, rows: Mask, binding: Mask) -> Integers:
        """Count the readings of each slot, (sites, 2). A constraint cannot be lost, and is two."""
        layout = self.layout
        counts = np.bincount(layout.rows.slot[rows], minlength=2 * layout.n_sites).reshape(-1, 2)
        counts[layout.constraints.site] = 2 * binding
        return counts

    def halves(self, read: Mask) -> Mask:
        """Mark the slots, among the `read` ones (sites, 2), that are half a current phasor."""
        lone = np.zeros_like(read)
        lone[self._currents] = read[self._currents] & ~read[self._currents, ::-1]
        return lone

    def eliminate(self, equations: Equations, group: Integers) -> Elimination:
        """Eliminate some equations exactly, in their order. `group` is (vertices, 2)."""
        return Elimination(self.sums, self.edges, equations, group)

    def ungrouped(self, held: Mask) -> Integers:
        """Put the `held` vertices in ground's group and each other in its own, (vertices, 2)."""
        size = self.layout.n_variables
        return np.vstack([np.where(held, size, np.arange(size)[:, None]), [size, size]])

    def determined(self, known: Mask, held: Mask) -> Mask:
        """Mark the nodes that the `known` sites of one problem determine, given the `held` ones."""
        read = np.column_stack([known, np.zeros_like(known)])
        both = np.column_stack([held, np.ones_like(held)])
        return self.levels(read, np.zeros_like(read), both)[:, 0] == 0

    def levels(self, read: Mask, halves: Mask, held: Mask) -> Integers:
        """Label the nodes, (nodes, 2): equally where their difference is determined, 0 if they are.

        `read` and `halves` are (sites, 2), and `held` is (variables, 2).
        """
        n_nodes, whole = self.layout.network.n_nodes, read & ~halves
        group = np.column_stack([self.tied_groups(whole[:, k], held[:, k]) for k in range(2)])
        levels = group[-1] - group
        if levels[:n_nodes].any():
            is_open = self._open_sites(group)
            pending = (whole & is_open) | (halves & is_open.any(axis=1, keepdims=True))
            if pending.any():
                equations = Equations.of(np.flatnonzero(pending), halves)
                levels = self.eliminate(equations, group).levels()
        return levels[:n_nodes]

    def needed(self, counts: Integers, held: Mask, nodes: Mask) -> Mask:
        """Mark the slots, (sites, 2), that are read once and that some determined `nodes` need."""
        read = counts > 0
        halves = self.halves(read)
        whole, firm = read & ~halves, []
        for k in range(2):  # what two disjoint sets of readings tie, no single loss can untie
            used = np.zeros(len(read), dtype=bool)
            first = self.tied_groups(whole[:, k], held[:, k], used)
            second = self.tied_groups(whole[:, k] & (counts[:, k] > used), held[:, k])
            firm.append(np.unique(first * len(first) + second, return_inverse=True)[1])
        group = np.column_stack(firm)
        needed = np.zeros_like(read)
        if (group != group[-1])[: len(nodes)][nodes].any():
            is_open = self._open_sites(group)
            pending = (whole & is_open) | (halves & is_open.any(axis=1, keepdims=True))
            slot = np.flatnonzero(pending)
            elimination = self.eliminate(Equations.of(slot, halves), group)
            needed.ravel()[slot] = elimination.needed_for(nodes)
        # Where only one problem needs a current phasor, either half of it will do.
        spare = (whole & ~needed)[self._currents].any(axis=1)
        needed[self._currents[spare]] = False
        return needed & (counts == 1)

    def _open_sites(self, group: Integers) -> Mask:
        """Mark the slots, (sites, 2), with an edge between different groups."""
        return abs(self.sums) @ (group[self.edges[:, 0]] != group[self.edges[:, 1]]) > 0

    def tied_groups(self, known: Mask, held: Mask, used: Mask | None = None) -> Integers:
        """Label the vertices whose differences follow from one site at a time.

        This is quick and settles most plans, but misses what only several sites give together.
        The sites that it takes are marked in `used`; voltages come last.
        """
        size = self.layout.n_variables
        group = np.append(np.where(held, size, np.arange(size)), size)
        start, edge = (part.astype(np.int64) for part in (self.sums.indptr, self.sums.indices))
        used = np.zeros(len(known), dtype=bool) if used is None else used
        _merge(start, edge, self.edges, np.flatnonzero(known)[::-1].copy(), group, used)
        return group


@kernel
def _root(group: Integers, vertex: int) -> int:
    while group[vertex] != vertex:
        group[vertex] = group[group[vertex]]
        vertex = group[vertex]
    return vertex


@kernel
def _merge(
    start: Integers, edge: Integers, edges: Integers, pending: Integers, group: Integers, used: Mask
) -> None:
    """Join two groups wherever a site's open edges all lie between them. Overwrites `pending`."""
    count, progress = len(pending), True
    while progress:
        waiting, progress = 0, False
        for i in range(count):
            site = pending[i]
            low, high, blocked = -1, -1, False
            for p in range(start[site], start[site + 1]):
                a, b = _root(group, edges[edge[p], 0]), _root(group, edges[edge[p], 1])
                if a != b:
                    blocked = blocked or (low >= 0 and (low != min(a, b) or high != max(a, b)))
                    low, high = min(a, b), max(a, b)
            if blocked:
                pending[waiting] = site
                waiting += 1
            elif low >= 0:
                group[low], used[site], progress = high, True, True
        count = waiting
        for i in range(count // 2):  # sweep the other way, so that a chain takes two sweeps
            pending[i], pending[count - 1 - i] = pending[count - 1 - i], pending[i]
    for vertex in range(len(group)):
        group[vertex] = _root(group, vertex)
