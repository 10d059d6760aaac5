"""A complex linear least-squares problem with exact constraints, on the block core."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pp_robust_se.methods.direct_phasor.kernels import Terms
from pp_robust_se.numerics.kernel import Complexes, Floats, Indices, Integers, Mask
from pp_robust_se.numerics.sparse.gain import Constraints, GainSystem

_REAL = 1e-12  # imaginary parts of L below this are rounding error


def as_blocks(value: Complexes) -> Floats:
    """Write complex numbers as the 2x2 blocks that multiply (real, imaginary) pairs alike."""
    return np.stack([value.real, -value.imag, value.imag, value.real], axis=1).reshape(-1, 2, 2)


class ComplexSystem:
    """The gain matrix A^H W A of complex `rows`, the last ``len(owner)`` of which are constraints.

    Attributes
    ----------
    blocks : GainSystem
    rank, multiplier_rank
        Each variable's and each constraint's place in the elimination order.
    """

    def __init__(self, rows: sparse.csr_array, owner: Integers) -> None:
        self.rows = rows
        self._exact = np.arange(rows.shape[0] - len(owner), rows.shape[0])
        self.blocks = GainSystem(rows, Constraints(self._exact, owner))
        self._jacobian = as_blocks(rows.data)
        start, row = (part.astype(np.int64) for part in self.blocks.pattern[:2])
        self.size, self.rank = len(start) - 1, self.blocks.rank
        self.multiplier_rank = self.blocks.multiplier_rank
        self._diagonal = start[:-1]

        # Columns at the same depth of the elimination tree do not wait for one another.
        counts = np.diff(start)
        depth = (counts > 1).astype(np.int64)
        above = row[self._diagonal + depth]
        while depth[above].any():
            depth, above = depth + depth[above], above[above]
        column = np.repeat(np.arange(self.size), counts)
        place = np.arange(len(row)) - start[column]
        below = np.flatnonzero(place)
        self._below = below[np.argsort((place - self.size * depth[column])[below], kind="stable")]
        self.lower = Terms.of(row[self._below], column[self._below], np.zeros(0))

    def factorize(self, weight: Floats, held: Mask, turn: Complexes | None = None) -> None:
        """Factorize with a weight per row, and some variables `held` at zero.

        With a `turn` per row, the weights are (rows, 2): of the turned row's real and imaginary
        part. The factor is then no longer that of a complex matrix.
        """
        jacobian = self._jacobian
        if turn is None:
            weight = np.column_stack([weight, weight])
        else:
            jacobian = as_blocks(self.rows.data * np.repeat(turn, np.diff(self.rows.indptr)))
        binding = weight[self._exact] > 0
        self.blocks.factorize(jacobian, weight, np.column_stack([held, held]), binding)

    def scalar_factor(self) -> tuple[Terms, Floats]:
        """Return L and inv(D) as scalars: real ones, if the gain matrix is real."""
        factor = self.blocks.factor.reshape(-1, 4)
        a, b, c, d = factor.take(self._below, axis=0).T
        imag = 0.5 * (c - b)
        if abs(imag).max(initial=0.0) < _REAL:
            imag = np.zeros(0)
        first, _, _, last = factor.take(self._diagonal, axis=0).T
        return self.lower._replace(real=0.5 * (a + d), imag=imag), 0.5 * (first + last)

    def places(self) -> Indices:
        """Return where `lower` has the entries of the factor's pattern, but for its diagonal."""
        place = np.zeros(len(self.blocks.factor), dtype=np.uint32)
        place[self._below] = np.arange(len(self._below))
        return place

    def row_variance(self) -> Floats:
        """Return the diagonal of A inv(G) A^H."""
        covariance = self.blocks.site_covariance()
        return 0.5 * (covariance[:, 0, 0] + covariance[:, 1, 1])
