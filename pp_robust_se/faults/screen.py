"""The screen: readings that nothing in the grid could give.

The limits follow from the impedances alone. Ratings are often missing or wrong, and an overload
or a collapsing voltage is no fault of a meter.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pp_robust_se.faults.tuning import HIGHEST_POWER, HIGHEST_VM, LEEWAY, MARKERS, STRAINED_VM
from pp_robust_se.fitting.problem import Problem, Solution
from pp_robust_se.metering.layout import Layout, per_layout
from pp_robust_se.metering.meters import I, V
from pp_robust_se.numerics.kernel import Floats, Mask

_MOST_TURNS = 1e9  # degrees: angles may be unwrapped, but beyond this they have lost their digits


class Limits(NamedTuple):
    """What each row can read at least and at most, in the table's units."""

    low: Floats
    high: Floats


@per_layout
def _physical(layout: Layout) -> Limits:
    meters, sites, n_nodes = layout.meters, layout.sites, layout.network.n_nodes
    site = np.repeat(np.arange(layout.n_sites), np.diff(sites.start))
    is_node = sites.variable < n_nodes
    reach = np.bincount(site, abs(sites.coefficient) * is_node, layout.n_sites + 1)
    # One part of a node's injection can feed another, with no impedance in between.
    reach[site[~is_node]] = np.inf
    most = np.minimum(STRAINED_VM**2 * reach[layout.rows.slot >> 1], HIGHEST_POWER) / meters.scale
    most[meters.quantity == V] = HIGHEST_VM
    most[meters.is_angle] = _MOST_TURNS
    least = np.where((meters.quantity == V) | (meters.quantity == I), 0.0, -most)
    leeway = np.where(meters.live & ~meters.is_forecast, LEEWAY * meters.std_dev, np.inf)
    return Limits(least - leeway, most + leeway)


@per_layout
def limits(layout: Layout) -> Limits:
    """Return the readings within which `implausible` finds nothing."""
    low, high = _physical(layout)
    marker = np.where(np.isfinite(high), np.nextafter(MARKERS[0], 0), np.inf)
    return Limits(np.maximum(low, -marker), np.minimum(high, marker))


def implausible(problem: Problem, values: Floats, signed_currents: bool) -> Mask | None:
    """Mark the readings of a frame that must not steer a fit; None if there is none."""
    layout = problem.layout
    low, high = limits(layout)
    beyond = (values < low) | (values > high)
    if not beyond.any():
        return None
    beyond &= ~np.any([rows for rows, _ in problem.unusable], axis=0)
    low, high = _physical(layout)
    impossible = beyond & ((values < low) | (values > high))
    if signed_currents:
        impossible &= (layout.meters.quantity != I) | (abs(values) > high)
    marker = beyond & is_marker(values)
    # Such a number can be a true flow only on a grid that has flows of that size.
    quantity, size = layout.meters.quantity, abs(values)
    for code in np.unique(quantity[marker]):
        others = size[(quantity == code) & ~marker & (size >= 0) & ~impossible]
        usual = np.quantile(others, 0.95, method="lower") if len(others) else 0.0
        impossible |= marker & (quantity == code) & (size > 2 * usual)
    return impossible if impossible.any() else None


def is_marker(values: Floats) -> Mask:
    """Mark the numbers that devices and historians send in place of a reading."""
    return np.isin(abs(values).clip(0, 1e12).round(2), MARKERS)


def with_screened(layout: Layout, solution: Solution, values: Floats, screened: Mask) -> Solution:
    """Make a solution that was found without the `screened` readings speak of them too."""
    frame = solution.frame
    value = np.where(screened, values.clip(-1e100, 1e100), 0.0) * layout.meters.scale
    readings = frame.readings._replace(value=np.where(screened, value, frame.readings.value))
    frame = frame._replace(readings=readings, received=frame.received | screened)
    bad = screened if solution.bad is None else solution.bad | screened
    return replace(
        solution, frame=frame, bad=bad if solution.fit.converged else None, screened=screened
    )
