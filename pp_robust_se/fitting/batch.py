"""Many frames of one problem, fitted together in vector lanes."""

from __future__ import annotations

import numpy as np

from pp_robust_se.fitting import lane_kernels
from pp_robust_se.fitting.gauss_newton import constraint_weights
from pp_robust_se.fitting.lane_arrays import Exams, ExamWork, Frames, Setting, Work
from pp_robust_se.fitting.problem import Problem
from pp_robust_se.numerics import lanes
from pp_robust_se.numerics.currents import WEAK
from pp_robust_se.numerics.kernel import Floats, Integers, Mask, as_indices
from pp_robust_se.numerics.model import AcModel
from pp_robust_se.numerics.sparse import ldl
from pp_robust_se.observability.coverage import Coverage

_MOST_ITERATIONS = 15


def has_lanes(problem: Problem) -> bool:
    """Tell whether a problem's frames can be fitted in lanes."""
    plain = problem.options.model == "ac" and type(problem.solver.model) is AcModel
    return lanes.AVAILABLE and plain and not problem.meters.is_forecast.any()


class BatchFitter:
    """Fits frames that share their references, their constraints and the rows' weights.

    Parameters
    ----------
    problem : Problem
    coverage : Coverage
        Each frame fits some of its rows, which must determine all that it has seen.
    weight : (rows,)
    origin : (variables, 2)
        A state near those of the frames, on the references of `coverage`.
    tested : bool
        Whether to examine the residuals.
    """

    def __init__(
        self, problem: Problem, coverage: Coverage, weight: Floats, origin: Floats, tested: bool
    ) -> None:
        layout, system = problem.layout, problem.solver.system
        exact, penalty = layout.constraints.site, np.zeros(coverage.binding.shape)
        if len(exact):
            by_slot = layout.rows.by_slot(weight * coverage.rows, layout.n_sites)
            jacobian = problem.solver.model.evaluate(origin)[1]
            typical = constraint_weights(layout.sites, jacobian, by_slot, exact)
            penalty = typical[:, None] * coverage.binding
        phasors = problem.solver.currents.phasor_rows(weight * layout.meters.live)
        self.coverage, self.weight, held = coverage, weight, coverage.held.copy()
        self.root = np.sqrt(weight)
        held[np.flatnonzero(coverage.unseen)] = True
        self._setting = Setting(
            layout.sites,
            layout.rows,
            layout.offsets,
            system.pattern,
            system.structure,
            held,
            np.ascontiguousarray(coverage.binding),
            penalty,
            np.array(layout.meters.scale),
            np.array(weight),
            as_indices(phasors),
            WEAK * weight[phasors[:, 1]] ** -0.5,
            np.array(origin),
            float(problem.stopping.tolerance),
            min(problem.stopping.maximum_iterations, _MOST_ITERATIONS),
        )
        self._work = _work(self._setting, layout.network.n_nodes)
        self._exam_work = _exam_work(self._setting) if tested else None

    def frames(self, values: Floats, inside: Mask) -> Frames:
        """Make room for the fits of some readings, (frames, rows), in the table's units."""
        count = len(values)
        return Frames(
            np.require(values, float, ["C", "W"]),
            np.ascontiguousarray(inside),
            np.full((count, *self._setting.origin.shape), np.nan),
            np.full(count, np.nan),
            np.zeros(count, dtype=np.int64),
            np.full(count, -1),
        )

    def fit(self, frames: Frames, chosen: Integers, exams: Exams | None = None) -> None:
        """Fit the `chosen` frames, which are in order of time; if `tested`, fill their `exams`."""
        if not len(chosen):
            return
        # Each lane gets a run of consecutive frames, so that its state and factor stay close.
        padded = np.pad(chosen, (0, -len(chosen) % lanes.WIDTH), mode="edge")
        groups = np.ascontiguousarray(padded.reshape(lanes.WIDTH, -1).T)
        lane_kernels.fit_frames(self._setting, self._work, frames, groups, self._exam_work, exams)


def _work(setting: Setting, n_nodes: int) -> Work:
    n_rows, n_sites = len(setting.scale), len(setting.sites.kind)
    size, zeros = len(setting.pattern.start) - 1, lanes.zeros
    sign = np.ones(size)
    sign[setting.structure.multiplier_rank] = -1.0
    values, force, site_weight = (zeros(n_sites, 2) for _ in range(3))
    return Work(
        reading=zeros(n_rows),
        weight=zeros(n_rows),
        residual=zeros(n_rows),
        state=zeros(len(setting.origin), 2),
        factored_state=zeros(n_nodes, 2),
        voltage=zeros(n_nodes, 2),
        anchor=zeros(n_sites, 2),
        values=values,
        values_by_slot=values.reshape(-1, lanes.WIDTH),
        force=force,
        force_by_slot=force.reshape(-1, lanes.WIDTH),
        site_weight=site_weight,
        weight_by_slot=site_weight.reshape(-1, lanes.WIDTH),
        jacobian=zeros(len(setting.sites.variable), 2, 2),
        factor=zeros(len(setting.pattern.row), 2, 2),
        pivots=ldl.Pivots(sign, zeros(size, 2), zeros(size, 2, 2)),
        column=zeros(size, 2, 2),
        x=zeros(size, 2),
        step=zeros(len(setting.origin), 2),
        multiplier=zeros(len(setting.penalty), 2),
        figures=zeros(lane_kernels.N_FIGURES),
        iterations=np.full(lanes.WIDTH, -1),
        counts=np.zeros(2, dtype=np.int64),
    )


def _exam_work(setting: Setting) -> ExamWork:
    longest, zeros = int(np.diff(setting.pattern.start).max(initial=0)), lanes.zeros
    sizes = longest * (longest + 1) // 2, longest, longest
    return ExamWork(
        zeros(len(setting.sites.variable), 2, 2),
        zeros(len(setting.pattern.row), 2, 2),
        ldl.Front(*(zeros(size, 2, 2) for size in sizes)),
        zeros(len(setting.sites.kind), 2, 2),
        scaled=zeros(len(setting.scale)),
        sensitivity=zeros(len(setting.scale)),
        normalized=zeros(len(setting.scale)),
        tie=zeros(len(setting.scale)),
        left_out=np.zeros(lanes.WIDTH, dtype=np.int64),
    )
