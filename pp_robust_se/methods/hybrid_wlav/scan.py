"""A frame with SCADA values: weighted least squares on all rows, with bad data removed."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pp_robust_se.faults.largest_residual import remove_largest_residuals
from pp_robust_se.fitting.gauss_newton import Fit
from pp_robust_se.fitting.problem import Frame, Problem, Solution
from pp_robust_se.methods.hybrid_wlav.channels import ALONG, Channels
from pp_robust_se.methods.hybrid_wlav.clocks import without_jumped_clocks
from pp_robust_se.methods.hybrid_wlav.options import HybridWlavOptions
from pp_robust_se.methods.hybrid_wlav.tracker import ZEROED, Tracker
from pp_robust_se.numerics.kernel import Floats, Integers, Mask
from pp_robust_se.observability.coverage import cover

_COMPLETE = 0.9  # of the SCADA rows: a scan with fewer leans on the last state
_TIGHTENINGS = 2
_REMEMBERED = 16


class Scanner:
    """Estimates scans. Their values are in the table's units, with NaN where there is none."""

    def __init__(self, problem: Problem, channels: Channels, options: HybridWlavOptions) -> None:
        self._problem, self._channels, self._options = problem, channels, options
        self._usable = channels.scada | channels.row_mask(np.ones(len(channels), dtype=bool))
        self._seen: dict[bytes, int] = {}

    def is_complete(self, values: Floats) -> bool:
        """Tell whether a frame has nearly all SCADA rows, and sees all that the meters can."""
        is_forecast, received = self._problem.meters.is_forecast, ~np.isnan(values)
        scada = self._channels.scada & ~is_forecast
        least = max(_COMPLETE * np.count_nonzero(scada), not is_forecast.any())
        if np.count_nonzero(received & scada) < least:
            return False
        return self._sees_all(received & ~self._dead(values))

    def _sees_all(self, rows: Mask) -> bool:
        rows = rows & self._usable
        return bool((rows == self._usable).all()) or self._sees(rows) >= self._sees(self._usable)

    def _sees(self, rows: Mask) -> int:
        """Count the nodes that some usable rows determine."""
        key = np.packbits(rows).tobytes()
        if key not in self._seen:
            if len(self._seen) == _REMEMBERED:
                self._seen.clear()
            self._seen[key] = int(cover(self._problem.plan, rows).seen.all(axis=1).sum())
        return self._seen[key]

    def _dead(self, values: Floats) -> Mask:
        channels = self._channels
        dead = channels.dead(channels.sample(values, ~np.isnan(values)))
        return channels.row_mask(dead & self._options.remove_bad_data)

    def alone(self, values: Floats, start: Floats | None = None) -> Solution:
        """Estimate a scan from its own readings. Without `start`, nothing earlier has a say."""
        problem, options = self._problem, self._options
        first, zeroed = self._without_zeros(values, start)
        if not options.remove_bad_data:
            return first

        def solve(readings: Floats, out: Mask) -> Solution:
            return self._without(readings, start, zeroed, out)

        return without_jumped_clocks(
            problem, self._channels, values, first, solve, options.phasor_threshold
        )

    def _without(
        self, values: Floats, start: Floats | None, zeroed: Mask, more: Mask | bool = False
    ) -> Solution:
        problem, received = self._problem, ~np.isnan(values)
        problem.reset()
        problem.state = start
        solution = self._fit(problem.frame(np.where(zeroed | more, np.nan, values)))
        solution = self._restated(solution, values, (zeroed | more) & received)
        solution.reasons.append((zeroed & received, ZEROED))
        return solution

    def _without_zeros(self, values: Floats, start: Floats | None) -> tuple[Solution, Mask]:
        """Fit a scan, and return the rows that were left out for reading zero too."""
        problem, channels, received = self._problem, self._channels, ~np.isnan(values)

        def without(out: Mask) -> tuple[Solution, Mask]:
            return self._without(values, start, out), out

        # The currents of a PMU that sends zeros back each other up, so they are heard last.
        dead, sample = self._dead(values), channels.sample(values, received)
        zero = channels.silent(sample) & (sample.value[:, ALONG] == 0)
        out = dead | channels.row_mask(zero)
        if not (self._options.remove_bad_data and zero.any() and self._sees_all(received & ~out)):
            return without(dead)
        solution = without(out)[0]
        if not solution.fit.converged:
            return without(dead)
        variance = problem.row_variance(solution.fit)[channels.rows[:, ALONG]]
        limit = self._options.phasor_threshold**2 * (variance + channels.std[:, ALONG] ** 2)
        flowing = zero & (abs(channels.predict(solution.fit.state)) ** 2 > limit)
        if (flowing == zero).all():
            return solution, out
        retry, fewer = without(dead | channels.row_mask(flowing))
        ousted = (retry.fit.readings.weight == 0) & (solution.fit.readings.weight > 0)
        return (retry, fewer) if retry.fit.converged and not ousted.any() else (solution, out)

    def partial(self, values: Floats, tracker: Tracker, tracked: Solution | None) -> Solution:
        """Estimate a scan whose missing rows come from the tracker, with their weights divided.

        `tracked` is the tracker's estimate from the channels of the same frame.
        """
        problem, meters = self._problem, self._problem.meters
        out = self._dead(values) if tracked is None or tracked.bad is None else tracked.bad
        received = ~np.isnan(values)
        fresh = received & ~out
        old = problem.coverage(tracker.known)[0].rows & ~fresh
        if self._sees_all(fresh & self._usable | old & self._channels.scada):
            old &= self._channels.scada
        model = problem.evaluate(tracker.state)[0].ravel()[problem.layout.rows.slot]
        frame = problem.frame(np.where(old, model / meters.scale, np.where(out, np.nan, values)))
        weight = frame.readings.weight / np.where(old, self._options.scada_weight_divisor, 1.0)
        problem.state = tracker.state
        readings = frame.readings._replace(weight=weight, nominal=weight)
        solution = self._fit(frame._replace(readings=readings))
        if old.any() and solution.fit.converged:
            solution.fit, solution.freedom = self._tightened(solution, old), None
        solution = self._restated(solution, values, out)
        if tracked is not None and solution.fit.converged:
            solution.reasons += [(rows & out, words) for rows, words in tracked.reasons]
            solution.faults += [(rows & out, name) for rows, name in tracked.faults]
            if tracked.suspect is not None and solution.suspect is not None:
                solution.suspect |= tracked.suspect & out
        return solution

    def _tightened(self, solution: Solution, old: Mask) -> Fit:
        """Give the stand-ins their weight back as far as the fresh rows have not moved them.

        Otherwise the state would follow the noise of the few fresh rows unchecked.
        """
        problem, fit = self._problem, solution.fit
        old = old & (fit.readings.weight > 0)
        for _ in range(_TIGHTENINGS):
            divisor = 1 + problem.weight * fit.residual**2
            divisor = np.minimum(divisor, self._options.scada_weight_divisor)
            weight = np.where(old, problem.weight / divisor, fit.readings.weight)
            tighter = problem.fit(solution.frame, weight, fit.state)
            fit = tighter if tighter.converged else fit
        return fit

    def _fit(self, frame: Frame) -> Solution:
        problem, options = self._problem, self._options
        if not options.remove_bad_data:
            return problem.solution(frame, problem.fit(frame))
        return remove_largest_residuals(
            problem, frame, options.rn_max_threshold, options.chi2_prob_false
        )

    def _restated(self, solution: Solution, values: Floats, out: Mask) -> Solution:
        """Make a solution speak of what was received: the rows `out` are bad, stand-ins unused."""
        frame, received = solution.frame, ~np.isnan(values)
        real = frame.received & received & ~out
        if (real == received).all() and (real == frame.received).all():
            return solution
        value = np.nan_to_num(values * self._problem.meters.scale)
        coverage = replace(frame.coverage, rows=frame.coverage.rows & real)
        readings = frame.readings._replace(value=value)
        frame = Frame(readings, received, coverage, frame.forecast_verdict)
        if not solution.fit.converged:
            return Solution(frame, solution.fit)
        bad, suspect, critical = (
            real & (False if rows is None else rows)
            for rows in (solution.bad, solution.suspect, solution.critical)
        )
        normalized = solution.normalized_residual
        return replace(
            solution,
            frame=frame,
            bad=bad | (out & received),
            suspect=suspect,
            critical=critical,
            normalized_residual=None if normalized is None else np.where(real, normalized, np.nan),
            reasons=[(_marked(rows, len(real)) & real, words) for rows, words in solution.reasons],
        )


def _marked(rows: Mask | Integers, size: int) -> Mask:
    mask = np.zeros(size, dtype=bool)
    mask[rows] = True
    return mask
