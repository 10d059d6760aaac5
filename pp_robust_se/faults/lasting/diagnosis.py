"""Which meters explain the errors of a sample, when one meter's error shows in its neighbours."""

from __future__ import annotations

import math

import numpy as np

from pp_robust_se.errors import collected_warnings
from pp_robust_se.faults.lasting import shapes
from pp_robust_se.faults.lasting.frozen import Repeats
from pp_robust_se.faults.lasting.refits import Likeness, Refits
from pp_robust_se.faults.lasting.sample import Frames
from pp_robust_se.faults.lasting.shapes import TIE, Finding, Trace
from pp_robust_se.numerics.kernel import Floats, Integers, Mask

_ROUNDS = 8
_STANDS_OUT = 3.5  # times the spread of all meters' steady errors
_MANY = 30  # checked rows, from which their spread says something


class Diagnosis:
    """Accuses the meters that explain most, sets them aside, and looks at the rest again.

    Attributes
    ----------
    findings : dict
        A `Finding` for each accused row.
    rivals : dict
        For an accused row, those whose fault would explain the readings as well.
    refits : Refits
        Without the accused.
    noise : float
        The typical meter's scatter over its std_dev.
    """

    def __init__(self, frames: Frames, quantity: Integers, std_dev: Floats) -> None:
        self.findings: dict[int, Finding] = {}
        self.rivals: dict[int, Integers] = {}
        self.noise = 1.0
        with collected_warnings([]), np.errstate(all="ignore"):  # the run has given them
            self.refits = Refits(frames, std_dev)
            if len(frames.position):
                self._search(Repeats(frames, quantity, std_dev))
                self._excuse_the_usual()

    def trace(self, row: int) -> Trace:
        """Return a row's errors. Where all meters scatter too much, that is no fault of one."""
        refits = self.refits
        precision = refits.precision[:, row] / max(self.noise, 1.0) ** 2
        arrays = refits.reading, refits.estimate, refits.error
        reading, estimate, error = (np.ascontiguousarray(array[:, row]) for array in arrays)
        return Trace(reading, estimate, error, precision)

    def _search(self, repeats: Repeats) -> None:
        refits, aside = self.refits, np.zeros(self.refits.error.shape, dtype=bool)
        for number in range(_ROUNDS + 1):
            self.noise = _noise(refits)
            precision = refits.precision / max(self.noise, 1.0) ** 2
            hints = shapes.candidates(refits.estimate, refits.error, precision)
            hints |= {row: finding.frames for row, finding in self.findings.items()}
            explained = {row: shapes.explain(self.trace(row), hint) for row, hint in hints.items()}
            found = {row: finding for row, finding in explained.items() if finding}
            found |= repeats.findings(refits, self.noise)
            self.findings = {row: found.pop(row) for row in self.findings if row in found}
            if number < _ROUNDS:
                self._accuse(found)
            for row, finding in self.findings.items():
                self.findings[row] = shapes.with_relapses(self.trace(row), finding)
            before, aside = aside, np.zeros_like(aside)
            for row, finding in self.findings.items():
                aside[finding.extent, row] = self._is_checked(row, finding, before)
            # An edge that moves by a frame or two changes nothing.
            moved = (aside != before).sum(axis=0).max()
            if moved <= min(2, len(aside) // 16) or number == _ROUNDS:
                return
            refits.set_aside(aside)

    def _is_checked(self, row: int, finding: Finding, aside: Mask) -> bool:
        return bool(aside[:, row].any() or self.refits.precision[finding.extent, row].any())

    def _accuse(self, found: dict[int, Finding]) -> None:
        """Accuse those of the rows whose errors are not mostly the echo of a stronger one's."""
        likeness, width = Likeness(self.refits), self.refits.error.shape[1]
        echo, strength = np.zeros(width), np.zeros(width)
        strength[list(found)] = [finding.strength for finding in found.values()]
        for row in sorted(found, key=lambda row: (found[row].gain < math.inf, -strength[row])):
            finding, size = found[row], math.sqrt(strength[row])
            certain = finding.gain == math.inf
            if not certain and size - echo[row] < max(size / 2, math.sqrt(shapes.PRICE) - 1e-9):
                continue
            alike, by_forecasts = likeness.of(row, finding.frames)
            trace = self.trace(row).part(finding.frames)
            energy = (trace.precision * trace.error**2).sum()
            allowed = shapes.PLAIN**2 * by_forecasts * np.count_nonzero(trace.precision)
            if energy < allowed and not certain:
                continue
            echo += alike * size
            alike[row] = 0.0
            close = (strength > 0) & (strength > strength[row] - TIE)
            tied = (alike**2 > 0.5) & (close | (energy * (1 - alike**2) < TIE))
            self.findings[row], self.rivals[row] = finding, np.flatnonzero(tied & (not certain))

    def _excuse_the_usual(self) -> None:
        """Where most meters have small steady errors, keep only those that stand out."""
        refits = self.refits
        root = np.sqrt(refits.precision)
        count = np.count_nonzero(root, axis=0)
        steady = abs(np.clip(refits.error * root, -10, 10).sum(axis=0)) / np.maximum(count, 1)
        if np.count_nonzero(count) < _MANY:
            return
        usual = np.median(steady[count > 0]) / 0.675
        for row, finding in list(self.findings.items()):
            if finding.fault in ("bias", "scale", "sign"):
                frames = finding.frames
                squares = (refits.precision[frames, row] * refits.error[frames, row] ** 2).sum()
                excess = squares / max(np.count_nonzero(root[frames, row]), 1) - self.noise**2
                if usual > 3 / math.sqrt(count[row]) and excess < (_STANDS_OUT * usual) ** 2:
                    del self.findings[row]


def _noise(refits: Refits) -> float:
    """Return the typical row's standard deviation of normalized errors, about their own mean."""
    z = refits.error * np.sqrt(refits.precision)
    count = np.count_nonzero(refits.precision, axis=0)
    if (rows := count >= shapes.SHORTEST).sum() < 8:
        return 1.0
    deviation = abs(z - z.sum(axis=0) / np.maximum(count, 1)) * (refits.precision > 0)
    spread = deviation.sum(axis=0)[rows] / np.sqrt(count * (count - 1))[rows]
    return float(np.median(spread)) * math.sqrt(math.pi / 2)
