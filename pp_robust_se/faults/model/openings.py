"""Branches that are open, at both ends or at one, although the net has them closed."""

from __future__ import annotations

from collections.abc import Iterator

from pp_robust_se.faults.model.candidate import Candidate, Signature
from pp_robust_se.faults.model.scene import Scene
from pp_robust_se.grid.states import Change
from pp_robust_se.numerics.model import CURRENT

_ONE_END = 2.0  # the further price of being open at one end only


def candidates(scene: Scene, nodes: list[int]) -> Iterator[Candidate]:
    """Yield the branches at some nodes whose own meters do not speak against it."""
    wiring, network, seen = scene.wiring, scene.network, set[int]()
    for branch in (terminal // 2 for node in nodes for terminal in wiring.terminals_at(node)):
        terminals = wiring.terminals_of(branch)
        if terminals[0] in seen or not (change := wiring.opening(branch)):
            continue
        seen.add(terminals[0])
        quiet = [_is_quiet(scene, [terminal]) for terminal in terminals]
        if _is_quiet(scene, terminals):
            yield _opened(scene, change, dict.fromkeys(terminals, 0j))
        for terminal in (one for one, is_quiet in zip(terminals, quiet, strict=True) if is_quiet):
            left = {terminal: 0j}
            if len(terminals) == 2 and not network.open[terminals].any():
                left[terminal ^ 1] = _idle_power(scene, terminal ^ 1)
            elif len(terminals) == 2:
                continue
            for opening in _openings_at(scene, terminal):
                candidate = _opened(scene, opening, left)
                candidate.known -= _ONE_END
                yield candidate


def _is_quiet(scene: Scene, terminals: list[int]) -> bool:
    """Tell whether hardly any reading that the fit has accepted shows a flow there."""
    rows = scene.rows_on(terminals)
    rows = rows[~scene.rejected[rows]]
    return bool(scene.cost_if_dead(rows).sum() < scene.price + 2 * len(rows) - 4)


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
