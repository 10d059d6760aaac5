"""How far each forecast is believed in one frame: load allocation, and who yields to whom.

This happens before a method sees the frame, so that forecasts are ordinary rows to all of them.
Scatter is relative to what an element really draws, so it follows the group's factor. Where the
rows conflict, a forecast that could be the cause is given a wider variance until it fits. A meter
is left to the method's own tests only if no forecast explains the conflict about as well.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from pp_robust_se.errors import listing, warn
from pp_robust_se.faults.first_fit import first_fit
from pp_robust_se.faults.locality import independent, peaks
from pp_robust_se.faults.residuals import Examination, examine, rough_stopping
from pp_robust_se.fitting.gauss_newton import Fit
from pp_robust_se.fitting.problem import Frame, Problem
from pp_robust_se.metering.forecasts import CONTRADICTED, METERED, OK, SUSPECT
from pp_robust_se.metering.groups import SIDE
from pp_robust_se.metering.meters import P, Q, V
from pp_robust_se.numerics.kernel import Floats, Integers, Mask

_STRAINED, _REFUTED = 3.0, 4.0  # normalized residuals: a forecast yields, and it is reported
_PRECEDENCE = 12.0  # how much worse, in the sum of squares, a forecast may explain a conflict
_ALIKE = 0.7  # the correlation of two residuals that show the same conflict
_OUTRANKED = 10.0  # a forecast's least standard deviation, in those of a meter at its place
_MOST_FOR_VOLTMETER = 25.0  # the widening of a variance that a voltage alone can ask for
_LEVELS = (0.1, 10.0)
_LARGEST_FACTOR = 2.0
_OTHER_DAYS = ((0.6, 0.0), (0.2, 1.0))  # the factors of consumers and of producers
_TOSS_UP = 3.0  # in the sum of squares
_CHANCE = 1e-3  # a scatter that is less likely than this is too small
_STAGES, _ROUNDS = 4, 30


class Allocation:
    """Gives the forecasts of one problem's frames their weights."""

    def __init__(self, problem: Problem) -> None:
        self.problem, meters, layout = problem, problem.meters, problem.layout
        assert meters.forecasts is not None
        self.forecasts = forecasts = meters.forecasts
        self.is_tie, self.is_set_point = np.zeros((2, len(meters)), dtype=bool)
        self.is_tie[forecasts.tie_rows], self.is_set_point[forecasts.set_point_rows] = True, True

        # A forecast shares its first place with a meter on its element, and its second with one
        # on its bus. An island's only set point shares it with all the island's voltmeters.
        power = np.isin(meters.quantity, (P, Q)) & ~self.is_tie
        at_bus = np.where(power & (meters.table == 0), 2 * meters.bus + meters.quantity - P, -1)
        island = problem.network.island[meters.node]
        several = np.bincount(island[self.is_set_point], minlength=island.max() + 1) > 1
        voltage = np.where(several[island], meters.node, problem.network.n_nodes + island)
        at_bus = np.where(meters.quantity == V, 2 * len(problem.network.bus_node) + voltage, at_bus)
        part = layout.injections.of_row
        self._places = np.where(part >= 0, 2 * part + meters.quantity - P, -1) + 1, at_bus + 1
        self._told: set[str] = set()

    def __call__(self, frame: Frame) -> Frame:
        """Return the frame with its weights settled, and leave the problem at a good start."""
        problem = self.problem
        trial = _Trial(self, frame)
        has_ammeters = len(problem.ammeters(frame.readings)) > 0
        if has_ammeters:  # the last state would hold each flow in its old direction
            problem.state = None
        fit = first_fit(problem, trial.frame())
        if not fit.converged:
            return trial.frame()
        trial.adopt(fit)
        if has_ammeters:
            fit = self._best_directions(trial, fit)
        spread = 1.0
        for stage in range(_STAGES):
            level = self._levels(fit) * spread
            if not stage:  # a bad meter must not yet make the forecasts look sharp
                level = np.maximum(level, 1.0)
            elif np.array_equal(level, trial.level):
                break
            trial.level = level
            if (exam := trial.settle(fit)) is None:
                break
            fit, spread = exam.fit, spread * trial.excess_scatter(exam)
        if exam is not None:
            self._doubt_factors(trial, fit)
            if (self.forecasts.signs < 0).any():
                self._doubt_directions(fit)
        problem.state = fit.state
        return trial.outranked()

    def _best_directions(self, trial: _Trial, fit: Fit) -> Fit:
        """Try the flows of a night and of a sunny holiday as well, and keep the best fit.

        An ammeter is content with either direction, and the net's values may favour the wrong one.
        """
        problem, forecasts = self.problem, self.forecasts
        sides = np.flatnonzero(forecasts.groups.rank == SIDE)
        rows, frame = forecasts.tie_rows[sides, 0], trial.frame()
        produces = forecasts.signs[forecasts.groups.member[sides]] < 0
        if not produces.any():
            return fit
        fits = [fit]
        for consumed, produced in _OTHER_DAYS:
            value = frame.readings.value.copy()
            value[rows] = np.where(produces, produced, consumed) - 1
            readings = frame.readings._replace(value=value, weight=fit.readings.weight)
            fits.append(trial.refit(problem.cold_start(frame, readings)))
        fits = [one for one in fits if one.converged]
        trial.level = np.max([self._levels(one) for one in fits], axis=0)
        fits = [other for one in fits if (other := trial.refit(one.state)).converged] or [fit]
        return min(fits, key=lambda one: round(one.objective, 1))

    def _doubt_directions(self, fit: Fit) -> None:
        """Warn of the main currents whose mirror images would suit all but the ammeters as well."""
        problem, readings = self.problem, fit.readings
        rows = problem.ammeters(readings)
        if not len(rows) or "direction" in self._told:
            return
        weight = readings.weight.copy()
        weight[rows] = 0.0
        exam = examine(problem, fit._replace(readings=readings._replace(weight=weight)))
        size = readings.value[rows]
        read = size * np.sqrt(readings.nominal[rows])
        expected, variance = read - exam.scaled[rows], exam.sensitivity[rows]
        open_ = (
            (size > 0.5 * size.max()) & (read > 10) & (4 * read * expected < _TOSS_UP * variance)
        )
        if open_.any():
            self._warn_once(
                "direction",
                f"The current in {listing('row', problem.meters.labels[rows[open_]], most=5)} of "
                "net.measurement may flow either way: the forecasts do not settle whether load or "
                "generation prevails. Read P there, or give forecasts for the instant.",
            )

    def _warn_once(self, subject: str, message: str) -> None:
        if subject not in self._told:
            self._told.add(subject)
            warn(message)

    def _levels(self, fit: Fit) -> Floats:
        return _rounded(np.clip(abs(self._factors(fit)), *_LEVELS), 1.05)

    def _factors(self, fit: Fit) -> Floats:
        return 1 + fit.state[self.problem.layout.factors, 0]

    def _doubt_factors(self, trial: _Trial, fit: Fit) -> None:
        """Report the forecasts of the groups whose factors no forecast should need."""
        problem, forecasts, factor = self.problem, self.forecasts, self._factors(fit)
        variance = problem.gain.variable_covariance()[problem.layout.factors, 0, 0]
        margin = _STRAINED * np.sqrt(abs(variance))
        group = forecasts.groups.of_element
        odd = (factor < -margin) | (factor > _LARGEST_FACTOR + margin)
        rows = forecasts.power_rows[odd[group], 0]
        rows = rows[trial.readings.value[rows] != 0]
        trial.verdict[rows] = CONTRADICTED
        loads = (factor < -margin)[group] & (forecasts.tables == "load")
        if loads.any():
            self._warn_once(
                "sign",
                f"The meters say that {listing('load', forecasts.elements.label[loads], most=5)} "
                "generate power. Check the signs of the flow meters before them, and whether the "
                "net lacks generators there.",
            )

    def meter_variance(self, rows: Mask) -> list[tuple[Integers, Floats]]:
        """For both kinds of place: each row's, and the variance of its best meter among `rows`."""
        rows, found = rows & ~self.problem.meters.is_forecast, []
        for place in self._places:
            best = np.zeros(place.max() + 1)
            np.maximum.at(best, place[rows], self.problem.weight[rows])
            best[0] = 0.0
            found.append((place, np.divide(1, best, out=best, where=best > 0)[place]))
        return found


