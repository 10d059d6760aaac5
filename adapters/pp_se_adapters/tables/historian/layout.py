"""What each column of a series file holds: a time, a tag, values, their quality or their unit."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field

from pp_se_adapters.tables import quality, units
from pp_se_adapters.tables.historian import headings as words
from pp_se_adapters.tables.historian.headings import Headings, is_number, is_time, key
from pp_se_adapters.tables.historian.tags import Title
from pp_se_adapters.tables.historian.time_columns import (
    ADDED,
    ID_TITLE,
    Parts,
    choose_parts,
    fallback,
    part_of,
)
from pp_se_adapters.text import quote


@dataclass
class Reading:
    """A column of values. In a long table it has no `target`: the tag in each row names one."""

    column: int
    target: int | None
    time: Parts = field(default_factory=dict)
    unit: tuple[str, int | None] = ("", None)  # and the line that gives it
    unit_column: int | None = None
    qualities: dict[str, int] = field(default_factory=dict)  # by the kind of their codes


@dataclass
class Layout:
    """The columns that are read, those that are `left_out`, and those that must stay `blank`."""

    width: int
    readings: list[Reading]
    tag: int | None
    left_out: list[int]
    blank: list[int]

    @property
    def times(self) -> list[Parts]:
        """Return the one time of all readings, or else that of each."""
        times = [reading.time for reading in self.readings]
        return times[:1] if all(time == times[0] for time in times) else times


def find_layout(headings: Headings, ignore_unknown: bool, good: quality.GoodCodes) -> Layout:
    """Give each column its role, by its title or else by its first cells."""
    titles = headings.titles
    if not headings.is_long:
        _move_titles_off_times(headings)
    width = max((c + 1 for c, title in enumerate(titles) if title), default=len(titles))
    while _holds_quality(headings.sample(width)):
        width += 1
    titles[:] = (titles + [""] * width)[:width]
    blank = [c for c in range(width) if not titles[c] and not headings.sample(c)]
    columns = sorted(set(range(width)) - set(blank))
    if headings.is_long:
        tag, readings = _long(headings, columns, good)
    else:
        tag, readings = None, _wide(headings, columns, ignore_unknown)
    in_rows = headings.units([reading.column for reading in readings])
    for reading in readings:
        own, (other, line) = reading.unit[0], in_rows.get(reading.column, ("", None))
        if units.is_no_unit(own):
            reading.unit = other, line
        elif units.find_unit(other) not in (None, units.find_unit(own)):
            cause = f"the unit is {quote(other)} here, but {quote(own)} in the header."
            raise headings.source.error(cause, line, reading.column)
    used = {tag}
    for r in readings:
        used |= {r.column, r.unit_column, *r.time.values(), *r.qualities.values()}
    left_out = [column for column in columns if column not in used]
    return Layout(width, readings, tag, left_out, [] if ignore_unknown else blank)


def _move_titles_off_times(headings: Headings) -> None:
    """PI DataLink puts a tag above its times, and nothing above the values beside them."""
    titles = headings.titles
    for column in range(len(titles)):
        is_free = column + 1 == len(titles) or not titles[column + 1]
        if is_free and titles[column] and not words.is_time_title(titles[column]):
            own, beside = headings.sample(column), headings.sample(column + 1)
            if own and beside and is_time(own[0]) and not is_time(beside[0]):
                titles[column : column + 2] = ["", titles[column]]


def _holds_quality(sample: list[str]) -> bool:
    """A column that only ever says "Bad" is more likely a dead tag, and "OK" an alarm."""
    cells = {cell.casefold() for cell in sample}
    is_good = any(cell.startswith(("good", "gut")) for cell in cells)
    return is_good and None not in map(quality.quality_word, cells)


def _long(
    headings: Headings, columns: list[int], good: quality.GoodCodes
) -> tuple[int, list[Reading]]:
    source, titles = headings.source, headings.titles

    def titled(choices: list[str]) -> list[int]:
        return [c for word in choices for c in columns if key(titles[c]) == word]

    def known(column: int) -> int:
        cells = {*headings.sample(column)}
        names = cells if column in named else {cell for cell in cells if not is_number(cell)}
        found = (headings.tags.read(name, source.guessed).targets for name in names)
        return min(1, sum(map(bool, found))) * (2 - all(map(is_number, cells)))

    named = titled(words.TAG_TITLES)
    tag = max([*named, *columns], key=known)
    for column in named:
        if column != tag and titles[column] == titles[tag]:
            cause = "several tables stand side by side. Put them below one header."
            raise source.error(cause, None, column)
    columns = [column for column in columns if column != tag]
    values = titled(words.VALUE_TITLES)
    rest = [column for column in columns if column not in values]
    time = choose_parts(headings, {c: part for c in rest if (part := part_of(headings, c))})
    if not time and (first := fallback(headings, rest)) is not None:
        time = {"stamp": first}
    if not time:
        raise source.error("no column holds the time. Name it 'time'.", None, None)
    rest = [column for column in rest if column not in time.values()]
    judges = [
        c for c in rest if words.is_quality_title(titles[c]) or _holds_quality(headings.sample(c))
    ]
    if not values:
        values = [c for c in rest if c not in judges and any(map(is_number, headings.sample(c)))]
        values = [column for column in values if not ID_TITLE.fullmatch(key(titles[column]))]
        if len(values) != 1:
            cause = "it is not clear which column holds the values. Name it 'value'."
            raise source.error(cause, None, None)
    reading = Reading(values[0], None, time)
    if units.find_unit(unit := words.bracketed(titles[values[0]])):
        reading.unit = unit, None
    for column in rest:
        sample = headings.sample(column)
        if words.is_unit_title(titles[column]) or (
            sample and all(map(units.find_unit, sample)) and not titles[column]
        ):
            reading.unit_column = column
    flags = [column for column in judges if key(titles[column]) in quality.FLAG_TITLES]
    reading.qualities = {key(titles[column]): column for column in flags}

    def rank(column: int) -> tuple[bool, ...]:
        """AVEVA has both its own Quality and OPC's."""
        word = key(titles[column])
        return (
            word == "quality" and good is not None,
            "opc" in word,
            "detail" in word,
            "qual" in word,
        )

    if codes := [column for column in judges if column not in flags]:
        column = max(codes, key=rank)
        is_wincc = (key(titles[tag]), key(titles[column])) == ("varname", "validity")
        kind = "status" if key(titles[column]) == "status" else "quality"
        reading.qualities["valid" if is_wincc and good is None else kind] = column
    return tag, [reading]


