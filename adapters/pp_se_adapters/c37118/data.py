"""Data frames to phasors and back, many at a time."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pp_se_adapters.c37118.configuration import (
    FLOAT_FREQUENCY,
    FLOAT_PHASORS,
    POLAR,
    Configuration,
)
from pp_se_adapters.c37118.frames import BODY, DATA, pack

MICRO = 1_000_000
# The bits of STAT. Sorting by arrival means that a concentrator made up the time.
INVALID, SYNC_LOST, BY_ARRIVAL, CHANGING = 0xC000, 0x2000, 0x1000, 0x0400
ABSENT = 0x8000  # in STAT, and in place of an integer

_UNLOCKED = 6  # the time quality from which a clock may be 100 µs off: 2 degrees
_PER_RADIAN = 1e4


class Decoded(NamedTuple):
    """Some data frames.

    Attributes
    ----------
    time : (frames,)
        The frame's slot, in microseconds since 1970; -1 if FRACSEC exceeds a second.
    phasors : (frames, phasors)
        In V and A; NaN where absent or invalid.
    unsynchronised : (frames, phasors)
    stat : (frames, stations)
    """

    time: NDArray[np.int64]
    phasors: NDArray[np.complex128]
    unsynchronised: NDArray[np.bool_]
    stat: NDArray[np.uint16]


class _Group(NamedTuple):
    """The phasors of one format."""

    is_float: bool
    is_polar: bool
    phasors: NDArray[np.int64]
    words: NDArray[np.int64]
    factor: NDArray[np.complex128]


class DataLayout:
    """Where a configuration puts things in a data frame, in words of two bytes."""

    def __init__(self, configuration: Configuration) -> None:
        self.configuration, stations = configuration, configuration.stations
        self.size = configuration.frame_size
        counts = np.array([len(station.channels) for station in stations])
        forms = np.array([station.format for station in stations])
        widths = np.where(forms & FLOAT_PHASORS, 4, 2)
        self._stat = np.cumsum([BODY, *(station.size for station in stations[:-1])]) // 2
        self._frequency = self._stat + 1 + counts * widths
        self._float_frequency = forms & FLOAT_FREQUENCY != 0
        self._nominal_hz = np.array([station.nominal_hz for station in stations], dtype=float)
        self.station = station = np.repeat(np.arange(len(stations)), counts)

        within = np.arange(len(station)) - (np.cumsum(counts) - counts)[station]
        first = self._stat[station] + 1 + within * widths[station]
        with np.errstate(all="ignore"):
            factor = np.array([c.scale * np.exp(-1j * c.angle) for c in configuration.channels()])
        form = forms[station] & (FLOAT_PHASORS | POLAR)
        self._groups = []
        for code in np.unique(form):
            phasors, is_float = np.flatnonzero(form == code), bool(code & FLOAT_PHASORS)
            words = (first[phasors, None] + np.arange(4 if is_float else 2)).ravel()
            self._groups.append(
                _Group(is_float, bool(code & POLAR), phasors, words, factor[phasors])
            )

    def decode(self, frames: bytes) -> Decoded:
        """Read whole frames of this layout's size."""
        words = np.frombuffer(frames, ">u2").reshape(-1, self.size // 2)
        phasors = np.empty((len(words), len(self.station)), dtype=complex)
        with np.errstate(all="ignore"):
            for group in self._groups:
                phasors[:, group.phasors] = _phasors(words.take(group.words, axis=1), group)
        stat = words.take(self._stat, axis=1).astype(np.uint16)
        phasors[(stat & INVALID != 0).take(self.station, axis=1) | ~np.isfinite(phasors)] = np.nan
        unlocked = words[:, 5:6] & 0x0F00 >= _UNLOCKED << 8
        adrift = (stat & (SYNC_LOST | BY_ARRIVAL) != 0) | unlocked
        return Decoded(self.times(frames), phasors, adrift.take(self.station, axis=1), stat)

    def times(self, frames: bytes | bytearray) -> NDArray[np.int64]:
        """Round the stamps to the reporting instants, which streams of any time base share."""
        stamps = np.frombuffer(frames, np.uint8).reshape(-1, self.size)[:, 6:BODY]
        second, fraction = stamps.copy().view(">u4").astype(np.int64).T
        fraction &= 0xFFFFFF
        base, rate = self.configuration.time_base, max(self.configuration.rate, 1)
        slot = (2 * rate * fraction + base) // (2 * base)
        time = second * MICRO + (2 * MICRO * slot + rate) // (2 * rate)
        return np.where(fraction <= base, time, -1)

    def encode(
        self,
        time: int,
        phasors: NDArray[np.complex128],
        stat: NDArray[np.uint16] | int = 0,
        offset_hz: float = 0.0,
    ) -> bytes:
        """Write one frame. A phasor that is NaN, or too large for its integers, is absent."""
        words = np.zeros(self.size // 2, ">u2")
        words[self._stat] = stat
        with np.errstate(all="ignore"):
            for group in self._groups:
                words[group.words] = _words(phasors[group.phasors], group)
        is_float = self._float_frequency
        hertz = (self._nominal_hz[is_float] + offset_hz).astype(">f4").view(">u2")
        words[self._frequency[is_float, None] + np.arange(2)] = hertz.reshape(-1, 2)
        millihertz = ABSENT if np.isnan(offset_hz) else round(1000 * offset_hz) & 0xFFFF
        words[self._frequency[~is_float]] = millihertz
        second, rest = divmod(time, MICRO)
        base = self.configuration.time_base
        fraction = min(round(rest * base / MICRO), base - 1)
        return pack(DATA, self.configuration.idcode, words.tobytes()[BODY:-2], second, fraction)


def _phasors(words: NDArray[np.uint16], group: _Group) -> NDArray[np.complex128]:
    numbers = words.view(">f4" if group.is_float else ">i2").astype(float)
    if not group.is_float:
        numbers[words == ABSENT] = np.nan
        if group.is_polar:  # a magnitude has no sign, and no mark for absence
            numbers[:, 0::2] = words[:, 0::2]
            numbers[:, 1::2] /= _PER_RADIAN
    if group.is_polar:
        phasors = numbers[:, 0::2] * np.exp(1j * numbers[:, 1::2])
    else:
        phasors = numbers.view(complex)
    return phasors if group.is_float else phasors * group.factor


def _words(phasors: NDArray[np.complex128], group: _Group) -> NDArray[np.uint16]:
    phasors = phasors if group.is_float else phasors / group.factor
    parts = (abs(phasors), np.angle(phasors)) if group.is_polar else (phasors.real, phasors.imag)
    numbers = np.column_stack(parts)
    if group.is_float:
        numbers[np.isnan(phasors)] = np.nan
        return numbers.astype(">f4").view(">u2").ravel()
    numbers = np.rint(numbers * (1, _PER_RADIAN if group.is_polar else 1))
    fits = (abs(numbers) <= (0xFFFF if group.is_polar else 0x7FFF)).all(axis=1)
    return np.where(fits[:, None], numbers, ABSENT).astype(np.int64).astype(np.uint16).ravel()
