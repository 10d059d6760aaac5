"""What a method is."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np

from pp_robust_se.faults.allocation import Allocation
from pp_robust_se.fitting.problem import Problem, Solution
from pp_robust_se.grid.branches import Net
from pp_robust_se.numerics.kernel import Floats, Mask
from pp_robust_se.options import Options


class Method:
    """An estimation method, prepared for one problem.

    `net` is there for extra columns of its tables. A method keeps no reference to it, and must be
    picklable, since a series sends copies to its workers.
    """

    options_type: ClassVar[type[Options]] = Options

    def __init__(self, problem: Problem, options: Any, net: Net) -> None:
        self.problem, self.options = problem, options
        if problem.meters.forecasts is not None:
            problem.allocate = Allocation(problem)

    def estimate(self, values: Floats) -> Solution:
        """Estimate one frame, given in the table's order and units; NaN is "not received"."""
        raise NotImplementedError

    def estimate_many(self, values: Floats) -> tuple[Floats, Floats, Floats] | None:
        """Solve some of many frames, (frames, rows), at once, if the method can.

        Returns the magnitudes and angles, (frames, nodes), and the objectives. All are NaN for
        the frames that are left to `estimate`.
        """
        return None

    def restarts(self, values: Floats) -> Mask:
        """Mark the frames of a series whose estimates do not depend on earlier ones."""
        return np.ones(len(values), dtype=bool)

    def reset(self) -> None:
        """Forget what earlier frames left behind, beyond what the problem holds."""
