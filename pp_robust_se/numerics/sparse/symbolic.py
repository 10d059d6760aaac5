"""The elimination order and the sparsity pattern of an LDL' factor."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from pp_robust_se.numerics.kernel import Indices, Integers, as_indices, kernel


class FactorPattern(NamedTuple):
    """The lower triangle of a factor. Each column holds its diagonal, then its rows in order.

    The entries left of the diagonal in row j are ``left_entry[left_start[j]:left_start[j + 1]]``,
    and lie in the columns `left_column`.
    """

    start: Indices
    row: Indices
    left_start: Indices
    left_column: Indices
    left_entry: Indices


def elimination_rank(graph: sparse.csr_array) -> Integers:
    """Give each vertex of a symmetric graph its place in a minimum-degree order.

    SciPy offers SuperLU's ordering only along with a factorization, so this asks for the cheapest
    one: incomplete, of a diagonally dominant matrix, with everything dropped.
    """
    size = graph.shape[0]
    matrix = sparse.csc_array((np.ones(graph.nnz), graph.indices, graph.indptr), shape=graph.shape)
    matrix = sparse.csc_matrix(matrix + sparse.diags_array(np.full(size, size + 1.0)))
    matrix.indices, matrix.indptr = matrix.indices.astype(np.intc), matrix.indptr.astype(np.intc)
    factor = spilu(
        matrix,
        drop_tol=1e30,
        fill_factor=1,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0.0,
        panel_size=1,
        options={"SymmetricMode": True, "Equil": False},
    )
    return factor.perm_c.astype(np.int64)


def factor_pattern(graph: sparse.csr_array, rank: Integers) -> tuple[FactorPattern, Integers]:
    """Find the factor's pattern for a symmetric graph that is eliminated in the order `rank`.

    Returns the pattern and its ranks, which have the same fill as the given ones but keep each
    subtree of the elimination tree together, for the sake of the processor's cache.
    """
    indptr, indices = as_indices(graph.indptr), as_indices(graph.indices)
    size = len(rank)
    parent, new_rank = np.full(size, size), np.empty(size, dtype=np.int64)
    _tree(indptr, indices, rank, np.argsort(rank), parent, np.full(size, size))
    _postorder(parent, np.ones(size + 1, dtype=np.int64), np.zeros(size + 1, np.int64), new_rank)
    rank = new_rank[rank]
    parent = np.append(new_rank, size)[parent][np.argsort(new_rank)]
    vertex = np.argsort(rank)

    none = np.zeros(0, dtype=np.uint32)
    counts = FactorPattern(none, none, np.zeros(size + 1, dtype=np.uint32), none, none)
    cursor = np.ones(size, dtype=np.int64)
    _fill(indptr, indices, rank, vertex, parent, counts, cursor, np.full(size, -1))
    start = as_indices(np.concatenate([[0], np.cumsum(cursor)]))
    row, left_column, left_entry = (np.empty(start[-1] - n, np.uint32) for n in (0, size, size))
    row[start[:-1]] = np.arange(size)
    pattern = FactorPattern(start, row, counts.left_start, left_column, left_entry)
    cursor = start[:-1].astype(np.int64) + 1
    _fill(indptr, indices, rank, vertex, parent, pattern, cursor, np.full(size, -1))
    return pattern, rank


def subtree_sizes(pattern: FactorPattern) -> tuple[Integers, Integers]:
    """Return each column's parent in the elimination tree, or n, and its subtree's size."""
    size, below = len(pattern.start) - 1, np.diff(pattern.start) > 1
    parent, subtree = np.full(size, size), np.ones(size + 1, dtype=np.int64)
    parent[below] = pattern.row[pattern.start[:-1][below] + 1]
    _postorder(parent, subtree, np.zeros(size + 1, np.int64), np.empty(size, dtype=np.int64))
    return parent, subtree[:-1]


@kernel
def _tree(
    indptr: Indices,
    indices: Indices,
    rank: Integers,
    vertex: Integers,
    parent: Integers,
    ancestor: Integers,
) -> None:
    """Write the elimination tree to `parent`. It and the scratch `ancestor` come filled with n."""
    for j in range(len(rank)):
        for p in range(indptr[vertex[j]], indptr[vertex[j] + 1]):
            k = rank[indices[p]]
            while k < j:
                above, ancestor[k] = ancestor[k], j
                if above > j:
                    parent[k] = j
                k = above


@kernel
def _postorder(parent: Integers, subtree: Integers, first: Integers, rank: Integers) -> None:
    """Write a postorder of the tree to `rank`. The scratch arrays come as ones and zeros."""
    for j in range(len(parent)):
        subtree[parent[j]] += subtree[j]
    for j in range(len(parent) - 1, -1, -1):
        first[j] = first[parent[j]]
        first[parent[j]] += subtree[j]
        rank[j] = first[j] + subtree[j] - 1


@kernel
def _fill(
    indptr: Indices,
    indices: Indices,
    rank: Integers,
    vertex: Integers,
    parent: Integers,
    pattern: FactorPattern,
    cursor: Integers,
    visited: Integers,
) -> None:
    """Walk each row's subtree, advancing the columns' `cursor`. An empty pattern only counts."""
    count = 0
    for j in range(len(rank)):
        for p in range(indptr[vertex[j]], indptr[vertex[j] + 1]):
            k = rank[indices[p]]
            while k < j and visited[k] != j:
                visited[k] = j
                if len(pattern.row):
                    pattern.row[cursor[k]] = j
                    pattern.left_column[count] = k
                    pattern.left_entry[count] = cursor[k]
                cursor[k] += 1
                count += 1
                k = parent[k]
        pattern.left_start[j + 1] = count


@kernel
def locate(pattern: FactorPattern, row: Indices, column: Indices, entry: Indices) -> None:
    """Write to `entry` where each (row, column) of the lower triangle is stored."""
    for i in range(len(row)):
        low, high = np.int64(pattern.start[column[i]]), np.int64(pattern.start[column[i] + 1])
        while high - low > 1:
            middle = (low + high) // 2
            if pattern.row[middle] <= row[i]:
                low = middle
            else:
                high = middle
        entry[i] = low
