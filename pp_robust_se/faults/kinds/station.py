"""All meters of a station that fail together."""

from __future__ import annotations

import numpy as np

from pp_robust_se.faults.kinds.base import Family, Hypothesis, instruments
from pp_robust_se.metering.layout import Layout
from pp_robust_se.metering.meters import Meters, V
from pp_robust_se.numerics.kernel import Mask
from pp_robust_se.numerics.model import Readings

NAME = "station"
ADVICE = "check the station's remote terminal unit, its supply and its link"
LEAST_ROWS = 3
_SILENT = 4.0  # standard deviations

_HYPOTHESES = (
    Hypothesis(6.0, gain=0.0, noise=0.02),
    Hypothesis(6.0, gain=0.0, noise=1.0, witnesses=2),
    Hypothesis(6.0, drift=0.05, witnesses=4),  # the values of another hour
    Hypothesis(-1.0, drift=0.15, witnesses=3),
    Hypothesis(1.0, drift=0.5, witnesses=4),
    Hypothesis(3.0, drift=1.0, noise=20.0, witnesses=4),  # anything
)


def families(layout: Layout) -> list[Family]:
    """The meters at one bus, or with one value in the column ``station``."""
    rows = np.flatnonzero(instruments(layout))
    station = layout.meters.station[rows]
    sizes = np.bincount(station)
    order = np.argsort(station, kind="stable")
    rows = rows[order][sizes[station[order]] >= LEAST_ROWS]
    return [Family(sizes[sizes >= LEAST_ROWS], rows, _HYPOTHESES)]


def dark(meters: Meters, readings: Readings) -> Mask:
    """Mark the rows of the stations at which all read zero, a voltmeter too."""
    rows = (readings.nominal > 0) & ~meters.is_forecast & ~meters.is_angle
    silent = rows & (readings.value**2 * readings.nominal < _SILENT**2)
    stations = meters.station[silent & (meters.quantity == V)]
    stations = np.setdiff1d(stations, meters.station[rows & ~silent]) if len(stations) else stations
    return silent & np.isin(meters.station, stations)


def reason(hypothesis: Hypothesis, others: str) -> str:
    """Word a finding."""
    return f"the meters of its station {'are off together' if hypothesis.gain else 'all read zero'}"
