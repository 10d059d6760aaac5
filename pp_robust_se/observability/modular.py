"""Exact sparse elimination modulo a prime, for questions of rank.

Rounding hides zero pivots on large grids; here a zero is a zero. With random entries, a value that
should not vanish does so with a probability of about size / 2**61.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pp_robust_se.numerics.kernel import Integers, Mask, helper, kernel
from pp_robust_se.numerics.sparse.symbolic import FactorPattern, elimination_rank, factor_pattern

PRIME = 2**61 - 1


class Matrix(NamedTuple):
    """Compressed rows of residues. Entries in the same place add up."""

    start: Integers
    column: Integers
    value: Integers


class _Factors(NamedTuple):
    """Each basic row as its own reduced row, plus multiples of earlier reduced rows.

    The reduced row that leads in column k is stored where the factor's pattern keeps column k.
    """

    pivot: Integers  # (rows,): the column that each row leads in, or -1
    inverse: Integers  # (columns,): of the leading entry, or 0 while no row leads there
    first: Integers  # (columns,): the rest of the reduced row is column/value[first:last]
    last: Integers
    column: Integers
    value: Integers
    multiples: Matrix


def random_residues(size: int | tuple[int, ...], seed: int) -> Integers:
    """Draw non-zero residues. Each use has its own seed, so that they are independent."""
    return np.random.default_rng(seed).integers(1, PRIME, size)


def multiply(a: Any, b: Any) -> Any:
    """Multiply residues, or arrays of them. No intermediate value reaches 2**63."""
    a_high, a_low, b_high, b_low = a >> 31, a & (2**31 - 1), b >> 31, b & (2**31 - 1)
    middle = a_high * b_low + a_low * b_high
    total = 2 * a_high * b_high + (middle >> 30) + ((middle & (2**30 - 1)) << 31) + a_low * b_low
    total = (total & PRIME) + (total >> 61) - PRIME
    return total + ((total >> 63) & PRIME)


_times = helper(multiply)


class Echelon:
    """Gaussian elimination that takes the rows in their given order.

    A row reduces to zero exactly where the Gram matrix HH' has a zero pivot. The columns are in
    minimum-degree order, so all fill stays within the Cholesky factor of H'H, in any row order.

    Attributes
    ----------
    basic : (rows,)
        The rows that are independent of those before them.
    """

    def __init__(self, matrix: Matrix, width: int) -> None:
        height, width = len(matrix.start) - 1, max(width, 1)
        entries = (np.ones(len(matrix.column)), matrix.column, matrix.start)
        ones = sparse.csr_array(entries, shape=(height, width))
        graph = sparse.csr_array(ones.T @ ones)
        pattern, self._rank = factor_pattern(graph, elimination_rank(graph))
        self._matrix = matrix._replace(column=self._rank[matrix.column])
        self._factors = _factorize(self._matrix, pattern)
        self.basic: Mask = self._factors.pivot >= 0

    def null_vector(self) -> Integers:
        """Return a random x with Hx = 0: it is zero in the columns that the rows determine."""
        x = random_residues(len(self._rank), seed=1)
        _substitute(self._factors, np.zeros(len(self.basic), dtype=np.int64), x)
        return x[self._rank]

    def responses(self, others: Matrix, rows: Integers, change: Integers) -> Mask:
        """Mark, for each k, which `others` are not zero at an x with Hx = change[k] in rows[k]."""
        entries = np.argsort(column := self._rank[others.column], kind="stable")
        row = np.repeat(np.arange(len(others.start) - 1), np.diff(others.start))
        start = np.searchsorted(column[entries], np.arange(len(self._rank) + 1))
        transposed = Matrix(start, row[entries], others.value[entries])
        found = np.zeros((len(rows), len(others.start) - 1), dtype=bool)
        for k in range(len(rows)):
            b, x = np.zeros(len(self.basic), dtype=np.int64), np.zeros_like(self._rank)
            b[rows[k]] = change[k]
            _substitute(self._factors, b, x)
            product = np.zeros(found.shape[1], dtype=np.int64)
            _subtract(transposed, x, product)
            found[k] = product != 0
        return found

    def combination(self, target: Integers) -> Integers:
        """Return the y with y'H = target that uses basic rows only. There must be one."""
        y, load = np.zeros(len(self.basic), dtype=np.int64), np.zeros_like(self._rank)
        load[self._rank[: len(target)]] = target
        _balance(self._factors, load, y)
        return y

    def dependency(self, seed: int = 2) -> Integers:
        """Return a random y with y'H = 0: it is zero in the rows that the rank depends on."""
        y = random_residues(len(self.basic), seed) * ~self.basic
        load = np.zeros_like(self._rank)
        _subtract(self._matrix, y, load)
        _balance(self._factors, load, y)
        return y

    def series_keys(self) -> Integers:
        """Give equal keys to rows of which any two lower the rank, and 0 to those that do alone.

        Such rows are in a fixed ratio in all dependencies, so two random ones tell them apart.
        """
        keys = self.dependency(seed=2)
        _divide(keys, self.dependency(seed=3))
        return keys


