"""A network with a node for each bus and phase."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import spsolve

from pp_robust_se.grid.branches import Net
from pp_robust_se.grid.network import Network
from pp_robust_se.grid.phases.reduction import Reduction, admittance_matrix
from pp_robust_se.grid.phases.sequences import branch_sequences, source_sequences
from pp_robust_se.grid.shunts import Shunts
from pp_robust_se.numerics.kernel import Complexes, Floats, Integers, Mask, wrap

PHASES = ("a", "b", "c")
PHASE_ANGLES = np.radians([0.0, -120.0, 120.0])
TO_PHASES = np.exp(1j * np.outer(PHASE_ANGLES, np.arange(3)))  # (phases, sequences)
TO_SEQUENCES = TO_PHASES.conj().T / 3


def unfolded(positions: Integers) -> Integers:
    """Give each of some buses, nodes or elements its three numbers, (..., 3); -1 stays."""
    positions = np.asarray(positions)[..., None]
    return np.where(positions >= 0, 3 * positions + np.arange(3), -1)


def _by_terminal(by_end: Any) -> Any:
    """Turn (branches, 2, phases, ...) into (terminals, ...) of the branches' single phases."""
    return np.swapaxes(by_end, 1, 2).reshape(-1, *by_end.shape[3:])


class PhaseNetwork(Network):
    """The three-phase model, in the shape of a balanced one of three times the size.

    Phase k of a bus, node, branch or element n has the number 3 n + k. Admittances are in MVA per
    phase at 1 pu. Nodes that the `Reduction` takes out count as -1 and their branches as inactive,
    so voltages come from `bus_voltages`. After the net's branches come the equivalent ones.

    Each slack is a further node that holds its bus's positive-sequence voltage, and three *ties*
    lead from there to the phases. They are the last branches and carry nothing. The "current" of a
    tie's first terminal is zero if the source is balanced behind its sequence impedances.

    Attributes
    ----------
    sequences : (3, terminals, 2)
        The admittances of the balanced network's terminals.
    reduction : Reduction
    n_phase_nodes : int
        The nodes before the slacks.
    ties : (3 * slacks,)
        Their first terminals.
    coupling : sparse (terminals, nodes)
        The currents in terms of the voltages. `terminal_admittance` is left at zero.
    matrices, sources
        Each sequence's matrix of the kept nodes; those with a slack, and its admittances.
    no_load : (nodes,)
        The logarithms of the voltages without load.
    """

    def __init__(self, net: Net, balanced: Network, passive: Mask) -> None:
        self._balanced, self.sequences = balanced, branch_sequences(net, balanced)
        slack, first = np.unique(balanced.slack_node, return_index=True)
        slack, first = slack[np.argsort(first)], np.sort(first)
        self.reduction = reduction = Reduction(balanced, self.sequences, passive)
        kept, number = reduction.kept, reduction.number
        self.n_phase_nodes = 3 * int(kept.sum())
        self.n_nodes = self.n_phase_nodes + len(slack)
        self.slack_node = self.n_phase_nodes + np.arange(len(slack))
        self.slack_angle = balanced.slack_angle[first]
        self.island = np.append(np.repeat(balanced.island[kept], 3), balanced.island[slack])
        self.main_slack = np.unique(balanced.island[slack], return_index=True)[1]
        self.inner = self._by_node(balanced.inner)
        self.node_shunt = self._by_node(balanced.node_shunt / 3)
        self.star_node = self.source_node = np.zeros(0, dtype=np.int64)
        self.source_vm, self.steered = np.zeros(0), balanced.steered
        self._unfold_buses()

        ends = number[np.vstack([balanced.ends, reduction.ends])]
        active = np.append(balanced.active, np.ones(len(reduction.ends), bool))
        active &= (ends >= 0).all(axis=1)
        admittance = (
            np.hstack([self.sequences, reduction.admittance]) * np.repeat(active, 2)[:, None]
        )
        self._unfold_branches(ends, active, admittance, number[slack])
        source = source_sequences(net, balanced)[:, slack]
        matrices = [
            admittance_matrix(
                ends[active], one[np.repeat(active, 2)], balanced.node_shunt[kept] / 3
            )
            for one in admittance
        ]
        self.coupling = self._couple(ends, active, admittance, matrices, number[slack], source)
        self.matrices, self.sources = matrices, (number[slack], source)
        self.no_load = self._no_load(matrices[1], number[slack])

    @property
    def balanced(self) -> Network:
        """The network with one node for all phases, before the reduction."""
        return self._balanced

    def _by_node(self, by_balanced_node: Any) -> Any:
        """Repeat something for the phases of the kept nodes, with zeros for the slacks."""
        phases = np.repeat(by_balanced_node[self.reduction.kept], 3)
        return np.append(phases, np.zeros(len(self.slack_node), dtype=phases.dtype))

    def _unfold_buses(self) -> None:
        balanced = self.balanced
        self.bus_labels = pd.MultiIndex.from_product(
            [balanced.bus_labels, PHASES], names=["bus", "phase"]
        )
        self.bus_node = unfolded(self.reduction.number[balanced.bus_node]).ravel()
        ends = unfolded(balanced.coupler_ends)
        self.coupler_ends = np.swapaxes(ends, 1, 2).reshape(-1, 2)
        self.bus_kv = np.repeat(balanced.bus_kv, 3)
        self.bus_in_service = np.repeat(balanced.bus_in_service, 3)
        self.bus_shunt = np.repeat(balanced.bus_shunt / 3, 3)
        self.shunt_elements = {
            table: Shunts(unfolded(bus).ravel(), np.repeat(admittance / 3, 3))
            for table, (bus, admittance) in balanced.shunt_elements.items()
        }

    def _unfold_branches(
        self, ends: Integers, active: Mask, admittance: Complexes, slack: Integers
    ) -> None:
        balanced = self.balanced
        ties = np.column_stack([np.repeat(self.slack_node, 3), unfolded(slack).ravel()])
        self.ends = np.vstack([_by_terminal(unfolded(ends)).reshape(-1, 2), ties])
        self.active = np.append(np.repeat(active, 3), np.ones(len(ties), dtype=bool))
        self.ties = 2 * (3 * len(ends) + np.arange(len(ties)))
        self.rows = {name: slice(3 * s.start, 3 * s.stop) for name, s in balanced.rows.items()}
        self.labels = {name: np.repeat(labels, 3) for name, labels in balanced.labels.items()}

        def padded(by_end: Any, filler: Any) -> Any:
            known = _by_terminal(by_end.reshape(-1, 2, 3))
            return np.append(known, np.full(self.ends.size - len(known), filler))

        self.terminal_bus = padded(unfolded(balanced.terminal_bus), -1)
        kv = np.ones(balanced.n_nodes + 1)
        kv[balanced.ends.ravel()], kv[balanced.bus_node] = balanced.terminal_kv, balanced.bus_kv
        self.terminal_kv = padded(np.repeat(balanced.terminal_kv, 3), 0.0)
        added = self.terminal_kv == 0
        self.terminal_kv[added] = self._by_node(kv[:-1])[self.ends.ravel()[added]]
        self.terminal_kv[self.ties] = self.terminal_kv[self.ties + 1]
        self.open = padded(np.repeat(balanced.open, 3), False)

        # For the search for stiff branches, dead ends and ties count as usual ones.
        series = np.repeat(-admittance[1, :, 1].reshape(-1, 2), 3, axis=0)
        real = np.repeat(active & (ends[:, 0] != ends[:, 1]), 3)
        usual = np.median(abs(series[real])) if real.any() else 1.0
        self.series = np.full(self.ends.shape, usual, dtype=complex)
        self.series[: len(real)][real] = series[real]
        self.shunt, self.charging = np.zeros((2, *self.ends.shape), dtype=complex)
        leak = abs(admittance.sum(axis=2)).max(axis=0).reshape(-1, 2)  # the most of any sequence
        self.shunt[: len(real)] = np.repeat(leak, 3, axis=0)
        self.shunt[abs(self.shunt) < 1e-9 * abs(self.series)] = 0.0
        self.tap = np.ones(len(self.ends), dtype=complex)

    def _couple(
        self,
        ends: Integers,
        active: Mask,
        admittance: Complexes,
        matrices: list[sparse.csr_array],
        slack: Integers,
        source: Complexes,
    ) -> sparse.csr_array:
        terminal = np.flatnonzero(np.repeat(active, 2))
        row = np.repeat(6 * (terminal // 2) + terminal % 2, 2)
        column = np.column_stack([ends.ravel()[terminal], ends.ravel()[terminal ^ 1]]).ravel()
        values = admittance[:, terminal].reshape(3, -1)

        # In the zero and negative sequence, the source takes what its node's branches do not. In
        # the positive one, the node has the slack's voltage.
        scale = abs(source[1]) + abs(matrices[1].diagonal()[slack])
        rows, columns, by_sequence = [row, self.ties[::3]], [column, slack], [values, source.copy()]
        by_sequence[1][1] = scale
        for sequence in (0, 2):
            drawn = matrices[sequence][slack].tocoo()
            rows.append(self.ties[::3][drawn.row])
            columns.append(drawn.col)
            by_sequence.append(np.outer(np.arange(3) == sequence, drawn.data))
        blocks = np.einsum("ks,sn,sj->nkj", TO_PHASES, np.hstack(by_sequence), TO_SEQUENCES)
        row = np.concatenate(rows)[:, None, None] + 2 * np.arange(3)[:, None]
        column = unfolded(np.concatenate(columns))[:, None, :]
        row, column = np.broadcast_arrays(row, column)
        places = np.append(row, self.ties), np.append(column, np.repeat(self.slack_node, 3))
        entries = np.append(blocks, -np.outer(scale, TO_PHASES[:, 1]))
        return sparse.csr_array((entries, places), shape=(self.ends.size, self.n_nodes))

    def _no_load(self, matrix: sparse.csr_array, slack: Integers) -> Complexes:
        guess = self.balanced.idle_angle[self.reduction.kept]
        voltage = np.zeros(len(guess), dtype=complex)
        voltage[slack] = np.exp(1j * self.slack_angle)
        if len(rest := np.flatnonzero(voltage == 0)):
            rows = matrix[rest]
            voltage[rest] = spsolve(sparse.csc_matrix(rows[:, rest]), -(rows @ voltage))
        logarithm = np.log(abs(voltage)) + 1j * (guess + wrap(np.angle(voltage) - guess))
        return np.append(logarithm[:, None] + 1j * PHASE_ANGLES, 1j * self.slack_angle)

    @cached_property
    def terminal_admittance(self) -> Complexes:
        """Zeros: see `coupling`."""
        return np.zeros((self.ends.size, 2), dtype=complex)

    @cached_property
    def incidence(self) -> sparse.csr_array:
        """Nodes by terminals: 1 where an active terminal, other than a tie's, is at the node."""
        terminal = np.flatnonzero(np.repeat(self.active, 2)[: self.ties[0]])
        entries = (np.ones(len(terminal)), (self.ends.ravel()[terminal], terminal))
        return sparse.csr_array(entries, shape=(self.n_nodes, self.ends.size))

    @cached_property
    def idle_angle(self) -> Floats:
        """Each node's angle without load."""
        return self.no_load.imag

    def flows(self, voltage: Complexes) -> Complexes:
        """Return the MVA into each terminal, (branches, 2). Inactive branches carry zero."""
        at = np.where(self.active[:, None], voltage[self.ends], 0.0)
        return at * (self.coupling @ voltage).conj().reshape(-1, 2)

    def sequence_voltages(self, state: Floats) -> Complexes:
        """Return (..., 3, nodes) for all the balanced network's nodes, from states (..., n, 2)."""
        phases = state[..., : self.n_phase_nodes, :]
        voltage = np.exp(phases[..., 1] + 1j * phases[..., 0]).reshape(*state.shape[:-2], -1, 3)
        return self.reduction.expand(TO_SEQUENCES @ np.swapaxes(voltage, -1, -2))

    def bus_voltages(self, state: Floats) -> Complexes:
        """Return the phase voltages, (..., buses, 3), of states; NaN at dead buses."""
        node = self.balanced.bus_node
        voltage = np.swapaxes(TO_PHASES @ self.sequence_voltages(state), -1, -2)[..., node, :]
        voltage[..., node < 0, :] = np.nan
        return voltage

    def terminals_at(self, state: Floats) -> tuple[Complexes, Complexes]:
        """Return voltages and currents at the balanced network's terminals: (..., terminals, 3)."""
        balanced, voltage = self.balanced, self.sequence_voltages(state)
        node, active = balanced.ends.ravel(), np.repeat(balanced.active, 2)
        near, far = (
            np.where(active, voltage[..., at], 0.0) for at in (node, balanced.ends[:, ::-1].ravel())
        )
        current = self.sequences[..., 0] * near + self.sequences[..., 1] * far
        return np.swapaxes(TO_PHASES @ near, -1, -2), np.swapaxes(TO_PHASES @ current, -1, -2)

    def node_voltages(self, net: Net, suffix: str = "") -> Complexes | None:
        """Read the voltages from ``res_bus_3ph`` or its estimate; None if a live bus has none."""
        table = net.get("res_bus_3ph" + suffix)
        if table is None or not len(table):
            return None
        rows = table.reindex(self.balanced.bus_labels)
        vm = rows[[f"vm_{phase}_pu" for phase in PHASES]].to_numpy(float).ravel()
        va = rows[[f"va_{phase}_degree" for phase in PHASES]].to_numpy(float).ravel()
        live = self.bus_node >= 0
        if not ((vm[live] > 0) & np.isfinite(va[live])).all():
            return None
        voltage = np.exp(self.no_load)
        voltage[self.bus_node[live]] = (vm * np.exp(1j * np.radians(va)))[live]
        at_slacks = voltage[self.ends.ravel()[self.ties + 1]].reshape(-1, 3)
        voltage[self.slack_node] = at_slacks @ TO_SEQUENCES[1]
        return voltage

    def buses_at(self, nodes: Mask) -> list[Any]:
        """Return the labels of the buses whose voltages depend on the marked nodes."""
        kept = np.asarray(nodes[: self.n_phase_nodes].reshape(-1, 3).any(axis=1))
        return self.balanced.buses_at(kept[self.reduction.anchors].any(axis=1))
