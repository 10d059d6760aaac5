"""What the reports of an instant and of a series have in common."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from importlib import resources

import numpy as np
import pandas as pd

from pp_robust_se.grid.branches import Net
from pp_robust_se.numerics.kernel import Floats, Integers
from pp_robust_se.options import Options
from pp_robust_se.report import words
from pp_robust_se.report.fixes import LISTED, Fix
from pp_robust_se.report.grid_figure import GridFigure
from pp_robust_se.report.page import Figure, render

_MARGIN = 0.005  # pu; a bus that is held at its limit is estimated on either side of it
_NUMBERED = 25  # entries that are numbered in the drawing, and listed without a click


@dataclass
class Table:
    """Rows of text. A heading that starts with ">" has numbers below it."""

    title: str
    header: list[str]
    rows: list[list[str]]
    total: int = 0  # if there are more than `rows`
    note: str = ""


@dataclass
class Chart:
    """A figure with its title."""

    title: str
    figure: Figure
    note: str = ""
    rank: int = 0  # of the entry of the list that it illustrates


@dataclass
class Contents:
    """All that the template shows. Sections go by their titles, in order."""

    net: Net
    scope: str  # what was estimated
    fixes: list[Fix]
    faulty: int = 0  # meters, also those that the list has no room for
    failure: str = ""  # the headline, if there is no estimate to speak of
    doubt: str = ""  # the headline, if nothing is to be fixed and yet not all is well
    remarks: list[str] = field(default_factory=list)
    tiles: list[tuple[str, str]] = field(default_factory=list)
    sections: dict[str, list[Chart | Table | str]] = field(default_factory=dict)
    axes: dict[str, list[float | None]] = field(default_factory=dict)  # shared among the figures

    def page(self, title: str | None, meters: pd.DataFrame, blind: Integers) -> str:
        """Return the HTML, given the meters' table and the buses without a sure voltage."""
        status = meters["status"].to_numpy()
        status = np.where((status == "ok") & meters["critical"].to_numpy(), "critical", status)
        numbers = list(enumerate(self.fixes, 1))
        grid = GridFigure(self.net).figure(
            status,
            ranks={fix.rows[0]: rank for rank, fix in numbers[:_NUMBERED] if fix.rows},
            elements=[
                (*fix.element, str(rank) if rank <= _NUMBERED else "")
                for rank, fix in numbers
                if fix.element
            ],
            buses=blind,
        )
        charts = [p for parts in self.sections.values() for p in parts if isinstance(p, Chart)]
        listed = sum(len(fix.rows) for fix in self.fixes)
        level, headline = self._verdict(max(self.faulty - listed, 0))
        template = resources.files("pp_robust_se.report") / "templates" / "report.html"
        return render(
            template.read_text("utf-8"),
            contents=self,
            title=words.given(self.net.get("name")) if title is None else title,
            level=level,
            headline=headline,
            unlisted=max(self.faulty - listed, 0),
            shown=_NUMBERED,
            charted={chart.rank for chart in charts},
            figures=[grid, *(chart.figure for chart in charts)],
        )

    def note_limits(self, lowest: Floats, highest: Floats, loadings: list[Floats]) -> None:
        """Say what goes beyond its limits, given each bus's and each branch's extremes."""
        overloaded = sum(int((np.isfinite(some) & (some > 100)).sum()) for some in loadings)
        if overloaded:
            verb = "is loaded beyond its" if overloaded == 1 else "are loaded beyond their"
            self.remarks.append(f"{words.counted(overloaded, 'branch')} {verb} rating.")
        low, high = self.net.bus.reindex(columns=["min_vm_pu", "max_vm_pu"]).to_numpy(float).T
        if beyond := int(((lowest < low - _MARGIN) | (highest > high + _MARGIN)).sum()):
            self.remarks.append(f"The voltage leaves its limits at {words.counted(beyond, 'bus')}.")

    def _verdict(self, unlisted: int) -> tuple[str, str]:
        if self.failure:
            return "fault", self.failure
        sure = Counter[str]()
        for fix in self.fixes:
            if fix.status != "suspect":
                noun = {"model": "model error", "instrument": "faulty instrument"}.get(fix.kind)
                sure[noun or "faulty meter"] += max(len(fix.rows), 1)
        if sure:
            found = " and ".join(words.counted(count, noun) for noun, count in sure.items())
            return "fault", f"{'At least ' if unlisted else ''}{found} to fix"
        if self.fixes:
            return (
                "doubt",
                f"Something is off: {words.counted(len(self.fixes), 'suspect')} to check",
            )
        return ("doubt", self.doubt) if self.doubt else ("", "No fault found")


def meter_list(net: Net, title: str, rows: Integers, note: str, **more: list[str]) -> list[Table]:
    """Return a table of some meters, with more columns, unless there is none."""
    lines = [
        [words.meter_name(net, row), words.meter_place(net, row), *cells]
        for row, *cells in zip(rows[:LISTED].tolist(), *more.values(), strict=False)
    ]
    return [Table(title, ["Meter", "Reads", *more], lines, len(rows), note)] if lines else []


def bus_list(net: Net, title: str, buses: Integers, note: str) -> list[Table]:
    """Return a table of some buses, unless there is none."""
    lines = [[words.element(net, "bus", bus)] for bus in net.bus.index[buses[:LISTED]]]
    return [Table(title, ["Bus"], lines, len(buses), note)] if lines else []


def unchecked(net: Net, meters: pd.DataFrame) -> list[Chart | Table | str]:
    """List the critical and the unused meters."""
    critical = np.flatnonzero(meters["critical"].to_numpy(bool))
    unused = np.flatnonzero(meters["status"] == "unused")
    note = (
        "No other reading checks these, so an error in one goes straight into the estimate. "
        "“pp-robust-se analyze” says which meters to add."
    )
    return [
        *meter_list(net, "Unchecked meters", critical, note),
        *meter_list(net, "Unused meters", unused, "", Why=meters["reason"].iloc[unused].tolist()),
    ]


def model_section(rows: list[list[str]], options: Options) -> list[Chart | Table | str]:
    """Show the rows of `model_rows`."""
    header = ["Element", "Parameter", "In the model", "Estimated", "Status", "When"]
    width = len(header) - (not any(row[-1] for row in rows))
    table = Table("", header[:width], [row[:width] for row in rows])
    if options.model == "ac" and getattr(options, "model_errors", "ignore") != "ignore":
        return [table if rows else "No error of the model was found."]
    remark = "This estimate did not look for wrong switches and taps."
    return [table, remark] if rows else [remark]


def voltage_limits(net: Net, bus: object) -> str:
    """Write the limits that the net has for a bus's voltage."""
    low, high = (net.bus.loc[bus].get(f"{end}_vm_pu", np.nan) for end in ("min", "max"))
    return f"{low:.3g} to {high:.3g}" if 0 < low < high < 2 else ""
