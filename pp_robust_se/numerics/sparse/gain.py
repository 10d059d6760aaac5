"""The normal equations of a block-sparse least-squares problem with exact constraints.

The Jacobian H has 2x2 blocks. A block row is a *site*, a block column a *variable*; each has two
components. Some sites are constraints C. With diagonal weights W the system is

    [ H'WH  C' ] [ step       ]   [ H' force  ]
    [ C     0  ] [ multiplier ] = [ violation ]

The constraints also get a moderate weight in W. That leaves the solution and the covariance as
they are, but makes H'WH positive definite, so that one fixed pivot order always works.
"""

from __future__ import annotations

import copy
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pp_robust_se.numerics.kernel import Floats, Indices, Integers, Mask, as_indices, dot, kernel
from pp_robust_se.numerics.lanes import add_pair, pair, set_pair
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

PIVOT_FLOOR = 1e-14  # of the diagonal entry: below this, a pivot is rounding error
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


class Structure(NamedTuple):
    """All of a `GainSystem` that its kernels need, and that no weight or state changes."""

    layout: _Layout
    column: Indices  # elimination rank of each entry's variable, in the Jacobian's order
    diagonal: Indices  # where the factor holds each pivot
    rank: Indices  # of each variable
    relative_floor: Floats  # per variable
    exact_site: Indices
    multiplier_rank: Indices
    link_entry: Indices  # the constraints' entries of the Jacobian
    link_target: Indices
    link_transposed: Mask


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

    Attributes
    ----------
    dropped : (variables, 2)
        The components that were held, or that the rows do not determine.
    freedom : int
        The number of components that the rows determine, less the independent constraints.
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

        link_entry, constraint = gather(self._start, self.constraints.site)
        ends = self._column[link_entry], as_indices(self.multiplier_rank[constraint])
        link_target = np.empty(len(constraint), dtype=np.uint32)
        locate(self.pattern, np.maximum(*ends), np.minimum(*ends), link_target)
        self.structure = Structure(
            self._layout,
            self._column,
            self.pattern.start,
            as_indices(self.rank),
            np.where(loose, _LOOSE_PIVOT_FLOOR, PIVOT_FLOOR),
            as_indices(self.constraints.site),
            as_indices(self.multiplier_rank),
            as_indices(link_entry),
            link_target,
            ends[0] > ends[1],
        )

        self._size, self._schedule = len(rank), Schedule.of(self.pattern)
        self._all_ranks = as_indices(rank)
        self._allocate()

    def twin(self) -> GainSystem:
        """Return a system with the same ordering and pattern, and numbers of its own."""
        twin = copy.copy(self)
        twin._allocate()
        return twin

    def _allocate(self) -> None:
        size = self._size
        self._pivots = ldl.Pivots(np.ones(size), np.empty((size, 2)), np.ones((size, 2, 2)))
        self._pivots.sign[self.multiplier_rank] = -1.0
        self._local = LocalInverse(self.pattern)
        self.factor = np.empty((len(self.pattern.row), 2, 2))
        self.jacobian = np.zeros((len(self._column), 2, 2))  # the one that `factor` was made from
        self.energy = 0.0
        self._inverse: Floats | None = None
        self._sites: Floats | None = None  # their covariance
        self._note_pivots()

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
        binding = np.zeros((0, 2), dtype=bool) if binding is None else binding
        masks = np.ascontiguousarray(held), np.ascontiguousarray(binding)
        assemble(self.structure, jacobian, weight, *masks, self.factor, self._pivots.floor)
        ldl.factorize(self.pattern, self._schedule, self.factor, self._pivots)
        self._inverse = self._sites = None
        self._note_pivots()

    def _note_pivots(self) -> None:
        dropped = self._pivots.size.reshape(-1, 2)[:, 0].reshape(-1, 2) == 0
        self.dropped = dropped.take(self.rank, axis=0)
        n_dropped = int(np.count_nonzero(self.dropped))
        binding = 2 * len(self.multiplier_rank) - int(np.count_nonzero(dropped)) + n_dropped
        self.freedom = self.dropped.size - n_dropped - binding

    def solve(
        self, jacobian: Floats, force: Floats, violation: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Return the step (variables, 2) and the multipliers for a `force` of shape (sites, 2).

        The Jacobian may be newer than the factor. Sets `energy`, the squared length of the step
        in standard deviations.
        """
        x = np.zeros((self._size, 2))
        add_transposed_product(self._start, self._column, jacobian, force, x)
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
        add_transposed_product(self._start, self._variable, jacobian, force, total)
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

    def selected_inverse(self) -> Floats:
        """Return the inverse's blocks on the factor's pattern."""
        if self._inverse is None:
            self._inverse = ldl.invert(self.pattern, self._schedule, self.factor)
        return self._inverse

    def variable_covariance(self) -> Floats:
        """Return the diagonal blocks of the inverse, (variables, 2, 2)."""
        return self.selected_inverse()[self.pattern.start[self.rank]]

    def site_covariance(self) -> Floats:
        """Return the diagonal blocks of H inv(G) H', (sites, 2, 2). Do not change them."""
        if self._sites is None:
            self._sites = np.empty((self.n_sites, 2, 2))
            sandwich(self._layout, self.jacobian, self.selected_inverse(), self._sites)
        return self._sites

    def joint_covariance(self, slots: Integers) -> Floats:
        """Return H inv(G) H' for a few slots (2 * site + component), as a dense matrix."""
        return self.combination_covariance(
            *_rows(self._start, self._variable, self.jacobian, slots)
        )

    def combination_covariance(
        self, variable: Indices | Integers, owner: Integers, coefficient: Floats
    ) -> Floats:
        """Return A inv(G) A' for a few sparse rows: A[owner, variable] = coefficient, (n, 2).

        The constraints' multipliers count as variables, after the others.
        """
        columns, inverse = self._all_ranks[variable], self.selected_inverse()
        return self._local.product(self.factor, inverse, columns, owner, coefficient)


@kernel
def _rows(
    start: Indices, column: Indices, jacobian: Floats, slots: Integers
) -> tuple[Indices, Integers, Floats]:
    """List the Jacobian's entries for some slots: their columns, owners and coefficients."""
    size = np.int64(0)
    for slot in slots:
        size += np.int64(start[(slot >> 1) + 1]) - np.int64(start[slot >> 1])
    columns, owner, values = (
        np.empty(size, np.uint32),
        np.empty(size, np.int64),
        np.empty((size, 2)),
    )
    i = 0
    for k, slot in enumerate(slots):
        for p in range(start[slot >> 1], start[(slot >> 1) + 1]):
            columns[i], owner[i] = column[p], k
            values[i, 0], values[i, 1] = jacobian[p, slot & 1, 0], jacobian[p, slot & 1, 1]
            i += 1
    return columns, owner, values


@kernel
def _list_pairs(layout: _Layout, row: Indices, column: Indices) -> None:
    """Write the factor's (row, column) for each pair of entries of each site."""
    at = 0
    for site in range(len(layout.start) - 1):
        for a in range(layout.start[site], layout.start[site + 1]):
            for b in range(a, layout.start[site + 1]):
                row[at], column[at] = layout.column[b], layout.column[a]
                at += 1


@kernel
def assemble(
    structure: Structure,
    jacobian: Floats,
    weight: Floats,
    held: Mask,
    binding: Mask,
    gain: Floats,
    floor: Floats,
) -> None:
    """Write the system's lower triangle to `gain`, and the least size of each pivot to `floor`."""
    for p in range(len(gain)):
        store(gain, p, ZERO)
    start, entry, _, target = structure.layout
    at = 0
    for site in range(len(start) - 1):
        u, v = pair(weight, site)
        weights = (u, u, v, v)
        for a in range(start[site], start[site + 1]):
            weighted = elementwise(load(jacobian, entry[a]), weights)
            for b in range(a, start[site + 1]):
                term = product(transpose(load(jacobian, entry[b])), weighted)
                store(gain, target[at], plus(load(gain, target[at]), term))
                at += 1
    for variable in range(len(structure.rank)):
        j, share = structure.rank[variable], structure.relative_floor[variable]
        u, _, _, v = load(gain, structure.diagonal[j])
        first, second = np.inf if held[variable, 0] else 0.0, np.inf if held[variable, 1] else 0.0
        set_pair(floor, j, (share * u + first, share * v + second))
    for k in range(len(structure.link_entry)):
        link = load(jacobian, structure.link_entry[k])
        link = transpose(link) if structure.link_transposed[k] else link
        store(gain, structure.link_target[k], link)
    for k in range(len(structure.exact_site)):
        u, v = pair(weight, structure.exact_site[k])
        first, second = 1.0 if binding[k, 0] else 0.0, 1.0 if binding[k, 1] else 0.0
        set_pair(floor, structure.multiplier_rank[k], (1e-18 / (u * first), 1e-18 / (v * second)))


@kernel
def sandwich(layout: _Layout, jacobian: Floats, inverse: Floats, covariance: Floats) -> None:
    """Write each site's H Z H' to `covariance`, from the lower triangle Z."""
    start, entry, _, target = layout
    at = 0
    for site in range(len(start) - 1):
        half = sum_from(ZERO)
        for a in range(start[site], start[site + 1]):
            own = load(jacobian, entry[a])
            diagonal = product(own, load(inverse, target[at]))
            total = sum_from(elementwise(diagonal, (0.5, 0.5, 0.5, 0.5)))
            at += 1
            for b in range(a + 1, start[site + 1]):
                term = product(load(jacobian, entry[b]), load(inverse, target[at]))
                total = accumulate(total, term)
                at += 1
            half = accumulate(half, product(total, transpose(own)))
        store(covariance, site, plus(half, transpose(half)))


@kernel
def add_transposed_product(
    start: Indices, column: Indices, jacobian: Floats, force: Floats, x: Floats
) -> None:
    """Add H' force to `x`."""
    for site in range(len(start) - 1):
        u, v = pair(force, site)
        for p in range(start[site], start[site + 1]):
            a, b, c, d = load(jacobian, p)
            add_pair(x, column[p], (a * u + c * v, b * u + d * v))


@kernel
def multiply_blocks(
    start: Indices, column: Indices, blocks: Floats, x: Floats, out: Floats
) -> None:
    """Write the product of a block-sparse matrix and `x`, of shape (n, 2), to `out`."""
    for site in range(len(start) - 1):
        total = sum_from(ZERO)
        for p in range(start[site], start[site + 1]):
            u, v = pair(x, column[p])
            total = accumulate(total, elementwise(load(blocks, p), (u, v, u, v)))
        a, b, c, d = entries(total)
        set_pair(out, site, (a + b, c + d))
