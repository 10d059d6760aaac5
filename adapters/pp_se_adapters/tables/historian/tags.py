"""From the ways in which a file spells a tag to what it reads: a meter, or a cell of the net."""

from __future__ import annotations

import difflib
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import pandas as pd

from pp_se_adapters.errors import EstimationError
from pp_se_adapters.tables import units
from pp_se_adapters.tables.cell_numbers import parse_number
from pp_se_adapters.tables.places import STATES
from pp_se_adapters.tables.table import as_text, folded
from pp_se_adapters.text import quote

_CODE_PAGES = (*(f"cp{number}" for number in range(1250, 1259)), "cp850", "cp932", "gbk", "cp949")
# The columns of the net that a series may carry, and what each is measured as.
_PARAMETERS = dict.fromkeys(STATES, "state") | {"p_mw": "p", "q_mvar": "q", "scaling": "number"}
_NET_CELL = re.compile(rf"(\w+)\.(.+)\.({'|'.join(_PARAMETERS)})", re.IGNORECASE)
_PREFIX = re.compile(r"\[[^\]]*\] *|[A-Za-z]+:\d+:? +|\\\\[^\\]+\\")  # id, provider or server
_UNIT = re.compile(r"(.+?) *(?:\[([^\[\]]*)\]|\(([^()]*)\))|(.+?)(?: in | ?/ ?|, | )([^ /]+)")
_ROLES = {
    "value": r"values?[y]?|wert[y]?|f_cv|val|avg|average|mean|raw|interpolated",
    "quality": r"(?:data|opc)?[ _]?quality(?:[ _]?(?:code|flag))?|qual|qualität|status|validity"
    r"|flags?|q[cf]?",
    "good": "good|valid",
    "questionable": "questionable",
    "time": r"(?:date[ _/]?)?time(?:[ _]?stamp)?|t_stamp|ts|zeit(?:stempel)?|date|datum",
    "unit": r"units?|einheit|uom",
}
_ROLE_FORMS = [
    (role, re.compile(form, re.IGNORECASE))
    for role, words in _ROLES.items()
    for form in (
        rf"(.+?)(?:[ ._:|/-]+(?:{words})| *[(\[](?:{words})[)\]])",
        rf"(?:{words})(?: *[(\[](.+)[)\]]|[ _:-]+(.+))",
    )
]


class Title(NamedTuple):
    """A title or tag: the `targets` that it names, and what it holds of them."""

    targets: tuple[int, ...] = ()
    role: str = "value"
    unit: str = ""
    is_exact: bool = False


