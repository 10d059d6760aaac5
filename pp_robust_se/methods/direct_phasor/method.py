"""The direct phasor estimator: one product and one solve per frame."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pp_robust_se.errors import (
    EstimationError,
    UnobservableError,
    check_number,
    listing,
    warn,
)
from pp_robust_se.faults.review import largest_objective
from pp_robust_se.faults.screen import limits
from pp_robust_se.fitting.gauss_newton import Fit
from pp_robust_se.fitting.problem import Frame, Problem, Solution
from pp_robust_se.grid.branches import Net
from pp_robust_se.metering.phasors import pair_phasors
from pp_robust_se.methods.base import Estimates, Method
from pp_robust_se.methods.direct_phasor.gain import ApproximateGain, Factor, Gain
from pp_robust_se.methods.direct_phasor.kernels import solve_frames
from pp_robust_se.methods.direct_phasor.model import PhasorModel
from pp_robust_se.methods.direct_phasor.reach import Reach, Reaches, unobservable
from pp_robust_se.methods.direct_phasor.rejection import Verdict, alarm_limit, reject
from pp_robust_se.methods.direct_phasor.uncertainty import standard_deviations
from pp_robust_se.numerics.kernel import Complexes, Floats, Mask, as_indices, wrap
from pp_robust_se.numerics.model import Readings
from pp_robust_se.options import Options

_LARGEST_ROUNDING = 1e-6  # pu
_LARGEST_BIAS = 0.01  # pu
_NO_RESIDUALS = np.zeros(0)


@dataclass(frozen=True, kw_only=True)
class DirectPhasorOptions(Options):
    """See docs/direct-phasor.md."""

    reject_bad_data: bool = False
    false_alarm_rate: float = 0.01
    real_gain: bool = False
    pseudo_measurements: bool | str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("false_alarm_rate", self.false_alarm_rate, below=1.0)
        if self.pseudo_measurements not in (None, False, True, "balanced"):
            raise EstimationError(
                'pseudo_measurements must be True, False or "balanced", but is '
                f"{self.pseudo_measurements!r}."
            )
        if self.forecasts:
            raise EstimationError(
                'direct_phasor uses no forecasts, only phasors. "ltsr" uses both.'
            )
        if self.model == "dc":
            raise EstimationError(
                'direct_phasor has no DC model: it is linear already. Drop model="dc", or use '
                '"fast_wls" with it.'
            )


class DirectPhasor(Method):
    """Phadke, Thorp and Karimi's linear estimate of the voltages from phasors."""

    options_type = DirectPhasorOptions

    def __init__(self, problem: Problem, options: DirectPhasorOptions, net: Net) -> None:
        super().__init__(problem, options, net)
        layout, meters = problem.layout, problem.meters
        phasors = pair_phasors(net, layout)
        if not len(phasors.site):
            raise UnobservableError(
                "direct_phasor needs phasors, which are v and va rows at one bus or i and ia rows "
                'at one branch end, but net.measurement has none. Use "ltsr" for SCADA readings.',
                problem.network.buses_at(np.ones(problem.network.n_nodes, dtype=bool)),
            )
        self.model = model = PhasorModel(layout, phasors)
        others = meters.live & (model.of_row == model.n_phasors)
        if others.any():
            problem.unusable.insert(0, (others, "not part of a phasor"))
            warn(
                "direct_phasor uses only phasors (v with va, i with ia), and leaves out "
                f"{listing('row', meters.labels[others])} of net.measurement. "
                '"hybrid_wlav" and "ltsr" use all rows.'
            )
        self._gains: list[Gain] = []  # the first tests for bad data, the last estimates
        approximate = options.real_gain or options.pseudo_measurements
        if options.reject_bad_data or not approximate:
            self._gains.append(Gain(model, model.system, tested=options.reject_bad_data))
        if approximate:
            pseudo = options.pseudo_measurements or False
            self._gains.append(ApproximateGain(model, options.real_gain, pseudo))
        self._reaches = Reaches(problem, model)
        self._limit = alarm_limit(model.n_phasors, options.false_alarm_rate)
        self._warned = False

    def reset(self) -> None:
        for gain in self._gains:
            gain.reset()

    def estimate(self, values: Floats) -> Solution:
        value, received = values * self.problem.meters.scale, ~np.isnan(values)
        reach = self._reaches.of(values, received)
        value[reach.missing] = 0.0
        factor, verdict = self._factor(self._gains[0], reach.used, reach), None
        work, objective = factor.fit(values)
        if self.options.reject_bad_data:
            verdict = reject(factor, work, self._limit)
            if verdict.factor is not factor or len(self._gains) > 1:
                factor = self._factor(self._gains[-1], verdict.factor.used, reach)
                work, objective = factor.fit(values)

        coverage, state = reach.coverage, self._state(work.voltage, reach)
        readings = Readings(value, reach.weight, reach.weight, coverage.held, coverage.binding)
        fit = Fit(state, _NO_RESIDUALS, objective, readings, bool(np.isfinite(objective)), 1)
        solution = Solution(Frame(readings, received, coverage), fit, freedom=factor.freedom)
        solution.reasons += reach.reasons
        if verdict is not None and fit.converged:
            self._report(solution, verdict, reach)
        if self.options.uncertainty and fit.converged:
            solution.node_std, solution.flow_std = standard_deviations(factor, values, state)
        return solution

    def estimate_many(self, values: Floats) -> Estimates | None:
        """Estimate frames, (frames, rows), all at once.

        Frames with a dropout, bad data or an infinite reading are left to `estimate`, and so is
        the worst of several poor ones. Rows that are missing from most frames count as no dropout.
        """
        values = np.ascontiguousarray(values, dtype=float)
        model = self.model
        missing = ~np.isfinite(values)
        solved: Mask = np.ones(len(values), dtype=bool)
        absent = np.zeros(values.shape[1], dtype=bool)
        if missing.any():
            absent = 2 * np.count_nonzero(missing, axis=0) > len(values)
            in_phasor = model.of_row < model.n_phasors
            solved = ~((missing != absent) & in_phasor).any(axis=1) & ~np.isinf(values).any(axis=1)
            halves = model.phasors.magnitude[absent[model.phasors.angle]]
            solved &= values[:, halves].all(axis=1)  # a zero current needs no angle
        solved &= np.isnan(values[:, self.problem.meters.blank]).all(axis=1)
        low, high = limits(self.problem.layout)
        solved &= ~((values < low) | (values > high)).any(axis=1)
        if not solved.any():
            return None
        try:
            reach = self._reaches.of(np.ones(len(absent)), ~absent)
            factors = [self._factor(gain, reach.used, reach) for gain in self._gains]
        except UnobservableError:
            return None

        voltage = np.ones((len(values), model.n_nodes), dtype=complex)
        frames, figures = as_indices(np.flatnonzero(solved)), np.zeros((len(values), 2))
        for factor in factors:
            arrays = model.channels, factor.operator, factor.gain.work, model.noise, factor.variance
            solve_frames(*arrays, self._limit, values, frames, voltage, figures)
        objective, alarms = figures.T
        solved &= (alarms == 0) & np.isfinite(objective)
        if objective.max(initial=0.0) > largest_objective(factors[-1].freedom):
            solved[np.argmax(objective)] = False  # so that its cause is looked for
        state = self._state(voltage, reach)
        state[:, np.flatnonzero(reach.coverage.unseen)] = np.nan
        found = Estimates.blank(state, objective, np.ones(len(values), dtype=np.int64))
        found.solved[:] = solved
        found.poor_fit[:] = objective > largest_objective(factors[-1].freedom)
        return found

    def _factor(self, gain: Gain, used: Mask, reach: Reach) -> Factor:
        factor = gain.factor(used, reach.held)
        if factor.is_singular:
            raise unobservable(self.problem, factor.lost, skippable=False)
        is_biased = self.options.real_gain and isinstance(gain, ApproximateGain)
        if factor.error > (_LARGEST_BIAS if is_biased else _LARGEST_ROUNDING) and not self._warned:
            self._warned = True
            cause = (
                "The gain matrix is far from real, as phase shifters or sparse PMUs make it: drop "
                "real_gain."
                if is_biased
                else "Their standard deviations or the branch impedances lie too far apart."
            )
            warn(f"Even exact phasors would be estimated {factor.error:.2g} pu off. {cause}")
        return factor

    def _polar(self, voltage: Complexes) -> tuple[Floats, Floats]:
        vm = np.maximum(np.abs(voltage), 1e-100)
        va = np.arctan2(voltage.imag.copy(), voltage.real.copy())  # contiguous, for SIMD
        if self.model.is_turned:
            va = wrap(va + self.model.turn)
        if self.model.has_sources:
            self.problem.network.place_sources(vm, va)
        return vm, va

    def _state(self, voltage: Complexes, reach: Reach) -> Floats:
        vm, va = self._polar(voltage)
        state, n_nodes = np.empty((*voltage.shape[:-1], *reach.idle.shape)), voltage.shape[-1]
        state[..., :n_nodes, 0], state[..., :n_nodes, 1] = va, np.log(vm)
        state[..., n_nodes:, :] = reach.idle[n_nodes:]
        return state

    def _report(self, solution: Solution, verdict: Verdict, reach: Reach) -> None:
        model, factor = self.model, verdict.factor
        normalized = np.append(np.sqrt(verdict.square), np.nan)
        critical = factor.used[: model.n_phasors] & (factor.variance == 0) & ~verdict.suspect
        normalized[:-1][(factor.variance == 0) & ~verdict.rejected] = np.nan
        solution.normalized_residual = normalized.take(model.of_row)
        solution.critical = model.to_rows(critical)
        if verdict.rejected.any():
            rejected = model.to_rows(verdict.rejected)
            solution.bad = model.to_rows(verdict.rejected & ~verdict.suspect)
            solution.suspect = model.to_rows(verdict.suspect)
            solution.reasons.append((solution.bad, "its phasor disagrees with the other readings"))
            readings = solution.fit.readings._replace(weight=reach.weight * ~rejected)
            solution.fit = solution.fit._replace(readings=readings)
