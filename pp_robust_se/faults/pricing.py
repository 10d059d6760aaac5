"""The cheapest way to explain some rejected rows.

A gross error costs one `price`, and a surcharge if it is huge. A group of rows that fits one of its
hypotheses (see `kinds`) costs one price for all, plus that of the hypothesis and its misfit.
"""

from __future__ import annotations

from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple

import numpy as np

from pp_robust_se.faults.kinds import KINDS
from pp_robust_se.faults.kinds.base import Family, Hypothesis
from pp_robust_se.faults.tuning import (
    AGAINST_THE_NET,
    ANGLE_SWING,
    CONTRADICTED,
    INDISPENSABLE,
    LEGIBLE,
    NEAR_ZERO,
    STEADY_VOLTAGE,
    USUAL_ERROR,
    USUAL_VALUE,
)
from pp_robust_se.metering.injections import EMPTY
from pp_robust_se.metering.layout import Layout, per_layout
from pp_robust_se.metering.meters import P, Q, V
from pp_robust_se.numerics.kernel import (
    Floats,
    Indices,
    Integers,
    Mask,
    as_indices,
    kernel,
    lean_helper,
)

_PRICE, _GAIN, _SHIFT, _NOISE, _DRIFT, _EXCHANGE, _WITNESSES = range(len(Hypothesis._fields))
UNLISTED, _FREE = -2, -1


class Groups(NamedTuple):
    """The groups of rows that can fail together, for the kernels."""

    start: Indices  # of each group in `member`
    member: Indices
    row_start: Indices  # of each row in `of_row`
    of_row: Indices
    span: Indices  # (groups, 2): each one's first hypothesis, and the one after its last
    hypotheses: Floats  # (hypotheses, fields of Hypothesis)
    mobility: Floats  # per row: the share of a drift that it follows; negative for an angle
    usual: Floats  # (rows, 2): the range that the net's elements suggest; each end is 0 or infinite


class Catalogue(NamedTuple):
    """Everything that can go wrong with the meters of one layout."""

    groups: Groups
    hypotheses: list[Hypothesis]
    kinds: list[ModuleType]  # of each hypothesis

    @classmethod
    def of(cls, layout: Layout, families: Sequence[tuple[ModuleType, Family]]) -> Catalogue:
        """Lay out the families of some kinds."""
        hypotheses = [one for _, family in families for one in family.hypotheses]
        kinds = [kind for kind, family in families for _ in family.hypotheses]
        ends = np.cumsum([0, *(len(family.hypotheses) for _, family in families)])
        counts = [len(family.sizes) for _, family in families]
        span = np.repeat(np.column_stack([ends[:-1], ends[1:]]), counts, axis=0)
        sizes = np.concatenate([family.sizes for _, family in families])
        member = np.concatenate([family.rows for _, family in families])
        of_row = np.repeat(np.arange(len(sizes)), sizes)[np.argsort(member, kind="stable")]
        meters = layout.meters
        row_start = np.append(0, np.bincount(member, minlength=len(meters)).cumsum())
        mobility = np.where(meters.quantity == V, STEADY_VOLTAGE, 1.0 - 2 * meters.is_angle)
        groups = Groups(
            start=as_indices(np.append(0, sizes.cumsum())),
            member=as_indices(member),
            row_start=as_indices(row_start),
            of_row=as_indices(of_row),
            span=as_indices(span),
            hypotheses=np.array(hypotheses, dtype=float),
            mobility=mobility,
            usual=_usual(layout),
        )
        return cls(groups, hypotheses, kinds)


