"""Finds the PMUs whose clock has jumped.

A clock that is off by t turns all phasors of its PMU by the same angle, 2 pi f t, and leaves their
magnitudes. They still agree with each other, so a test of one phasor at a time takes them for a
real step. Here they are tested together: turned back by one angle, they must fit again.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pp_robust_se.errors import UnobservableError
from pp_robust_se.faults.kinds import station
from pp_robust_se.fitting.problem import Problem, Solution
from pp_robust_se.methods.hybrid_wlav.channels import ACROSS, ALONG, Channels, Sample
from pp_robust_se.methods.hybrid_wlav.linearization import Linearization
from pp_robust_se.methods.hybrid_wlav.screen import AGREES, Screen
from pp_robust_se.numerics.kernel import Complexes, Floats, Mask, wrap

_LEFT = 0.25  # of a phasor's jump: so much may remain after it is turned back
_PRICE = 20.0  # in the sum of squares: a little more than that of one rejected row
_ROUNDS = 3
_MAD = 1.48  # standard deviations in a median absolute deviation


class Clocks:
    """The PMUs that are kept out between scans.

    Attributes
    ----------
    turn : (pmus,)
        By how many radians each is ahead, or zero for a sound one.
    """

    def __init__(self, problem: Problem, channels: Channels, threshold: float) -> None:
        self._problem, self._channels, self._threshold = problem, channels, threshold
        self.turn = np.zeros(channels.n_pmus)
        self._first = self.turn.copy()  # as it was when found

    @property
    def out(self) -> Mask:
        """Their channels."""
        return (self._first != 0)[self._channels.pmu]

    def adopt(self, scan: Solution) -> None:
        """Keep out those that a scan has named."""
        channels = self._channels
        for rows, name in scan.faults:
            if name == station.NAME and scan.bad is not None:
                named = np.zeros_like(scan.bad)
                named[rows] = scan.bad[rows]
                sample = channels.sample(scan.frame.readings.value, named)
                turn = _turns(channels, sample, channels.predict(scan.fit.state))
                self._set(~np.isnan(turn) & (self._first == 0), turn)

    def _set(self, pmus: Mask, turn: Floats) -> None:
        self.turn[pmus] = self._first[pmus] = turn[pmus]

    def check(
        self,
        linearize: Callable[[Mask], Linearization],
        screen: Screen,
        sample: Sample,
        sound: Mask,
    ) -> Linearization:
        """Test a frame's `sound` channels, and return it linearized without the PMUs kept out."""
        channels, trusted = self._channels, sound & (screen.fault == 0)
        linear = linearize(trusted & ~self.out)
        new = self._candidates(linear, sample, sound & ~self.out, screen.tolerance)
        doubted = (new | (self._first != 0))[channels.pmu]
        if not (doubted & sound).any():
            return linear
        others = trusted & ~doubted
        probe = linearize(others) if new.any() else linear
        trial = screen.trial(probe, others)
        heard = sample._replace(received=sample.received & sound[:, None])
        turn = _turns(channels, heard, channels.predict(probe.moved(trial.fit.step)))
        surprising = channels.any_of_pmu(
            sound & ~channels.is_current & (trial.surprise > self._threshold)
        )
        back = (abs(turn) < 0.5 * abs(self._first)) & ~surprising
        np.copyto(self.turn, turn, where=(self._first != 0) & ~np.isnan(turn))
        self._set(back, np.zeros_like(turn))
        if new.any():
            # In a real step, the stand-ins for SCADA are out of date.
            if np.count_nonzero(others & screen.stirred(probe)) > 1:
                contradicted = screen.on_phasors(probe, others).surprise > self._threshold
            else:
                contradicted = trial.surprise > AGREES
            contradicted &= abs(turn[channels.pmu]) > self._threshold * channels.std[:, ACROSS]
            self._set(new & channels.any_of_pmu(sound & ~channels.is_current & contradicted), turn)
        return linearize(trusted & ~self.out) if new.any() or back.any() else linear

    def _candidates(
        self, linear: Linearization, sample: Sample, sound: Mask, tolerance: Floats
    ) -> Mask:
        """Mark the PMUs whose voltage and currents have turned alike since the last state."""
        channels, limit = self._channels, self._threshold
        turned = sound & (linear.sharp_size(linear.innovation) > limit)
        found = channels.any_of_pmu(turned & ~channels.is_current)
        if not (found & channels.any_of_pmu(turned & channels.is_current)).any():
            return np.zeros_like(found)
        whole = sound & sample.received.all(axis=1)
        sample = sample._replace(received=sample.received & whole[:, None])
        turn = np.nan_to_num(turns := _turns(channels, sample, linear.predicted))
        jump = np.nan_to_num(_against_the_rest(self._problem, channels, turns))
        reading = sample.value[:, ALONG] * np.exp(1j * sample.value[:, ACROSS])

        def misfit(angle: Floats) -> tuple[Floats, Floats]:
            """Each channel's distance from the last state when turned back: coarse, and exact."""
            unit = np.exp(-1j * sample.value[:, ACROSS])
            gap = (reading - linear.predicted * np.exp(1j * angle[channels.pmu])) * unit
            parts = np.column_stack([gap.imag, gap.real]) * whole[:, None]
            return linear.size(parts), linear.sharp_size(parts) ** 2

        (before, as_read), (after, turned_back) = misfit(turn - jump), misfit(turn)
        broken = whole & (after > np.maximum(tolerance, _LEFT * before))
        # Without its currents' word, a voltage with a wrong angle would pass for a clock.
        gain, lost = (
            np.bincount(channels.pmu, part * channels.is_current, channels.n_pmus)
            for part in (as_read - turned_back, turned_back)
        )
        return (jump != 0) & (gain > limit**2 + lost) & ~channels.any_of_pmu(broken)


