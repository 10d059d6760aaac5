"""From the ways in which a file names a meter's place to pandapower's element and side."""

from __future__ import annotations

import difflib
import re
from collections import defaultdict
from functools import cached_property
from typing import Any, NamedTuple

from pp_se_adapters.tables.cell_numbers import parse_number
from pp_se_adapters.tables.table import as_text, folded
from pp_se_adapters.text import quote, some

PLACE_COLUMNS = (
    "element_type",
    "element",
    "side",
    "bus",
    "branch",
    "from_bus",
    "to_bus",
    "circuit",
)
# The columns of the net that a series can follow.
STATES = ("closed", "in_service", "tap_pos", "step")

_SIDES = {
    "line": ("from", "to"),
    "trafo": ("hv", "lv"),
    "trafo3w": ("hv", "mv", "lv"),
    "impedance": ("from", "to"),
    "dcline": ("from", "to"),
    "tcsc": ("from", "to"),
}
_OTHERS = (
    "load",
    "gen",
    "sgen",
    "ext_grid",
    "shunt",
    "ward",
    "xward",
    "storage",
    "motor",
    "switch",
    "asymmetric_load",
    "asymmetric_sgen",
    "svc",
    "ssc",
    "vsc",
    "vsc_stacked",
    "vsc_bipolar",
    "bus_dc",
    "line_dc",
    "load_dc",
    "source_dc",
)
_ELEMENT_TYPES = ("bus", *_SIDES, *_OTHERS)
_BUS_PAIR = re.compile(r"(\d+) *(?:->|[-\u2013]) *(\d+)(?: *[-#/] *(\d+))?")


class Name(str):
    """A cell that is a name, even if it looks like a number."""


class WrongCell(Exception):
    """The cell of the named column is wrong, in the row being read."""

    def __init__(self, column: str, cause: str) -> None:
        super().__init__(cause)
        self.column, self.cause = column, cause


class Meter(NamedTuple):
    """What a row reads, and where. A row of pandapower's `from_cim` may have no `quantity`."""

    quantity: str | None
    kind: str
    element: int
    side: str | int | None


def bus_of(net: Any, meter: Meter) -> int:
    """Return the bus at which a meter stands."""
    if meter.kind == "bus":
        return meter.element
    column = f"{meter.side}_bus" if meter.kind in _SIDES else "bus"
    return int(net[meter.kind].at[meter.element, column])


class _Branch(NamedTuple):
    """`ends` has the side and the bus of the from end, then of the to end."""

    element_type: str
    element: int
    row: int | None
    ends: tuple[tuple[str, int], ...]


