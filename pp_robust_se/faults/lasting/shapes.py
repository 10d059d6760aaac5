"""The shapes that a faulty meter's errors have over time: an offset, a ratio, or scatter.

Shapes compete by -2 ln likelihood plus a price, over the stretch of frames that suits each best.
All numbers are in units of the meter's std_dev.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pp_robust_se.numerics.kernel import Floats, Integers, Mask

PRICE = 14.0  # of a fault that lasts through the series
SHORTEST = 6  # frames
TIE = 4.0
_EDGE = 10.0  # the price of a start or an end within the series
_SPIKE, _LARGE = 4.0, 10.0  # normalized errors, beyond which the tails are heavy
_BLOCKS = 16
_RELAPSES = 4
# With enough frames every meter is provably imperfect. These are the least errors worth naming.
_FAINTEST = 0.38  # mean normalized error
_LEAST_OFFSET, _LEAST_RATIO, _LEAST_SCATTER = 1.25, 0.025, 2.0
_CLEAR_READING = 6.0
# The errors of loose readings, such as forecasts, do not average out. A meter that is checked by
# little else must be off by this normalized error.
PLAIN, _WEAK = 3.5, 0.04
# Where a reading hardly moves, an offset and a ratio look alike, and the more usual size decides.
_USUAL_OFFSET, _USUAL_RATIO, _USUAL_RANGE = 3.0, 0.06, 0.5


class Trace(NamedTuple):
    """One meter through some frames, as in `Refits`."""

    reading: Floats
    estimate: Floats
    error: Floats
    precision: Floats

    @property
    def expected(self) -> Floats:
        """What the other meters say."""
        return self.reading - self.error

    def part(self, frames: slice | Mask | Integers) -> Trace:
        """Return some of the frames."""
        return Trace(*(array[frames] for array in self))


class Finding(NamedTuple):
    """What is wrong with a meter, in which sampled frames."""

    fault: str
    frames: slice
    gain: float  # over a sound meter with some spikes, after the price of its edges
    strength: float  # the same, with large errors at their full weight: for comparing meters
    factor: float = math.nan  # times the reading is right
    offset: float = math.nan  # plus the reading is right
    either: bool = False  # an offset and a ratio fit alike
    recurring: slice | None = None  # `frames` widened to take in further faulty stretches

    @property
    def extent(self) -> slice:
        """From the first faulty frame to the last."""
        return self.recurring or self.frames


class _Shape(NamedTuple):
    fault: str
    size: float
    misfit: Callable[[Trace], tuple[Floats, Floats | float]]  # and its variance over a sound one's


def candidates(estimate: Floats, error: Floats, precision: Floats) -> dict[int, slice]:
    """Screen all rows at once. Return those worth explaining, each with its worst stretch."""
    edges = np.unique(np.linspace(0, len(error), _BLOCKS + 1).astype(int))
    sums = np.zeros((6, len(edges), error.shape[1]))
    for block in range(1, len(edges)):
        frames = slice(edges[block - 1], edges[block])
        root = np.sqrt(precision[frames])
        z = np.clip(error[frames] * root, -_SPIKE, _SPIKE)
        level = np.nan_to_num(estimate[frames]) * root
        terms = (z * root, root**2, z * level, level**2, z**2, root > 0)
        sums[:, block] = sums[:, block - 1] + [term.sum(axis=0) for term in terms]
    best, stretch = np.zeros(error.shape[1]), np.zeros((error.shape[1], 2), dtype=int)
    for first, last in zip(*np.triu_indices(len(edges), 1), strict=True):
        steady, weight, along, length, squares, count = sums[:, last] - sums[:, first]
        gain = np.maximum(steady**2 / (weight + 1e-9), along**2 / (length + 1e-9))
        gain *= gain > 0.8 * _FAINTEST**2 * count
        variance = np.maximum(squares / np.maximum(count, 1), 1.0)
        gain = np.maximum(gain, count * (variance - 1 - np.log(variance)))
        gain -= 0.7 * _EDGE * (int(first > 0) + int(last < len(edges) - 1))
        stretch[gain > best] = edges[first], edges[last]
        best = np.maximum(best, gain)
    return {int(row): slice(*stretch[row]) for row in np.flatnonzero(best > 0.7 * PRICE)}


def explain(trace: Trace, hint: slice) -> Finding | None:
    """Find the shape that suits a meter best, starting from the frames `hint`, if any does."""
    at = np.flatnonzero(trace.precision > 0)
    if len(at) < 3:
        return None
    length, trace = len(trace.error), trace.part(at)
    starts = dict.fromkeys([(0, len(at)), tuple(np.searchsorted(at, [hint.start, hint.stop]))])
    fits = [
        max((_fitted(trace, kind, slice(*start)) for start in starts), key=lambda fit: fit[0])
        for kind in (_offset, _ratio, _scatter)
    ]
    odds = [gain - _surprise(shape, trace.part(span)) for gain, shape, span in fits]
    gain, shape, span = fits[int(np.argmax(odds))]
    part = trace.part(span)
    if gain < PRICE or len(part.error) < min(SHORTEST, len(at)) or not _matters(shape, part):
        return None
    frames = slice(
        int(at[span.start]) if span.start else 0,
        int(at[span.stop - 1]) + 1 if span.stop < len(at) else length,
    )
    strength = gain + (_gains(part, shape, _LARGE) - _gains(part, shape, _SPIKE)).sum()
    found = Finding(shape.fault, frames, gain, max(strength, PRICE))
    if shape.fault == "noisy":
        return found if _is_noise(part) else found._replace(fault="gross")
    found = found._replace(either=abs(odds[0] - odds[1]) < TIE)
    if shape.fault == "bias":
        return found._replace(offset=-shape.size)
    return _named_ratio(found, shape.size, part)


def with_relapses(trace: Trace, finding: Finding) -> Finding:
    """Look for further faults of a meter, before and after the one that was found."""
    for _ in range(_RELAPSES):
        extent, precision = finding.extent, trace.precision.copy()
        precision[extent] = 0.0
        if np.count_nonzero(precision) < SHORTEST:
            break
        hints = candidates(trace.estimate[:, None], trace.error[:, None], precision[:, None])
        if not hints or not (other := explain(trace._replace(precision=precision), hints[0])):
            break
        at = other.frames.start + np.flatnonzero(precision[other.frames])
        wider = slice(min(extent.start, int(at[0])), max(extent.stop, int(at[-1]) + 1))
        finding = finding._replace(recurring=wider)
    return finding


def scatter(error: Floats, precision: Floats) -> float:
    """Return the standard deviation of the part of some errors that is the meter's own."""
    squares = error**2 * precision
    own = max((np.median(squares) / 0.455 - 1) / precision.mean(), 0.0)
    for _ in range(3):
        spread = 1 + precision * max(own, 0.0)
        weight = (precision / spread) ** 2 * (squares < _SPIKE**2 * spread)
        own = (weight * (squares - 1) / precision).sum() / max(weight.sum(), 1e-300)
    return math.sqrt(max(1 + own, 0.0))