def _factorize(matrix: Matrix, pattern: FactorPattern) -> _Factors:
    height, width = len(matrix.start) - 1, len(pattern.start) - 1
    start, row = pattern.start.astype(np.int64), pattern.row.astype(np.int64)
    parent = np.where(np.diff(start) > 1, np.append(row, 0)[start[:-1] + 1], width)

    def zeros(size: int) -> Integers:
        return np.zeros(size, dtype=np.int64)

    multiples = Matrix(zeros(height + 1), zeros(len(row) + width), zeros(len(row) + width))
    reduced = (start[:-1].copy(), start[:-1].copy(), zeros(len(row)), zeros(len(row)))
    factors = _Factors(zeros(height) - 1, zeros(width), *reduced, multiples)
    tree, done = (start, row, parent, np.arange(width + 1)), 0
    while (done := _eliminate(matrix, tree, factors, zeros(width), done)) < height:
        first, column, value = factors.multiples
        factors = factors._replace(multiples=Matrix(first, np.tile(column, 2), np.tile(value, 2)))
    return factors


@helper
def _less(a: int, b: int, c: int) -> int:
    """Return a - bc."""
    difference = a - _times(b, c)
    return difference + ((difference >> 63) & PRIME)


@helper
def _invert(a: int) -> int:
    b, x, y = PRIME, 1, 0
    while b:
        quotient = a // b
        a, b, x, y = b, a - quotient * b, y, x - quotient * y
    return x % PRIME


@kernel
def _eliminate(
    matrix: Matrix,
    tree: tuple[Integers, Integers, Integers, Integers],
    factors: _Factors,
    work: Integers,
    done: int,
) -> int:
    """Reduce the rows from `done` on, and return where the room for multiples ran out.

    `tree` is the pattern's starts and rows, each column's parent, and links that lead from a
    column to its nearest ancestor with no pivot. `work` comes as zeros.
    """
    start, below, parent, vacant = tree
    pivot, inverse, first, last, column, value, multiples = factors
    width = len(work)
    for i in range(done, len(pivot)):
        used = multiples.start[i]
        if used + width > len(multiples.value):
            return i
        multiples.start[i + 1] = used
        k, count = width, 0  # the leading column, and the number of non-zeros in `work`
        for p in range(matrix.start[i], matrix.start[i + 1]):
            j = matrix.column[p]
            k, count = min(k, j), count - (work[j] != 0)
            work[j] = (work[j] + matrix.value[p]) % PRIME
            count += work[j] != 0
        while count:
            if work[k]:
                free = k
                while vacant[free] != free:
                    vacant[free] = vacant[vacant[free]]
                    free = vacant[free]
                if free == k:
                    pivot[i], inverse[k], vacant[k] = k, _invert(work[k]), parent[k]
                    multiples.start[i + 1] = used
                if free in (k, width):  # a new pivot, or no column left that could give one
                    for p in range(start[k], start[k + 1]):
                        j = below[p]
                        if free == k and j != k and work[j]:
                            column[last[k]], value[last[k]] = j, work[j]
                            last[k] += 1
                        work[j] = 0
                    break
                factor = _times(work[k], inverse[k])
                multiples.column[used], multiples.value[used] = k, factor
                work[k], count, used = 0, count - 1, used + 1
                for p in range(first[k], last[k]):
                    before = work[column[p]]
                    work[column[p]] = after = _less(before, factor, value[p])
                    count += (after != 0) - (before != 0)
            k = parent[k]
    return len(pivot)


@kernel
def _substitute(factors: _Factors, b: Integers, x: Integers) -> None:
    """Overwrite x in the pivots' columns, so that Hx = b in the basic rows."""
    start, column, value = factors.multiples
    for i in range(len(b)):
        if factors.pivot[i] >= 0:
            total = b[i]
            for p in range(start[i], start[i + 1]):
                if x[column[p]]:
                    total = _less(total, value[p], x[column[p]])
            x[factors.pivot[i]] = total
    for k in range(len(x) - 1, -1, -1):
        if factors.inverse[k]:
            total = x[k]
            for p in range(factors.first[k], factors.last[k]):
                if x[factors.column[p]]:
                    total = _less(total, factors.value[p], x[factors.column[p]])
            x[k] = _times(total, factors.inverse[k])


@kernel
def _subtract(matrix: Matrix, y: Integers, load: Integers) -> None:
    """Take y' times the matrix from `load`."""
    for i in range(len(y)):
        if y[i]:
            for p in range(matrix.start[i], matrix.start[i + 1]):
                load[matrix.column[p]] = _less(load[matrix.column[p]], y[i], matrix.value[p])


@kernel
def _balance(factors: _Factors, load: Integers, y: Integers) -> None:
    """Overwrite y at the basic rows, so that these add up to `load`, which is overwritten too."""
    for k in range(len(load)):
        load[k] = _times(load[k], factors.inverse[k])
        for p in range(factors.first[k], factors.last[k]):
            load[factors.column[p]] = _less(load[factors.column[p]], load[k], factors.value[p])
    start, column, value = factors.multiples
    for i in range(len(y) - 1, -1, -1):
        if factors.pivot[i] >= 0:
            y[i] = load[factors.pivot[i]]
            for p in range(start[i], start[i + 1]):
                load[column[p]] = _less(load[column[p]], y[i], value[p])


@kernel
def _divide(a: Integers, b: Integers) -> None:
    """Overwrite a with a / b where b is not zero, at the cost of one inversion."""
    product = 1
    for i in range(len(a)):
        if b[i]:
            a[i], product = _times(a[i], product), _times(product, b[i])
    product = _invert(product)
    for i in range(len(a) - 1, -1, -1):
        if b[i]:
            a[i], product = _times(a[i], product), _times(product, b[i])
