"""Impedances that many instants contradict.

One frame cannot tell a wrong reactance from noise or from a bad meter. Over many frames, the
Lagrange multipliers of a parameter add up, and so do those of each meter's offset and ratio. Round
by round, whichever explains most is set free: a meter is left out, an impedance is fitted.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pp_robust_se.errors import EstimationError
from pp_robust_se.faults.lasting.sample import Frames
from pp_robust_se.faults.locality import peaks
from pp_robust_se.faults.model.findings import Finding
from pp_robust_se.faults.model.free_taps import normal_equations
from pp_robust_se.faults.model.parameters import Parameters
from pp_robust_se.faults.model.scene import Scene
from pp_robust_se.faults.model.window import Linearized
from pp_robust_se.faults.model.wiring import Wiring
from pp_robust_se.faults.residuals import examine, rough_stopping
from pp_robust_se.faults.tuning import TIE, UNTESTABLE
from pp_robust_se.fitting.problem import Solution
from pp_robust_se.grid.states import Change
from pp_robust_se.numerics.kernel import Floats, Integers

_FEWEST, _MOST, _CELLS = 8, 96, 2_500_000  # frames, and frames times rows
_ROUNDS = 14
_SHORTLIST = 12
_ODDS = 18.0  # the price of a wrong impedance, beyond that of choosing one
_LASTING = 0.15  # of the frames: a row that was rejected this often is heard again
_WILD, _OUTLIER = 60.0, 5.0  # standard deviations
_MATTERS = 0.05  # a smaller relative error is not listed
_ROUGH = 1.6  # the factor by which the first ranking may undervalue a parameter

Changes = tuple[Change, ...]


class _Scores(NamedTuple):
    """By how much the objective of all frames would fall."""

    parameters: Floats  # roughly
    rows: Floats
    settled: bool  # the readings that are left out have hardly changed


def wrong_impedances(
    wiring_of: Callable[[Changes], Wiring], frames: Frames, changes: list[Changes]
) -> list[Finding]:
    """Return the findings. Each of the `frames` has its `changes` to the net."""
    room = int(np.clip(_CELLS // max(frames.values.shape[1], 1), 3 * _FEWEST, _MOST))
    if len(changes) < _FEWEST:
        return []
    chosen = np.unique(np.linspace(0, len(changes) - 1, room).round().astype(int))
    some = Frames._make(part[chosen] for part in frames)
    return _Study(wiring_of, some, [changes[at] for at in chosen]).run()


class _Study:
    """The frames, with the readings that are left out and the impedances that are set free."""

    def __init__(
        self, wiring_of: Callable[[Changes], Wiring], frames: Frames, changes: list[Changes]
    ) -> None:
        self._wiring_of, self._frames, self._changes = wiring_of, frames, changes
        self._own = wiring_of(())
        self._parameters = Parameters(self._own)
        self._price = _ODDS + 2 * np.log(len(self._parameters.value) + 1)
        self._shift = np.zeros(len(self._parameters.value))  # from the net's values
        self._states = list(np.nan_to_num(frames.state))
        self._out = np.zeros((len(changes), len(self._own.meters)), dtype=bool)
        for at, rows in enumerate(frames.bad):
            self._out[at, rows if rows is not None else []] = True
        self._lasting = self._out.mean(axis=0) >= _LASTING
        self._dropped = np.zeros(len(self._lasting), dtype=bool)
        self._scale = 1.0  # of the variances
        self._doubted: set[int] = set()  # parameters that a meter explains as well

    def run(self) -> list[Finding]:
        """Free the best explanation, until none is left that is worth its price."""
        findings: list[Finding] = []
        moving = False
        for _ in range(_ROUNDS if len(self._shift) else 0):
            scores = self._scores()
            best, price = scores.parameters.max(), self._price
            if not scores.settled:
                continue
            if scores.rows.max() > max(_ROUGH * best, price) and not moving:
                if best < price / _ROUGH and not self._shift.any():
                    break
                self._drop(scores.rows, max(_ROUGH * best, price))
            elif best > price / _ROUGH or self._shift.any():
                before = self._shift.copy(), self._dropped.sum()
                findings, moving = self._step(scores)
                if not moving and self._dropped.sum() == before[1]:
                    break
            else:
                break
        return findings

    def _scenes(self) -> Iterator[tuple[int, Scene]]:
        """Fit each frame with the present impedances."""
        mended = self._parameters.changes(self._shift)
        for at in sorted(range(len(self._changes)), key=lambda at: hash(self._changes[at])):
            with suppress(EstimationError):
                wiring = self._wiring_of(self._changes[at] + mended)
                problem, values = wiring.problem, self._frames.values[at].clip(-1e30, 1e30)
                frame = problem.frame(problem.meters.padded(values))
                weight = frame.readings.nominal * ~(self._out[at] | self._dropped)
                start = self._states[at][: problem.layout.n_variables]
                fit = problem.fit(
                    frame, weight, start, rough_stopping(problem)._replace(rough=False)
                )
                if fit.converged:
                    self._states[at] = fit.state
                    yield at, Scene(wiring, Solution(frame, fit))

    def _scores(self) -> _Scores:
        """Rank all parameters and rows, and choose anew the readings that are left out."""
        error, precision, level = np.zeros((3, *self._out.shape))
        multiplier, variance = np.zeros((2, len(self._shift)))
        rng = np.random.default_rng(0)
        for at, scene in self._scenes():
            exam = examine(scene.problem, scene.fit)
            own = np.maximum(exam.sensitivity, UNTESTABLE)
            precision[at] = np.where(exam.inside, own, 1 / own) * (exam.sensitivity > UNTESTABLE)
            error[at] = np.where(exam.inside, exam.scaled / own, exam.scaled)
            level[at] = scene.value - scene.fit.residual
            # The multipliers of pure noise have the variance that normalizes the real ones.
            noise = rng.normal(size=len(own)) * np.sqrt(scene.fit.readings.weight)
            real, probe = self._parameters.multipliers(Linearized(scene), noise)
            multiplier, variance = multiplier + real, variance + probe**2
        inside = precision * ~(self._out | self._dropped)
        normalized = np.where(precision > 0, error * np.sqrt(precision), np.nan)
        settled = self._choose_readings(normalized, error)
        lines = multiplier**2 / np.maximum(variance, 1e-100) * (self._shift == 0)
        rows = _row_gains(error, inside, level, self._scale) * ~self._own.meters.is_forecast
        return _Scores(lines / self._scale, rows / self._scale, settled)

    def _choose_readings(self, normalized: Floats, error: Floats) -> bool:
        """Leave out the readings that are far from their own row's usual residual."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # rows that are never tested
            deviation = abs(normalized - np.nanmedian(normalized, axis=0))
            spread = 1.48 * np.nanmedian(deviation, axis=0)
            self._scale = float(np.fmax(np.nanmedian(spread) ** 2, 1.0))
        unit = np.sqrt(self._scale)
        out = deviation > _OUTLIER * np.fmax(spread, unit)
        wild = (self._out & (abs(error) > _WILD * unit)).mean(axis=0) > _LASTING / 2
        self._dropped |= self._lasting & wild
        moved = np.count_nonzero((out != self._out) & ~self._dropped)
        heard = (self._lasting & ~self._dropped).any()
        self._out, self._lasting = out, np.zeros_like(self._lasting)
        return bool(not heard and moved <= max(0.1 * len(out), 0.3 * np.count_nonzero(out)))

    def _drop(self, gains: Floats, least: float) -> None:
        rows = np.flatnonzero(gains >= max(least, 0.3 * gains.max()))
        self._dropped[peaks(self._own.problem, rows, gains[rows])] = True

    def _step(self, scores: _Scores) -> tuple[list[Finding], bool]:
        """Choose among the best parameters, and fit the chosen ones. Tells whether they moved."""
        listed = np.argsort(-scores.parameters)[:_SHORTLIST]
        listed = np.union1d(listed, np.flatnonzero(self._shift))
        listed = np.union1d(listed, self._parameters.beside(np.flatnonzero(self._shift)))
        gain, gradient = np.zeros((len(listed), len(listed))), np.zeros(len(listed))
        for _, scene in self._scenes():
            parts = normal_equations(Linearized(scene), self._parameters.signature(scene, listed))
            gain, gradient = gain + parts[0] / self._scale, gradient + parts[1] / self._scale
        shift = self._shift[listed]
        choice = _Choice(gain, gradient + gain @ shift, self._parameters.size[listed], self._price)
        old = set(np.flatnonzero(shift).tolist())
        free = choice.best(old)
        if len(free) > len(old):
            worth = choice.fall(free) - choice.fall(old)
            if scores.rows.max() > worth + TIE:
                self._drop(scores.rows, worth + TIE)
                return [], False
            if scores.rows.max() > worth - TIE:
                self._doubted |= set(listed[list(free - old)].tolist())
        elif free == old and scores.rows.max() > self._price and free:
            self._drop(scores.rows, self._price)
        new, std_dev = choice.fitted(free)
        self._shift[listed] = self._parameters.limited(listed, shift, new)
        moving = free != old or bool((abs(new - shift) > np.fmax(0.3 * std_dev, 0.0)).any())
        return list(self._findings(choice, listed, free)), moving

    def _findings(self, choice: _Choice, listed: Integers, free: set[int]) -> Iterator[Finding]:
        parameters, (shift, std_dev) = self._parameters, choice.fitted(free)
        for one in sorted(free):
            if abs(shift[one]) < _MATTERS * parameters.size[listed[one]]:
                continue
            swaps = {other: free - {one} | {other} for other in set(range(len(listed))) - free}
            rivals = [k for k, swap in swaps.items() if choice.fall(swap) > choice.fall(free) - TIE]
            doubt = (
                "another impedance" if rivals else "a faulty meter" * (listed[one] in self._doubted)
            )
            yield parameters.finding(listed[one], shift[one], std_dev[one], doubt)
            for other in rivals:
                shifts, std_devs = choice.fitted(swaps[other])
                yield parameters.finding(listed[other], shifts[other], std_devs[other], doubt)


