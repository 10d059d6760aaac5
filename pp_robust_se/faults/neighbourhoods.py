"""The sampling search, run in the neighbourhood of each suspect."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pp_robust_se.faults.explanation import Explanation
from pp_robust_se.faults.kinds import station
from pp_robust_se.faults.locality import variables_of
from pp_robust_se.faults.pricing import Groups, Labels, catalogue
from pp_robust_se.faults.residuals import Examination, hat_product, joint_leverage
from pp_robust_se.faults.subsets import Subset, Surroundings, search
from pp_robust_se.faults.tuning import (
    ALIKE,
    LARGEST_NEIGHBOURHOOD,
    MOST_BENT,
    NEIGHBOURHOOD,
    OUTNUMBERED,
    RELATED,
    RESTLESS,
    ROUGHNESS,
    SAMPLED,
    TIE,
    UNTESTABLE,
)
from pp_robust_se.fitting.problem import Problem
from pp_robust_se.numerics.kernel import (
    Floats,
    Indices,
    Integers,
    Mask,
    as_indices,
    kernel,
    lean_helper,
    lean_kernel,
)
from pp_robust_se.numerics.model import Sites
from pp_robust_se.numerics.sparse.blocks import load


class Finding(NamedTuple):
    """The outcome of one search."""

    rows: Integers  # the neighbourhood
    moves: Integers  # the rows that the best candidate moves into or out of the fit
    gain: float
    tied: list[Integers]  # the moves from that candidate to others that are nearly as good
    rival: Integers  # the moves to a far-off candidate that may only look worse to first order


class _Touching(NamedTuple):
    """For each variable, the rows that depend on it, and their entries of the Jacobian."""

    start: Indices
    row: Indices
    entry: Indices


class _Scratch(NamedTuple):
    """One entry per row. `overlap` is all zeros between calls."""

    overlap: Floats
    found: Integers
    cosine: Floats


class Neighbourhoods:
    """Finds and searches the rows that interact most with a given one."""

    def __init__(self, problem: Problem, samples: int, seed: int | None) -> None:
        self._problem = problem
        layout, rows = problem.layout, np.flatnonzero(problem.meters.live)
        variable, owner = variables_of(problem, rows)
        first = np.searchsorted(owner, np.arange(len(rows)))
        entry = layout.sites.start[layout.rows.slot[rows] >> 1][owner]
        entry = entry + np.arange(len(owner)) - first[owner]
        order = np.argsort(variable, kind="stable")
        start = np.searchsorted(variable[order], np.arange(layout.n_variables + 1))
        self._touching = _Touching(*map(as_indices, (start, rows[owner][order], entry[order])))
        n_rows = len(problem.meters)
        self._scratch = _Scratch(np.zeros(n_rows), np.empty(n_rows, np.int64), np.empty(n_rows))
        self._samples = np.random.default_rng(seed).random((samples, SAMPLED)) < 0.5
        self._labels, self._place = Labels.blank(n_rows), np.full(n_rows, -1)

    def around(self, exam: Examination, row: int) -> tuple[Integers, Floats]:
        """Return a row and those most like it, and how much like it they are, from 0 to 1.

        Rows with large residuals are preferred.
        """
        count = _around(*self._structure, exam.normalized, exam.sensitivity, row, self._scratch)
        _, found, cosine = self._scratch
        return found[:count].copy(), cosine[:count] / cosine[0]

    def are_plain(self, exam: Examination, seeds: Integers, firm: float) -> Mask:
        """Mark the seeds of a sensitivity within `firm` whose like are at peace."""
        plain = (exam.sensitivity[seeds] < firm) & (exam.sensitivity[seeds] > 1 / firm)
        arrays = exam.normalized, exam.sensitivity, exam.inside
        _keep_lone(*self._structure, *arrays, seeds, self._scratch, plain)
        return plain

    @property
    def _structure(self) -> tuple[Sites, Indices, Floats, _Touching]:
        layout = self._problem.layout
        return layout.sites, layout.rows.slot, self._problem.gain.jacobian, self._touching

    def with_rivals(self, exam: Examination, rows: Integers) -> Integers:
        """Add the rows, however far away, whose test is much that of the first, a rejected one."""
        gained = hat_product(self._problem, exam, rows[:1], np.ones(1)) ** 2
        gained /= exam.sensitivity[rows[0]]
        gained[rows] = 0.0
        share = gained / (gained + np.maximum(exam.sensitivity, UNTESTABLE))
        rivals = np.flatnonzero((share > RELATED) & (gained > UNTESTABLE))
        # Those go first whose reading is large against the error that it would need.
        readings = exam.fit.readings
        size = abs(readings.value[rivals]) * np.sqrt(readings.nominal[rivals] * gained[rivals])
        return np.append(rows, rivals[np.argsort(-size)[: 2 * NEIGHBOURHOOD]])

    def with_groups(self, exam: Examination, rows: Integers, of: Integers, most: int) -> Integers:
        """Add the groups of up to `most` rows that the rows `of` belong to, while there is room."""
        found = np.empty(LARGEST_NEIGHBOURHOOD, dtype=np.int64)
        found[: len(rows)], groups = rows, catalogue(self._problem.layout).groups
        taking_part = exam.fit.readings.nominal
        return found[: _add_groups(groups, taking_part, of, most, self._place, found, len(rows))]

    def widened(self, exam: Examination, rows: Integers) -> Integers:
        """Add the neighbourhoods of the rejected rows in one, and of those in these, and so on.

        Conforming errors get several good rows rejected, which must all come back at once.
        """
        found = rows.tolist()
        for row in found:
            if len(found) < LARGEST_NEIGHBOURHOOD and row != found[0] and not exam.inside[row]:
                known = set(found)
                found += [new for new in self.around(exam, row)[0].tolist() if new not in known]
        return np.array(found[:LARGEST_NEIGHBOURHOOD])

    def search(self, best: Explanation, rows: Integers) -> Finding:
        """Find the subset of `rows` whose rejection gives the least trimmed sum of squares."""
        exam, groups = best.exam, catalogue(self._problem.layout).groups
        inside, size, bond = exam.inside[rows], len(rows), best.bond[rows]
        start = Subset.of(joint_leverage(self._problem, exam, rows), exam.scaled[rows], inside)
        trial = Subset(*(np.empty_like(part) for part in start))
        cost = np.empty(3 + 6 * size + len(self._samples))
        sides = np.empty((len(cost), size))
        self._place[rows] = np.arange(size)
        listed = _with_rejected_mates(groups, best.evidence.root, exam.inside, rows, self._place)
        around = Surroundings(groups, best.evidence, self._labels, self._place, listed, bond)
        count = search(start, trial, best.price, self._samples, around, sides, cost)
        self._place[rows] = -1
        if count == 1:
            return Finding(rows, rows[:0], 0.0, [], rows[:0])
        sides, cost = sides[:count], cost[:count]
        least = int((cost + 1e-3 * (np.arange(count) > 0)).argmin())
        change, extra = sides - sides[least], cost - cost[least]
        moves = rows[(sides[least] > 0) != inside]
        if np.count_nonzero(extra < TIE + MOST_BENT) == 1:
            return Finding(rows, moves, -cost[least], [], rows[:0])
        swapped = np.minimum((change > 0).sum(axis=1), (change < 0).sum(axis=1))
        tie = TIE + ROUGHNESS * swapped * (swapped >= station.LEAST_ROWS)
        tied = [rows[flips != 0] for flips in change[(swapped > 0) & (extra < tie)]]
        unsure = np.flatnonzero((swapped > 1) & (extra >= TIE) & (extra < TIE + MOST_BENT))
        if not len(unsure):
            return Finding(rows, moves, -cost[least], tied, rows[:0])
        margin = ((change[unsure] > 0) * self._bending(exam, rows)).max(axis=1)
        unsure = unsure[extra[unsure] < TIE + margin]
        rival = rows[change[unsure[np.argsort(extra[unsure])[:1]]].any(axis=0)]
        return Finding(rows, moves, -cost[least], tied, rival)

    def _bending(self, exam: Examination, rows: Integers) -> Floats:
        """Estimate how far off the linear model's objective is for a fit that meets each row.

        The state must move by residual / slope, and the model bends by the residual times that.
        """
        layout, jacobian = self._problem.layout, self._problem.gain.jacobian
        slope = abs(jacobian[layout.sites.own[layout.rows.slot[rows] >> 1]]).max(axis=(1, 2))
        bend = abs(exam.scaled[rows] * exam.fit.residual[rows]) / np.maximum(slope, 1e-100)
        return 4 * bend + 3 * bend**2


@kernel
def _add_groups(
    groups: Groups,
    weight: Floats,
    of: Integers,
    most: int,
    place: Integers,
    found: Integers,
    count: int,
) -> int:
    """Append to the `count` rows in `found`, and return their new number. `place` stays all -1."""
    for i in range(count):
        place[found[i]] = i
    for row in of:
        for p in range(groups.row_start[row], groups.row_start[row + 1]):
            first, end = groups.start[groups.of_row[p]], groups.start[groups.of_row[p] + 1]
            if end - first <= min(most, len(found) - count):
                for other in groups.member[first:end]:
                    if place[other] < 0 and weight[other] > 0:
                        place[other], found[count] = count, other
                        count += 1
    for i in range(count):
        place[found[i]] = -1
    return count


@kernel
def _with_rejected_mates(
    groups: Groups, root: Floats, inside: Mask, rows: Integers, place: Integers
) -> Integers:
    """Append the rejected rows that share a group with `rows`, which alone have a `place`."""
    found = [row for row in rows]  # noqa: C416
    for row in rows:
        for p in range(groups.row_start[row], groups.row_start[row + 1]):
            for q in range(groups.start[groups.of_row[p]], groups.start[groups.of_row[p] + 1]):
                other = np.int64(groups.member[q])
                if place[other] == -1 and root[other] > 0 and not inside[other]:
                    place[other] = -2
                    found.append(other)
    for row in found[len(rows) :]:
        place[row] = -1
    return np.array(found)


@lean_kernel
def _keep_lone(
    sites: Sites,
    slot: Indices,
    jacobian: Floats,
    touching: _Touching,
    normalized: Floats,
    sensitivity: Floats,
    inside: Mask,
    seeds: Integers,
    scratch: _Scratch,
    plain: Mask,
) -> None:
    """Unmark each `plain` seed with a restless row like it, or too many rejected ones."""
    for k in range(len(seeds)):
        if plain[k]:
            count = _around(
                sites, slot, jacobian, touching, normalized, sensitivity, seeds[k], scratch
            )
            n_rejected = 1
            for i in range(1, count):
                row = scratch.found[i]
                if scratch.cosine[i] > ALIKE * scratch.cosine[0]:
                    plain[k] &= not inside[row] or normalized[row] < RESTLESS
                    n_rejected += not inside[row]
            # About 1 / (sensitivity - 1) rows like it testify against a rejected row.
            against = 1 / (sensitivity[seeds[k]] - 1)
            plain[k] &= n_rejected == 1 or (n_rejected < 4 and against > OUTNUMBERED * n_rejected)


@lean_kernel
def _around(
    sites: Sites,
    slot: Indices,
    jacobian: Floats,
    touching: _Touching,
    normalized: Floats,
    sensitivity: Floats,
    row: int,
    scratch: _Scratch,
) -> int:
    """Put a row's neighbourhood first in `scratch`, in order of relevance, and return its size."""
    overlap, found, cosine = scratch
    count = _similar(sites, slot, jacobian, touching, row, overlap, found, cosine)
    for size in range(min(count, NEIGHBOURHOOD)):
        best, most = -1, 0.0
        for i in range(size, count):
            relevance = cosine[i] * (1 + min(normalized[found[i]], 6.0))
            relevance = np.inf if found[i] == row else relevance * (sensitivity[found[i]] > 0)
            if relevance > most:
                best, most = i, relevance
        if best < 0:
            return size
        found[size], found[best] = found[best], found[size]
        cosine[size], cosine[best] = cosine[best], cosine[size]
    return min(count, NEIGHBOURHOOD)


