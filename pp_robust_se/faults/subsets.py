"""The best subset of a few rows to reject, while the rest of the grid keeps its say.

In units of standard deviations, let r be the rows' residuals in the current fit, and M their block
of H inv(G) H'. Let s be +1 for a row inside the fit and -1 for one outside. Moving row k across
changes the sum of squares by -r[k]^2 / d, with d = s[k] - M[k, k], and gives

    r += M[k] r[k] / d        M += M[k] M[k]' / d

exactly, for a linear model. Each rejected row is charged a fixed `price` instead of its square, so
the objective is a trimmed sum of squares that chooses how many rows to trim. Rows that fit a known
kind of fault are charged less: see `pricing`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pp_robust_se.faults.pricing import Evidence, Groups, Labels, explain, surcharge, unlist
from pp_robust_se.faults.tuning import INDISPENSABLE, RELATED, RESTLESS, UNTESTABLE, WEAK
from pp_robust_se.numerics.kernel import Floats, Integers, Mask, helper, kernel, lean_helper

# The ways to make a candidate: trust a fault's rows again; reject a group, beside the present
# groups or in their place; or begin with a sample.
_TRUST, _EXPEL, _REPLACE, _SAMPLE = range(4)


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


class Surroundings(NamedTuple):
    """What a subset's rows are in the whole fit, whose `evidence` a search borrows and restores."""

    groups: Groups
    evidence: Evidence
    labels: Labels  # blank
    place: Integers  # per row of the fit: its place in the subset, or -1
    rows: Integers  # those of the subset, then the rejected rows that share a group with them
    bond: Integers  # per row of the subset: the group that it is rejected with, or -1


@kernel
def single_gains(
    residual: Floats, sensitivity: Floats, inside: Mask, price: float, gain: Floats
) -> None:
    """Write what moving each row alone across would `gain`, if anything. `sensitivity` is |d|."""
    for k in range(len(gain)):
        gain[k] = -price
        is_calm = inside[k] and residual[k] ** 2 < price * sensitivity[k]
        if not is_calm and sensitivity[k] > UNTESTABLE:
            error = residual[k] / sensitivity[k] if inside[k] else residual[k]
            gain[k] = residual[k] ** 2 / sensitivity[k] - price - surcharge(error)
            gain[k] *= 1.0 if inside[k] else -1.0


@lean_helper
def _change(subset: Subset, k: int, price: float) -> float:
    """Return what moving row k across adds to the objective; infinity if it cannot leave."""
    d = subset.side[k] - subset.hat[k, k]
    if subset.side[k] > 0 and d <= UNTESTABLE:
        return np.inf
    return subset.side[k] * price - subset.residual[k] ** 2 / d


@lean_helper
def _own_surcharge(subset: Subset, k: int) -> float:
    """Return what moving row k across adds to its own surcharge."""
    if subset.side[k] < 0:
        return -surcharge(subset.residual[k])
    return surcharge(subset.residual[k] / (1 - subset.hat[k, k]))


@lean_helper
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


@lean_helper
def _descend(subset: Subset, price: float, kept: Mask) -> float:
    """Make the best single move while one helps, never moving the rows `kept`.

    Returns the change of the objective without the surcharges.
    """
    total = 0.0
    for _ in range(4 * len(subset.side)):
        best, least = -1, -1e-6
        for k in range(len(subset.side)):
            change = _change(subset, k, price)
            if change < least or subset.side[k] < 0:
                change += _own_surcharge(subset, k)
            if change < least and not kept[k]:
                best, least = k, change
        if best < 0:
            break
        total += _change(subset, best, price)
        _move(subset, best)
    return total


@lean_helper
def _copy(source: Subset, target: Subset) -> None:
    for i in range(len(source.side)):
        target.residual[i], target.side[i] = source.residual[i], source.side[i]
        for j in range(len(source.side)):
            target.hat[i, j] = source.hat[i, j]


@helper
def _explained(subset: Subset, price: float, around: Surroundings) -> float:
    """Return what a subset's rejected rows cost beyond one `price` each."""
    evidence = around.evidence
    for k in range(len(subset.side)):
        row = around.rows[k]
        evidence.residual[row], evidence.inside[row] = subset.residual[k], subset.side[k] > 0
        evidence.sensitivity[row] = 1 - subset.side[k] * subset.hat[k, k]
    extra, faults = explain(around.groups, evidence, around.rows, price, 0.0, around.labels)
    unlist(around.labels, around.rows)
    for row in around.rows:
        faults -= not evidence.inside[row]
    return extra + price * faults


@lean_helper
def _rival(subset: Subset, k: int, kept: Mask) -> tuple[int, float]:
    """Return the rejected row whose return would help most to test row k, and its share then."""
    best, most = -1, 0.0
    for j in range(len(subset.side)):
        gained = subset.hat[k, j] ** 2 / (1 + subset.hat[j, j])
        if subset.side[j] < 0 and not kept[j] and gained > most:
            best, most = j, gained
    return best, most / (most + max(1 - subset.hat[k, k], UNTESTABLE))


