"""A measurement table from a CSV, xlsx or Parquet file."""

from __future__ import annotations

import difflib
import re
from typing import TYPE_CHECKING, Any

import numpy as np

from pp_se_adapters.tables.cell_numbers import parse_number, read_numbers
from pp_se_adapters.tables.places import PLACE_COLUMNS, STATES, Meter, Name, Places, WrongCell
from pp_se_adapters.tables.quality import QUALITY_TITLE, GoodCodes
from pp_se_adapters.tables.readings import Readings
from pp_se_adapters.tables.table import Table, as_text, folded, read_table
from pp_se_adapters.tables.units import OWN_UNITS, find_unit
from pp_se_adapters.text import FilePath, quote, warn_of_code_page

if TYPE_CHECKING:
    import pandas as pd
    from pandapower import pandapowerNet

_OTHER_WORDS = {"u": "v", "vm": "v", "voltage": "v", "current": "i", "angle": "va"}
_OWN = ("name", "measurement_type", "value", "std_dev", *PLACE_COLUMNS)
_TEXTS = ("unit", "value_unit", "channel", "phase")
_OPTIONAL = ("device", "vt", "ct", "station", "factor", "quality", "range", *_TEXTS)
_BY_NAME = {"element_name": "element", "bus_name": "bus"}
_SPELLINGS = {name.replace("_", ""): name for name in (*_OWN, *_OPTIONAL, *_BY_NAME)}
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
    "tag": "name",
    "tagname": "name",
    "units": "unit",
    "engunits": "unit",
    "engineeringunits": "unit",
    "fullscale": "range",
}
_PLAIN_NUMBER = re.compile(r"-?(?:0|[1-9][0-9]{0,14})(?:[.,][0-9]+)?(?:e[-+][0-9]+)?")


def read_measurements(
    path: FilePath,
    net: pandapowerNet,
    *,
    quality: GoodCodes = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
) -> pd.DataFrame:
    """Read a measurement table, and make it ``net.measurement``.

    The table that was there is replaced, but only if the whole file is read without error.

    Parameters
    ----------
    path : str or path-like
        A CSV, xlsx or Parquet file with the columns of ``net.measurement``. Buses and elements go
        by index or by name. A branch of a MATPOWER net may also be named by its row (element_type
        ``branch``), or by ``from_bus`` and ``to_bus``. ``value`` may be absent, and ``std_dev`` a
        percentage. Both are converted from the row's ``unit``, such as kV, kW or A.
    net : pandapowerNet
        The net that the meters are in.
    quality : int, str or a list of them, optional
        The codes in a column ``quality`` that are good, where the file does not show it.
    encoding : str, optional
        The encoding of a CSV file that has no byte-order mark and is not UTF-8.
    decimal : {".", ","}, optional
        The decimal mark, where the file's numbers do not show it.
    sheet : str or int, optional
        The name or position (from 0) of the worksheet, where several hold a table.

    Returns
    -------
    pandas.DataFrame
        The new ``net.measurement``, with the file's further columns. A value that is empty or of
        bad quality is NaN.

    Raises
    ------
    FileFormatError
        With the line and column of a wrong cell.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import pandapower.networks as pn, pp_robust_se as rse
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "meters.csv")
    ...     _ = path.write_text("name,type,bus,value,std_dev,unit\\nU1,v,0,358.8,0.5%,kV\\n")
    ...     table = rse.read_measurements(path, pn.case9())
    >>> table[["value", "std_dev"]].round(4).to_numpy().tolist()
    [[1.04, 0.0052]]
    """
    return read_with_lines(path, net, quality, encoding, decimal, sheet)[0]


