"""Weighted least squares with the dependent errors of instrument transformers."""

from __future__ import annotations

from pp_robust_se.errors import listing, warn
from pp_robust_se.fitting.gauss_newton import Fit
from pp_robust_se.fitting.problem import Frame, Problem, Solution
from pp_robust_se.grid.branches import Net
from pp_robust_se.methods.base import Method
from pp_robust_se.methods.dwls.covariance import Covariance
from pp_robust_se.methods.dwls.options import DwlsOptions
from pp_robust_se.methods.dwls.paper import PaperSearch
from pp_robust_se.methods.dwls.report import instrument_reasons, instrument_table
from pp_robust_se.methods.dwls.signatures import SignatureSearch
from pp_robust_se.methods.dwls.system import Outcome
from pp_robust_se.numerics.kernel import Floats, Mask


class Dwls(Method):
    """Fits with correlated errors, and finds the rows and instruments that are at fault."""

    options_type = DwlsOptions
    signed_currents = True

    def __init__(self, problem: Problem, options: DwlsOptions, net: Net) -> None:
        super().__init__(problem, options, net)
        self._covariance = Covariance(problem, options, net)
        search = SignatureSearch if options.identification == "signatures" else PaperSearch
        self._search = search(problem, options, self._covariance)
        self._has_warned = False

    def estimate(self, values: Floats) -> Solution:
        frame = self.problem.frame(values)
        forecasts = self.problem.meters.is_forecast & frame.coverage.rows
        self._covariance.stated[forecasts] = 1 / frame.readings.nominal[forecasts]
        outcome = self._search.run(frame)
        if not isinstance(outcome, Outcome):
            return Solution(frame, self._plain(frame, outcome))
        system, instruments = self._search.system, self._covariance.instruments
        self._doubt_std_dev(outcome.raised)
        table = instrument_table(instruments, outcome, frame.coverage.rows)
        reasons, in_doubt = instrument_reasons(instruments, outcome, table, frame.coverage.rows)
        raised = outcome.raised & ~outcome.bad & ~outcome.suspect
        solution = self.problem.solution(
            frame,
            self._plain(frame, outcome.fit),
            bad=outcome.bad,
            suspect=outcome.suspect | in_doubt,
            critical=outcome.critical,
            normalized_residual=outcome.normalized,
            reasons=[(raised, "variance raised: its transformers exceed std_dev"), *reasons],
            tables={"res_instrument_est": table},
        )
        solution.freedom = system.freedom(outcome.fit.readings)
        if self.options.uncertainty:
            system.solver.forget()
            self.problem.add_uncertainty(solution, system.solver.linearize(outcome.fit))
        return solution

    def reset(self) -> None:
        self._search.system.solver.forget()
        self._has_warned = False

    def _plain(self, frame: Frame, fit: Fit) -> Fit:
        """Drop the latent errors from a fit. Its residuals are then z - h(x)."""
        problem = self.problem
        inside = fit.readings.weight[: len(problem.meters)] > 0
        readings = frame.readings._replace(weight=frame.readings.weight * inside)
        state = fit.state[: problem.layout.n_variables].copy()
        residual = problem.assess(readings, state).residual
        return fit._replace(state=state, residual=residual, readings=readings)

    def _doubt_std_dev(self, raised: Mask) -> None:
        if raised.any() and not self._has_warned:
            self._has_warned = True
            warn(
                f"The instrument transformers in `meters` alone make a larger error than std_dev "
                f"in {listing('row', self.problem.meters.labels[raised])} of net.measurement, so "
                "the variance was raised there. std_dev should be a row's total error."
            )
