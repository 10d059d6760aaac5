"""A table of cells from a CSV, xlsx or Parquet file, wherever its header stands."""

from __future__ import annotations

import csv
import io
import itertools
import os
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from pp_se_adapters.errors import FileFormatError, NoTableError
from pp_se_adapters.tables.output import unescape
from pp_se_adapters.tables.units import find_unit
from pp_se_adapters.text import FilePath, decode, opened, quote, read_bytes

MAX_CELLS = 50_000_000
HEADER_SEARCH_ROWS = 100

Row = tuple[int, list[Any]]  # the line, and its cells: trimmed text, or a worksheet's own values
Score = Callable[[list[str]], int]  # how many cells of a row look like the header's

_DELIMITERS = ",;\t| "
PADDING = " \t\r\n\xa0\u202f\u200b\ufeff"
_SUMMARY = re.compile(
    r"(?:grand |sub)?(?:totals?|sum|summe|gesamt|min(?:imum)?|max(?:imum)?|mean|average|avg"
    r"|mittelwert|count|std\.? ?dev\w*):?",
    re.IGNORECASE,
)
_OTHER_UNITS = re.compile(r"[\[(]?(?:-|m?s|utc|units?)[\])]?", re.IGNORECASE)
_DECLARED_DELIMITER = re.compile(r'"?sep=(.)"?[,;\t ]*+(?=[\r\n])', re.IGNORECASE)


class Percentage(float):
    """A worksheet's number that shows as a percentage: 0.01 for "1 %"."""


@dataclass
class Table:
    """The rows below the header, all of its width, without the empty ones."""

    path: FilePath
    header_line: int | None  # a Parquet file has none, and its rows count from 1
    header: list[str]
    lines: list[int]
    columns: dict[int, tuple[Any, ...]]  # by position in the file; empty, unnamed ones left out
    short_rows: dict[int, int]  # row -> number of cells, where a row ends early
    delimiter: str | None  # None for a worksheet
    guessed: str | None  # the code page, if it was a guess
    units: dict[int, str] = field(default_factory=dict)  # from a row below the header

    def error(self, cause: str, row: int | None, column: int | None) -> FileFormatError:
        """Return an error about a cell; a `row` of None is the header."""
        line = self.header_line if row is None else self.lines[row]
        return FileFormatError(cause, self.path, line, None if column is None else column + 1)

    def texts(self, column: int) -> list[str]:
        return [as_text(cell) for cell in self.columns[column]]

    def subset(self, chosen: Sequence[bool]) -> Table:
        """Return a table of the chosen rows."""
        rows = itertools.compress(range(len(chosen)), chosen)
        return replace(
            self,
            lines=list(itertools.compress(self.lines, chosen)),
            columns={
                c: tuple(itertools.compress(cells, chosen)) for c, cells in self.columns.items()
            },
            short_rows={
                new: self.short_rows[row] for new, row in enumerate(rows) if row in self.short_rows
            },
        )


def as_text(cell: Any) -> str:
    """Return a cell as the text that its author typed."""
    if isinstance(cell, str):
        return unescape(unicodedata.normalize("NFC", cell))
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)


def folded(text: str) -> str:
    """Return a form of a name that is the same in any letter case and spacing."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def is_comment(cells: list[Any]) -> bool:
    """Tell whether a row is a comment, which starts with "#" or, in GE's files, with "*"."""
    start = str(cells[0])
    is_alone = cells.count("") == len(cells) - 1
    return start.startswith(("#", "*")) and (is_alone or start[1:2] == " ")


def is_summary(label: str) -> bool:
    """Tell whether a row that starts with this sums up the others."""
    return bool(_SUMMARY.fullmatch(label))


def file_kind(path: FilePath) -> str:
    """Tell by its first bytes whether a file is "xlsx", "parquet" or "text"."""
    if not os.path.isfile(path):  # a pipe can be read only once
        return "text"
    with opened(path) as file:
        start = file.read(5)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise FileFormatError(
            "this is an .xls workbook, or one with a password. Save it as plain .xlsx or CSV.", path
        )
    if start.startswith(b"\x1f\x8b"):
        raise FileFormatError("this file is packed with gzip. Unpack it first.", path)
    return {b"PK\x03\x04": "xlsx", b"PAR1": "parquet"}.get(start[:4], "text")


def read_table(
    path: FilePath, score: Score, wanted: str, *, encoding: str | None, sheet: str | int | None
) -> Table:
    """Read the table whose header has the best `score`; `wanted` describes that header."""
    kind = file_kind(path)
    delimiter = guessed = None
    rows: Iterable[Row]
    if kind == "xlsx":
        rows = worksheet_rows(path, score, sheet)
    elif kind == "parquet":
        rows = _parquet_rows(path)
    else:
        text, guessed = decode(read_bytes(path), path, encoding)
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n")
        if max(map(text.count, ",;\t|")) > MAX_CELLS:
            raise _too_many_cells(path, None)
        delimiter = find_delimiter(text, path, score)
        rows = csv_rows(text, delimiter, path)
    rows = filled(rows)
    head = list(itertools.islice(rows, HEADER_SEARCH_ROWS))
    start = header_position(head, score, wanted, path, delimiter)
    line, header = head[start]
    table = Table(path, line or None, [*map(as_text, header)], [], {}, {}, delimiter, guessed)
    _read_body(table, header, itertools.chain(head[start + 1 :], rows))
    return table


def filled(rows: Iterable[Row]) -> Iterator[Row]:
    """Yield the rows that are not empty."""
    return (row for row in rows if row[1].count("") < len(row[1]))


