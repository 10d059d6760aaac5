"""LDL' with 2x2 blocks on a fixed pattern: factorization, solves and the selected inverse.

A factor is an array of blocks on a `FactorPattern`: L below the diagonal, the inverse of D on it.
A variable that is held, or whose pivot vanishes, gets zeros in that inverse, which takes it out of
every solve without changing the pattern.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from pp_robust_se.numerics.kernel import Floats, Integers, helper, kernel
from pp_robust_se.numerics.lanes import add_pair, pair, set_pair, where
from pp_robust_se.numerics.sparse.blocks import (
    ZERO,
    accumulate,
    elementwise,
    entries,
    load,
    minus,
    plus,
    product,
    store,
    sum_from,
    transpose,
)
from pp_robust_se.numerics.sparse.schedule import Schedule
from pp_robust_se.numerics.sparse.symbolic import FactorPattern


class Pivots(NamedTuple):
    """What is expected of each pivot, and what became of it."""

    sign: Floats  # (n,): +1 for a variable, -1 for a multiplier
    floor: Floats  # (n, 2): sign * pivot must exceed this; infinite for a held variable
    size: Floats  # (n, 2, 2), output: the two pivots, each along its row; zero if it did not


class Front(NamedTuple):
    front: Floats  # Z[S, S]
    given: Floats  # L[S, j]
    found: Floats  # Z[S, j]


def factorize(pattern: FactorPattern, schedule: Schedule, factor: Floats, pivots: Pivots) -> None:
    """Overwrite the matrix in `factor` with its factor."""

    def eliminate(spans: Integers) -> None:
        work = np.empty_like(pivots.size)
        for first, end in spans.tolist():
            eliminate_range(pattern, factor, pivots, work, first, end)

    def join(spans: Integers) -> None:
        for first, end in spans.tolist():
            join_components(pattern, factor, first, end)

    schedule.run_shares(eliminate)
    eliminate(schedule.top)
    schedule.run_shares(join)
    join(schedule.top)


@kernel
def eliminate_range(
    pattern: FactorPattern, factor: Floats, pivots: Pivots, work: Floats, begin: int, end: int
) -> None:
    """Factorize a range of columns. `work` is scratch of shape (n, 2, 2).

    A 2x2 pivot is nearly singular where one sharp row dominates it, and multiplying by its inverse
    would spoil later pivots. So the two components are eliminated one after the other.
    """
    start, row, left_start, left_column, left_entry = pattern
    for j in range(begin, end):
        for p in range(start[j], start[j + 1]):
            store(work, row[p], load(factor, p))
        for q in range(left_start[j], left_start[j + 1]):
            k, first = left_column[q], left_entry[q]
            right = elementwise(load(pivots.size, k), transpose(load(factor, first)))
            for p in range(first, start[k + 1]):
                i = row[p]
                store(work, i, minus(load(work, i), product(load(factor, p), right)))

        a, _, b, c = load(work, j)
        first_floor, second_floor = pair(pivots.floor, j)
        keep_first = pivots.sign[j] * a > first_floor
        u = where(keep_first, 1.0 / a, 0.0)
        ratio = b * u
        c -= ratio * b
        keep_second = pivots.sign[j] * c > second_floor
        v = where(keep_second, 1.0 / c, 0.0)
        a, c = where(keep_first, a, 0.0), where(keep_second, c, 0.0)
        store(pivots.size, j, (a, a, c, c))
        store(factor, start[j], (u, ratio, ratio, v))
        for p in range(start[j] + 1, start[j + 1]):
            w, x, y, z = load(work, row[p])
            store(factor, p, elementwise((w, x - ratio * w, y, z - ratio * y), (u, v, u, v)))


@kernel
def join_components(pattern: FactorPattern, factor: Floats, begin: int, end: int) -> None:
    """Put a range of eliminated columns into block form."""
    start = pattern.start
    for j in range(begin, end):
        u, ratio, _, v = load(factor, start[j])
        store(factor, start[j], (u + ratio * ratio * v, -ratio * v, -ratio * v, v))
        for p in range(start[j] + 1, start[j + 1]):
            store(factor, p, product(load(factor, p), (1.0, 0.0, -ratio, 1.0)))


@kernel
def solve(pattern: FactorPattern, factor: Floats, x: Floats) -> float:
    """Overwrite the right-hand side b in `x`, of shape (n, 2), with the solution.

    Returns b' x.
    """
    start, row = pattern.start, pattern.row
    energy = 0.0
    for j in range(len(start) - 1):
        u, v = pair(x, j)
        for p in range(start[j] + 1, start[j + 1]):
            a, b, c, d = load(factor, p)
            y, z = pair(x, row[p])
            set_pair(x, row[p], (y - a * u - b * v, z - c * u - d * v))
        a, b, c, d = load(factor, start[j])
        y, z = a * u + b * v, c * u + d * v
        set_pair(x, j, (y, z))
        energy += u * y + v * z
    for j in range(len(start) - 2, -1, -1):
        total = sum_from(ZERO)
        for p in range(start[j] + 1, start[j + 1]):
            u, v = pair(x, row[p])
            total = accumulate(total, elementwise(load(factor, p), (u, u, v, v)))
        a, b, c, d = entries(total)
        add_pair(x, j, (-(a + c), -(b + d)))
    return energy


def invert(pattern: FactorPattern, schedule: Schedule, factor: Floats) -> Floats:
    """Return the inverse's entries on the factor's pattern."""
    inverse, longest = np.empty_like(factor), int(np.diff(pattern.start).max(initial=0))

    def fill(spans: Integers) -> None:
        sizes = longest * (longest + 1) // 2, longest, longest
        scratch = Front(*(np.empty((size, 2, 2)) for size in sizes))
        for first, end in spans[::-1].tolist():
            invert_range(pattern, factor, inverse, scratch, first, end)

    fill(schedule.top)
    schedule.run_shares(fill)
    return inverse


@kernel
def invert_range(
    pattern: FactorPattern,
    factor: Floats,
    inverse: Floats,
    scratch: Front,
    begin: int,
    end: int,
) -> None:
    """Write a range of columns of the `inverse`, by Takahashi's recurrence.

    With S the rows below the diagonal of column j: Z[S, j] = -Z[S, S] L[S, j], and
    Z[j, j] = inv(D[j]) - L[S, j]' Z[S, j]. The `front` holds a triangle of Z[S, S], packed from the
    last row up, so that within a supernode it only grows by the column just made.
    """
    start, row = pattern.start, pattern.row
    (front, given, found), one = scratch, np.uint64(1)
    for j in range(end - 1, begin - 1, -1):
        last, count = start[j + 1] - one, start[j + 1] - start[j] - one
        follows = count > 0 and j + 1 < end and row[start[j] + one] == j + 1
        if not (follows and start[j + 2] - start[j + 1] == count):
            _gather_front(pattern, inverse, last, count, front)
        at = np.uint64(0)
        for a in range(count):
            own, upper, lower = load(factor, last - a), sum_from(ZERO), sum_from(ZERO)
            store(given, a, own)
            for b in range(a):
                known, other = load(front, at + b), load(given, b)
                store(found, b, minus(load(found, b), product(known, own)))
                w, x, y, z = known
                upper = accumulate(upper, elementwise((w, w, y, y), other))
                lower = accumulate(lower, elementwise((x, x, z, z), other))
            u, v = entries(upper), entries(lower)
            total = plus((u[0], u[1], v[0], v[1]), (u[2], u[3], v[2], v[3]))
            store(found, a, minus(minus(ZERO, total), product(load(front, at + a), own)))
            at += a + one
        taken = sum_from(ZERO)
        for a in range(count):
            done = load(found, a)
            store(inverse, last - a, done)
            store(front, at + a, done)
            taken = accumulate(taken, product(transpose(load(given, a)), done))
        corner = minus(load(factor, start[j]), taken)
        cross = 0.5 * (corner[1] + corner[2])
        store(inverse, start[j], (corner[0], cross, cross, corner[3]))
        store(front, at + count, (corner[0], cross, cross, corner[3]))


@helper
def _gather_front(
    pattern: FactorPattern, inverse: Floats, last: Any, count: Any, front: Floats
) -> None:
    """Copy Z[S, S] to the `front`, for the `count` rows that end at the entry `last`."""
    start, row = pattern.start, pattern.row
    one, at = np.uint64(1), np.uint64(0)
    for a in range(count):
        p = start[row[last - a] + one] - one
        for b in range(a + one):
            while row[p] != row[last - b]:
                p -= one
            store(front, at + b, load(inverse, p))
            p -= one
        at += a + one