def _wide(headings: Headings, columns: list[int], ignore_unknown: bool) -> list[Reading]:
    source, titles = headings.source, headings.titles
    named = {
        c: headings.tags.read(titles[c], source.guessed) if titles[c] else Title() for c in columns
    }
    readings = _values(headings, named)
    times: dict[int, str] = {}
    extras: dict[int, str] = {}
    unknown = []
    strangers = {
        titles[c] for c in columns if not named[c].targets and not words.is_time_title(titles[c])
    } - {""}
    for column in columns:
        if column in readings:
            continue
        title, role = titles[column], named[column].role
        is_power = key(title)[-1:] == "q" and not _holds_codes(headings.sample(column))
        role = "value" if role == "quality" and is_power else role
        if not named[column].targets and title.rpartition(" ")[0].rstrip(" -:") in strangers:
            unknown.append(column)  # the time or quality of a tag that is left out
        elif role in ("value", "time") and (part := part_of(headings, column)):
            times[column] = part
        elif role == "time":
            times[column] = "stamp"
        elif role != "value":
            extras[column] = role
        elif words.is_unit_title(title):
            extras[column] = "unit"
        elif words.is_quality_title(title) or _holds_quality(headings.sample(column)):
            extras[column] = key(title) if key(title) in quality.FLAG_TITLES else "quality"
        else:
            unknown.append(column)
    if not choose_parts(headings, times):
        others = sorted([*unknown, *times])
        if not others or (others[0] > min(readings) and not source.is_typed):
            cause = (
                f"the first column must hold the time, but is named {quote(titles[columns[0]])}."
            )
            raise source.error(cause, None, columns[0])
        if (stamp := fallback(headings, others)) is None:
            cause = (
                f"no column holds the time: {quote(titles[others[0]])} seems to number the rows."
            )
            raise source.error(f"{cause} If it is the time, name it so.", None, others[0])
        times, unknown = {stamp: "stamp"}, [other for other in others if other != stamp]
    # A row's number is no tag, and neither is pandas' unnamed first column.
    unknown = [
        c
        for c in unknown
        if titles[c] != "#" and not ID_TITLE.fullmatch(key(titles[c])) and (c or titles[c])
    ]
    for column in () if ignore_unknown else unknown:
        cause = headings.tags.refusal(titles[column], Title(), "column")
        if named[column].targets and named[column].role == "value":
            first = next(c for c, r in readings.items() if r.target == named[column].targets[0])
            cause = f"{quote(titles[column])} is also the name of column {first + 1}."
        raise source.error(cause, None, column)
    _share_times(headings, readings, times, unknown, named)
    _share_extras(headings, readings, extras, unknown, named)
    return sorted(readings.values(), key=lambda reading: reading.target or 0)