@per_layout
def _usual(layout: Layout) -> Floats:
    """Loads draw, generators feed, and a bus with neither does nothing, unless most are so."""
    meters, parts, n_buses = layout.meters, layout.injections, len(layout.network.bus_node)
    signs = np.sign(parts.nominal.real)
    agreed = np.trunc(
        np.bincount(parts.bus, signs, n_buses) / np.bincount(parts.bus, minlength=n_buses).clip(1)
    )
    is_empty = np.bincount(parts.bus, parts.kind != EMPTY, n_buses) == 0
    is_power = (meters.table == 0) & np.isin(meters.quantity, (P, Q))
    idle = is_power & is_empty[meters.bus]
    idle &= 2 * idle.sum() < is_power.sum() and not layout.includes_shunts
    sign = np.where(is_power & (meters.quantity == P), agreed[meters.bus], 0.0)
    return np.where(np.column_stack([sign > 0, sign < 0]) | idle[:, None], 0.0, [-np.inf, np.inf])


@per_layout
def catalogue(layout: Layout) -> Catalogue:
    """Return the catalogue of all kinds."""
    return Catalogue.of(layout, [(kind, one) for kind in KINDS for one in kind.families(layout)])


class Evidence(NamedTuple):
    """Every row of a fit, in its own standard deviations."""

    root: Floats  # 1 / std_dev; zero for a row that takes no part
    reading: Floats
    residual: Floats
    sensitivity: Floats  # the variance of `residual`
    inside: Mask


class Labels(NamedTuple):
    """For each row, the group and the hypothesis that explain it; negative where none does."""

    group: Integers
    hypothesis: Integers
    saving: Floats  # against gross errors in all rows of that group

    @classmethod
    def blank(cls, n_rows: int) -> Labels:
        """Make room."""
        return cls(np.full(n_rows, UNLISTED), np.full(n_rows, _FREE), np.zeros(n_rows))


@lean_helper
def surcharge(error: float) -> float:
    """Return the extra price of an unusually large gross error.

    Its likelihood is taken to fall with the square of its size. Without this, one bad voltage is
    as well explained by a few absurd flows.
    """
    return 4 * np.log(abs(error) / USUAL_ERROR) if abs(error) > USUAL_ERROR else 0.0


@lean_helper
def _unusualness(value: float, low: float, high: float) -> float:
    return AGAINST_THE_NET * min(max(max(low - value, value - high) / LEGIBLE - 0.5, 0.0), 1.0)


@lean_helper
def _outlandishness(reading: float, truth: float, low: float, high: float) -> float:
    """Return how much less likely a true value is than the reading would be."""
    ratio = np.log(max(abs(truth), USUAL_VALUE) / max(abs(reading), USUAL_VALUE))
    against = _unusualness(truth, low, high) - _unusualness(reading, low, high)
    return against + 2 * np.sign(ratio) * max(abs(ratio) - np.log(2.0), 0.0)


@lean_helper
def _cost(groups: Groups, group: int, number: int, evidence: Evidence, ceiling: float) -> float:
    """Return the price and misfit of one hypothesis, or infinity as soon as it passes `ceiling`."""
    root, reading, residual, sensitivity, inside = evidence
    first, end = groups.start[group], groups.start[group + 1]
    own = groups.hypotheses[number]
    gain, total, witnesses = own[_GAIN], own[_PRICE], 0
    hidden, share = 0.0, 1.0
    for p in range(first, end):
        row = groups.member[p]
        source = groups.member[p + 1 if p + 1 < end else first] if own[_EXCHANGE] else row
        if root[row] == 0 or inside[row]:
            continue
        if root[source] == 0 or inside[source]:
            return np.inf
        ratio = root[row] / root[source]
        truth = (reading[source] - residual[source]) * ratio
        misfit = abs(reading[row] - gain * truth) - own[_SHIFT] * root[row]
        size = truth * groups.mobility[row] if groups.mobility[row] > 0 else ANGLE_SWING * root[row]
        if gain == 0 and groups.mobility[row] < 0:
            continue  # a dead channel has no angle
        spread = own[_NOISE] ** 2 + (own[_DRIFT] * size) ** 2
        slope = (gain * ratio) ** 2
        total += misfit**2 / (slope * sensitivity[source] + spread)
        if total > ceiling + 30 * (end - first):
            return np.inf
        if gain != 0:
            # A vague true value makes a spread cheaper, but the rows of a group share their doubt.
            total += np.log(slope + spread / np.sqrt(sensitivity[source]))
        elif groups.mobility[row] == 1:
            hidden += 2 * np.log(max(abs(truth) / NEAR_ZERO, 1.0))
        elif own[_NOISE] < 1:
            share = 0.5  # beside a voltage of exactly zero, flows of exactly zero are no surprise
        legible = gain == 0 or abs(gain) == 1 or abs(reading[row]) > LEGIBLE * gain
        witnesses += legible and residual[row] ** 2 > CONTRADICTED * sensitivity[row]
    return total + share * hidden if witnesses >= own[_WITNESSES] else np.inf


