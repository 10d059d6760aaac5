"""The report of a series."""

from __future__ import annotations

import numpy as np

from pp_robust_se.faults.lasting.meter_table import UNITS
from pp_robust_se.report import fixes, of_forecasts, words
from pp_robust_se.report.contents import (
    Chart,
    Contents,
    Table,
    bus_list,
    meter_list,
    model_section,
    unchecked,
    voltage_limits,
)
from pp_robust_se.report.digest import Digest
from pp_robust_se.report.fixes import Fix
from pp_robust_se.report.time_charts import TimeCharts

_CHARTED = 60  # meters
_EXTREMES = 5
_TOO_NOISY = 1.4  # the typical meter's scatter over its std_dev
_OFTEN_ABSENT = 0.9  # availability, over the typical one of its quantity


def series_fixes(digest: Digest) -> list[Fix]:
    """Rank the faults: those that still last come first, then by their size and duration."""
    net, found, index = digest.net, digest.meters, digest.index
    table, (first, last) = found.table, found.span.T
    rivals = [row for rows in found.rivals.values() for row in rows if not table["fault"].iat[row]]
    rows = np.setdiff1d(np.flatnonzero(table["status"].isin(["bad", "suspect"])), rivals)
    harm = np.log1p(found.size) * (last - first + 1) / digest.length
    lasts = last >= digest.length - digest.sample.stride
    meters = fixes.meter_fixes(net, table, rows, harm + 100 * lasts, digest.problem.meters.net_bus)
    for fix in meters:
        row = fix.rows[0]
        if not lasts[row]:
            fix.detail = words.period(index[first[row]], index[last[row]])
        else:
            fix.detail = f"since {words.moment(index[first[row]])}" if first[row] else "throughout"
        if np.isfinite(factor := table["factor"].iat[row]) and factor != -1:
            fix.finding += f" A factor of {float(f'{factor:.3g}'):g} would mend it."
        elif np.isfinite(offset := table["offset"].iat[row]):
            unit = UNITS[digest.problem.meters.quantity[row]]
            fix.finding += f" An offset of {offset:+.3g} {unit} would mend it."
        if len(others := found.rivals.get(row, ())):
            names = ", ".join(words.meter_name(net, other) for other in others[:3])
            names += f" or {len(others) - 3} more" * (len(others) > 3)
            fix.finding += f" The fault may instead be in {names}."
    ending = list(index[digest.sample.frames.position.max(initial=0) :])
    return fixes.ranked(fixes.model_fixes(net, digest.model, digest.length, ending), meters)


def series_page(digest: Digest, title: str | None) -> str:
    """Return the HTML."""
    net, index, table = digest.net, digest.index, digest.meters.table
    scope = f"{words.counted(digest.length, 'instant')}: {words.period(index[0], index[-1])}"
    if (zone := getattr(index, "tz", None)) is not None:
        scope += f" ({zone})"
    faulty = int((table["fault"] != "").sum())
    contents = Contents(net, f"{scope}.", series_fixes(digest), faulty)
    charts = TimeCharts(digest)
    contents.axes = charts.axes
    _judge(contents, digest)
    if readings := _readings(contents, digest, charts):
        contents.sections["Readings against the estimate"] = readings
    if digest.estimated:
        contents.sections["Voltages and loadings"] = _states(contents, digest, charts)
    if (forecasts := digest.problem.meters.forecasts) is not None:
        of_forecasts.add_series(contents, digest.contradicted, len(forecasts.signs))
    contents.sections["Model errors"] = model_section(
        fixes.model_rows(net, digest.model), digest.problem.options
    )
    never = digest.blank.reshape(len(net.bus), -1).min(axis=1) == digest.estimated
    blind = np.flatnonzero(never & net.bus["in_service"].to_numpy(bool) & (digest.estimated > 0))
    contents.sections["What nothing checks"] = [
        *unchecked(net, table),
        *bus_list(net, "Buses without an estimate", blind, "They are unobservable or dead."),
    ] or ["Every meter is checked by others." if digest.meters.tested else "No meter was tested."]
    contents.sections["Gaps and rejections"] = _gaps(digest, charts)
    return contents.page(title, table, blind)


