"""Branches and couplers that are closed, although the net has them open."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pp_robust_se.faults.model.candidate import Candidate, Condition, Signature, power_between
from pp_robust_se.faults.model.scene import Scene
from pp_robust_se.faults.model.wiring import Element, Wiring
from pp_robust_se.grid.network import components, terminal_admittances
from pp_robust_se.grid.states import Change, value_of
from pp_robust_se.metering.meters import TABLES
from pp_robust_se.numerics.kernel import Integers

_FURTHER_SWITCH = 2.0  # the price of each change beyond the first
_MOST_AT_ONCE = 8  # gaps around one dead part


class Gap(NamedTuple):
    """A connection that the net has open."""

    subject: Element
    changes: tuple[Change, ...]  # all that it takes to close it
    buses: tuple[int, ...]
    terminals: list[int]  # none for a coupler


def candidates(scene: Scene, nodes: list[int]) -> Iterator[Candidate]:
    """Yield the gaps between live buses at some nodes."""
    by_node = _gaps(scene.wiring)[1]
    gaps = {gap.subject: gap for node in nodes for gap in by_node.get(node, [])}
    return (_closed(scene, gap) for gap in gaps.values())


def transfers(scene: Scene, nodes: list[int]) -> Iterator[Candidate]:
    """Yield the same gaps with any flow through them, as when load has moved to another feeder."""
    for candidate in candidates(scene, nodes):
        if signature := candidate.signature:
            signature.conditions.clear()
            yield replace(candidate, transfer=True, vague=True)


def shown_by_meters(scene: Scene) -> Iterator[list[Candidate]]:
    """Yield groups of rival closings, for each place where meters read what should be dead."""
    wiring, meters = scene.wiring, scene.meters
    dead = wiring.dead_rows
    alive = dead[scene.cost_if_dead(dead) >= scene.price]
    if not len(alive):
        return
    gaps, by_node = _gaps(wiring)
    metered = {(TABLES[meters.table[row]], int(meters.position[row])) for row in alive}
    named = {(table, wiring.net[table].index[position]) for table, position in metered}
    for gap in {gap.subject: gap for some in by_node.values() for gap in some}.values():
        if gap.subject in named:
            yield [_closed(scene, gap)]
    part = _dead_parts(wiring)
    for label in set(part[meters.bus[alive]].tolist()) - {-1}:
        around = [gap for gap in gaps if label in part[list(gap.buses)]]
        around = [gap for gap in around if -1 in part[list(gap.buses)]][:_MOST_AT_ONCE]
        known = scene.cost_if_dead(dead[part[meters.bus[dead]] == label]).sum()
        groups = [[gap] for gap in around] + [around] * (len(around) > 1)
        yield [_revived(scene, group, float(known)) for group in groups]


def _revived(scene: Scene, gaps: list[Gap], known: float) -> Candidate:
    changes = tuple(dict.fromkeys(change for gap in gaps for change in gap.changes))
    known += sum(_own_gain(scene, gap) for gap in gaps)
    return Candidate(
        gaps[0].subject,
        changes,
        gaps[0].buses,
        known=known,
        surcharge=_FURTHER_SWITCH * (len(changes) - 1),
        vague=True,
    )


def _own_gain(scene: Scene, gap: Gap) -> float:
    """Return the most that the gap's own idle meters can gain."""
    rows = scene.rows_on(gap.terminals) if gap.terminals else np.zeros(0, dtype=np.int64)
    rows = rows[~(scene.frame.coverage.rows | scene.rejected)[rows]]
    return float(scene.cost_if_dead(rows).sum())


