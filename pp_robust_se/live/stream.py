"""Live phasors, as frames for an estimator."""

from __future__ import annotations

import asyncio
import os
import threading
import time
from collections import deque
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from pp_robust_se.errors import EstimationError, MeasurementError, check_number, warn
from pp_robust_se.grid.branches import Net
from pp_robust_se.live.alignment import Aligner, Instant, Piece
from pp_robust_se.live.channels import ChannelMap, Wiring
from pp_robust_se.live.rolling import RollingFile
from pp_robust_se.numerics.kernel import Floats
from pp_se_adapters.c37118.address import Address, parse_address
from pp_se_adapters.c37118.configuration import Configuration
from pp_se_adapters.c37118.data import Decoded
from pp_se_adapters.c37118.sockets import LoopThread, UdpPorts
from pp_se_adapters.c37118.source import Source

_MOST_QUEUED = 4096
_POLL = 0.25  # seconds: on Windows, Ctrl-C does not end a wait for a lock
_now = time.perf_counter


class PhasorStream:
    """Readings from PMUs and concentrators over IEEE C37.118, one instant at a time.

    Use it in a ``with`` block, which connects, and iterate over it: each instant comes once and in
    order, as its UTC time and its values in the order and units of ``net.measurement``. Rows
    without a `channel`, and absent, invalid or unsynchronised phasors, are NaN. A source that
    fails draws an `EstimationWarning`, and is tried again twice a second.

    Parameters
    ----------
    net : pandapowerNet
        The column `channel` of its measurement table names each phasor as "STATION/CHANNEL", or
        three phases as "STATION/VA | VB | VC". An optional `factor` multiplies the phasor.
    sources : str or list of str
        ``tcp://HOST:PORT/IDCODE``; also ``udp://``, ``udp-listen://`` for a PMU that sends
        unasked, and ``tcp+udp://HOST:PORT/IDCODE?data_port=N``.
    wait : float
        The seconds that an instant waits for the other sources after its first frame has come.
    backlog : float
        The seconds that you may fall behind. Beyond that you get the newest instant, and the
        others are counted in `skipped`.
    record : str or path-like, optional
        A folder for the frames as they come, which `read_phasors` reads again.
    roll : float
        The seconds that one recorded file covers.
    keep_files : int, optional
        How many files to keep of each source. By default, all.

    Attributes
    ----------
    skipped : int
        The instants that you were too slow for.
    arrival : float
        When the last frame of the current instant was read, by `time.perf_counter`.

    Raises
    ------
    MeasurementError
        If the table names no channel, or the sources send none of those that it names.

    Examples
    --------
    >>> with rse.PhasorStream(net, ["tcp://127.0.0.1:4712/7"]) as stream:  # doctest: +SKIP
    ...     for time, values in stream:
    ...         result = estimator.run(values)
    """

    def __init__(
        self,
        net: Net,
        sources: str | Iterable[str],
        wait: float = 0.1,
        *,
        backlog: float = 0.5,
        record: str | os.PathLike[str] | None = None,
        roll: float = 600.0,
        keep_files: int | None = None,
    ) -> None:
        addresses = parse_sources(sources)
        check_number("wait", 1 if wait == 0 else wait)
        for name, number in (
            ("backlog", backlog),
            ("roll", roll),
            ("keep_files", 1 if keep_files is None else keep_files),
        ):
            check_number(name, number)
        self.skipped, self.arrival = 0, float("nan")
        self._map, self._wait, self._backlog = ChannelMap(net), wait, backlog
        self._feeds = [_Feed(self, number, address) for number, address in enumerate(addresses)]
        for feed in self._feeds if record is not None else ():
            path = Path(record or "") / f"source{feed.number + 1}_id{feed.address.idcode}.c37"
            feed.file = RollingFile(path, roll, keep_files)
        self._aligner = Aligner(
            len(addresses), self._map.size, wait, lambda: time.time() - _now(), self._on_restart
        )
        self._thread: LoopThread | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._was_wired = False
        self._changed = threading.Condition()  # guards the rest
        self._queue: deque[tuple[float, Instant]] = deque()
        self._messages: deque[str] = deque(maxlen=100)
        self._error: BaseException | None = None
        self._closed = self._behind = False

    def __enter__(self) -> PhasorStream:
        with self._changed:
            if self._closed:
                raise EstimationError("This PhasorStream is closed. Make a new one.")
            if self._thread is not None:
                return self
            self._thread = thread = LoopThread(self._fail)
        ports = UdpPorts()
        thread.start(*(feed.run(ports) for feed in self._feeds))
        return self

    def __exit__(self, *details: object) -> None:
        self.close()

    def __iter__(self) -> Iterator[tuple[pd.Timestamp, Floats]]:
        return self

    def __next__(self) -> tuple[pd.Timestamp, Floats]:
        if (instant := self.read()) is None:
            raise StopIteration
        return instant

    def read(self, timeout: float | None = None) -> tuple[pd.Timestamp, Floats] | None:
        """Return the next instant; None after `timeout` seconds without one, or once closed."""
        if self._thread is None and not self._closed:
            raise EstimationError("Open the stream first: with rse.PhasorStream(...) as stream.")
        end = np.inf if timeout is None else _now() + timeout
        while True:
            while self._messages:
                warn(self._messages.popleft())
            with self._changed:
                if self._error is not None:
                    raise self._error
                if self._closed:
                    return None
                if self._messages:
                    continue
                self._thin_out()
                if self._queue:
                    instant, self._behind = self._queue.popleft()[1], False
                    break
                if (left := end - _now()) <= 0:
                    return None
                self._changed.wait(min(left, _POLL))
        self.arrival = instant.last
        return pd.Timestamp(1000 * instant.stamp, tz="UTC"), instant.values

    def close(self) -> None:
        """Turn the sources off and disconnect. From another thread, this ends the iteration."""
        with self._changed:
            thread, was_closed, self._closed = self._thread, self._closed, True
            self._changed.notify_all()
        if thread is not None and not was_closed:
            thread.close()
            for feed in self._feeds:
                feed.connected = False
                if feed.file is not None:
                    feed.file.close()

    @property
    def counts(self) -> pd.DataFrame:
        """A row for each source: `connected`, `reconnects`, and counts of frames.

        `frames` were read. Of them, `late` ones came after their instant had gone out or came
        twice, and `wild` ones bore a time that the other sources contradict. `lost` ones are
        missing from the sequence, and `corrupt` ones could not be read.
        """
        rows = self._counts()
        return pd.DataFrame(rows.values(), pd.Index(rows, name="source"))

    def _counts(self) -> dict[str, dict[str, int]]:
        return {
            feed.address.url: {
                "connected": feed.connected,
                "frames": sender.frames,
                "lost": sender.lost,
                "late": sender.late,
                "corrupt": feed.corrupt,
                "wild": sender.wild,
                "reconnects": max(feed.connections - 1, 0),
            }
            for feed, sender in zip(self._feeds, self._aligner.senders, strict=True)
        }

    def _configurations(self) -> list[Configuration]:
        return [feed.layout.configuration for feed in self._feeds if feed.layout is not None]

    def _thin_out(self) -> None:
        """Keep only the newest instant, from when the consumer falls behind until it reads."""
        queue = self._queue
        self._behind |= len(queue) > _MOST_QUEUED or (
            len(queue) > 1 and _now() - queue[0][0] > self._backlog
        )
        while self._behind and len(queue) > 1:
            queue.popleft()
            self.skipped += 1

    # The rest runs in the sockets' thread.

    def _tell(self, message: str) -> None:
        with self._changed:
            self._messages.append(message)
            self._changed.notify_all()

    def _fail(self, error: BaseException) -> None:
        with self._changed:
            self._error = self._error or error
            self._changed.notify_all()

    def _on_restart(self, jump: float) -> None:
        way = "forward" if jump > 0 else "back"
        self._tell(f"The sources' time has jumped {way} by {abs(jump):.0f} s, and is followed.")

    def _rewire(self) -> None:
        feeds = [feed for feed in self._feeds if feed.layout is not None]
        labels = [configuration.labels() for configuration in self._configurations()]
        try:
            wirings = self._map.wire(labels, self._tell if feeds == self._feeds else None)
        except MeasurementError as error:
            wirings = self._map.wire(labels, None)
            if self._was_wired:
                self._tell(str(error))
            else:
                self._fail(error)
        for feed, wiring in zip(feeds, wirings, strict=True):
            feed.wiring = wiring
        self._was_wired |= any(len(wiring.rows) for wiring in wirings)

    def _release(self, read_until: float = -np.inf) -> None:
        """Hand over what is complete, or overdue by `read_until`. Set the timer for the rest."""
        if instants := list(self._aligner.release(read_until)):
            with self._changed:
                self._queue.extend((_now(), instant) for instant in instants)
                self._thin_out()
                self._changed.notify_all()
        if self._timer is None and (deadline := self._aligner.deadline()) is not None:
            delay = min(deadline - _now(), self._wait + 0.01)  # the first deadline may move up
            self._timer = asyncio.get_running_loop().call_later(delay, self._on_timer)

    def _on_timer(self, now: float | None = None) -> None:
        # One more turn of the loop reads the frames that came while this process was held up.
        if now is None:
            self._timer = asyncio.get_running_loop().call_later(0, self._on_timer, _now())
        else:
            self._timer = None
            self._release(now)


