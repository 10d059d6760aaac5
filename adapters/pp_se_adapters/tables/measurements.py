"""A measurement table from a CSV or xlsx file."""

from __future__ import annotations

import difflib
import re
from typing import TYPE_CHECKING, Any

import numpy as np

from pp_se_adapters.tables.cell_numbers import decimal_mark, parse_number, read_numbers
from pp_se_adapters.tables.places import PLACE_COLUMNS, Places, WrongCell
from pp_se_adapters.tables.table import Table, folded, is_other_unit, read_table
from pp_se_adapters.text import FilePath, quote, warn_of_code_page

if TYPE_CHECKING:
    import pandas as pd
    from pandapower import pandapowerNet

_TYPES = ("v", "va", "p", "q", "i", "ia")
_OTHER_WORDS = {"u": "v", "vm": "v", "voltage": "v", "current": "i"}
_UNITS = {"v": "pu", "va": "degree", "p": "MW", "q": "Mvar", "i": "kA", "ia": "degree"}
_OWN = ("name", "measurement_type", "value", "std_dev", *PLACE_COLUMNS)
_SPELLINGS = {name.replace("_", ""): name for name in (*_OWN, "device", "vt", "ct")}
# These count only where the column's proper name is absent.
_ALIASES = {
    "": "index",
    "index": "index",
    "unnamed:0": "index",
    "type": "measurement_type",
    "meastype": "measurement_type",
    "sigma": "std_dev",
    "std": "std_dev",
    "standarddeviation": "std_dev",
    "branchrow": "branch",
    "from": "from_bus",
    "fbus": "from_bus",
    "to": "to_bus",
    "tbus": "to_bus",
    "ckt": "circuit",
    "end": "side",
}
_PLAIN_NUMBER = re.compile(r"-?(?:0|[1-9][0-9]{0,14})(?:[.,][0-9]+)?(?:e[-+][0-9]+)?")


def read_measurements(
    path: FilePath,
    net: pandapowerNet,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
) -> pd.DataFrame:
    """Read a measurement table, and make it ``net.measurement``.

    The table that was there is replaced, but only if the whole file is read without error.

    Parameters
    ----------
    path : str or path-like
        A CSV or xlsx file with the columns of ``net.measurement``. A branch of a MATPOWER net may
        also be named by its row (element_type ``branch``), or by ``from_bus`` and ``to_bus``.
    net : pandapowerNet
        The net that the meters are in.
    encoding : str, optional
        The encoding of a CSV file that has no byte-order mark and is not UTF-8.
    decimal : {".", ","}, optional
        The decimal mark, where the file's numbers do not show it.
    sheet : str or int, optional
        The name or position (from 0) of the worksheet, where several hold a table.

    Returns
    -------
    pandas.DataFrame
        The new ``net.measurement``, with the file's further columns. An empty value is NaN.

    Raises
    ------
    FileFormatError
        With the line and column of a wrong cell.
    """
    import pandas as pd

    wanted = "with the columns measurement_type, element_type, element, value and std_dev"
    table = read_table(path, _header_score, wanted, encoding=encoding, sheet=sheet)
    columns = _name_columns(table)
    _check_rows_are_whole(table, columns)
    decimal = decimal_mark(table, (columns["value"], columns["std_dev"]), decimal)
    values = read_numbers(table, columns["value"], decimal)
    std_dev = read_numbers(table, columns["std_dev"], decimal)
    for row in np.flatnonzero((std_dev <= 0) | (np.isnan(std_dev) & ~np.isnan(values)))[:1]:
        found = "empty" if np.isnan(std_dev[row]) else f"{std_dev[row]:g}"
        raise table.error(f"std_dev must be positive, but is {found}.", row, columns["std_dev"])
    meters = np.array(_meters(table, columns, Places(net, decimal)), object).reshape(-1, 4)
    _check_further_columns(table, columns, meters[:, 0].tolist())
    names = table.texts(columns["name"]) if "name" in columns else [""] * len(values)
    index = pd.Index(_labels(table, columns.get("index"), decimal))
    data = {
        "name": np.array([name or None for name in names], object),
        "measurement_type": meters[:, 0],
        "element_type": meters[:, 1],
        "element": meters[:, 2].astype(np.uint32),
        "value": values,
        "std_dev": std_dev,
        "side": meters[:, 3],
    }
    for name, column in columns.items():
        if name not in (*_OWN, "index"):
            data[name] = _further_column(table, column, decimal)
    frame = pd.DataFrame({name: pd.Series(item, index, item.dtype) for name, item in data.items()})
    if table.guessed and (example := next((name for name in names if not name.isascii()), None)):
        warn_of_code_page(path, table.guessed, example)
    net.measurement = frame
    return frame


def _key(cell: str) -> str:
    return re.sub(r"[\s_.#-]+", "", folded(cell))


def _header_score(cells: list[str]) -> int:
    known = {_SPELLINGS.get(key) or _ALIASES.get(key) for key in map(_key, cells[:1000])}
    return len(known & set(_OWN)) - 1