@lean_helper
def _is_worth_a_try(subset: Subset, around: Surroundings, group: int, k: int, hot: Mask) -> bool:
    """Tell whether a group lies in the subset, is not all out, and has k as its first hot row."""
    groups, n_hot, n_inside = around.groups, 0, 0
    for p in range(groups.start[group], groups.start[group + 1]):
        i = around.place[groups.member[p]]
        if around.evidence.root[groups.member[p]] > 0:
            if i < 0 or (hot[i] and n_hot == 0 and i != k):
                return False
            n_hot, n_inside = n_hot + hot[i], n_inside + (subset.side[i] > 0)
    size = groups.start[group + 1] - groups.start[group]
    is_new = size > 1 or group == groups.of_row[groups.row_start[around.rows[k]]]
    return is_new and n_inside > 0 and n_hot > (size > 2)


@lean_helper
def _expel(subset: Subset, around: Surroundings, group: int, price: float, kept: Mask) -> float:
    """Reject a group and mark it as `kept`. Rows come back where the fit needs them for that."""
    groups, total = around.groups, 0.0
    members = groups.member[groups.start[group] : groups.start[group + 1]]
    for row in members:
        if around.place[row] >= 0:
            kept[around.place[row]] = True
    for row in members:
        k = around.place[row]
        if k >= 0 and subset.side[k] > 0:
            rival, share = _rival(subset, k, kept)
            if share > 0.5 and 1 - subset.hat[k, k] < WEAK:
                total += _change(subset, rival, price)
                _move(subset, rival)
            if 1 - subset.hat[k, k] > 2 * UNTESTABLE:
                total += _change(subset, k, price)
                _move(subset, k)
    return total


@kernel
def search(
    start: Subset,
    trial: Subset,
    price: float,
    samples: Mask,
    around: Surroundings,
    sides: Floats,
    cost: Floats,
) -> int:
    """Make candidate fits, and let each descend until it holds just the rows that agree with it.

    Candidate 0 is `start`, and candidate 1 descends from there, which overwrites it. The next ones
    trust one fault's rows again, or reject a group that may be the real fault. The last begin with
    a row of `samples`, (samples, first rows), plus whatever rows observability needs. Writes each
    one's `sides` and `cost`, its change of the objective, and returns their number.
    """
    size, groups, bond, evidence = len(start.side), around.groups, around.bond, around.evidence
    before = np.empty((3, size))
    bonded, kept, hot = np.empty(size, np.bool_), np.empty(size, np.bool_), np.empty(size, np.bool_)
    for k in range(size):
        row = around.rows[k]
        before[0, k], before[1, k] = evidence.residual[row], evidence.sensitivity[row]
        before[2, k] = sides[0, k] = start.side[k]
        bonded[k], kept[k] = bond[k] >= 0, False
    cost[0], count, any_bonded = 0.0, 1, bond.max() >= 0
    first = -_explained(start, price, around)
    first += _descend(start, price, bonded)

    tries, n_tries = np.empty((len(cost), 2), dtype=np.int64), 1
    tries[0, 0] = tries[0, 1] = -1
    for k in range(size):
        hot[k] = start.side[k] < 0 or _rival(start, k, kept)[1] > RELATED
        hot[k] |= (start.residual[k] / RESTLESS) ** 2 > 1 - start.hat[k, k] > UNTESTABLE
        if start.side[k] < 0:
            tries[n_tries, 0], tries[n_tries, 1], n_tries = _TRUST, k, n_tries + 1
    for k in range(size):
        for p in range(groups.row_start[around.rows[k]], groups.row_start[around.rows[k] + 1]):
            group = groups.of_row[p]
            room = n_tries + len(samples) + 2 < len(cost)
            if hot[k] and room and _is_worth_a_try(start, around, group, k, hot):
                for way in range(_EXPEL, _EXPEL + 1 + any_bonded):
                    tries[n_tries, 0], tries[n_tries, 1], n_tries = way, group, n_tries + 1
    for k in range(len(samples)):
        tries[n_tries, 0], tries[n_tries, 1], n_tries = _SAMPLE, k, n_tries + 1

    for number in range(n_tries):
        way, which, total = tries[number, 0], tries[number, 1], first
        _copy(start, trial)
        for i in range(size):
            kept[i] = bonded[i] and way < _REPLACE
        if way == _TRUST:
            for i in range(size):
                if i == which or (bonded[i] and bond[i] == bond[which]):
                    kept[i], total = True, total + _change(trial, i, price)
                    _move(trial, i)
            total += _descend(trial, price, kept)
            for i in range(size):
                kept[i] = bonded[i] and bond[i] != bond[which]
        elif way in (_EXPEL, _REPLACE):
            total += _expel(trial, around, which, price, kept)
        elif way == _SAMPLE:
            for wanted in (True, False):
                for i in range(min(size, samples.shape[1])):
                    is_due = samples[which, i] == wanted and (trial.side[i] > 0) != wanted
                    if is_due and (wanted or 1 - trial.hat[i, i] > INDISPENSABLE):
                        total += _change(trial, i, price)
                        _move(trial, i)
        total += _descend(trial, price, kept)
        if not _is_known(trial.side, sides, count):
            cost[count] = total + _explained(trial, price, around)
            for i in range(size):
                sides[count, i] = trial.side[i]
            count += 1

    for k in range(size):
        row = around.rows[k]
        evidence.residual[row], evidence.sensitivity[row] = before[0, k], before[1, k]
        evidence.inside[row] = before[2, k] > 0
    return count


@lean_helper
def _is_known(side: Floats, sides: Floats, count: int) -> bool:
    for other in range(count):
        same = True
        for i in range(len(side)):
            same &= sides[other, i] == side[i]
        if same:
            return True
    return False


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