def without_jumped_clocks(
    problem: Problem,
    channels: Channels,
    values: Floats,
    first: Solution,
    solve: Callable[[Floats, Mask], Solution],
    threshold: float,
) -> Solution:
    """Return a scan's `first` solution, or one without some PMUs if their clocks explain it better.

    `solve` estimates some values without some rows. It is only called if the first fit is troubled.
    """
    if first.fit.converged:
        rejected = _rejected(first, threshold)
        if np.count_nonzero(rejected) < 2 and not rejected[channels.rows[:, ACROSS]].any():
            return first
    scan = _ScanTest(problem, channels, values, first, solve, threshold)
    doubted = scan.outliers()
    for _ in range(_ROUNDS):  # each drops the PMUs that the fit without all of them clears
        if not doubted.any() or (doubted == scan.timed).all():
            break
        if (rest := scan.without(doubted)) is None:
            break
        turn = np.where(doubted, scan.turns(rest), 0.0)
        guilty, cost = scan.confirmed(rest, turn)
        if (guilty == doubted).all():
            if cost < first.cost:
                name_clocks(problem, channels, rest, turn, scan.heard)
                return rest
            break
        doubted = guilty
    return first


class _ScanTest:
    """The PMUs of one scan. `heard` marks its whole phasors; `timed`, the PMUs with a voltage."""

    def __init__(
        self,
        problem: Problem,
        channels: Channels,
        values: Floats,
        first: Solution,
        solve: Callable[[Floats, Mask], Solution],
        threshold: float,
    ) -> None:
        self._problem, self._channels, self._values = problem, channels, values
        self._first, self._solve, self._threshold = first, solve, threshold
        sample = channels.sample(values * problem.meters.scale, ~np.isnan(values))
        self.heard = sample.received.all(axis=1) & ~channels.dead(sample)
        self.timed = channels.any_of_pmu(self.heard & ~channels.is_current)
        self._sample = sample._replace(received=sample.received & self.heard[:, None])

    def without(self, pmus: Mask) -> Solution | None:
        """Fit the other rows, if they see as much."""
        try:
            solution = self._solve(self._values, self._channels.row_mask(pmus[self._channels.pmu]))
        except UnobservableError:
            return None
        blind, before = (s.frame.coverage.unseen.sum() for s in (solution, self._first))
        return solution if solution.fit.converged and blind <= before else None

    def turns(self, solution: Solution) -> Floats:
        """Return how far each PMU leads a fit."""
        return _turns(self._channels, self._sample, self._channels.predict(solution.fit.state))

    def outliers(self) -> Mask:
        """Mark the PMUs whose angle stands out against SCADA alone, or else was rejected."""
        channels = self._channels
        if np.count_nonzero(self.timed) < 2:
            return np.zeros_like(self.timed)
        if (scada := self.without(np.ones_like(self.timed))) is None:
            odd = channels.any_of_pmu(
                self._first.fit.readings.weight[channels.rows[:, ACROSS]] == 0
            )
        else:
            jump = abs(_against_the_rest(self._problem, channels, self.turns(scada)))
            odd = jump > AGREES * _MAD * np.nanquantile(jump, 0.5, method="lower")
        return odd & self.timed & channels.any_of_pmu(self.heard & channels.is_current)

    def confirmed(self, rest: Solution, turn: Floats) -> tuple[Mask, float]:
        """Mark the PMUs whose `turn` is clear, and that fit when turned back. Give that fit's cost.

        `rest` must be the latest fit.
        """
        channels, angle = self._channels, self._channels.rows[:, ACROSS]
        variance = self._problem.row_variance(rest.fit)[angle] + channels.std[:, ACROSS] ** 2
        clear = turn[channels.pmu] ** 2 > self._threshold**2 * variance
        guilty = channels.any_of_pmu(self.heard & ~channels.is_current & clear)
        if (guilty != (turn != 0)).any():
            return guilty, np.inf
        mended = self._values.copy()
        mended[angle] -= np.degrees(turn[channels.pmu])
        rival = self._solve(mended, np.zeros(len(mended), dtype=bool))
        if not rival.fit.converged:
            return guilty, np.inf
        guilty &= ~channels.any_of_pmu(self.heard & _rejected(rival, self._threshold)[angle])
        return guilty, rival.cost + _PRICE * float(guilty.sum())


