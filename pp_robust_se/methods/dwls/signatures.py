"""Identification that tests each instrument's error signature beside the single rows.

An instrument's error is a latent variable, so its test is the normalized residual of its prior,
and to blame it is to drop that prior: the error is then estimated, and its rows stay in the fit.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pp_robust_se.faults.first_fit import first_fit
from pp_robust_se.faults.residuals import rough_stopping
from pp_robust_se.faults.tuning import TIE, UNTESTABLE, WEAK
from pp_robust_se.fitting.gauss_newton import Fit
from pp_robust_se.fitting.problem import Frame, Problem
from pp_robust_se.metering.instruments import RATIO
from pp_robust_se.methods.dwls.cholesky import Cholesky
from pp_robust_se.methods.dwls.covariance import Covariance, Noise
from pp_robust_se.methods.dwls.moves import Rivals, Tests, find_rivals, greedy_moves
from pp_robust_se.methods.dwls.options import DwlsOptions
from pp_robust_se.methods.dwls.system import CorrelatedSystem, LinearFit, Outcome
from pp_robust_se.numerics.kernel import Floats, Integers, Mask
from pp_robust_se.numerics.sparse.symbolic import elimination_rank
from pp_robust_se.observability.coverage import Coverage

_BLURRED = 0.2  # an instrument whose error is known no better than this cannot be tested
_COMPARABLE = 0.25  # of the largest statistic: smaller ones wait for a better estimate
_FEW = 24  # candidates: with more, only the best one at each node competes
_WILD = 100.0  # standard deviations: a linear fit that leaves such a residual is not followed
_STALE = 0.02  # relative change of a reading that calls for a new propagation
_MOST_MOVES = 4  # of one test, in and out
_MOST_IDLE_ROUNDS = 8
_STRAINED = 4.0  # the statistic of a row that disagrees, but cannot be spared
_MISLEADING = 100.0  # the statistic of an error that distorts the first estimate
_PRICE = 16.0  # of a rejection, in units of the objective


class _Given(NamedTuple):
    """A user's covariance, as a share of independent noise and the loadings of latent errors."""

    own_share: Floats
    row: Integers
    loadings: Floats


class _Found(NamedTuple):
    """Where a search ended."""

    fit: Fit
    tests: Tests
    noise: Noise
    rivals: Rivals

    @property
    def cost(self) -> float:
        return self.fit.objective + _PRICE * int(self.tests.out.sum())


