"""Recorded streams: the bytes as a PMU sent them, or a packet capture."""

from __future__ import annotations

import os
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pp_se_adapters.c37118 import pcap
from pp_se_adapters.c37118.configuration import Configuration, ConfigurationReader, names
from pp_se_adapters.c37118.data import DataLayout
from pp_se_adapters.c37118.frames import (
    CFG2,
    CFG3,
    DATA,
    LARGEST,
    Splitter,
    each_frame,
    idcode_of,
    kind_of,
    size_of,
)
from pp_se_adapters.errors import FileFormatError
from pp_se_adapters.text import FilePath, MissingFileError, warn

if TYPE_CHECKING:
    import pandas as pd

SUFFIXES = (".c37", ".bin", ".pcap", ".pcapng", ".cap")
MAX_PHASORS = 2**27  # in one table, which then takes 2 GB

_CHUNK = 2**20  # bytes
_LOSSES = {
    "corrupt": "corrupt frames or stretches of stray bytes",
    "early": "data frames before their stream's first configuration",
    "misfit": "data frames that do not fit their configuration",
    "repeated": "data frames that repeat an instant",
}


@dataclass
class Stretch:
    """Data frames of one stream under one configuration.

    Attributes
    ----------
    stream
        The sender, or else the name of the file, and the IDCODE.
    announcement : bytes
        The configuration's own frames.
    """

    stream: Hashable
    configuration: Configuration
    announcement: bytes
    frames: bytearray = field(default_factory=bytearray)


