"""Steps on a factor that is already there, which need the objective's slope but no Jacobian.

On a large grid, most of such a step would be spent writing the Jacobian and reading it back. So
for powers and voltage magnitudes, one pass over the sites finds both their values and the slope.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pp_robust_se.numerics.kernel import Complexes, Floats, Indices, Integers, kernel
from pp_robust_se.numerics.lanes import add_pair, pair, set_pair
from pp_robust_se.numerics.model import POWER, Offsets, Readings, Rows, Sites, compare
from pp_robust_se.numerics.sparse import ldl
from pp_robust_se.numerics.sparse.gain import GainSystem

_SHORT = 0.01  # the largest step for which seven terms of exp are exact to rounding


class _Work(NamedTuple):
    weight: Floats  # (sites, 2)
    pull: Floats  # (sites, 2): the weighted sum of each slot's readings
    values: Floats  # (sites, 2)
    voltage: Complexes
    slope: Complexes  # per variable


class Chord:
    """Follows one fit at a time. The model has no current sites, and no row reads an angle."""

    def __init__(
        self, sites: Sites, rows: Rows, offsets: Offsets, system: GainSystem, n_nodes: int
    ) -> None:
        self._sites, self._rows, self._system = sites, rows, system
        self._tree = offsets.node, offsets.parent
        weight, pull, values = np.zeros((3, system.n_sites, 2))
        voltage, slope = np.zeros(n_nodes, complex), np.zeros(system.n_variables, complex)
        self._work = _Work(weight, pull, values, voltage, slope)
        self._x = np.zeros((len(system.pattern.start) - 1, 2))
        self._gradient, self._step = np.zeros((2, system.n_variables, 2))
        self._base = np.full((n_nodes, 4), np.nan)

    def begin(self, readings: Readings, state: Floats, weight: Floats) -> None:
        """Start at `state`. `weight` (sites, 2) holds the constraints' penalties too."""
        self._readings, self.state = readings, state.copy()
        self._work = work = self._work._replace(weight=weight)
        work.pull.fill(0.0)
        _gather(self._rows.slot, readings.value, readings.weight, work.pull.ravel())
        _set_voltages(self.state, self._base, work.voltage)
        self.multiplier = np.zeros(readings.binding.shape)

    def evaluate(self) -> None:
        """Find the sites' values and the slope in the present state."""
        _slope(self._sites, self.state, self._work, self._gradient)

    def direction(self) -> tuple[float, float]:
        """Find the step from where the state was last evaluated. Returns its size and energy."""
        system, x, exact = self._system, self._x, self._system.constraints.site
        _to_system(self._gradient, *self._tree, system.structure.rank, x)
        if len(exact):
            violation = -self._work.values[exact] * self._readings.binding
            x[system.multiplier_rank] = violation
        energy = ldl.solve(system.pattern, system.factor, x)
        if len(exact):
            energy -= 2 * float((violation * x[system.multiplier_rank]).sum())
        n_nodes = len(self._work.voltage)
        return _from_system(x, system.structure.rank, *self._tree, n_nodes, self._step), abs(energy)

    def advance(self) -> None:
        """Take the latest step."""
        self.state += self._step
        _set_voltages(self.state, self._base, self._work.voltage)
        if len(exact := self._system.constraints.site):
            self.multiplier += self._x[self._system.multiplier_rank]
            self._work.pull[exact] = -self.multiplier

    def compared(self) -> tuple[Floats, float]:
        """Return the rows' residuals and the objective, where the state was last evaluated."""
        readings, values = self._readings, self._work.values.ravel()
        residual, force = np.empty(len(readings.value)), np.zeros(len(values))
        return residual, compare(
            self._rows, readings.value, readings.weight, values, residual, force
        )


@kernel
def _gather(slot: Indices, value: Floats, weight: Floats, pull: Floats) -> None:
    for row in range(len(slot)):
        pull[slot[row]] += weight[row] * value[row]


@kernel
def _to_system(
    gradient: Floats, child: Integers, parent: Integers, rank: Indices, x: Floats
) -> None:
    """Turn a gradient by voltages into that by offsets, and put it in elimination order."""
    for i in range(len(child) - 1, -1, -1):
        add_pair(gradient, parent[i], pair(gradient, child[i]))
    for i in range(len(rank)):
        set_pair(x, rank[i], pair(gradient, i))


