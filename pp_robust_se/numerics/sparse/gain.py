"""The normal equations of a block-sparse least-squares problem with exact constraints.

The Jacobian H has 2x2 blocks. A block row is a *site*, a block column a *variable*; each has two
components. Some sites are constraints C. With diagonal weights W the system is

    [ H'WH  C' ] [ step       ]   [ H' force  ]
    [ C     0  ] [ multiplier ] = [ violation ]

The constraints also get a moderate weight in W. That leaves the solution and the covariance as
they are, but makes H'WH positive definite, so that one fixed pivot order always works.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pp_robust_se.numerics.kernel import Floats, Indices, Integers, Mask, as_indices, dot, kernel
from pp_robust_se.numerics.sparse import ldl
from pp_robust_se.numerics.sparse.blocks import (
    ZERO,
    accumulate,
    elementwise,
    entries,
    load,
    plus,
    product,
    store,
    sum_from,
    transpose,
)
from pp_robust_se.numerics.sparse.local_inverse import LocalInverse
from pp_robust_se.numerics.sparse.schedule import Schedule
from pp_robust_se.numerics.sparse.symbolic import elimination_rank, factor_pattern, locate

_PIVOT_FLOOR = 1e-14  # of the diagonal entry: below this, a pivot is rounding error
_LOOSE_PIVOT_FLOOR = 1e-10


class Constraints(NamedTuple):
    """The sites that are held exactly."""

    site: Integers
    # A variable that each site depends on with full rank, or -1. Eliminating the multiplier right
    # after it costs far less fill than waiting for all of the site's variables.
    owner: Integers


class _Layout(NamedTuple):
    """Each site's entries in elimination order, and where the factor stores their products."""

    start: Indices
    entry: Indices  # position in the Jacobian
    column: Indices  # elimination rank of the entry's variable
    target: Indices  # one per pair of entries (a, b >= a), site after site


def gather(start: Indices | Integers, groups: Integers) -> tuple[Integers, Integers]:
    """List the entries of some rows of a compressed matrix, and each one's place in `groups`."""
    first = start[groups].astype(np.int64)
    counts = start[groups + 1] - first
    owner = np.repeat(np.arange(len(groups)), counts)
    return np.arange(len(owner)) + (first - np.cumsum(counts) + counts)[owner], owner


