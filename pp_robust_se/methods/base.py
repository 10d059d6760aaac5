"""What a method is."""

from __future__ import annotations

from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pp_robust_se.faults.allocation import Allocation
from pp_robust_se.fitting.problem import Problem, Solution
from pp_robust_se.grid.branches import Net
from pp_robust_se.numerics.kernel import Floats, Integers, Mask
from pp_robust_se.options import Options
from pp_robust_se.results.result import Result


class Estimates(NamedTuple):
    """Many frames, of which some are `solved`. Each array has a row per frame, as in a series."""

    solved: Mask
    state: Floats
    objective: Floats
    iterations: Integers
    poor_fit: Mask
    bad: NDArray[Any]
    suspect: NDArray[Any]
    fault: NDArray[Any]

    @classmethod
    def blank(cls, state: Floats, objective: Floats, iterations: Integers) -> Estimates:
        """Wrap some fits, with none solved and nothing found yet."""
        solved, poor_fit = np.zeros((2, len(state)), dtype=bool)
        bad, suspect, fault = np.full((3, len(state)), None, dtype=object)
        return cls(solved, state, objective, iterations, poor_fit, bad, suspect, fault)

    @classmethod
    def of_voltages(cls, vm: Floats, va: Floats, objective: Floats, n_variables: int) -> Estimates:
        """Wrap magnitudes and angles, (frames, nodes). A frame with an objective is solved."""
        state = np.zeros((len(vm), n_variables, 2))
        state[:, : vm.shape[1]] = np.stack([va, np.log(vm)], axis=-1)
        found = cls.blank(state, objective, np.ones(len(vm), dtype=np.int64))
        return found._replace(solved=np.isfinite(objective))


class Method:
    """An estimation method, prepared for one problem.

    `net` is there for extra columns of its tables. A method keeps no reference to it, and must be
    picklable, since a series sends copies to its workers.
    """

    options_type: ClassVar[type[Options]] = Options
    signed_currents: ClassVar[bool] = False  # it can explain a negative magnitude

    def __init__(self, problem: Problem, options: Any, net: Net) -> None:
        self.problem, self.options = problem, options
        if problem.meters.forecasts is not None:
            problem.allocate = Allocation(problem)

    def estimate(self, values: Floats) -> Solution:
        """Estimate one frame, given in the table's order and units; NaN is "not received"."""
        raise NotImplementedError

    def estimate_many(self, values: Floats) -> Estimates | None:
        """Solve some of many frames, (frames, rows), at once, if the method can.

        Those that are not solved go to `estimate`. The first three arguments of
        `Estimates.of_voltages` will do as an answer.
        """
        return None

    def learn(self, result: Result) -> None:
        """Take note of what a series found in a frame that `estimate_many` did not solve."""

    def resume(self, rejected: Mask) -> None:
        """Take as a hint for the next frame the rows that another model's estimate rejected."""

    def restarts(self, values: Floats) -> Mask:
        """Mark the frames of a series whose estimates do not depend on earlier ones."""
        return np.ones(len(values), dtype=bool)

    def reset(self) -> None:
        """Forget what earlier frames left behind, beyond what the problem holds."""