def _rejected(solution: Solution, threshold: float) -> Mask:
    assert solution.normalized_residual is not None
    return (solution.fit.readings.weight == 0) & (solution.normalized_residual > threshold)


def name_clocks(
    problem: Problem, channels: Channels, solution: Solution, turn: Floats, heard: Mask
) -> None:
    """Give the bad rows of the PMUs with a `turn` their fault and their reason."""
    island = problem.network.island[channels.node]
    for pmu in np.flatnonzero(turn):
        own, name = channels.pmu == pmu, channels.pmu_names[pmu]
        others = np.unique(channels.pmu[heard & ~own & np.isin(island, island[own])])
        words = f"the clock of {name} has jumped: its angles are turned by"
        rows = channels.row_mask(own) & solution.frame.received
        if len(others) == 1:  # nothing tells which of two is right
            words = (
                f"the clock of {name} or {channels.pmu_names[others[0]]} has jumped: they differ by"
            )
            rows |= channels.row_mask(heard & (channels.pmu == others[0])) & solution.frame.received
            solution.suspect = rows | (False if solution.suspect is None else solution.suspect)
        solution.faults.append((rows, station.NAME))
        solution.reasons.append((rows, f"{words} {np.degrees(turn[pmu]):.1f} degrees"))


def _turns(channels: Channels, sample: Sample, predicted: Complexes) -> Floats:
    """Return how far each PMU's voltages lead their prediction; NaN if it sent none."""
    voltages = sample.received[:, ACROSS] & ~channels.is_current
    gap = sample.value[voltages, ACROSS] - np.angle(predicted[voltages])
    sine, cosine = (
        np.bincount(channels.pmu[voltages], part(gap), channels.n_pmus) for part in (np.sin, np.cos)
    )
    return np.where(channels.any_of_pmu(voltages), np.arctan2(sine, cosine), np.nan)


def _against_the_rest(problem: Problem, channels: Channels, turn: Floats) -> Floats:
    """Take off the turn of each island's median PMU. Of two, that is the one with more channels."""
    island = np.zeros(channels.n_pmus, dtype=np.int64)
    island[channels.pmu] = problem.network.island[channels.node]
    size, jump = np.bincount(channels.pmu), np.full(len(turn), np.nan)
    for number in np.unique(island[~np.isnan(turn)]):
        pmus = np.flatnonzero((island == number) & ~np.isnan(turn))
        mean = np.angle(np.exp(1j * turn[pmus]).sum())
        order = pmus[np.argsort(wrap(turn[pmus] - mean))]
        middle = order[[(len(order) - 1) // 2, len(order) // 2]]
        jump[pmus] = wrap(turn[pmus] - turn[middle[size[middle].argmax()]])
    return jump