def read_with_lines(
    path: FilePath,
    net: pandapowerNet,
    quality: GoodCodes,
    encoding: str | None,
    decimal: str | None,
    sheet: str | int | None,
) -> tuple[pd.DataFrame, list[int]]:
    """Do what `read_measurements` does, and also return the line of each row."""
    import pandas as pd

    wanted = "with the columns measurement_type, element_type, element, value and std_dev"
    table = read_table(path, _header_score, wanted, encoding=encoding, sheet=sheet)
    columns = _name_columns(table)
    types = table.texts(columns["measurement_type"])
    is_state = [text.lower() in STATES for text in types]
    states, table = table.subset(is_state), table.subset([not s for s in is_state])
    _check_rows_are_whole(table, columns)
    readings = Readings(table, columns, decimal)
    places = Places(net, readings.decimal)
    meters = _meters(table, columns, places)
    values, std_dev = readings.read(net, meters, quality)
    tags = _state_tags(states, columns, places)
    _check_further_columns(table, columns)
    names = table.texts(columns["name"]) if "name" in columns else [""] * len(values)
    index = pd.Index(_labels(table, columns.get("index"), readings.decimal))
    cells = np.array(meters, object).reshape(-1, 4)
    data = {
        "name": np.array([name or None for name in names], object),
        "measurement_type": cells[:, 0],
        "element_type": cells[:, 1],
        "element": cells[:, 2].astype(np.uint32),
        "value": values,
        "std_dev": std_dev,
        "side": cells[:, 3],
    }
    for name, column in columns.items():
        if name == "factor":
            data[name] = _factors(table, column, readings.decimal)
        elif name in _TEXTS:
            data[name] = np.array([text or None for text in table.texts(column)], object)
        elif name not in (*_OWN, "index"):
            data[name] = _further_column(table, column, readings.decimal)
    if "value_unit" in data or (readings.is_converted and "unit" in data):
        # Without this, a table that is saved and read again would be converted twice.
        data["value_unit"] = np.array([OWN_UNITS.get(str(m.quantity)) for m in meters], object)
    frame = pd.DataFrame({name: pd.Series(item, index, item.dtype) for name, item in data.items()})
    if table.guessed and (example := next((name for name in names if not name.isascii()), None)):
        warn_of_code_page(path, table.guessed, example)
    net.measurement = frame
    for (kind, state), found in tags.items():
        net[kind][f"{state}_tag"] = [found.get(label) for label in net[kind].index]
    return frame, table.lines


def _key(cell: str) -> str:
    return re.sub(r"[\s_.#-]+", "", folded(_split_unit(cell)[0]))


def _split_unit(title: str) -> tuple[str, str]:
    """Take the unit off "value [kW]" or "std_dev (%)"."""
    match = re.fullmatch(r"(.+?) *[\[(](.+)[\])]", title)
    return (match[1], match[2]) if match and find_unit(match[2]) else (title, "")


def _header_score(cells: list[str]) -> int:
    known = {_SPELLINGS.get(key) or _ALIASES.get(key) for key in map(_key, cells[:1000])}
    return len(known & set(_OWN)) - 1


def _name_columns(table: Table) -> dict[str, int]:
    keys = {column: _key(table.header[column]) for column in table.columns}
    proper = {_SPELLINGS.get(key) for key in keys.values()}
    columns: dict[str, int] = {}
    for column, key in keys.items():
        name = _SPELLINGS.get(key, table.header[column])
        alias = "quality" if QUALITY_TITLE.fullmatch(key) else _ALIASES.get(key)
        if (
            alias
            and alias not in proper
            and not (alias in (*_OPTIONAL, "name") and alias in columns)
        ):
            name = alias
        if unit := _split_unit(table.header[column])[1]:
            table.units[column] = unit
            name = name if name in ("value", "std_dev") else table.header[column]
        if name == "index" and columns:
            name = f"column_{column + 1}"  # only the first column can hold the labels
        if name in columns:
            cause = f"{quote(name)} is also the name of column {columns[name] + 1}."
            raise table.error(cause, None, column)
        columns[name] = column
    needed = ["measurement_type", "std_dev"]
    given = {*columns, *(proper for name, proper in _BY_NAME.items() if name in columns)}
    if given.isdisjoint(("bus", "branch", "from_bus")):
        needed += ["element_type", "element"]
    others = {_key(name): name for name in columns if name not in (*_OWN, *_OPTIONAL)}
    if any(difflib.get_close_matches(word, others, 1, 0.7) for word in ("value", "reading")):
        needed.insert(0, "value")  # a series may bring the values, but this is a misspelling
    if missing := [name for name in needed if name not in given]:
        close = difflib.get_close_matches(_key(missing[0]), others, 1)
        hint = f" If {quote(others[close[0]])} is that, rename it." if close else ""
        raise table.error(f"the header has no column {' and no '.join(missing)}.{hint}", None, None)
    return columns


