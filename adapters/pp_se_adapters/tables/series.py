"""A historian's export: a time column, then one column per measurement."""

from __future__ import annotations

import datetime as dt
import difflib
import re
from collections import defaultdict
from typing import TYPE_CHECKING, Any

import numpy as np

from pp_se_adapters.errors import EstimationError
from pp_se_adapters.tables.cell_numbers import decimal_mark, read_numbers
from pp_se_adapters.tables.table import Table, as_text, folded, read_table
from pp_se_adapters.text import FilePath, quote, warn

if TYPE_CHECKING:
    import pandas as pd
    from pandapower import pandapowerNet

_CODE_PAGES = (*(f"cp{number}" for number in range(1250, 1259)), "cp850", "cp932", "gbk", "cp949")
_TIME_TITLE = re.compile(r"(?:date.?time|time.?stamp|time|date|datum|zeit|uhrzeit)\b.*")


def read_series(
    path: FilePath,
    net: pandapowerNet,
    *,
    dayfirst: bool | None = None,
    time_format: str | None = None,
    ignore_unknown: bool = False,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
) -> pd.DataFrame:
    """Read readings over time, for the meters in ``net.measurement``.

    Parameters
    ----------
    path : str or path-like
        A CSV or xlsx file with a time column, then one column per measurement name.
    net : pandapowerNet
        It is not changed.
    dayfirst : bool, optional
        Whether 01/02/2024 is the first of February, where no date in the file shows it.
    time_format : str, optional
        A `datetime.strptime` format, or what a number counts: ``"seconds"``, ``"unix"``,
        ``"unix_ms"`` or ``"excel"``.
    ignore_unknown : bool
        Whether to leave out columns that name no measurement, instead of refusing the file.
    encoding, decimal, sheet
        As for `read_measurements`.

    Returns
    -------
    pandas.DataFrame
        The file's rows, indexed by time. The columns are the labels of the measurements that the
        file has, in the order of ``net.measurement``. An empty cell is NaN: not received.

    Raises
    ------
    FileFormatError
        With the line and column of a wrong cell.
    """
    import pandas as pd

    from pp_se_adapters.tables.cell_times import read_times

    if net.measurement.empty:
        raise EstimationError(
            "net.measurement is empty. Define the meters, then read their series."
        )
    names = _Names(net.measurement)
    wanted = f"with names from net.measurement, such as {quote(next(iter(names.exact)))}"
    table = read_table(path, names.score, wanted, encoding=encoding, sheet=sheet)
    time_columns = _time_columns(table, names)
    columns = _match_columns(table, names, time_columns, ignore_unknown)
    decimal = decimal_mark(table, columns.values(), decimal)
    index = read_times(
        table,
        time_columns[0],
        _time_cells(table, time_columns),
        decimal=decimal,
        dayfirst=dayfirst,
        time_format=time_format,
    )
    meters = sorted(columns)
    values = np.empty((len(index), len(meters)))
    for position, meter in enumerate(meters):
        values[:, position] = read_numbers(table, columns[meter], decimal)
    if table.short_rows:
        row, count = next(iter(table.short_rows.items()))
        cause = (
            f"the row ends early ({len(table.short_rows)} in all do). The missing cells count as "
            "not received."
        )
        warn(str(table.error(cause, row, count)))
    return pd.DataFrame(values, index.rename("time"), net.measurement.index[meters])


class _Names:
    """Finds the positions of measurements by name; one without a name goes by its label."""

    def __init__(self, measurement: pd.DataFrame) -> None:
        self.exact: dict[str, list[int]] = defaultdict(list)
        self.loose: dict[str, list[int]] = defaultdict(list)
        self.labels = measurement.index.tolist()
        names = measurement["name"].astype(object).where(measurement["name"].notna(), "")
        for position, (label, name) in enumerate(zip(self.labels, names, strict=True)):
            text = name if isinstance(name, str) else as_text(name)
            self.exact[text or str(label)].append(position)
            self.loose[folded(text or str(label))].append(position)

    def find(self, title: str, guessed: str | None = None) -> list[int]:
        found = self.exact.get(title) or self.loose.get(folded(title))
        if found or not guessed or title.isascii():
            return found or []
        # The net's own names tell which code page the file has.
        raw = title.encode(guessed, "replace")
        spellings = (folded(raw.decode(page, "replace")) for page in _CODE_PAGES)
        return sorted({position for text in spellings for position in self.loose.get(text, [])})

    def score(self, cells: list[str]) -> int:
        """Count the names in a row. One that starts with a digit is data, whatever follows."""
        titles = [cell for cell in cells if cell]
        if len(cells) < 2 or (cells[0][:1].isdecimal() and not self.find(cells[0])):
            return 0
        return sum(bool(self.find(title, "cp1252")) for title in titles)


def _time_columns(table: Table, names: _Names) -> list[int]:
    """Return the time column, or a date column and a time column."""
    titled = [
        column
        for column in table.columns
        if _TIME_TITLE.fullmatch(folded(table.header[column]))
        and not names.find(table.header[column])
    ]
    first = next(iter(table.columns))
    if not titled and names.find(table.header[first], table.guessed):
        cause = f"the first column must hold the time, but is named {quote(table.header[first])}."
        raise table.error(cause, None, first)
    titles = [folded(table.header[column]) for column in titled[:2]]
    if len(titles) == 2 and titles[0] in ("date", "datum") and titles[1] not in ("date", "datum"):
        return titled[:2]
    return titled[:1] or [first]


def _time_cells(table: Table, columns: list[int]) -> list[Any]:
    if len(columns) == 1:
        return list(table.columns[columns[0]])
    return [
        f"{day.date() if isinstance(day, dt.datetime) else as_text(day)} {clock}"
        if day != "" and clock != ""
        else ""
        for day, clock in zip(*(table.columns[column] for column in columns), strict=True)
    ]


def _match_columns(
    table: Table, names: _Names, time_columns: list[int], ignore_unknown: bool
) -> dict[int, int]:
    """Map positions in net.measurement to the file's columns."""
    columns: dict[int, int] = {}
    for column in table.columns:
        title = table.header[column]
        if column in time_columns or (column == 0 and not title):  # pandas' row numbers
            continue
        found = names.find(title, table.guessed)
        if not found and ignore_unknown:
            continue
        if not found:
            close = difflib.get_close_matches(title[:100], list(names.exact)[:20_000], 1)
            hint = f" Is it {quote(close[0])}?" if close else ""
            cause = (
                f"no row of net.measurement is named {quote(title)}.{hint} To leave such columns "
                "out, pass ignore_unknown=True."
            )
            raise table.error(cause, None, column)
        if len(found) > 1:
            labels = ", ".join(str(names.labels[position]) for position in found[:10])
            cause = (
                f"{quote(title)} names rows {labels} of net.measurement. Give each its own name."
            )
            raise table.error(cause, None, column)
        if columns.setdefault(found[0], column) != column:
            cause = f"{quote(title)} is also the name of column {columns[found[0]] + 1}."
            raise table.error(cause, None, column)
    if not columns:
        raise table.error("no column has the name of a measurement.", None, None)
    return columns