class _Feed(Source):
    """A source that hands its frames to a stream."""

    def __init__(self, stream: PhasorStream, number: int, address: Address) -> None:
        super().__init__(address)
        self._stream, self.number = stream, number
        self.file: RollingFile | None = None
        self.wiring: Wiring | None = None
        self._checked = False
        self._trouble: str | None = None

    def on_configuration(self, configuration: Configuration) -> None:
        sender = self._stream._aligner.senders[self.number]
        sender.rate, sender.awaited = configuration.rate, not sender.frames
        self._stream._rewire()
        self._checked = False
        if self.file is not None:
            self.file.close()
            self.file.header = self.announcement

    def on_data(self, frame: bytes, decoded: Decoded) -> None:
        stream, wiring, self._trouble = self._stream, self.wiring, None
        assert wiring is not None and self.layout is not None
        if self.file is not None:
            self.file.write(frame)
        values = wiring.values(np.where(decoded.unsynchronised[0], np.nan, decoded.phasors[0]))
        if not self._checked and not np.isnan(values).all():
            self._checked = True
            kinds = [channel.is_current for channel in self.layout.configuration.channels()]
            for doubt in stream._map.doubts(wiring, kinds, values):
                stream._tell(doubt)
        piece = Piece(int(decoded.time[0]), self.arrival, wiring.rows, values)
        stream._aligner.add(self.number, piece)
        stream._release()

    def on_trouble(self, cause: str) -> None:
        if self._trouble is None:
            self._stream._tell(f"No data from {self.address.url}: {cause}. Trying again.")
        self._trouble = cause
        self._stream._aligner.gone(self.number)
        self._stream._release()


def parse_sources(sources: str | Iterable[str]) -> list[Address]:
    """Read the URLs of at least one source, each named once."""
    urls = (
        list(sources)
        if isinstance(sources, Iterable) and not isinstance(sources, str)
        else [sources]
    )
    addresses = [parse_address(url) for url in urls]
    if not addresses:
        raise EstimationError("Name at least one source, such as tcp://127.0.0.1:4712/7.")
    seen = set()
    for address in addresses:
        if address[1:5] in seen:
            raise EstimationError(f"The source {address.url} is named twice.")
        seen.add(address[1:5])
    return addresses
