"""A inv(G) A' for a few sparse rows A that lie close together, at a cost that stays local.

A forward solve from those rows climbs the elimination tree. As soon as all that is left of it lies
in one column's *front* (the column and the rows below its diagonal), the selected inverse holds
the rest of the answer, and the climb can stop.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pp_robust_se.numerics.kernel import Floats, Indices, Integers, kernel, lean_helper
from pp_robust_se.numerics.sparse.blocks import Block, load, transpose
from pp_robust_se.numerics.sparse.symbolic import FactorPattern

_LANES = 8  # the right-hand sides are padded to whole SIMD vectors


class LocalInverse:
    """Scratch space for such products on one pattern."""

    def __init__(self, pattern: FactorPattern) -> None:
        self._pattern, size = pattern, len(pattern.start) - 1
        self._place, self._path = np.full(size, -1), np.empty(size, dtype=np.int64)

    def product(
        self,
        factor: Floats,
        inverse: Floats,
        columns: Indices,
        owner: Integers,
        coefficient: Floats,
    ) -> Floats:
        """Return the dense A inv(G) A', where A[owner, columns] = coefficient, of shape (n, 2)."""
        scratch = self._place, self._path
        return _local_product(self._pattern, factor, inverse, columns, owner, coefficient, *scratch)


class _Walk(NamedTuple):
    path: (
        Integers  # columns in ascending order: those to eliminate, then those reached in the front
    )
    n_climbed: int
    place: Integers  # each column's position in the path, or -1


@kernel
def _local_product(
    pattern: FactorPattern,
    factor: Floats,
    inverse: Floats,
    columns: Indices,
    owner: Integers,
    coefficient: Floats,
    place: Integers,
    path: Integers,
) -> Floats:
    count, n_wanted = 0, 0
    for i in range(len(columns)):
        count, column = max(count, owner[i] + 1), columns[i]
        if place[column] < 0:
            place[column], slot = 0, n_wanted
            while slot > 0 and path[slot - 1] > column:
                path[slot], slot = path[slot - 1], slot - 1
            path[slot], n_wanted = column, n_wanted + 1
    n_climbed, length = _climb(pattern, n_wanted, place, path)
    width = -(-count // _LANES) * _LANES
    x, y, out = np.zeros((length, 2, width)), np.zeros((length, 2, width)), np.zeros((width, width))
    for i in range(len(columns)):
        x[place[columns[i]], 0, owner[i]] = coefficient[i, 0]
        x[place[columns[i]], 1, owner[i]] = coefficient[i, 1]
    _product(pattern, factor, inverse, _Walk(path[:length], n_climbed, place), x, y, out)
    return out[:count, :count]


@lean_helper
def _climb(pattern: FactorPattern, length: int, place: Integers, path: Integers) -> tuple[int, int]:
    """Write the `path` and `place` of a `_Walk` from the `length` columns that `path` begins with.

    The unvisited end of `path` is the queue, kept sorted. Returns the number of columns to
    eliminate, and the path's length.
    """
    start, row = pattern.start, pattern.row
    at, highest = 0, 0
    while at < length:
        j = path[at]
        p, inside = start[j] + 0, at
        while inside < length and p < start[j + 1] and row[p] <= path[inside]:
            inside += row[p] == path[inside]
            p += 1
        if inside == length and highest <= j:  # all climbs have met, and the rest is in this front
            length = at
            for p in range(start[j], start[j + 1]):
                if place[row[p]] == 0:
                    path[length] = row[p]
                    length += 1
            break
        at += 1
        for p in range(start[j], start[j + 1]):
            place[row[p]] = 0
        if start[j] + 1 < start[j + 1]:
            parent, slot = int(row[start[j] + 1] + 0), at
            highest = max(highest, parent)
            while slot < length and path[slot] < parent:
                slot += 1
            if slot == length or path[slot] != parent:
                for i in range(length, slot, -1):
                    path[i] = path[i - 1]
                path[slot] = parent
                length += 1
    for i in range(length):
        place[path[i]] = i
    return at, length


@lean_helper
def _add(block: Block, source: Floats, i: int, target: Floats, k: int) -> None:
    """Add block times ``source[i]`` to ``target[k]``, for every right-hand side."""
    a, b, c, d = block
    for r in range(source.shape[2]):
        u, v = source[i, 0, r], source[i, 1, r]
        target[k, 0, r] += a * u + b * v
        target[k, 1, r] += c * u + d * v


@lean_helper
def _product(
    pattern: FactorPattern,
    factor: Floats,
    inverse: Floats,
    walk: _Walk,
    x: Floats,
    y: Floats,
    out: Floats,
) -> None:
    """Add the product for the right-hand sides `x`, (path, 2, n), to `out`; reset the places.

    Overwrites `x`, and the zeros in `y`.
    """
    start, row, place = pattern.start, pattern.row, walk.place
    for at in range(len(walk.path)):
        j = walk.path[at]
        if at < walk.n_climbed:
            for p in range(start[j] + 1, start[j + 1]):
                a, b, c, d = load(factor, p)
                _add((-a, -b, -c, -d), x, at, x, place[row[p]])
            _add(load(factor, start[j]), x, at, y, at)
        else:
            _add(load(inverse, start[j]), x, at, y, at)
            for p in range(start[j] + 1, start[j + 1]):
                i = place[row[p]]
                if i >= 0:
                    _add(load(inverse, p), x, at, y, i)
                    _add(transpose(load(inverse, p)), x, i, y, at)
        place[j] = -1
        for r in range(x.shape[2]):
            u, v = x[at, 0, r], x[at, 1, r]
            if u != 0 or v != 0:
                for s in range(x.shape[2]):
                    out[r, s] += u * y[at, 0, s] + v * y[at, 1, s]
