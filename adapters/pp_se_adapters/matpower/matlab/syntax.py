"""The syntax tree of a case file. `at` is always an offset into the file's text."""

from __future__ import annotations

from array import array
from dataclasses import dataclass, field
from typing import Any, NamedTuple

MAX_DEPTH = 40
MAX_TOKENS = 1_000_000
MAX_ROWS = 3_000_000
MAX_ELEMENTS = 20_000_000  # of one matrix
MAX_WORK = 200_000_000  # elements computed or copied in one file


class MatlabError(Exception):
    """Something wrong or not understood; the reader adds the file and the line."""

    def __init__(self, cause: str, at: int | None = None) -> None:
        super().__init__(cause)
        self.cause = cause
        self.at = at


class Literal(NamedTuple):
    at: int
    value: float | str


class Step(NamedTuple):
    """What follows a name: ``.field``, ``(arguments)`` or ``{arguments}``."""

    at: int
    kind: str
    field: str
    arguments: list[Expression]


class Reference(NamedTuple):
    """A variable or a call. The names ``end`` and ``:`` occur in subscripts only."""

    at: int
    name: str
    steps: list[Step]


class Unary(NamedTuple):
    at: int
    operator: str
    operand: Expression


class Operation(NamedTuple):
    """A transpose has no operand, a range with a step has two, all others have one."""

    at: int
    operator: str
    operands: list[Expression]


class Chain(NamedTuple):
    """Operations applied from left to right; flat, so that long sums need no recursion."""

    at: int
    first: Expression
    operations: list[Operation]


@dataclass
class PlainRows:
    """Consecutive rows of one width that hold only numbers, or only one string each."""

    width: int
    values: Any
    starts: array[int] = field(default_factory=lambda: array("q"))


class Row(NamedTuple):
    at: int
    cells: list[Expression]


class Matrix(NamedTuple):
    at: int
    is_cell: bool
    rows: list[Row | PlainRows]


Expression = Literal | Reference | Unary | Chain | Matrix


class Assignment(NamedTuple):
    """``a = value`` or ``[a, b] = value``; without targets, an expression on its own."""

    at: int
    targets: list[Reference]
    value: Expression


class Command(NamedTuple):
    at: int
    name: str
    words: list[str]


class If(NamedTuple):
    """The condition of an ``else`` branch is None."""

    at: int
    branches: list[tuple[Expression | None, list[Statement]]]


Statement = Assignment | Command | If


class Program(NamedTuple):
    """`outputs` is None for a script; `local_functions` maps a name to its offset."""

    outputs: list[str] | None
    body: list[Statement]
    local_functions: dict[str, int]
