"""The standard deviations of flows and injections, from the sparse inverse of the gain matrix."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pp_robust_se.metering.layout import Layout, dc_susceptance
from pp_robust_se.numerics.kernel import Complexes, Floats, Integers
from pp_robust_se.numerics.sparse.gain import GainSystem, gather


class FlowStd(NamedTuple):
    """Standard deviations in MVA."""

    current: Floats  # (terminals,): of |I|, at 1 pu
    power: Floats  # (terminals,): of |S|
    part: Floats  # (parts, 2): of the P and Q of each part of an injection

    @classmethod
    def of(cls, layout: Layout, variance: Floats) -> FlowStd:
        """Name the variances of the rows of `flow_gradients`."""
        size = layout.network.ends.size
        current, power, part = np.split(np.sqrt(np.maximum(variance, 0.0)), [size, 2 * size])
        return cls(current, power, part.reshape(2, -1).T)


def flow_std(layout: Layout, system: GainSystem, state: Floats, dc: bool) -> FlowStd:
    """Read the standard deviations off a system that was factorized at `state`."""
    gradients = by_offsets(layout, flow_gradients(layout, state, dc))
    return FlowStd.of(layout, variances(system, gradients))


def by_offsets(layout: Layout, gradients: sparse.csr_array) -> sparse.csr_array:
    """Turn derivatives by the flattened state into those by the system's variables."""
    child, above = np.arange(layout.n_variables), np.arange(layout.n_variables)
    chains = []
    while len(child):  # a node's variable is only the offset from its parent
        chains.append(_matrix(np.ones(len(child)), child, above, (layout.n_variables,) * 2))
        child, above = child[layout.parent[above] >= 0], layout.parent[above]
        above = above[above >= 0]
    if len(chains) > 1:
        gradients = gradients @ sparse.kron(sum(chains), sparse.eye_array(2), format="csr")
    return gradients


def flow_gradients(layout: Layout, state: Floats, dc: bool = False) -> sparse.csr_array:
    """Differentiate all that `FlowStd` lists by the flattened state."""
    network, n_nodes, size = layout.network, layout.network.n_nodes, layout.n_variables
    voltage = np.exp(np.nan_to_num(state[:n_nodes]) @ np.array([1j, 1]))
    terminal = np.flatnonzero(np.repeat(network.active, 2))
    own, far = network.ends.ravel()[terminal], network.ends.ravel()[terminal ^ 1]
    near_y, far_y = network.terminal_admittance[terminal].T
    if dc:
        voltage, near_y = np.ones(n_nodes), -1j * dc_susceptance(network)[terminal // 2]
        far_y = -near_y

    def by_log_voltage(near: Complexes, other: Complexes) -> sparse.csr_array:
        """Return complex changes at the terminals, (terminals, 2 * variables)."""
        change = np.outer(np.append(near, other), [1j, 1]).ravel()
        column = (2 * np.append(own, far)[:, None] + np.arange(2)).ravel()
        row = np.repeat(np.tile(terminal, 2), 2)
        return _matrix(change, row, column, (network.ends.size, 2 * size))

    near, other = near_y * voltage[own], far_y * voltage[far]
    back, sent = voltage[own].conj(), voltage[own] * (near + other).conj()
    power = by_log_voltage(back * near, back * other).conj() + by_log_voltage(sent, 0 * sent)
    node, shape = np.arange(n_nodes), (n_nodes, 2 * size)
    shunts = _matrix(2 * abs(voltage) ** 2 * network.node_shunt.conj(), node, 2 * node + 1, shape)
    extra = np.arange(2 * len(layout.injections.free))
    extras = _matrix(
        1j ** (extra % 2), extra // 2, 2 * n_nodes + extra, (len(extra) // 2, 2 * size)
    )
    part = layout.injections.value @ sparse.vstack([-network.incidence @ power - shunts, extras])

    near = near - network.charging.ravel()[terminal] * voltage[own] * (not dc)
    along = np.exp(-1j * np.angle(near + other))
    current = by_log_voltage(along * near, along * other).real
    apparent = by_log_voltage(abs(back) * (along * near), abs(back) * along * other).real
    apparent += _matrix(abs(sent), terminal, 2 * own + 1, apparent.shape)
    if dc:
        current = apparent = power.real
    return sparse.csr_array(sparse.vstack([current, apparent, part.real, part.imag]))


def variances(system: GainSystem, rows: sparse.csr_array) -> Floats:
    """Return the diagonal of A inv(G) A', for sparse rows A over the flattened variables."""
    rows = sparse.csr_array(rows, copy=True)
    rows.eliminate_zeros()
    blocks = sparse.bsr_array(rows, blocksize=(1, 2))
    start, variable, coefficient = blocks.indptr, blocks.indices, blocks.data[:, 0]
    owner = np.repeat(np.arange(rows.shape[0]), np.diff(start))
    second, first = gather(start, owner)
    rank = system.rank[variable]
    lower = rank[second] >= rank[first]
    first, second = first[lower], second[lower]

    pattern, size = system.pattern, len(system.pattern.start) - 1
    keys = np.repeat(np.arange(size) * size, np.diff(pattern.start)) + pattern.row
    wanted = rank[first] * size + rank[second]
    entry = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
    inverse = system.selected_inverse()[entry]
    terms = np.einsum("ni,nij,nj->n", coefficient[second], inverse, coefficient[first])
    found: Any = np.bincount(owner[first], terms * (1 + (first != second)), rows.shape[0])
    for row in np.unique(owner[first[keys[entry] != wanted]]):  # no meter joins its variables
        span = slice(start[row], start[row + 1])
        found[row] = system.combination_covariance(
            variable[span], 0 * owner[span], coefficient[span]
        )[0, 0]
    return found


def _matrix(
    values: NDArray[Any], row: Integers, column: Integers, shape: tuple[int, int]
) -> sparse.csr_array:
    return sparse.csr_array((values, (row, column)), shape=shape)
