"""Tokens of MATLAB text, and a short cut through the plain rows that make up most of a case."""

from __future__ import annotations

import re
from array import array
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from pp_se_adapters.matpower.matlab.syntax import (
    MAX_ELEMENTS,
    MAX_ROWS,
    MAX_TOKENS,
    MatlabError,
    PlainRows,
    Row,
)
from pp_se_adapters.text import quote

# All repeats are possessive, so no text makes these patterns backtrack.
_TOKEN = re.compile(
    r"""(?:[^\S\n]++|\.\.\.[^\n]*+\n?|[%\#][^\n]*+)*+
    (?:(?P<number>(?:[0-9]++(?:\.(?![*/\\^']|\.\.)[0-9]*+)?+|\.[0-9]++)(?:[eEdD][-+]?[0-9]++)?+)
      |(?P<name>[A-Za-z][A-Za-z0-9_]*+)
      |(?P<newline>\n(?:\s++|[%\#][^\n]*+)*+)
      |(?P<symbol>[=~!<>]=|&&|\|\||\.[*/^']|.)
      |(?P<eof>\Z))""",
    re.VERBOSE,
)
_STRINGS = {
    "'": re.compile(r"'((?:[^'\n]++|'')*+)'"),
    '"': re.compile(r'"((?:[^"\n]++|"")*+)"'),
}
_BETWEEN_ROWS = re.compile(r"(?:[\s;]++|[%#][^\n]*+)*+")
_ROW_END = r"(?=[;\n%#\]}])" + _BETWEEN_ROWS.pattern
_NUMBER_ROW = re.compile(r"([-+0-9.][-+0-9.eEIinfNa \t,]{0,100000}+)" + _ROW_END)
_NUMBER_LINES = re.compile(r"(?:[ \t]*+[-+0-9.][-+0-9.eEInf \t]{0,2000}+;?[ \t]*+\n){1,2000}+")
_PLAIN_CELLS = re.compile(
    r"(?:[-+]?[0-9]++\.?[0-9]*+(?:[eE][-+]?[0-9]++)?[ \t]++(?=[-+]?[0-9])){2,1000}+"
)
_STRING_ROW = re.compile(_STRINGS["'"].pattern + r"[ \t]*+" + _ROW_END)
_EMPTY_CELL = re.compile(r",[ \t]*+,")
_BLOCK_MARK = re.compile(r"^[ \t]*+[%#]([{}])[ \t]*+$", re.MULTILINE)


class Token(NamedTuple):
    kind: str
    text: str
    at: int
    after_space: bool

    def __str__(self) -> str:
        names = {"eof": "the end of the file", "newline": "the end of the line"}
        return names.get(self.kind) or quote(self.text)


def blank_block_comments(text: str) -> str:
    """Replace ``%{ ... %}`` by blanks, so that all offsets stay as they are."""
    if not re.search(r"\{(?<=[%#]\{)", text):
        return text
    pieces, done, depth, start = [], 0, 0, 0
    for mark in _BLOCK_MARK.finditer(text):
        if mark[1] == "{":
            start = start if depth else mark.start()
            depth += 1
        elif depth:
            depth -= 1
            if not depth:
                pieces += [text[done:start], " " * (mark.end() - start)]
                done = mark.end()
    if depth:
        raise MatlabError("this block comment is never closed with '%}'.", start)
    return "".join([*pieces, text[done:]])


class Scanner:
    """One token of look-ahead. The parser says when a quote starts a string."""

    def __init__(self, text: str) -> None:
        self.text = blank_block_comments(text)
        self._tokens = self._rows = self._bulk_tried = 0
        self.seek(0)

    def seek(self, offset: int) -> None:
        """Make the first token at or after `offset` the current one."""
        self._tokens += 1
        if self._tokens > MAX_TOKENS:
            raise MatlabError(
                f"the file has more than the limit of {MAX_TOKENS:,} tokens outside plain rows.",
                offset,
            )
        match = _TOKEN.match(self.text, offset)
        assert match and match.lastgroup
        kind, self._end = match.lastgroup, match.end()
        at = match.start(kind)
        self.token = Token(kind, "\n" if kind == "newline" else match[kind], at, at > offset)

    def take(self) -> Token:
        token = self.token
        self.seek(self._end)
        return token

    def accept(self, text: str) -> bool:
        found = self.token.text == text
        if found:
            self.take()
        return found

    def space_follows(self) -> bool:
        following = self.text[self._end : self._end + 3]
        return following[:1].isspace() or following == "..."

    def take_string(self) -> str:
        mark = self.token.text
        match = _STRINGS[mark].match(self.text, self.token.at)
        if not match:
            raise MatlabError("this string is not closed on its line.", self.token.at)
        self.seek(match.end())
        return match[1].replace(mark * 2, mark)

    def take_plain_rows(self, rows: list[Row | PlainRows], is_cell: bool) -> None:
        """At the start of a row, append all rows up to the next that needs the parser."""
        text, block = self.text, None
        offset = self._next_row(self.token.at)
        match_row = (_STRING_ROW if is_cell else _NUMBER_ROW).match
        while match := match_row(text, offset):
            cells = [match[1].replace("''", "'")] if is_cell else _numbers(match[1])
            if not cells:
                break
            if block is None:
                block = PlainRows(len(cells), [] if is_cell else array("d"))
                rows.append(block)
            elif block.width != len(cells):
                break  # ragged: the parser takes this row, at the price of its tokens
            block.values.extend(cells)
            block.starts.append(offset)
            self._rows += 1
            offset = match.end()
            if not is_cell and offset >= self._bulk_tried:
                offset = self._take_bulk(block, offset)
            if self._rows > MAX_ROWS or len(block.values) > MAX_ELEMENTS:
                raise MatlabError(
                    f"the data exceed the limit of {MAX_ROWS:,} rows in a file or "
                    f"{MAX_ELEMENTS:,} elements in a matrix.",
                    match.start(),
                )
        if offset != self.token.at:
            self.seek(offset)

    def take_plain_cells(self) -> PlainRows | None:
        """At the start of a cell, take the numbers that another number follows."""
        match = _PLAIN_CELLS.match(self.text, self.token.at)
        if not match:
            return None
        numbers = array("d", map(float, match[0].split()))
        self._tokens += len(numbers) // 20
        self.seek(match.end())
        return PlainRows(len(numbers), numbers, array("q", [match.start()]))

    def _next_row(self, offset: int) -> int:
        gap = _BETWEEN_ROWS.match(self.text, offset)
        return gap.end() if gap else offset

    def _take_bulk(self, block: PlainRows, offset: int) -> int:
        """Let NumPy convert many lines at once, if each is one more row like those in `block`."""
        match = _NUMBER_LINES.match(self.text, offset)
        if not match:
            return offset
        self._bulk_tried = match.end()
        lines = match[0].replace(";", " ").splitlines()
        if len(lines) < 16:
            return offset
        try:
            numbers = np.loadtxt(lines, comments=None, ndmin=2)
        except ValueError:
            return offset
        if numbers.shape != (len(lines), block.width):
            return offset
        block.values.frombytes(numbers.tobytes())
        block.starts.extend(accumulate((len(line) + 1 for line in lines[:-1]), initial=offset))
        self._rows += len(lines)
        return self._next_row(match.end())


def _numbers(row: str) -> list[float] | None:
    """If every word is a number, MATLAB reads one cell for each: "1 -2", but not "1 - 2"."""
    if "," in row:
        if _EMPTY_CELL.search(row):
            return None
        row = row.replace(",", " ")
    try:
        return list(map(float, row.split()))
    except ValueError:
        return None