class Places:
    """Looks up places in one net."""

    def __init__(self, net: Any, decimal: str) -> None:
        self.net, self.decimal = net, decimal
        self.labels = {
            name: set(net[name].index.tolist()) for name in _ELEMENT_TYPES if name in net
        }
        self._names: dict[str, dict[str, list[int]]] = {}

    @cached_property
    def branches(self) -> dict[tuple[str, int], _Branch]:
        found = {}
        for name in ("line", "trafo"):
            table, sides = self.net[name], _SIDES[name]
            rows = table.get("branch_row", [None] * len(table))
            from_sides = table.get("from_side", [None] * len(table))
            buses = zip(*(table[f"{side}_bus"].tolist() for side in sides), strict=True)
            for label, row, from_side, pair in zip(
                table.index, rows, from_sides, buses, strict=True
            ):
                ends = tuple(zip(sides, pair, strict=True))[:: -1 if str(from_side) == "lv" else 1]
                number = parse_number(str(row), ".") or 0
                found[name, label] = _Branch(name, label, int(number) if number > 0 else None, ends)
        return found

    @cached_property
    def by_row(self) -> dict[int, list[_Branch]]:
        found = defaultdict(list)
        for branch in self.branches.values():
            if branch.row:
                found[branch.row].append(branch)
        return dict(found)

    @cached_property
    def by_buses(self) -> dict[frozenset[int], list[_Branch]]:
        found = defaultdict(list)
        for branch in sorted(self.branches.values(), key=lambda item: item.row or float("inf")):
            found[frozenset(bus for _, bus in branch.ends)].append(branch)
        return dict(found)

    def whole(self, cells: dict[str, Any], column: str) -> int:
        cell = cells.get(column, "")
        if isinstance(cell, str) and cell.isdecimal() and len(cell) < 10:
            return int(cell)
        for mark in (self.decimal, "."):
            number = parse_number(cell, mark)
            if number is not None and number.is_integer() and 0 <= number < 2**32:
                return int(number)
        found = "empty" if cell == "" else quote(cell)
        raise WrongCell(column, f"{column} needs a whole number from 0, but is {found}.")

    def named(self, kind: str, cell: Any) -> list[int]:
        """Return the elements that have a name: exactly, or else in any case and spacing."""
        if kind not in self._names:
            found = self._names[kind] = defaultdict(list)
            columns = self.net[kind].filter(["name", "ucte_name", "origin_id"])
            for label, *cells in columns.astype(object).where(columns.notna(), "").itertuples():
                names = {as_text(name) for name in cells} - {""}
                for key in {f"={name}" for name in names} | {f"~{folded(name)}" for name in names}:
                    found[key].append(label)
        known, text = self._names[kind], as_text(cell)
        return known.get(f"={text}") or known.get(f"~{folded(text)}", [])

    def is_name(self, cell: Any) -> bool:
        """A number is always an index, so only other text is a name."""
        return all(parse_number(cell, mark) is None for mark in ".,")

    def label(self, kind: str, cells: dict[str, Any], column: str) -> int:
        """Return the index in a table of the net that a cell gives, or whose name it gives."""
        cell = cells.get(column, "")
        if not (self.is_name(cell) or isinstance(cell, Name)):
            return self.whole(cells, column)
        found = self.named(kind, cell)
        if len(found) == 1:
            return int(found[0])
        if found:
            indices = some([*map(str, found)], 10)
            cause = f"{quote(cell)} is the name of rows {indices} of net.{kind}. Give the index."
            raise WrongCell(column, cause)
        names = [name[1:] for name in self._names[kind] if name[0] == "="][:20_000]
        close = difflib.get_close_matches(str(cell)[:100], names, 1)
        hint = f" Is it {quote(close[0])}?" if close else ""
        raise WrongCell(column, f"net.{kind} has no index or name {quote(cell)}.{hint}")

    def resolve(
        self, cells: dict[str, Any], is_whole: bool = False
    ) -> tuple[str, int, str | int | None]:
        """Return element_type, element and side; `cells` has a row's filled `PLACE_COLUMNS`.

        With `is_whole`, the element itself is meant, and a branch needs no side.
        """
        kind = str(cells.get("element_type", "")).lower()
        kind = {"transformer": "trafo", "generator": "gen"}.get(kind, kind)
        names_branch = not cells.keys().isdisjoint(("branch", "from_bus", "to_bus"))
        if not kind:
            kind = "branch" if names_branch else "bus" if "bus" in cells else ""
        if kind == "branch" and self._gives_name(cells, ("line", "trafo")):
            kind = "line" if self.named("line", cells["element"]) else "trafo"
            if kind == "line" and self.named("trafo", cells["element"]):
                raise WrongCell("element", "both a line and a trafo have this name. Say which.")
        if kind != "branch" and kind not in self.labels:
            found = quote(cells["element_type"]) if kind else "empty"
            raise WrongCell(
                "element_type",
                f"element_type is {found}, but must be one of {', '.join(self.labels)} or branch.",
            )
        if is_whole and kind in (*_SIDES, "branch") and "side" not in cells:
            cells = cells | {"side": _SIDES.get(kind, ("from",))[0]}
        is_pair = kind in ("line", "trafo", "branch") and _BUS_PAIR.fullmatch(
            str(cells.get("element", ""))
        )
        if is_pair and kind != "branch" and self._gives_name(cells, (kind,)):
            is_pair = self._agrees(kind, cells["element"], is_pair)
        if is_pair:
            parts = zip(("from_bus", "to_bus", "circuit"), is_pair.groups(), strict=True)
            cells = cells | {name: text for name, text in parts if text}
            del cells["element"]
        if kind == "branch" or (kind in ("line", "trafo") and (names_branch or is_pair)):
            return self._on_branch(kind, cells)

        column = "bus" if kind == "bus" and "element" not in cells and "bus" in cells else "element"
        element = self.label(kind, cells, column)
        if element not in self.labels[kind]:
            hint = " For a row of the MATPOWER case, use the element_type 'branch'."
            hint *= kind in ("line", "trafo") and bool(self.by_row)
            raise WrongCell(column, f"net.{kind} has no index {element}.{hint}")
        if kind == "bus" and "bus" in cells and self.label("bus", cells, "bus") != element:
            raise WrongCell("bus", f"bus is {quote(cells['bus'])}, but element is {element}.")
        return kind, element, self._side(kind, element, cells)

    def _gives_name(self, cells: dict[str, Any], kinds: tuple[str, ...]) -> bool:
        cell = cells.get("element", "")
        is_name = self.is_name(cell) or isinstance(cell, Name)
        return is_name and any(self.named(kind, cell) for kind in kinds)

    def _agrees(self, kind: str, cell: Any, pair: re.Match[str]) -> re.Match[str] | None:
        """A name such as "2-5" goes for buses if a branch joins these, and else for the name."""
        joining = self.by_buses.get(frozenset((int(pair[1]), int(pair[2]))), [])
        own = [b for b in joining if b.element_type == kind and b.element in self.named(kind, cell)]
        if joining and not own and not isinstance(cell, Name):
            cause = f"{quote(cell)} is one {kind}'s name, and the buses of another. Give the index."
            raise WrongCell("element", cause)
        return pair if len(own) == len(joining) == 1 else None

    def _side(self, kind: str, element: int, cells: dict[str, Any]) -> str | int | None:
        side = str(cells.get("side", "")).lower()
        if kind not in _SIDES:
            if side in ("", "none", "nan"):
                return None
            number = parse_number(side, ".")
            if number is None:
                buses = self.named("bus", cells["side"]) if kind == "switch" else []
                return buses[0] if len(buses) == 1 and side not in ("from", "to") else side
            if kind == "switch" or number == element:
                return self.whole(cells, "side")
            # A decimal comma in a comma-separated row pushes a number into this cell.
            raise WrongCell("side", f"a {kind} has no side, but side is {quote(cells['side'])}.")
        if side in _SIDES[kind]:
            return side
        if kind == "trafo" and side in ("from", "to") and self.branches[kind, element].row:
            return self.branches[kind, element].ends[side == "to"][0]
        ends = [(name, int(self.net[kind].at[element, f"{name}_bus"])) for name in _SIDES[kind]]
        name, bus = self._end_at_bus(ends, cells)
        return name if self.is_name(side) else bus

    def _end_at_bus(self, ends: Any, cells: dict[str, Any]) -> tuple[str, int]:
        column = "bus" if "bus" in cells and "side" not in cells else "side"
        number = parse_number(cells.get(column, ""), ".")
        number = parse_number(cells[column], self.decimal) if number is None else number
        is_name = number is None or isinstance(cells.get(column), Name)
        buses = self.named("bus", cells[column]) if is_name else [number]
        for end in ends:
            if end[1] in buses and len({bus for _, bus in ends if bus in buses}) == 1:
                return end
        choices = ", ".join(f"{side!r} (bus {bus})" for side, bus in ends)
        found = quote(cells[column]) if column in cells else "empty"
        raise WrongCell(column, f"{column} is {found}, but this branch's ends are {choices}.")

    def _on_branch(self, kind: str, cells: dict[str, Any]) -> tuple[str, int, str]:
        """Every way in which the row names its branch must fit the same one."""
        named: dict[str, list[_Branch]] = {}
        if "element" in cells and kind != "branch":
            element = self.label(kind, cells, "element")
            if (kind, element) not in self.branches:
                raise WrongCell("element", f"net.{kind} has no index {element}.")
            named["element"] = [self.branches[kind, element]]
        for column in ("element", "branch") if kind == "branch" else ("branch",):
            if column in cells:
                named[column] = self._in_row(column, self.whole(cells, column))
        first_bus = None
        if "from_bus" in cells or "to_bus" in cells:
            first_bus = self.label("bus", cells, "from_bus")
            named["from_bus"] = self._between(first_bus, self.label("bus", cells, "to_bus"), cells)
        if not named:
            raise WrongCell("element", "the branch needs its row number, or from_bus and to_bus.")
        (first, fitting), *others = named.items()
        for column, branches in others:
            fitting = [branch for branch in fitting if branch in branches]
            if not fitting:
                raise WrongCell(column, f"{first} and {column} name different branches.")
        if len(fitting) > 1:
            raise WrongCell(first, _parallel(fitting))
        branch, side = fitting[0], str(cells.get("side", "")).lower()
        ends = branch.ends[:: -1 if first_bus not in (None, branch.ends[0][1]) else 1]
        if side in ("from", "to") or not (side or "bus" in cells or first_bus is None):
            side = ends[side == "to"][0]
        elif side not in _SIDES[branch.element_type]:
            side = self._end_at_bus(ends, cells)[0]
        return branch.element_type, branch.element, side

    def _in_row(self, column: str, row: int) -> list[_Branch]:
        if not self.by_row:
            raise WrongCell(
                column,
                "a branch has a row number only in a net from read_matpower or from_pypower. "
                "Use the element_type 'line' or 'trafo'.",
            )
        if row not in self.by_row:
            last = max(self.by_row)
            raise WrongCell(column, f"there is no branch {row}: rows count from 1 to {last}.")
        return self.by_row[row]

    def _between(self, first: int, second: int, cells: dict[str, Any]) -> list[_Branch]:
        branches = self.by_buses.get(frozenset((first, second)))
        if not branches:
            raise WrongCell("from_bus", f"there is no branch between buses {first} and {second}.")
        if "circuit" not in cells:
            return branches
        circuit = self.whole(cells, "circuit")
        if not 1 <= circuit <= len(branches):
            raise WrongCell(
                "circuit",
                f"circuit is {circuit}, but counts from 1 to {len(branches)} between buses "
                f"{first} and {second}.",
            )
        return [branches[circuit - 1]]


def _parallel(branches: list[_Branch]) -> str:
    (_, first), (_, second) = branches[0].ends
    names = [f"row {b.row}" if b.row else f"{b.element_type} {b.element}" for b in branches]
    return (
        f"buses {first} and {second} have {len(branches)} parallel branches ({', '.join(names)}). "
        f"Name one of them, or add a column circuit that counts them from 1."
    )
