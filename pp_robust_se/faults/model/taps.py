"""Tap changers and phase shifters that are in another position than the net says."""

from __future__ import annotations

from collections.abc import Iterator

from pp_robust_se.faults.model.candidate import Candidate, Signature, power_between
from pp_robust_se.faults.model.scene import Scene
from pp_robust_se.faults.model.wiring import Wiring
from pp_robust_se.grid.states import Change
from pp_robust_se.grid.taps import TapChanger, tap_changers

_FEW = 4  # transformers around one zone
_TOGETHER = 2.0  # the further price of parallel transformers that have moved as one


def candidates(scene: Scene, nodes: list[int]) -> Iterator[Candidate]:
    """Yield the taps at some nodes, and those that set the voltage of the first one's zone."""
    wiring = scene.wiring
    by_node, by_zone = _changers(wiring)
    feeding = by_zone.get(int(wiring.zone[nodes[0]]), [])
    near = feeding * (len(feeding) <= _FEW) + [
        one for node in nodes for one in by_node.get(node, [])
    ]
    for changer in {one[:2]: one for one in near}.values():
        yield from _moved(scene, [changer])
        parallel = [one for one in by_node[min(changer.nodes)] if one.nodes == changer.nodes]
        if len(parallel) > 1 and parallel[0] is changer:
            yield from _moved(scene, parallel)


def add_step(scene: Scene, signature: Signature, parameter: int, changer: TapChanger) -> None:
    """Let a parameter be the number of steps by which a tap has moved."""
    ends = scene.network.ends.flat
    for terminal, step in zip(changer.terminals.tolist(), changer.step.tolist(), strict=True):
        if any(step):
            power = power_between(scene, (ends[terminal], ends[terminal ^ 1]), step)[0]
            signature.shift_flow(terminal, parameter, power)


def _moved(scene: Scene, changers: list[TapChanger]) -> Iterator[Candidate]:
    low = max(min(one.low - one.position, 0.0) for one in changers)
    high = min(max(one.high - one.position, 0.0) for one in changers)
    if max(-low, high) >= 1:
        signature, first = Signature(scene, 1), changers[0]
        for changer in changers:
            add_step(scene, signature, 0, changer)
        yield Candidate(
            (first.table, first.label),
            tuple(Change(one.table, one.label, "tap_pos", one.position) for one in changers),
            tuple(bus for bus in scene.network.terminal_bus[first.terminals].tolist() if bus >= 0),
            signature,
            steps=(low, high),
            surcharge=_TOGETHER * (len(changers) > 1),
        )


def _changers(wiring: Wiring) -> tuple[dict[int, list[TapChanger]], dict[int, list[TapChanger]]]:
    """Return the tap changers by node, and by zone."""
    if "taps" not in wiring.cache:
        by_node, by_zone = dict[int, list[TapChanger]](), dict[int, list[TapChanger]]()
        wiring.cache["taps"] = by_node, by_zone
        zones = wiring.zone.tolist()
        for changer in tap_changers(wiring.net, wiring.network):
            for node in changer.nodes:
                by_node.setdefault(node, []).append(changer)
            for zone in {zones[node] for node in changer.nodes}:
                by_zone.setdefault(zone, []).append(changer)
    return wiring.cache["taps"]
