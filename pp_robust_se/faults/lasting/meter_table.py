"""``series.meters``: the diagnosis of a sample and the tally of all instants, row by row."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pp_robust_se.faults.kinds import phase
from pp_robust_se.faults.lasting import shapes
from pp_robust_se.faults.lasting.diagnosis import Diagnosis
from pp_robust_se.faults.lasting.phases import LastingPhases
from pp_robust_se.faults.lasting.sample import Sample
from pp_robust_se.faults.lasting.shapes import Finding, Trace
from pp_robust_se.faults.lasting.tally import STREAK, Tally
from pp_robust_se.faults.model.history import History
from pp_robust_se.fitting.problem import Problem
from pp_robust_se.grid.phases.network import PHASES
from pp_robust_se.numerics.kernel import Floats, Integers, Mask

UNITS = ("degrees", "pu", "MW", "Mvar", "degrees", "kA")  # by quantity
_SURE = 25.0  # gain
_UNCHECKED = 0.01  # mean precision
_CHANCE = 1e-5  # of so many rejections of a sound meter
_USUAL_REJECTIONS = 1e-3  # share of a sound meter's readings, at the least
_CONTRADICTED = 3.3  # normalized error
# The kinds that tell a cause which the shape of one meter's errors cannot show
_CAUSES = ("swapped", "station", "phase", "implausible")
_WORDS = {
    "sign": "reads with the wrong sign",
    "scale": "reads a multiple of the true value",
    "zero": "reads zero where the other readings say that it is not",
    "swapped": "fits when exchanged with another reading",
    "station": "fails together with the other meters of its station",
    "phase": "fits on another phase",
    "implausible": "reads what nothing in the grid could",
}


class MeterTable:
    """The table, and what a report needs beside it. Rows and instants go by their positions.

    `doubted` are the (table, label) of branches whose impedances may be wrong.

    Attributes
    ----------
    table : pandas.DataFrame
    span : (rows, 2)
        The first and the last instant of each fault; -1 where there is none.
    size : (rows,)
        The typical error while it lasts, in std_dev.
    rivals : dict
        For a row with a fault, those whose fault would explain the readings as well.
    estimates : dict
        For a row with a fault, what it should have read in the sampled frames.
    noise : float
        The typical meter's scatter over its std_dev.
    tested : bool
        Whether any reading was checked by others.
    """

    def __init__(
        self,
        problem: Problem,
        sample: Sample,
        tally: Tally,
        index: pd.Index,
        doubted: Sequence[Any],
        history: History,
    ) -> None:
        meters, width = problem.meters, len(sample.received)
        self._sample, self._tally, self._labels = sample, tally, meters.labels[:width]
        self._quantity, self._std_dev = meters.quantity[:width], meters.std_dev[:width]
        phases = LastingPhases(problem, sample.frames) if problem.options.model == "3ph" else None
        found = Diagnosis(phases.frames if phases else sample.frames, self._quantity, self._std_dev)
        self.noise, self.rivals = found.noise, dict[int, Integers]()
        self.span, self.size = np.full((width, 2), -1), np.zeros(width)
        self._status = np.full(width, "ok", dtype=object)
        self._fault, self._reason = np.full((2, width), "", dtype=object)
        self._factor, self._offset = np.full((2, width), np.nan)

        unusable = [(mask[:width], words) for mask, words in problem.unusable]
        used = np.isfinite(found.refits.estimate).sum(axis=0)
        for rows, words in [*unusable, (sample.received == 0, "never received")]:
            self._status[rows & (used == 0)], self._reason[rows & (used == 0)] = "unused", words
        self.tested = bool(found.refits.precision.any())
        checks = found.refits.precision.sum(axis=0) / np.maximum(used, 1)
        critical = (used > 0) & (checks < _UNCHECKED)
        self._scatter = _observed_scatter(found)
        for row, finding in found.findings.items():
            self._enter(row, finding, found.trace(row), found.rivals[row])
        for row in self._often_rejected(found):
            self._enter_rejected(row, found.trace(row))
        if phases:
            self._enter_phases(phases)
        self._enter_suspects(critical)
        self._doubt_near(problem, doubted)
        self._doubt_during(history.tied, tally.suspect > np.maximum(tally.bad, STREAK))
        self._doubt_during(history.uncorrected, ~np.isin(self._fault, ["frozen", "implausible"]))
        self.estimates: dict[int, Floats] = {
            row: found.refits.estimate[:, row] * self._std_dev[row]
            for row in np.flatnonzero(self._fault != "").tolist()
        }
        self._name_partners()
        times = pd.Series(index.to_flat_index())
        columns = {
            "availability": sample.received / max(sample.length, 1),
            "rejected": tally.bad / np.maximum(sample.received, 1),
            "status": self._status,
            "fault": self._fault,
            "since": times.reindex(self.span[:, 0]).array,
            "until": times.reindex(self.span[:, 1]).array,
            "factor": self._factor,
            "offset": self._offset,
            "std_dev": self._scatter * self._std_dev,
            "critical": critical,
            "reason": self._reason,
        }
        if phases:
            columns["phase"] = np.array([*PHASES, ""], dtype=object)[phases.phase[:width]]
        self.table = pd.DataFrame(columns, index=self._labels.copy())

    def _enter(self, row: int, finding: Finding, trace: Trace, rivals: Integers) -> None:
        tally, std_dev = self._tally, self._std_dev[row]
        first, last = self._span(row, finding.frames)
        self.span[row] = self._span(row, finding.extent)
        trace = trace.part(finding.frames)
        if len((trace := trace.part(trace.precision > 0)).error):
            self.size[row] = np.median(abs(trace.error))
            mended = trace.error + np.nan_to_num(finding.offset)
            mended += np.nan_to_num(finding.factor - 1) * trace.reading
            precision = trace.precision * max(self.noise, 1.0) ** 2
            self._scatter[row] = shapes.scatter(mended, precision)
        kind, count = tally.usual_kind(row)
        mostly = 2 * count > (last - first + 1) * self._sample.received[row] / tally.length
        if mostly and (kind in _CAUSES or (finding.fault == "gross" and kind in _WORDS)):
            self._fault[row], self._reason[row] = kind, _WORDS[kind]
        else:
            self._fault[row], self._reason[row] = finding.fault, self._words(row, finding)
            self._factor[row], self._offset[row] = finding.factor, finding.offset * std_dev
        self._reason[row] += "; it is at fault more than once" * bool(finding.recurring)
        # A reading that fits once its sign is turned is no accident, whatever else could be off.
        exact = finding.fault in ("sign", "zero") or (mostly and kind != "gross")
        self.rivals[row] = rivals[:0] if exact else rivals
        self._status[row] = "suspect" if len(self.rivals[row]) or finding.gain < _SURE else "bad"

    def _span(self, row: int, frames: slice) -> tuple[int, int]:
        """Turn sampled frames into instants. Between two of them, the rejections know better."""
        position, length = self._sample.frames.position, self._sample.length
        first = position[frames.start] if frames.start else 0
        last = position[frames.stop - 1] if frames.stop < len(position) else length - 1
        began, ended, reach = self._tally.began[row], self._tally.ended[row], self._sample.stride
        if began >= 0 and reach > 1:
            if began < first <= began + 3 * reach:
                first = began
            if last < ended <= last + 3 * reach:
                last = ended
        return first, last

    def _words(self, row: int, finding: Finding) -> str:
        unit, std_dev = UNITS[self._quantity[row]], self._std_dev[row]
        if finding.fault == "frozen":
            values = self._sample.frames.values[finding.frames, row]
            return f"stays at {np.nanmedian(values):.6g} {unit} while the grid moves"
        if finding.fault == "noisy":
            return f"scatters {self._scatter[row]:.1f} times as much as its std_dev says"
        if finding.fault == "bias":
            size, way = abs(finding.offset * std_dev), "low" if finding.offset > 0 else "high"
            other = "; a wrong ratio would fit too" * finding.either
            return f"reads {size:.3g} {unit} too {way}{other}"
        if finding.fault == "scale":
            ratio, other = 1 / finding.factor, "; an offset would fit too" * finding.either
            if abs(ratio - 1) > 0.4:
                return f"reads {float(f'{ratio:.3g}'):g} times the true value{other}"
            return f"reads {100 * abs(ratio - 1):.1f} % too {'high' if ratio > 1 else 'low'}{other}"
        return _WORDS.get(finding.fault, "disagrees with the other readings, in no steady way")

    def _often_rejected(self, found: Diagnosis) -> list[int]:
        """Find the rows whose faults come and go, or were too short for the sample."""
        tally, received, frames = self._tally, self._sample.received, self._sample.frames
        if not (others := (self._fault == "") & (received > 0)).any():
            return []
        shares = np.sort(tally.bad[others] / received[others])
        usual = max(shares[: math.ceil(0.9 * len(shares))].mean() * 1.5, _USUAL_REJECTIONS)
        often = special.pdtrc(np.maximum(tally.bad - 1, 0), usual * received) < _CHANCE
        streak = (tally.longest >= STREAK) & (received * usual**tally.longest < _CHANCE)
        always = (tally.bad == received) & (tally.length < STREAK)
        chosen = []
        for row in np.flatnonzero(
            others & ((often & (tally.bad >= STREAK)) | streak | always)
        ).tolist():
            # A sound meter is at times rejected in place of a faulty one, which is now aside.
            trace = found.trace(row).part(
                np.array([b is not None and row in b for b in frames.bad])
            )
            wrong = np.count_nonzero(abs(trace.error) * np.sqrt(trace.precision) > _CONTRADICTED)
            cleared = np.count_nonzero(np.isfinite(trace.estimate)) - wrong
            if wrong >= cleared and (wrong >= 2 or streak[row] or always[row]):
                chosen.append(row)
        return chosen

    def _enter_rejected(self, row: int, trace: Trace) -> None:
        tally = self._tally
        began, ended, count = tally.began[row], tally.ended[row], tally.bad[row]
        one_spell = began >= 0 and 2 * tally.longest[row] >= count
        self.span[row] = (began, ended) if one_spell else (tally.first[row], tally.last[row])
        kind, wrong = tally.usual_kind(row)[0], trace.error**2 * trace.precision > _CONTRADICTED**2
        self.size[row] = np.median(abs(trace.error[wrong])) if wrong.any() else _CONTRADICTED
        self._status[row], self._fault[row] = "bad", kind
        words = _WORDS.get(kind, "disagrees with the other readings")
        self._reason[row] = f"{words}, at {count:,} of {self._sample.received[row]:,} instants"

    def _enter_phases(self, phases: LastingPhases) -> None:
        """Let the whole series decide on the phases, whatever its single frames said."""
        cleared = (self._fault == phase.NAME) & ~phases.moved[: len(self._fault)]
        self._status[cleared], self._fault[cleared], self._reason[cleared] = "ok", "", ""
        self.span[cleared] = -1
        for row in np.flatnonzero(phases.moved & (self._status != "unused")).tolist():
            other = self._reason[row] if self._fault[row] not in ("", phase.NAME) else ""
            self._status[row] = "bad" if phases.sure[row] else "suspect"
            self._fault[row], self.span[row] = phase.NAME, (0, self._sample.length - 1)
            self._reason[row] = f"fits on phase {PHASES[phases.phase[row]]}"
            self._reason[row] += f"; there it {other}" if other else ""
            self.size[row] = max(self.size[row], _CONTRADICTED)

    def _name_partners(self) -> None:
        """Tell each swapped row which of the others reads what it should."""
        rows = np.flatnonzero(self._fault == "swapped")
        readings = self._sample.frames.values[:, rows]
        for row in rows.tolist():
            gap = pd.DataFrame(readings, columns=rows).sub(self.estimates[row], axis=0).abs()
            gap = gap.drop(columns=row).quantile(0.25).dropna()
            if len(gap):
                partner = f"row {self._labels[gap.idxmin()]}"
                self._reason[row] = self._reason[row].replace("another reading", partner)

    def _enter_suspects(self, critical: Mask) -> None:
        tally = self._tally
        # A meter that was suspected along with one that is now accused is cleared, if checked.
        along = 4 * tally.suspect[self._fault != ""].max(initial=0) >= tally.suspect
        rows = (self._fault == "") & (2 * tally.suspect > self._sample.received)
        rows &= critical | ~along
        self._status[rows], self._reason[rows] = "suspect", "one of a group that holds an error"
        self.span[rows] = np.column_stack([tally.first, tally.last])[rows]
        for row, rivals in self.rivals.items():
            rows = rivals[self._fault[rivals] == ""]
            self._status[rows], self.span[rows] = "suspect", self.span[row]
            self._reason[rows] = f"may be at fault in place of row {self._labels[row]}"

    def _doubt_during(self, spans: list[tuple[int, int]], rows: Mask) -> None:
        """Make suspects of some rows whose faults fall in a time when the net may be wrong."""
        for first, last in spans:
            here = rows & (self._status == "bad")
            here &= (self.span[:, 0] <= last) & (self.span[:, 1] >= first)
            self._status[here] = "suspect"
            self._reason[here] += "; an error of the net may be the cause"

    def _doubt_near(self, problem: Problem, branches: Sequence[Any]) -> None:
        """A wrong impedance makes the meters at its ends look steadily off."""
        network, steady = problem.network, np.isin(self._fault, ["bias", "scale"])
        for table, label in branches:
            position = np.flatnonzero(network.labels[table] == label)
            ends = network.ends[network.terminals(table, position, 0) // 2]
            rows = steady & (self._status == "bad")
            rows &= np.isin(problem.meters.node[: len(rows)], ends)
            self._status[rows] = "suspect"
            self._reason[rows] += f"; a wrong impedance of {table} {label} would fit too"


def _observed_scatter(found: Diagnosis) -> Floats:
    """Return each row's own scatter over its std_dev, where the others check it well enough."""
    precision = found.refits.precision
    level = max(found.noise, 1e-6) ** 2
    squares = found.refits.error**2 * precision / level
    weight = precision * (squares < 25)
    information = (weight**2).sum(axis=0)
    variance = 1 + (weight * (squares - 1)).sum(axis=0) / np.maximum(information, 1e-300)
    return np.where(information > 4, np.sqrt(level * np.maximum(variance, 0.0)), np.nan)
