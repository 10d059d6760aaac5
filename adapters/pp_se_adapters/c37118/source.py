"""The receiving end of one stream: it connects, asks, decodes, and starts over when that fails."""

from __future__ import annotations

import asyncio
import socket
import time
from collections import deque
from collections.abc import Callable
from contextlib import AsyncExitStack
from functools import partial
from typing import Any

import numpy as np

from pp_se_adapters.c37118 import frames
from pp_se_adapters.c37118.address import Address
from pp_se_adapters.c37118.configuration import Configuration, ConfigurationReader
from pp_se_adapters.c37118.data import CHANGING, INVALID, DataLayout, Decoded
from pp_se_adapters.c37118.sockets import Connection, LoopThread, UdpPorts, cause_of
from pp_se_adapters.errors import EstimationError

# In seconds.
_TICK, _RETRY = 0.1, 0.5
_ASK_AGAIN = 1.0
_CONNECT = 2.0
_GIVE_UP = 5.0  # of silence, on top of three frames
_HELD = 256  # frames that may wait for a configuration


class Source:
    """One stream. Subclasses hear of it through the `on_` methods, in the event loop's thread.

    Attributes
    ----------
    layout : DataLayout or None
        Of the last configuration.
    announcement : bytes
        That configuration's frames.
    connected : bool
        Whether data frames are coming.
    connections : int
        How often they have begun to.
    arrival : float
        When bytes were last read, by `time.perf_counter`.
    """

    def __init__(self, address: Address) -> None:
        self.address = address
        self.layout: DataLayout | None = None
        self.announcement, self.connected, self.connections = b"", False, 0
        self._reader = ConfigurationReader()
        self._splitters = frames.Splitter(), frames.Splitter()  # of TCP and of UDP
        self._misfits, self.arrival = 0, 0.0
        self._request = frames.SEND_CFG3 if address.wants_cfg3 else frames.SEND_CFG2
        self._held: deque[bytes] = deque()
        self._forget()

    def on_configuration(self, configuration: Configuration) -> None:
        """The first configuration has come, or another one."""

    def on_data(self, frame: bytes, decoded: Decoded) -> None:
        """A data frame has come."""

    def on_trouble(self, cause: str) -> None:
        """The source cannot be reached, or has fallen silent. Another attempt follows."""

    @property
    def corrupt(self) -> int:
        """The frames that were spoiled, or that no configuration describes."""
        return self._misfits + self._reader.corrupt + sum(s.corrupt for s in self._splitters)

    async def run(self, ports: UdpPorts) -> None:
        """Receive until cancelled."""
        while True:
            try:
                async with AsyncExitStack() as stack:
                    await self._watch(await self._open(stack, ports))
            except OSError as error:
                self.connected = False
                self.on_trouble(cause_of(error))
            for splitter in self._splitters:
                splitter.finish()
            self._forget()
            await asyncio.sleep(_RETRY)

    def _forget(self) -> None:
        self._send: Callable[[bytes], object] | None = None
        self._is_current = False  # whether the layout is of this connection
        self._heard = self._asked = -np.inf
        self._holds_until, self._answers = 0.0, True
        self._changing: Any = None
        self._stranger: int | None = None
        self._held.clear()

    async def _open(self, stack: AsyncExitStack, ports: UdpPorts) -> asyncio.Event:
        """Open the sockets, and return what is set when the peer closes its own."""
        loop, (_, scheme, host, port, idcode, data_port, _) = (
            asyncio.get_running_loop(),
            self.address,
        )
        by_tcp, by_udp = (partial(self._receive, splitter) for splitter in self._splitters)
        ended = asyncio.Event()
        if scheme == "udp-listen":
            await stack.enter_async_context(ports.joined((host, port), (None, idcode), by_udp))
            return ended
        if scheme == "udp":
            family, *_, peer = (await loop.getaddrinfo(host, port, type=socket.SOCK_DGRAM))[0]
            with socket.socket(family, socket.SOCK_DGRAM) as probe:
                probe.connect(peer)  # this sends nothing; it finds the interface
                local = probe.getsockname()
        else:
            async with asyncio.timeout(_CONNECT):
                tcp, connection = await loop.create_connection(
                    lambda: Connection(by_tcp), host, port
                )
            stack.callback(tcp.close)
            local, peer = tcp.get_extra_info("sockname"), tcp.get_extra_info("peername")
            if peer in (None, local):  # a free port on loopback can answer itself
                raise ConnectionError("connection refused")
            self._send, ended = tcp.write, connection.ended
        if scheme != "tcp":
            joined = ports.joined((local[0], data_port), (str(peer[0]), idcode), by_udp)
            udp = await stack.enter_async_context(joined)
            self._send = self._send or partial(udp.sendto, addr=peer)
        stack.callback(lambda: None if ended.is_set() else self._command(frames.STOP))
        return ended

    async def _watch(self, ended: asyncio.Event) -> None:
        """Ask until data come, and again when they stop. Raise when that does not help."""
        since = time.monotonic()
        while not ended.is_set():
            now = time.monotonic()
            period = self.layout.configuration.period if self.layout else 0.0
            if now - self._heard > _ASK_AGAIN + 2 * period:
                self.connected = False
                self._ask(now)
            if self._holds_until and now > self._holds_until:
                self._answers = False
                self._release()
            if now - max(self._heard, since) > _GIVE_UP + 3 * period:
                if self._send is not None:
                    raise TimeoutError(self._silence())
                self.on_trouble(self._silence())
                since = now
            await asyncio.sleep(_TICK)
        raise ConnectionError("it closed the connection")

    def _silence(self) -> str:
        if self._stranger is not None:
            return f"it sends IDCODE {self._stranger}, not {self.address.idcode}"
        if self._held:
            return "it sends data, but no configuration that fits them"
        return "it sends no data" if self._is_current else "it does not answer; check the IDCODE"

    def _command(self, code: int) -> None:
        if self._send is not None:
            body = code.to_bytes(2)
            self._send(frames.pack(frames.COMMAND, self.address.idcode, body, int(time.time())))

    def _ask(self, now: float) -> None:
        """Ask for the configuration, and in turn for its other form: CFG-2 has a size limit."""
        if now - self._asked > _ASK_AGAIN:
            if np.isfinite(self._asked) and self.layout is None and not self.address.wants_cfg3:
                self._request = frames.SEND_CFG2 + frames.SEND_CFG3 - self._request
            self._asked = now
            self._command(self._request)

    def _receive(self, splitter: frames.Splitter, data: bytes) -> None:
        self.arrival = time.perf_counter()
        for run in splitter.feed(data):
            kind = frames.kind_of(run)
            if frames.idcode_of(run) != self.address.idcode:
                self._stranger = frames.idcode_of(run)
                continue
            for frame in frames.each_frame(run):
                if kind == frames.DATA:
                    self._data(frame)
                elif kind in (frames.CFG2, frames.CFG3) and (new := self._reader.read(frame)):
                    self._request = frames.SEND_CFG2 if kind == frames.CFG2 else frames.SEND_CFG3
                    self._configure(new)

    def _configure(self, configuration: Configuration) -> None:
        self._is_current = self._answers = True
        if self.layout is None or self.layout.configuration != configuration:
            self.layout, self.announcement = DataLayout(configuration), self._reader.frames
            self._changing = None
            self.on_configuration(configuration)
        if not self.connected:
            self._command(frames.START)
        self._release()

    def _release(self) -> None:
        held, self._held, self._holds_until = self._held, deque(), 0.0
        for frame in held:
            if self.layout is not None and len(frame) == self.layout.size:
                self._data(frame)
            else:
                self._misfits += 1

    def _data(self, frame: bytes) -> None:
        now, layout = time.monotonic(), self.layout
        if layout is None or len(frame) != layout.size or not self._is_current:
            self._ask(now)
            return self._hold(frame)
        if self._holds_until:
            return self._hold(frame)
        decoded = layout.decode(frame)
        if self._has_changed(decoded.stat[0]) and self._send is not None:
            # The size may be the same and the meaning another, so the answer is waited for.
            self._command(self._request)
            if self._answers:
                self._holds_until = now + _ASK_AGAIN
                return self._hold(frame)
        self._misfits += len(self._held) + int(decoded.time[0] < 0)
        self._held.clear()
        if decoded.time[0] >= 0:
            self.connections += not self.connected
            self.connected, self._heard, self._stranger = True, now, None
            self.on_data(frame, decoded)

    def _hold(self, frame: bytes) -> None:
        self._held.append(frame)
        if len(self._held) > _HELD:
            self._held.popleft()
            self._misfits += self._is_current

    def _has_changed(self, stat: Any) -> bool:
        """Watch STAT's bit 10. It rises at the change in the 2005 edition, and falls in 2011's."""
        before, flags = self._changing, stat & CHANGING
        self._changing = flags if before is None else np.where(stat & INVALID, before, flags)
        return before is not None and bool((before != self._changing).any())


def fetch_configuration(address: Address, patience: float) -> Configuration:
    """Connect just to learn what a source sends, waiting at most `patience` seconds."""
    source, thread = Source(address), LoopThread()
    causes = ["it does not answer; check the IDCODE"]
    source.on_trouble = causes.append  # type: ignore[method-assign, assignment]
    deadline = time.monotonic() + patience
    try:
        thread.start(source.run(UdpPorts()))
        while source.layout is None and time.monotonic() < deadline:
            time.sleep(_TICK / 5)
    finally:
        thread.close()
    if source.layout is None:
        raise EstimationError(f"{address.url} sent no configuration: {causes[-1]}.")
    return source.layout.configuration
