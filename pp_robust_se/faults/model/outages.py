"""Parts of the grid that are dead, although the net has them supplied."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pp_robust_se.faults.model.candidate import Candidate, Signature
from pp_robust_se.faults.model.scene import Scene
from pp_robust_se.faults.model.wiring import Element, Wiring
from pp_robust_se.faults.tuning import TIE
from pp_robust_se.grid.network import components
from pp_robust_se.grid.states import Change
from pp_robust_se.metering.meters import V
from pp_robust_se.numerics.kernel import Floats, Integers

_MOST_FEEDS = 24  # candidates
_MOST_CUT = 12  # branches around a dead part of a mesh
_FURTHER_BRANCH = 4.0  # the price of each of them beyond the first


class Supply(NamedTuple):
    """The closed connections between buses, and a depth-first tree of them from the slacks.

    An edge is a pair of vertices: buses, then the star points, then one root behind the slacks.
    """

    edges: Integers
    branch: Integers  # of each edge; for a coupler, -1 less its place in `Wiring.couplers`
    order: Integers  # of the live vertices, as they were reached
    bridges: Integers  # (n, 3): an edge, and the first and last + 1 place in `order` behind it


def candidates(scene: Scene) -> Iterator[list[Candidate]]:
    """Yield groups of rival outages, if readings of zero were disbelieved."""
    meters, n_buses = scene.meters, len(scene.network.bus_node)
    doubted = scene.rejected if scene.fit.converged else meters.live & (meters.quantity == V)
    rows = np.flatnonzero(doubted & scene.frame.received & ~meters.is_angle)
    rows = rows[scene.value[rows] ** 2 * scene.weight[rows] < scene.price]
    terminal, is_voltage = meters.terminal[rows], meters.quantity[rows] == V
    if scene.fit.converged and (terminal >= 0).any():  # no other meter there may show a flow
        terminal = np.where(
            scene.flow_shown.reshape(-1, 2).sum(axis=1)[terminal // 2] < TIE, terminal, -1
        )
    if not (is_voltage.any() or _cuts_off(scene, terminal[terminal >= 0] // 2)):
        return
    live = np.flatnonzero(meters.live)
    gain = np.zeros(len(meters))
    gain[live] = scene.cost_now(live) - scene.cost_if_dead(live)
    gain[rows] += 0.0 if scene.fit.converged else scene.price
    supply = _supply(scene.wiring)
    size = supply.edges.max(initial=n_buses) + 2
    by_bus = np.bincount(meters.bus[live], gain[live], size).astype(float)
    yield from _behind_bridges(scene, supply, by_bus, gain)
    dark = meters.bus[rows[meters.quantity[rows] == V]]
    if len(dark):
        yield from _in_meshes(scene, supply, by_bus, gain, dark)


def _cuts_off(scene: Scene, branches: Integers) -> bool:
    """Tell whether some node would be dead without some branches."""
    if not len(branches):
        return False
    network, active = scene.network, scene.network.active.copy()
    active[branches] = False
    part = components(network.n_nodes, network.ends[active])
    return not np.isin(part, part[network.slack_node]).all()


def _behind_bridges(
    scene: Scene, supply: Supply, by_bus: Floats, gain: Floats
) -> Iterator[list[Candidate]]:
    """Yield the single connections whose loss would darken the right buses."""
    total = np.append(0.0, np.cumsum(by_bus[supply.order]))
    edge, first, end = supply.bridges.T
    behind = total[end] - total[first]
    at_branch = np.bincount(scene.meters.terminal // 2 + 1, gain, len(scene.network.ends) + 1)
    most = behind + np.maximum(at_branch[np.maximum(supply.branch[edge] + 1, 0)], 0.0) * (
        supply.branch[edge] >= 0
    )
    waiting = np.flatnonzero(most > scene.price - 2 * TIE)
    waiting = waiting[np.lexsort((end[waiting] - first[waiting], -(most[waiting] // TIE)))]
    while len(waiting):
        nested = (first[waiting] < end[waiting[0]]) & (end[waiting] > first[waiting[0]])
        group = [
            _fed_by(scene, supply, edge[k], supply.order[first[k] : end[k]], behind[k])
            for k in waiting[nested][:_MOST_FEEDS]
        ]
        yield [candidate for candidate in group if candidate]
        waiting = waiting[~nested]


def _fed_by(
    scene: Scene, supply: Supply, edge: int, part: Integers, known: float
) -> Candidate | None:
    """Cut the edge that feeds some vertices, its own first. The fit says what the rest thinks."""
    wiring, network, branch = scene.wiring, scene.network, int(supply.branch[edge])
    cut = _cut(wiring, supply, edge)
    if cut is None:
        return None
    buses = tuple(int(bus) for bus in supply.edges[edge] if bus < len(network.bus_node))
    candidate = Candidate(cut[0], (cut[1],), buses, known=known, vague=True, opens=branch >= 0)
    rows = scene.rejected_at(part)
    candidate.freed = rows[scene.meters.quantity[rows] == V].tolist()
    if branch >= 0 and scene.fit.converged:
        candidate.signature = Signature(scene, 2)
        candidate.signature.cut(2 * branch + int(supply.edges[edge, 0] == part[0]), 0)
    return candidate


def _in_meshes(
    scene: Scene, supply: Supply, by_bus: Floats, gain: Floats, dark: Integers
) -> Iterator[list[Candidate]]:
    """Yield the loss of all connections around buses at which no meter shows life."""
    meters, terminal_bus = scene.meters, scene.network.terminal_bus
    lit = np.zeros(len(by_bus), dtype=bool)
    rows = np.flatnonzero(meters.live & ~scene.rejected)
    rows = rows[scene.cost_if_dead(rows) >= scene.price]
    flows = meters.terminal[rows]
    lit[meters.bus[rows]] = lit[terminal_bus[flows[flows >= 0] ^ 1]] = True
    lit[supply.order[0]], lit[dark] = True, False
    part = components(len(lit), supply.edges[~lit[supply.edges].any(axis=1)])
    for label in np.unique(part[dark]):
        inside = part == label
        edges = np.flatnonzero(inside[supply.edges].sum(axis=1) == 1)
        if not 1 < len(edges) <= _MOST_CUT:
            continue
        cuts = [cut for cut in (_cut(scene.wiring, supply, edge) for edge in edges.tolist()) if cut]
        branches = supply.branch[edges]
        outer = np.isin(meters.terminal // 2, branches[branches >= 0]) & ~inside[meters.bus]
        known = by_bus[inside].sum() + gain[outer].sum()
        if len(cuts) == len(edges):
            changes = tuple(dict.fromkeys(change for _, change in cuts))
            more = _FURTHER_BRANCH * (len(changes) - 1)
            buses = (int(dark[part[dark] == label][0]),)
            yield [
                Candidate(
                    cuts[0][0], changes, buses, known=float(known), surcharge=more, vague=True
                )
            ]


def _cut(wiring: Wiring, supply: Supply, edge: int) -> tuple[Element, Change] | None:
    """Return the element that an edge belongs to, and the change that opens the edge."""
    branch = int(supply.branch[edge])
    if supply.order[0] in supply.edges[edge]:
        return None
    if branch < 0:
        switch = wiring.couplers[-1 - branch]
        return ("switch", switch.label), switch.to(False)
    element, change = wiring.element(branch), wiring.opening(branch)
    if element[0] == "trafo3w":
        own = wiring.switches_at(2 * branch) + wiring.switches_at(2 * branch + 1)
        change = own[0].to(False) if own else change
    return (element, change) if change else None


def _supply(wiring: Wiring) -> Supply:
    if "supply" not in wiring.cache:
        network, n_buses = wiring.network, len(wiring.network.bus_node)
        ends = network.terminal_bus.reshape(-1, 2).copy()
        legs, n_stars = network.rows.get("trafo3w", slice(0)), len(network.star_node)
        stars = n_buses + np.tile(np.arange(n_stars), 3)[:, None]
        ends[legs] = np.where(ends[legs] < 0, stars, ends[legs])
        closed = network.active & ~network.open.reshape(-1, 2).any(axis=1) & (ends >= 0).all(axis=1)
        links = [(*ends[branch].tolist(), branch) for branch in np.flatnonzero(closed).tolist()]
        node, root = network.bus_node, n_buses + n_stars
        for place, (_, bus, other, is_closed) in enumerate(wiring.couplers):
            links += [(bus, other, -1 - place)] * bool(is_closed and node[bus] == node[other] >= 0)
        links += [(root, bus, 0) for bus in network.slack_bus.tolist()]
        table = np.array(links)
        wiring.cache["supply"] = Supply(table[:, :2], table[:, 2], *_bridges(table[:, :2], root))
    return wiring.cache["supply"]


def _bridges(edges: Integers, root: int) -> tuple[Integers, Integers]:
    """Walk a graph depth first from its last vertex, and return `Supply.order` and `.bridges`."""
    graph = sparse.csr_matrix(
        (np.ones(len(edges)), tuple(edges.T.astype(np.int32))), (root + 1,) * 2
    )
    order, parent = csgraph.depth_first_order(graph, root, directed=False)
    place, size = np.full(root + 1, -1), [1] * len(order)
    place[order] = np.arange(len(order))
    above = place[parent[order[1:]]]
    for child, own in zip(range(len(order) - 1, 0, -1), above[::-1].tolist(), strict=True):
        size[own] += size[child]
    # Each edge joins a vertex to an ancestor. A bridge is the only one that leaves some subtree.
    live = np.flatnonzero((place[edges] >= 0).all(axis=1))
    upper, first = np.sort(place[edges[live]]).T
    rising = np.bincount(first, minlength=len(order)) - np.bincount(upper, minlength=len(order))
    total, end = np.append(0, rising.cumsum()), first + np.array(size)[first]
    is_bridge = (total[end] - total[first] == 1) & (upper == np.append(-1, above)[first])
    return order.astype(np.int64), np.column_stack([live, first, end])[is_bridge]
