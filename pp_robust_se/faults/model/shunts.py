"""Shunts that are at another step than the net says, or in service although it has them out."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pp_robust_se.faults.model.candidate import Candidate, Signature
from pp_robust_se.faults.model.scene import Scene
from pp_robust_se.faults.model.wiring import Wiring
from pp_robust_se.faults.tuning import TIE
from pp_robust_se.grid.shunts import charging_ends, shunt_elements
from pp_robust_se.grid.states import Change
from pp_robust_se.metering.meters import TABLES, Q
from pp_robust_se.numerics.kernel import Complexes, Floats, Integers, Mask


class Steps(NamedTuple):
    """The rows of ``net.shunt``. For one that is out of service, the only step is to come on."""

    node: Integers  # -1 for those that cannot move
    power: Complexes  # what a step up draws at 1 pu
    now: Floats
    most: Floats
    on: Mask


def candidates(scene: Scene, nodes: list[int]) -> Iterator[Candidate]:
    """Yield the shunts at some nodes, unless a whole step of theirs would go unnoticed."""
    steps = _steps(scene.wiring)
    near = np.flatnonzero(np.isin(steps.node, nodes)).tolist()
    for shunt in sorted(near, key=lambda shunt: nodes.index(int(steps.node[shunt]))):
        yield _stepped(scene, steps, shunt)


def matching(scene: Scene, rows: Integers) -> Integers:
    """Keep those of some rejected rows that are off by just what a step of a shunt would draw."""
    meters, steps = scene.meters, _steps(scene.wiring)
    rows = rows[(meters.quantity[rows] == Q) & (meters.terminal[rows] < 0)]
    shunts = np.flatnonzero(np.isin(steps.node, meters.node[rows]))
    place, shunt = np.nonzero(meters.node[rows, None] == steps.node[shunts])
    rows, shunt = rows[place], shunts[shunt]
    size = abs(scene.residual[rows]) + 1e-30
    unit = abs(steps.power[shunt].imag * scene.voltage[steps.node[shunt]] ** 2) + 1e-30
    count = np.clip(np.rint(size / unit), 1, steps.most[shunt])
    return np.unique(rows[(abs(1 - count * unit / size) * scene.normalized[rows]) ** 2 < 2 * TIE])


def _stepped(scene: Scene, steps: Steps, shunt: int) -> Candidate:
    wiring, meters, node = scene.wiring, scene.meters, int(steps.node[shunt])
    bus = int(scene.network.shunt_elements["shunt"].bus[shunt])
    rows = np.flatnonzero(meters.bus == bus)
    rows = rows[wiring.is_injection[rows]]
    own = (meters.table[rows] == TABLES.index("shunt")) & (meters.position[rows] == shunt)
    known = float(scene.cost_if_dead(rows[own & ~meters.live[rows]]).sum())
    own |= (meters.table[rows] == 0) & wiring.layout.includes_shunts
    sites = [
        (site, 1.0)
        for site in set((wiring.layout.rows.slot[rows[own & meters.live[rows]]] >> 1).tolist())
    ]
    signature = Signature(scene, 1)
    power = complex(steps.power[shunt] * abs(scene.voltage[node]) ** 2)
    signature.shift_sites(wiring.balance_sites(node) + sites, 0, power)
    label, now = wiring.net.shunt.index[shunt : shunt + 1].tolist()[0], float(steps.now[shunt])
    change = Change("shunt", label, "step" if steps.on[shunt] else "in_service", now)
    bounds = -now, float(steps.most[shunt]) - now
    return Candidate(("shunt", label), (change,), (bus,), signature, steps=bounds, known=known)


def _steps(wiring: Wiring) -> Steps:
    if "shunts" not in wiring.cache:
        net, shunts = wiring.net, wiring.network.shunt_elements["shunt"]
        step, on = net.shunt["step"].to_numpy(float), net.shunt["in_service"].to_numpy(bool)
        most = np.fmax(net.shunt["max_step"].to_numpy(dtype=float, na_value=np.nan), step)
        move = np.where(step > 1, -1.0, 1 - 2 * step) * on
        moved = copy.copy(net)
        moved["shunt"] = net.shunt.assign(step=step + move, in_service=True)
        power = (
            shunt_elements(moved, checked=False)["shunt"].admittance - shunts.admittance
        ).conj()
        power = np.nan_to_num(np.where(np.isnan(power), -shunts.admittance.conj(), power))
        node = np.where(power != 0, wiring.network.bus_node[shunts.bus], -1)
        node[charging_ends(net)[0]] = -1
        power /= np.where(move != 0, move, 1.0)
        wiring.cache["shunts"] = Steps(
            node, power, step * on, np.where(on, np.fmax(most, 1), 1), on
        )
    return wiring.cache["shunts"]
