"""The measurement model: what each site reads in a given state, and the Jacobian.

A *site* is a place with two readings, and a *slot* (``2 * site + component``) is one of them:

========  =========  =========
kind      0          1
========  =========  =========
VOLTAGE   angle      magnitude
POWER     P          Q
CURRENT   angle      magnitude
========  =========  =========

A state has shape (variables, 2): first each node's angle and the logarithm of its magnitude, then
the P and Q of the extra variables, which enter power sites linearly.

Across a near-zero impedance, the meters fix a voltage difference so much more sharply than
anything fixes the voltage that the gain matrix would lose the latter to rounding. So such a node
has a *parent*, and its column of the Jacobian and its step are those of its offset from the parent.
"""

from __future__ import annotations

import math
from typing import NamedTuple, Protocol

import numpy as np

from pp_robust_se.numerics.kernel import (
    Complexes,
    Floats,
    Indices,
    Integers,
    Mask,
    as_indices,
    kernel,
)
from pp_robust_se.numerics.lanes import (
    add_pair,
    item,
    larger,
    nearest,
    pair,
    set_item,
    set_pair,
    times,
    where,
)
from pp_robust_se.numerics.sparse.blocks import ZERO, load, plus, store
from pp_robust_se.numerics.sparse.gain import multiply_blocks

VOLTAGE, POWER, CURRENT = range(3)


class Sites(NamedTuple):
    """All sites, as a compressed matrix of sites by variables."""

    kind: Integers
    start: Indices
    variable: Indices
    own: Indices  # the entry of the node that the site is at
    coefficient: Complexes  # of a node's voltage in the site's current, or of an extra variable


class Offsets(NamedTuple):
    """The nodes that are measured from a parent."""

    node: Integers  # parents come before their children
    parent: Integers
    entry: Integers  # of the Jacobian, children first
    parent_entry: Integers

    def fold(self, jacobian: Floats) -> None:
        """Turn the Jacobian by node voltages into that by offsets, in place."""
        if len(self.entry):
            add_blocks(jacobian, self.entry, self.parent_entry)

    def expand(self, step: Floats) -> None:
        """Turn a step of the offsets into that of the node voltages, in place."""
        if len(self.node):
            add_rows(step, self.parent, self.node)


class Model(Protocol):
    """Maps a state to site values (sites, 2) and a Jacobian (entries, 2, 2)."""

    def evaluate(self, state: Floats, anchor: Floats | None = None) -> tuple[Floats, Floats]:
        """Return the values and the Jacobian, which the next call may overwrite."""


class AcModel:
    """S = V conj(I) and I = sum of y V, for every site."""

    def __init__(self, sites: Sites, offsets: Offsets, n_nodes: int) -> None:
        self._sites, self._offsets = sites, offsets
        self._voltage = np.empty((n_nodes, 2))
        self._jacobian = np.empty((len(sites.variable), 2, 2))
        self._no_anchor = np.zeros((len(sites.kind), 2))
        self._last: tuple[bytes, Floats] | None = None  # a state and its values

    def load(self, entry: Integers, coefficient: Complexes) -> None:
        """Change the coefficients of some entries of extra variables."""
        self._sites.coefficient[entry], self._last = coefficient, None

    def evaluate(self, state: Floats, anchor: Floats | None = None) -> tuple[Floats, Floats]:
        """Return the values and the Jacobian, which the next call overwrites. Change neither.

        `anchor` (sites, 2) is an angle and a length. Where the length is positive, a current is
        read in rectangular form: its magnitude is its part along that angle, and its angle grows
        with its part across, divided by the length. That is smooth even at zero current.
        """
        key, last = state.tobytes(), self._last
        if last and anchor is None and key == last[0]:
            return last[1], self._jacobian  # most fits start where the last one ended
        values, self._last = np.empty((len(self._sites.kind), 2)), None
        anchors = self._no_anchor if anchor is None else anchor
        evaluate_sites(self._sites, state, anchors, self._voltage, values, self._jacobian)
        self._offsets.fold(self._jacobian)
        self._last = (key, values) if anchor is None else None
        return values, self._jacobian


class LinearModel:
    """conj(S) = offset + sum of b ln V, at power and current sites alike; |V| = 1 + ln |V|.

    This is the DC model, and with resistances and magnitudes it is the model of the start.
    """

    def __init__(
        self, sites: Sites, offsets: Offsets, n_nodes: int, slope: Complexes, offset: Complexes
    ) -> None:
        self._sites = sites
        self._blocks = np.stack([-slope.imag, slope.real, -slope.real, -slope.imag], axis=1)
        self._blocks[sites.own[sites.kind == VOLTAGE]] = [1, 0, 0, 1]
        self._blocks = self._blocks.reshape(-1, 2, 2)
        self._offset = np.column_stack([offset.real, (sites.kind == VOLTAGE) - offset.imag])
        self._jacobian = self._blocks.copy() if len(offsets.entry) else self._blocks
        offsets.fold(self._jacobian)
        extra = np.flatnonzero(sites.variable >= n_nodes)
        self.load(extra, sites.coefficient[extra])

    def load(self, entry: Integers, coefficient: Complexes) -> None:
        """Change the coefficients of some entries of extra variables."""
        a, b = coefficient.real, coefficient.imag
        self._blocks[entry] = self._jacobian[entry] = np.column_stack([a, -b, b, a]).reshape(
            -1, 2, 2
        )

    def evaluate(self, state: Floats, anchor: Floats | None = None) -> tuple[Floats, Floats]:
        """Return the values and the constant Jacobian."""
        values = np.empty_like(self._offset)
        multiply_blocks(self._sites.start, self._sites.variable, self._blocks, state, values)
        values += self._offset
        return values, self._jacobian


