"""Correlated errors as latent variables, which keeps the weights diagonal and the gain sparse.

Errors with the covariance D + U S U' (D and S diagonal) are independent noise plus U e. Fitting
e beside the state, with one *prior* row e = 0 of variance S for each of its components, gives the
same state, objective and state covariance as the weight matrix inv(D + U S U') would.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pp_robust_se.numerics.kernel import Floats, Indices, Integers, Mask, as_indices, kernel
from pp_robust_se.numerics.model import VOLTAGE, Model, Rows, Sites
from pp_robust_se.numerics.sparse.blocks import load, store
from pp_robust_se.numerics.sparse.gain import gather


class LatentModel:
    """A model whose rows also depend linearly on latent variables of two components each.

    Its variables are the base model's and then the latent ones. Its sites are the base model's,
    copies of those where a slot has several rows, and one prior site per latent variable. Its rows
    are the base model's and then the priors.

    Parameters
    ----------
    base : Model
    layout
        Its sites, its rows and the number of its variables.
    live : (rows,)
        The rows that read a slot.
    links
        The row and the latent variable of each entry of U.
    n_latent : int

    Attributes
    ----------
    sites, rows, pattern
        The extended layout.
    """

    def __init__(
        self,
        base: Model,
        layout: tuple[Sites, Rows, int],
        live: Mask,
        links: tuple[Integers, Integers],
        n_latent: int,
    ) -> None:
        (sites, rows, n_variables), (row, latent) = layout, links
        self.base, self._base_start, self._n_base = base, sites.start, len(sites.kind)
        self._n_variables = n_variables
        slot, source = _own_slots(rows.slot.astype(np.int64), live, self._n_base)
        self._source, n_real = as_indices(source), len(source)
        priors = np.arange(n_latent)
        self.rows = Rows(
            as_indices(np.append(slot, 2 * n_real + np.arange(2 * n_latent))),
            np.append(rows.period, np.zeros(2 * n_latent)),
        )

        width = n_variables + n_latent
        entry, owner = gather(sites.start, source)
        linked = (slot[row] >> 1) * width + n_variables + latent
        keys = np.concatenate(
            [
                owner * width + sites.variable[entry],
                linked,
                (n_real + priors) * width + n_variables + priors,
            ]
        )
        keys.sort(kind="stable")
        keys = keys[np.diff(keys, prepend=-1) > 0]
        start = np.searchsorted(keys, np.arange(n_real + n_latent + 1) * width)
        variable = keys % width
        self.pattern = sparse.csr_array(
            (np.ones(len(keys), dtype=bool), variable.astype(np.int32), start.astype(np.int32)),
            shape=(n_real + n_latent, width),
        )
        kind = np.append(sites.kind[source], np.full(n_latent, VOLTAGE))
        self.sites = sites._replace(
            kind=kind, start=as_indices(start), variable=as_indices(variable)
        )
        self._half_block = as_indices(2 * np.searchsorted(keys, linked) + (slot[row] & 1))
        self._jacobian = np.zeros((len(keys), 2, 2))
        self._jacobian[start[n_real] :] = np.eye(2)

    def set_loadings(self, loadings: Floats) -> None:
        """Set U: for each link, its row's change per unit of the two components."""
        _put_pairs(self._jacobian.reshape(-1, 2), self._half_block, loadings)

    def clear_loadings(self, jacobian: Floats) -> None:
        """Zero U in a copy of this model's Jacobian."""
        jacobian.reshape(-1, 2)[self._half_block] = 0.0

    def evaluate(self, state: Floats, anchor: Floats | None = None) -> tuple[Floats, Floats]:
        """Return the values and the Jacobian, which the next call overwrites."""
        anchor = None if anchor is None else anchor[: self._n_base]
        base_values, base_jacobian = self.base.evaluate(state[: self._n_variables], anchor)
        values = np.empty((len(self.sites.kind), 2))
        base = (self._source, self._base_start, base_values, base_jacobian)
        _extend(base, self.sites, state, values, self._jacobian)
        return values, self._jacobian


def _own_slots(slot: Integers, live: Mask, n_sites: int) -> tuple[Integers, Integers]:
    """Give each live row a slot of its own. Returns the slots, and the site that each copies."""
    rows = np.flatnonzero(live)
    rows = rows[np.argsort(slot[rows], kind="stable")]
    is_first = np.diff(slot[rows], prepend=-1) > 0
    repeat = np.arange(len(rows)) - np.flatnonzero(is_first)[np.cumsum(is_first) - 1]
    rows, repeat = rows[~is_first], repeat[~is_first]
    copies, copy = np.unique(repeat * n_sites + (slot[rows] >> 1), return_inverse=True)
    slot[rows] = 2 * (n_sites + copy) + (slot[rows] & 1)
    return slot, np.append(np.arange(n_sites), copies % n_sites)


@kernel
def _put_pairs(target: Floats, where: Indices, pairs: Floats) -> None:
    for i in range(len(where)):
        target[where[i], 0], target[where[i], 1] = pairs[i, 0], pairs[i, 1]


@kernel
def _extend(
    base: tuple[Indices, Indices, Floats, Floats],
    sites: Sites,
    state: Floats,
    values: Floats,
    jacobian: Floats,
) -> None:
    """Copy the base model's blocks into `jacobian`, and write its values plus U e to `values`."""
    source, base_start, base_values, base_jacobian = base
    start, variable = sites.start, sites.variable
    for site in range(len(source)):
        original, at = source[site], np.int64(start[site])
        for p in range(base_start[original], base_start[original + 1]):
            store(jacobian, at, load(base_jacobian, p))
            at += 1
        u, v = base_values[original, 0], base_values[original, 1]
        for q in range(at, start[site + 1]):
            a, b, c, d = load(jacobian, q)
            first, second = state[variable[q], 0], state[variable[q], 1]
            u += a * first + b * second
            v += c * first + d * second
        values[site, 0], values[site, 1] = u, v
    shift = len(state) - len(values)
    for site in range(len(source), len(values)):
        values[site, 0], values[site, 1] = state[site + shift, 0], state[site + shift, 1]