class Tags:
    """Targets are positions in ``net.measurement``, followed by the net's cells that were named.

    A meter without a name goes by its label.
    """

    def __init__(self, net: Any) -> None:
        self._net, table = net, net.measurement
        self.meters = len(table)
        self.labels: list[Any] = table.index.tolist()
        self.quantities: list[str] = table["measurement_type"].replace("angle", "va").tolist()
        self._own = {
            name: table[name].astype(object).where(table[name].notna(), "").tolist()
            for name in ("name", "unit", "factor", "phase", "element")
            if name in table
        }
        given = [name if isinstance(name, str) else as_text(name) for name in self._own["name"]]
        self.names = [name or str(label) for name, label in zip(given, self.labels, strict=True)]
        self._exact, self._loose, self._bare = (defaultdict[str, list[int]](list) for _ in range(3))
        for target, name in enumerate(self.names):
            self._add(name, target, bool(given[target]))
        self._cells: dict[str, int] = {}
        for kind, rows in net.items():
            for parameter in _PARAMETERS if isinstance(rows, pd.DataFrame) else ():
                for label, tag in rows.get(f"{parameter}_tag", {}).items():
                    if isinstance(tag, str) and tag:
                        self._add(tag, self._cell(kind, label, parameter), True)
        self._titles: dict[tuple[str, str | None], Title] = {}

    def _add(self, name: str, target: int, is_given: bool) -> None:
        self._exact[name].append(target)
        self._loose[folded(name)].append(target)
        if is_given:
            prefix = _PREFIX.match(name)
            self._bare[folded(name[prefix.end() if prefix else 0 :])].append(target)

    def _cell(self, kind: str, label: Any, parameter: str) -> int:
        name = f"{kind}.{label}.{parameter}"
        if name not in self._cells:
            self._cells[name] = len(self.labels)
            self.labels.append(name)
            self.names.append(name)
            self.quantities.append(_PARAMETERS[parameter])
        return self._cells[name]

    def read(self, text: str, guessed: str | None = None) -> Title:
        """Return what a title or tag names. `guessed` is the code page, if that was a guess."""
        if (text, guessed) not in self._titles:
            self._titles[text, guessed] = self._read(text, guessed)
        return self._titles[text, guessed]

    def _read(self, text: str, guessed: str | None) -> Title:
        if found := self._exact.get(text) or self._loose.get(folded(text)):
            return Title(tuple(found), is_exact=True)
        if len(text) > 500 or parse_number(text, ".") is not None:
            return Title()
        spellings = [text]
        if guessed and not text.isascii():  # the net's own names tell which code page the file has
            raw = text.encode(guessed, "replace")
            spellings += [raw.decode(page, "replace") for page in _CODE_PAGES]
        for readings in zip(*map(_readings, spellings), strict=False):
            targets = {target for name, _, _ in readings for target in self._find(name)}
            if targets:
                return Title(tuple(sorted(targets)), *readings[0][1:])
        return Title()

    def _find(self, name: str) -> list[int]:
        if found := self._exact.get(name) or self._loose.get(folded(name)):
            return found
        prefix = _PREFIX.match(name)
        name = name[prefix.end() if prefix else 0 :]
        for start in (0, *(mark.end() for mark in re.finditer(r"[/\\|]|::", name))):
            if found := self._bare.get(folded(name[start:])):
                return found
        if not (match := _NET_CELL.fullmatch(name)):
            return []
        kind, element, parameter = match[1].lower(), match[2], match[3].lower()
        rows = self._net.get(kind)
        if not isinstance(rows, pd.DataFrame) or parameter not in rows:
            return []
        if element.isdecimal():
            labels = [int(element)] if int(element) in rows.index else []
        else:
            labels = rows.index[rows["name"] == element].tolist() if "name" in rows else []
        return [self._cell(kind, label, parameter) for label in labels]

    def refusal(self, text: str, title: Title, noun: str) -> str:
        """Say why a column or tag that names no target, or several, cannot be read."""
        if title.targets:
            labels = ", ".join(str(self.labels[target]) for target in title.targets[:10])
            return f"{quote(text)} names rows {labels} of net.measurement. Give each its own name."
        close = difflib.get_close_matches(text[:100], list(self._exact)[:20_000], 1)
        hint = f" Is it {quote(close[0])}?" if close else ""
        return (
            f"no meter is named {quote(text)}.{hint} To leave such {noun}s out, pass "
            "ignore_unknown=True."
        )

    def own(self, column: str, target: int) -> Any:
        """Return a meter's entry in an optional column of ``net.measurement``, or ""."""
        return self._own[column][target] if column in self._own and target < self.meters else ""

    def scale(self, target: int, unit: str) -> float:
        """Return what turns raw values into pandapower's unit. The file's `unit` comes first."""
        quantity, cell = self.quantities[target], self.own("factor", target)
        factor = 1.0 if cell == "" else parse_number(str(cell), ".")
        if not factor or factor != factor:
            raise EstimationError(
                f"factor must be a number other than 0, but is {cell!r} in row "
                f"{self.labels[target]} of net.measurement."
            )
        if quantity not in units.OWN_UNITS:
            return factor
        kv = 0.0
        if quantity == "v":
            kv = units.base_kv(self._net, self.own("element", target), self.own("phase", target))
        own = str(self.own("unit", target))
        if not units.is_no_unit(unit):
            try:
                return factor * units.unit_factor(unit, quantity, kv)
            except units.UnitError:
                if cell == "" or units.is_no_unit(own):  # with both, the meter says how
                    raise
        try:
            return factor * units.unit_factor(own, quantity, kv)
        except units.UnitError as error:
            place = f"In row {self.labels[target]} of net.measurement"
            raise EstimationError(f"{place}, {error}") from None


def _readings(text: str) -> Iterator[tuple[str, str, str]]:
    """Yield each way to split a title into a name, a role and a unit."""
    splits = [(text, "")]
    if match := _UNIT.fullmatch(text):
        name, unit = match[1] or match[4], match[2] or match[3] or match[5] or ""
        is_bare = bool(match[4]) and len(unit) < 2 and " in " not in text  # "Feeder 1 A"
        if (units.find_unit(unit) and not is_bare) or (match[1] and units.is_no_unit(unit)):
            splits.append((name, unit))
    for name, unit in splits:
        yield name, "value", unit
    for name, unit in splits:
        for role, form in _ROLE_FORMS:
            if match := form.fullmatch(name):
                inner = match[match.lastindex or 0]
                yield inner, role, unit
                within = _UNIT.fullmatch(inner)
                if within and units.find_unit(own := within[2] or within[3] or ""):
                    yield within[1], role, own
