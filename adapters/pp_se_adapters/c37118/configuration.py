"""What a stream holds, as its CFG-2 and CFG-3 frames say."""

from __future__ import annotations

import math
import struct
from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple

from pp_se_adapters.c37118.frames import BODY, CFG2, CFG3, LARGEST, SMALLEST, kind_of, pack

POLAR, FLOAT_PHASORS, FLOAT_ANALOGS, FLOAT_FREQUENCY = 1, 2, 4, 8  # the bits of FORMAT
PHUNIT = 1e-5  # V or A: the step of a scale in CFG-2

_NAME = 16  # bytes, in CFG-2
_LAST_FRAGMENT = 0xFFFF
_MOST_BYTES = 8 * 2**20  # of a CFG-3 in fragments


class Channel(NamedTuple):
    """A phasor. An integer reading is multiplied by `scale`, and turned back by `angle`."""

    name: str
    is_current: bool
    scale: float = 1.0
    angle: float = 0.0


class Station(NamedTuple):
    """One PMU's block. Analog values and digital words are only counted, to step over them."""

    name: str
    idcode: int
    channels: tuple[Channel, ...]
    format: int = POLAR | FLOAT_PHASORS | FLOAT_ANALOGS | FLOAT_FREQUENCY
    nominal_hz: int = 50
    analogs: int = 0
    digitals: int = 0

    @property
    def size(self) -> int:
        """The bytes of its block in a data frame."""
        phasor, analog, frequency = (
            4 if self.format & bit else 2 for bit in (FLOAT_PHASORS, FLOAT_ANALOGS, FLOAT_FREQUENCY)
        )
        numbers = 2 * phasor * len(self.channels) + 2 * frequency + analog * self.analogs
        return 2 + numbers + 2 * self.digitals


class Label(NamedTuple):
    """What tells a phasor from those of all other streams."""

    station: str
    idcode: int
    channel: str

    @property
    def short(self) -> str:
        """The usual name."""
        return f"{self.station}/{self.channel}"

    @property
    def full(self) -> str:
        """The name where PMUs share a station name."""
        return f"{self.station}#{self.idcode}/{self.channel}"


class Configuration(NamedTuple):
    """A stream. `rate` is in frames a second, or if negative, in seconds a frame."""

    idcode: int
    stations: tuple[Station, ...]
    rate: int
    time_base: int = 1_000_000

    @property
    def period(self) -> float:
        """The seconds from one frame to the next."""
        return 1 / self.rate if self.rate > 0 else float(-self.rate)

    @property
    def frame_size(self) -> int:
        """The bytes of a data frame."""
        return SMALLEST + sum(station.size for station in self.stations)

    def channels(self) -> list[Channel]:
        """List all phasors, in the order of a data frame."""
        return [channel for station in self.stations for channel in station.channels]

    def labels(self) -> list[Label]:
        """Label them. A name that one PMU repeats gets "#2", "#3" and so on."""
        seen: Counter[Label] = Counter()
        labels = []
        for station in self.stations:
            for channel in station.channels:
                seen[label := Label(station.name, station.idcode, channel.name)] += 1
                again = f"#{seen[label]}" if seen[label] > 1 else ""
                labels.append(label._replace(channel=channel.name + again))
        return labels


def names(labels: Iterable[Label]) -> dict[Label, str]:
    """Name phasors "STATION/CHANNEL", or "STATION#IDCODE/CHANNEL" where that would repeat."""
    unique = dict.fromkeys(labels)
    uses = Counter(label.short for label in unique)
    return {label: label.short if uses[label.short] == 1 else label.full for label in unique}


def currents(configurations: Iterable[Configuration]) -> dict[Label, bool]:
    """Tell for each phasor of some streams, once, whether it is a current."""
    return {
        label: channel.is_current
        for configuration in configurations
        for label, channel in zip(configuration.labels(), configuration.channels(), strict=True)
    }


class ConfigurationReader:
    """Reads the configuration frames of one stream, and joins the fragments of a CFG-3.

    Attributes
    ----------
    frames : bytes
        Those of the last sound configuration.
    corrupt : int
    """

    def __init__(self) -> None:
        self.frames, self.corrupt = b"", 0
        self._fragments: list[bytes] = []
        self._size = 0  # of the fragments
        self._last: tuple[bytes, Configuration] | None = None

    def read(self, frame: bytes) -> Configuration | None:
        """Return the configuration that a CFG-2 or CFG-3 frame completes, if it is sound."""
        kind, frames, start = kind_of(frame), [frame], BODY
        try:
            if kind == CFG3:
                frames, start = self._joined(frame), BODY + 2
                if not frames:
                    return None
            body = b"".join(part[start:-2] for part in frames)
            if self._last is None or self._last[0] != body:
                self._last = body, _parse(int.from_bytes(frame[4:6]), _Cursor(body), kind)
        except (ValueError, struct.error):
            self.corrupt += 1
            return None
        self.frames = b"".join(frames)
        return self._last[1]

    def _joined(self, frame: bytes) -> list[bytes]:
        index = int.from_bytes(frame[BODY : BODY + 2])
        before, self._fragments = self._fragments if index > 1 else [], []
        before.append(frame)
        if index == 0 or (index == _LAST_FRAGMENT and len(before) > 1):
            return before
        self._size = len(frame) + (self._size if len(before) > 1 else 0)
        if index != len(before) or self._size > _MOST_BYTES:
            raise ValueError("A fragment is missing, or there are too many.")
        self._fragments = before
        return []