class _Trial:
    """One frame's weights while they are being settled."""

    def __init__(self, allocation: Allocation, frame: Frame) -> None:
        self._allocation, self._problem, self._frame = allocation, allocation.problem, frame
        self.readings, self._is_forecast = frame.readings, allocation.problem.meters.is_forecast
        self.level = np.ones(len(allocation.forecasts.tie_rows))
        self.verdict = OK * (frame.readings.weight > 0)
        self._widening = self._wild = np.ones(len(frame.received))
        self.inside = frame.readings.weight > 0

    def frame(self) -> Frame:
        """Return the frame with the present weights."""
        forecasts, weight = self._allocation.forecasts, self.readings.weight.copy()
        std_dev = forecasts.std_dev(self.readings.value[forecasts.power_rows], self.level)
        rows = slice(forecasts.first, forecasts.first + len(std_dev))
        weight[rows] *= (self._problem.meters.std_dev[rows] / std_dev) ** 2
        return self._weighted(weight / self._widening)

    def _weighted(self, weight: Floats) -> Frame:
        readings = self.readings._replace(weight=weight, nominal=weight)
        return self._frame._replace(readings=readings, forecast_verdict=self.verdict)

    def outranked(self) -> Frame:
        """Return the frame in which no forecast competes with a meter at its own place."""
        weight = self.frame().readings.weight
        rows = np.flatnonzero(self._is_forecast & (weight > 0))
        for place, variance in self._allocation.meter_variance(self.inside):
            together = np.bincount(place[rows], 1 / weight[rows])[place[rows]]
            weight[rows] /= np.maximum(1.0, _OUTRANKED**2 * variance[rows] / together)
            self.verdict[rows] = np.maximum(self.verdict[rows], METERED * (variance[rows] > 0))
        return self._weighted(weight)

    def adopt(self, fit: Fit) -> None:
        """Take over a first fit: its wild meters stay out, and its wild forecasts yield."""
        wild = self.inside & (fit.readings.weight == 0)
        self.inside &= ~wild | self._is_forecast
        rows = np.flatnonzero(wild & self._is_forecast)
        misfit = fit.residual[rows] ** 2 * fit.readings.nominal[rows]
        self._wild[rows] = _rounded(np.maximum(misfit / _REFUTED**2 / 4, 1.0), 2.0)

    def refit(self, state: Floats) -> Fit:
        """Fit roughly with the present weights."""
        problem, frame = self._problem, self.frame()
        weight = frame.readings.nominal * self.inside
        return problem.fit(frame, weight, state, rough_stopping(problem))

    def settle(self, fit: Fit) -> Examination | None:
        """Refit, and resolve conflicts until none is left. Returns None if a fit fails."""
        problem, self._widening = self._problem, self._wild.copy()
        self.verdict = np.where(self._wild > 1, CONTRADICTED, OK * (self.readings.weight > 0))
        for _ in range(_ROUNDS):
            fit = self.refit(fit.state)
            if not fit.converged:
                return None
            exam = examine(problem, fit)
            size = exam.normalized * exam.inside
            if size[self._is_forecast].max() <= _STRAINED and size.max() <= _REFUTED:
                break
            least = max(_STRAINED, 0.7 * size.max())
            rows = np.flatnonzero(size > least)
            seeds = independent(problem, exam, peaks(problem, rows, size[rows]), least**2)
            is_read = np.any([v > 0 for _, v in self._allocation.meter_variance(self.inside)], 0)
            before = self._widening.copy()
            for seed in seeds.tolist():
                self._resolve(exam, self._rivals(exam, size, seed), is_read, before)
        return exam

    def excess_scatter(self, exam: Examination) -> float:
        """Return how many times too small the scatter is, if the meters clearly show it; else 1."""
        rows = self._is_forecast & ~self._allocation.is_set_point & (self._widening == 1)
        squares, freedom = (exam.scaled[rows] ** 2).sum(), exam.sensitivity[rows].sum()
        if freedom < 1 or special.chdtrc(freedom, squares) > _CHANCE:
            return 1.0
        return float(_rounded(np.sqrt(squares / freedom), 1.05))

    def _rivals(self, exam: Examination, size: Floats, seed: int) -> Integers:
        """List the rows that could each be the cause of a row's conflict, the likeliest first."""
        least = max(0.98 * size[seed] ** 2 - _PRECEDENCE, (_ALIKE * _STRAINED) ** 2)
        rows = np.flatnonzero(size**2 >= least)
        if not self._is_forecast[rows].any():
            return np.array([seed])
        root, force = np.sqrt(exam.fit.readings.nominal), np.zeros(len(size))
        force[seed] = root[seed]
        shared = self._problem.response(force)[rows] * root[rows]
        alike = shared**2 > _ALIKE**2 * exam.sensitivity[rows] * exam.sensitivity[seed]
        rows = rows[alike | (rows == seed)]
        return rows[np.argsort(-size[rows].round(3), kind="stable")]

    def _resolve(self, exam: Examination, rivals: Integers, is_read: Mask, before: Floats) -> None:
        """Widen the forecasts that are to blame, or else leave out the meter."""
        allocation, share = self._allocation, exam.sensitivity
        rows, meters = rivals[self._is_forecast[rivals]], rivals[~self._is_forecast[rivals]]
        if not len(rows):
            self.inside[meters[0]] = False
            return
        ties, rows = rows[allocation.is_tie[rows]], rows[~allocation.is_tie[rows]]
        if is_read[rows].any():
            rows = rows[is_read[rows]][:1]
        elif len(ties) and share[ties].max() > 0.1 * share[rows].sum():
            rows = ties[[share[ties].argmax()]]
        size = exam.normalized[rows].max()
        widening = 1 + (size**2 - 1) / share[rows].sum()
        by_voltage = len(meters) and (self._problem.meters.quantity[meters] <= V).all()
        if by_voltage and widening > _MOST_FOR_VOLTMETER and not is_read[rows[0]]:
            self.inside[meters[0]] = False
            return
        self._widening[rows] = before[rows] * _rounded(widening, 1.5)
        if size > _REFUTED:
            self.verdict[rows] = CONTRADICTED if len(rows) == 1 else SUSPECT


def _rounded(numbers: Floats, step: float) -> Floats:
    """Round to powers of `step`, so that the weights do not depend on where a fit started."""
    return step ** np.rint(np.log(numbers) / np.log(step))
