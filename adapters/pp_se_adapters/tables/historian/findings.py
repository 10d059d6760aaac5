"""What a series file leaves to be said, gathered into one warning of each kind."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

import numpy as np

from pp_se_adapters.tables import units
from pp_se_adapters.tables.historian.headings import Headings
from pp_se_adapters.tables.historian.layout import Layout
from pp_se_adapters.tables.historian.source import Block
from pp_se_adapters.text import quote, some, warn


class Findings:
    """Counts while a file is read, and warns at its end."""

    def __init__(self, headings: Headings, layout: Layout) -> None:
        self._headings, self._layout = headings, layout
        self._source, self._tags = headings.source, headings.tags
        self.unknown_tags: list[str] = []
        self.passed_over = {line: next(filter(None, cells)) for line, cells in headings.unread()}
        self._causes: Counter[str] = Counter()
        self._lost: Counter[int] = Counter()
        self._odd_units: dict[str, list[str]] = {}
        self._short: list[int] = []  # how many rows, and the line and length of the first
        self._needed = 1 + max(max([r.column, *r.qualities.values()]) for r in layout.readings)

    def say(self, cause: str, line: int | None = None, column: int | None = None) -> None:
        """Warn of something in the file."""
        error = self._source.error(cause, line, column)
        warn(str(error) if line else f"{error.path}: {cause}")

    def lose(self, causes: Counter[str], targets: np.ndarray) -> None:
        """Count readings that the file marks as missing or bad."""
        self._causes += causes
        counts = np.bincount(targets)
        self._lost.update({target: counts[target] for target in np.flatnonzero(counts).tolist()})

    def check_lengths(self, block: Block) -> None:
        """Count the rows that end early. Where each tag has its own times, that is usual."""
        rows = np.flatnonzero(block.counts < self._needed)
        if len(rows) and len(self._layout.times) == 1:
            self._short = self._short or [0, block.lines[rows[0]], block.counts[rows[0]]]
            self._short[0] += len(rows)

    def check_unit(self, target: int, unit: str) -> None:
        """Note a unit that is used although something speaks against it."""
        own, quantity = str(self._tags.own("unit", target)), self._tags.quantities[target]
        here, there = units.find_unit(unit), units.find_unit(own)
        if here and there and here != there and here.kind != "energy":
            cause = f"is in {quote(unit)} here and in {quote(own)} in the meters' table; the first"
            self._odd_units.setdefault(f"{cause} is used", []).append(self._tags.names[target])
        elif quantity in ("p", "q") and units.is_mislabelled(unit, quantity):
            cause = f"is in {quote(unit)}, but its measurement_type is {quantity!r}"
            self._odd_units.setdefault(cause, []).append(self._tags.names[target])

    def report(self, targets: Sequence[int]) -> None:
        """Warn, now that the file has been read and has values for these targets."""
        names, noun = self._tags.names, "column" if self._layout.tag is None else "tag"
        if self._causes:
            causes = some([f"{count:,} {cause}" for cause, count in self._causes.most_common()], 6)
            worst = some([quote(names[target]) for target, _ in self._lost.most_common()], 5)
            total = self._causes.total()
            counted = "1 reading counts" if total == 1 else f"{total:,} readings count"
            self.say(f"{counted} as not received ({causes}), of {worst}.")
        absent = sorted(set(range(self._tags.meters)) - set(targets))
        titles = self._headings.titles
        left_out = [
            quote(titles[column]) if titles[column] else f"number {column + 1}"
            for column in self._layout.left_out
            if (column or titles[column]) and titles[column] != "Time_ms"  # WinCC's second time
        ]
        if absent or left_out or self.unknown_tags:
            total = self._tags.meters
            cause = f"{total - len(absent):,} of {total:,} meters found a {noun}."
            for words, items in (
                ("Without one", [quote(names[target]) for target in absent]),
                ("Columns left out", left_out),
                ("Tags left out", [*map(quote, self.unknown_tags)]),
            ):
                cause += f" {words}: {some(items, 10)}." if items else ""
            self.say(cause)
        for cause, meters in self._odd_units.items():
            self.say(f"each value of {some([*map(quote, meters)], 5)} {cause}.")
        if self.passed_over:
            line, text = min(self.passed_over.items())
            count = len(self.passed_over)
            self.say(f"the row {quote(text)} has no time, and is left out ({count} in all).", line)
        if self._short:
            count, line, length = self._short
            cause = (
                f"the row ends early ({count} in all do). The missing cells count as not received."
            )
            self.say(cause, line, length)
