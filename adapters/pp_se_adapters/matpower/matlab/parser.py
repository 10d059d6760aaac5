"""MATLAB text to a syntax tree."""

from __future__ import annotations

import re

from pp_se_adapters.matpower.matlab.scanner import Scanner, Token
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
    Program,
    Reference,
    Row,
    Statement,
    Step,
    Unary,
)

_LEVELS = ["||", "&&", "|", "&", "== ~= != < <= > >=", ":", "+ -", "* / .* ./", "^ .^ ' .'"]
_PRECEDENCE = {name: level for level, names in enumerate(_LEVELS) for name in names.split()}
_POWER = _PRECEDENCE["^"]
_SEPARATORS = {";", ",", "\n"}
_BLOCK_ENDS = {"end", "endif", "endfunction", "else", "elseif", "function", ""}
_UNSUPPORTED = {"for", "parfor", "while", "do", "switch", "try", "global", "persistent"}
_KEYWORDS = _BLOCK_ENDS | _UNSUPPORTED | {"if", "return"}
_COMMAND = re.compile(
    r"(clear|clearvars|close|format|more|warning)((?:[ \t]++\w++)*+)[ \t]*+(?=[;,\n%#]|\Z)"
)
_FUNCTION = re.compile(r"(?<![^\n;,])[ \t]*+function\b(?:[^=\n(%]{0,999}+=)?[ \t]*+(\w*)")


def parse(text: str) -> Program:
    """Parse a function file or a script whose lines end in LF."""
    return _Parser(text).program()


