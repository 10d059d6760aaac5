"""Least squares at the SCADA scans, least absolute values between them.

After M. Göl and A. Abur, "A Hybrid State Estimator For Systems With Limited Number of PMUs".
"""

from __future__ import annotations

import numpy as np

from pp_robust_se.errors import UnobservableError, warn
from pp_robust_se.fitting.problem import Problem, Solution
from pp_robust_se.grid.branches import Net
from pp_robust_se.methods.base import Method
from pp_robust_se.methods.hybrid_wlav.channels import Channels
from pp_robust_se.methods.hybrid_wlav.options import HybridWlavOptions
from pp_robust_se.methods.hybrid_wlav.scan import Scanner
from pp_robust_se.methods.hybrid_wlav.tracker import Tracker
from pp_robust_se.numerics.kernel import Floats, Mask


class HybridWlav(Method):
    """Tracks the state at the PMUs' rate, although they alone do not observe the grid."""

    options_type = HybridWlavOptions

    def __init__(self, problem: Problem, options: HybridWlavOptions, net: Net) -> None:
        super().__init__(problem, options, net)
        self._channels = Channels(problem, net)
        self._scanner = Scanner(problem, self._channels, options)
        self._tracker: Tracker | None = None
        self._failed: Solution | None = None  # the last scan, if it did not converge

    def reset(self) -> None:
        self._tracker = self._failed = None

    def restarts(self, values: Floats) -> Mask:
        """Mark the frames of `values`, (frames, rows), at which a fresh estimator may take over.

        These are the complete scans, which owe nothing to the frames before them.
        """
        return np.array([self._scanner.is_complete(frame) for frame in values], dtype=bool)

    def estimate(self, values: Floats) -> Solution:
        tracker = self._tracker
        if tracker is None:
            return self._first_frame(values)
        if self._scanner.is_complete(values):
            return self._complete_scan(values)

        received, scada = ~np.isnan(values), self._channels.scada
        tracked = None
        if not self._sees_more(tracker, received & ~scada):
            if not received.any():
                warn("No reading was received in this frame, so the last estimate is repeated.")
            value = np.where(received, values * self.problem.meters.scale, 0.0)
            tracked = tracker.step(value, received & ~scada)
            if not (received & scada & ~self.problem.meters.is_forecast).any():
                return tracked
        solution = self._scanner.partial(values, tracker, tracked)
        if solution.fit.converged:
            tracker.adopt(solution)
        return solution

    def _first_frame(self, values: Floats) -> Solution:
        try:
            return self._complete_scan(values)
        except UnobservableError as error:
            if self._scanner.is_complete(values) or not self._channels.scada.any():
                raise
            if self._failed is not None:  # the cause is that scan, not this frame's rows
                return Solution(self._failed.frame, self._failed.fit._replace(iterations=0))
            raise UnobservableError(
                "hybrid_wlav has no earlier state to go on from, so its first frame must observe "
                f"the net: begin with a SCADA scan. {error}",
                error.buses,
            ) from None

    def _complete_scan(self, values: Floats) -> Solution:
        solution = self._scanner.alone(values)
        if not solution.fit.converged and self._tracker is not None:
            solution = self._scanner.alone(values, self._tracker.state)
        if solution.fit.converged:
            self._tracker = Tracker(self.problem, self._channels, self.options, solution)
        self._failed = None if solution.fit.converged else solution
        return solution

    def _sees_more(self, tracker: Tracker, received: Mask) -> bool:
        """Tell whether new channels reach skipped buses, which have no state to step from."""
        if tracker.seen.all():
            return False
        seen = self.problem.coverage(tracker.known | received)[0].seen
        return bool((seen.all(axis=1) & ~tracker.seen.all(axis=1)).any())
