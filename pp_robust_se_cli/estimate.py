"""``pp-robust-se estimate``: one instant, with a summary to act on."""

from __future__ import annotations

import re
from argparse import Namespace
from collections.abc import Iterator
from math import inf
from typing import Any

import pandas as pd
from scipy import special

import pp_robust_se as rse
from pp_robust_se.faults.kinds import ADVICE
from pp_robust_se.grid.facts import SHUNT_DEVICES
from pp_robust_se.report.fixes import setting
from pp_robust_se.report.of_forecasts import kinds
from pp_robust_se.report.of_instant import instant_page
from pp_robust_se_cli import text
from pp_robust_se_cli.inputs import looks_for_bad_data, make_estimator, read_metered_case
from pp_robust_se_cli.outputs import Outputs

_ELEMENTS: tuple[str, ...] = ("bus", "line", "trafo", "trafo3w", "impedance", "switch", "shunt")
_ELEMENTS += ("load", "sgen", "gen", "storage", "ext_grid", "forecast")
_ELEMENTS += ("tcsc", "dcline", *SHUNT_DEVICES)
_TABLES = {name: f"res_{name}_est" for name in (*_ELEMENTS, "measurement", "instrument", "model")}
_TABLES |= {f"{name}_3ph": f"res_{name}_3ph_est" for name in ("bus", "line", "trafo")}
_POOR = 0.001  # the chance of so large an objective with sound readings


def run(args: Namespace) -> int:
    """Estimate, write the tables, and print the summary."""
    with Outputs(args, _TABLES.values(), report=True) as outputs:
        net = read_metered_case(args)
        result = make_estimator(net, args, "ltsr").run()
        if not result.converged:
            raise rse.EstimationError(
                f"{result.algorithm} did not converge to a credible state in {result.iterations} "
                "iterations. See the warning above, or allow more with -o maximum_iterations=N."
            )
        result.write(net)
        for element, name in _TABLES.items():
            if len(net.get(name, ())):
                outputs.add_table(name, _named(net, element))
        if args.out is not None:
            outputs.add_report(instant_page(result, net, args.case))
        if args.plot:
            _draw(net, outputs.new_figure(13, 7), _quantity(args))
        sections = [_overview(net, result, args), *_findings(net, result, args)]
    print(*sections, outputs.summary(), sep="\n\n")
    return 0


def _named(net: Any, element: str) -> pd.DataFrame:
    """Return a result table with its elements' names, so that it can be read on its own."""
    results = net[_TABLES[element]]
    if element in ("instrument", "model", "forecast"):
        return results
    own = (
        net[element]
        if element == "measurement"
        else net[element.removesuffix("_3ph")].filter(["name", "branch_row"])
    )
    return own.drop(columns=results.columns, errors="ignore").join(results)


def _quantity(args: Namespace) -> str:
    """Return the column that describes the state: the DC model has only angles."""
    return "va_degree" if dict(args.option).get("model") == "dc" else "vm_pu"


def _draw(net: Any, figure: Any, quantity: str) -> None:
    axes = figure.subplot_mosaic([["grid", "residuals"], ["grid", "profile"]])
    rse.plot.grid(net, axes["grid"])
    rse.plot.residuals(net, axes["residuals"])
    rse.plot.voltage_profile(net, axes["profile"], quantity=quantity)


def _state(net: Any, args: Namespace) -> pd.Series:
    """Return the quantity at each bus, or at each of its phases."""
    if not len(table := net.get("res_bus_3ph_est", ())):
        return net.res_bus_est[_quantity(args)]
    places = [f"{bus}, phase {phase}" for bus in table.index for phase in "abc"]
    magnitudes = table[[f"vm_{phase}_pu" for phase in "abc"]].to_numpy()
    return pd.Series(magnitudes.ravel(), places, name="vm_pu")


def _overview(net: Any, result: rse.Result, args: Namespace) -> str:
    counts, state = result.measurements["status"].value_counts(), _state(net, args)
    known = state.notna().to_numpy().reshape(len(net.bus), -1).all(axis=1)
    unit = "pu" if state.name == "vm_pu" else "degrees"
    lines = [
        f"{result.algorithm} on {args.case}: converged in "
        f"{text.counted(result.iterations, 'iteration')}",
        f"Fit: {_fit(result)}",
        f"Meters: {', '.join(f'{number} {status}' for status, number in counts.items())}",
    ]
    if state.notna().any():
        lines.append(
            f"Voltages: from {state.min():.4f} {unit} (bus {state.idxmin()}) "
            f"to {state.max():.4f} {unit} (bus {state.idxmax()}) "
            f"at {text.counted(known.sum(), 'bus')}"
        )
    if len(blank := net.bus.index[~known & net.bus["in_service"]]):
        buses = f"{text.counted(len(blank), 'bus')}: {text.some(blank, args.top)}"
        lines.append(f"No estimate, as unobservable or dead, at {buses}")
    return "\n".join(lines)


def _fit(result: rse.Result) -> str:
    freedom, words = result.degrees_of_freedom, f"objective {result.objective:.6g}"
    if result.poor_fit:
        return (
            f"{words}{f' on {freedom} degrees of freedom' * bool(freedom)} (POOR: see the warning)"
        )
    if freedom is None:
        return words
    if freedom <= 0:
        return f"{words}; no reading is redundant, so the fit proves nothing"
    poor = special.chdtrc(freedom, result.objective) < _POOR
    verdict = "POOR: errors remain, or std_dev is too small" if poor else "good"
    return f"{words} on {freedom} degrees of freedom ({verdict})"


