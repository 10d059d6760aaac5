"""The factor without a few phasors, from the factor with all of them.

A lost phasor changes only the columns of its own nodes and of their ancestors in the elimination
tree. Those are worked out anew from the rows that are left, so no rounding error builds up.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pp_robust_se.methods.direct_phasor.kernels import Terms
from pp_robust_se.methods.direct_phasor.system import ComplexSystem
from pp_robust_se.numerics.kernel import (
    Complexes,
    Floats,
    Indices,
    Integers,
    Mask,
    as_indices,
    kernel,
)
from pp_robust_se.numerics.sparse.gain import PIVOT_FLOOR
from pp_robust_se.numerics.sparse.symbolic import FactorPattern


class _Compressed(NamedTuple):
    start: Indices
    other: Indices  # each entry's column, or its row
    value: Complexes


class _Matrix(NamedTuple):
    """B in elimination order, with a 1 for each constraint in its multiplier's column."""

    rows: _Compressed
    columns: _Compressed
    is_multiplier: Mask  # per column
    gain: Complexes  # B^H B with all rows, on the factor's pattern
    place: Indices  # of each entry of the factor's pattern, among the terms of L


class _Choice(NamedTuple):
    used: Mask  # per row
    held: Mask  # per column
    changed: Mask  # per column: of the gain matrix
    columns: Integers  # of the factor, to renew
    is_whole: bool


class Updated(NamedTuple):
    """A factor in scalars."""

    lower: Terms
    inverse_diagonal: Floats
    entries: Complexes  # L again, on the factor's pattern
    cancellation: float  # the largest ratio of a diagonal entry to its pivot, in the new columns


class Updater:
    """Holds the factor of a `system` with all its rows, and no variables but the `held` ones."""

    def __init__(self, system: ComplexSystem, held: Mask) -> None:
        self._system, self._held = system, held
        n_rows, entries = system.rows.shape[0], system.rows.tocoo()
        exact = np.arange(n_rows - len(system.multiplier_rank), n_rows)
        row, column = (
            np.append(entries.row, exact),
            np.append(system.rank[entries.col], system.multiplier_rank),
        )
        value = np.append(entries.data, np.ones(len(exact)))
        matrix = sparse.csr_array((value, (row, column)), (n_rows, system.size))
        forms = (
            _Compressed(as_indices(m.indptr), as_indices(m.indices), m.data)
            for m in (matrix, matrix.tocsc())
        )
        is_multiplier = np.isin(np.arange(system.size), system.multiplier_rank)
        self._matrix = _Matrix(
            next(forms),
            next(forms),
            is_multiplier,
            np.zeros(len(system.blocks.factor), complex),
            system.places(),
        )
        self._work = np.zeros(system.size, dtype=complex)
        real, imag = np.zeros((2, len(system.lower.row)))
        lower, entries = (
            system.lower._replace(real=real, imag=imag),
            np.zeros(len(system.blocks.factor), complex),
        )
        self.whole = Updated(lower, np.zeros(system.size), entries, 0.0)
        self.whole = self._renewed(np.ones(n_rows, bool), held, np.ones(system.size, bool))

    def without(self, used: Mask, held: Mask) -> Updated:
        """Return the factor for the `used` rows, with some variables `held` at zero."""
        changed = np.zeros(self._system.size, dtype=bool)
        changed[self._system.rank[held != self._held]] = True
        return self._renewed(used, held, changed)

    def _renewed(self, used: Mask, held: Mask, changed: Mask) -> Updated:
        system, (lower, pivots, entries, _) = self._system, self.whole
        lower, pivots = (
            lower._replace(real=lower.real.copy(), imag=lower.imag.copy()),
            pivots.copy(),
        )
        fixed = np.zeros(system.size, dtype=bool)
        fixed[system.rank[held]] = True
        pattern = system.blocks.pattern
        columns = changed.copy()
        _spread(pattern, self._matrix.rows, np.flatnonzero(~used), changed, columns)
        rows = _Choice(
            used, fixed, changed, np.flatnonzero(columns), bool(changed.all() and used.all())
        )
        found = Updated(lower, pivots, entries.copy(), 0.0)
        worst = _renew(pattern, self._matrix, rows, found, self._work)
        return found._replace(cancellation=worst)


@kernel
def _spread(
    pattern: FactorPattern, rows: _Compressed, lost: Integers, changed: Mask, renewed: Mask
) -> None:
    """Mark the columns of the `lost` rows as `changed`, and with their ancestors as `renewed`."""
    for row in lost:
        for p in range(rows.start[row], rows.start[row + 1]):
            changed[rows.other[p]] = renewed[rows.other[p]] = True
    for j in range(len(renewed)):
        if renewed[j] and pattern.start[j] + 1 < pattern.start[j + 1]:
            renewed[pattern.row[pattern.start[j] + 1]] = True


@kernel
def _renew(
    pattern: FactorPattern,
    matrix: _Matrix,
    choice: _Choice,
    factor: Updated,
    work: Complexes,
) -> float:
    """Overwrite some columns of L D L^H = B^H B, and return their `cancellation`."""
    start, row, left_start, left_column, left_entry = pattern
    by_row, by_column, is_multiplier, gain, place = matrix
    used, held, changed, columns, is_whole = choice
    (_, _, real, imag), inverse, entries, _ = factor
    worst = 1.0
    for j in columns:
        for p in range(start[j], start[j + 1]):
            work[row[p]] = 0j if changed[j] else gain[p]
        for q in range(by_column.start[j], by_column.start[j + 1 if changed[j] else j]):
            k = by_column.other[q]
            if used[k]:  # its entries above the diagonal land in columns that are done
                for p in range(by_row.start[k], by_row.start[k + 1]):
                    work[by_row.other[p]] += by_row.value[p].conjugate() * by_column.value[q]
        if is_whole:
            for p in range(start[j], start[j + 1]):
                gain[p] = work[row[p]]
        diagonal = work[j].real
        work[j] = 0j if is_multiplier[j] else work[j]
        for q in range(left_start[j], left_start[j + 1]):
            k, first = left_column[q], left_entry[q]
            size = 1.0 / inverse[k] if inverse[k] != 0 else 0.0
            right = complex(size * entries[first].real, -size * entries[first].imag)
            for p in range(first, start[k + 1]):
                work[row[p]] -= entries[p] * right
        pivot = work[j].real
        if is_multiplier[j]:
            inverse[j] = 1.0 / pivot if diagonal > 0 and -pivot > 1e-18 else 0.0
        else:
            inverse[j] = 1.0 / pivot if pivot > PIVOT_FLOOR * diagonal and not held[j] else 0.0
            worst = max(worst, diagonal * inverse[j])
        for p in range(start[j] + 1, start[j + 1]):
            entries[p] = entry = work[row[p]] * inverse[j]
            real[place[p]], imag[place[p]] = entry.real, entry.imag
    return worst