def _name_columns(table: Table) -> dict[str, int]:
    keys = {column: _key(table.header[column]) for column in table.columns}
    proper = {_SPELLINGS.get(key) for key in keys.values()}
    columns: dict[str, int] = {}
    for column, key in keys.items():
        name = _SPELLINGS.get(key, table.header[column])
        if key in _ALIASES and _ALIASES[key] not in proper:
            name = _ALIASES[key]
        if name == "index" and columns:
            name = f"column_{column + 1}"  # only the first column can hold the labels
        if name in columns:
            cause = f"{quote(name)} is also the name of column {columns[name] + 1}."
            raise table.error(cause, None, column)
        columns[name] = column
    needed = ["measurement_type", "value", "std_dev"]
    if columns.keys().isdisjoint(("bus", "branch", "from_bus")):
        needed += ["element_type", "element"]
    if missing := [name for name in needed if name not in columns]:
        others = {_key(name): name for name in columns if name not in _OWN}
        close = difflib.get_close_matches(_key(missing[0]), others, 1)
        hint = f" If {quote(others[close[0]])} is that, rename it." if close else ""
        raise table.error(f"the header has no column {' and no '.join(missing)}.{hint}", None, None)
    return columns


def _check_rows_are_whole(table: Table, columns: dict[str, int]) -> None:
    """People leave off an empty side or name, but a row without its value is cut short."""
    needed = max(columns["value"], columns["std_dev"]) + 1
    for row, count in table.short_rows.items():
        if count < needed:
            cause = f"the row ends after {count} cells, but the header has {len(table.header)}."
            raise table.error(cause, row, count)


def _check_further_columns(table: Table, columns: dict[str, int], quantities: list[str]) -> None:
    """Refuse a further column that would change the readings' meaning if it were heeded."""
    for name, column in columns.items():
        if name in (*_OWN, "index"):
            continue
        texts = table.texts(column)
        words = {text.lower() for text in texts} - {""}
        if "side" not in columns and "to" in words and words <= {"from", "to", "hv", "mv", "lv"}:
            cause = f"{quote(name)} seems to hold the branches' sides. Rename it to side."
            raise table.error(cause, None, column)
        for row, text in enumerate(texts if _key(name) in ("unit", "units") else ()):
            unit = _UNITS[quantities[row]]
            if is_other_unit(text) or (_key(text) == "rad" and unit == "degree"):
                cause = f"the unit is {quote(text)}, but value and std_dev must be in {unit}."
                raise table.error(cause, row, column)


def _meters(table: Table, columns: dict[str, int], places: Places) -> list[tuple[Any, ...]]:
    """Return measurement_type, element_type, element and side of each row."""
    names = [name for name in PLACE_COLUMNS if name in columns]
    rows = zip(*(table.columns[columns[name]] for name in names), strict=True)
    known: dict[tuple[Any, ...], tuple[Any, ...]] = {}
    meters = []
    for row, (text, cells) in enumerate(
        zip(table.texts(columns["measurement_type"]), rows, strict=True)
    ):
        try:
            quantity = _OTHER_WORDS.get(text.lower(), text.lower())
            if quantity not in _TYPES:
                cause = (
                    f"measurement_type is {quote(text)}, but must be one of {', '.join(_TYPES)}."
                )
                raise WrongCell("measurement_type", cause)
            if cells not in known:
                filled = {name: cell for name, cell in zip(names, cells, strict=True) if cell != ""}
                known[cells] = places.resolve(filled)
            kind = known[cells][0]
            if quantity in ("v", "va") and kind != "bus":
                raise WrongCell("element_type", f"a voltage is measured at a bus, not at a {kind}.")
            if quantity in ("i", "ia") and kind == "bus":
                raise WrongCell("element_type", "a current is measured on a branch, not at a bus.")
        except WrongCell as error:
            column = columns.get(error.column, columns.get("element", columns[names[0]]))
            raise table.error(error.cause, row, column) from None
        meters.append((quantity, *known[cells]))
    return meters


def _labels(table: Table, column: int | None, decimal: str) -> np.ndarray:
    if column is None:
        return np.arange(len(table.lines))
    texts = table.texts(column)
    if "" in texts:
        raise table.error(
            "this column holds the rows' labels, but is empty.", texts.index(""), column
        )
    labels = _further_column(table, column, decimal)
    if labels.dtype == float and (labels == np.round(labels)).all() and abs(labels).max() < 2**53:
        labels = labels.astype(np.int64)
    rows: dict[Any, int] = {}
    for row, label in enumerate(labels.tolist()):
        if rows.setdefault(label, row) != row:
            raise table.error(
                f"the label {quote(label)} is also that of line {table.lines[rows[label]]}. Number "
                "the rows anew, or remove this column.",
                row,
                column,
            )
    return labels


def _further_column(table: Table, column: int, decimal: str) -> np.ndarray:
    """Return numbers or booleans where all cells are such, else text: "007" stays as it is."""
    texts = table.texts(column)
    if texts and all(text.lower() in ("true", "false") for text in texts):
        return np.array([text.lower() == "true" for text in texts])
    if any(texts) and all(_PLAIN_NUMBER.fullmatch(text) for text in texts if text):
        numbers = [parse_number(cell, decimal) for cell in table.columns[column]]
        if None not in numbers:
            is_whole = all(text.lstrip("-").isdecimal() for text in texts)
            return np.array(numbers, np.int64 if is_whole else float)
    return np.array([text or None for text in texts], object)
