"""Readings that repeat while the grid moves."""

from __future__ import annotations

import math

import numpy as np

from pp_robust_se.faults.lasting.refits import Refits
from pp_robust_se.faults.lasting.sample import Frames
from pp_robust_se.faults.lasting.shapes import SHORTEST, Finding
from pp_robust_se.numerics.kernel import Floats, Integers

_CHANCE = 1e-6  # of so long a run in a meter that works
_RAREST_REPEAT = 0.05
_COARSE = 0.2  # share of repeats, from which meters have too few digits for a repeat to tell
_MOVED = 2.0  # variance of the normalized errors
_SURE = 30.0  # gain
_CLEAR_READING = 6.0  # std_dev


class Repeats:
    """The longest run of equal readings of each row that has one. Held values do not count."""

    def __init__(self, frames: Frames, quantity: Integers, std_dev: Floats) -> None:
        values = np.where(frames.held, np.nan, frames.values[:, : len(std_dev)])
        fresh = ~np.isnan(values)
        latest = np.maximum.accumulate(fresh * np.arange(len(values))[:, None], axis=0)
        repeats = (values[1:] == np.take_along_axis(values, latest[:-1], axis=0)).sum(axis=0)
        share = repeats / np.maximum(fresh.sum(axis=0) - 1, 1)
        live = fresh.sum(axis=0) >= SHORTEST
        usual = {kind: np.median(share[live & (quantity == kind)]) for kind in set(quantity[live])}
        size = np.fmax.reduce(abs(values), axis=0, initial=0.0) / std_dev
        # Forecasts may be constant, and are loose beside their values. They come in numbers.
        loose = live & (share == 1) & (size < _CLEAR_READING) & (size > 1e-3)
        forecast = loose & (loose.sum() > max(1, 0.02 * len(size)))

        self._runs: dict[int, tuple[slice, bool, bool]] = {}
        for row in np.flatnonzero(repeats >= SHORTEST - 1).tolist():
            at = np.flatnonzero(fresh[:, row])
            starts = np.flatnonzero(np.diff(values[at, row], prepend=np.nan) != 0)
            lengths = np.diff(starts, append=len(at))
            first, length = starts[lengths.argmax()], lengths.max()
            if length < SHORTEST:
                continue
            value = values[at[first], row]
            otherwise = (repeats[row] - length + 1) / max(len(at) - length, 1)
            chance = len(at) * max(otherwise, usual[quantity[row]], _RAREST_REPEAT) ** (length - 1)
            fine = usual[quantity[row]] < _COARSE and not _is_round(value, std_dev[row])
            telling = fine and chance < _CHANCE and not forecast[row]
            end = at[first + length - 1] + 1 if first + length < len(at) else len(values)
            self._runs[row] = slice(int(at[first]) if first else 0, int(end)), telling, value == 0

    def findings(self, refits: Refits, noise: float) -> dict[int, Finding]:
        """Return the frozen rows, given how much the readings scatter over their std_dev.

        Either the others say that the quantity moved, or the reading has digits that the noise
        would have changed.
        """
        found = {}
        for row, (frames, telling, is_zero) in self._runs.items():
            error = refits.error[frames, row]
            precision = refits.precision[frames, row] / max(noise, 1.0) ** 2
            gain, count = 0.0, np.count_nonzero(precision)
            if count >= SHORTEST:
                squares = precision * (error - np.average(error, weights=precision)) ** 2
                variance = float(np.minimum(squares, 25.0).sum() / count)
                gain = count * (variance - 1 - math.log(variance)) if variance > _MOVED else 0.0
            if gain > _SURE or (telling and noise > 0.1):
                strength = np.minimum(precision * error**2, 100.0).sum()
                fault = "zero" if is_zero else "frozen"
                found[row] = Finding(fault, frames, math.inf, float(strength))
        return found


def _is_round(value: float, std_dev: float) -> bool:
    """Tell whether a value has no digits finer than the noise, as a set point has none."""
    steps = value / 10.0 ** math.floor(math.log10(std_dev / 2))
    return not math.isfinite(steps) or abs(steps - round(steps)) < 1e-3
