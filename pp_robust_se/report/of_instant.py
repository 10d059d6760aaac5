"""The report of one instant."""

from __future__ import annotations

import copy

import numpy as np
import pandas as pd

from pp_robust_se.faults.lasting.meter_table import UNITS
from pp_robust_se.grid.branches import Net
from pp_robust_se.numerics.kernel import Floats
from pp_robust_se.report import fixes, of_forecasts, words
from pp_robust_se.report.contents import (
    Chart,
    Contents,
    Table,
    bus_list,
    model_section,
    unchecked,
)
from pp_robust_se.report.digest import RATED
from pp_robust_se.report.page import BLUE, GREEN, ORANGE, RED, numbers, plain
from pp_robust_se.results.result import Result

_POINTS = 3000  # buses in the profile
_BARS = 10


def instant_page(result: Result, net: Net, title: str | None) -> str:
    """Return the HTML."""
    net = copy.copy(net)  # which takes the result tables in place of the user's net
    result.write(net)
    meters, layout = result.measurements, result._layout
    scope = f"One instant, estimated with {result.algorithm}."
    if not result.converged:
        remarks = [fixes.sentence(net, result.failure)]
        contents = Contents(net, scope, [], failure="There is no estimate", remarks=remarks)
        return contents.page(title, meters, np.zeros(0, dtype=np.int64))

    sigmas = abs(meters["residual"].to_numpy()) / layout.meters.std_dev[: len(meters)]
    marked = np.flatnonzero(meters["status"].isin(["bad", "suspect"]))
    model = result.model
    instruments = net.get("res_instrument_est", ())
    found = fixes.ranked(
        fixes.model_fixes(net, model),
        fixes.instrument_fixes(net, instruments) if len(instruments) else [],
        fixes.meter_fixes(net, meters, marked, sigmas, layout.meters.net_bus),
    )
    reading = result._solution.frame.readings.value / layout.meters.scale
    for fix in found:
        if len(fix.rows) == 1 and np.isfinite(estimate := meters["estimate"].iat[fix.rows[0]]):
            value, unit = reading[fix.rows[0]], UNITS[layout.meters.quantity[fix.rows[0]]]
            fix.detail = f"reads {value:.5g} {unit}; the estimate is {estimate:.5g}"
    contents = Contents(net, scope, found, len(marked))
    vm = result.vm_pu.reshape(len(net.bus), -1)
    blank = np.flatnonzero(np.isnan(vm).all(axis=1) & net.bus["in_service"].to_numpy(bool))
    doubtful = net.bus.index.get_indexer(result.doubtful)
    _judge(contents, result, len(blank), len(doubtful))
    if len(marked):
        contents.sections["Readings against the estimate"] = [
            _readings(contents, result, reading, sigmas)
        ]
    contents.sections["Voltages and loadings"] = [
        *_voltages(contents, result),
        *_loadings(contents),
    ]
    if not result._dc:
        extremes = np.fmin.reduce(vm, axis=1), np.fmax.reduce(vm, axis=1)
        contents.note_limits(
            *extremes, [some.to_numpy() for some in _loading_columns(net).values()]
        )
    if result.forecasts is not None:
        of_forecasts.add_instant(contents, result.forecasts)
    contents.sections["Model errors"] = model_section(fixes.model_rows(net, model), result._options)
    note = "Their voltage depends on which of the suspect meters is at fault."
    contents.sections["What nothing checks"] = [
        *unchecked(net, meters),
        *bus_list(net, "Buses in doubt", doubtful, note),
        *bus_list(net, "Buses without an estimate", blank, "They are unobservable or dead."),
    ]
    if result._solution.critical is None:
        words_ = f"{result.algorithm} does not tell which meters are unchecked; ltsr does."
        contents.sections["What nothing checks"].append(words_)
    elif not contents.sections["What nothing checks"]:
        contents.sections["What nothing checks"].append("Every meter is checked by others.")
    return contents.page(title, meters, np.union1d(blank, doubtful))


