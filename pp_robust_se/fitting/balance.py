"""Weights so far apart that double precision cannot hold them in one gain matrix.

A row's *sharpness* is how finely it reads the voltages: its sensitivity over its standard
deviation. Rounding error in the sharpest rows' terms must stay below the terms of the bluntest rows
that the state depends on. Beyond that span a row is as good as exact, or as good as a bare guess,
so bringing it to the edge of the span moves the estimate by far less than its uncertainty.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pp_robust_se.metering.layout import Layout
from pp_robust_se.metering.meters import IA, V
from pp_robust_se.numerics.kernel import Floats, Mask

_SPAN = 3e5  # of sharpness, so 1e11 in the gain matrix
_WIDE = 1e5  # the same where all branches are taken for usual ones
_BLUNTEST = 3.0  # a row this blunt allows a third of a pu: more than any real reading is off by
_UNUSUAL = 30.0  # times the usual admittance, or that part of it; odder branches do local harm only
_APPROACHES = (1e-4, 3e-3, 1e-1)  # shares of the greatest sharpness, on the way from a cold start


class Balance:
    """Keeps the weights of one layout within what a fit can resolve.

    Attributes
    ----------
    wide : bool
        Whether the stated weights come near that. If not, nothing is ever changed.
    """

    def __init__(self, layout: Layout, weight: Floats) -> None:
        network, meters = layout.network, layout.meters
        size = np.where(network.active[:, None], abs(network.series), 0.0).ravel()
        root_kv = np.sqrt(network.terminal_kv)  # admittances grow with the voltage level
        usual = np.median((size / root_kv)[size > 0]) if size.any() else 1.0
        rated, is_voltage = meters.live & (meters.quantity != IA), meters.quantity <= V
        rough = np.where(is_voltage, 1.0, usual * np.sqrt(network.bus_kv[meters.bus]))
        sharpness = (rough * np.sqrt(weight))[rated]
        self.wide = bool(len(sharpness) and sharpness.max() > _WIDE * sharpness.min())
        if self.wide:
            size = np.clip(size, usual * root_kv / _UNUSUAL, usual * root_kv * _UNUSUAL)
            by_site = np.append(abs(layout.terminals) @ size, 0.0)
            self._sensitivity = rated * np.where(is_voltage, 1.0, by_site[layout.rows.slot >> 1])

    def limited(self, weight: Floats, suffice: Callable[[Mask], bool]) -> Floats:
        """Limit a frame's weights. `suffice` tells whether some rows determine what all do."""
        rated = (self._sensitivity > 0) & (weight > 0) if self.wide else np.zeros(0, dtype=bool)
        if not rated.any():
            return weight
        stated = self._sensitivity[rated] * np.sqrt(weight[rated])
        levels = np.unique(2.0 ** np.floor(np.log2(stated)))
        low, high = 0, len(levels)  # the rows from levels[low] up suffice
        while high - low > 1 and stated.max() > _SPAN * levels[low]:
            middle, rows = (low + high) // 2, weight > 0
            rows[rated] = stated >= levels[middle]
            low, high = (middle, high) if suffice(rows) else (low, middle)
        needed = levels[low]
        if stated.max() <= _SPAN * needed:
            return weight
        raised = np.minimum(stated * _BLUNTEST / needed, 10 * _BLUNTEST)
        sharpness = np.minimum(np.maximum(stated, raised), _SPAN * max(needed, _BLUNTEST))
        weight = weight.copy()
        weight[rated] *= (sharpness / stated) ** 2
        return weight

    def approaches(self, weight: Floats) -> list[Floats]:
        """Return more even weights to fit first: very sharp rows make false minima from afar."""
        if not self.wide:
            return []
        sharpness = np.maximum(self._sensitivity * np.sqrt(weight), 1e-100)
        caps = sharpness.max() * np.array(_APPROACHES)
        return [weight * np.minimum(1.0, cap / sharpness) ** 2 for cap in caps]
