"""Where the readings disagree in a way that one bad meter would not cause."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from pp_robust_se.faults.model import shunts
from pp_robust_se.faults.model.scene import Scene
from pp_robust_se.faults.model.wiring import Wiring
from pp_robust_se.metering.meters import V
from pp_robust_se.numerics.kernel import Floats, Integers

_CROWD = 1.5  # rejected rows' worth of misfit at a node and its neighbours
_STRAINED = 2.0  # a normalized residual beyond this adds to the misfit
_CHECKED = 8.0  # spare readings at a node and its neighbours, which pin an error down there
_SPARE = 45.0  # and in a place: so many keep a disturbance from spreading further
_DENSE = 2  # with this many times as many, not even the first neighbours are needed
_FAR = 12  # times as many, for the few candidates that are worth a look from afar
_LEAST_RATE = 0.003  # of gross errors
_MOST_TROUBLED, _MOST_NODES, _MOST_ROWS = 12, 200, 60
_FEW_VOLTMETERS = 2


class Place(NamedTuple):
    """Some nodes, the most troubled first, and the rows at them that disagree."""

    nodes: list[int]
    rows: Integers
    lone: bool = False  # one row, in a neighbourhood that is at peace


def crowded(scene: Scene) -> Iterator[Place]:
    """Yield the places with several rejected rows, or one that few others check.

    Those come first that gross errors would least likely make by chance.
    """
    wiring, (rows, heat), size = scene.wiring, _misfit(scene), scene.network.n_nodes
    ends = np.append(scene.meters.node[rows], wiring.far_node[rows])
    at_node = np.bincount(ends, np.tile(heat / 2, 2), size)
    around = at_node + wiring.graph @ at_node
    spare = wiring.spare_around
    seeds = np.flatnonzero((at_node > 0.2) & (around > np.where(spare < _CHECKED, 0.9, _CROWD)))
    if not len(seeds):
        return
    rate = max(np.count_nonzero(scene.rejected) / len(scene.meters), _LEAST_RATE)
    surprise = _surprise(around[seeds], rate * wiring.rows_around[seeds])
    surprise = np.maximum(surprise, _surprise_at_branches(scene, rate)[seeds])
    worth = (surprise > _least_surprise(size)) | (spare[seeds] < _CHECKED)
    taken = np.zeros(size, dtype=bool)
    for seed in seeds[worth][
        np.argsort(-(surprise + at_node[seeds])[worth], kind="stable")
    ].tolist():
        if not taken[seed]:
            troubled = [
                node for node in ball(wiring, [seed]) if at_node[node] > 0.3 and not taken[node]
            ]
            troubled = sorted(troubled, key=lambda node: -at_node[node])[:_MOST_TROUBLED] or [seed]
            nodes = ball(wiring, troubled)
            taken[[seed, *troubled]] = True
            yield Place(nodes, rows_at(scene, nodes))


def _surprise(count: Floats, expected: Floats) -> Floats:
    """Return -ln of the chance of so many rejected rows."""
    return -np.log(special.gammainc(count, expected) + 1e-300)


def _least_surprise(n_nodes: int) -> float:
    """A small grid has every crowd looked into, and a large one those that are rare even in it."""
    return float(max(np.log(n_nodes) - 3, 2 * np.log(n_nodes) - 9.5))


def _surprise_at_branches(scene: Scene, rate: float) -> Floats:
    """Return for each node the most among its branches, of their own rows and their ends'."""
    wiring, (rows, heat), ends = scene.wiring, _misfit(scene), scene.network.ends
    count = wiring.at_branches(rows, heat)
    some = np.flatnonzero((count >= _CROWD) & scene.network.active)
    surprise = np.zeros(scene.network.n_nodes)
    np.maximum.at(
        surprise, ends[some], _surprise(count[some], rate * wiring.rows_at_branches[some])[:, None]
    )
    return surprise


def lone(scene: Scene) -> Iterator[Place]:
    """Yield the rejected rows that a shunt's step or a tap could explain all alone."""
    wiring, meters, rows = scene.wiring, scene.meters, np.flatnonzero(scene.rejected)
    voltmeters = rows[meters.quantity[rows] == V]
    if len(voltmeters):
        accepted = np.flatnonzero((meters.quantity == V) & (scene.fit.readings.weight > 0))
        count = np.bincount(wiring.zone[meters.node[accepted]], minlength=scene.network.n_nodes)
        voltmeters = voltmeters[count[wiring.zone[meters.node[voltmeters]]] < _FEW_VOLTMETERS]
    for row in np.append(shunts.matching(scene, rows), voltmeters):
        yield Place([int(meters.node[row])], np.array([row]), lone=True)


def beyond(scene: Scene, place: Place) -> list[int]:
    """List the nodes further out. An error in a loop can be shifted to anywhere along it."""
    if np.count_nonzero(scene.rejected[place.rows]) < 2:
        return []
    return ball(scene.wiring, place.nodes, _FAR * _SPARE)[len(place.nodes) :]


def ball(wiring: Wiring, nodes: list[int], enough: float = _SPARE) -> list[int]:
    """Add to some nodes their neighbours, and more until they have enough readings to spare."""
    found, spare = dict.fromkeys(nodes), float(wiring.spare[nodes].sum())
    queue = list(found)
    for place, node in enumerate(queue):
        if len(queue) > _MOST_NODES or spare > enough * (1 if place >= len(nodes) else _DENSE):
            break
        for new in wiring.neighbours(node):
            if new not in found:
                found[new], spare = None, spare + wiring.spare[new]
                queue.append(new)
    return queue


def rows_at(scene: Scene, nodes: list[int]) -> Integers:
    """List the rows at some nodes that were rejected or nearly so, or the worst of them."""
    rows, heat = _misfit(scene)
    here = np.zeros(scene.network.n_nodes, dtype=bool)
    here[nodes] = True
    mine = np.flatnonzero(here[scene.meters.node[rows]])
    return np.sort(rows[mine[np.argsort(-heat[mine], kind="stable")[:_MOST_ROWS]]])


def _misfit(scene: Scene) -> tuple[Integers, Floats]:
    """Return the rows that disagree, and by how much: 1 for a rejected row."""
    if scene.misfit is None:
        rows = np.flatnonzero(scene.rejected | (scene.normalized > _STRAINED))
        strain = np.minimum((scene.normalized[rows] ** 2 - _STRAINED**2) / scene.price, 1.0)
        scene.misfit = rows, np.where(scene.rejected[rows], 1.0, strain)
    return scene.misfit
