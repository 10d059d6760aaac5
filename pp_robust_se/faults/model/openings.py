"""Branches that are open, at both ends or at one, although the net has them closed."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pp_robust_se.faults.model.candidate import Candidate, Signature
from pp_robust_se.faults.model.scene import Scene
from pp_robust_se.faults.tuning import TIE
from pp_robust_se.grid.states import Change
from pp_robust_se.numerics.kernel import Mask
from pp_robust_se.numerics.model import CURRENT
from pp_robust_se.numerics.sparse.gain import gather

_ONE_END = 3.0  # the further price of being open at one end only


def candidates(scene: Scene, nodes: list[int]) -> Iterator[Candidate]:
    """Yield the branches at some nodes whose own meters do not speak against it."""
    limit = scene.price - TIE
    return _among(scene, _branches(scene, nodes, scene.flow_shown < limit), limit)


def silent(scene: Scene, nodes: list[int]) -> Iterator[Candidate]:
    """Yield those of them that have meters, all of which read zero."""
    marked = (scene.flow_shown != 0) & (scene.flow_shown < 2 * TIE)
    return _among(scene, _branches(scene, nodes, marked), 2 * TIE)


def _branches(scene: Scene, nodes: list[int], marked: Mask) -> list[int]:
    """List the branches at some nodes with a `marked` terminal, in the order of the nodes.

    One that is a node's only way to a slack is left to `outages`.
    """
    incidence = scene.network.incidence
    terminals = incidence.indices[gather(incidence.indptr, np.array(nodes, dtype=np.int64))[0]]
    branches = terminals[marked[terminals] | marked[terminals ^ 1]] // 2
    ends = scene.network.ends[branches]
    inner = (incidence.indptr[ends + 1] - incidence.indptr[ends] > 1) | scene.wiring.is_source[ends]
    return branches[inner.all(axis=1)].tolist()


def _among(scene: Scene, branches: list[int], limit: float) -> Iterator[Candidate]:
    wiring, network, seen = scene.wiring, scene.network, set[int]()
    for branch in branches:
        terminals = wiring.terminals_of(branch)
        if terminals[0] in seen:
            continue
        seen.add(terminals[0])
        shown = scene.flow_shown[terminals].tolist()
        if sum(shown) < limit and (change := wiring.opening(branch)):
            yield _opened(scene, change, dict.fromkeys(terminals, 0j))
        if not wiring.switches or (len(terminals) == 2 and network.open[terminals].any()):
            continue
        for terminal in (one for one, size in zip(terminals, shown, strict=True) if size < limit):
            left = {terminal: 0j}
            if len(terminals) == 2:
                left[terminal ^ 1] = _idle_power(scene, terminal ^ 1)
            for opening in _openings_at(scene, terminal):
                if _is_possible(scene, left):
                    candidate = _opened(scene, opening, left)
                    candidate.surcharge = _ONE_END
                    yield candidate


def _is_possible(scene: Scene, left: dict[int, complex]) -> bool:
    """Tell whether no accepted meter reads far more than the power that would be `left`."""
    rows = scene.rows_on(list(left))
    rows = rows[~scene.rejected[rows] & ~scene.meters.is_angle[rows]]
    beyond = abs(scene.value[rows]) - 1.5 * max(map(abs, left.values()))
    return bool((np.maximum(beyond, 0) ** 2 * scene.weight[rows] < scene.price).all())


def _openings_at(scene: Scene, terminal: int) -> Iterator[Change]:
    """Yield the switches that would cut off just one terminal."""
    wiring = scene.wiring
    yield from (switch.to(False) for switch in wiring.switches_at(terminal)[:1] if switch.closed)
    for split in wiring.splits(int(scene.network.ends.flat[terminal])):
        if split.passive and split.terminals == [terminal]:
            yield split.switch.to(False)


def _idle_power(scene: Scene, terminal: int) -> complex:
    """Return the power into a terminal whose branch is open at the other end."""
    (own, mutual), (far_own, far_mutual) = scene.network.terminal_admittance[
        [terminal, terminal ^ 1]
    ]
    size = abs(scene.voltage[scene.network.ends.flat[terminal]])
    return complex(size**2 * (own - mutual * far_mutual / far_own).conjugate())


def _opened(scene: Scene, change: Change, left: dict[int, complex]) -> Candidate:
    wiring, terminals = scene.wiring, list(left)
    rows = scene.rows_on(terminals)
    currents = rows[scene.meters.quantity[rows] // 2 == CURRENT]
    slots = sorted(set(scene.problem.layout.rows.slot[currents].tolist()))
    signature = Signature(scene, 2 * len(left) + len(slots))
    for number, (terminal, power) in enumerate(left.items()):
        signature.cut(terminal, 2 * number, power, 0.02 * abs(power))
    # A current that falls to zero is far from linear, so its rows are set free and priced here.
    signature.shifts += [(slot, 2 * len(left) + k, 1.0) for k, slot in enumerate(slots)]
    idle = [not left[terminal] for terminal in scene.meters.terminal[currents].tolist()]
    known = -float(scene.cost_if_dead(currents[idle]).sum()) if len(currents) else 0.0
    buses = tuple(scene.network.terminal_bus[terminals].tolist())
    subject = wiring.element(terminals[0] // 2)
    return Candidate(subject, (change,), buses, signature, known=known, opens=True)