@kernel
def _from_system(
    x: Floats, rank: Indices, child: Integers, parent: Integers, n_nodes: int, step: Floats
) -> float:
    """Write the `step` of the state, and return its largest change of an angle or of ln |V|."""
    for i in range(len(rank)):
        set_pair(step, i, pair(x, rank[i]))
    for i in range(len(child)):
        add_pair(step, child[i], pair(step, parent[i]))
    size = 0.0
    for node in range(n_nodes):
        size = max(size, max(abs(step[node, 0]), abs(step[node, 1])))
    return size


@kernel
def _set_voltages(state: Floats, base: Floats, voltage: Complexes) -> None:
    """Make `voltage` that of `state`, by a series about a nearby state where there is one.

    `base`, (nodes, 4), holds that state and its rectangular voltage, and is renewed as needed.
    """
    for node in range(len(voltage)):
        a, b = state[node, 1] - base[node, 1], state[node, 0] - base[node, 0]
        if not abs(a) + abs(b) < _SHORT:
            size, angle, a, b = math.exp(state[node, 1]), state[node, 0], 0.0, 0.0
            base[node, 0], base[node, 1] = angle, state[node, 1]
            base[node, 2], base[node, 3] = size * math.cos(angle), size * math.sin(angle)
        square = b * b
        size = 1 + a * (1 + a * (1 / 2 + a * (1 / 6 + a * (1 / 24 + a * (1 / 120 + a / 720)))))
        cosine = 1 - square * (1 / 2 - square * (1 / 24 - square / 720))
        sine = b * (1 - square * (1 / 6 - square / 120))
        voltage[node] = complex(base[node, 2], base[node, 3]) * complex(size * cosine, size * sine)


@kernel
def _slope(sites: Sites, state: Floats, work: _Work, gradient: Floats) -> None:
    """Write the sites' values, and H' force to `gradient`, (variables, 2).

    With S = V conj(I), I = sum of y U, and the force f on P + jQ, a site adds conj(y f) V to the
    `slope` of each U, and f I to that of V. A node's slope times conj(V) is then the gradient by
    ln |V|, plus j times that by the angle.
    """
    kind, start, variable, own, coefficient = sites
    weight, pull, values, voltage, slope = work
    n_nodes = len(voltage)
    for k in range(len(slope)):
        slope[k] = 0j
    for site in range(len(kind)):
        first, end, node = start[site], start[site + 1], variable[own[site]]
        here = voltage[node]
        if kind[site] != POWER:
            size = math.sqrt(here.real**2 + here.imag**2)
            values[site, 1], share = size, pull[site, 1] / size - weight[site, 1]
            slope[node] += complex(share * here.real, share * here.imag)
            continue
        current = extra = 0j
        is_branch = end - first == 2 and variable[first + 1] < n_nodes
        if is_branch:  # most sites, which are quicker without the loops
            current = coefficient[first] * voltage[variable[first]]
            current += coefficient[first + 1] * voltage[variable[first + 1]]
        else:
            for p in range(first, end):
                k = variable[p]
                if k < n_nodes:
                    current += coefficient[p] * voltage[k]
                else:
                    extra += coefficient[p] * complex(state[k, 0], state[k, 1])
        power = here * current.conjugate() + extra
        values[site, 0], values[site, 1] = power.real, power.imag
        force = complex(
            pull[site, 0] - weight[site, 0] * power.real,
            pull[site, 1] - weight[site, 1] * power.imag,
        )
        slope[node] += force * current
        back = force.conjugate() * here
        if is_branch:
            slope[variable[first]] += coefficient[first].conjugate() * back
            slope[variable[first + 1]] += coefficient[first + 1].conjugate() * back
        else:
            for p in range(first, end):
                k = variable[p]
                slope[k] += coefficient[p].conjugate() * (back if k < n_nodes else force)
    for node in range(n_nodes):
        total = slope[node] * voltage[node].conjugate()
        gradient[node, 0], gradient[node, 1] = total.imag, total.real
    for k in range(n_nodes, len(slope)):
        gradient[k, 0], gradient[k, 1] = slope[k].real, slope[k].imag