def _findings(net: Any, result: rse.Result, args: Namespace) -> Iterator[str]:
    rows, top = _named(net, "measurement"), args.top
    rows["sigmas"] = (rows["residual"] / rows["std_dev"]).abs()
    worst_first = rows.sort_values("sigmas", ascending=False, kind="stable")
    yield from _model_findings(net, result.model, top)
    if len(net.get("res_instrument_est", ())):
        yield _instruments(net, top)
    for status, title in (
        ("bad", "Rejected meters (error: reading less estimate)"),
        ("suspect", "Suspect meters (an error is among them, but the data cannot say where)"),
    ):
        if len(marked := worst_first[worst_first["status"] == status]):
            yield f"{title}: {len(marked)}\n{_errors(net, marked, top)}"
    if result.doubtful:
        buses = f"{text.counted(len(result.doubtful), 'bus')}: {text.some(result.doubtful, top)}"
        yield f"The voltage depends on which suspect is at fault, at {buses}"
    if len(faulty := worst_first[worst_first["status"] == "bad"]):
        yield "\n".join(["What to check:", *_advice(faulty, top)])
    if result.forecasts is not None:
        yield from _forecasts(result.forecasts, top)
    for reason, unused in rows[rows["status"] == "unused"].groupby("reason"):
        yield f"Unused meters ({reason}): {text.some(text.meter_names(unused), top)}"
    tested = looks_for_bad_data(result.algorithm, args)
    if len(critical := rows[rows["critical"]]):
        yield (
            f"Unchecked meters (critical: an error in them cannot be detected): {len(critical)}\n"
            f"  {text.some(text.meter_names(critical), top)}"
        )
    elif rows["normalized_residual"].notna().any() or result.algorithm == "gram":
        yield "Unchecked meters: none is critical."
    if sets := rows["critical_set"].nunique():
        yield f"Critical sets: {sets}; 'pp-robust-se analyze' lists them."
    if not tested and result.degrees_of_freedom != 0:
        yield f"{result.algorithm} made no test for bad data here; --algorithm ltsr does."


def _forecasts(table: pd.DataFrame, top: int) -> Iterator[str]:
    listed = text.table(["kind", ">elements", ">factors"], kinds(table), top)
    yield f"Forecasts: {(table['status'] != 'unused').sum()}\n{listed}"
    wrong = table[table["status"].isin(["contradicted", "suspect"])].sort_values("status")
    lines = [
        [
            f"{row.element_type} {row.element}",
            f"{row.p_forecast_mw:.4g}",
            f"{row.p_mw:.4g}",
            row.status,
        ]
        for row in wrong.itertuples()
    ]
    if lines:
        listed = text.table(["element", ">forecast MW", ">estimate MW", "status"], lines, top)
        yield f"Forecasts that the meters contradict: {len(lines)}\n{listed}"


def _model_findings(net: Any, model: pd.DataFrame, top: int) -> Iterator[str]:
    header = ["element", "parameter", ">in the model", ">estimated", "status"]
    is_error = model["status"].isin(["wrong", "suspect"])
    for title, rows in (("Errors of the model", model[is_error]), ("Taps", model[~is_error])):
        lines = [
            [
                text.element(net, row.element_type, row.element),
                row.parameter,
                setting(row.parameter, row.modelled),
                setting(row.parameter, row.estimated)
                + f" +/- {row.std_dev:.2g}" * (0 < row.std_dev < inf),
                row.status,
            ]
            for row in rows.itertuples()
        ]
        if lines:
            yield f"{title}: {len(lines)}\n{text.table(header, lines, top)}"


def _errors(net: Any, rows: pd.DataFrame, top: int) -> str:
    lines = [
        [
            name,
            text.meter_place(net, row),
            f"{row.value:.5g}",
            f"{row.estimate:.5g}",
            f"{row.residual:+.4g}",
            text.unit(row),
            f"{row.sigmas:.1f}" if row.sigmas < 1e6 else f"{row.sigmas:.1e}",
            row.fault,
        ]
        for name, row in zip(text.meter_names(rows), rows.itertuples(), strict=True)
    ]
    header = ["name", "meter", ">reading", ">estimate", ">error", "unit", ">sigmas", "fault"]
    return text.table(header, lines, top)


def _advice(rows: pd.DataFrame, top: int) -> Iterator[str]:
    names = pd.Series(list(text.meter_names(rows)), "row " + rows.index.astype(str)).to_dict()
    for fault, group in rows.groupby("fault", sort=False):
        yield f"  {fault}: {ADVICE.get(fault, ADVICE['gross'])}"
        for reason, alike in list(group.groupby("reason", sort=False))[: top or None]:
            words = re.sub(r"row \S+$", lambda row: str(names.get(row[0], row[0])), reason)
            yield f"    {text.some(text.meter_names(alike), top)}: {text.printable(words)}"


def _instruments(net: Any, top: int) -> str:
    table = net.res_instrument_est
    marked = table[table["status"].isin(["bad", "suspect"])]
    if not len(marked):
        return "Instruments at fault: none."
    lines = []
    for row in marked.sort_values("statistic", ascending=False).itertuples():
        where = f"{row.kind.upper()} at bus {row.bus}"
        if row.element_type != "bus" and pd.notna(row.element):
            where += f", {text.element(net, row.element_type, row.element, row.side)}"
        errors = []
        if pd.notna(percent := row.error_percent):
            errors.append(f"reads {abs(percent):.1f} % {'high' if percent > 0 else 'low'}")
        if pd.notna(row.phase_error_degree):
            errors.append(f"{row.phase_error_degree:+.1f} degrees out of phase")
        name = f" ({row.name})" if pd.notna(row.name) and row.name != "" else ""
        lines.append([where + name, ", ".join(errors), row.status, f"{row.statistic:.1f}"])
    listed = text.table(["instrument", "error", "status", ">sigmas"], lines, top)
    return f"Instruments at fault: {len(marked)}\n{listed}"
