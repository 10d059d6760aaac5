"""The decoupled view of a metering plan: a P-angle problem and a Q-magnitude problem.

In each, a site is a sum over *edges*. An edge is a branch, which carries its admittance times the
difference of its nodes, or ties one variable to *ground*, an extra vertex whose value is zero.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pp_robust_se.metering.layout import Layout
from pp_robust_se.numerics.kernel import Indices, Integers, Mask, as_indices, lean_kernel
from pp_robust_se.numerics.model import CURRENT, VOLTAGE
from pp_robust_se.observability.equations import Elimination, Equations

ANGLE, MAGNITUDE = range(2)  # the problems; also the components of states and of sites


class _Graph(NamedTuple):
    """A plan's sums, laid out for finding quickly what they tie together."""

    start: Integers  # of each site in `edge`
    edge: Integers
    edges: Integers
    edge_start: Indices  # of each edge in `site`
    site: Indices
    only_edge: Indices  # of each site; the number of edges where it has several, or none
    tree: Indices  # (nodes that have a parent, 3): the node, its parent, their edge; parents first
    currents: Integers  # sites
    slot: Indices  # of each row
    exact: Integers  # the constraints' sites


class _Ties(NamedTuple):
    """What some rows read and tie together. The last three arrays are scratch."""

    whole: Mask  # (sites, 2)
    halves: Mask
    group: Integers  # (2, vertices)
    known: Mask  # per edge, and one more
    pending: Integers  # per site
    marked: Mask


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
        self._start, self._edge = (
            a.astype(np.int64) for a in (self.sums.indptr, self.sums.indices)
        )

    @cached_property
    def _graph(self) -> _Graph:
        layout, n_nodes, by_edge = self.layout, self.layout.network.n_nodes, self.sums.tocsc()
        first = np.append(self._edge, 0)[self._start[:-1]]
        only_edge = np.where(np.diff(self._start) == 1, first, len(self.edges))
        # A forest of the branches with meters of their own: any will do, and a large one is quick.
        metered = np.flatnonzero(
            np.bincount(only_edge, minlength=self.n_branches)[: self.n_branches]
        )
        ends = self.edges[metered].T.astype(np.int32)
        graph = sparse.csr_matrix((np.ones(len(metered)), tuple(ends)), (n_nodes, n_nodes))
        order, parent = csgraph.breadth_first_order(graph, layout.network.slack_node[0], False)
        below = np.full(n_nodes, -1)
        for child, other in (ends, ends[::-1]):
            below[child[parent[child] == other]] = metered[parent[child] == other]
        tree = np.column_stack([order[1:], parent[order[1:]], below[order[1:]]])
        return _Graph(
            self._start,
            self._edge,
            self.edges,
            as_indices(by_edge.indptr),
            as_indices(by_edge.indices),
            as_indices(only_edge),
            as_indices(tree),
            self._currents,
            layout.rows.slot,
            layout.constraints.site,
        )

    @cached_property
    def _ties(self) -> _Ties:
        n_sites, n_edges = self.sums.shape
        return _Ties(
            np.zeros((n_sites, 2), dtype=bool),
            np.zeros((n_sites, 2), dtype=bool),
            np.zeros((2, self.layout.n_variables + 1), dtype=np.int64),
            np.zeros(n_edges + 1, dtype=bool),
            np.zeros(n_sites, dtype=np.int64),
            np.zeros(n_sites, dtype=bool),
        )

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

    def levels(self, rows: Mask, binding: Mask, held: Mask, lone_currents: bool = True) -> Integers:
        """Label the nodes, (nodes, 2): equally where their difference is determined, 0 if they are.

        `binding` is (constraints, 2), and `held` is (variables, 2).
        """
        n_nodes, ties = self.layout.network.n_nodes, self._ties
        rows, binding, held = map(np.ascontiguousarray, (rows, binding, held))
        n_open, n_blocked = _tie(self._graph, rows, binding, held, n_nodes, ties)
        if not n_open:
            return np.zeros((n_nodes, 2), dtype=np.int64)
        group, halves = ties.group.T.copy(), ties.halves & lone_currents
        if n_blocked or halves.any():
            is_open = self._open_sites(group)
            pending = (ties.whole & is_open) | (halves & (is_open[:, :1] | is_open[:, 1:]))
            if pending.any():
                equations = Equations.of(np.flatnonzero(pending), halves)
                return self.eliminate(equations, group).levels()[:n_nodes]
        return (group[-1] - group)[:n_nodes]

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
        used = np.zeros(len(known), dtype=bool) if used is None else used
        _merge(self._start, self._edge, self.edges, np.flatnonzero(known)[::-1].copy(), group, used)
        return group


@lean_kernel
def _tie(
    graph: _Graph, rows: Mask, binding: Mask, held: Mask, n_nodes: int, ties: _Ties
) -> tuple[int, int]:
    """Fill `ties`, as `Plan.tied_groups` would. Where most branches are metered, this is quicker.

    Returns the number of the nodes' components that are not tied to ground, and that of the sites
    which could tie more together with others.
    """
    whole, halves, groups, known, pending, marked = ties
    for site in range(len(whole)):
        whole[site, 0] = whole[site, 1] = False
    for row in range(len(rows)):
        whole[graph.slot[row] >> 1, graph.slot[row] & 1] |= rows[row]
    for i in range(len(graph.exact)):
        whole[graph.exact[i], 0], whole[graph.exact[i], 1] = binding[i, 0], binding[i, 1]
    for site in graph.currents:
        angle, magnitude = whole[site, 0], whole[site, 1]
        halves[site, 0], halves[site, 1] = angle > magnitude, magnitude > angle
        whole[site, 0] = whole[site, 1] = angle & magnitude

    n_open = n_blocked = 0
    for k in range(2):
        group, ground, count = groups[k], len(held), 0
        for edge in range(len(known)):
            known[edge] = False
        for site in range(len(whole)):
            known[graph.only_edge[site]] |= whole[site, k]
        for vertex in range(len(group)):
            group[vertex] = vertex
        for i in range(len(graph.tree)):
            if known[graph.tree[i, 2]]:
                group[graph.tree[i, 0]] = group[graph.tree[i, 1]]
        for vertex in range(ground):
            if held[vertex, k] or known[len(graph.edges) - ground + vertex]:
                group[_root(group, vertex)] = ground
        for vertex in range(ground):
            group[vertex] = _root(group, vertex)
            count += group[vertex] != ground
        if not count:
            continue
        count = 0
        for edge in range(len(graph.edges)):
            if group[graph.edges[edge, 0]] != group[graph.edges[edge, 1]]:
                for p in range(graph.edge_start[edge], graph.edge_start[edge + 1]):
                    if whole[graph.site[p], k] and not marked[graph.site[p]]:
                        pending[count], marked[graph.site[p]] = graph.site[p], True
                        count += 1
        n_blocked += _merge(graph.start, graph.edge, graph.edges, pending[:count], group, marked)
        for site in range(len(marked)):
            marked[site] = False
        for node in range(n_nodes):
            n_open += group[node] != group[ground]
    return n_open, n_blocked


@lean_kernel
def _root(group: Integers, vertex: int) -> int:
    while group[vertex] != vertex:
        group[vertex] = group[group[vertex]]
        vertex = group[vertex]
    return vertex


@lean_kernel
def _merge(
    start: Integers, edge: Integers, edges: Integers, pending: Integers, group: Integers, used: Mask
) -> int:
    """Join two groups wherever a site's open edges all lie between them. Overwrites `pending`.

    Returns the number of sites that are left with open edges.
    """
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
    return count
