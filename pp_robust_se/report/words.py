"""Meters, elements and times, as an engineer names them."""

from __future__ import annotations

from typing import Any

import pandas as pd

from pp_robust_se.grid.branches import Net

_QUANTITIES = {
    "v": "Voltage",
    "va": "Voltage angle",
    "angle": "Voltage angle",
    "p": "P",
    "q": "Q",
    "i": "Current",
    "ia": "Current angle",
}
_LONGEST_NAME = 200


def counted(number: int, noun: str) -> str:
    """Say "1 bus" or "3,000 buses"."""
    ending = "" if number == 1 else "es" if noun.endswith(("s", "ch")) else "s"
    return f"{number:,} {noun}{ending}"


def given(name: Any) -> str:
    """Return a name from a table as text, which is empty if there is none."""
    text = "" if pd.api.types.is_scalar(name) and pd.isna(name) else str(name).strip()
    return text if len(text) <= _LONGEST_NAME else text[:_LONGEST_NAME] + "..."


def element(net: Net, table: str, label: Any) -> str:
    """Say "bus 3 (Mill Road)", or for a branch without a name "line 4 (bus 2 to 5)"."""
    rows = net.get(table)
    if rows is None or label not in rows.index:
        return f"{table} {label}"
    name = given(rows.at[label, "name"]) if "name" in rows else ""
    ends = [f"{end}_bus" for end in ("from", "to", "hv", "mv", "lv") if f"{end}_bus" in rows]
    if name.isdigit() and table == "bus":
        name = "" if name == str(label) else f"named {name}"
    if not name and table != "bus" and (ends or "bus" in rows):
        name = "bus " + " to ".join(str(rows.at[label, end]) for end in ends or ["bus"])
    return f"{table} {label} ({name})" if name else f"{table} {label}"


def meter_name(net: Net, row: int) -> str:
    """Name the row of ``net.measurement`` at a position; one without a name goes by its label."""
    rows = net.measurement
    return ("name" in rows and given(rows["name"].iat[row])) or f"row {rows.index[row]}"


def meter_place(net: Net, row: int) -> str:
    """Say what the row of ``net.measurement`` at a position reads, and where."""
    meter = net.measurement.iloc[row]
    place = element(net, meter["element_type"], int(meter["element"]))
    words = f"{_QUANTITIES.get(meter['measurement_type'], 'A reading')} at {place}"
    if side := given(meter.get("side")):
        words += f", {side} end" if side.isalpha() else f", end at bus {side.removesuffix('.0')}"
    return f"{words}, phase {phase}" if (phase := given(meter.get("phase"))) else words


def moment(label: Any) -> str:
    """Write an instant's label, a time without the seconds that it does not need."""
    if not isinstance(label, pd.Timestamp):
        return f"instant {label:g}" if isinstance(label, float) else f"instant {label}"
    precision = "milliseconds" if label.microsecond else "seconds" if label.second else "minutes"
    return label.tz_localize(None).isoformat(" ", precision)


def period(first: Any, last: Any) -> str:
    """Write the time from one instant to another."""
    if first == last:
        return f"at {moment(first)}"
    return f"{moment(first)} to {moment(last).removeprefix('instant ')}"


def number(value: float, form: str) -> str:
    """Write a number, or nothing for NaN."""
    return "" if pd.isna(value) else format(value, form)
