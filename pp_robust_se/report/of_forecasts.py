"""The section on forecasts: the groups' factors, and what the meters contradict."""

from __future__ import annotations

from collections import Counter
from typing import Any

import pandas as pd

from pp_robust_se.grid.branches import Net
from pp_robust_se.report import words
from pp_robust_se.report.contents import Contents, Table
from pp_robust_se.report.fixes import LISTED

_TITLE = "Forecasts that the meters contradict"
_NOTE = "The estimate follows the meters. Check these elements' values in the net."


def add_instant(contents: Contents, table: pd.DataFrame) -> None:
    """Add the section for one ``res_forecast_est``."""
    net, used = contents.net, table[table["status"] != "unused"]
    wrong = used[used["status"].isin(["contradicted", "suspect"])].sort_values("status")
    lines = [
        [_name(net, row), f"{row.p_forecast_mw:.4g}", f"{row.p_mw:.4g}", row.status]
        for row in wrong[:LISTED].itertuples()
    ]
    header = ["Element", ">Forecast, MW", ">Estimate, MW", "Status"]
    factors = Table("Factors on the net's values", ["Kind", ">Elements", ">Factors"], kinds(used))
    found = [Table(_TITLE, header, lines, len(wrong), _NOTE)] if lines else []
    contents.sections["Forecasts"] = [*found, factors]
    _remark(contents, len(used), int((wrong["status"] == "contradicted").sum()))


def add_series(contents: Contents, counts: Counter[tuple[str, Any]], total: int) -> None:
    """Add the section for a series, given how often each of `total` forecasts was contradicted."""
    lines = [
        [words.element(contents.net, *element), f"{count:,}"]
        for element, count in counts.most_common(LISTED)
    ]
    table = Table(_TITLE, ["Element", ">Instants"], lines, len(counts), _NOTE)
    contents.sections["Forecasts"] = [table if lines else "The meters contradict no forecast."]
    _remark(contents, total, len(counts))


def kinds(table: pd.DataFrame) -> list[list[str]]:
    """Write each kind of element, their number, and the range of their factors."""
    summary = table.groupby("kind", sort=False)["factor"].agg(["count", "min", "max"])
    return [
        [str(kind), str(count), " to ".join(dict.fromkeys([f"{low:.2f}", f"{high:.2f}"]))]
        for kind, count, low, high in summary.itertuples()
        if count
    ]


def _name(net: Net, row: Any) -> str:
    return words.element(net, row.element_type, row.element)


def _remark(contents: Contents, total: int, contradicted: int) -> None:
    contents.remarks.append(f"The estimate also rests on {words.counted(total, 'forecast')}.")
    if contradicted:
        doubt = f"The meters contradict {words.counted(contradicted, 'forecast')}"
        contents.doubt = contents.doubt or doubt