def is_recording(path: FilePath) -> bool:
    """Tell whether a path is a recording, or a folder of them, rather than a table or a grid."""
    if os.path.isdir(path):
        return any(file.suffix.lower() in SUFFIXES for file in Path(path).iterdir())
    if not os.path.isfile(path):
        return Path(path).suffix.lower() in SUFFIXES
    try:
        with open(path, "rb") as file:
            head = file.read(2 * LARGEST)
    except OSError:
        return False
    if head.startswith(pcap.MAGIC) or Path(path).suffix.lower() in SUFFIXES:
        return True
    runs = Splitter().feed(head)  # a compressed file holds one right CRC now and then
    return sum(len(run) // size_of(run) for run in runs) > 2


def read_stretches(paths: Iterable[FilePath], losses: Counter[str]) -> list[Stretch]:
    """Return the data frames of some files or folders, and count what is left out."""
    stretches: list[Stretch] = []
    for path in paths:
        files = sorted(Path(path).iterdir()) if os.path.isdir(path) else None
        found: list[Stretch] = []
        early = losses["early"]
        for file in [path] if files is None else files:
            if files is None or Path(file).suffix.lower() in SUFFIXES:
                found += _stretches(file, losses)
        if not found:
            cause = (
                "it has data frames, but no configuration frame before them. Begin the recording "
                "before the connection is made."
                if losses["early"] > early
                else "it holds no data frame of IEEE C37.118."
            )
            raise FileFormatError(cause, path)
        stretches += found
    return stretches


def _chunks(path: FilePath) -> Iterator[tuple[Any, bytes]]:
    try:
        with open(path, "rb") as file:
            if file.peek(4).startswith(pcap.MAGIC):
                yield from pcap.payloads(file, path)
            else:
                flow = (
                    Path(path).stem.rsplit("-", 1)[0],
                )  # rolled files differ in their last part
                yield from ((flow, chunk) for chunk in iter(partial(file.read, _CHUNK), b""))
    except OSError as error:
        kind = MissingFileError if isinstance(error, FileNotFoundError) else FileFormatError
        raise kind(f"the file cannot be opened ({error.strerror or error}).", path) from None


def _stretches(path: FilePath, losses: Counter[str]) -> list[Stretch]:
    splitters: dict[Hashable, Splitter] = defaultdict(Splitter)
    readers: dict[Hashable, ConfigurationReader] = defaultdict(ConfigurationReader)
    # A configuration may come over TCP and its data over UDP, so the sender's last one stands in.
    current: dict[Hashable, tuple[Stretch, int]] = {}
    stretches, ours, size = [], set(), 0
    for flow, chunk in _chunks(path):
        for run in splitters[flow].feed(chunk):
            ours.add(flow)
            kind, stream, own = kind_of(run), (flow[0], idcode_of(run)), (flow, idcode_of(run))
            known = current.get(own) or current.get(stream)
            if kind == DATA and known and size_of(run) == known[1]:
                known[0].frames += run
                if (size := size + len(run)) > 8 * MAX_PHASORS:
                    raise _too_large(path)
            elif kind == DATA:
                losses["misfit" if known else "early"] += len(run) // size_of(run)
            for frame in each_frame(run) if kind in (CFG2, CFG3) else ():
                new = readers[own].read(frame)
                if new and not (known and known[0].configuration == new):
                    stretches.append(Stretch(stream, new, readers[own].frames))
                    known = current[own] = current[stream] = stretches[-1], new.frame_size
    for flow in ours:
        splitters[flow].finish()
        losses["corrupt"] += splitters[flow].corrupt
    losses["corrupt"] += sum(reader.corrupt for reader in readers.values())
    return [stretch for stretch in stretches if stretch.frames]


def _too_large(path: FilePath) -> FileFormatError:
    return FileFormatError(
        f"it exceeds the limit of {MAX_PHASORS:,} phasors. Read a part at a time.", path
    )


def warn_of_losses(path: FilePath, losses: Counter[str]) -> None:
    """Say what was left out of a recording."""
    if counts := [f"{words}: {losses[key]}" for key, words in _LOSSES.items() if losses[key]]:
        warn(f"{os.fspath(path)}: left out {'; '.join(counts)}.")


def read_table(paths: list[FilePath], keep_unsynchronised: bool) -> tuple[pd.DataFrame, list[Any]]:
    """Return the phasors by instant and name, and the configurations that they came under."""
    import pandas as pd

    losses: Counter[str] = Counter()
    stretches = read_stretches(paths, losses)
    layouts = {key: DataLayout(key) for key in dict.fromkeys(s.configuration for s in stretches)}
    named = names(label for configuration in layouts for label in configuration.labels())
    column = {label: number for number, label in enumerate(named)}
    times = [layouts[s.configuration].times(s.frames) for s in stretches]
    instants = np.unique(np.concatenate(times))
    instants = instants[instants >= 0]
    if len(instants) * len(column) > MAX_PHASORS:
        raise _too_large(paths[0])

    table = np.full((len(instants), len(column)), np.nan, dtype=complex)
    adrift: dict[str, None] = {}
    for stretch, time in zip(stretches, times, strict=True):
        layout, labels = layouts[stretch.configuration], stretch.configuration.labels()
        columns = np.array([column[label] for label in labels], dtype=np.int64)
        first = np.unique(time, return_index=True)[1]
        first = first[time[first] >= 0]
        losses["corrupt"] += int((time < 0).sum())
        losses["repeated"] += int((time >= 0).sum()) - len(first)
        frames = np.frombuffer(stretch.frames, np.uint8).reshape(len(time), -1)
        for part in np.array_split(first, 1 + frames.size // _CHUNK):
            decoded = layout.decode(frames[part].tobytes())
            doubted = decoded.unsynchronised & ~np.isnan(decoded.phasors)
            adrift |= dict.fromkeys(labels[at].station for at in np.flatnonzero(doubted.any(0)))
            if not keep_unsynchronised:
                decoded.phasors[doubted] = np.nan
            place = np.ix_(np.searchsorted(instants, decoded.time), columns)
            before = table[place]  # two concentrators may carry the same PMU
            table[place] = np.where(np.isnan(before), decoded.phasors, before)
    where = ", ".join(os.fspath(path) for path in paths)
    warn_of_losses(where, losses)
    if adrift:
        shown = ", ".join(map(repr, list(adrift)[:10])) + ", ..." * (len(adrift) > 10)
        fate = "kept, but their angles mean nothing" if keep_unsynchronised else "left out"
        warn(f"{where}: the clock of {shown} is not synchronised. Those phasors are {fate}.")
    index = pd.DatetimeIndex(1000 * instants, tz="UTC", name="time")
    return pd.DataFrame(table, index, list(named.values()), copy=False), list(layouts)
