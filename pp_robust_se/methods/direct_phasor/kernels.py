"""One frame of a linear phasor estimate: from polar readings to node voltages.

Sparse matrices are rows of fixed length, or flat lists of multiply-adds. A grid's rows hold two or
three entries each, and loops of varying length would spend their time on mispredicted branches.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pp_robust_se.numerics.kernel import (
    Complexes,
    Floats,
    Indices,
    Integers,
    Mask,
    as_indices,
    helper,
    kernel,
)

# The Taylor series of sin(x) / x and of cos(x) in x^2. Up to pi / 4 they are exact to rounding.
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(9))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(9))


class Terms(NamedTuple):
    """The entries of a sparse complex matrix. An empty `imag` makes it a real one."""

    row: Indices
    column: Indices
    real: Floats
    imag: Floats

    @classmethod
    def of(cls, row: Any, column: Any, value: Any) -> Terms:
        """Build the arrays in the kernels' types."""
        imag = value.imag if np.iscomplexobj(value) else ()
        parts = (np.array(part, dtype=float) for part in (value.real, imag))
        return cls(as_indices(row), as_indices(column), *parts)


class Pairs(NamedTuple):
    """A sparse complex matrix whose rows mostly have two entries, as a branch's current does."""

    column: Indices  # (rows, 2)
    value: Complexes  # (rows, 2), padded with zeros
    rest: Terms

    @classmethod
    def of(cls, matrix: sparse.csr_array, rank: Integers) -> Pairs:
        """Split a matrix, and renumber its columns by `rank`."""
        row = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        place, column = np.arange(len(row)) - matrix.indptr[row], rank[matrix.indices]
        first = place < 2
        # Padding that all pointed at one variable would make each row wait for the last.
        columns = np.arange(2 * matrix.shape[0]).reshape(-1, 2) % len(rank)
        values = np.zeros(columns.shape, dtype=complex)
        columns[row[first], place[first]] = column[first]
        values[row[first], place[first]] = matrix.data[first]
        rest = Terms.of(row[~first], column[~first], matrix.data[~first])
        return cls(as_indices(columns), values, rest)


class Channels(NamedTuple):
    """Where a frame holds each phasor, and the factor that gives it unit variance."""

    magnitude: Indices
    angle: Indices  # the reading is in degrees
    scale: Floats


class Operator(NamedTuple):
    """The map from phasors z to variables x: L D L^H x = R^H z, in elimination order."""

    model: Pairs  # B: phasors, then constraints
    extra: Terms  # what R holds beyond the used rows' pairs
    lower: Terms  # L, in an order that suits a forward solve
    inverse_diagonal: Floats
    used: Mask  # per row of B
    passes: int  # more than one where rounding calls for iterative refinement
    rank: Indices  # of each node's variable
    offsets: Terms  # -1 at (node, its parent), parents first


class Work(NamedTuple):
    """Arrays that each frame overwrites."""

    polar: Floats  # (2, phasors)
    phasor: Complexes  # per row of B
    residual: Complexes  # per row of B
    step: Complexes  # per variable and multiplier
    total: Complexes
    voltage: Complexes  # per node


@helper
def _subtract(terms: Terms, x: Complexes, out: Complexes) -> None:
    """Subtract A x from `out`, first entry first. With ``out is x`` this is a forward solve."""
    row, column, real, imag = terms
    if len(imag):
        for p in range(len(row)):
            out[row[p]] -= complex(real[p], imag[p]) * x[column[p]]
    else:
        for p in range(len(row)):
            known = x[column[p]]
            out[row[p]] -= complex(real[p] * known.real, real[p] * known.imag)


@helper
def _subtract_adjoint(terms: Terms, x: Complexes, out: Complexes) -> None:
    """Subtract A^H x from `out`, last entry first. With ``out is x`` this is a backward solve."""
    row, column, real, imag = terms
    if len(imag):
        for back in range(len(row)):
            p = np.uint64(len(row) - 1 - back)
            out[column[p]] -= complex(real[p], -imag[p]) * x[row[p]]
    else:
        for back in range(len(row)):
            p = np.uint64(len(row) - 1 - back)
            known = x[row[p]]
            out[column[p]] -= complex(real[p] * known.real, real[p] * known.imag)


@helper
def _polynomial(c: tuple[float, ...], x: float) -> float:
    """Return c[0] + c[1] x + ... + c[8] x^8. As a loop, it would keep its caller from SIMD."""
    high = c[4] + x * (c[5] + x * (c[6] + x * (c[7] + x * c[8])))
    return c[0] + x * (c[1] + x * (c[2] + x * (c[3] + x * high)))