def header_position(
    rows: list[Row], score: Score, wanted: str, path: FilePath, delimiter: str | None
) -> int:
    """Return which of the first rows is the header."""
    if not rows:
        raise FileFormatError("the file is empty.", path)
    best, start = _find_header(rows[:HEADER_SEARCH_ROWS], score)
    if best <= 0:
        line, cells = rows[0]
        found = quote((delimiter or ",").join(map(as_text, cells)))
        raise NoTableError(
            f"found no header {wanted}. The file starts with {found}.", path, line or None
        )
    return start


def _find_header(head: list[Row], score: Score) -> tuple[int, int]:
    scores = [score([*map(as_text, cells)]) for _, cells in head] or [0]
    return max(scores), scores.index(max(scores))


def check_width(
    cells: list[Any], width: int, path: FilePath, line: int, delimiter: str | None
) -> None:
    """Refuse a row that has something beyond the header's last column."""
    for position in range(width, len(cells)):
        if cells[position] != "":
            hint = " With decimal commas, separate cells by ';'." * (delimiter == ",")
            cause = f"{quote(cells[position])} stands beyond the header's last column.{hint}"
            raise FileFormatError(cause, path, line, position + 1)


def _read_body(table: Table, header: list[Any], rows: Iterable[Row]) -> None:
    width = len(header)
    body: list[list[Any]] = []
    named_width = max(position for position, cell in enumerate(header) if cell != "") + 1
    for line, cells in rows:
        if cells == header or (is_comment(cells) and cells.count("") == len(cells) - 1):
            continue
        texts = {} if body else {column: str(c) for column, c in enumerate(cells) if c != ""}
        if texts and all(find_unit(t) or _OTHER_UNITS.fullmatch(t) for t in texts.values()):
            table.units = texts
            continue
        check_width(cells, named_width, table.path, line, table.delimiter)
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


def find_delimiter(text: str, path: FilePath, score: Score) -> str:
    """Return the delimiter that a text declares, or else the one that gives the best header."""
    if declared := _DECLARED_DELIMITER.match(text):
        return declared[1] if declared[1] in _DELIMITERS else ","

    def best_score(delimiter: str) -> int:
        head: list[Row] = []
        try:
            rows = filled(csv_rows(text[: 2**23], delimiter, path, strict=False))
            head.extend(itertools.islice(rows, HEADER_SEARCH_ROWS))
        except FileFormatError:
            pass  # reported in the real pass, if this is the delimiter
        return _find_header(head, score)[0]

    scores = {mark: best_score(mark) if mark in text else 0 for mark in _DELIMITERS[:-1]}
    best = max(scores, key=scores.__getitem__)
    return best if scores[best] > 0 or best_score(" ") <= 0 else " "


def csv_rows(
    text: str, delimiter: str, path: FilePath, first_line: int = 1, strict: bool = True
) -> Iterator[Row]:
    """Yield the rows of a text, with their cells trimmed."""
    if '"' in text:  # the csv module takes no padding after a closing quote
        mark, blank = re.escape(delimiter), "[ ]" if delimiter == "\t" else "[ \t]"
        if delimiter != " " and re.search(rf'"{blank}++(?:{mark}|[\r\n]|\Z)', text):
            quoted = rf'(?<![^{mark}\r\n]){blank}*+("(?:[^"]++|"")*+"){blank}*+'
            text = re.sub(quoted, r"\1", text)
    reader = csv.reader(
        io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True, strict=strict
    )
    line = first_line
    try:
        for cells in reader:
            yield line, [cell.strip(PADDING) for cell in cells]
            line = reader.line_num + first_line
    except csv.Error as error:
        cause = "a quotation mark is not closed, or stands inside a quoted cell"
        if "limit" in str(error):
            cause = f"a cell is longer than {csv.field_size_limit():,} characters, or {cause}"
        raise FileFormatError(f"{cause}.", path, line) from None


def _parquet_rows(path: FilePath) -> Iterator[Row]:
    from pp_se_adapters.tables.parquet import Parquet

    file = Parquet(path)
    if file.size * len(file.header) > MAX_CELLS:
        raise _too_many_cells(path, None)
    yield 0, file.header
    batches = (zip(*(c.to_pylist() for c in columns), strict=True) for columns in file.batches())
    for line, cells in enumerate(itertools.chain.from_iterable(batches), 1):
        yield line, ["" if cell is None or cell != cell else cell for cell in cells]


def worksheet_rows(path: FilePath, score: Score, sheet: str | int | None) -> list[Row]:
    """Return the rows of the chosen sheet, or else of the only one that has a header."""
    from pp_se_adapters.tables.workbook import Workbook

    def trimmed(rows: Iterable[Row]) -> Iterator[Row]:
        for line, cells in rows:
            yield line, [cell.strip(PADDING) if isinstance(cell, str) else cell for cell in cells]

    def header_score(name: str) -> int:
        head = itertools.islice(filled(trimmed(book.rows(name))), HEADER_SEARCH_ROWS)
        return _find_header(list(head), score)[0]

    book = Workbook(read_bytes(path), path, MAX_CELLS)
    names = book.names
    if sheet is None:
        if len(names) > 1:
            scores = {name: min(header_score(name), 2) for name in names}  # 1 is a faint likeness
            best = max(1, *scores.values())
            names = [name for name in names if scores[name] == best] or names[:1]
    elif sheet in names:
        names = [str(sheet)]
    elif isinstance(sheet, int) and 0 <= sheet < len(names):
        names = [names[sheet]]
    else:
        raise NoTableError(f"there is no sheet {sheet!r}. The sheets are {names}.", path)
    if len(names) > 1:
        raise NoTableError(f"the sheets {names} each hold a table. Choose with sheet=.", path)
    return list(trimmed(book.rows(names[0], check_formulas=True))) if names else []
