"""The units that files use, and the factors that turn them into pandapower's."""

from __future__ import annotations

import math
import re
import unicodedata
from typing import Any, NamedTuple

OWN_UNITS = {"v": "pu", "va": "degree", "p": "MW", "q": "Mvar", "i": "kA", "ia": "degree"}
SINGLE_PHASES = {
    word: phase
    for phase, letter in enumerate("abc")
    for word in (letter, f"l{phase + 1}", f"{phase + 1}", f"{phase + 1}.0")
}
UNIT_TITLE = re.compile(
    r"(?:eng(?:ineering)?|value)?units?(?:abbreviation|ofmeasure(?:ment)?)?|uom|egu|eu|einheit"
)


class Unit(NamedTuple):
    """`size` is in kV, MW, Mvar, MVA, MWh, kA, degrees or pu."""

    kind: str
    size: float


_PREFIXES = {"": 1e-6, "k": 1e-3, "kilo": 1e-3, "m": 1.0, "mega": 1.0, "g": 1e3}
_POWERS = {"w": "p", "watt": "p", "var": "q", "va": "s", "wh": "energy", "varh": "energy"}
_UNITS = {
    prefix + base: Unit(kind, size)
    for prefix, size in _PREFIXES.items()
    for base, kind in _POWERS.items()
}
for _kind, _size, _words in (
    ("v", 1.0, "kv kilovolt"),
    ("v", 1e-3, "v volt"),
    ("i", 1.0, "ka kiloamp kiloampere"),
    ("i", 1e-3, "a amp ampere"),
    ("i", 1e-6, "ma"),
    ("angle", 1.0, "° deg degree grad"),
    ("angle", 180 / math.pi, "rad radian"),
    ("relative", 1.0, "pu perunit"),
    ("relative", 0.01, "% percent"),
):
    _UNITS |= dict.fromkeys(_words.split(), Unit(_kind, _size))
_NONE = ("", "-", "--", "none", "nan", "n/a", "null", "unit", "units")


class UnitError(Exception):
    """A unit is unknown, or does not fit its meter."""


def _bare(text: str) -> str:
    return re.sub(r"[\s.\[\]()]+", "", unicodedata.normalize("NFKC", text).casefold())


def find_unit(text: str) -> Unit | None:
    """Return the unit that a text names, in any letter case and in or out of brackets."""
    word = _bare(text)
    return _UNITS.get(word) or (_UNITS.get(word.removesuffix("s")) if len(word) > 3 else None)


def is_no_unit(text: str) -> bool:
    """Tell whether a text says that no unit is given."""
    return _bare(text) in _NONE


def is_mislabelled(text: str, quantity: str) -> bool:
    """Tell whether a power has the unit of another kind of power, as MW for a Q meter."""
    unit = find_unit(text)
    return unit is not None and unit.kind in ("p", "q", "s") and unit.kind != quantity


def unit_factor(text: str, quantity: str, base_kv: float) -> float:
    """Return what turns a reading of a `quantity` in the unit `text` into pandapower's unit."""
    if is_no_unit(text):
        return 1.0
    unit, own = find_unit(text), OWN_UNITS[quantity]
    if unit is None:
        raise UnitError(f"the unit {text[:60]!r} is unknown. Use one such as {own}, and a factor.")
    if quantity == "v" and unit.kind == "v":
        if not base_kv > 0:
            raise UnitError(f"{text!r} cannot become pu: the net lacks the bus's rated voltage.")
        return unit.size / base_kv
    fitting = {"v": "relative", "va": "angle", "ia": "angle", "i": "i"}.get(quantity)
    if unit.kind == fitting or (fitting is None and unit.kind in ("p", "q", "s")):
        return unit.size
    advice = " Give the mean power, as kW with a factor of 4 for 15 minutes' kWh."
    raise UnitError(
        f"{text!r} cannot be converted to {own}, the unit of measurement_type {quantity!r}."
        + advice * (unit.kind == "energy" and fitting is None)
    )


def base_kv(net: Any, bus: int, phase: object) -> float:
    """Return the kV of 1 pu: between lines, or to neutral for a meter on one phase."""
    if bus not in net.bus.index:
        return math.nan
    if "vn_kv_assumed" in net.bus and str(net.bus.at[bus, "vn_kv_assumed"]) == "True":
        return math.nan
    is_single = str(phase).strip().lower() in SINGLE_PHASES
    return float(net.bus.at[bus, "vn_kv"]) / (math.sqrt(3) if is_single else 1.0)
