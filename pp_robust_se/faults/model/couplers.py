"""Bus couplers that are open, although the net has them closed: one node is really two."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pp_robust_se.faults.model.candidate import Candidate, Condition, Signature, Slopes, added, flow
from pp_robust_se.faults.model.scene import Scene
from pp_robust_se.faults.model.wiring import Split
from pp_robust_se.numerics.model import VOLTAGE

_TURNS = (1j, 1 + 0j)  # what the parameters add to ln V: an angle, and a magnitude


def candidates(scene: Scene, nodes: list[int]) -> Iterator[Candidate]:
    """Yield the couplers in some nodes. One that holds a single branch is left to `openings`."""
    for node in nodes:
        for split in scene.wiring.splits(node):
            if len(split.terminals) > 1 or not split.passive:
                switch, signature = split.switch, _signature(scene, node, split)
                changes, buses = (switch.to(False),), (switch.bus, switch.other)
                yield Candidate(("switch", switch.label), changes, buses, signature, vague=True)


def _signature(scene: Scene, node: int, split: Split) -> Signature:
    """Let the voltage of one side part from the node's."""
    signature, meters, size = Signature(scene, 2), scene.meters, abs(scene.voltage[node])
    at_node = np.flatnonzero((meters.node == node) & (meters.quantity // 2 == VOLTAGE))
    rows = [row for row in at_node if meters.bus[row] in split.buses]
    # Rows at one node share a site, so the side's own voltmeters can only be told apart if alone.
    if len(rows) == len(at_node):
        slots = set(scene.problem.layout.rows.slot[rows].tolist())
        signature.shifts += [(slot, slot % 2, size if slot % 2 else 1.0) for slot in slots]
    through: Slopes = {}
    total = size**2 * complex(scene.network.bus_shunt[list(split.buses)].sum()).conjugate()
    for terminal in split.terminals:
        (power, slopes), far_slopes = flow(scene, terminal), flow(scene, terminal ^ 1)[1]
        total, through = total + power, added(through, slopes)
        for parameter, turn in enumerate(_TURNS):
            signature.shift_flow(terminal, parameter, slopes[node][parameter], turn)
            signature.shift_flow(terminal ^ 1, parameter, far_slopes[node][parameter])
    if split.passive:
        terms = dict(enumerate(through[node]))
        signature.conditions.append(Condition(total, through, terms, 0.05 * abs(total)))
    return signature
