"""Sentences and tables for a terminal."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

_UNITS = {"v": "pu", "va": "deg", "p": "MW", "q": "Mvar", "i": "kA", "ia": "deg"}
_UNITS["angle"] = _UNITS["va"]
_ENDS = {"line": ("from", "to"), "trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}


def printable(text: object) -> str:
    """Put text on one line, without the control characters that a terminal would obey."""
    return "".join(char if char.isprintable() else " " for char in str(text))


def counted(number: int, noun: str) -> str:
    """Say "1 bus" or "3 buses"."""
    ending = "" if number == 1 else "es" if noun.endswith(("s", "ch")) else "s"
    return f"{number} {noun}{ending}"


def some(items: Sequence[Any], top: int) -> str:
    """List the first `top` items, or all for 0."""
    shown = items[: top or None]
    rest = f" and {len(items) - len(shown)} more" if len(shown) < len(items) else ""
    return ", ".join(map(printable, shown)) + rest


def table(header: Sequence[str], rows: Sequence[Sequence[Any]], top: int = 0) -> str:
    """Lay out the first `top` rows, or all for 0. A title that starts with ">" aligns right."""
    shown = rows[: top or None]
    cells = [[title.lstrip(">") for title in header], *(list(map(printable, row)) for row in shown)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    formats = [
        f"{'>' if title.startswith('>') else '<'}{width}"
        for title, width in zip(header, widths, strict=True)
    ]
    lines = [("  " + "  ".join(map(format, row, formats))).rstrip() for row in cells]
    if len(shown) < len(rows):
        lines.append(f"  and {len(rows) - len(shown)} more (--top 0 lists all)")
    return "\n".join(lines)


def unit(meter: Any) -> str:
    """Return the unit of a row of ``net.measurement``."""
    return _UNITS.get(meter.measurement_type, "")


def element(net: Any, kind: str, label: Any, side: Any = None) -> str:
    """Say "bus 3", or "line 4 (2-5, from)": a case's author knows a branch by its buses."""
    ends = "-".join(str(net[kind].at[label, f"{end}_bus"]) for end in _ENDS.get(kind, ()))
    details = ", ".join(word for word in (ends, side) if isinstance(word, str) and word)
    return f"{kind} {label} ({details})" if details else f"{kind} {label}"


def meter_place(net: Any, meter: Any) -> str:
    """Say what a row of ``net.measurement`` reads, and where."""
    where = element(net, meter.element_type, meter.element, meter.side)
    phase = getattr(meter, "phase", None)
    where += f", phase {phase}" if isinstance(phase, str) and phase else ""
    return f"{meter.measurement_type} at {where}"


def meter_names(meters: Any) -> list[str]:
    """Name rows of ``net.measurement``; one without a name goes by its label."""
    names = meters["name"].fillna("").items()
    return [str(name) or f"row {label}" for label, name in names]
