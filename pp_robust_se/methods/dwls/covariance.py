"""The covariance of the readings: propagated from the instruments, or given by the user."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pp_robust_se.errors import MeasurementError
from pp_robust_se.fitting.problem import Problem
from pp_robust_se.grid.branches import Net
from pp_robust_se.metering.instruments import Instruments
from pp_robust_se.metering.meter_model import MeterModel
from pp_robust_se.methods.dwls.cholesky import Cholesky
from pp_robust_se.methods.dwls.options import DwlsOptions
from pp_robust_se.numerics.kernel import Floats, Integers, Mask, kernel
from pp_robust_se.numerics.sparse.symbolic import elimination_rank

# A row's own noise is a small difference of two variances, one of which is estimated. So it is
# kept above this share of the latter, which also keeps the matrix positive definite.
_LEAST_OWN_SHARE = 0.003
_RAISED = 1.21  # variance over std_dev squared: less may be the first estimate's own error
_PRESUMED_SHARE = 0.1  # without a MeterModel, the most of a row's variance that one error explains
_LEAST_SHARE = 1e-6  # an instrument with no error at all could not be tested as a latent variable
_LEAST_GAIN = 0.01  # of a row whose transformer is dead
_ASYMMETRY = 1e-9  # of a correlation


class Noise(NamedTuple):
    """The covariance diag(own) + U diag(variance) U', in internal units."""

    signature: Floats  # (links, 2): the entries of U
    variance: Floats  # (instruments, 2), of the mean of three phases; zero where U has no entry
    own: Floats  # (rows,)
    total: Floats  # (rows,)
    gain: Floats  # (rows,): what faults multiply the readings by; all else is divided by it
    raised: Mask  # (rows,): the total is well above the row's std_dev


class Covariance:
    """How the errors of one problem's readings depend on each other.

    Attributes
    ----------
    instruments : Instruments
    stated : (rows,)
        Each row's variance, from ``std_dev`` or the user's matrix.
    given : coo_array or None
        The user's matrix, scaled to a unit diagonal.
    """

    def __init__(self, problem: Problem, options: DwlsOptions, net: Net) -> None:
        self._slot, self._dc = problem.layout.rows.slot, options.model == "dc"
        self.instruments = instruments = Instruments(net, problem.network, problem.meters)
        self._variance = instruments.phase_std(options.meters or MeterModel(), net) ** 2 / 3
        self._most_share = _PRESUMED_SHARE if options.meters is None else np.inf
        self._link_slot = self._slot[instruments.row].astype(np.int64)
        self.stated, self.given = 1 / problem.weight, None
        if options.covariance is not None:
            self.stated, self.given = _checked(options.covariance, problem)
            self._variance[:] = 0.0

    def propagate(self, values: Floats, rows: Mask) -> Noise:
        """Propagate the instruments' errors to some rows, at the site `values` of an estimate."""
        instruments, flat = self.instruments, values.ravel()
        partner = flat.take(self._link_slot ^ 1) * (not self._dc)
        signature = instruments.signatures(flat.take(self._link_slot), partner)
        links = (instruments.row, instruments.instrument)
        strongest, explained = np.zeros(self._variance.shape), np.zeros(len(rows))
        _strongest(links, rows, self.stated, signature, strongest)
        with np.errstate(divide="ignore"):
            least = np.minimum(_LEAST_SHARE / strongest, _LEAST_SHARE)
            variance = np.clip(self._variance, least, self._most_share / strongest)
        variance[strongest == 0] = 0.0
        _explain(links, signature, variance, explained)
        own = np.maximum(self.stated - explained, _LEAST_OWN_SHARE * explained)
        raised = explained > _RAISED * self.stated
        return Noise(signature, variance, own, own + explained, np.ones(len(rows)), raised)

    def with_faults(
        self, noise: Noise, faults: Floats, reading: Floats, values: Floats
    ) -> tuple[Noise, Floats]:
        """Allow for ratio errors that are too large to be merely added.

        A fault multiplies its rows by a gain g, so near the site `values` h0 they read
        h0 + g (h - h0) + U e. Returns the noise and the readings that result from solving this for
        h. `faults` is zero for the sound instruments.
        """
        instruments, n_rows = self.instruments, len(reading)
        row, fault = instruments.row, faults[instruments.instrument]
        gain, faulty = np.ones(n_rows), np.flatnonzero(fault)
        np.multiply.at(gain, row[faulty], 1 + fault[faulty])
        gain[abs(gain) < _LEAST_GAIN] = _LEAST_GAIN
        # Each instrument's error is multiplied by the other's fault, which then cancels.
        signature, own_gain = noise.signature.copy(), 1 + fault[faulty]
        is_vt = instruments.is_vt[instruments.instrument[faulty]]
        own_gain[is_vt] = gain[row[faulty[is_vt]]]
        signature[faulty] /= np.where(abs(own_gain) < _LEAST_GAIN, _LEAST_GAIN, own_gain)[:, None]
        exact = values.ravel().take(self._slot)
        own = noise.own / gain**2
        total = noise.total - noise.own + own
        noise = noise._replace(signature=signature, own=own, total=total, gain=gain)
        return noise, np.where(gain == 1, reading, exact + (reading - exact) / gain)

    def graph(self) -> sparse.csr_array:
        """Return the pattern of the matrix."""
        if self.given is not None:
            return sparse.csr_array(self.given)
        fed = self._loadings(np.ones(len(self.instruments.row)))
        return sparse.csr_array(fed @ fed.T + sparse.eye_array(len(self.stated)))

    def correlation(self, noise: Noise, rows: Mask) -> sparse.coo_array:
        """Return the correlations among some rows. The diagonal is not meaningful."""
        if self.given is not None:
            matrix = self.given.copy()
            matrix.data *= rows[matrix.row] & rows[matrix.col]
            return matrix
        instruments = self.instruments
        scaled = noise.signature * np.sqrt(noise.variance[instruments.instrument])
        scaled /= np.sqrt(noise.total[instruments.row, None])
        ratio, phase = (self._loadings(part) for part in scaled.T)
        return sparse.coo_array(ratio @ ratio.T + phase @ phase.T)

    def _loadings(self, entries: Floats) -> sparse.csr_array:
        instruments = self.instruments
        shape = (len(self.stated), len(instruments))
        return sparse.csr_array((entries, (instruments.row, instruments.instrument)), shape=shape)


