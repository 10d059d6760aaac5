"""Largest normalized residual removal, a whole phasor at a time."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pp_robust_se.methods.direct_phasor import kernels
from pp_robust_se.methods.direct_phasor.gain import Factor
from pp_robust_se.methods.direct_phasor.kernels import Noise, Work
from pp_robust_se.numerics.kernel import Complexes, Floats, Integers, Mask

_BATCH = 24  # removals by rank-one updates, before a new factor
_UNRELATED = 1e-8  # a squared correlation that those updates may ignore
_RIVAL = 2 * np.log(100)  # an explanation that is at least a hundredth as likely stays in doubt


class Verdict(NamedTuple):
    """The factor without the rejected phasors, and one entry per phasor."""

    factor: Factor
    rejected: Mask
    suspect: Mask
    square: Floats  # of the normalized residual


def alarm_limit(n_phasors: int, false_alarm_rate: float) -> float:
    """Return the squared normalized residual that sound frames exceed at the given rate."""
    return 2 * float(np.log(n_phasors / false_alarm_rate))


def reject(start: Factor, work: Work, limit: float) -> Verdict:
    """Remove phasors until the rest agree, then readmit those that agree with the rest.

    `work` comes with the fit by `start`, and leaves with that by the verdict's factor.
    """
    model, factor = start.gain.model, start
    square = np.empty(model.n_phasors)
    rejected, readmitted, suspect = np.zeros((3, model.n_phasors), dtype=bool)
    if not kernels.score(model.noise, work.phasor, work.residual, start.variance, limit, square):
        return Verdict(start, rejected, suspect, square)

    phasor, rivals = work.phasor.copy(), {}
    while True:
        residual = factor.solve(phasor).residual
        variance = np.where(rejected, 1 + factor.leverage, factor.variance)
        kernels.score(model.noise, phasor, residual, variance, limit, square)
        found = _sweep(factor, phasor, residual, limit)
        back = rejected & ~readmitted & (square <= limit)
        if found:
            rivals.update(found)
            rejected[list(found)] = True
        elif back.any():
            readmitted |= back
            rejected &= ~back
        else:
            break
        used = start.used.copy()
        used[: model.n_phasors] &= ~rejected
        factor = start.gain.factor(used, start.held)
    for worst, others in rivals.items():
        if rejected[worst] and not rejected[others].all():
            suspect[worst] = suspect[others[~rejected[others]]] = True
    factor.solve(phasor)
    return Verdict(factor, rejected, suspect, square)


def _sweep(
    factor: Factor, phasor: Complexes, residual: Complexes, limit: float
) -> dict[int, Integers]:
    """Find up to a batch of bad phasors, each with the others that would explain its error too."""
    noise, count = factor.gain.model.noise, factor.gain.model.n_phasors
    used, unit = factor.used[:count], np.zeros_like(phasor)
    phasor, residual, variance = phasor[:count], residual[:count].copy(), factor.variance
    square, cleared = np.empty(count), np.zeros(count, dtype=bool)
    unused, columns = np.flatnonzero(~used), list[Complexes]()
    found: dict[int, Integers] = {}
    floor = 0.0  # below this, a residual may be what the updates left of a huge error
    kernels.score(noise, phasor, residual, variance, limit, square)
    while len(found) < _BATCH:
        loud = np.flatnonzero((square > limit) & ~cleared)
        if not len(loud):
            break
        worst = int(loud[np.argmax(abs(residual[loud]) ** 2 / variance[loud])])
        height = abs(residual[worst]) ** 2 / variance[worst]
        if height < floor:
            break
        # Its column of the residuals' covariance, given the removals so far.
        unit[worst] = 1.0
        column = factor.solve(unit).residual[:count].copy()
        unit[worst] = 0.0
        column[unused] = 0.0
        for earlier in columns:
            if abs(earlier[worst]) ** 2 > _UNRELATED * variance[worst]:
                column -= earlier[worst].conjugate() * earlier
        own = column[worst].real
        if own < 0.5 * variance[worst] or _exact(noise, phasor, residual, column, worst) <= limit:
            cleared[worst] = True
            continue

        near = np.flatnonzero(square > 0.25 * limit)
        fall = abs(residual[near]) ** 2 / variance[near]  # of the objective, without that phasor
        likely = fall > height - _RIVAL
        likely &= abs(column[near]) ** 2 > 0.5 * own * variance[near]
        residual -= column * (residual[worst] / own)
        column *= own**-0.5
        variance = factor.testable(variance - (column.real**2 + column.imag**2))
        variance[worst] = 0.0
        columns.append(column)
        floor = max(floor, 100 * _UNRELATED * height)
        kernels.score(noise, phasor, residual, variance, limit, square)
        found[worst] = near[likely & (near != worst) & (square[near] <= limit)]
    return found


def _exact(
    noise: Noise, phasor: Complexes, residual: Complexes, column: Complexes, k: int
) -> float:
    """Return a squared normalized residual with the true shape of every error that enters it.

    The residual is the sum of conj(column) times the errors. With P = E |r|^2 and Q = E r^2, the
    result is 2 (P |r|^2 - Re(conj(Q) r^2)) / (P^2 - |Q|^2).
    """
    share = column.real**2 + column.imag**2
    near = np.flatnonzero(share > 1e-6 * share[k])
    noise, across = Noise(*(part[near] for part in noise)), np.empty(len(near))
    kernels.spread(noise, phasor[near], residual[near], across)
    turned = column[near].conj() * np.exp(1j * np.angle(phasor[near]))
    p = 1.01 * (share[near] * (noise.along + across)).sum()  # 1 % for terms of second order
    q, r = (turned**2 * (noise.along - across)).sum(), residual[k]
    return float(2 * (p * abs(r) ** 2 - (q.conjugate() * r**2).real) / (p**2 - abs(q) ** 2))