class _Choice:
    """The quadratic model of the objective in some parameters, from their values in the net."""

    def __init__(self, gain: Floats, gradient: Floats, size: Floats, price: float) -> None:
        # An error of many times the parameter itself is no likelier than some other cause.
        self._gain, self._gradient, self._price = gain + np.diag(size**-2.0), gradient, price

    def fitted(self, free: set[int]) -> tuple[Floats, Floats]:
        """Return the shifts and their standard deviations; zero but for the `free` ones."""
        (shift, std_dev), at = np.zeros((2, len(self._gradient))), sorted(free)
        covariance = np.linalg.inv(self._gain[np.ix_(at, at)])
        shift[at], std_dev[at] = (
            covariance @ self._gradient[at],
            np.sqrt(abs(covariance.diagonal())),
        )
        return shift, std_dev

    def fall(self, free: set[int]) -> float:
        """Return what setting some parameters free takes from the objective."""
        return float(self.fitted(free)[0] @ self._gradient)

    def best(self, free: set[int]) -> set[int]:
        """Return the best choice that adds, drops or exchanges one parameter."""
        others = set(range(len(self._gradient))) - free
        choices = [free, *(free - {one} for one in free), *(free | {one} for one in others)]
        choices += [free - {one} | {other} for one in free for other in others]
        return max(choices, key=lambda one: self.fall(one) - self._price * len(one) + (one is free))


def _row_gains(error: Floats, precision: Floats, level: Floats, scale: float) -> Floats:
    """Return what each row gains with an offset and a ratio, or by being left out altogether."""
    total = np.maximum(precision.sum(axis=0), 1e-100)
    level = level - (precision * level).sum(axis=0) / total
    force, swing = precision * error, np.maximum((precision * level**2).sum(axis=0), 1e-100)
    steady = force.sum(axis=0) ** 2 / total + (force * level).sum(axis=0) ** 2 / swing - scale
    return np.maximum(steady, (force * error - 2 * scale * (precision > 0)).sum(axis=0))
