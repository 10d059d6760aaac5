"""Least squares with correlated errors, on the core's solver."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pp_robust_se.fitting.gauss_newton import Fit, GaussNewton
from pp_robust_se.fitting.problem import Frame, Problem
from pp_robust_se.methods.dwls.latent import LatentModel
from pp_robust_se.numerics.kernel import Floats, Integers, Mask
from pp_robust_se.numerics.model import Readings
from pp_robust_se.numerics.sparse.gain import GainSystem


class LinearFit(NamedTuple):
    """The best fit of the model as linearized at `origin`, however far away that fit lies."""

    origin: Floats
    step: Floats  # of offsets, where a node has a parent
    residual: Floats
    readings: Readings

    @property
    def objective(self) -> float:
        """The weighted sum of squares."""
        return float((self.readings.weight * self.residual**2).sum())


class Outcome(NamedTuple):
    """What an identification found. Masks are by row; instrument arrays are (instruments, 2)."""

    fit: Fit
    bad: Mask
    suspect: Mask
    critical: Mask
    normalized: Floats
    raised: Mask
    error: Floats
    statistic: Floats
    faulty: Mask
    doubtful: Mask


class CorrelatedSystem:
    """A problem's model, extended by latent errors. Its rows are the table's, then the priors."""

    def __init__(self, problem: Problem, links: tuple[Integers, Integers], n_latent: int) -> None:
        self.problem, layout = problem, problem.layout
        self.n_rows, self.n_variables = len(problem.meters), layout.n_variables
        self.model = model = LatentModel(
            problem.model,
            (layout.sites, layout.rows, layout.n_variables),
            problem.meters.live,
            links,
            n_latent,
        )
        variable, n_nodes = np.arange(layout.n_variables + n_latent), problem.network.n_nodes
        loose = (variable >= n_nodes) & (variable < layout.n_variables)
        self.gain = GainSystem(model.pattern, layout.constraints, loose)
        self.solver = GaussNewton(
            model, self.gain, model.sites, model.rows, layout.offsets, n_nodes
        )
        self.slot = model.rows.slot.astype(np.int64)

    def extend(self, state: Floats) -> Floats:
        """Add latent errors of zero to a state."""
        return np.concatenate([state, np.zeros((self.gain.n_variables - len(state), 2))])

    def values(self, state: Floats) -> Floats:
        """Return what perfect instruments would read at the problem's sites."""
        return self.model.base.evaluate(state[: self.n_variables])[0]

    def set_loadings(self, loadings: Floats) -> None:
        """Change how the rows depend on the latent errors."""
        self.model.set_loadings(loadings)
        self.solver.forget()

    def readings(self, frame: Frame, weight: Floats, out: Mask) -> Readings:
        """Build the readings. A latent error without `weight` is zero; one `out` is free."""
        nominal = weight.copy()
        np.minimum(nominal[self.n_rows :], 1.0, out=nominal[self.n_rows :])
        value = np.append(frame.readings.value, np.zeros(len(weight) - self.n_rows))
        held = np.concatenate([frame.readings.held, weight[self.n_rows :].reshape(-1, 2) == 0])
        return Readings(value, weight * ~out, nominal, held, frame.readings.binding)

    def linear_fit(self, readings: Readings, state: Floats) -> LinearFit:
        """Factorize at a state, and solve once. Wild readings cannot make this diverge."""
        state = state.copy()
        state[self.n_variables :][readings.held[self.n_variables :]] = 0.0
        start, gain = self.solver.assess(readings, state), self.gain
        self.solver.forget()
        self.solver.linearize(start)
        violation = None
        if len(gain.constraints.site):
            violation = -self.values(state)[gain.constraints.site] * readings.binding
        step, change = self.response(readings.weight * start.residual, violation)
        return LinearFit(state, step, start.residual - change, readings)

    def response(self, force: Floats, violation: Floats | None = None) -> tuple[Floats, Floats]:
        """Return how a force on each row moves the state, and the rows' estimates."""
        gain = self.gain
        by_site = self.model.rows.by_slot(force, gain.n_sites)
        step = gain.solve(gain.jacobian, by_site, violation)[0]
        return step, gain.multiply(gain.jacobian, step).ravel().take(self.slot)

    def moved(self, state: Floats, step: Floats) -> Floats:
        """Take a step."""
        step = step.copy()
        self.problem.layout.offsets.expand(step)
        return state + step

    def row_variance(self) -> Floats:
        """Return the variance of each row's estimate, by the latest factor."""
        return self.gain.site_covariance().ravel().take(4 * (self.slot >> 1) + 3 * (self.slot & 1))

    def freedom(self, readings: Readings) -> int:
        """Return the objective's degrees of freedom, by the latest factor."""
        return int(np.count_nonzero(readings.weight)) - self.gain.freedom
