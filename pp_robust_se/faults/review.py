"""The last word on a frame: whether to believe its estimate, and what to warn of."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy import special

from pp_robust_se.errors import listing, warn
from pp_robust_se.faults.table_mistakes import TableMistakes
from pp_robust_se.faults.tuning import ABSURD_VM, CHANCE, MOST_REJECTED, STRAINED_VM
from pp_robust_se.fitting.problem import Problem, Solution
from pp_robust_se.numerics.kernel import Floats, Mask

_HOPELESS = 100.0  # objective per degree of freedom
_CHECK = "Check their units, signs and std_dev, and the net's switches and taps."


@lru_cache(maxsize=1024)
def largest_objective(freedom: int) -> float:
    """Return the objective beyond which a fit is poor."""
    return float(special.chdtri(max(freedom, 1), CHANCE))


def review(
    problem: Problem, mistakes: TableMistakes, values: Floats, solution: Solution, told: str
) -> Solution:
    """Withdraw an absurd estimate, mark a poor one, and give one warning with the likely cause.

    `told` is a mistake in the table that the user has just been warned of.
    """
    if solution.fit.converged and (absurdity := _absurdity(problem, solution)):
        failure = f"The best fit is physically absurd, with {absurdity}. {_CHECK}"
        fit = solution.fit._replace(converged=False)
        solution = Solution(solution.frame, fit, screened=solution.screened, failure=failure)
    if not solution.fit.converged:
        solution.failure = solution.failure or _no_convergence(problem, solution)
        said = [f"There is no estimate. {solution.failure}"]
    else:
        solution.poor_fit = _poorness(solution)
        said = [*solution.notes, *filter(None, [solution.poor_fit])]
    mistake = told or mistakes.likely(values, solution)
    if mistake and solution.fit.converged:
        said = [
            f"{mistake} Until that is mended, the fit is poor." if solution.poor_fit else mistake
        ]
    elif mistake:
        solution.failure = mistake
        said = [f"There is no estimate. {mistake}"]
    for message in () if told else said:
        warn(message)
    return solution


def screened_note(problem: Problem, screened: Mask) -> str:
    """Say which readings the screen has left out."""
    where = listing("row", problem.meters.labels[screened])
    return f"Nothing in the grid could give the reading in {where} of net.measurement: left out."


def _absurdity(problem: Problem, solution: Solution) -> str:
    network, (low, high) = problem.network, np.log(ABSURD_VM)
    log_vm = solution.fit.state[: network.n_nodes, 1]
    if log_vm.min() > low and log_vm.max() < np.log(STRAINED_VM):
        return ""
    seen = ~solution.frame.coverage.unseen
    beyond = seen & ~((log_vm > low) & (log_vm < high))
    raised = seen & (log_vm > np.log(STRAINED_VM))
    beyond |= raised & (2 * raised.sum() > seen.sum())
    if not (buses := network.buses_at(beyond)):
        return ""
    worst = np.exp(min(log_vm[beyond][np.argmax(abs(log_vm[beyond]))], 100))
    return f"as far as {worst:.3g} pu at {listing('bus', buses, most=5)}"


def _no_convergence(problem: Problem, solution: Solution) -> str:
    fit = solution.fit
    words = f"The fit did not converge in {fit.iterations} iterations"
    if fit.iterations >= problem.stopping.maximum_iterations:
        words += " (maximum_iterations)"
    if len(fit.residual):
        misfit = np.nan_to_num(abs(fit.residual) * np.sqrt(fit.readings.nominal))
        worst = np.argsort(-misfit)[:3]
        if len(worst := worst[misfit[worst] > 10]):
            where = listing("row", problem.meters.labels[worst])
            words += f", and is furthest from the reading in {where} of net.measurement"
    return f"{words}. The readings may contradict each other. {_CHECK}"


def _poorness(solution: Solution) -> str:
    objective, freedom = solution.fit.objective, solution.freedom
    rejected = 0 if solution.bad is None else int(np.count_nonzero(solution.bad))
    if rejected > 5:
        n_rows = np.count_nonzero(solution.frame.received)
        faults = rejected if solution.n_faults is None else solution.n_faults
        if faults > max(5, MOST_REJECTED * n_rows) or 2 * rejected > n_rows:
            return (
                f"The readings fit the grid very poorly: {rejected} of {n_rows} rows were "
                f"rejected, which is a poor fit. {_CHECK}"
            )
    if freedom is None or objective <= largest_objective(freedom):
        return ""
    finding = f"the objective is {objective:.4g}, where about {max(freedom, 0)} is expected"
    if objective > _HOPELESS * max(freedom, 1):
        return f"The readings fit the grid very poorly: {finding}. {_CHECK}"
    untested = ' "ltsr" finds the rows at fault.' * (solution.normalized_residual is None)
    return (
        f"The readings fit the grid poorly: {finding}. Errors remain, std_dev is too small, or "
        f"the net's switches or taps are wrong.{untested}"
    )
