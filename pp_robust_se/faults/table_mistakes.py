"""Names the usual mistakes in a measurement table: wrong signs, units, shunts or snapshots."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import special

from pp_robust_se.errors import UnobservableError, listing, warn
from pp_robust_se.faults.first_fit import is_absurd
from pp_robust_se.faults.screen import is_marker
from pp_robust_se.faults.tuning import CHANCE
from pp_robust_se.fitting.gauss_newton import Fit
from pp_robust_se.fitting.pace import Stopping
from pp_robust_se.fitting.problem import Frame, Problem, Solution
from pp_robust_se.metering.injections import REGULATING
from pp_robust_se.metering.meters import ELEMENT_SIGNS, TABLES, I, P, Q, V
from pp_robust_se.numerics.kernel import Floats, Mask
from pp_robust_se.numerics.model import Readings

_EXPLAINED = 0.9  # the share of the misfit that a correction must remove
_TOO_LARGE = "The readings in {} fit far better divided by 1000. They look like "
_TRIAL = Stopping(1e-4, 12, rough=True)


class _Mistake(NamedTuple):
    message: str
    rows: Mask
    corrected: Floats
    weight_factor: float = 1.0
    diffuse: bool = False  # it need not show in its own rows, but shows in many


class TableMistakes:
    """Warns about one estimator's readings. It looks again only if the fit gets much worse."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._screened, self._known, self._examined = False, "", 0.0

    def screen(self, values: Floats) -> str:
        """Warn of the mistakes that show in the first frame without a fit, and return the last."""
        if self._screened:
            return ""
        self._screened = True
        for message in filter(None, (self._kilovolts(values), self._snapshots(values))):
            self._known = message
            warn(message)
        return self._known

    def _where(self, rows: Mask) -> str:
        return f"{listing('row', self._problem.meters.labels[rows], most=5)} of net.measurement"

    def _kilovolts(self, values: Floats) -> str | None:
        meters = self._problem.meters
        rows = (meters.quantity == V) & meters.live & (abs(values - 1) > 0.4)
        for unit, per_kv in (("kV", 1.0), ("volts", 1e3)) if rows.any() else ():
            ratio = values / (per_kv * self._problem.network.bus_kv[meters.bus])
            if (found := rows & (abs(ratio - 1) < 0.2)).any():
                return (
                    f"The voltages in {self._where(found)} look like {unit}, but must be in per "
                    "unit (pu). Divide them and their std_dev by the bus's rated voltage."
                )
        return None

    def _snapshots(self, values: Floats) -> str | None:
        layout, meters = self._problem.layout, self._problem.meters
        read = meters.live & ~np.isnan(values) & ~meters.is_angle
        slot, weight = layout.rows.slot, read / meters.std_dev**2
        repeated = read & (np.bincount(slot, read)[slot] > 1)
        if 2 * repeated.sum() <= read.sum():
            return None
        with np.errstate(invalid="ignore"):
            mean = np.bincount(slot, weight * np.nan_to_num(values)) / np.bincount(slot, weight)
        clashing = repeated & (abs(values - mean[slot]) > 3 * meters.std_dev)
        if clashing.sum() < max(8, 0.2 * repeated.sum()):
            return None
        return (
            f"Most meters appear more than once, with values that disagree ({self._where(clashing)}"
            "). The table seems to hold several snapshots, as duplicates. Clear it between time "
            "steps, or use Estimator.run_series."
        )

    def likely(self, values: Floats, solution: Solution) -> str:
        """If something is amiss, try each known correction, and name the one that mends it."""
        badness = self._badness(solution)
        if self._known or badness <= 10 * self._examined:
            return ""
        self._examined, frame = badness, solution.frame
        if solution.screened is not None or solution.rescaled:  # take the table as it was given
            junk = (is_marker(values) & ~frame.coverage.rows) | (abs(values) > 1e12)
            with suppress(UnobservableError):
                frame = self._problem.frame(np.where(junk, np.nan, values))
        with np.errstate(all="ignore"):
            self._known = self._likely_cause(frame, solution, badness) or ""
        self._problem.forget()
        return self._known

    def _is_absurd(self, frame: Frame, fit: Fit, limit: float = 0.4) -> bool:
        seen = frame.coverage.seen[:, 1]
        return is_absurd(fit.state[: len(seen), 1][seen], limit)

    def _badness(self, solution: Solution) -> float:
        """Return zero for a sound fit, and about the number of rows' worth of misfit otherwise."""
        fit, freedom = solution.fit, solution.freedom
        if not fit.converged:
            return 1e9
        if freedom is None:
            return 0.0
        badness = 1e9 * self._is_absurd(solution.frame, fit)
        if (
            freedom > 0
            and fit.objective > freedom
            and special.chdtrc(freedom, fit.objective) < CHANCE
        ):
            badness += (fit.objective - freedom) / 16
        if "res_instrument_est" in solution.tables:  # an instrument may have taken the blame
            badness += np.count_nonzero(solution.tables["res_instrument_est"]["status"] == "bad")
        for rows in (solution.bad, solution.suspect):
            badness += 0 if rows is None else np.count_nonzero(rows)
        return badness + len(solution.frame.received) * solution.rescaled

    def _likely_cause(self, frame: Frame, solution: Solution, badness: float) -> str | None:
        fit, readings = solution.fit, frame.readings
        n_rows = int(np.count_nonzero(readings.weight))
        freedom = n_rows - 2 * self._problem.network.n_nodes
        widespread = badness > 0.05 * n_rows
        mistakes = [one for one in self._mistakes(frame, fit) if widespread or not one.diffuse]
        # Where there are readings to spare, a mistake shows in its own rows.
        if (
            fit.converged
            and (2 * freedom > n_rows or n_rows > 5000)
            and fit.objective < 10 * n_rows
        ):
            misfit = self._misfit(readings, fit)
            absurd = self._is_absurd(frame, fit)
            mistakes = [
                one for one in mistakes if absurd or one.diffuse or np.median(misfit[one.rows]) > 2
            ]
        if not mistakes:
            return None

        plain = self._trial(frame, readings)
        off_scale = not plain.converged or self._is_absurd(frame, plain, 0.15)
        voltages = (self._problem.meters.quantity == V) & frame.coverage.rows
        off_scale |= voltages.any() and np.median(self._misfit(readings, plain)[voltages]) > 3
        if solution.n_faults is not None and solution.n_faults <= 2 and not solution.poor_fit:
            off_scale &= self._is_absurd(frame, fit, 0.15)  # or else those faults wrecked `plain`
        best, least = None, (1 - _EXPLAINED) * self._excess(frame, plain, freedom)
        for mistake in mistakes:
            if "kW" in mistake.message and not off_scale:
                continue
            weight = np.where(mistake.rows, mistake.weight_factor, 1.0) * readings.weight
            value = np.where(mistake.rows, mistake.corrected, readings.value)
            trial = self._trial(
                frame, readings._replace(value=value, weight=weight, nominal=weight)
            )
            excess = self._excess(frame, trial, freedom)
            if excess < least and trial.converged and trial.objective < 100 * n_rows:
                best, least = mistake, excess
        return best and best.message.format(self._where(best.rows))

    def _misfit(self, readings: Readings, fit: Fit) -> Floats:
        residual = self._problem.assess(readings, fit.state).residual
        return abs(residual) * np.sqrt(readings.nominal)

    def _trial(self, frame: Frame, readings: Readings) -> Fit:
        start = self._problem.cold_start(frame, readings)
        return self._problem.fit(frame._replace(readings=readings), None, start, _TRIAL)

    def _excess(self, frame: Frame, fit: Fit, freedom: int) -> float:
        excess = max(np.nan_to_num(fit.objective, nan=np.inf) - max(freedom, 0), 0.0)
        return excess + 1e4 * self._is_absurd(frame, fit)

    def _mistakes(self, frame: Frame, fit: Fit) -> Iterator[_Mistake]:
        """List the corrections that would change some rows by much."""
        value, root = frame.readings.value, np.sqrt(frame.readings.weight)
        for mistake in self._candidates(frame, fit):
            changed = mistake.rows & (abs(mistake.corrected - value) * root > 3)
            if changed.any():
                yield mistake._replace(
                    rows=mistake.rows & (root > 0) if mistake.weight_factor != 1 else changed
                )

    def _candidates(self, frame: Frame, fit: Fit) -> Iterator[_Mistake]:
        layout, meters, value = self._problem.layout, self._problem.meters, frame.readings.value
        power = ((meters.quantity == P) | (meters.quantity == Q)) & ~meters.is_forecast
        at_bus = power & (meters.table == 0)
        sign = (
            "The readings fit far better with the opposite sign in {}. They seem to count "
            "generation as positive, but bus power is positive for load."
        )
        parts = layout.injections
        generating = parts.bus[(parts.kind == REGULATING) | (parts.nominal.real < 0)]
        for rows in (at_bus, at_bus & np.isin(meters.bus, generating)):
            yield _Mistake(sign, rows, -value)
            yield _Mistake(sign, rows & (meters.quantity == P), -value)
        sources = [TABLES.index(name) for name, factor in ELEMENT_SIGNS.items() if factor < 0]
        yield _Mistake(
            "The readings fit far better with the opposite sign in {}. A meter on a gen, sgen or "
            "ext_grid counts generation as positive.",
            np.isin(meters.table, sources),
            -value,
        )

        far = power & (meters.terminal >= 0) & (meters.side > 0)
        for rows in (far, far & (meters.quantity == P)):
            yield _Mistake(
                "The readings fit far better with the opposite sign in {}. They seem to count the "
                "power that arrives as positive, but every flow is positive into the branch.",
                rows,
                -value,
                diffuse=True,
            )
        for base in sorted({100.0, self._problem.sn_mva} - {1.0}):
            per_unit = (
                f"The readings in {{}} fit far better multiplied by {base:g}. They look like per "
                f"unit (pu) of {base:g} MVA, but must be in MW and Mvar."
            )
            for weight_factor in (
                (base**-2, 1.0) if np.max(abs(value[power]), initial=0) < 200 else ()
            ):
                yield _Mistake(per_unit, power, value * base, weight_factor, diffuse=True)

        kilo = _TOO_LARGE + "kW and kvar, but must be in MW and Mvar."
        on_branch = meters.terminal >= 0
        both = (power & on_branch).any() and (power & ~on_branch).any()
        for rows in [power, power & on_branch, power & ~on_branch] if both else [power]:
            yield _Mistake(kilo, rows, value / 1e3, 1e6)
            if rows.any() and np.median((abs(value) * np.sqrt(frame.readings.weight))[rows]) > 300:
                yield _Mistake(kilo, rows, value / 1e3)
        amperes = _TOO_LARGE + "A, but must be in kA."
        currents = meters.quantity == I
        if (value > 10 * meters.scale)[currents].any():
            yield _Mistake(amperes, currents, value / 1e3, 1e6)
            yield _Mistake(amperes, currents, value / 1e3)

        vm = np.exp(np.clip(np.nan_to_num(fit.state[meters.node, 1]), -0.2, 0.2))
        drawn = vm**2 * layout.network.bus_shunt[meters.bus].conj()
        shunt = np.where(meters.quantity == P, drawn.real, drawn.imag)
        if layout.includes_shunts:
            advice = "leave out the shunts' power: drop bus_power_includes_shunts."
        else:
            advice = (
                "include the shunts' power, as res_bus does. Take it out, or pass "
                "bus_power_includes_shunts=True."
            )
        corrected = value + (shunt if layout.includes_shunts else -shunt)
        yield _Mistake("The bus readings in {} seem to " + advice, at_bus, corrected)
