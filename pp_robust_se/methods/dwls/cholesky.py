"""Sparse Cholesky factors of a correlation matrix, on the core's LDL'."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pp_robust_se.numerics.kernel import Floats, Integers, Mask, as_indices
from pp_robust_se.numerics.sparse import ldl
from pp_robust_se.numerics.sparse.schedule import Schedule
from pp_robust_se.numerics.sparse.symbolic import factor_pattern, locate

_LEAST_PIVOT = 1e-11  # of a unit diagonal


class Cholesky:
    """Factors of the symmetric matrices that share one pattern and one order of rows.

    Attributes
    ----------
    row, column : (entries,)
        Of the factor, in the matrix's own numbering.
    block : (size,)
        The diagonal block that each row belongs to.
    """

    def __init__(self, graph: sparse.csr_array, rank: Integers) -> None:
        self._pattern, self._rank = factor_pattern(graph, rank)
        vertex = np.argsort(self._rank)
        self._column = np.repeat(np.arange(len(rank)), np.diff(self._pattern.start))
        self.row, self.column = vertex[self._pattern.row], vertex[self._column]
        self.block = csgraph.connected_components(graph, directed=False)[1]

    def factor(self, correlation: sparse.coo_array, shift: Floats) -> tuple[Floats, Mask]:
        """Factor a matrix with a unit diagonal, less `shift` on that diagonal.

        Returns the entries, and the rows at which it fails to be positive definite.
        """
        size, start = len(self._rank), self._pattern.start[:-1]
        row, column = self._rank[correlation.row], self._rank[correlation.col]
        below = row > column
        entry = np.empty(below.sum(), dtype=np.uint32)
        locate(self._pattern, as_indices(row[below]), as_indices(column[below]), entry)
        blocks = np.zeros((len(self.row), 2, 2))
        blocks[entry, 0, 0] = correlation.data[below]
        blocks[start[self._rank], 0, 0] = 1 - shift
        floor = np.full((size, 2), _LEAST_PIVOT)
        pivots = ldl.Pivots(np.ones(size), floor, np.empty((size, 2, 2)))
        ldl.factorize(self._pattern, Schedule.of(self._pattern), blocks, pivots)
        blocks[start, 0, 0] = 1.0
        root = np.sqrt(np.maximum(pivots.size[:, 0, 0], 0.0))
        return blocks[:, 0, 0] * root[self._column], root[self._rank] == 0

    def split(self, correlation: sparse.coo_array) -> tuple[Floats, Floats]:
        """Write a positive definite matrix as diag(d) + F F'. Returns d and the entries of F."""
        shift = np.full(len(self._rank), 0.5)
        while True:
            failed = np.isin(self.block, self.block[self.factor(correlation, shift)[1]])
            if not failed.any() or shift.min() < _LEAST_PIVOT:
                return shift / 2, self.factor(correlation, shift / 2)[0]
            shift[failed] /= 8