def _judge(contents: Contents, digest: Digest) -> None:
    table, remarks = digest.meters.table, contents.remarks
    failed = digest.length - digest.estimated
    if not digest.estimated:
        contents.failure = "No instant could be estimated"
    elif digest.meters.noise > _TOO_NOISY:
        contents.doubt = "The meters scatter more than declared"
        remarks.append(
            f"The typical meter scatters {digest.meters.noise:.1f} times as much as its std_dev "
            "says. Raise the std_dev, or look for a cause that all meters share."
        )
    elif not digest.meters.tested:
        contents.doubt = "No meter was tested"
        remarks.append("No instant has enough readings for one meter to check another.")
    elif contents.fixes:
        remarks.append("The series shows no lasting fault in the other meters.")
    else:
        remarks.append("The series shows no lasting fault in any meter that others check.")
    if contents.fixes and digest.problem.options.model == "dc":
        remarks.append("The DC model's own errors are steady too, and pass for faults of meters.")
    if digest.poor > 0.01 * digest.length:
        contents.doubt = contents.doubt or "The readings often fit the grid poorly"
        remarks.append(f"The fit is poor at {words.counted(digest.poor, 'instant')}.")
    if failed:
        contents.doubt = contents.doubt or "No fault found, but some instants have no estimate"
        remarks.append(f"There is no estimate at {words.counted(failed, 'instant')}.")
    if digest.interrupted:
        remarks.append("The run was interrupted.")
    contents.tiles += [
        (f"{digest.estimated:,} of {digest.length:,}", "instants estimated"),
        (f"{100 * table['availability'].mean():.1f} %", f"received, of {len(table):,} meters"),
        (f"{table['critical'].sum():,}", "unchecked meters"),
    ]


def _readings(contents: Contents, digest: Digest, charts: TimeCharts) -> list[Chart | Table | str]:
    net, estimates = digest.net, digest.meters.estimates
    # Each entry's first meter has its chart before any entry's second.
    rows = [
        (turn, rank, row)
        for rank, fix in enumerate(contents.fixes, 1)
        for turn, row in enumerate(fix.rows)
        if row in estimates
    ]
    parts: list[Chart | Table | str] = [
        Chart(
            f"{rank}. {words.meter_name(net, row)}",
            charts.meter(row),
            words.meter_place(net, row),
            rank,
        )
        for _, rank, row in sorted(sorted(rows)[:_CHARTED], key=lambda entry: entry[1])
    ]
    if parts and (stride := digest.sample.stride) > 1:
        parts.insert(0, f"The curves show one instant in {stride}. The fault's time is shaded.")
    if len(rows) > _CHARTED:
        parts.append(f"{words.counted(len(rows) - _CHARTED, 'more meter')} are not drawn.")
    return parts


def _states(contents: Contents, digest: Digest, charts: TimeCharts) -> list[Chart | Table | str]:
    net, index = digest.net, digest.index
    lines = []
    for peaks, sign, word in ((digest.low, -1, "lowest"), (digest.high, 1, "highest")):
        for column in peaks.largest(_EXTREMES):
            bus = digest.buses.get_level_values(0)[column]
            value, when = sign * peaks.value[column], words.moment(index[peaks.instant[column]])
            lines.append([word, charts.bus(column), f"{value:.4f}", voltage_limits(net, bus), when])
    parts: list[Chart | Table | str] = []
    tables: list[Chart | Table | str] = []
    if lines and digest.problem.options.model != "dc":
        span = f"{-digest.low.value.max():.3f} to {digest.high.value.max():.3f}"
        contents.tiles.append((span, "voltages, pu"))
        low, high = (
            p.value.reshape(len(net.bus), -1).max(axis=1) for p in (digest.low, digest.high)
        )
        contents.note_limits(-low, high, [peaks.value for peaks in digest.loading.values()])
        parts.append(Chart("Lowest and highest voltage", charts.voltages()))
        tables.append(Table("Extreme voltages", ["", "Bus", ">pu", "Limits", "When"], lines))
    loaded = [
        (peaks.value[at], words.element(net, table, net[table].index[at]), peaks.instant[at])
        for table, peaks in digest.loading.items()
        for at in peaks.largest(2 * _EXTREMES)
    ]
    if loaded := sorted(loaded, reverse=True)[: 2 * _EXTREMES]:
        contents.tiles.append((f"{loaded[0][0]:.0f} %", "highest loading"))
        parts.append(Chart("Highest loading", charts.loadings()))
        lines = [[name, f"{value:.1f}", words.moment(index[at])] for value, name, at in loaded]
        tables.append(Table("Most loaded branches", ["Branch", ">% of rating", "When"], lines))
    return parts + tables


def _gaps(digest: Digest, charts: TimeCharts) -> list[Chart | Table | str]:
    net, table = digest.net, digest.meters.table
    parts: list[Chart | Table | str] = [Chart("Rejected readings at an instant", charts.rejected())]
    share = table["availability"]
    usual = share.groupby(digest.problem.meters.quantity[: len(share)]).transform("median")
    rows = np.flatnonzero((share < _OFTEN_ABSENT * usual) & (share > 0))
    rows = rows[np.argsort(share.to_numpy()[rows], kind="stable")]
    received = [f"{100 * value:.1f} %" for value in share.iloc[rows]]
    parts += meter_list(net, "Meters that are often absent", rows, "", Received=received)
    if digest.causes:
        lines = [
            [words.moment(digest.index[first]), f"{count:,}", cause.split("Error: ", 1)[-1]]
            for cause, (first, count) in digest.causes.items()
        ]
        parts.append(Table("Instants without an estimate", ["First", ">Instants", "Why"], lines))
    return parts
