"""A series file as a header, and blocks of cells below it that can be read again and again."""

from __future__ import annotations

import datetime as dt
import decimal
import itertools
import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from pp_se_adapters.errors import FileFormatError
from pp_se_adapters.tables import table
from pp_se_adapters.tables.historian.pieces import Pieces
from pp_se_adapters.tables.parquet import Parquet
from pp_se_adapters.tables.table import Row, Score
from pp_se_adapters.text import FilePath

MAX_COLUMNS = 500_000
_WORKSHEET_BLOCK_CELLS = 200_000


class Block(NamedTuple):
    """Some rows: their lines, a pyarrow array per column, and how many cells each row had."""

    lines: np.ndarray
    columns: list[Any]
    counts: np.ndarray

    def take(self, rows: np.ndarray) -> Block:
        chosen = pa.array(rows)
        return Block(self.lines[rows], [c.take(chosen) for c in self.columns], self.counts[rows])


@dataclass
class Source:
    """An open file. The rows `above` and `below` the header are its first ones, as text."""

    path: FilePath
    above: list[Row]
    header_line: int | None
    header: list[str]
    below: list[Row]
    rest: Callable[[int], Iterator[Block]]  # what follows `below`, in so many columns
    delimiter: str | None = None
    pieces: Pieces | None = None
    expected_rows: float = 0.0
    is_typed: bool = False  # `below` is only a sample, and `rest` starts at the top
    _first: dict[int, Block] = field(default_factory=dict)

    @property
    def guessed(self) -> str | None:
        return self.pieces.guessed if self.pieces else None

    def error(self, cause: str, line: int | None, column: int | None) -> FileFormatError:
        """Return an error about a cell; a `line` of None is the header's."""
        line = self.header_line if line is None else line
        return FileFormatError(cause, self.path, line, None if column is None else column + 1)

    def blocks(self, width: int) -> Iterator[Block]:
        """Yield all rows below the header. A filled cell beyond `width` is an error."""
        if self.below and not self.is_typed:
            if width not in self._first:
                self._first[width] = _block(self.below, width, self.path, self.delimiter)
            yield self._first[width]
        yield from self.rest(width)


def open_source(
    path: FilePath, score: Score, wanted: str, encoding: str | None, sheet: str | int | None
) -> Source:
    """Open a file at the header that has the best `score`; `wanted` describes that header."""
    kind = table.file_kind(path)
    if kind == "parquet":
        return _parquet(path, score, wanted)
    pieces = delimiter = None
    if kind == "xlsx":
        cells = table.filled(table.worksheet_rows(path, score, sheet))
        rows = [(line, [_typed_text(cell) for cell in row]) for line, row in cells]
    else:
        pieces = Pieces(path, encoding)
        first = next(iter(pieces), b"")
        if any(row.count(mark) > MAX_COLUMNS for row in first.split(b"\n") for mark in b",;\t|"):
            cause = f"the table has more than the limit of {MAX_COLUMNS:,} columns."
            raise FileFormatError(cause, path)
        text, skipped = _from_data_section(first.decode())
        delimiter = table.find_delimiter(text, path, score)
        rows = list(table.filled(table.csv_rows(first.decode(), delimiter, path)))
    top = sum(line <= skipped for line, _ in rows) if pieces else 0
    start = top + table.header_position(rows[top:], score, wanted, path, delimiter)
    line, header = rows[start]
    below = rows[start + 1 :]
    source = Source(
        path,
        rows[:start],
        line,
        [*map(table.as_text, header)],
        below,
        lambda _: iter(()),
        delimiter,
    )
    if pieces and delimiter:
        source.pieces = pieces
        source.rest = lambda width: _ahead(_csv_blocks(pieces, delimiter, width))
        source.expected_rows = len(below) * pieces.size / len(first) / pieces.stride
    else:
        size = _WORKSHEET_BLOCK_CELLS // len(header) + table.HEADER_SEARCH_ROWS
        source.below = below[:size]
        source.rest = lambda width: (
            _block(below[row : row + size], width, path, None)
            for row in range(size, len(below), size)
        )
    return source


def _from_data_section(text: str) -> tuple[str, int]:
    """Skip to GE's line "[Data]", if there is one. Return the text, and the lines skipped."""
    at = max(text.find(f"\n{mark}") for mark in ("[Data]", "[DATA]", "[data]", '"[Data]"'))
    return text[at + 1 :], text.count("\n", 0, at + 1)


def _typed_text(cell: Any) -> str:
    """Return a typed cell as text that reads the same under either decimal mark."""
    if isinstance(cell, float) and math.isfinite(cell) and not cell.is_integer():
        sign, digits, exponent = decimal.Decimal(repr(cell)).as_tuple()
        return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"
    if isinstance(cell, dt.datetime) and cell.time() == dt.time() and not cell.tzinfo:
        return str(cell.date())
    if isinstance(cell, dt.timedelta) and cell == dt.timedelta(1):
        return "24:00"
    return cell if isinstance(cell, str) else "" if cell is None else table.as_text(cell)