def _checked(covariance: Any, problem: Problem) -> tuple[Floats, sparse.coo_array]:
    """Return the variances and correlations of a user's matrix, or say what is wrong with it."""
    meters, size = problem.meters, len(problem.meters)
    labels = meters.labels
    labelled = isinstance(covariance, pd.DataFrame) and labels.is_unique
    if labelled and all(axis.is_unique and labels.isin(axis).all() for axis in covariance.axes):
        covariance = covariance.loc[labels, labels]
    try:
        dense = not sparse.issparse(covariance)
        matrix = sparse.coo_array(np.asarray(covariance, float) if dense else covariance)
        matrix = matrix.astype(float, casting="same_kind")
    except (TypeError, ValueError) as error:
        raise MeasurementError(f"covariance must be a matrix of real numbers: {error}") from None
    if matrix.shape != (size, size):
        raise MeasurementError(
            f"covariance must be {size} by {size}, in the order and units of net.measurement, but "
            f"has the shape {matrix.shape}."
        )
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    meters.refuse(np.unique(matrix.row[~np.isfinite(matrix.data)]), "covariance is not finite")
    variance = matrix.diagonal()
    meters.refuse(
        variance <= 0, "covariance is not positive definite, as a variance is not above 0"
    )
    matrix.data /= np.sqrt(variance[matrix.row] * variance[matrix.col])
    skew = sparse.coo_array(matrix - matrix.T)
    meters.refuse(np.unique(skew.row[abs(skew.data) > _ASYMMETRY]), "covariance is not symmetric")

    matrix = sparse.coo_array((matrix + matrix.T) / 2)
    graph = sparse.csr_array(matrix)
    cholesky = Cholesky(graph, elimination_rank(graph))
    failed = cholesky.factor(matrix, np.zeros(size))[1]
    meters.refuse(
        np.isin(cholesky.block, cholesky.block[failed]),
        "covariance is not positive definite",
        " Their correlations contradict each other, or leave them no error of their own.",
    )
    return variance * meters.scale**2, matrix


@kernel
def _strongest(
    links: tuple[Integers, Integers], rows: Mask, stated: Floats, signature: Floats, out: Floats
) -> None:
    """Write each error's largest effect on one of the `rows`, squared and over the row's variance.

    The signature's entries in all other rows are set to zero.
    """
    for link in range(len(signature)):
        row, instrument = links[0][link], links[1][link]
        for error in range(2):
            if not rows[row]:
                signature[link, error] = 0.0
            effect = signature[link, error] ** 2 / stated[row]
            if effect > 1e-12 and effect > out[instrument, error]:
                out[instrument, error] = effect


@kernel
def _explain(
    links: tuple[Integers, Integers], signature: Floats, variance: Floats, out: Floats
) -> None:
    """Add the diagonal of U diag(variance) U' to `out`."""
    for link in range(len(signature)):
        for error in range(2):
            out[links[0][link]] += signature[link, error] ** 2 * variance[links[1][link], error]
