"""How much the readings really scatter, since their std_dev is often a guess."""

from __future__ import annotations

import numpy as np

from pp_robust_se.faults.residuals import Examination
from pp_robust_se.faults.tuning import (
    AMPLE_FREEDOM,
    LEAST_FREEDOM,
    LOOSE,
    MOST_REJECTED,
    NEAR_ENOUGH,
    PROOF,
    SCALES,
    SMEARED,
    WEAK,
)
from pp_robust_se.fitting.problem import Frame
from pp_robust_se.metering.meters import QUANTITIES, Meters, P, Q
from pp_robust_se.numerics.kernel import Floats, Integers, Mask, kernel

# A row's class is 4 * quantity + 2 * (it is loose) + (it is on a branch). These are the groups
# of classes that can have a factor of their own, each before its parts.
_N_CLASSES = 4 * len(QUANTITIES)
_TREE = [range(_N_CLASSES), range(4 * P, 4 * Q + 4)]
_TREE += [range(first, first + size) for size in (4, 2, 1) for first in range(0, _N_CLASSES, size)]
_SAMPLE = 4000  # rows of a group that suffice
_CLIP = 3.0
_UNEVEN = 7.0  # the 90th percentile over the median; of one normal scatter, that is 2.4
_STRAIN = 6.0  # squared standard errors, from which a closer look is taken


