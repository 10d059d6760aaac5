"""The identification of Caro et al., section IV-A, and the plain correlated fit.

Equation (19) drops element k of inv(L) (z - h(x)), with L the Cholesky factor of the covariance.
That is the same as letting the readings move freely along column k of L. So each row has a latent
variable: its first component carries the correlated noise, and its second that column.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pp_robust_se.faults.largest_residual import remove_largest_residuals
from pp_robust_se.faults.tuning import UNTESTABLE
from pp_robust_se.fitting.gauss_newton import Fit
from pp_robust_se.fitting.problem import Frame, Problem
from pp_robust_se.metering.instruments import PHASE, RATIO
from pp_robust_se.metering.meters import V
from pp_robust_se.methods.dwls.cholesky import Cholesky
from pp_robust_se.methods.dwls.covariance import Covariance, Noise
from pp_robust_se.methods.dwls.options import DwlsOptions
from pp_robust_se.methods.dwls.system import CorrelatedSystem, Outcome
from pp_robust_se.numerics.kernel import Floats, Mask

_MOST_PASSES = 4
_WILD = 1000.0  # standard deviations: no transformer does that, so such a row is simply removed


class PaperSearch:
    """The paper's algorithm, with the rows in an order that does not depend on the table's."""

    def __init__(self, problem: Problem, options: DwlsOptions, covariance: Covariance) -> None:
        self.problem, self.options, self.covariance = problem, options, covariance
        meters, self.n_rows = problem.meters, len(problem.meters)
        keys = (meters.values, covariance.stated, problem.layout.rows.slot, meters.quantity != V)
        self._order = np.lexsort(keys)
        self._cholesky = cholesky = Cholesky(covariance.graph(), np.argsort(self._order))
        self.system = CorrelatedSystem(problem, (cholesky.row, cholesky.column), self.n_rows)

    def run(self, frame: Frame) -> Outcome | Fit:
        """Estimate one frame. Returns only the fit if that does not converge."""
        first = remove_largest_residuals(self.problem, frame).fit
        if not first.converged:
            return first
        wild = frame.coverage.rows & (first.residual**2 > _WILD**2 * self.covariance.stated)
        rows = frame.coverage.rows & ~(wild & (self.options.identification == "paper"))
        # A failed transformer misleads the first estimate, and with it the covariance.
        state, bad = first.state, frame.coverage.rows & (first.readings.weight == 0)
        for number in range(_MOST_PASSES):
            outcome = self._identify(frame, rows, state)
            if not isinstance(outcome, Outcome):
                break
            if (outcome.bad == bad).all() and (number > 0 or not bad.any()):
                break
            state, bad = outcome.fit.state[: self.system.n_variables], outcome.bad
        return outcome

    def _identify(self, frame: Frame, rows: Mask, first: Floats) -> Outcome | Fit:
        """Run steps 1 to 5 on some rows, with the errors propagated at the state `first`."""
        system, problem, n = self.system, self.problem, self.n_rows
        state, suspected = system.extend(first), np.zeros(n, dtype=bool)
        noise = self.covariance.propagate(system.values(state), rows)
        own, factor = self._factor(noise, rows)
        fit, spread = None, None
        while True:
            free = np.column_stack([np.zeros(n, dtype=bool), suspected]).ravel()
            weight = np.append(rows / own, np.column_stack([np.ones(n), suspected]))
            readings = system.readings(frame, weight, np.append(np.zeros(n, dtype=bool), free))
            linear = system.linear_fit(readings, state)
            spread = self._residual_std(noise, rows) if spread is None else spread
            # What is left of z - h(x) once the suspected columns of L are taken off
            latent = (linear.origin + linear.step)[system.n_variables :]
            residual = linear.residual[:n] + factor[0] @ latent[:, 0]
            normalized = abs(residual) / spread
            excess = self.options.excess(linear.objective, system.freedom(readings))
            worst = self._worst(frame, np.nan_to_num(normalized), rows & ~suspected, excess)
            if worst is not None:
                suspected[worst], fit = True, None
            elif fit is None:
                fit = system.solver.fit(readings, state, problem.stopping)
                state = fit.state
                if not fit.converged:
                    return fit
            else:
                break
        whole = residual + factor[1] @ latent[:, 1]
        normalized[suspected] = (abs(whole) / spread)[suspected]
        removed = frame.coverage.rows & ~rows
        normalized[removed] = (abs(whole) / np.sqrt(noise.total))[removed]
        return self._outcome(frame, fit, noise, suspected | removed, whole, normalized)

    def _factor(self, noise: Noise, rows: Mask) -> tuple[Floats, list[sparse.coo_array]]:
        """Load F and L, for a covariance of diag(own) + F F' = L L'. Returns own, and both."""
        cholesky, correlation = self._cholesky, self.covariance.correlation(noise, rows)
        own_share, noisy = cholesky.split(correlation)
        whole = cholesky.factor(correlation, np.zeros(self.n_rows))[0]
        loadings = np.column_stack([noisy, whole]) * np.sqrt(noise.total)[cholesky.row, None]
        self.system.set_loadings(loadings)
        places, shape = (cholesky.row, cholesky.column), (self.n_rows, self.n_rows)
        factors = [sparse.coo_array((part, places), shape=shape) for part in loadings.T]
        return own_share * noise.total, factors

    def _residual_std(self, noise: Noise, rows: Mask) -> Floats:
        """Return the root of the diagonal of equation (17); NaN where it vanishes."""
        self.system.model.clear_loadings(self.system.gain.jacobian)
        variance = noise.total - self.system.row_variance()[: self.n_rows]
        self.system.solver.forget()
        return np.sqrt(np.where(rows & (variance > UNTESTABLE * noise.total), variance, np.nan))

    def _worst(self, frame: Frame, size: Floats, trusted: Mask, excess: float) -> int | None:
        """Return the next row to suspect, if the data still look bad."""
        options, rows = self.options, frame.coverage.rows
        limit = options.rn_max_threshold if excess > 0 else options.unlikely(int(rows.sum()))
        size = size * trusted
        if options.identification == "none" or size.max() <= limit:
            return None
        size[frame.coverage.critical(self.problem.plan, trusted)] = 0.0
        if size.max() <= limit:
            return None
        return int(self._order[(size[self._order] > (1 - 1e-6) * size.max()).argmax()])

    def _outcome(
        self,
        frame: Frame,
        fit: Fit,
        noise: Noise,
        suspected: Mask,
        residual: Floats,
        normalized: Floats,
    ) -> Outcome:
        """Judge the instruments by their rows: a VT by its voltages, a CT by all that it feeds."""
        instruments, rows = self.covariance.instruments, frame.coverage.rows
        row, instrument = instruments.row, instruments.instrument
        is_vt = instruments.is_vt[instrument]
        judged = (fit.readings.weight[row] > 0) & (
            ~is_vt | (self.problem.meters.quantity[row] == V)
        )
        error, statistic = np.full((2, len(instruments), 2), np.nan)
        faulty, doubtful = np.zeros((2, len(instruments), 2), dtype=bool)
        doubtful[instrument[judged & suspected[row]], RATIO] = True
        if self.options.meters is not None:  # a VT is certain if its column cured its other rows
            faulty[instruments.is_vt] = doubtful[instruments.is_vt]
            faulty[instrument[~judged & suspected[row]]] = False
            doubtful &= ~faulty
        left = residual.copy()
        for kind, part in ((is_vt, RATIO), (~is_vt, RATIO), (~is_vt, PHASE)):
            signature = noise.signature[:, part] * kind
            weighted = signature * judged / noise.total[row]
            norm = np.bincount(instrument, weighted * signature, len(instruments))
            along = np.bincount(instrument, weighted * left[row], len(instruments))
            size = along / np.maximum(norm, 1e-12)
            error[norm > 1, part] = size[norm > 1]
            left -= np.bincount(row, signature * (size * ~doubtful[:, part])[instrument], len(left))
        np.fmax.at(statistic[:, RATIO], instrument[judged], normalized[row[judged]])

        critical, none = np.zeros((2, self.n_rows), dtype=bool)
        if self.options.identification == "none":
            normalized, statistic = normalized * np.nan, statistic * np.nan
        else:
            critical = frame.coverage.critical(self.problem.plan, rows & ~suspected)
        findings = (suspected, none, critical, normalized, noise.raised)
        return Outcome(fit, *findings, error, statistic, faulty, doubtful)
