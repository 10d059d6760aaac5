"""The standard deviations of phase voltages and currents, also where the model has no node."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pp_robust_se.fitting.uncertainty import FlowStd, by_offsets, variances
from pp_robust_se.grid.phases.network import TO_PHASES, TO_SEQUENCES
from pp_robust_se.metering.phases.layout import PhaseLayout
from pp_robust_se.numerics.kernel import Complexes, Floats, Integers
from pp_robust_se.numerics.sparse.gain import GainSystem


def phase_std(layout: PhaseLayout, system: GainSystem, state: Floats) -> tuple[Floats, FlowStd]:
    """Return them for the phases of the balanced network's nodes, as `node_std`, and terminals."""
    network, balanced = layout.network, layout.network.balanced
    reduction, n_nodes = network.reduction, network.n_phase_nodes
    voltage = np.exp(np.nan_to_num(state[:n_nodes]) @ np.array([1j, 1]))
    near, far = balanced.ends.ravel(), balanced.ends[:, ::-1].ravel()
    by_state = sparse.kron(sparse.diags_array(voltage), np.array([[1j, 1]]), format="csr")
    by_state.resize((n_nodes, 2 * layout.n_variables))

    def std(gradients: sparse.csr_array) -> Floats:
        return np.sqrt(np.maximum(variances(system, by_offsets(layout, gradients)), 0.0))

    nodes = _in_phases(reduction.weights, reduction.anchors, n_nodes // 3)
    relative = sparse.diags_array(1 / (nodes @ voltage)) @ nodes @ by_state
    ends = np.maximum(np.column_stack([near, far]), 0)
    currents = _in_phases(network.sequences, ends, balanced.n_nodes) @ nodes
    along = sparse.diags_array(np.exp(-1j * np.angle(currents @ voltage)))
    current = std((along @ currents @ by_state).real)
    return (
        np.column_stack([std(relative.imag), std(relative.real)]),
        FlowStd(current, current, np.zeros((0, 2))),
    )


def _in_phases(weights: Complexes, columns: Integers, width: int) -> sparse.csr_array:
    """Turn rows with two entries in each sequence, (3, rows, 2), into a matrix between phases."""
    blocks = np.einsum("ks,sn,sj->nkj", TO_PHASES, weights.reshape(3, -1), TO_SEQUENCES)
    start, shape = 2 * np.arange(len(columns) + 1), (3 * len(columns), 3 * width)
    return sparse.csr_array(sparse.bsr_array((blocks, columns.ravel(), start), shape=shape))