def _offset(trace: Trace) -> _Shape:
    weight = trace.precision * _without_spikes(trace, np.ones(len(trace.error)))
    size = float(np.average(trace.error, weights=weight))
    return _Shape("bias", size, lambda some: (some.error - size, 1.0))


def _ratio(trace: Trace) -> _Shape:
    """`size` is the reading over the truth. A large one amplifies the meter's noise as well."""
    part = trace.part(_without_spikes(trace, trace.expected))
    squares = (part.precision * part.expected**2).sum()
    squares = max(squares - (1 - part.precision).sum(), squares / 2, 1e-300)  # less their noise
    size = float((part.precision * part.reading * part.expected).sum() / squares)
    own = size**2 if size**2 > 2 else 1.0

    def misfit(some: Trace) -> tuple[Floats, float]:
        """Both the reading and the others' word have noise, as in total least squares."""
        share = np.minimum(some.precision, 1.0)
        spread = np.sqrt(share + size**2 / own * (1 - share))
        return (some.reading - size * some.expected) / spread, own

    return _Shape("scale", size, misfit)


def _scatter(trace: Trace) -> _Shape:
    size = max(scatter(trace.error, trace.precision), 1.0)
    return _Shape("noisy", size, lambda some: (some.error, 1 + some.precision * (size**2 - 1)))


def _without_spikes(trace: Trace, x: Floats) -> Mask:
    """Mark the frames whose errors are near the weighted median's multiple of `x`."""
    weight, ratio = trace.precision * x**2, trace.error / np.where(x == 0, 1.0, x)
    order = np.argsort(ratio)
    halfway = np.searchsorted(np.cumsum(weight[order]), weight.sum() / 2)
    squares = trace.precision * (trace.error - ratio[order[min(halfway, len(x) - 1)]] * x) ** 2
    return squares <= _SPIKE**2 * max(1.0, 2 * np.median(squares))