def _holds_codes(sample: list[str]) -> bool:
    numbers = {quality.quality_number(cell) for cell in sample}
    is_opc = all(n is not None and n >= 0 and (n == 1 or n % 4 == 0) for n in numbers)
    return is_opc or None not in map(quality.quality_word, sample)


def _values(headings: Headings, named: dict[int, Title]) -> dict[int, Reading]:
    """Return the columns that hold a target's values. Its exact name beats other spellings."""
    titles, owners = headings.titles, dict[int, int]()
    for column, title in sorted(named.items(), key=lambda item: not item[1].is_exact):
        if not title.targets or title.role != "value":
            continue
        if len(title.targets) > 1:
            cause = headings.tags.refusal(titles[column], title, "column")
            raise headings.source.error(cause, None, column)
        first = owners.setdefault(title.targets[0], column)
        if first != column and title.is_exact == named[first].is_exact:
            cause = f"{quote(titles[column])} is also the name of column {first + 1}."
            raise headings.source.error(cause, None, column)
    if not owners:
        raise headings.source.error("no column has the name of a measurement.", None, None)
    return {c: Reading(c, target, unit=(named[c].unit, None)) for target, c in owners.items()}


def _share_times(
    headings: Headings,
    readings: dict[int, Reading],
    times: dict[int, str],
    unknown: list[int],
    named: dict[int, Title],
) -> None:
    """A time that names a tag is that tag's. Any other serves the tags up to the next one."""
    own: dict[int, dict[int, str]] = defaultdict(dict)
    runs: list[dict[int, str]] = [{}]
    members: list[list[int]] = [[]]
    for column in sorted([*readings, *times, *unknown]):
        if column not in times:
            members[-1].append(column)
        elif named[column].role == "time":
            own[named[column].targets[0]][column] = times[column]
        elif (
            len(runs[0]) and members[0] and not _may_start(headings, column, times[column], runs[0])
        ):
            continue
        elif members[-1]:
            runs.append({column: times[column]})
            members.append([])
        else:
            runs[-1][column] = times[column]
    chosen = [choose_parts(headings, run) for run in runs]
    complete = [parts for parts in chosen if parts]
    kinds = set(times.values())
    is_split = (
        len(complete) == 2 and {"clock", "date"} == kinds - ADDED.keys() and len(complete[0]) < 2
    )
    if len(complete) < 2 or is_split:
        everything = {column: part for run in runs for column, part in run.items()}
        chosen = [choose_parts(headings, everything)] * len(runs)
    elif not runs[0] and not members[-1]:  # each time follows its values
        chosen = chosen[1:]
    parts = complete[0] if complete else {}
    for columns, found in zip(members, chosen, strict=False):
        parts = found or parts
        for reading in (readings[column] for column in columns if column in readings):
            reading.time = choose_parts(headings, own.get(reading.target or 0, {})) or parts
    first = next(iter(readings.values()))
    for reading in readings.values():
        if not reading.time or reading.time.keys() != first.time.keys():
            cause = (
                f"{quote(headings.titles[reading.column])} has no time like those of the others."
            )
            raise headings.source.error(cause, None, reading.column)


def _may_start(headings: Headings, column: int, part: str, first: dict[int, str]) -> bool:
    """Among the tags, a time must be titled like the first, or complete it. Others are tags."""
    titles = {key(headings.titles[other]) for other in first}
    title, sample = key(headings.titles[column]), headings.sample(column)
    if not title or title in titles or part in ADDED:
        return True
    is_titled = bool(words.TIME_TITLE.fullmatch(title.rstrip("0123456789")))
    completes = {part, *first.values()} == {"clock", "date"}
    return completes or (is_titled and all(map(is_time, sample[:1])))


def _share_extras(
    headings: Headings,
    readings: dict[int, Reading],
    extras: dict[int, str],
    unknown: list[int],
    named: dict[int, Title],
) -> None:
    """A quality or unit is that of the tag that it names or follows, or else of the whole row."""
    by_target = {reading.target: reading for reading in readings.values()}
    values = sorted([*readings, *unknown])
    roles = list(extras.values())
    before = None
    for column in sorted([*values, *extras]):
        if column not in extras:
            before = column
            continue
        role, title = extras[column], headings.titles[column]
        is_general = words.is_quality_title(title) or words.is_unit_title(title)
        if named[column].targets:
            owners = [by_target.get(named[column].targets[0])]
        elif is_general and roles.count(role) == 1 and not values[0] < column < values[-1]:
            owners = list(readings.values())
        elif before is None:
            cause = f"it is not clear which tag {quote(title)} belongs to. Put it after its values."
            raise headings.source.error(cause, None, column)
        else:
            owners = [readings.get(before)]
        for reading in filter(None, owners):
            if role == "unit":
                reading.unit_column = column
            else:
                reading.qualities.setdefault(role, column)
