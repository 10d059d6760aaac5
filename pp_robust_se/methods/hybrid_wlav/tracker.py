"""Follows the state from one scan to the next, on the PMUs alone."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pp_robust_se.fitting.problem import Frame, Problem, Solution, node_std
from pp_robust_se.fitting.uncertainty import flow_std
from pp_robust_se.methods.hybrid_wlav.channels import Channels
from pp_robust_se.methods.hybrid_wlav.clocks import Clocks, name_clocks
from pp_robust_se.methods.hybrid_wlav.least_absolute import LinearSolver
from pp_robust_se.methods.hybrid_wlav.linearization import Linearization
from pp_robust_se.methods.hybrid_wlav.options import HybridWlavOptions
from pp_robust_se.methods.hybrid_wlav.repeats import Repeats
from pp_robust_se.methods.hybrid_wlav.screen import AGREES, Screen
from pp_robust_se.numerics.kernel import Floats, Mask
from pp_robust_se.numerics.model import Readings

ZEROED = "reads zero, but the other readings do not agree"
_STUCK = "stuck at its last value"


class Tracker:
    """All that is remembered since a scan that stood on its own.

    Attributes
    ----------
    state : (variables, 2)
    known : (rows,)
        The rows that the state rests on. When they are missing, it supplies their values.
    seen : (nodes, 2)
        The part of the state that they determine.
    """

    def __init__(
        self, problem: Problem, channels: Channels, options: HybridWlavOptions, scan: Solution
    ) -> None:
        self._problem, self._channels, self._options = problem, channels, options
        self._solver = LinearSolver(problem.gain, problem.layout.sites)
        sample = channels.sample(scan.frame.readings.value, scan.frame.received)
        at_slack = np.isin(channels.node, problem.network.slack_node) & ~channels.is_current
        self._repeats = Repeats(channels, at_slack, sample)
        inside = (scan.fit.readings.weight[channels.rows] > 0).all(axis=1)
        self._screen = Screen(self._solver, channels, options, inside)
        self._clocks = Clocks(problem, channels, options.phasor_threshold)
        self.known = np.zeros(len(problem.meters), dtype=bool)
        self.adopt(scan)

    def adopt(self, scan: Solution) -> None:
        """Go on from a scan, and keep out the channels that it found clearly wrong."""
        self.state, self.seen = scan.fit.state, scan.frame.coverage.seen
        self.known = self.known | scan.frame.received
        channels, normalized = self._channels, scan.normalized_residual
        self._clocks.adopt(scan)
        if normalized is not None:
            left_out = scan.fit.readings.weight[channels.rows] == 0
            wrong = left_out & (normalized[channels.rows] > self._options.phasor_threshold)
            misfit = abs(scan.fit.residual[channels.rows]) / channels.std
            self._screen.fault = np.maximum(self._screen.fault, (misfit * wrong).max(axis=1))

    def step(self, value: Floats, received: Mask) -> Solution:
        """Estimate a frame from its channels' rows, which are in internal units."""
        problem, channels, options = self._problem, self._channels, self._options
        self.known = self.known | received
        coverage, weight = problem.coverage(self.known)
        sample = channels.sample(value, received)
        inside = np.logical_or(*sample.received.T)
        zeroed = stuck = idle = outvoted = np.zeros_like(inside)
        if options.remove_bad_data:
            zeroed, stuck = channels.dead(sample), self._repeats.update(sample)
            inside &= ~zeroed & ~stuck

        def linearize(trusted: Mask) -> Linearization:
            return Linearization(problem, channels, sample, trusted, self.state, coverage)

        problem.forget()
        trial, heard = None, inside
        if not options.remove_bad_data:
            linear = linearize(inside)
        else:
            linear = self._clocks.check(linearize, self._screen, sample, inside)
            inside = inside & ~self._clocks.out
            vanished = self._screen.vanished(linear, sample)
            trial = self._screen.choose(linear, inside, vanished)
            inside, zeroed = trial.inside, zeroed | (vanished & ~trial.inside)
            idle = stuck & (trial.misfit < AGREES) & (not self._repeats.noisy)
        rows = linear.rows(inside, options.scada_share)
        fit = trial.fit if trial and not options.uncertainty else self._solver.least_squares(rows)
        std = flows = None
        if options.uncertainty:
            std = node_std(problem.layout, self._solver.system)
            flows = flow_std(problem.layout, self._solver.system, linear.state, dc=False)
        if options.tracker == "wlav" and fit.converged:
            fit = self._solver.least_absolute(rows, fit)
            if trial and fit.converged:
                outvoted = self._screen.outvoted(linear, trial, fit)

        state = linear.moved(fit.step)
        if fit.converged:
            self.state = state
            self._screen.settle(linear, fit)
        used = coverage.rows & received & channels.row_mask(inside)
        readings = Readings(value, weight * used, weight, coverage.held, coverage.binding)
        outcome = problem.assess(readings, state)._replace(
            objective=fit.objective, converged=fit.converged, iterations=fit.iterations
        )
        frame = Frame(readings, received, replace(coverage, rows=used))
        if not fit.converged:
            return Solution(frame, outcome)
        tested = coverage.rows & received
        normalized = np.full(len(used), np.nan)
        if trial:
            normalized[channels.rows] = trial.surprise[:, None]
        solution = Solution(
            frame,
            outcome,
            bad=tested & channels.row_mask(~inside & ~idle),
            suspect=tested & channels.row_mask(outvoted),
            normalized_residual=np.where(tested, normalized, np.nan),
            reasons=[
                (tested & channels.row_mask(stuck), _STUCK),
                (tested & channels.row_mask(zeroed), ZEROED),
            ],
            faults=[(tested & channels.row_mask(stuck), "frozen")] if stuck.any() else [],
            node_std=std,
            flow_std=flows,
        )
        name_clocks(problem, channels, solution, self._clocks.turn, heard)
        return solution