def _parquet(path: FilePath, score: Score, wanted: str) -> Source:
    file = Parquet(path)
    sample = next(file.batches(table.HEADER_SEARCH_ROWS), [])
    cells = zip(*([*map(_typed_text, column.to_pylist())] for column in sample), strict=True)
    below = [(line, list(row)) for line, row in enumerate(cells, 1)]
    table.header_position([(0, file.header), *below], score, wanted, path, None)

    def blocks(width: int) -> Iterator[Block]:
        line = 1
        for columns in file.batches():
            size = len(columns[0])
            yield Block(np.arange(line, line + size), columns, np.full(size, width))
            line += size

    return Source(path, [], None, file.header, below, blocks, None, None, file.size, True)


def _block(rows: list[Row], width: int, path: FilePath, delimiter: str | None) -> Block:
    for line, cells in rows:
        if len(cells) > width and not table.is_comment(cells):
            table.check_width(cells, width, path, line, delimiter)
    columns = itertools.zip_longest(*(cells for _, cells in rows), [""] * width, fillvalue="")
    return Block(
        np.array([line for line, _ in rows], np.int64),
        [pa.array(cells[:-1], pa.string()) for cells in itertools.islice(columns, width)],
        np.array([len(cells) if delimiter else width for _, cells in rows], np.int64),
    )


def _ahead(blocks: Iterator[Block]) -> Iterator[Block]:
    """Parse each block in another thread while the one before it is in use."""
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(next, blocks, None)
        while (block := coming.result()) is not None:
            coming = pool.submit(next, blocks, None)
            yield block


def _csv_blocks(pieces: Pieces, delimiter: str, width: int) -> Iterator[Block]:
    line = 1
    for number, piece in enumerate(pieces):
        count = int(np.count_nonzero(np.frombuffer(piece, np.uint8) == 10))
        if number:
            block = _parse(piece, count, line, delimiter, width, pieces.path)
            if block is None:
                rows = table.filled(table.csv_rows(piece.decode(), delimiter, pieces.path, line))
                block = _block(list(rows), width, pieces.path, delimiter)
            if len(block.lines):
                yield block
        line += count


def _parse(
    piece: bytes, count: int, line: int, delimiter: str, width: int, path: FilePath
) -> Block | None:
    """Parse `count` lines with pyarrow, unless only the csv module reads them properly."""
    if delimiter == " " or (b'"' in piece and _has_padded_quotes(piece, delimiter)):
        return None
    starts = np.linspace(0, len(piece), 5, endpoint=False).astype(int)
    samples = (piece[piece.rfind(b"\n", 0, at) + 1 : piece.find(b"\n", at)] for at in starts)
    usual = sorted(
        max(
            (len(row) for _, row in table.csv_rows(text.decode(), delimiter, path, 1, False)),
            default=0,
        )
        for text in samples
    )[2]
    names = [str(column) for column in range(max(usual, 2))]
    ragged: dict[int, str] = {}

    def set_aside(row: Any) -> str:
        ragged[row.number - 1] = row.text
        return "skip"

    try:
        parsed = pyarrow.csv.read_csv(
            pa.BufferReader(piece),
            pyarrow.csv.ReadOptions(
                use_threads=False, block_size=len(piece) + 1, column_names=names
            ),
            pyarrow.csv.ParseOptions(
                delimiter=delimiter, ignore_empty_lines=False, invalid_row_handler=set_aside
            ),
            pyarrow.csv.ConvertOptions(
                check_utf8=False, column_types=dict.fromkeys(names, pa.string())
            ),
        )
    except pa.ArrowInvalid:
        return None
    if parsed.num_rows + len(ragged) != count:  # a quoted cell holds a line break
        return None
    columns = [c.chunk(0) if c.num_chunks == 1 else c.combine_chunks() for c in parsed.columns]
    if any(pc.any(pc.not_equal(column, "")).as_py() for column in columns[width:]):
        return None
    columns = columns[:width] + [pa.repeat("", parsed.num_rows)] * (width - len(columns))
    lines = line + np.delete(np.arange(count), list(ragged))
    block = Block(lines, columns, np.full(len(lines), len(names)))
    if not ragged:
        return block
    rows = [
        row
        for offset, text in ragged.items()
        for row in table.csv_rows(text, delimiter, path, line + offset)
    ]
    odd = _block(rows, width, path, delimiter)
    columns = [pa.concat_arrays(pair) for pair in zip(columns, odd.columns, strict=True)]
    block = Block(np.r_[lines, odd.lines], columns, np.r_[block.counts, odd.counts])
    return block.take(np.argsort(block.lines, kind="stable"))


def _has_padded_quotes(piece: bytes, delimiter: str) -> bool:
    data = np.frombuffer(piece, np.uint8)
    quotes = np.flatnonzero(data == 34)
    outside = np.r_[data[quotes[::2] - 1], data[quotes[1::2] + 1]]
    allowed = np.zeros(256, bool)
    allowed[[ord(delimiter), 10, 13, 34]] = True
    return not allowed[outside].all()
