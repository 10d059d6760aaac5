"""Works out the variables of a case file. Nothing in the file is ever executed."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pp_se_adapters.matpower.matlab import library, values
from pp_se_adapters.matpower.matlab.parser import parse
from pp_se_adapters.matpower.matlab.syntax import (
    MAX_DEPTH,
    Assignment,
    Chain,
    Command,
    Expression,
    If,
    Literal,
    MatlabError,
    Matrix,
    Operation,
    PlainRows,
    Reference,
    Row,
    Statement,
    Step,
    Unary,
)
from pp_se_adapters.text import quote


class Origin(NamedTuple):
    """Offsets of the statement that set a variable or field, and of its rows where known."""

    at: int
    rows: Sequence[int]


class Workspace(NamedTuple):
    """`origins` has keys such as ``("mpc", "bus")``; `outputs` is None for a script."""

    outputs: list[str] | None
    variables: dict[str, Any]
    origins: dict[tuple[str, ...], Origin]


def interpret(text: str) -> Workspace:
    """Return the variables at the end of the file, or raise `MatlabError`."""
    program = parse(text)
    for name, at in program.local_functions.items():
        if library.is_function(name):
            raise MatlabError(f"redefining the function {quote(name)} is not supported.", at)
    interpreter = _Interpreter()
    with np.errstate(all="ignore"):
        interpreter.run(program.body)
    return Workspace(program.outputs, interpreter.variables, interpreter.origins)


def _is_empty_brackets(node: Expression) -> bool:
    return isinstance(node, Matrix) and not node.is_cell and not node.rows


def _starts(row: Row | PlainRows) -> Sequence[int]:
    return [row.at] if isinstance(row, Row) else row.starts


class _Interpreter:
    def __init__(self) -> None:
        self.variables: dict[str, Any] = {}
        self.origins: dict[tuple[str, ...], Origin] = {}
        self.budget = values.Budget()
        self.ends: list[int] = []  # what `end` means in the subscripts being worked out

    def run(self, body: list[Statement]) -> bool:
        """Return False after a ``return``."""
        for statement in body:
            try:
                if isinstance(statement, Assignment):
                    self.assignment(statement)
                elif isinstance(statement, If):
                    if not self.run(self.chosen_branch(statement)):
                        return False
                elif statement.name == "return":
                    return False
                else:
                    self.command(statement)
            except MatlabError as error:
                error.at = statement.at if error.at is None else error.at
                raise
        return True

    def chosen_branch(self, statement: If) -> list[Statement]:
        for condition, body in statement.branches:
            if condition is None or values.is_true(self.evaluate(condition)):
                return body
        return []

    def command(self, command: Command) -> None:
        """The other commands that the parser knows affect only the display."""
        if command.name in ("clear", "clearvars"):
            if command.words in ([], ["all"], ["variables"]):
                self.variables.clear()
            for name in command.words:
                self.variables.pop(name, None)

    def assignment(self, statement: Assignment) -> None:
        targets, node = statement.targets, statement.value
        called = ""
        if isinstance(node, Reference) and node.name not in self.variables:
            called = "" if any(step.arguments or step.field for step in node.steps) else node.name
        if called == "define_constants" and not targets:
            self.budget.spend(10_000)
            for constants in library.INDEX_FUNCTIONS.values():
                self.variables |= {name: np.array([[x]]) for name, x in constants.items()}
            return
        if called in library.INDEX_FUNCTIONS:
            results = [np.array([[x]]) for x in library.INDEX_FUNCTIONS[called].values()]
        else:
            results = [self.evaluate(node)]
        if len(targets) == 2 and isinstance(node, Reference) and node.name == "size":
            results = [np.array([[x]]) for x in values.numeric(results[0]).ravel()[:2]]
        if len(targets) > len(results):
            raise MatlabError(f"{len(targets)} results are wanted, but {len(results)} are given.")
        for target, result in zip(targets, results, strict=False):
            if len(target.steps) > MAX_DEPTH:
                raise MatlabError(f"nesting is deeper than the limit of {MAX_DEPTH}.")
            result = self.budget.copy(result, len(target.steps))
            self.variables[target.name] = self.updated(
                self.variables.get(target.name), target.steps, result, _is_empty_brackets(node)
            )
            self.record_origin(target, node, result)

    def record_origin(self, target: Reference, node: Expression, result: Any) -> None:
        key = (target.name, *(step.field for step in target.steps if step.field))
        rows: list[int] = []
        if all(step.field for step in target.steps):
            if isinstance(node, Matrix) and isinstance(result, np.ndarray):
                rows = [at for row in node.rows for at in _starts(row)]
                rows = rows if len(rows) == len(result) else []
        elif not _is_empty_brackets(node):
            return
        self.origins[key] = Origin(target.at, rows)

    def updated(self, old: Any, steps: list[Step], value: Any, deleting: bool) -> Any:
        """Return `old`, which is None if new, with the part that `steps` name replaced."""
        if not steps:
            return value
        step, rest = steps[0], steps[1:]
        if step.kind == ".":
            if old is None or (isinstance(old, np.ndarray) and not old.size):
                old = {}
            if not isinstance(old, dict):
                raise MatlabError(f"{quote(step.field)} cannot be set: this is no struct.", step.at)
            old[step.field] = self.updated(old.get(step.field), rest, value, deleting)
            return old
        if rest:
            if rest[0].kind != "." or not (old is None or isinstance(old, values.Opaque)):
                raise MatlabError("this form of assignment is not supported.", rest[0].at)
            for part in steps:  # an array of structs, which grid data never are
                for argument in part.arguments:
                    self.evaluate(argument)
            return values.Opaque("struct")
        matrix = np.empty((0, 0)) if old is None else values.matrix_of(old)
        subscripts = self.subscripts(matrix, step)
        if step.kind == "{":
            return values.store(matrix, subscripts, values.cell_of(value), self.budget)
        if deleting:
            return values.delete(matrix, subscripts, self.budget)
        return values.store(matrix, subscripts, value, self.budget)

    def subscripts(self, matrix: np.ndarray, step: Step) -> list[Any]:
        subscripts = []
        for axis, argument in enumerate(step.arguments):
            self.ends.append(matrix.size if len(step.arguments) == 1 else matrix.shape[axis > 0])
            is_colon = isinstance(argument, Reference) and argument.name == ":"
            subscripts.append(values.COLON if is_colon else self.evaluate(argument))
            self.ends.pop()
        return subscripts

    def evaluate(self, node: Expression) -> Any:
        at = node.at
        try:
            if isinstance(node, Literal):
                return node.value if isinstance(node.value, str) else np.array([[node.value]])
            if isinstance(node, Reference):
                return self.reference(node)
            if isinstance(node, Unary):
                return library.unary(node.operator, self.evaluate(node.operand), self.budget)
            if isinstance(node, Chain):
                value = self.evaluate(node.first)
                for operation in node.operations:
                    at = operation.at
                    value = self.operate(value, operation)
                return value
            return self.matrix(node)
        except MatlabError as error:
            error.at = at if error.at is None else error.at
            raise

    def operate(self, left: Any, operation: Operation) -> Any:
        operator = operation.operator
        if not operation.operands:
            return values.matrix_of(left).T
        if operator in ("&&", "||"):
            values.scalar(left)
            if values.is_true(left) != (operator == "||"):
                left = self.evaluate(operation.operands[0])
                values.scalar(left)
            return values.logical(left)
        operands = [self.evaluate(operand) for operand in operation.operands]
        if operator == ":":
            return library.colon_range([left, *operands], self.budget)
        return library.binary(operator, left, operands[0], self.budget)

    def reference(self, node: Reference) -> Any:
        steps = node.steps
        if node.name in self.variables:
            value = self.variables[node.name]
        elif node.name == "end" and self.ends:
            value = np.array([[self.ends[-1]]], float)
        elif library.is_function(node.name):
            arguments = []
            if steps and steps[0].kind == "(":
                arguments, steps = [self.evaluate(item) for item in steps[0].arguments], steps[1:]
            value = library.call(node.name, arguments, self.budget)
        else:
            raise MatlabError(
                f"{quote(node.name)} is not a number, a variable set above or a supported function."
            )
        for step in steps:
            if step.kind == ".":
                if not isinstance(value, dict) or step.field not in value:
                    raise MatlabError(f"the field {quote(step.field)} is not set above.", step.at)
                value = value[step.field]
                continue
            matrix = values.matrix_of(value)
            value = values.select(matrix, self.subscripts(matrix, step), self.budget)
            if step.kind == "{":
                if not values.is_cell(value) or value.size != 1:
                    raise MatlabError("braces must select one cell of a cell array.", step.at)
                value = value[0, 0]
        return value

    def matrix(self, node: Matrix) -> Any:
        blocks = [self.row(row, node.is_cell) for row in node.rows]
        if blocks and all(isinstance(block, str) for block in blocks):
            return blocks[0] if len(blocks) == 1 else np.array(blocks, object)[:, None]
        blocks = [values.matrix_of(block) for block in blocks]
        widths: Counter[int] = Counter()
        for block in blocks:
            widths[block.shape[1]] += len(block) if block.size else 0
        usual = max(widths, key=widths.__getitem__, default=0)
        for block, row in zip(blocks, node.rows, strict=True):
            if block.size and block.shape[1] != usual:
                raise MatlabError(
                    f"this row has {block.shape[1]} columns, but other rows have {usual}.",
                    _starts(row)[0],
                )
        result = values.concatenate(blocks, 0, self.budget)
        return result.astype(object) if node.is_cell and not result.size else result

    def row(self, row: Row | PlainRows, is_cell: bool) -> Any:
        if isinstance(row, PlainRows):
            return np.array(row.values, object if is_cell else float).reshape(-1, row.width)
        cells = [self.evaluate(cell) for cell in row.cells]
        if is_cell:
            return values.concatenate([values.cell_of(cell) for cell in cells], 1, self.budget)
        if all(isinstance(cell, str) for cell in cells):
            self.budget.allocate(sum(map(len, cells)))
            return "".join(cells)
        if all(isinstance(cell, str | values.Opaque) for cell in cells):
            return values.cell_of(next(cell for cell in cells if not isinstance(cell, str)))
        for cell, source in zip(cells, row.cells, strict=True):
            if isinstance(cell, str):
                raise MatlabError(
                    f"expected a number, but found the text {quote(cell)}.", source.at
                )
        return values.concatenate([values.matrix_of(cell) for cell in cells], 1, self.budget)
