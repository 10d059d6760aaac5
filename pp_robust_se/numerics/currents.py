"""What a fit must do about currents, whose magnitude and angle are not smooth near zero."""

from __future__ import annotations

import numpy as np

from pp_robust_se.numerics.kernel import Floats, Integers
from pp_robust_se.numerics.model import CURRENT, Readings, Rows, Sites

WEAK = 5.0  # standard deviations: a smaller current has no useful angle
_COLLAPSED = 0.01  # standard deviations
_SHARPEST = 1e3  # the most curvature that an ammeter adds, per unit of its weight


class Currents:
    """The current sites of a model."""

    def __init__(self, sites: Sites, rows: Rows) -> None:
        self._rows, self._n_sites = rows, len(sites.kind)
        self.sites = np.flatnonzero(sites.kind == CURRENT)
        self._own_rows = np.flatnonzero(np.isin(rows.slot >> 1, self.sites))

    def lone_magnitudes(self, readings: Readings) -> Integers:
        """List the rows that read a current whose angle nobody reads."""
        rows = self._own_rows[readings.weight[self._own_rows] > 0]
        slot = self._rows.slot[rows]
        return rows[(slot % 2 == 1) & ~np.isin(slot ^ 1, slot)] if len(rows) else rows

    def phasor_rows(self, weight: Floats) -> Integers:
        """List the heaviest angle and magnitude row, (phasors, 2), of currents that have both."""
        rows = self._own_rows[weight[self._own_rows] > 0]
        rows = rows[np.argsort(weight[rows], kind="stable")]
        best = np.full((self._n_sites, 2), -1)
        best.ravel()[self._rows.slot[rows]] = rows
        return best[(best >= 0).all(axis=1)]

    def worst_of_phasor(self, misfit: Floats) -> Floats:
        """Give all rows of a current the largest misfit among them."""
        site, worst = self._rows.slot[self._own_rows] >> 1, np.zeros(self._n_sites)
        np.maximum.at(worst, site, misfit[self._own_rows])
        misfit = misfit.copy()
        misfit[self._own_rows] = worst[site]
        return misfit

    def has_collapsed(self, readings: Readings, values: Floats, anchor: Floats | None) -> bool:
        """Tell whether a wrong angle has dragged a current to zero, where any angle fits."""
        if anchor is None:
            return False
        slot, own = self._rows.slot, self._own_rows
        angles = slot[own][(slot[own] % 2 == 0) & (readings.weight[own] > 0)]
        sizes = own[np.isin(slot[own], angles + 1) & (readings.nominal[own] > 0)]
        site = slot[sizes] >> 1
        tiny = values[site, 1] * np.sqrt(readings.nominal[sizes]) < _COLLAPSED
        return bool((tiny & (anchor[site, 1] <= 0)).any())

    def anchors(self, readings: Readings) -> tuple[Floats | None, Floats | None]:
        """Return the model's anchors for all current phasors, and for the weak ones alone.

        Polar readings are too crooked to approach from afar, so a fit starts with the first.
        A weak phasor keeps its anchor when one of its rows is rejected or weakened: the other,
        such as the angle of a zeroed channel, must not change its meaning.
        """
        if not len(self.sites):
            return None, None

        def best(weight: Floats) -> tuple[Floats, Floats]:
            weighted = readings._replace(weight=weight)
            return slot_readings(self._rows, weighted, self._n_sites, self._own_rows)

        value, weight = best(readings.nominal * (readings.weight > 0))
        inside = weight > 0
        if readings.weight is not readings.nominal:
            value, weight = np.where(inside, (value, weight), best(readings.nominal))
        paired = self.sites[(weight[self.sites] > 0).all(axis=1) & inside[self.sites].any(axis=1)]
        if not len(paired):
            return None, None
        std_angle, std_magnitude = weight[paired].T ** -0.5
        weak = value[paired, 1] < WEAK * std_magnitude
        anchor, weak_anchor = np.zeros((2, *value.shape))
        whole = paired[weak | inside[paired].all(axis=1)]
        anchor[whole] = value[whole]
        anchor[paired[weak], 1] = (std_magnitude / std_angle)[weak]
        weak_anchor[paired[weak]] = anchor[paired[weak]]
        return anchor, weak_anchor

    def stiffening(
        self, values: Floats, weight: Floats, force: Floats, expected: Floats, anchor: Floats | None
    ) -> Floats | None:
        """Return weights that keep the currents at lone ammeters from swinging about zero.

        |I| bends across its direction by 1 / |I|. A negative reading pulls at the very tip of that
        cone, so there the same weight also acts along the current. All arrays are (sites, 2).
        """
        sites = self.sites[(force[self.sites, 0] == 0) & (force[self.sites, 1] != 0)]
        sites = sites if anchor is None else sites[anchor[sites, 1] <= 0]
        if not len(sites):
            return None
        size, most = np.maximum(values[sites, 1], 1e-100), _SHARPEST * weight[sites, 1]
        below_zero = np.maximum(-force[sites, 1] - weight[sites, 1] * size, 0.0)
        across = np.where(below_zero > 0, -force[sites, 1], abs(expected[sites, 1]))
        extra = np.zeros_like(force)
        extra[sites, 0] = np.minimum(across / size, most) * size**2
        extra[sites, 1] = np.minimum(below_zero / size, most)
        return extra


def slot_readings(
    rows: Rows, readings: Readings, n_sites: int, among: Integers
) -> tuple[Floats, Floats]:
    """Return the best reading of each slot that some rows have, and its weight; both (sites, 2)."""
    among = among[readings.weight[among] > 0]
    among = among[np.argsort(readings.weight[among], kind="stable")]
    value, weight = np.zeros((2, 2 * n_sites))
    value[rows.slot[among]], weight[rows.slot[among]] = (
        readings.value[among],
        readings.weight[among],
    )
    return value.reshape(-1, 2), weight.reshape(-1, 2)