def _fitted(
    trace: Trace, kind: Callable[[Trace], _Shape], span: slice
) -> tuple[float, _Shape, slice]:
    """Fit a shape and its stretch in turn. Return its gain, itself, and the stretch."""
    span = span if span.stop > span.start else slice(0, len(trace.error))
    for _ in range(3):
        shape = kind(trace.part(span))
        gain, better = _best_stretch(_gains(trace, shape, _SPIKE))
        if better == span:
            break
        span = better
    return gain, shape, span


def _gains(trace: Trace, shape: _Shape, tail: float) -> Floats:
    """Return by how much a shape explains each frame better than a sound meter does."""

    def cost(squares: Floats) -> Floats:
        return np.minimum(squares, tail**2) + np.log(np.maximum(squares / tail**2, 1.0))

    misfit, variance = shape.misfit(trace)
    faulty = cost(trace.precision * misfit**2 / variance) + np.log(variance)
    return cost(trace.precision * trace.error**2) - faulty


def _best_stretch(gains: Floats) -> tuple[float, slice]:
    total = np.append(0.0, np.cumsum(gains))
    before, through = total[:-1] + _EDGE, total[1:] - _EDGE
    before[0], through[-1] = 0.0, total[-1]
    net = through - np.minimum.accumulate(before)
    last = int(net.argmax())
    return float(net[last]), slice(int(before[: last + 1].argmin()), last + 1)


def _typical(values: Floats, trace: Trace) -> float:
    return math.sqrt(np.average(values**2, weights=trace.precision))


def _surprise(shape: _Shape, trace: Trace) -> float:
    """Return -2 ln of the prior density of a shape's size: a Cauchy density of its logarithm."""
    times = shape.size / _USUAL_OFFSET
    if shape.fault == "scale":
        reversed_or_dead = min(abs(shape.size + 1), abs(shape.size)) < 0.05
        if reversed_or_dead and _typical(trace.expected, trace) > _USUAL_OFFSET:
            return -5 * math.sqrt(len(trace.error))  # more than noise can lend an offset
        times = (shape.size - 1) / _USUAL_RATIO
    return 2 * math.log1p((math.log(max(abs(times), 1e-9)) / _USUAL_RANGE) ** 2)


def _matters(shape: _Shape, trace: Trace) -> bool:
    if shape.fault == "noisy":
        return shape.size >= _LEAST_SCATTER
    level = _typical(trace.expected, trace)
    if shape.fault == "scale" and abs(shape.size) < 0.5 and level < _LARGE:
        # A noisy neighbour makes the others' word scatter about a reading that is rightly zero.
        level = math.sqrt(max((trace.expected[1:] * trace.expected[:-1]).mean(), 0.0))
    size = abs(shape.size if shape.fault == "bias" else (shape.size - 1) * level)
    large = size >= _LEAST_OFFSET or (level >= _CLEAR_READING and size >= _LEAST_RATIO * level)
    precision = trace.precision.mean()
    return large and size * math.sqrt(precision) >= (PLAIN if precision < _WEAK else _FAINTEST)


def _is_noise(trace: Trace) -> bool:
    """Tell errors that change from frame to frame from those that wander."""
    limit = np.quantile(abs(trace.error), 0.9)
    error = trace.error.clip(-limit, limit)
    return bool(error[1:] @ error[:-1] < (0.2 + 2 / math.sqrt(len(error))) * (error @ error))


def _named_ratio(found: Finding, ratio: float, trace: Trace) -> Finding:
    length = math.sqrt((trace.precision * trace.expected**2).sum()) + 1e-9
    if abs(ratio + 1) < 0.03 + 3 / length:
        return found._replace(fault="sign", factor=-1.0, either=False)
    if abs(ratio) < 0.1:  # a reading in the wrong unit is tiny too, but follows the grid
        shares = trace.reading / np.where(trace.expected == 0, 1.0, trace.expected)
        ratio = float(np.median(shares))
        if abs(ratio) <= 3 * np.median(abs(shares - ratio)):
            return found._replace(fault="zero", either=False)
    return found._replace(factor=1 / ratio)