class GainSystem:
    """One ordering and pattern, refactorized in place.

    Parameters
    ----------
    pattern
        Sites by variables; only the positions count. Jacobians are arrays of shape (nnz, 2, 2) in
        the order of its entries.
    constraints
        The sites to hold exactly.
    loose
        Variables that may be undetermined without harm. They are eliminated first.
    """

    def __init__(
        self,
        pattern: sparse.csr_array,
        constraints: Constraints | None = None,
        loose: Mask | None = None,
    ) -> None:
        self.n_sites, self.n_variables = pattern.shape
        none = np.zeros(0, dtype=np.int64)
        self.constraints = constraints or Constraints(none, none)
        loose = np.zeros(self.n_variables, dtype=bool) if loose is None else loose
        self._start, self._variable = as_indices(pattern.indptr), as_indices(pattern.indices)
        graph, rank = self._order(pattern, loose)
        self.pattern, rank = factor_pattern(graph, rank)
        self.rank, self.multiplier_rank = np.split(rank, [self.n_variables])
        self._column = as_indices(self.rank[self._variable])
        self._layout = self._lay_out()

        self._link_entry, constraint = gather(self._start, self.constraints.site)
        ends = self._column[self._link_entry], as_indices(self.multiplier_rank[constraint])
        self._link_transposed = ends[0] > ends[1]
        self._link_target = np.empty(len(constraint), dtype=np.uint32)
        locate(self.pattern, np.maximum(*ends), np.minimum(*ends), self._link_target)

        size = len(rank)
        self._relative_floor = np.zeros((size, 1))
        self._relative_floor[self.rank, 0] = np.where(loose, _LOOSE_PIVOT_FLOOR, _PIVOT_FLOOR)
        self._pivots = ldl.Pivots(
            np.ones(size), np.empty((size, 2)), np.zeros((size, 2), bool), np.empty((size, 2, 2))
        )
        self._pivots.sign[self.multiplier_rank] = -1.0
        self._size, self._schedule = size, Schedule.of(self.pattern)
        self._local = LocalInverse(self.pattern)
        self.factor = np.empty((len(self.pattern.row), 2, 2))
        self.jacobian = np.zeros((pattern.nnz, 2, 2))  # the one that `factor` was made from
        self.energy = 0.0
        self._inverse: Floats | None = None

    def _order(self, pattern: sparse.csr_array, loose: Mask) -> tuple[sparse.csr_array, Integers]:
        touches = sparse.csr_array(
            (np.ones(pattern.nnz, dtype=bool), pattern.indices, pattern.indptr), shape=pattern.shape
        )
        graph = touches.T.tocsr() @ touches
        key = elimination_rank(graph) - self.n_variables * loose
        sites, owner = self.constraints
        if len(sites):
            links = touches[sites]
            last = np.maximum.reduceat(key[links.indices], links.indptr[:-1])
            key = np.concatenate([key, np.where(owner >= 0, key[owner], last)])
            graph = sparse.block_array([[graph, links.T], [links, None]], format="csr")
        return graph, np.argsort(np.argsort(key, kind="stable"))

    def _lay_out(self) -> _Layout:
        by_rank = sparse.csr_array(
            (np.arange(len(self._column)), self._column.astype(np.int64), self._start),
            shape=(self.n_sites, len(self.pattern.start) - 1),
        )
        by_rank.sort_indices()
        counts = np.diff(self._start).astype(np.int64)
        row, column, target = np.empty((3, (counts * (counts + 1) // 2).sum()), dtype=np.uint32)
        layout = _Layout(self._start, as_indices(by_rank.data), as_indices(by_rank.indices), target)
        _list_pairs(layout, row, column)
        locate(self.pattern, row, column, target)
        return layout._replace(target=target.copy())

    def factorize(
        self, jacobian: Floats, weight: Floats, held: Mask, binding: Mask | None = None
    ) -> None:
        """Assemble and factorize the system.

        `weight` is (sites, 2), and positive where a constraint is `binding`, which is
        (constraints, 2). `held` is (variables, 2), and marks the components that must not move.
        """
        np.copyto(self.jacobian, jacobian)
        self.factor.fill(0.0)
        _assemble(self._layout, jacobian, weight, self.factor)
        floor = self._pivots.floor
        diagonal = self.factor.reshape(-1, 4).take(self.pattern.start[:-1], axis=0)[:, ::3]
        np.multiply(diagonal, self._relative_floor, out=floor)
        variable, component = np.nonzero(held)
        floor[self.rank[variable], component] = np.inf
        if len(self._link_entry):
            assert binding is not None
            links = jacobian[self._link_entry]
            flip = self._link_transposed[:, None, None]
            self.factor[self._link_target] = np.where(flip, links.transpose(0, 2, 1), links)
            with np.errstate(divide="ignore"):
                floor[self.multiplier_rank] = 1e-18 / (weight[self.constraints.site] * binding)
        ldl.factorize(self.pattern, self._schedule, self.factor, self._pivots)
        self._inverse = None

    @property
    def dropped(self) -> Mask:
        """The components, (variables, 2), that were held or that the rows do not determine."""
        return self._pivots.dropped[self.rank]

    @property
    def freedom(self) -> int:
        """The number of components that the rows determine, less the independent constraints."""
        return int(self._pivots.sign @ (2 - self._pivots.dropped.sum(axis=1)))

    def solve(
        self, jacobian: Floats, force: Floats, violation: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Return the step (variables, 2) and the multipliers for a `force` of shape (sites, 2).

        The Jacobian may be newer than the factor. Sets `energy`, the squared length of the step
        in standard deviations.
        """
        x = np.zeros((self._size, 2))
        _add_transposed_product(self._start, self._column, jacobian, force, x)
        if violation is not None:
            x[self.multiplier_rank] = violation
        energy = ldl.solve(self.pattern, self.factor, x)
        multiplier = x.take(self.multiplier_rank, axis=0)
        if violation is not None and len(violation):
            energy -= 2 * dot(violation, multiplier)
        self.energy = abs(energy)
        return x.take(self.rank, axis=0), multiplier

    def gradient(self, jacobian: Floats, force: Floats) -> Floats:
        """Return H' force, of shape (variables, 2)."""
        total = np.zeros((self.n_variables, 2))
        _add_transposed_product(self._start, self._variable, jacobian, force, total)
        return total

    def solve_gradient(self, gradient: Floats) -> Floats:
        """Return the step for a given H' force that leaves the constraints as they are."""
        x = np.zeros((self._size, 2))
        x[self.rank] = gradient
        ldl.solve(self.pattern, self.factor, x)
        return x.take(self.rank, axis=0)

    def multiply(self, jacobian: Floats, step: Floats) -> Floats:
        """Return H step, of shape (sites, 2)."""
        change = np.empty((self.n_sites, 2))
        multiply_blocks(self._start, self._variable, jacobian, step, change)
        return change

    def _selected_inverse(self) -> Floats:
        if self._inverse is None:
            self._inverse = ldl.invert(self.pattern, self._schedule, self.factor)
        return self._inverse

    def variable_covariance(self) -> Floats:
        """Return the diagonal blocks of the inverse, (variables, 2, 2)."""
        return self._selected_inverse()[self.pattern.start[self.rank]]

    def site_covariance(self) -> Floats:
        """Return the diagonal blocks of H inv(G) H', (sites, 2, 2)."""
        covariance = np.empty((self.n_sites, 2, 2))
        _sandwich(self._layout, self.jacobian, self._selected_inverse(), covariance)
        return covariance

    def joint_covariance(self, slots: Integers) -> Floats:
        """Return H inv(G) H' for a few slots (2 * site + component), as a dense matrix."""
        entry, owner = gather(self._start, slots >> 1)
        return self.combination_covariance(
            self._variable[entry], owner, self.jacobian[entry, slots[owner] & 1]
        )

    def combination_covariance(
        self, variable: Indices | Integers, owner: Integers, coefficient: Floats
    ) -> Floats:
        """Return A inv(G) A' for a few sparse rows: A[owner, variable] = coefficient, (n, 2)."""
        columns, inverse = as_indices(self.rank[variable]), self._selected_inverse()
        return self._local.product(self.factor, inverse, columns, owner, coefficient)


@kernel
def _list_pairs(layout: _Layout, row: Indices, column: Indices) -> None:
    """Write the factor's (row, column) for each pair of entries of each site."""
    pair = 0
    for site in range(len(layout.start) - 1):
        for a in range(layout.start[site], layout.start[site + 1]):
            for b in range(a, layout.start[site + 1]):
                row[pair], column[pair] = layout.column[b], layout.column[a]
                pair += 1


@kernel
def _assemble(layout: _Layout, jacobian: Floats, weight: Floats, gain: Floats) -> None:
    """Add the lower triangle of H'WH to `gain`."""
    start, entry, _, target = layout
    pair = 0
    for site in range(len(start) - 1):
        weights = (weight[site, 0], weight[site, 0], weight[site, 1], weight[site, 1])
        for a in range(start[site], start[site + 1]):
            weighted = elementwise(load(jacobian, entry[a]), weights)
            for b in range(a, start[site + 1]):
                term = product(transpose(load(jacobian, entry[b])), weighted)
                store(gain, target[pair], plus(load(gain, target[pair]), term))
                pair += 1


@kernel
def _sandwich(layout: _Layout, jacobian: Floats, inverse: Floats, covariance: Floats) -> None:
    """Write each site's H Z H' to `covariance`, from the lower triangle Z."""
    start, entry, _, target = layout
    pair = 0
    for site in range(len(start) - 1):
        half = sum_from(ZERO)
        for a in range(start[site], start[site + 1]):
            own = load(jacobian, entry[a])
            diagonal = product(own, load(inverse, target[pair]))
            total = sum_from(elementwise(diagonal, (0.5, 0.5, 0.5, 0.5)))
            pair += 1
            for b in range(a + 1, start[site + 1]):
                term = product(load(jacobian, entry[b]), load(inverse, target[pair]))
                total = accumulate(total, term)
                pair += 1
            half = accumulate(half, product(total, transpose(own)))
        store(covariance, site, plus(half, transpose(half)))


@kernel
def _add_transposed_product(
    start: Indices, column: Indices, jacobian: Floats, force: Floats, x: Floats
) -> None:
    """Add H' force to `x`."""
    for site in range(len(start) - 1):
        u, v = force[site, 0], force[site, 1]
        for p in range(start[site], start[site + 1]):
            a, b, c, d = load(jacobian, p)
            x[column[p], 0] += a * u + c * v
            x[column[p], 1] += b * u + d * v


@kernel
def multiply_blocks(
    start: Indices, column: Indices, blocks: Floats, x: Floats, out: Floats
) -> None:
    """Write the product of a block-sparse matrix and `x`, of shape (n, 2), to `out`."""
    for site in range(len(start) - 1):
        total = sum_from(ZERO)
        for p in range(start[site], start[site + 1]):
            u, v = x[column[p], 0], x[column[p], 1]
            total = accumulate(total, elementwise(load(blocks, p), (u, v, u, v)))
        a, b, c, d = entries(total)
        out[site, 0], out[site, 1] = a + b, c + d
