"""The decoupled problems as exact linear equations, with random admittances.

Both problems share one matrix. It falls into two blocks, unless half a current phasor ties them:
that is one equation, in an unknown mix of its branch's active and reactive flow.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pp_robust_se.numerics.kernel import Integers, Mask
from pp_robust_se.numerics.sparse.gain import gather
from pp_robust_se.observability.modular import PRIME, Echelon, Matrix, multiply, random_residues


class Equations(NamedTuple):
    """Some components of some sites, in order."""

    site: Integers
    problem: Integers
    mixed: Mask  # half a current phasor, which lies in both problems

    @classmethod
    def of(cls, slot: Integers, halves: Mask) -> Equations:
        """List some slots, given which of all slots, (sites, 2), are mixed."""
        return cls(slot >> 1, slot & 1, halves.ravel()[slot])

    def take(self, which: Integers | slice) -> Equations:
        """Select some of the equations."""
        return Equations(self.site[which], self.problem[which], self.mixed[which])

    def then(self, others: Equations) -> Equations:
        """Append other equations."""
        return Equations._make(np.append(*pair) for pair in zip(self, others, strict=True))


class Elimination:
    """Some equations, eliminated in their order.

    Parameters
    ----------
    sums, edges
        See `Plan`.
    equations
    group : (vertices, problems)
        Vertices of one group count as one unknown. The last vertex is ground.

    Attributes
    ----------
    column : (vertices, problems)
        Each vertex's unknown, or -1 for ground.
    echelon : Echelon
    """

    def __init__(
        self, sums: sparse.csr_array, edges: Integers, equations: Equations, group: Integers
    ) -> None:
        size, problems = group.shape
        key = np.where(group == group[-1], -1, group + size * np.arange(problems))
        is_used = np.zeros(size * problems + 1, dtype=bool)
        is_used[key] = True
        self.column = np.append(np.cumsum(is_used[:-1]) - 1, -1)[key]
        self.width = int(is_used[:-1].sum())
        self._sums, self._edges = sums, edges
        self.echelon = Echelon(self._matrix(equations), self.width)

    def _matrix(self, equations: Equations) -> Matrix:
        sums, edges, (site, own, mixed) = self._sums, self._edges, equations
        row = np.repeat(np.arange(len(site)), 1 + mixed)
        is_second = np.diff(row, prepend=-1) == 0
        entry, term = gather(sums.indptr, site[row])
        edge, problem = sums.indices[entry], (own[row] ^ is_second)[term]
        ends = self.column[edges[edge], problem[:, None]]
        is_open = ends[:, 0] != ends[:, 1]
        entry, term, edge, ends = entry[is_open], term[is_open], edge[is_open], ends[is_open]

        # One admittance for each edge, and one mix for its current's magnitude and one for angle.
        weight = random_residues((len(edges), 3), seed=0)
        value = multiply(weight[edge, 0], sums.data[entry].astype(np.int64) % PRIME)
        at = np.flatnonzero(is_second[term])
        value[at] = multiply(value[at], weight[edge[at], 1 + own[row[term[at]]]])
        kept = ends >= 0
        counts = np.bincount(np.repeat(row[term], 2)[kept.ravel()], minlength=len(site))
        values = np.column_stack([value, PRIME - value])[kept]
        return Matrix(np.append(0, np.cumsum(counts)), ends[kept], values)

    def noticing(self, others: Equations, rows: Integers, change: Integers) -> Mask:
        """Mark, (changes, others), which other equations would notice each change of some rows."""
        return self.echelon.responses(self._matrix(others), rows, change)

    def levels(self) -> Integers:
        """Return values, (vertices, problems), that are equal where the difference is determined.

        Ground's is zero.
        """
        return np.append(self.echelon.null_vector(), 0)[self.column]

    def needed_for(self, vertices: Mask) -> Mask:
        """Mark the equations without which some of the determined `vertices` would not be."""
        target = np.zeros(self.width + 1, dtype=np.int64)
        target[self.column[: len(vertices)][vertices]] = 1
        target = (target * random_residues(len(target), seed=4))[:-1]
        return (self.echelon.dependency() == 0) & (self.echelon.combination(target) != 0)