@kernel
def to_rectangular(channels: Channels, values: Floats, polar: Floats, phasor: Complexes) -> None:
    """Write a frame's scaled phasors to `phasor`; what is NaN counts as zero."""
    size, turns = polar[0], polar[1]
    for k in range(len(size)):
        size[k], turns[k] = values[channels.magnitude[k]], values[channels.angle[k]]
    for k in range(len(size)):  # no calls and no branches, so that it compiles to SIMD
        length, turn = size[k] * channels.scale[k], turns[k] / 360.0
        length, turn = (length if length == length else 0.0), (turn if turn == turn else 0.0)
        x = 0.5 * math.pi * (turn - np.rint(turn))  # a quarter of the angle
        sine, cosine = x * _polynomial(_SINE, x * x), _polynomial(_COSINE, x * x)
        sine, cosine = 2.0 * sine * cosine, 1.0 - 2.0 * sine * sine
        phasor[k] = complex(length * (1.0 - 2.0 * sine * sine), 2.0 * length * sine * cosine)


@kernel
def solve(operator: Operator, work: Work) -> float:
    """Fit `work.phasor`, fill the rest of `work`, and return the sum of the squared residuals."""
    _, phasor, residual, step, total, voltage = work
    used, (column, value, rest) = operator.used, operator.model
    for number in range(operator.passes):
        source = residual if number else phasor
        for j in range(len(step)):
            step[j] = 0j
        for k in range(len(used)):
            if used[k]:
                z = source[k]
                step[column[k, 0]] -= value[k, 0].conjugate() * z
                step[column[k, 1]] -= value[k, 1].conjugate() * z
        _subtract_adjoint(operator.extra, source, step)
        _subtract(operator.lower, step, step)
        for j in range(len(step)):
            pivot = -operator.inverse_diagonal[j]
            step[j] = complex(pivot * step[j].real, pivot * step[j].imag)
        _subtract_adjoint(operator.lower, step, step)
        for j in range(len(step)):
            total[j] = total[j] + step[j] if number else step[j]
        for k in range(len(used)):
            estimate = value[k, 0] * total[column[k, 0]] + value[k, 1] * total[column[k, 1]]
            residual[k] = phasor[k] - estimate
        _subtract(rest, total, residual)
    for node in range(len(voltage)):
        voltage[node] = total[operator.rank[node]]
    _subtract(operator.offsets, voltage, voltage)
    objective = 0.0
    for k in range(work.polar.shape[1]):
        objective += residual[k].real ** 2 + residual[k].imag ** 2 if used[k] else 0.0
    return objective


class Noise(NamedTuple):
    """The variances of scaled phasors, along and across their own direction."""

    along: Floats
    angle: Floats  # across, per squared length
    weak: Floats  # below this squared length, a phasor has no direction and its error is circular


@kernel
def spread(noise: Noise, phasor: Complexes, residual: Complexes, across: Floats) -> None:
    """Write the variances `across`, for the longer of each reading and its estimate."""
    for k in range(len(across)):
        estimate = phasor[k] - residual[k]
        square = max(phasor[k].real ** 2 + phasor[k].imag ** 2, estimate.real**2 + estimate.imag**2)
        across[k] = noise.along[k] if square < noise.weak[k] else noise.angle[k] * square


@kernel
def score(
    noise: Noise,
    phasor: Complexes,
    residual: Complexes,
    variance: Floats,
    limit: float,
    out: Floats,
) -> int:
    """Write each squared normalized residual to `out`, and count those above the `limit`.

    `variance` is that of the residuals under circular noise, and zero for a phasor that cannot be
    tested. The share min(variance, 1 / variance) of it is the phasor's own error, whose shape is
    known; the rest, which comes from the other phasors, is taken to be circular.
    """
    spread(noise, phasor, residual, out)
    for k in range(len(out)):
        own = min(variance[k], 1.0 / variance[k], 0.99)
        along, across = 1.0 + own * (noise.along[k] - 1.0), 1.0 + own * (out[k] - 1.0)
        z, r = phasor[k], residual[k]
        length, whole = z.real**2 + z.imag**2, r.real**2 + r.imag**2
        sideways = (r.imag * z.real - r.real * z.imag) ** 2 / max(length, 1e-200)
        square = ((whole - sideways) / along + sideways / across) / variance[k]
        out[k] = square if variance[k] > 0 else 0.0
    count = 0
    for k in range(len(out)):
        count += out[k] > limit
    return count


@kernel
def solve_frames(
    channels: Channels,
    operator: Operator,
    work: Work,
    noise: Noise,
    variance: Floats,
    limit: float,
    values: Floats,
    frames: Indices,
    voltage: Complexes,
    figures: Floats,
) -> None:
    """Write the `voltage` of some `frames`, and two `figures`: the objective and the `score`."""
    for frame in frames:
        to_rectangular(channels, values[frame], work.polar, work.phasor)
        figures[frame, 0] = solve(operator, work)
        for node in range(len(work.voltage)):
            voltage[frame, node] = work.voltage[node]
        if len(variance):
            figures[frame, 1] = score(
                noise, work.phasor, work.residual, variance, limit, work.polar[0]
            )