def _judge(contents: Contents, result: Result, blank: int, doubtful: int) -> None:
    meters, remarks = result.measurements, contents.remarks
    used, tested = int((meters["status"] != "unused").sum()), result._solution.bad is not None
    if result.poor_fit:
        contents.doubt = "The readings fit the grid poorly"
        remarks.append(f"Do not rely on this estimate. {result.poor_fit}")
    elif result.degrees_of_freedom == 0:
        contents.doubt = "No reading is checked by another"
        remarks.append("The estimate fits whatever the meters read, so the fit proves nothing.")
    elif not tested and not contents.fixes:
        contents.doubt = "No meter was tested"
        remarks.append(f"{result.algorithm} made no test for bad data here; ltsr does.")
    elif set(meters["fault"]) == {"", "phase"}:
        remarks.append(
            "The estimate uses each meter on the phase that it fits, and then all agree."
        )
    elif (meters["status"] == "bad").any():
        remarks.append("The estimate leaves the faulty readings out, and the others agree.")
    elif not contents.fixes:
        remarks.append("The readings agree with each other and with the grid model.")
    if result._solution.rescaled:
        contents.doubt = contents.doubt or "The meters do not scatter as declared"
        remarks.append("The std_dev were rescaled to the scatter that the readings show.")
    if doubtful:
        remarks.append(f"The voltage is in doubt at {words.counted(doubtful, 'bus')}.")
    if blank:
        remarks.append(f"There is no estimate at {words.counted(blank, 'bus')}.")
    contents.tiles.append((f"{used:,} of {len(meters):,}", "meters took part"))
    if result._solution.critical is not None:
        contents.tiles.append((f"{meters['critical'].sum():,}", "unchecked meters"))


def _readings(contents: Contents, result: Result, reading: Floats, sigmas: Floats) -> Table:
    estimate, residual = (result.measurements[name].to_numpy() for name in ("estimate", "residual"))
    meters = result._layout.meters
    lines = [
        [
            str(rank),
            words.meter_name(contents.net, row),
            f"{reading[row]:.5g}",
            words.number(estimate[row], ".5g"),
            words.number(residual[row], "+.4g"),
            UNITS[meters.quantity[row]],
            words.number(sigmas[row], ".3g"),
        ]
        for rank, fix in enumerate(contents.fixes, 1)
        for row in fix.rows
    ]
    header = [">No.", "Meter", ">Reading", ">Estimate", ">Error", "Unit", ">Error in std_dev"]
    return Table("", header, lines, contents.faulty)


def _voltages(contents: Contents, result: Result) -> list[Chart]:
    net, dc = contents.net, result._dc
    values = (result.va_degree if dc else result.vm_pu).reshape(len(net.bus), -1)
    if not np.isfinite(values).any():
        return []
    unit = "degrees" if dc else "pu"
    span = f"{np.nanmin(values):.3f} to {np.nanmax(values):.3f}"
    contents.tiles.append((span, f"voltage{' angles' * dc}, {unit}"))
    order = np.argsort(np.fmin.reduce(values, axis=1))[: np.isfinite(values).any(axis=1).sum()]
    places = np.unique(np.linspace(0, len(order) - 1, _POINTS).round().astype(int))
    names = [plain(words.element(net, "bus", bus)) for bus in net.bus.index[order[places]]]
    data = [
        {
            "x": (places + 1).tolist(),
            "y": numbers(column[order[places]], 5),
            "mode": "markers",
            "marker": {"color": color, "size": 6 if len(places) < 200 else 3},
            "name": f"phase {phase}",
            "hovertext": names,
            "hoverinfo": "y+text",
        }
        for column, color, phase in zip(values.T, (BLUE, ORANGE, GREEN), "abc", strict=False)
    ]
    axes = {
        "xaxis": {"title": {"text": "buses, from the lowest"}},
        "yaxis": {"title": {"text": unit}},
    }
    return [Chart("Voltage angles" if dc else "Voltages", {"data": data, "layout": axes})]


def _loading_columns(net: Net) -> dict[str, pd.Series]:
    names = [(table, f"res_{table}{model}_est") for table in RATED for model in ("", "_3ph")]
    return {table: net[name]["loading_percent"] for table, name in names if len(net.get(name, ()))}


def _loadings(contents: Contents) -> list[Chart]:
    net = contents.net
    loaded = [
        (value, table, label)
        for table, loading in _loading_columns(net).items()
        for label, value in loading[np.isfinite(loading)].nlargest(_BARS).items()
    ]
    loaded = sorted(loaded, key=lambda entry: -entry[0])[:_BARS][::-1]
    if not loaded:
        return []
    names = [words.element(net, table, label) for _, table, label in loaded]
    contents.tiles.append((f"{loaded[-1][0]:.0f} %", f"highest loading: {names[-1]}"))
    bars = {
        "type": "bar",
        "orientation": "h",
        "x": numbers([value for value, *_ in loaded], 4),
        "y": [f"{table} {plain(label)}" for _, table, label in loaded],
        "marker": {"color": [RED if value > 100 else BLUE for value, *_ in loaded]},
        "hovertext": [plain(name) for name in names],
        "hoverinfo": "x+text",
    }
    axes = {"xaxis": {"title": {"text": "% of rating"}}, "yaxis": {"automargin": True, "dtick": 1}}
    return [Chart("Highest loadings", {"data": [bars], "layout": axes})]
