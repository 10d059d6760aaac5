"""Names the fault of each rejected row, whichever method rejected it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pp_robust_se.faults.kinds import station, swapped
from pp_robust_se.faults.pricing import Catalogue, Evidence, Labels, catalogue, explain
from pp_robust_se.faults.screen import is_marker
from pp_robust_se.faults.tuning import LENIENCE, WILD
from pp_robust_se.fitting.problem import Solution
from pp_robust_se.metering.layout import Layout
from pp_robust_se.metering.meters import I, V
from pp_robust_se.numerics.kernel import Floats, Integers, Mask

_PRICE = 16.0  # of a gross error when 1 % of the rows have one
_ROUGH = 0.03, 0.3  # how well a true value is known at best; and that of a screened row
_OUTSIZE = 3.0  # times the sum of all true flows


def name_faults(
    layout: Layout, solution: Solution, estimate: Floats, residual: Floats, marked: Mask
) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return each row's fault, and the words that say more of it. Only `marked` rows have any."""
    fault, words = np.full((2, len(marked)), "", dtype=object)
    if not marked.any():
        return fault, words
    meters, value = layout.meters, solution.frame.readings.value
    fault[marked] = "gross"
    out = marked & (solution.fit.readings.weight == 0)
    evidence = _evidence(layout, solution, estimate, residual, out)
    rows = np.flatnonzero(out)
    wild = abs(evidence.residual[rows]) > WILD
    marker = rows[wild & is_marker(value[rows] / meters.scale[rows])]
    outsize = wild & (abs(value[rows]) > _OUTSIZE * np.nansum(abs(estimate[~out])))
    impossible = np.append(marker, rows[outsize])
    if solution.screened is not None:
        impossible = np.append(impossible, np.flatnonzero(solution.screened))
    fault[impossible], words[impossible] = "implausible", "nothing in the grid could read so"

    rows = np.setdiff1d(rows[np.isfinite(residual[rows])], marker)
    lone = np.zeros(len(marked), dtype=bool)
    lone[rows] = True
    for members, name, reasons in _findings(layout, catalogue(layout), evidence, rows):
        fault[members], words[members] = name, reasons
        lone[members] = len(members) == 1 and name != "zero"
    if lone.sum() > 1:
        pairs = Catalogue.of(layout, [(swapped, swapped.among(layout, np.flatnonzero(lone)))])
        for members, name, reasons in _findings(layout, pairs, evidence, np.flatnonzero(lone)):
            fault[members], words[members] = name, reasons
    _name_whole_phasors(layout, out, fault, words)
    _name_whole_stations(layout, solution, out, fault, words)
    for given, name in solution.faults:
        fault[given] = np.where(marked[given], name, "")
    return fault, words


def _evidence(
    layout: Layout, solution: Solution, estimate: Floats, residual: Floats, out: Mask
) -> Evidence:
    meters, frame = layout.meters, solution.frame
    root = np.sqrt(solution.fit.readings.nominal)
    root = np.where(out & (root == 0), 1 / (meters.std_dev * meters.scale), root)
    scaled, rough = np.nan_to_num(residual) * root, np.full(len(out), _ROUGH[0])
    if solution.screened is not None:
        rough[solution.screened] = _ROUGH[1]
    variance = 1 + (rough * np.nan_to_num(estimate) * root * ~meters.is_angle) ** 2
    if solution.normalized_residual is not None:
        with np.errstate(all="ignore"):
            known = out & (solution.normalized_residual > 0)
            tested = np.maximum((scaled / solution.normalized_residual) ** 2, 1.0)
        # A stale station is a few percent off, so the allowance is only for large errors.
        variance = np.where(known, np.maximum(tested, variance * (abs(scaled) > WILD)), variance)
    if solution.critical is not None:
        variance[solution.critical & ~out] = 0.0
    return Evidence(root, frame.readings.value * root, scaled, variance, ~out)


def _findings(
    layout: Layout, known: Catalogue, evidence: Evidence, rows: Integers
) -> Iterator[tuple[Integers, str, list[str]]]:
    """Yield the rows of each explanation, its name, and the reason for each row."""
    labels, names = Labels.blank(len(evidence.root)), layout.meters.labels
    explain(known.groups, evidence, rows, _PRICE, LENIENCE, labels)
    rows = rows[labels.group[rows] >= 0]
    rows = rows[np.argsort(labels.group[rows], kind="stable")]
    for members in np.split(rows, np.flatnonzero(np.diff(labels.group[rows])) + 1):
        if len(members):
            number = labels.hypothesis[members[0]]
            kind, hypothesis = known.kinds[number], known.hypotheses[number]
            others = [f"row {names[row]}" for row in np.roll(members, -1)]
            yield members, kind.NAME, [kind.reason(hypothesis, other) for other in others]


def _name_whole_phasors(
    layout: Layout, out: Mask, fault: NDArray[Any], words: NDArray[Any]
) -> None:
    """Where both rows of a phasor were rejected, let one's fault name the other's."""
    meters, rows = layout.meters, np.flatnonzero(out)
    rows = rows[meters.is_angle[rows] | np.isin(meters.quantity[rows], (V, I))]
    slot = layout.rows.slot
    named = {slot[row]: row for row in rows if fault[row] != "gross"}
    for row in rows:
        mate = named.get(slot[row] ^ 1)
        if mate is not None and (fault[row] == "gross" or fault[mate] == "zero"):
            fault[row], words[row] = fault[mate], words[mate]


def _name_whole_stations(
    layout: Layout, solution: Solution, out: Mask, fault: NDArray[Any], words: NDArray[Any]
) -> None:
    """Name the stations of which no row is left, unless a factor or a sign explains them."""
    meters = layout.meters
    if np.count_nonzero(out) < station.LEAST_ROWS:
        return
    took_part = (solution.frame.coverage.rows | out) & ~meters.is_forecast
    size = meters.station.max() + 2
    total = np.bincount(meters.station[took_part] + 1, minlength=size)
    unexplained = out & np.isin(fault, ("gross", "implausible"))
    whole = np.bincount(meters.station[unexplained] + 1, minlength=size) == total
    rows = unexplained & (whole & (total >= station.LEAST_ROWS))[meters.station + 1]
    fault[rows], words[rows] = station.NAME, "the meters of its station are off together"