def _check_rows_are_whole(table: Table, columns: dict[str, int]) -> None:
    """People leave off an empty side or name, but a row without its value is cut short."""
    needed = max(columns.get("value", 0), columns["std_dev"]) + 1
    for row, count in table.short_rows.items():
        if count < needed:
            cause = f"the row ends after {count} cells, but the header has {len(table.header)}."
            raise table.error(cause, row, count)


def _check_further_columns(table: Table, columns: dict[str, int]) -> None:
    """Refuse a further column that would change the readings' meaning if it were heeded."""
    for name, column in columns.items():
        if name in (*_OWN, "index"):
            continue
        words = {text.lower() for text in table.texts(column)} - {""}
        if "side" not in columns and "to" in words and words <= {"from", "to", "hv", "mv", "lv"}:
            cause = f"{quote(name)} seems to hold the branches' sides. Rename it to side."
            raise table.error(cause, None, column)


def _meters(table: Table, columns: dict[str, int], places: Places) -> list[Meter]:
    """Return what each row reads, and where."""
    sources = {name: columns[name] for name in PLACE_COLUMNS if name in columns}
    cells = {name: table.columns[column] for name, column in sources.items()}
    for title, name in _BY_NAME.items():
        if title in columns and sources.keys().isdisjoint((name, "element")):
            sources[name] = columns[title]
            cells[name] = tuple(map(Name, table.texts(columns[title])))
    known: dict[tuple[Any, ...], tuple[Any, ...]] = {}
    meters = []
    texts, accuracies = table.texts(columns["measurement_type"]), table.columns[columns["std_dev"]]
    for row, place in enumerate(zip(*cells.values(), strict=True)):
        try:
            quantity = _OTHER_WORDS.get(texts[row].lower(), texts[row].lower())
            if quantity not in (*OWN_UNITS, *STATES) and (quantity or accuracies[row] != ""):
                cause = f"is {quote(texts[row])}, but must be one of {', '.join(OWN_UNITS)}."
                raise WrongCell("measurement_type", f"measurement_type {cause}")
            if place not in known:
                filled = {name: cell for name, cell in zip(cells, place, strict=True) if cell != ""}
                known[place] = places.resolve(filled, quantity in STATES)
            meter = Meter(quantity or None, *known[place])
            if quantity in ("v", "va") and meter.kind not in ("bus", "bus_dc"):
                cause = f"a voltage is measured at a bus, not at a {meter.kind}."
                raise WrongCell("element_type", cause)
            if quantity in ("i", "ia") and meter.kind == "bus":
                raise WrongCell("element_type", "a current is measured on a branch, not at a bus.")
        except WrongCell as error:
            usual = sources.get("element", next(iter(sources.values())))
            raise table.error(
                error.cause, row, (columns | sources).get(error.column, usual)
            ) from None
        meters.append(meter)
    return meters


def _state_tags(
    table: Table, columns: dict[str, int], places: Places
) -> dict[tuple[str, str], dict[int, str]]:
    """Return the tags of the rows that name a state of the net, such as a switch's "closed"."""
    tags: dict[tuple[str, str], dict[int, str]] = {}
    for row, (state, kind, element, _) in enumerate(_meters(table, columns, places)):
        if state not in places.net[kind]:
            cause = f"net.{kind} has no column {state}."
            raise table.error(cause, row, columns["measurement_type"])
        if "name" not in columns or not (name := as_text(table.columns[columns["name"]][row])):
            raise table.error(f"a row of type {state} needs its tag as its name.", row, None)
        if "value" in columns and table.columns[columns["value"]][row] != "":
            cause = f"{state} is read only from a series. Set it in the net, and leave this empty."
            raise table.error(cause, row, columns["value"])
        if tags.setdefault((kind, str(state)), {}).setdefault(element, name) != name:
            raise table.error(f"{state} of {kind} {element} already has a tag.", row, None)
    return tags


def _factors(table: Table, column: int, decimal: str) -> np.ndarray:
    factors = read_numbers(table, column, decimal)
    for row in np.flatnonzero(factors == 0)[:1]:
        raise table.error("factor must not be 0. Leave it empty for none.", row, column)
    return factors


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
