"""The paper's literal procedure, and its two comparators: samples of the whole grid."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pp_robust_se.faults.first_fit import first_fit
from pp_robust_se.faults.locality import variables_of
from pp_robust_se.faults.residuals import critical_rows, examine, refit
from pp_robust_se.faults.verdict import verdict
from pp_robust_se.fitting.gauss_newton import Fit
from pp_robust_se.fitting.problem import Frame, Problem, Solution
from pp_robust_se.methods.ltsr.options import LtsrOptions
from pp_robust_se.numerics.kernel import Floats, Mask

_SAMPLES, _THRESHOLD = 1000, 5.0


def estimate(problem: Problem, frame: Frame, options: LtsrOptions) -> Solution:
    """Steps 1 to 4 of section III-A; the comparators stop at their best candidate."""
    whole = first_fit(problem, frame)
    if not whole.converged:
        return Solution(frame, whole)
    rows, threshold = frame.coverage.rows, options.threshold or _THRESHOLD
    n_kept = (rows.sum() + problem.gain.freedom + 1) // 2

    def trimmed_sum_of_squares(fit: Fit) -> float:
        return float(np.sort(_misfit(fit)[rows] ** 2)[:n_kept].sum())

    def disagreement(fit: Fit) -> tuple[int, float]:
        return int((_misfit(fit) > threshold).sum()), trimmed_sum_of_squares(fit)

    candidates = _candidate_fits(problem, frame, whole, options)
    if options.procedure == "max_agreement":
        best = min(candidates, key=disagreement, default=whole)
    else:
        best = min(candidates, key=trimmed_sum_of_squares, default=whole)
    agreeing = _misfit(best) <= threshold
    if options.procedure == "paper":
        return verdict(problem, frame, refit(problem, frame, agreeing, best))
    critical = critical_rows(
        problem, frame, examine(problem, refit(problem, frame, agreeing, best))
    )
    best = refit(problem, frame, best.readings.weight > 0, best, rough=False)
    return problem.solution(frame, best, bad=~agreeing, critical=critical)


def _misfit(fit: Fit) -> Floats:
    return abs(fit.residual) * np.sqrt(fit.readings.nominal)


def _candidate_fits(
    problem: Problem, frame: Frame, whole: Fit, options: LtsrOptions
) -> Iterator[Fit]:
    random = np.random.default_rng(options.seed)
    size = options.sample_size or frame.coverage.rows.sum() // 2
    for _ in range(options.samples or _SAMPLES):
        fit = refit(problem, frame, _observable_sample(problem, frame, size, random), whole)
        if fit.converged:
            yield fit


def _observable_sample(
    problem: Problem, frame: Frame, size: int, random: np.random.Generator
) -> Mask:
    """Draw rows, then add some at the nodes that they leave open.

    Drawing again until a sample is observable would never end on a large grid.
    """
    coverage = frame.coverage
    rows = random.permutation(np.flatnonzero(coverage.rows))
    sample = np.zeros(len(coverage.rows), dtype=bool)
    sample[rows[:size]], rest = True, rows[size:]
    while len(rest):
        lost = np.zeros(problem.layout.n_variables, dtype=bool)
        is_open = coverage.seen & ~coverage.determined(problem.plan, sample)
        if not is_open.any():
            break
        lost[: len(is_open)] = is_open.any(axis=1)
        variable, owner = variables_of(problem, rest)
        at_lost = np.flatnonzero(lost[variable])
        chosen = owner[at_lost[np.unique(variable[at_lost], return_index=True)[1]]]
        chosen = chosen if len(chosen) else np.array([0])
        sample[rest[chosen]], rest = True, np.delete(rest, chosen)
    return sample
