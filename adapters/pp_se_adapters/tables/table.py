"""A table of cells from a CSV or xlsx file, wherever its header stands."""

from __future__ import annotations

import csv
import io
import itertools
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from pp_se_adapters.errors import FileFormatError
from pp_se_adapters.tables.output import unescape
from pp_se_adapters.text import FilePath, decode, quote, read_bytes, warn

MAX_CELLS = 50_000_000
HEADER_SEARCH_ROWS = 100

Row = tuple[int, list[Any]]  # the line, and its cells: trimmed text, or a worksheet's own values
Score = Callable[[list[str]], int]  # how many cells of a row look like the header's

_DELIMITERS = ",;\t| "
_PADDING = " \t\r\n\xa0\u202f\u200b\ufeff"
_UNIT = re.compile(
    r"[\[(]?(?:-|%|°|p\.?u\.?|[km]?(?:w|var|va|v|a|s)|deg(?:rees?)?|utc|units?)[\])]?",
    re.IGNORECASE,
)
_DECLARED_DELIMITER = re.compile(r'"?sep=(.)"?[,;\t ]*+(?=[\r\n])', re.IGNORECASE)


@dataclass
class Table:
    """The rows below the header, all of its width, without the empty ones."""

    path: FilePath
    header_line: int
    header: list[str]
    lines: list[int]
    columns: dict[int, tuple[Any, ...]]  # by position in the file; empty, unnamed ones left out
    short_rows: dict[int, int]  # row -> number of cells, where a row ends early
    delimiter: str | None  # None for a worksheet
    guessed: str | None  # the code page, if it was a guess

    def error(self, cause: str, row: int | None, column: int | None) -> FileFormatError:
        """Return an error about a cell; a `row` of None is the header."""
        line = self.header_line if row is None else self.lines[row]
        return FileFormatError(cause, self.path, line, None if column is None else column + 1)

    def texts(self, column: int) -> list[str]:
        return [as_text(cell) for cell in self.columns[column]]


def as_text(cell: Any) -> str:
    """Return a cell as the text that its author typed."""
    if isinstance(cell, str):
        return unescape(unicodedata.normalize("NFC", cell))
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)