def _closed(scene: Scene, gap: Gap) -> Candidate:
    network, wiring = scene.network, scene.wiring
    nodes, signature = network.bus_node[list(gap.buses)].tolist(), None
    opened = [terminal for terminal in gap.terminals if network.open[terminal]]
    if not scene.fit.converged:
        pass
    elif not gap.terminals:
        signature = _joined(scene, *nodes)
    elif len(opened) == 1 and network.active[opened[0] // 2]:
        bus_node = nodes[gap.terminals.index(opened[0])]
        signature = _joined(scene, int(network.ends.flat[opened[0]]), bus_node)
    elif len(nodes) == 2:
        signature = Signature(scene, 4)
        own = [gap.terminals[0] // 2]
        closed = terminal_admittances(network.series[own], network.shunt[own], network.tap[own])
        for end, admittance in enumerate(closed[0]):
            power, slopes = power_between(scene, (nodes[end], nodes[1 - end]), admittance.tolist())
            terms = signature.free_flow(wiring.balance_sites(nodes[end]), 2 * end)
            terms = {parameter: -term for parameter, term in terms.items()}
            signature.conditions.append(Condition(power, slopes, terms, 0.01 * abs(power)))
    known = _own_gain(scene, gap)
    vague, more = signature is None or known > 0, _FURTHER_SWITCH * (len(gap.changes) - 1)
    return Candidate(
        gap.subject, gap.changes, gap.buses, signature, known=known, surcharge=more, vague=vague
    )


def _joined(scene: Scene, first: int, second: int) -> Signature:
    """Let any power pass between two nodes, and their voltages be equal."""
    signature, wiring = Signature(scene, 2), scene.wiring
    signature.free_flow(wiring.balance_sites(first), 0)
    signature.free_flow([(site, -sign) for site, sign in wiring.balance_sites(second)], 0)
    across = complex(np.log(scene.voltage[first] / scene.voltage[second]))
    slopes = {first: (1j, 1 + 0j), second: (-1j, -1 + 0j)}
    signature.conditions.append(Condition(across, slopes, {}, 1e-7))
    return signature


def _gaps(wiring: Wiring) -> tuple[list[Gap], dict[int, list[Gap]]]:
    """Return all gaps, and by node those that have live buses at all ends."""
    if "gaps" not in wiring.cache:
        gaps, node = list(_find_gaps(wiring)), wiring.network.bus_node
        by_node: dict[int, list[Gap]] = {}
        for gap in gaps:
            nodes = set(node[list(gap.buses)].tolist())
            for one in nodes if -1 not in nodes and len(nodes) > 1 else ():
                by_node.setdefault(one, []).append(gap)
        wiring.cache["gaps"] = gaps, by_node
    return wiring.cache["gaps"]


def _find_gaps(wiring: Wiring) -> Iterator[Gap]:
    network = wiring.network

    def buses_back(buses: tuple[int, ...]) -> list[Change]:
        labels = network.bus_labels[[bus for bus in buses if not network.bus_in_service[bus]]]
        return [Change("bus", label, "in_service", 1.0) for label in labels.tolist()]

    for switch in wiring.couplers:
        buses = switch.bus, switch.other
        if changes := [switch.to(True)] * (not switch.closed) + buses_back(buses):
            yield Gap(("switch", switch.label), tuple(changes), buses, [])
    idle = np.flatnonzero(~network.active | network.open.reshape(-1, 2).any(axis=1))
    for subject, branch in {wiring.element(branch): branch for branch in idle.tolist()}.items():
        opening = wiring.opening(branch)
        if opening is None or subject[0] == "switch":
            continue
        terminals = wiring.terminals_of(branch)
        buses = tuple(network.terminal_bus[terminals].tolist())
        changes = [opening._replace(value=1.0)] * (not value_of(wiring.net, *opening[:3]))
        changes += [one.to(True) for one in wiring.switches.get(subject, []) if not one.closed]
        if changes := changes + buses_back(buses):
            yield Gap(subject, tuple(changes), buses, terminals)


def _dead_parts(wiring: Wiring) -> Integers:
    """Label the dead buses equally where they are connected; -1 for the live ones."""
    if "dead parts" not in wiring.cache:
        network, gaps = wiring.network, {gap.subject for gap in _gaps(wiring)[0]}
        pairs = [(one.bus, one.other) for one in wiring.couplers if one.closed]
        for branch in np.flatnonzero(~network.active).tolist():
            if wiring.opening(branch) and wiring.element(branch) not in gaps:
                first, *others = network.terminal_bus[wiring.terminals_of(branch)].tolist()
                pairs += [(first, other) for other in others]
        part = components(len(network.bus_node), np.array(pairs, dtype=np.int64).reshape(-1, 2))
        wiring.cache["dead parts"] = np.where(network.bus_node < 0, part, -1)
    return wiring.cache["dead parts"]