class Readings(NamedTuple):
    """One least-squares problem."""

    value: Floats  # per row; finite even where there is no weight
    weight: Floats  # per row: 1 / variance, or zero
    nominal: Floats  # per row: the weight before any row was rejected or weakened
    held: Mask  # (variables, 2)
    binding: Mask  # (constraints, 2)


class Rows(NamedTuple):
    """Which slot each row of the measurement table reads."""

    slot: Indices
    period: Floats  # 2 pi for angles, else 0

    @classmethod
    def of(cls, slot: Integers, is_angle: Mask) -> Rows:
        """Build the arrays in the kernels' types."""
        return cls(as_indices(slot), np.where(is_angle, 2 * np.pi, 0.0))

    def by_slot(self, numbers: Floats, n_sites: int) -> Floats:
        """Add up a number per row into an array of shape (sites, 2)."""
        total = np.zeros(2 * n_sites)
        scatter(self.slot, numbers, total)
        return total.reshape(-1, 2)


@kernel
def scatter(slot: Indices, numbers: Floats, total: Floats) -> None:
    for row in range(len(slot)):
        set_item(total, slot[row], item(total, slot[row]) + item(numbers, row))


@kernel
def compare(
    rows: Rows, reading: Floats, weight: Floats, values: Floats, residual: Floats, force: Floats
) -> float:
    """Write the residuals, add the weighted ones to `force`, and return the objective.

    `values` and `force` are flat, with one number per slot.
    """
    objective = 0.0
    for row in range(len(reading)):
        slot, period = rows.slot[row], rows.period[row]
        difference = item(reading, row) - item(values, slot)
        if period > 0:
            difference -= period * nearest(difference / period)
        pull = item(weight, row) * difference
        set_item(residual, row, difference)
        set_item(force, slot, item(force, slot) + pull)
        objective += pull * difference
    return objective


@kernel
def evaluate_sites(
    sites: Sites, state: Floats, anchor: Floats, voltage: Floats, values: Floats, out: Floats
) -> None:
    """Write the nodes' rectangular `voltage`, the site values, and the Jacobian `out`."""
    kind, start, variable, own, coefficient = sites
    n_nodes = len(voltage)
    for node in range(n_nodes):
        angle, magnitude = pair(state, node)
        magnitude = math.exp(magnitude)
        set_pair(voltage, node, (magnitude * math.cos(angle), magnitude * math.sin(angle)))

    for site in range(len(kind)):
        node = variable[own[site]]
        e, f = pair(voltage, node)
        if kind[site] == POWER:
            active = reactive = extra_active = extra_reactive = 0.0
            for p in range(start[site], start[site + 1]):
                k, y = variable[p], (coefficient[p].real, coefficient[p].imag)
                if k < n_nodes:
                    a, b = times(y, pair(voltage, k))
                    a, b = times((e, f), (a, -b))
                    active, reactive = active + a, reactive + b
                    store(out, p, (b, a, -a, b))
                else:
                    a, b = times(y, pair(state, k))
                    extra_active, extra_reactive = extra_active + a, extra_reactive + b
                    store(out, p, (y[0], -y[1], y[1], y[0]))
            through_own = (-reactive, active, active, reactive)
            store(out, own[site], plus(load(out, own[site]), through_own))
            set_pair(values, site, (active + extra_active, reactive + extra_reactive))
        elif kind[site] == VOLTAGE:
            magnitude = math.sqrt(e * e + f * f)
            for p in range(start[site], start[site + 1]):
                store(out, p, ZERO)
            store(out, own[site], (1.0, 0.0, 0.0, magnitude))
            set_pair(values, site, (pair(state, node)[0], magnitude))
        else:
            real = imag = 0.0
            for p in range(start[site], start[site + 1]):
                a, b = times((coefficient[p].real, coefficient[p].imag), pair(voltage, variable[p]))
                real, imag = real + a, imag + b
            least = 1e-12 * (abs(coefficient[own[site]].real) + abs(coefficient[own[site]].imag))
            magnitude, least = math.sqrt(real * real + imag * imag), least + 1e-100
            angle, length = pair(anchor, site)
            angle = where(length > 0.0, angle, math.atan2(imag, real))
            length = where(length > 0.0, length, larger(magnitude, least))
            turn, across = (math.cos(angle), -math.sin(angle)), 1.0 / length
            for p in range(start[site], start[site + 1]):
                y = (coefficient[p].real, coefficient[p].imag)
                a, b = times(times(y, pair(voltage, variable[p])), turn)
                store(out, p, (a * across, b * across, -b, a))
            a, b = times((real, imag), turn)
            set_pair(values, site, (angle + b * across, a))


@kernel
def add_blocks(blocks: Floats, source: Integers, target: Integers) -> None:
    for i in range(len(source)):
        store(blocks, target[i], plus(load(blocks, target[i]), load(blocks, source[i])))


@kernel
def add_rows(rows: Floats, source: Integers, target: Integers) -> None:
    for i in range(len(source)):
        add_pair(rows, target[i], pair(rows, source[i]))
