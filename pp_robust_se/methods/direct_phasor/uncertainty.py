"""The error of the estimate, for the noise as it is rather than as the weights assume."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pp_robust_se.fitting.uncertainty import FlowStd, flow_gradients, variances
from pp_robust_se.methods.direct_phasor import kernels
from pp_robust_se.methods.direct_phasor.gain import ApproximateGain, Factor
from pp_robust_se.numerics.kernel import Complexes, Floats

_STEP = 0.02  # the largest relative change of a weight in the central difference
_TOLERANCE = 1e-4  # of that difference's rounding error


def standard_deviations(factor: Factor, values: Floats, state: Floats) -> tuple[Floats, FlowStd]:
    """Return those of the angles and of ln |V|, (nodes, 2), and those of the flows."""
    model, count = factor.gain.model, factor.gain.model.n_phasors
    work, _ = factor.fit(values)
    across = np.empty(count)
    kernels.spread(model.noise, work.phasor, work.residual, across)
    used = factor.used[:count, None]
    variance = np.where(used, np.column_stack([model.noise.along, across]), 1.0)
    direction, voltage = np.exp(1j * np.angle(work.phasor[:count])), work.voltage.copy()
    step = _STEP / max(abs(variance - 1).max(), 1.0)
    flows = _rectangular(flow_gradients(model.layout, state), voltage)
    if isinstance(factor.gain, ApproximateGain) or factor.raw_error > _TOLERANCE * step:
        total, skew, spread = _phasor_by_phasor(factor, variance, direction, flows)
    else:
        total, skew, spread = _sandwich(factor, variance, direction, step, flows)
    with np.errstate(all="ignore"):
        mean, half_gap = 0.5 * total / abs(voltage) ** 2, 0.5 * (skew / voltage**2).real
    nodes = np.sqrt(np.maximum(np.column_stack([mean - half_gap, mean + half_gap]), 0.0))
    return nodes, FlowStd.of(model.layout, spread)


def _rectangular(gradients: sparse.csr_array, voltage: Complexes) -> sparse.csr_array:
    """Turn gradients by the angles and ln |V| into those by the real and imaginary parts."""
    inverse = 1 / np.where(abs(voltage) > 0, voltage, 1.0)
    blocks = np.array([[inverse.imag, inverse.real], [inverse.real, -inverse.imag]])
    node = np.arange(len(voltage) + 1)
    change = sparse.bsr_array((blocks.transpose(2, 0, 1), node[:-1], node))
    return sparse.csr_array(gradients[:, : 2 * len(voltage)] @ change)


def _sandwich(
    factor: Factor, variance: Floats, direction: Complexes, step: float, flows: sparse.csr_array
) -> tuple[Floats, Complexes, Floats]:
    """Return E |e|^2 and E e^2 of each node's error e, whose covariance is inv(G) M inv(G).

    M = B' C B holds the true covariance C. The product is inv(G) less the derivative of
    inv(G + t (M - G)) at t = 0, so two sparse selected inverses give its diagonal.
    The last array holds the variances of the `flows`.
    """
    model, system = factor.gain.model, factor.gain.system
    excess = np.zeros((len(factor.used), 2))
    excess[: model.n_phasors] = variance - 1
    turn = np.ones(len(factor.used), dtype=complex)
    turn[: model.n_phasors] = direction.conj()
    covariance = np.zeros((model.n_nodes, 2, 2))
    flows = flows @ sparse.kron(abs(model.basis), sparse.eye_array(2), format="csr")
    spread = np.zeros(flows.shape[0])
    for t in (step, -step):
        system.factorize(factor.used[:, None] * (1 + t * excess), factor.held, turn)
        inverse = system.blocks.variable_covariance()
        for node in model.offsets.row:  # its voltage is the sum of a chain of variables
            chain = model.basis.indices[model.basis.indptr[node] : model.basis.indptr[node + 1]]
            part = np.tile([0, 1], len(chain))
            combination = np.repeat(chain, 2), part, np.eye(2)[part]
            inverse[node] = system.blocks.combination_covariance(*combination)
        covariance += (0.5 - 0.5 / t) * inverse
        spread += (0.5 - 0.5 / t) * variances(system.blocks, flows)
    (real, cross), (_, imag) = covariance.transpose(1, 2, 0)
    return real + imag, real - imag + 2j * cross, spread


def _phasor_by_phasor(
    factor: Factor, variance: Floats, direction: Complexes, flows: sparse.csr_array
) -> tuple[Floats, Complexes, Floats]:
    """Return the same by one solve per phasor, and with the bias of a real gain matrix."""
    model, work = factor.gain.model, factor.gain.work
    voltage = work.voltage.copy()
    bias = factor.solve(model.matrix @ work.total[factor.operator.rank]).voltage
    bias = bias - voltage
    total, skew = bias.real**2 + bias.imag**2, bias**2
    spread = (flows @ bias.view(float)) ** 2
    unit = np.zeros(len(factor.used), dtype=complex)
    for k in np.flatnonzero(factor.used[: model.n_phasors]):
        unit[k] = direction[k]
        response = factor.solve(unit).voltage
        unit[k] = 0.0
        total += (variance[k, 0] + variance[k, 1]) * (response.real**2 + response.imag**2)
        skew += (variance[k, 0] - variance[k, 1]) * response**2
        for part, turn in zip(variance[k], (1, 1j), strict=True):
            spread += part * (flows @ (turn * response).view(float)) ** 2
    return total, skew, spread