@lean_helper
def _offer(
    groups: Groups, group: int, row: int, evidence: Evidence, price: float, listed: Integers
) -> tuple[float, int]:
    """Return the most that a group's hypotheses save, and which. Only its first row asks."""
    worth, count = -price, 0
    for p in range(groups.start[group], groups.start[group + 1]):
        other = groups.member[p]
        if evidence.root[other] == 0:
            continue
        if evidence.inside[other]:
            if evidence.sensitivity[other] > INDISPENSABLE:
                return 0.0, -1
            worth -= price / 4  # since it is wrong too, and steers the fit
        elif listed[other] == UNLISTED or (count == 0 and other != row):
            return 0.0, -1
        else:
            worth, count = worth + price + surcharge(evidence.residual[other]), count + 1
    if count < min(groups.start[group + 1] - groups.start[group], 3):
        return 0.0, -1
    least, best = np.inf, -1
    for number in range(groups.span[group, 0], groups.span[group, 1]):
        cost = _cost(groups, group, number, evidence, min(least, worth))
        if cost < least:
            least, best = cost, number
    return worth - max(least, -price / 2), best  # no fault is free


@kernel
def explain(
    groups: Groups, evidence: Evidence, rows: Integers, price: float, lenience: float, out: Labels
) -> tuple[float, int]:
    """Label the rejected ones among `rows`, taking the groups that save most first.

    Returns their cost beyond one price for each fault, and the number of faults. `out.group` must
    be blank outside `rows`.
    """
    room, extra, faults = 0, 0.0, 0
    for row in rows:
        out.group[row], out.hypothesis[row], out.saving[row] = _FREE, _FREE, 0.0
        if not evidence.inside[row]:
            room += groups.row_start[row + 1] - groups.row_start[row]
            reading, residual = evidence.reading[row], evidence.residual[row]
            low, high = groups.usual[row, 0], groups.usual[row, 1]
            extra += surcharge(residual) + _outlandishness(reading, reading - residual, low, high)
            faults += 1
    savings, offers, count = np.empty(room), np.empty((room, 2), dtype=np.int64), 0
    for row in rows:
        if not evidence.inside[row]:
            for p in range(groups.row_start[row], groups.row_start[row + 1]):
                saving, best = _offer(groups, groups.of_row[p], row, evidence, price, out.group)
                if best >= 0 and saving + lenience > 0:
                    savings[count], offers[count, 0], offers[count, 1] = (
                        saving,
                        groups.of_row[p],
                        best,
                    )
                    count += 1
    for _ in range(count):
        k = np.argmax(savings[:count])
        saving, group, size, taken = savings[k], offers[k, 0], 0, False
        savings[k] = -np.inf
        for p in range(groups.start[group], groups.start[group + 1]):
            taken |= out.group[groups.member[p]] >= 0
        if taken:
            continue
        for p in range(groups.start[group], groups.start[group + 1]):
            row = groups.member[p]
            if evidence.root[row] > 0 and not evidence.inside[row]:
                out.group[row], out.hypothesis[row], out.saving[row] = group, offers[k, 1], saving
                size += 1
        if size:
            extra, faults = extra - saving + (size - 1) * price, faults - (size - 1)
    return extra, faults


@lean_helper
def unlist(labels: Labels, rows: Integers) -> None:
    """Make labels blank again."""
    for row in rows:
        labels.group[row] = UNLISTED