def folded(text: str) -> str:
    """Return a form of a name that is the same in any letter case and spacing."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def is_other_unit(text: str) -> bool:
    """Tell whether a text names an electrical unit that pandapower does not use."""
    return folded(text).strip("[]()") in ("w", "kw", "var", "kvar", "v", "kv", "a")


def read_table(
    path: FilePath, score: Score, wanted: str, *, encoding: str | None, sheet: str | int | None
) -> Table:
    """Read the table whose header has the best `score`; `wanted` describes that header."""
    data = read_bytes(path)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise FileFormatError(
            "this is an .xls workbook, or one with a password. Save it as plain .xlsx or CSV.", path
        )
    delimiter = guessed = None
    if data.startswith(b"PK\x03\x04"):
        rows: Iterable[Row] = _worksheet(data, path, score, sheet)
    else:
        text, guessed = decode(data, path, encoding)
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n")
        delimiter = _delimiter(text, path, score)
        rows = _csv_rows(text, delimiter, path)
    rows = _filled(rows)
    head = list(itertools.islice(rows, HEADER_SEARCH_ROWS))
    if not head:
        raise FileFormatError("the file is empty.", path)
    best, start = _find_header(head, score)
    if best <= 0:
        line, cells = head[0]
        found = quote((delimiter or ",").join(map(as_text, cells)))
        raise FileFormatError(
            f"found no header {wanted}. The file starts with {found}.", path, line
        )
    header_line, header = head[start]
    table = Table(path, header_line, [*map(as_text, header)], [], {}, {}, delimiter, guessed)
    _read_body(table, header, itertools.chain(head[start + 1 :], rows))
    return table


def _filled(rows: Iterable[Row]) -> Iterator[Row]:
    return (row for row in rows if row[1].count("") < len(row[1]))


def _find_header(head: list[Row], score: Score) -> tuple[int, int]:
    scores = [score([*map(as_text, cells)]) for _, cells in head] or [0]
    return max(scores), scores.index(max(scores))


def _read_body(table: Table, header: list[Any], rows: Iterable[Row]) -> None:
    width = len(header)
    body: list[list[Any]] = []
    named_width = max(position for position, cell in enumerate(header) if cell != "") + 1
    for line, cells in rows:
        is_comment = str(cells[0])[:1] == "#" and cells.count("") == len(cells) - 1
        is_units = not body and all(_UNIT.fullmatch(str(cell)) for cell in cells if cell != "")
        for position, cell in enumerate(cells if is_units else ()):
            if is_other_unit(str(cell)):
                cause = f"the unit {quote(cell)} is not converted: readings count as pu, MW or kA."
                warn(str(FileFormatError(cause, table.path, line, position + 1)))
                break
        if cells == header or is_comment or is_units:
            continue
        for position in range(named_width, len(cells)):
            if cells[position] != "":
                hint = " With decimal commas, separate cells by ';'." * (table.delimiter == ",")
                raise FileFormatError(
                    f"{quote(cells[position])} stands beyond the header's last column.{hint}",
                    table.path,
                    line,
                    position + 1,
                )
        if len(cells) < named_width and table.delimiter:
            table.short_rows[len(body)] = len(cells)
        body.append(cells if len(cells) == width else (cells + [""] * width)[:width])
        table.lines.append(line)
        if len(body) * width > MAX_CELLS:
            raise _too_many_cells(table.path, line)
    for position, column in enumerate(zip(*body, strict=True) if body else [()] * width):
        if header[position] != "" or column.count("") < len(column):
            table.columns[position] = column


def _too_many_cells(path: FilePath, line: int | None) -> FileFormatError:
    return FileFormatError(f"the table has more than the limit of {MAX_CELLS:,} cells.", path, line)


def _delimiter(text: str, path: FilePath, score: Score) -> str:
    if declared := _DECLARED_DELIMITER.match(text):
        return declared[1] if declared[1] in _DELIMITERS else ","

    def best_score(delimiter: str) -> int:
        head: list[Row] = []
        try:
            rows = _filled(_csv_rows(text[: 2**23], delimiter, path, strict=False))
            head.extend(itertools.islice(rows, HEADER_SEARCH_ROWS))
        except FileFormatError:
            pass  # reported in the real pass, if this is the delimiter
        return _find_header(head, score)[0]

    if max(map(text.count, ",;\t|")) > MAX_CELLS:
        raise _too_many_cells(path, None)
    scores = {delimiter: best_score(delimiter) for delimiter in _DELIMITERS[:-1]}
    best = max(scores, key=scores.__getitem__)
    return best if scores[best] > 0 or best_score(" ") <= 0 else " "


def _csv_rows(text: str, delimiter: str, path: FilePath, strict: bool = True) -> Iterator[Row]:
    if '"' in text:  # the csv module takes no padding after a closing quote
        mark, blank = re.escape(delimiter), "[ ]" if delimiter == "\t" else "[ \t]"
        if delimiter != " " and re.search(rf'"{blank}++(?:{mark}|[\r\n]|\Z)', text):
            quoted = rf'(?<![^{mark}\r\n]){blank}*+("(?:[^"]++|"")*+"){blank}*+'
            text = re.sub(quoted, r"\1", text)
    reader = csv.reader(
        io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True, strict=strict
    )
    line = 1
    try:
        for cells in reader:
            yield line, [cell.strip(_PADDING) for cell in cells]
            line = reader.line_num + 1
    except csv.Error as error:
        cause = "a quotation mark is not closed, or stands inside a quoted cell"
        if "limit" in str(error):
            cause = f"a cell is longer than {csv.field_size_limit():,} characters, or {cause}"
        raise FileFormatError(f"{cause}.", path, line) from None


def _worksheet(data: bytes, path: FilePath, score: Score, sheet: str | int | None) -> list[Row]:
    from pp_se_adapters.tables.workbook import Workbook

    def trimmed(rows: Iterable[Row]) -> Iterator[Row]:
        for line, cells in rows:
            yield line, [cell.strip(_PADDING) if isinstance(cell, str) else cell for cell in cells]

    def has_header(name: str) -> bool:
        head = itertools.islice(_filled(trimmed(book.rows(name))), HEADER_SEARCH_ROWS)
        return _find_header(list(head), score)[0] > 0

    book = Workbook(data, path, MAX_CELLS)
    names = book.names
    if sheet is None:
        if len(names) > 1:
            names = [name for name in names if has_header(name)] or names[:1]
    elif sheet in names:
        names = [str(sheet)]
    elif isinstance(sheet, int) and 0 <= sheet < len(names):
        names = [names[sheet]]
    else:
        raise FileFormatError(f"there is no sheet {sheet!r}. The sheets are {names}.", path)
    if len(names) > 1:
        raise FileFormatError(f"the sheets {names} each hold a table. Choose with sheet=.", path)
    return list(trimmed(book.rows(names[0], check_formulas=True))) if names else []