class _Cursor:
    """Reads on through a body. Every step checks its end, so no count can cost more than it."""

    def __init__(self, body: bytes) -> None:
        self.body, self.at = body, 0

    def take(self, layout: str) -> tuple[Any, ...]:
        values = struct.unpack_from(f">{layout}", self.body, self.at)
        self.at += struct.calcsize(f">{layout}")
        return values

    def name(self, kind: int) -> str:
        (raw,) = self.take(f"{_NAME if kind == CFG2 else self.take('B')[0]}s")
        raw = raw.partition(b"\0")[0]
        try:
            return str(raw.decode()).strip()
        except UnicodeError:
            return str(raw.decode("latin-1")).strip()


def _parse(idcode: int, cursor: _Cursor, kind: int) -> Configuration:
    time_base, count = cursor.take("IH")
    stations = tuple(_parse_station(cursor, kind) for _ in range(count))
    configuration = Configuration(idcode, stations, cursor.take("h")[0], time_base & 0xFFFFFF)
    whole = cursor.at == len(cursor.body) and configuration.frame_size <= LARGEST
    if not (whole and stations and configuration.rate and configuration.time_base):
        raise ValueError("No stream can be like that.")
    return configuration


def _parse_station(cursor: _Cursor, kind: int) -> Station:
    name = cursor.name(kind)
    idcode, form, phasors, analogs, digitals = cursor.take("5H" if kind == CFG2 else "H16x4H")
    titles = [cursor.name(kind) for _ in range(phasors + analogs + 16 * digitals)]
    channels = []
    for title in titles[:phasors]:
        if kind == CFG2:
            (unit,) = cursor.take("I")
            channels.append(Channel(title, unit >> 24 != 0, (unit & 0xFFFFFF) * PHUNIT))
        else:
            flags, scale, angle = cursor.take("2xBxff")
            channels.append(Channel(title, bool(flags & 8), scale, angle))
    skipped = 4 * (analogs + digitals) if kind == CFG2 else 8 * analogs + 4 * digitals + 21
    (is_50,) = cursor.take(f"{skipped}xH2x")
    return Station(name, idcode, tuple(channels), form, 50 if is_50 & 1 else 60, analogs, digitals)


def configuration_frames(configuration: Configuration, kind: int, second: int = 0) -> list[bytes]:
    """Write a configuration. There is no CFG-1 or CFG-2 where names or size exceed their limits."""
    try:
        blocks = b"".join(_station_bytes(station, kind) for station in configuration.stations)
    except OverflowError:
        return []
    body = struct.pack(">IH", configuration.time_base, len(configuration.stations))
    body += blocks + struct.pack(">h", configuration.rate)
    if kind != CFG3:
        fits = SMALLEST + len(body) <= LARGEST
        return [pack(kind, configuration.idcode, body, second)] if fits else []
    room = 60_000  # so that a fragment fits a datagram
    parts = [body[start : start + room] for start in range(0, len(body), room)]
    numbers = [*range(1, len(parts)), _LAST_FRAGMENT] if len(parts) > 1 else [0]
    return [
        pack(CFG3, configuration.idcode, number.to_bytes(2) + part, second)
        for number, part in zip(numbers, parts, strict=True)
    ]


def _station_bytes(station: Station, kind: int) -> bytes:
    channels, analogs, digitals = station.channels, station.analogs, station.digitals
    titles = [channel.name for channel in channels] + [""] * (analogs + 16 * digitals)
    counts = station.idcode, station.format, len(channels), analogs, digitals
    parts = [_name_bytes(station.name, kind)]
    parts.append(struct.pack(">H16x4H" if kind == CFG3 else ">5H", *counts))
    parts += [_name_bytes(title, kind) for title in titles]
    if kind == CFG3:
        # The phasors are of the positive sequence; the place is unknown; the class is M.
        parts += [struct.pack(">2xBxff", 8 * c.is_current + 1, c.scale, c.angle) for c in channels]
        parts.append(struct.pack(">ff", 1.0, 0.0) * analogs + bytes(4 * digitals))
        parts.append(struct.pack(">3fc8x", math.inf, math.inf, math.inf, b"M"))
    else:
        parts += [bytes([c.is_current]) + round(c.scale / PHUNIT).to_bytes(3) for c in channels]
        parts.append(bytes(4 * (analogs + digitals)))
    return b"".join([*parts, struct.pack(">H2x", station.nominal_hz == 50)])


def _name_bytes(name: str, kind: int) -> bytes:
    raw = name.encode()
    if kind == CFG3:
        return len(raw).to_bytes(1) + raw
    if len(raw) > _NAME:
        raise OverflowError(name)
    return raw.ljust(_NAME)
