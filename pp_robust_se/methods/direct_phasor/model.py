"""The linear model of a net's phasors, z = B x, with every row scaled to unit variance."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from pp_robust_se.metering.layout import Layout
from pp_robust_se.metering.phasors import Phasors
from pp_robust_se.methods.direct_phasor.kernels import Channels, Noise, Terms
from pp_robust_se.methods.direct_phasor.system import ComplexSystem
from pp_robust_se.numerics.kernel import Complexes, Floats, Integers, Mask, as_indices
from pp_robust_se.numerics.model import VOLTAGE

_WEAK_CURRENT = 5.0  # standard deviations: a smaller current has no useful angle
_USUAL_DROP = 0.03  # pu
_VECTOR_GROUP = np.pi / 6


class PhasorModel:
    """The rows of B are the phasors, then the zero injections; its columns are the nodes.

    A variable is a node's voltage turned back by its vector group, which keeps the gain matrix
    real across a Dy transformer; behind a near-zero impedance it is the offset from the parent.

    Attributes
    ----------
    phasors, channels, noise
    node, is_voltage, std : (phasors,)
        `std` is that of the real and of the imaginary part, in pu or MVA.
    turn : (nodes,)
    basis : sparse (nodes, nodes)
        The voltages in terms of the variables.
    matrix : sparse (rows, nodes)
    constraint : (zero injections,)
        Their positions in ``layout.constraints``.
    source : (nodes,)
        The xwards' sources, which no phasor sees.
    """

    def __init__(self, layout: Layout, phasors: Phasors) -> None:
        self.layout, self.phasors = layout, phasors
        network, meters = layout.network, layout.meters
        self.n_phasors, self.n_nodes = len(phasors.site), network.n_nodes
        self.node = layout.site_node[phasors.site]
        self.is_voltage = layout.sites.kind[phasors.site] == VOLTAGE
        self._weigh()
        scale = meters.scale[phasors.magnitude] / self.std
        self.channels = Channels(as_indices(phasors.magnitude), as_indices(phasors.angle), scale)

        shift = network.idle_angle - network.slack_angle[network.main_slack][network.island]
        self.turn = _VECTOR_GROUP * np.rint(shift / _VECTOR_GROUP)
        child, parent = layout.offsets.node, layout.offsets.parent
        self.offsets = Terms.of(child, parent, np.full(len(child), -1.0))
        self.basis = diagonal(np.exp(1j * self.turn)) @ _ancestors(child, parent, self.n_nodes)

        self.source = np.isin(np.arange(self.n_nodes), network.source_node)
        self.is_turned, self.has_sources = bool(self.turn.any()), bool(self.source.any())
        sites = layout.pattern[:, : self.n_nodes]
        balance = sites[layout.constraints.site]
        self.constraint = np.flatnonzero(abs(balance) @ self.source == 0)
        voltages = np.flatnonzero(self.is_voltage)
        entries = (np.ones(len(voltages)), (voltages, self.node[voltages]))
        read = sites[phasors.site] + sparse.csr_array(entries, (self.n_phasors, self.n_nodes))
        measured = diagonal(1 / self.std) @ read @ self.basis
        exact = balance[self.constraint] @ self.basis
        # A constraint's weight changes no result. That of a typical meter rounds least.
        typical = np.median(_row_norms(measured)) or 1.0
        exact = diagonal(typical / np.maximum(_row_norms(exact), 1e-30)) @ exact
        self.matrix = stacked(measured, exact)
        self.owner = layout.constraints.owner[self.constraint]

    def _weigh(self) -> None:
        """Give each phasor one standard deviation, which no frame changes."""
        meters, (angle, magnitude) = self.layout.meters, self.phasors[:2]
        along = meters.std_dev[magnitude] * meters.scale[magnitude]
        per_length = np.minimum(np.radians(meters.std_dev[angle]), 1.0)
        weak = np.where(self.is_voltage, 0.0, _WEAK_CURRENT * along)
        length = np.where(self.is_voltage, 1.0, abs(meters.values * meters.scale)[magnitude])
        across = np.where(length >= weak, length * per_length, 0.0)
        # A table that only holds the places may leave the currents blank, or all zero. Too little
        # weight does less harm than too much, so they count as flowing at a usual voltage drop.
        blank = ~self.is_voltage & (np.isnan(length) | (not (length[~self.is_voltage] > 0).any()))
        series = abs(self.layout.network.series.ravel()[meters.terminal[magnitude[blank]]])
        across[blank] = _USUAL_DROP * series * np.minimum(per_length[blank], np.median(per_length))
        self.std = np.where(across**2 > 2 * along**2, np.hypot(along, across) / np.sqrt(2), along)
        self.noise = Noise((along / self.std) ** 2, per_length**2, (weak / self.std) ** 2)

    @cached_property
    def system(self) -> ComplexSystem:
        """The exact gain matrix."""
        return ComplexSystem(self.matrix, self.owner)

    def flat_profile(self, held: Mask) -> Complexes:
        """Return the variables of a state that is 1 pu at all nodes but the `held` ones."""
        return ((self.layout.parent[: self.n_nodes] < 0) & ~held) * np.exp(0.7j)

    def to_rows(self, marked: Mask) -> Mask:
        """Mark both rows of the table for each marked phasor."""
        return np.append(marked, False).take(self.of_row)

    @cached_property
    def of_row(self) -> Integers:
        """For each row of the table, its phasor, or the number of phasors."""
        phasor = np.full(len(self.layout.meters), self.n_phasors)
        phasor[self.phasors.angle] = phasor[self.phasors.magnitude] = np.arange(self.n_phasors)
        return phasor


def stacked(*parts: sparse.csr_array) -> sparse.csr_array:
    """Put complex matrices below one another."""
    matrix = sparse.csr_array(sparse.vstack(parts, format="csr", dtype=complex))
    matrix.sum_duplicates()
    return matrix


def diagonal(values: Floats | Complexes) -> sparse.csr_array:
    size = len(values)
    return sparse.csr_array((values, np.arange(size), np.arange(size + 1)), shape=(size, size))


def _row_norms(matrix: sparse.csr_array) -> Floats:
    return np.sqrt(abs(matrix).power(2) @ np.ones(matrix.shape[1]))


def _ancestors(child: Integers, parent: Integers, size: int) -> sparse.csr_array:
    """Return the matrix with ones where the column is the row's node or one above it."""
    step = sparse.csr_array((np.ones(len(child)), (child, parent)), shape=(size, size))
    total, further = diagonal(np.ones(size)), step
    while further.nnz:
        total, further = total + further, further @ step
    return total
