"""Where to draw the buses: at their geodata, or else by a layout of the graph."""

from __future__ import annotations

import json
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pp_robust_se.grid.branches import Net
from pp_robust_se.grid.network import Network
from pp_robust_se.numerics.kernel import Floats, Integers, Mask

_FULL_STRESS = 300  # buses, up to which every one is a pivot
_PIVOTS = 50
_ROUNDS, _FEWEST_ROUNDS = 80, 10
_MOVES = 250_000  # of single buses, in all rounds together
_LOCATED_SHARE = 0.8
_HUB = 30  # neighbours
_ALONG_BRANCH = 0.28
_CONNECTIONS = (
    ("line", "from_bus", "to_bus"),
    ("trafo", "hv_bus", "lv_bus"),
    ("trafo3w", "hv_bus", "mv_bus"),
    ("trafo3w", "hv_bus", "lv_bus"),
    ("impedance", "from_bus", "to_bus"),
    ("switch", "bus", "element"),
)


def connections(net: Net) -> tuple[Integers, Mask]:
    """Return the connections as pairs of bus positions, and which of them are closed."""
    pairs, closed, switches = [], [], net.switch
    opened = switches[~switches["closed"].astype(bool)]
    for name, *ends in _CONNECTIONS:
        table = switches[switches["et"] == "b"] if name == "switch" else net[name]
        pairs.append(np.column_stack([net.bus.index.get_indexer(table[end]) for end in ends]))
        kind = {"line": "l", "trafo": "t"}.get(name)
        cut = table.index.isin(opened["element"][opened["et"] == kind])
        closed.append(table["closed" if name == "switch" else "in_service"].to_numpy(bool) & ~cut)
    return np.vstack(pairs), np.concatenate(closed)


def terminal_points(network: Network, xy: Floats, bus: Integers, terminal: Integers) -> Floats:
    """Place marks on their buses, or, where `terminal` is not -1, a little along that branch."""
    far, on_branch = bus.copy(), terminal >= 0
    far[on_branch] = network.terminal_bus[terminal[on_branch] ^ 1]
    far = np.where(far < 0, bus, far)  # a trafo3w's star point is not drawn
    return xy[bus] + _ALONG_BRANCH * (xy[far] - xy[bus])


def bus_points(net: Net, edges: Integers) -> Floats:
    """Return x and y of each bus, given the branches as pairs of positions in ``net.bus``."""
    graph = _joined_graph(len(net.bus), edges)
    geodata = net.bus.get("geo", [None] * len(net.bus))
    xy = np.array([_point(geo) for geo in geodata]).reshape(-1, 2)
    known = np.isfinite(xy).all(axis=1)
    if known.mean() < _LOCATED_SHARE or not np.ptp(xy[known], axis=0).any():
        return _stress_layout(graph)
    while not known.all():  # a bus without geodata goes between its neighbours
        neighbours = graph @ known.astype(float)
        new = ~known & (neighbours > 0)
        xy[new] = (graph @ np.where(known[:, None], xy, 0.0))[new] / neighbours[new, None]
        known |= new
    return xy


def _point(geo: Any) -> tuple[float, float]:
    try:
        x, y = (json.loads(geo) if isinstance(geo, str) else geo)["coordinates"][:2]
        return float(x), float(y)
    except (ValueError, TypeError, KeyError, IndexError):
        return np.nan, np.nan


def _joined_graph(size: int, edges: Integers) -> Any:
    """Return the adjacency matrix, with a link from each separate part to the one before."""

    def adjacency(pairs: Integers) -> Any:
        first, second = pairs[pairs[:, 0] != pairs[:, 1]].T.astype(np.int32)
        matrix = sparse.csr_array((np.ones(len(first)), (first, second)), (size, size))
        return (matrix + matrix.T).sign()

    part = csgraph.connected_components(adjacency(edges), directed=False)[1]
    firsts = np.unique(part, return_index=True)[1]
    return adjacency(np.vstack([edges, np.column_stack([firsts[:-1], firsts[1:]])]))


def _stress_layout(graph: Any) -> Floats:
    """Make distances on the page follow hop counts, to near neighbours and to a few pivots.

    Classical scaling of the distances to the pivots gives the start.
    """
    size = graph.shape[0]
    if size < 3:
        return np.column_stack([np.arange(size), np.zeros(size)])
    pivots, hops = _pivots(graph, size if size <= _FULL_STRESS else _PIVOTS)
    centred = hops**2 - (hops**2).mean(axis=0)
    centred -= centred.mean(axis=1, keepdims=True)
    start = centred @ np.linalg.eigh(centred.T @ centred)[1][:, [-1, -2]]
    start *= hops.max() / np.ptp(start[:, 0])
    z = (start + np.random.default_rng(0).normal(0, 0.2, start.shape)) @ np.array([1, 1j])

    small = sparse.diags_array((graph.sum(axis=1) <= _HUB).astype(float))
    near = ((graph @ small @ graph).sign() + 2 * graph).tocoo()
    apart = near.row != near.col
    bus, other = near.row[apart], near.col[apart]
    length = np.where(near.data[apart] >= 2, 1.0, 2.0)
    near_weight = sparse.csr_array((length**-2, (bus, np.arange(len(bus)))), (size, len(bus)))
    # A pivot stands in for the buses around it.
    far_weight = np.where(hops > 2, np.sqrt(size / len(pivots)) / np.maximum(hops, 1) ** 2, 0.0)
    total = near_weight.sum(axis=1) + far_weight.sum(axis=1)

    def wanted(here: Any, there: Any, distance: Floats) -> Any:
        offset = here - there
        return there + offset * (distance / (abs(offset) + 1e-9))

    for _ in range(min(_ROUNDS, max(_FEWEST_ROUNDS, _MOVES // size))):
        pull = near_weight @ wanted(z[bus], z[other], length)
        pull += (far_weight * wanted(z[:, None], z[pivots], hops)).sum(axis=1)
        z = 0.1 * z + 0.9 * pull / total
    return np.column_stack([z.real, z.imag])


def _pivots(graph: Any, count: int) -> tuple[list[int], Floats]:
    """Pick buses that are far from each other. Return them, and all buses' hops to them."""
    pivots, hops = [0], np.empty((graph.shape[0], count))
    nearest = np.full(graph.shape[0], np.inf)
    for column in range(count):
        hops[:, column] = csgraph.dijkstra(graph, indices=pivots[-1], unweighted=True)
        nearest = np.minimum(nearest, hops[:, column])
        pivots.append(int(nearest.argmax()))
    return pivots[:-1], hops