class _Parser(Scanner):
    depth = 0
    subscripts = 0

    def unexpected(self, wanted: str) -> MatlabError:
        return MatlabError(f"expected {wanted}, but found {self.token}.", self.token.at)

    def expect(self, text: str) -> None:
        if not self.accept(text):
            raise self.unexpected(repr(text))

    def name(self) -> str:
        if self.token.kind != "name":
            raise self.unexpected("a name")
        return self.take().text

    def descend(self) -> None:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise MatlabError(f"nesting is deeper than the limit of {MAX_DEPTH}.", self.token.at)

    def skip_separators(self) -> None:
        while self.token.text in _SEPARATORS:
            self.take()

    def program(self) -> Program:
        self.skip_separators()
        outputs = self.header() if self.accept("function") else None
        body = self.block()
        if outputs is not None and (self.accept("end") or self.accept("endfunction")):
            self.skip_separators()
        elif self.token.text == "function" and (outputs is None or self._may_be_nested()):
            raise MatlabError(
                "a function is understood only at the start of the file or after the end of the "
                "first function. Is a '%' missing above?",
                self.token.at,
            )
        if self.token.text not in ("function", ""):
            raise self.unexpected("a statement or the end of the file")
        rest = self.text[self.token.at :]
        names = {match[1]: self.token.at + match.start(1) for match in _FUNCTION.finditer(rest)}
        return Program(outputs, body, names)

    def _may_be_nested(self) -> bool:
        """After a nested function, the outer one goes on: its ``end`` is then one too many."""
        rest = re.sub(r"[%#][^\n]*+", "", self.text[self.token.at :])
        start = r"(?<![^\n;,])[ \t]*+"
        blocks = re.findall(start + r"(?:function|if|for|while|switch|try)\b", rest)
        ends = re.findall(start + r"end(?:function|if)?[ \t]*+(?![^\n;,])", rest)
        return len(ends) > len(blocks)

    def header(self) -> list[str]:
        outputs = []
        if self.accept("["):
            while not self.accept("]"):
                outputs.append(self.name())
                self.accept(",")
        else:
            outputs.append(self.name())
        self.expect("=")
        self.name()
        # MATLAB calls a function by its file's name, so names such as case-5.v2 are about.
        while not self.token.after_space and (
            self.token.kind in ("name", "number") or self.token.text in ("-", ".")
        ):
            self.take()
        if self.accept("("):
            while not self.accept(")"):
                self.name()
                self.accept(",")
        return outputs

    def block(self) -> list[Statement]:
        self.descend()
        body = []
        self.skip_separators()
        while self.token.text not in _BLOCK_ENDS:
            body.append(self.statement())
            if self.token.text not in _SEPARATORS | _BLOCK_ENDS:
                raise self.unexpected("the end of the statement")
            self.skip_separators()
        self.depth -= 1
        return body

    def statement(self) -> Statement:
        token = self.token
        if token.text in _UNSUPPORTED:
            raise MatlabError(
                f"{token} is not supported. Load the case in MATLAB or Octave, and write it out "
                "with savecase.",
                token.at,
            )
        if self.accept("if"):
            return self.conditional(token)
        if self.accept("return"):
            return Command(token.at, "return", [])
        if command := _COMMAND.match(self.text, token.at):
            self.seek(command.end())
            return Command(token.at, command[1], command[2].split())
        left = self.expression()
        if not self.accept("="):
            return Assignment(token.at, [], left)
        cells: list[Expression] = [left]
        if isinstance(left, Matrix) and len(left.rows) == 1 and isinstance(left.rows[0], Row):
            cells = left.rows[0].cells
        targets = [cell for cell in cells if isinstance(cell, Reference)]
        if len(targets) != len(cells):
            raise MatlabError("the left side of '=' is not a variable.", token.at)
        return Assignment(token.at, targets, self.expression())

    def conditional(self, start: Token) -> If:
        branches: list[tuple[Expression | None, list[Statement]]] = []
        while not branches or self.accept("elseif"):
            branches.append((self.expression(), self.block()))
        if self.accept("else"):
            branches.append((None, self.block()))
        if not (self.accept("end") or self.accept("endif")):
            raise MatlabError("this 'if' has no 'end'.", start.at)
        return If(start.at, branches)

    def expression(self, level: int = 0, in_matrix: bool = False) -> Expression:
        self.descend()
        first = self.operand(in_matrix, is_exponent=level > _POWER)
        operations = []
        while (own := _PRECEDENCE.get(self.token.text, -1)) >= level:
            if in_matrix and self._starts_cell():
                break
            token = self.take()
            operands = [] if token.text in ("'", ".'") else [self.expression(own + 1, in_matrix)]
            if token.text == ":" and self.accept(":"):
                operands.append(self.expression(own + 1, in_matrix))
            operations.append(Operation(token.at, token.text, operands))
        self.depth -= 1
        return Chain(first.at, first, operations) if operations else first

    def _starts_cell(self) -> bool:
        """Between brackets, "a -b" and "a 'b'" are two cells, but "a - b" is one."""
        token = self.token
        return token.after_space and (
            token.text == "'" or (token.text in ("+", "-") and not self.space_follows())
        )

    def operand(self, in_matrix: bool, is_exponent: bool) -> Expression:
        token = self.token
        if token.kind == "number":
            return Literal(token.at, float(self.take().text.lower().replace("d", "e")))
        if token.text in ("'", '"'):
            return Literal(token.at, self.take_string())
        if token.text in ("-", "+", "~", "!"):
            self.take()
            if token.text == "~" and in_matrix and self.token.text in (",", "]"):
                return Reference(token.at, "~", [])
            return Unary(token.at, token.text, self.expression(_POWER + is_exponent, in_matrix))
        if self.accept("("):
            inner = self.expression()
            self.expect(")")
            return inner
        if token.text in ("[", "{"):
            return self.matrix()
        if token.text == "end" and self.subscripts:
            return Reference(token.at, self.take().text, [])
        if token.kind != "name" or token.text in _KEYWORDS:
            raise self.unexpected("a value")
        return Reference(token.at, self.name(), self.steps(in_matrix))

    def steps(self, in_matrix: bool) -> list[Step]:
        steps = []
        while self.token.text in (".", "(", "{") and not (in_matrix and self.token.after_space):
            token = self.take()
            if token.text == ".":
                steps.append(Step(token.at, ".", self.name(), []))
            else:
                arguments = self.arguments(")" if token.text == "(" else "}")
                steps.append(Step(token.at, token.text, "", arguments))
        return steps

    def arguments(self, closing: str) -> list[Expression]:
        self.subscripts += 1
        arguments: list[Expression] = []
        while not self.accept(closing):
            if arguments and not self.accept(","):
                raise self.unexpected(f"',' or {closing!r}")
            if self.token.text == ":":
                arguments.append(Reference(self.take().at, ":", []))
            else:
                arguments.append(self.expression())
        self.subscripts -= 1
        return arguments

    def matrix(self) -> Matrix:
        opening = self.take()
        is_cell = opening.text == "{"
        closing = "}" if is_cell else "]"
        rows: list[Row | PlainRows] = []
        while True:
            self.take_plain_rows(rows, is_cell)
            if self.accept(closing):
                return Matrix(opening.at, is_cell, rows)
            row = Row(self.token.at, [])
            while self.token.text not in (";", "\n", closing):
                if self.token.kind == "eof" or (self.token.text == "=" and row.cells):
                    raise MatlabError(
                        f"this {opening} is never closed with {closing!r}.", opening.at
                    )
                if not is_cell and (plain := self.take_plain_cells()):
                    row.cells.append(Matrix(plain.starts[0], False, [plain]))
                row.cells.append(self.expression(in_matrix=True))
                ended = self.token.text in (";", "\n", closing, "") or self.token.after_space
                if not (self.accept(",") or ended):
                    raise self.unexpected("a blank, ',' or ';' after the cell")
            if row.cells:
                rows.append(row)