class SignatureSearch:
    """The default identification, prepared for one problem."""

    def __init__(self, problem: Problem, options: DwlsOptions, covariance: Covariance) -> None:
        self.problem, self.options, self.covariance = problem, options, covariance
        instruments, self.n_rows = covariance.instruments, len(problem.meters)
        row, latent, n_latent = instruments.row, instruments.instrument, len(instruments)
        self._priors = slice(self.n_rows, self.n_rows + 2 * n_latent)
        self._given: _Given | None = None
        self._structure: tuple[Coverage, Mask, Mask] | None = None  # the latest critical rows
        if covariance.given is not None:  # further latent errors carry its correlations
            graph = covariance.graph()
            cholesky = Cholesky(graph, elimination_rank(graph))
            own_share, entries = cholesky.split(covariance.given)
            loadings = np.outer(entries * np.sqrt(covariance.stated[cholesky.row]), [1, 0])
            self._given = _Given(own_share, cholesky.row, loadings)
            row, latent = (
                np.append(row, cholesky.row),
                np.append(latent, n_latent + cholesky.column),
            )
            n_latent += self.n_rows
        self.system = CorrelatedSystem(problem, (row, latent), n_latent)

        # A CT with little reactive flow fails much as its P row does. The row is the smaller
        # claim, so it is blamed unless the instrument is clearly the better explanation.
        self._handicap = np.zeros(len(self.system.slot))
        self._handicap[self._priors] = TIE if options.meters is not None else 3 * TIE
        node = np.zeros(len(self._handicap), dtype=np.int64)
        node[: self.n_rows] = problem.meters.node
        node[self._priors] = np.repeat(problem.meters.node[instruments.first_row], 2)
        self._place = self.system.gain.rank[node]

    def run(self, frame: Frame) -> Outcome | Fit:
        """Estimate one frame. Returns only the fit if that does not converge."""
        first = first_fit(self.problem, frame)
        if not first.converged:
            return first
        found = self._search(frame, first.state)
        rejected = found.tests.statistic[found.tests.out]
        if len(rejected) > 1 and rejected.max() > _MISLEADING and found.fit.converged:
            # The first estimate was poor, and good rows may have gone with the bad ones.
            searches = [self._search(frame, found.fit.state[: self.system.n_variables])]
            if (wild := frame.coverage.rows & (first.readings.weight == 0)).any():
                searches.append(self._search(frame, first.state, wild))
            for again in searches:
                found = again if again.fit.converged and again.cost < found.cost else found
            if found is not searches[-1]:
                self._load(found.noise)
                self.system.solver.linearize(found.fit)
        return self._outcome(frame, *found) if found.fit.converged else found.fit

    def _search(self, frame: Frame, first: Floats, left_out: Mask | bool = False) -> _Found:
        """Propagate, fit, test and reject or readmit, from the state `first` until all is still."""
        system, problem = self.system, self.problem
        state, out = system.extend(first), np.zeros(len(system.slot), dtype=bool)
        out[: self.n_rows] = left_out
        n_moves, best_known = np.zeros(len(out), dtype=np.int64), np.zeros(len(out))
        idle_rounds = 0
        while True:
            values = system.values(state)
            noise, corrected, weight = self._propagate(frame, values, state, out)
            out &= weight > 0
            linear = system.linear_fit(system.readings(corrected, weight, out), state)
            tests = self._tests(linear, noise, weight, out)
            known = tests.sensitivity * weight * ~out
            np.maximum(best_known, known, out=best_known)
            moves, forces = self._next_moves(frame, linear, tests, noise, n_moves < _MOST_MOVES)
            out[moves], n_moves[moves] = ~out[moves], n_moves[moves] + 1
            state = self._predicted(linear, noise, moves, forces, out)
            if len(moves):
                continue
            unsettled = state is linear.origin or self._is_stale(frame, values, state, noise)
            if unsettled and idle_rounds < _MOST_IDLE_ROUNDS:
                idle_rounds += 1
                fit = system.solver.fit(linear.readings, state, rough_stopping(problem))
                if fit.converged:
                    state = fit.state
                    continue
            fragile = self._fragile(tests, known, best_known)
            rivals = find_rivals(system, tests, fragile, known < 0.1 * best_known, self._place)
            moves = self._swaps(rivals, n_moves < _MOST_MOVES)
            if not len(moves):
                fit = system.solver.fit(linear.readings, state, problem.stopping)
                return _Found(fit, tests, noise, rivals)
            out[moves], n_moves[moves] = ~out[moves], n_moves[moves] + 1

    def _propagate(
        self, frame: Frame, values: Floats, state: Floats, out: Mask
    ) -> tuple[Noise, Frame, Floats]:
        """Propagate the errors at a state.

        Also returns the frame as corrected for faults, and the weights of all rows and priors.
        """
        covariance, rows = self.covariance, frame.coverage.rows
        noise = covariance.propagate(values, rows)
        errors = state[self.system.n_variables :][: len(covariance.instruments), RATIO]
        faults, variance = errors * out[self._priors][RATIO::2], noise.variance.ravel()
        if self._given is not None:
            noise = noise._replace(own=noise.own * self._given.own_share)
            variance = np.append(variance, np.tile([1.0, 0.0], self.n_rows))
        if faults.any():
            noise, value = covariance.with_faults(noise, faults, frame.readings.value, values)
            frame = frame._replace(readings=frame.readings._replace(value=value))
        self._load(noise)
        variance = np.append(noise.own * rows, variance)
        weight = np.divide(1.0, variance, out=np.zeros(len(variance)), where=variance > 0)
        return noise, frame, weight

    def _load(self, noise: Noise) -> None:
        loadings = noise.signature
        if self._given is not None:
            given = self._given.loadings / noise.gain[self._given.row, None]
            loadings = np.concatenate([loadings, given])
        self.system.set_loadings(loadings)

    def _tests(self, linear: LinearFit, noise: Noise, weight: Floats, out: Mask) -> Tests:
        leverage = weight * self.system.row_variance()
        leverage[out] *= -1
        sensitivity, root = (1 - leverage) * (weight > 0), np.sqrt(weight)
        floor = np.full(len(weight), 2.0)  # out of reach
        floor[: self.n_rows] = np.maximum(UNTESTABLE * noise.own / noise.total, 1e-12)
        floor[self._priors] = np.maximum(noise.variance.ravel() / _BLURRED**2, 1e-13)
        scaled = linear.residual * root
        statistic = abs(scaled) / np.sqrt(np.maximum(sensitivity, floor)) * (sensitivity > floor)
        return Tests(root, out.copy(), scaled, sensitivity, floor, statistic)

    def _critical(self, frame: Frame, tests: Tests, noise: Noise, among: Mask) -> Mask:
        """Mark those of some rows in which no error could be detected."""
        n = self.n_rows
        inside, sensitivity = frame.coverage.rows & ~tests.out[:n], tests.sensitivity[:n]
        weak = among & inside & (sensitivity * noise.total < WEAK * noise.own)
        critical = weak & (sensitivity <= tests.floor[:n])
        if (weak & ~critical).any() and self.options.model == "ac":
            known = self._structure
            if known is None or known[0] is not frame.coverage or (known[1] != inside).any():
                known = frame.coverage, inside, frame.coverage.critical(self.problem.plan, inside)
            self._structure = known
            critical |= weak & known[2]
        return critical

    def _next_moves(
        self, frame: Frame, linear: LinearFit, tests: Tests, noise: Noise, movable: Mask
    ) -> tuple[Integers, Floats]:
        """Choose what to reject or readmit.

        Anything goes out whose statistic is too large to be chance among so many. After that,
        single rows above the usual threshold do, for as long as the chi-square test fails.
        """
        options, n, out = self.options, self.n_rows, tests.out
        size = tests.statistic * (movable & ~out)
        size[:n][self._critical(frame, tests, noise, size[:n] > options.rn_max_threshold)] = 0.0
        unlikely = options.unlikely(int(np.count_nonzero(tests.sensitivity > tests.floor)))
        limit = np.full(len(out), max(unlikely, _COMPARABLE * size.max()))
        limit[out] = 0.95 * unlikely
        limit[:n][out[:n]] = options.rn_max_threshold
        returning = np.flatnonzero(out & movable & (tests.statistic <= limit))
        leaving = np.flatnonzero(size > limit)
        if not len(leaving) and not len(returning):
            excess = options.excess(linear.objective, self.system.freedom(linear.readings))
            limit[:n] = options.rn_max_threshold
            leaving = np.flatnonzero(size > limit)
            leaving = leaving[np.argsort(-size[leaving])]
            leaving = leaving[np.cumsum(size[leaving] ** 2) - size[leaving] ** 2 < excess]
        leaving = leaving[np.argsort(self.system.slot[leaving])]
        if len(leaving) > _FEW:
            score = size[leaving] ** 2 - self._handicap[leaving]
            leaving = leaving[np.argsort(-score, kind="stable")]
            leaving = leaving[np.unique(self._place[leaving], return_index=True)[1]]
        candidates = np.append(returning, leaving)
        if not len(candidates):
            return candidates, np.zeros(0)
        return greedy_moves(self.system, tests, candidates, self._place, limit, self._handicap)

    def _predicted(
        self, linear: LinearFit, noise: Noise, moves: Integers, forces: Floats, out: Mask
    ) -> Floats:
        """Return the state after some moves, or the present one while wild readings pull at it."""
        step, residual, n = linear.step, linear.residual, self.n_rows
        if len(moves):
            force = np.zeros(len(residual))
            force[moves] = forces
            more, change = self.system.response(force)
            step, residual = step + more, residual - change
        misfit = residual**2 * linear.readings.weight * ~out
        misfit[:n] *= noise.own / noise.total
        if misfit.max() > _WILD**2 or abs(step[: self.problem.network.n_nodes]).max() > 0.5:
            return linear.origin
        return self.system.moved(linear.origin, step)

    def _is_stale(self, frame: Frame, values: Floats, state: Floats, noise: Noise) -> bool:
        """Tell whether the estimate has left the `values` that the errors were propagated at."""
        slot, rows = self.problem.layout.rows.slot, frame.coverage.rows
        change = (self.system.values(state) - values).ravel().take(slot)
        allowed = (_STALE * values.ravel().take(slot)) ** 2 + 9 * noise.total
        return bool(((change**2 > allowed) & rows & ~self.problem.meters.is_angle).any())

    def _fragile(self, tests: Tests, known: Floats, best_known: Floats) -> Integers:
        """List the tests that lost so much to the rejections that they may be their rivals."""
        if not tests.out.any():
            return np.zeros(0, dtype=np.int64)
        some = np.flatnonzero(
            ~tests.out & (known < 0.5 * best_known) & (best_known > tests.floor * tests.root**2)
        )
        left, least = (
            np.maximum(known[some] / best_known[some], 0),
            tests.statistic[tests.out].min(),
        )
        reach = np.sqrt(1 - left) * least + np.sqrt(left) * tests.statistic[some]
        return some[reach**2 > least**2 - 2 * TIE]

    def _swaps(self, rivals: Rivals, movable: Mask) -> Integers:
        """Choose rejected tests, and rivals that are a better explanation after all."""
        gain = self._handicap[rivals.out] - self._handicap[rivals.kept] - rivals.cost
        better = np.flatnonzero((gain > TIE / 2) & movable[rivals.out] & movable[rivals.kept])
        better = better[np.argsort(-gain[better], kind="stable")]
        for member in (rivals.out, rivals.kept, self._place[rivals.out]):
            better = better[np.sort(np.unique(member[better], return_index=True)[1])]
        return np.append(rivals.out[better], rivals.kept[better])

    def _outcome(
        self, frame: Frame, fit: Fit, tests: Tests, noise: Noise, rivals: Rivals
    ) -> Outcome:
        n, priors, instruments = self.n_rows, self._priors, self.covariance.instruments
        critical = self._critical(frame, tests, noise, frame.coverage.rows)
        untestable = tests.sensitivity <= tests.floor
        same_set = np.append(critical, untestable[n:])[rivals.kept]
        tied = (rivals.cost < TIE) | (same_set & (rivals.kept < n))
        # Whether a row or its own instrument is at fault, that row is wrong.
        links = np.flatnonzero(tests.out[instruments.row])
        pairs = instruments.instrument[links] * n + instruments.row[links]
        own = (rivals.out < n) & np.isin((rivals.kept - n) // 2 * n + rivals.out, pairs)
        if self.options.meters is None:
            tied &= ~own | (rivals.cost < -TIE)
        doubtful = np.zeros(len(tests.out), dtype=bool)
        doubtful[rivals.out[tied & ~own]] = doubtful[rivals.kept[tied]] = True
        doubtful[:n] |= critical & (tests.statistic[:n] > _STRAINED)
        critical[rivals.kept[tied & (rivals.kept < n)]] = False

        error, statistic = -fit.residual, np.where(untestable, np.nan, tests.statistic)
        blamed = tied & (rivals.kept >= n)
        error[rivals.kept[blamed]] = -rivals.scaled[blamed] / tests.root[rivals.kept[blamed]]
        statistic[rivals.kept[blamed]] = rivals.statistic[blamed]
        error[tests.root == 0] = np.nan
        return Outcome(
            fit,
            bad=tests.out[:n] & ~doubtful[:n],
            suspect=doubtful[:n],
            critical=critical,
            normalized=statistic[:n],
            raised=noise.raised,
            error=error[priors].reshape(-1, 2),
            statistic=statistic[priors].reshape(-1, 2),
            faulty=(tests.out & ~doubtful)[priors].reshape(-1, 2),
            doubtful=doubtful[priors].reshape(-1, 2),
        )