@lean_helper
def _similar(
    sites: Sites,
    slot: Indices,
    jacobian: Floats,
    touching: _Touching,
    row: int,
    overlap: Floats,
    found: Integers,
    cosine: Floats,
) -> int:
    """List in `found` the rows that share a variable with `row`, and return their number.

    Writes the size of the `cosine` between their Jacobian rows and that of `row`, up to a common
    factor. `overlap` has one zero per row, on entry and on return.
    """
    count = 0
    site, side = slot[row] >> 1, 2 * (slot[row] & 1)
    for p in range(sites.start[site], sites.start[site + 1]):
        own = load(jacobian, p)
        variable = sites.variable[p]
        for q in range(touching.start[variable], touching.start[variable + 1]):
            other = touching.row[q]
            theirs, their_side = load(jacobian, touching.entry[q]), 2 * (slot[other] & 1)
            if overlap[other] == 0:
                found[count] = other
                count += 1
            shared = own[side] * theirs[their_side] + own[side + 1] * theirs[their_side + 1]
            overlap[other] += abs(shared) + 1e-300
    for i in range(count):
        site, side = slot[found[i]] >> 1, 2 * (slot[found[i]] & 1)
        square = 1e-300
        for p in range(sites.start[site], sites.start[site + 1]):
            block = load(jacobian, p)
            square += block[side] ** 2 + block[side + 1] ** 2
        cosine[i], overlap[found[i]] = overlap[found[i]] / np.sqrt(square), 0.0
    return count
