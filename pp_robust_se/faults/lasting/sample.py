"""Frames spread evenly over a series of any length, in bounded memory."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pp_robust_se.faults.lasting.tally import flattened
from pp_robust_se.numerics.kernel import Floats, Integers, Mask

_FEWEST, _MOST = 128, 1024  # frames that a sample has room for
_CELLS = 3_000_000


class Frames(NamedTuple):
    """Some instants of a series: each array has one row for each."""

    position: Integers
    gaps: Integers  # how many readings were not received
    values: Floats  # of the meters, and then of any forecasts
    held: Mask  # the value was carried on from an earlier instant
    state: Floats
    bad: NDArray[Any]  # row positions, or None
    problem: NDArray[Any]  # that the instant was estimated with


class Rejections(NamedTuple):
    """Some readings that were rejected."""

    position: Integers
    row: Integers
    value: Floats

    def thinned(self, stride: int, width: int) -> Rejections:
        """Keep each row's first from each stretch."""
        first = np.unique(self.position // stride * width + self.row, return_index=True)[1]
        return Rejections(self.position[first], self.row[first], self.value[first])


@dataclass
class Sample:
    """The most complete estimated frame from each of some equal stretches of a series.

    Attributes
    ----------
    frames : Frames
    rejections : Rejections
        One for each row and stretch that had any.
    length : int
        Of the series.
    received : (rows,)
        At how many of all its instants each row had a value.
    """

    frames: Frames
    rejections: Rejections
    length: int
    received: Integers

    @classmethod
    def of(
        cls,
        values: Floats,
        width: int,
        held: Mask | None,
        converged: Mask,
        state: Floats,
        bad: NDArray[Any],
        problem: NDArray[Any],
    ) -> Sample:
        """Copy what is needed of a chunk with `width` meters. Arrays have a row per instant."""
        length = len(values)
        gaps, received = np.zeros(length, dtype=np.int64), np.full(width, length)
        if np.isnan(values.min(initial=0.0)):
            absent = np.isnan(values[:, :width]).view(np.uint8)
            gaps += absent.sum(axis=1, dtype=np.uint32)
            received -= absent.sum(axis=0, dtype=np.uint32)
        at = np.flatnonzero(converged)
        at = at[_chosen(at, gaps[at], stride := _stride(length, width))]
        carried = np.zeros((len(at), width), dtype=bool) if held is None else held[at]
        frames = Frames(at, gaps[at], values[at], carried, state[at], bad[at], problem[at])
        instant, row = flattened(bad)
        rejections = Rejections(instant, row, values[instant, row]).thinned(stride, width)
        return cls(frames, rejections, length, received)

    @property
    def stride(self) -> int:
        """The length of the stretches."""
        return _stride(self.length, len(self.received))

    def followed_by(self, later: Sample) -> Sample:
        """Return the sample of this series and the next one together."""
        length = self.length + later.length
        first = self.frames
        second = later.frames._replace(position=later.frames.position + self.length)
        first = first._replace(state=widened(first.state, second.state.shape[1]))
        second = second._replace(state=widened(second.state, first.state.shape[1]))
        position, gaps = (np.append(first[field], second[field]) for field in range(2))
        chosen = _chosen(position, gaps, stride := _stride(length, len(self.received)))
        early = chosen < len(first.position)
        old, new = chosen[early], chosen[~early] - len(first.position)
        arrays = (np.concatenate([a[old], b[new]]) for a, b in zip(first, second, strict=True))
        more = later.rejections._replace(position=later.rejections.position + self.length)
        rejections = Rejections._make(map(np.append, self.rejections, more))
        rejections = rejections.thinned(stride, len(self.received))
        return Sample(Frames(*arrays), rejections, length, self.received + later.received)


def widened(states: Floats, n_variables: int) -> Floats:
    """Pad states, (instants, variables, 2), with NaN up to some number of variables."""
    missing = n_variables - states.shape[1]
    if missing <= 0:
        return states
    return np.pad(states, [(0, 0), (0, missing), (0, 0)], constant_values=np.nan)


def _stride(length: int, width: int) -> int:
    room = min(_MOST, max(_FEWEST, _CELLS // max(width, 1)))
    return 1 << (max(length - 1, 0) // room).bit_length()


def _chosen(position: Integers, gaps: Integers, stride: int) -> Integers:
    """Pick a frame from each stretch. Ties go by a hash, lest the picks keep a time of day."""
    if stride == 1 or not len(position):
        return np.arange(len(position))
    mixed = position * 0x9E3779B1 % 2**31
    key = (gaps << 31) + (mixed ^ (mixed >> 15)) * 0x85EBCA6B % 2**31
    starts = np.flatnonzero(np.diff(position // stride, prepend=-1))
    least = np.repeat(np.minimum.reduceat(key, starts), np.diff(starts, append=len(key)))
    return np.flatnonzero(key == least)
