"""The ranked list of what to fix."""

from __future__ import annotations

import re
from collections.abc import Container
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pp_robust_se.faults.kinds import ADVICE
from pp_robust_se.grid.branches import Net
from pp_robust_se.numerics.kernel import Floats, Integers
from pp_robust_se.report import words

LISTED = 1000  # meters
_PASSING = 0.05  # of a series
_GROUP = "check it together with the other suspects near it; one more meter there would decide"
_STATES = {"closed": ("open", "closed"), "in_service": ("out of service", "in service")}
_CHANGING = (*_STATES, "tap_pos", "step")


@dataclass
class Fix:
    """One entry of the list."""

    subject: str
    place: str
    status: str  # "bad", "wrong" or "suspect"
    kind: str
    finding: str
    advice: str
    detail: str = ""  # when it was, or what was read
    rows: list[int] = field(default_factory=list)  # positions in net.measurement
    element: tuple[str, Any] | None = None  # to ring in the drawing


def ranked(*groups: list[Fix]) -> list[Fix]:
    """Put what is certain before what is suspected, and otherwise keep the order."""
    return sorted((fix for group in groups for fix in group), key=lambda f: f.status == "suspect")


def meter_fixes(
    net: Net, table: pd.DataFrame, rows: Integers, harm: Floats, bus: Integers
) -> list[Fix]:
    """List some rows of a table with ``status``, ``fault`` and ``reason``, the most harmful first.

    The meters of a station that failed as a whole make one entry, as do those on a wrong phase.
    """
    status, fault, reason = (table[name].to_numpy() for name in ("status", "fault", "reason"))
    order = np.lexsort((-np.nan_to_num(harm[rows]), status[rows] == "suspect"))
    stations: dict[str, Fix] = {}
    fixes = []
    for row in rows[order][:LISTED].tolist():
        kind, finding = fault[row] or "gross", sentence(net, reason[row])
        advice = ADVICE.get(kind, ADVICE["gross"])
        fix = Fix(
            words.meter_name(net, row),
            words.meter_place(net, row),
            status[row],
            fault[row] or "suspect",
            finding,
            sentence(net, _GROUP if "one of a group" in reason[row] else advice),
            rows=[row],
        )
        if kind == "station":
            name = words.given(net.measurement.iloc[row].get("station"))
            name = name or words.element(net, "bus", net.bus.index[bus[row]])
            if name in stations:
                stations[name].rows.append(row)
                stations[name].place = words.counted(len(stations[name].rows), "meter")
                continue
            fix.subject, stations[name] = f"The station at {name}", fix
        elif kind == "phase":
            place = fix.place.split(" at ", 1)[1]
            if place in stations:
                stations[place].rows.append(row)
                continue
            fix.place, stations[place] = f"Recorded at {place}", fix
        fixes.append(fix)
    return fixes


def model_fixes(
    net: Net, model: pd.DataFrame, length: int = 1, ending: Container[Any] = ()
) -> list[Fix]:
    """List each element that the net has wrong, by its latest finding.

    In a series of some `length`, a passing suspicion is left to the table of the model's errors.
    A finding still lasts if it holds until one of the instants of the `ending`.
    """
    fixes: list[Fix] = []
    found = model[model["status"].isin(["wrong", "suspect"])]
    for _, spells in found.groupby(["element_type", "element", "parameter"], sort=False):
        sure = spells[spells["status"] == "wrong"]
        instants = spells["instants"].sum() if "instants" in spells else 1
        if len(fixes) == LISTED or (not len(sure) and instants < _PASSING * length):
            continue
        (row,) = (sure if len(sure) else spells).tail(1).itertuples()
        place = words.element(net, row.element_type, row.element)
        value = setting(row.parameter, row.estimated)
        change = f"it {value}" if row.parameter in _STATES else f"{row.parameter} to {value}"
        fix = Fix(
            place[0].upper() + place[1:],
            "in the grid model",
            row.status,
            "model",
            sentence(net, row.reason),
            f"Confirm this on site, and set {change} in the model.",
            element=(row.element_type, row.element),
        )
        if hasattr(row, "since"):
            fix.detail = words.period(spells["since"].iloc[0], spells["until"].iloc[-1])
            fix.detail += f", in {len(spells):,} spells" * (len(spells) > 1)
            if row.parameter in _CHANGING and spells["until"].iloc[-1] not in ending:
                column = f"{row.element_type}.{row.element}.{row.parameter}"
                fix.advice = (
                    "It has ended, so leave the model as it is. Confirm it in the operating log, "
                    f"and give the series a column {column}."
                )
        fixes.append(fix)
    return fixes


def model_rows(net: Net, model: pd.DataFrame) -> list[list[str]]:
    """Return element, parameter, the net's value, the estimate, status and period of each row."""
    return [
        [
            words.element(net, row.element_type, row.element),
            row.parameter,
            setting(row.parameter, row.modelled),
            setting(row.parameter, row.estimated)
            + (f" ± {row.std_dev:.2g}" if row.std_dev > 0 else ""),
            row.status,
            words.period(row.since, row.until) if hasattr(row, "since") else "",
        ]
        for row in model.head(LISTED).itertuples()
    ]


def instrument_fixes(net: Net, instruments: pd.DataFrame) -> list[Fix]:
    """List the faulty voltage and current transformers."""
    fixes = []
    marked = instruments[instruments["status"].isin(["bad", "suspect"])]
    for row in marked.nlargest(LISTED, "statistic", keep="all").itertuples():
        place = f"{row.kind.upper()} at {words.element(net, 'bus', row.bus)}"
        if row.element_type != "bus" and pd.notna(row.element):
            place += f", on {words.element(net, row.element_type, int(row.element))}"
        errors = []
        if pd.notna(percent := row.error_percent):
            errors.append(f"reads {abs(percent):.1f} % too {'high' if percent > 0 else 'low'}")
        if pd.notna(row.phase_error_degree):
            errors.append(f"is {row.phase_error_degree:+.1f} degrees out of phase")
        name, finding = words.given(row.name), sentence(net, " and ".join(errors))
        advice = "Test the transformer, its fuses and its secondary wiring, phase by phase."
        subject = name or place, place if name else ""
        fixes.append(
            Fix(*subject, row.status, "instrument", finding, advice, element=("bus", row.bus))
        )
    return fixes


def setting(parameter: str, value: float) -> str:
    """Write a value of an element's parameter."""
    if pd.isna(value):
        return "unknown"
    return _STATES[parameter][bool(value)] if parameter in _STATES else f"{value:.4g}"


def sentence(net: Net, text: str) -> str:
    """Make a sentence of a reason, with meters' names in place of their rows."""

    def named(match: re.Match[str]) -> str:
        position = net.measurement.index.get_indexer_for([int(match[1])])[0]
        return match[0] if position < 0 else words.meter_name(net, position)

    text = text[:1].upper() + text[1:] + "." * (text[-1:] not in ("", "."))
    return re.sub(r"\brow (\d{1,18})\b(?: of net\.measurement)?", named, text)