class NoiseScale:
    """The factor by which each row scatters more than its std_dev says.

    Attributes
    ----------
    factor : (rows,) or None
        None while all are 1. It is kept from frame to frame, until one contradicts it.
    """

    def __init__(self, meters: Meters) -> None:
        self._meters = meters
        self._fixed = np.where(meters.is_forecast, -1, 4 * meters.quantity + (meters.terminal >= 0))
        self.reset()

    def reset(self) -> None:
        """Take std_dev at its word again."""
        self.factor: Floats | None = None
        self._by_class, self._classes = np.ones(_N_CLASSES), self._fixed
        self._told = np.ones(_N_CLASSES)
        self._latest, self._borne = self._fixed, 0.0  # classes, and a strain that changed nothing

    def scaled(self, frame: Frame) -> Frame:
        """Give a frame the weights of the true scatter."""
        if self.factor is None:
            return frame
        weight = frame.readings.nominal / self.factor**2
        return frame._replace(readings=frame.readings._replace(weight=weight, nominal=weight))

    def adjust(self, exam: Examination, searched: bool, fresh: bool) -> bool:
        """Follow a fit's residuals, and tell whether the factors changed.

        Before the fit was `searched`, only a much larger scatter counts. Factors that are `fresh`
        from this frame are refined, while older ones stay unless they are clearly off.
        """
        tally = np.zeros((_N_CLASSES + 1, 3))
        self._latest = classes = self._classes if self.factor is not None else self._classify(exam)
        _tally(classes, exam.normalized, exam.sensitivity, exam.inside, tally)
        if not (fresh and searched) and not _is_off(tally[:-1], searched):
            return False
        target = self._targets(exam, classes, 1.0 if fresh else 16.0, searched)
        if not searched:
            target = np.where(target > SMEARED * self._by_class, target, self._by_class)
        if (target == self._by_class).all():
            self._borne = max(self._borne, float(_strain(tally[:-1])) * searched)
            return False
        self._by_class, self._classes, self._borne = target, classes, 0.0
        self.factor = None if (target == 1).all() else np.append(target, 1.0)[classes]
        return True

    def doubts(
        self, normalized: Floats, sensitivity: Floats, inside: Mask, frames: Integers
    ) -> Mask:
        """Mark those of some searched `frames` in which `adjust` may find other factors.

        The other arrays are (frames, rows).
        """
        tally = np.zeros((len(frames), _N_CLASSES + 1, 3))
        _tally_frames(self._latest, normalized, sensitivity, inside, frames, tally)
        return _strain(tally[:, :-1]) > max(_STRAIN, 1.5 * self._borne)

    def surcharge(self, exam: Examination) -> float:
        """Return what the factors add to an explanation's cost: wider errors are less likely."""
        if self.factor is None:
            return 0.0
        return float(2 * np.log(self.factor) @ exam.sensitivity.clip(0, 1))

    def news(self) -> list[str]:
        """Word the factors, if they are not those that were told last."""
        if self.factor is None or (abs(np.log(self._by_class / self._told)) < 0.3).all():
            return []
        self._told, quantity = self._by_class, self._meters.quantity
        kinds: dict[str, list[str]] = {}
        for code in np.unique(quantity[self._meters.live]):
            factors = self.factor[(quantity == code) & (self._classes >= 0) & self._meters.live]
            if len(ends := np.unique(factors[factors != 1])):
                words = " to ".join(dict.fromkeys(f"{end:.2g}" for end in ends[[0, -1]]))
                kinds.setdefault(words, []).append("some " * (1 in factors) + QUANTITIES[code])
        found = "; ".join(f"{words} for {', '.join(names)}" for words, names in kinds.items())
        way = (
            "small" if self.factor.min() >= 1 else "large" if self.factor.max() <= 1 else "far off"
        )
        return [
            f"std_dev seems {'too ' * (way != 'far off')}{way}: the readings scatter as if it were "
            f"multiplied by a factor of {found}. They were weighed and tested accordingly. Correct "
            "std_dev, or pass rescale_std_dev=False to take it as it is."
        ]

    def _classify(self, exam: Examination) -> Integers:
        meters, readings = self._meters, exam.fit.readings
        loose = LOOSE * abs(readings.value - exam.fit.residual) < meters.std_dev
        # A row that `Balance` has loosened says nothing about its std_dev.
        share = readings.nominal * (meters.std_dev * meters.scale) ** 2
        loosened = (share > 0) & (share < 0.99)
        return np.where(loosened, -1, self._fixed + 2 * (loose & (self._fixed // 8 == P // 2)))

    def _targets(
        self, exam: Examination, classes: Integers, inertia: float, searched: bool
    ) -> Floats:
        """Choose for each group among 1, its parent's factor, the present one, and its own."""
        tested = np.flatnonzero((exam.sensitivity > WEAK / 10) & (classes >= 0))
        tested = tested[np.argsort(classes[tested], kind="stable")]
        start = np.searchsorted(classes[tested], np.arange(_N_CLASSES + 1))
        target, done = np.ones(_N_CLASSES), set()
        for group in _TREE:
            span = start[group.start], start[group.stop]
            if span[0] == span[1] or span in done or (len(group) < 4 and not searched):
                continue
            done.add(span)
            rows = tested[slice(*span)][:: (span[1] - span[0]) // _SAMPLE + 1]
            present = self._by_class[classes[rows]]
            own, freedom = _scatter(exam, rows, present)
            own /= 1.0 if searched or freedom > AMPLE_FREEDOM else SMEARED**0.5
            parent, usual = target[group.start], float(np.median(present))

            def against(factor: float, own: float = own, freedom: float = freedom) -> float:
                return freedom * max(abs(np.log(own / factor)) - np.log(NEAR_ENOUGH), 0.0) ** 2

            choices = [(against(parent) - 4, parent), (against(1.0), 1.0)]
            if freedom >= LEAST_FREEDOM:
                is_own = usual != 1 and usual != parent
                kept = against(usual) < inertia and usual != 1
                proof = PROOF / (3 if is_own or (own > 1 and group is _TREE[0]) else 1)
                choices.append((proof, usual if kept else own))
            is_scatter = SCALES[0] < own < SCALES[1]
            target[group.start : group.stop] = min(choices)[1] if is_scatter else 1.0
        return target


def _scatter(exam: Examination, rows: Integers, present: Floats) -> tuple[float, float]:
    """Return the robust scale of some rows' residuals against std_dev, and its degrees of freedom.

    Rejected rows count too, as they may be the tails of the noise.
    """
    size = exam.normalized[rows] * present
    order = np.argsort(size)
    size, share = size[order], np.minimum(exam.sensitivity[rows[order]], 1.0)
    total, kept = np.cumsum(share), np.cumsum(share * exam.inside[rows[order]])
    low, median = size[np.searchsorted(total, np.array([0.25, 0.5]) * total[-1])]
    high = size[np.searchsorted(kept, 0.9 * kept[-1])]
    near = size <= 2.5 * median / 0.6745
    scale = np.sqrt(share[near] @ size[near] ** 2 / share[near].sum()) / 0.955
    # Nothing is loosened for the sake of many errors, while other rows do agree.
    scale = min(scale, max(1.5 * low / 0.3186, 1.0))
    # Nothing is tightened for the sake of some rows that are exact, while others do scatter.
    uneven = scale < SCALES[0] or high > _UNEVEN * median
    scale = max(scale, 1.0 if uneven else min(high / 1.645 / 1.2, 1.0))
    return float(scale), float(total[-1])


def _is_off(tally: Floats, searched: bool) -> bool:
    """Tell from a `_tally` whether a closer look may find another factor."""
    if searched:
        return bool(_strain(tally) > _STRAIN)
    freedom, squares, _ = _grouped(tally)
    return bool(((squares > 0.7 * SMEARED**2 * freedom) & (freedom >= LEAST_FREEDOM / 2)).any())


def _grouped(tally: Floats) -> Floats:
    """Add the quantities' and the whole's sums to tallies, and put their last axis first."""
    by_quantity = (
        tally[..., 0::4, :] + tally[..., 1::4, :] + tally[..., 2::4, :] + tally[..., 3::4, :]
    )
    whole = by_quantity.sum(axis=-2, keepdims=True)
    return np.moveaxis(np.concatenate([tally, by_quantity, whole], axis=-2), -1, 0)


def _strain(tally: Floats) -> Floats:
    """Return the strongest evidence against the present factors, for each of some tallies."""
    freedom, squares, rejected = _grouped(tally)
    counts = (freedom >= LEAST_FREEDOM / 2) & (squares > 1e-4 * freedom)
    freedom, squares, rejected = freedom[counts], squares[counts], rejected[counts]
    squares = np.where(rejected > MOST_REJECTED * freedom, squares + _CLIP**2 * rejected, squares)
    gap = np.maximum(abs(np.log(squares / freedom)) / 2 - np.log(NEAR_ENOUGH), 0.0)
    strain = np.zeros(counts.shape)
    strain[counts] = freedom * gap**2
    return strain.max(axis=-1)


@kernel
def _tally_frames(
    classes: Integers,
    normalized: Floats,
    sensitivity: Floats,
    inside: Mask,
    frames: Integers,
    tally: Floats,
) -> None:
    for k, frame in enumerate(frames):
        _tally(classes, normalized[frame], sensitivity[frame], inside[frame], tally[k])


@kernel
def _tally(
    classes: Integers, normalized: Floats, sensitivity: Floats, inside: Mask, tally: Floats
) -> None:
    """Add up each class's degrees of freedom, clipped squares, and rejected rows."""
    for row in range(len(classes)):
        if inside[row] or normalized[row] < 2 * _CLIP:
            share = min(sensitivity[row], 1.0)
            tally[classes[row], 0] += share
            tally[classes[row], 1] += share * min(normalized[row], _CLIP) ** 2
        elif sensitivity[row] > 0:
            tally[classes[row], 2] += 1
