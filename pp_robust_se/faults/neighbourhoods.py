"""The sampling search, run in the neighbourhood of each suspect."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pp_robust_se.faults.locality import variables_of
from pp_robust_se.faults.residuals import Examination, joint_leverage
from pp_robust_se.faults.subsets import Subset, search
from pp_robust_se.faults.verdict import TIE
from pp_robust_se.fitting.problem import Problem
from pp_robust_se.numerics.kernel import Floats, Indices, Integers, as_indices, kernel
from pp_robust_se.numerics.model import Sites
from pp_robust_se.numerics.sparse.blocks import load

_SIZE = 24  # rows in a neighbourhood
_LARGEST = 96  # and in several that are searched as one
_MOST_BENT = 40.0  # the largest error of the linear model's objective that is allowed for


class Finding(NamedTuple):
    """The outcome of one search."""

    rows: Integers  # the neighbourhood
    moves: Integers  # the rows that the best candidate moves into or out of the fit
    gain: float
    tied: Integers  # the rows on which candidates that are nearly as good differ from it
    rival: Integers  # the moves to a far-off candidate that may only look worse to first order


class _Touching(NamedTuple):
    """For each variable, the rows that depend on it, and their entries of the Jacobian."""

    start: Indices
    row: Indices
    entry: Indices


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
        self._overlap = np.zeros(len(problem.meters))
        self._found = np.empty(len(problem.meters), dtype=np.int64)
        self._cosine = np.empty(len(problem.meters))
        self._samples = np.random.default_rng(seed).random((samples, _LARGEST)) < 0.5

    def around(self, exam: Examination, row: int) -> tuple[Integers, Floats]:
        """Return a row and those most like it, and how much like it they are, from 0 to 1.

        Rows with large residuals are preferred.
        """
        layout = self._problem.layout
        jacobian = self._problem.solver.system.jacobian
        lists = self._overlap, self._found, self._cosine
        count = _similar(layout.sites, layout.rows.slot, jacobian, self._touching, row, *lists)
        rows, cosine = self._found[:count], self._cosine[:count]
        relevance = cosine * (1 + np.minimum(exam.normalized[rows], 6.0))
        relevance[exam.sensitivity[rows] <= 0] = 0.0
        relevance[rows == row] = np.inf
        order = (-relevance).argsort(kind="stable")[:_SIZE]
        order = order[relevance[order] > 0]
        return rows[order], cosine[order] / cosine[order[0]]

    def widened(self, exam: Examination, rows: Integers) -> Integers:
        """Add the neighbourhoods of the rejected rows in one, and of those in these, and so on.

        Conforming errors get several good rows rejected, which must all come back at once.
        """
        found = rows.tolist()
        for row in found:
            if len(found) < _LARGEST and row != found[0] and not exam.inside[row]:
                known = set(found)
                found += [new for new in self.around(exam, row)[0].tolist() if new not in known]
        return np.array(found[:_LARGEST])

    def search(self, exam: Examination, rows: Integers, price: float) -> Finding:
        """Find the subset of `rows` whose rejection gives the least trimmed sum of squares."""
        inside, size = exam.inside[rows], len(rows)
        start = Subset.of(joint_leverage(self._problem, exam, rows), exam.scaled[rows], inside)
        trial = Subset(*(np.empty_like(part) for part in start))
        cost = np.empty(1 + size + len(self._samples))
        sides = np.zeros((len(cost), size))
        search(start, trial, price, self._samples, sides, cost)
        best = int(np.argmin(cost + 1e-6 * np.arange(len(cost))))
        change, extra = sides - sides[best], cost - cost[best]
        swapped = np.minimum((change > 0).sum(axis=1), (change < 0).sum(axis=1))
        tied = rows[change[(swapped > 0) & (extra < TIE)].any(axis=0)]
        unsure = np.flatnonzero((swapped > 1) & (extra >= TIE) & (extra < TIE + _MOST_BENT))
        if len(unsure):
            margin = ((change[unsure] > 0) * self._bending(exam, rows)).max(axis=1)
            unsure = unsure[extra[unsure] < TIE + margin]
        rival = rows[change[unsure[np.argsort(extra[unsure])[:1]]].any(axis=0)]
        return Finding(rows, rows[(sides[best] > 0) != inside], -cost[best], tied, rival)

    def _bending(self, exam: Examination, rows: Integers) -> Floats:
        """Estimate how far off the linear model's objective is for a fit that meets each row.

        The state must move by residual / slope, and the model bends by the residual times that.
        """
        layout, jacobian = self._problem.layout, self._problem.solver.system.jacobian
        slope = abs(jacobian[layout.sites.own[layout.rows.slot[rows] >> 1]]).max(axis=(1, 2))
        bend = abs(exam.scaled[rows] * exam.fit.residual[rows]) / np.maximum(slope, 1e-100)
        return 4 * bend + 3 * bend**2


@kernel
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
