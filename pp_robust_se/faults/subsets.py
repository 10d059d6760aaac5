"""The best subset of a few rows to reject, while the rest of the grid keeps its say.

In units of standard deviations, let r be the rows' residuals in the current fit, and M their block
of H inv(G) H'. Let s be +1 for a row inside the fit and -1 for one outside. Moving row k across
changes the sum of squares by -r[k]^2 / d, with d = s[k] - M[k, k], and gives

    r += M[k] r[k] / d        M += M[k] M[k]' / d

exactly, for a linear model. Each rejected row is charged a fixed `price` instead of its square, so
the objective is a trimmed sum of squares that chooses how many rows to trim.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pp_robust_se.numerics.kernel import Floats, Integers, Mask, helper, kernel

UNTESTABLE = 1e-6  # a residual with less variance than this, per unit of its row's, shows nothing
USUAL_ERROR = 40.0  # standard deviations: gross errors up to this size are equally likely


class Subset(NamedTuple):
    """A choice of rows, with the fit that goes with it."""

    hat: Floats  # M
    residual: Floats
    side: Floats  # s
    column: Floats  # scratch

    @classmethod
    def of(cls, hat: Floats, residual: Floats, inside: Mask) -> Subset:
        """Start from a fit. The arrays are copied."""
        return cls(hat.copy(), residual.copy(), np.where(inside, 1.0, -1.0), np.empty(len(inside)))


@kernel
def surcharge(residual: Floats, side: Floats) -> float:
    """Return the extra price of rejected rows with unusually large errors.

    Their likelihood is taken to fall with the square of their size. Without this, one bad
    voltage is as well explained by a few absurd flows.
    """
    total = 0.0
    for k in range(len(side)):
        if side[k] < 0:
            total += _surcharge(residual[k])
    return total


@helper
def _surcharge(error: float) -> float:
    return 4 * np.log(abs(error) / USUAL_ERROR) if abs(error) > USUAL_ERROR else 0.0


@kernel
def single_gains(
    residual: Floats, sensitivity: Floats, inside: Mask, price: float, gain: Floats
) -> None:
    """Write what moving each row alone across would `gain`. Its `sensitivity` is |d|."""
    for k in range(len(gain)):
        gain[k] = -price
        if sensitivity[k] > UNTESTABLE:
            error = residual[k] / sensitivity[k] if inside[k] else residual[k]
            gain[k] = residual[k] ** 2 / sensitivity[k] - price - _surcharge(error)
            gain[k] *= 1.0 if inside[k] else -1.0


@helper
def _change(subset: Subset, k: int, price: float) -> float:
    """Return what moving row k across adds to the objective; infinity if it cannot leave."""
    d = subset.side[k] - subset.hat[k, k]
    if subset.side[k] > 0 and d <= UNTESTABLE:
        return np.inf
    return subset.side[k] * price - subset.residual[k] ** 2 / d


@helper
def _own_surcharge(subset: Subset, k: int) -> float:
    """Return what moving row k across adds to its own surcharge."""
    if subset.side[k] < 0:
        return -_surcharge(subset.residual[k])
    return _surcharge(subset.residual[k] / (1 - subset.hat[k, k]))


@helper
def _move(subset: Subset, k: int) -> None:
    hat, residual, side, column = subset
    d = side[k] - hat[k, k]
    pull = residual[k]
    for i in range(len(side)):
        column[i] = hat[k, i]
    for i in range(len(side)):
        share = column[i] / d
        residual[i] += share * pull
        for j in range(len(side)):
            hat[i, j] += share * column[j]
    side[k] = -side[k]


@helper
def _descend(subset: Subset, price: float, kept: int) -> float:
    """Make the best single move while one helps, never moving row `kept`.

    Returns the change of the objective without the surcharges.
    """
    total = 0.0
    for _ in range(4 * len(subset.side)):
        best, least = -1, -1e-6
        for k in range(len(subset.side)):
            change = _change(subset, k, price)
            if change < least or subset.side[k] < 0:
                change += _own_surcharge(subset, k)
            if change < least and k != kept:
                best, least = k, change
        if best < 0:
            break
        total += _change(subset, best, price)
        _move(subset, best)
    return total


@helper
def _copy(source: Subset, target: Subset) -> None:
    for i in range(len(source.side)):
        target.residual[i], target.side[i] = source.residual[i], source.side[i]
        for j in range(len(source.side)):
            target.hat[i, j] = source.hat[i, j]


@kernel
def search(
    start: Subset, trial: Subset, price: float, samples: Mask, sides: Floats, cost: Floats
) -> None:
    """Make candidate fits, and let each descend until it holds just the rows that agree with it.

    Candidate 0 descends from `start`, which it overwrites. Candidate 1 + k trusts row k, if that
    one was rejected. The others begin with a row of `samples`, (samples, rows), plus whatever
    rows observability needs. Writes each one's `sides` and `cost`, its change of the objective;
    the cost of a candidate that was not made is infinite.
    """
    size = len(start.side)
    first = -surcharge(start.residual, start.side)
    first += _descend(start, price, -1)
    for candidate in range(len(cost)):
        k = candidate - 1
        cost[candidate] = np.inf
        if 0 <= k < size and start.side[k] > 0:
            continue
        _copy(start, trial)
        total = first
        if 0 <= k < size:
            total += _change(trial, k, price)
            _move(trial, k)
            total += _descend(trial, price, k)
        elif k >= size:
            for wanted in (True, False):
                for i in range(size):
                    is_due = samples[k - size, i] == wanted and (trial.side[i] > 0) != wanted
                    if is_due and (wanted or 1 - trial.hat[i, i] > 1e-3):
                        total += _change(trial, i, price)
                        _move(trial, i)
        total += _descend(trial, price, -1)
        cost[candidate] = total + surcharge(trial.residual, trial.side)
        for i in range(size):
            sides[candidate, i] = trial.side[i]


@kernel
def greedy_moves(subset: Subset, price: float, order: Integers) -> int:
    """Move rows one at a time, each at most once, always the best; `order` comes filled with -1.

    Writes the rows to `order` and returns their number.
    """
    count = 0
    while True:
        best, least = -1, 0.0
        for k in range(len(order)):
            change = _change(subset, k, price)
            for i in range(count):
                if order[i] == k:
                    change = np.inf
            if change < least:
                best, least = k, change
        if best < 0:
            return count
        _move(subset, best)
        order[count] = best
        count += 1
