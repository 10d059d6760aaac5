"""The sending end of one stream, as a PMU or a concentrator is."""

from __future__ import annotations

import asyncio
import time
from collections.abc import Callable
from typing import Any

from pp_se_adapters.c37118 import frames
from pp_se_adapters.c37118.address import host_and_port
from pp_se_adapters.c37118.configuration import Configuration, configuration_frames
from pp_se_adapters.c37118.sockets import LoopThread, cause_of
from pp_se_adapters.errors import EstimationError

_MOST_CLIENTS = 64
_MOST_UNSENT = 16 * 2**20  # bytes: a client that is further behind is dropped
_KINDS = {
    frames.SEND_CFG1: frames.CFG1,
    frames.SEND_CFG2: frames.CFG2,
    frames.SEND_CFG3: frames.CFG3,
}

Send = Callable[[bytes], object]


class Server:
    """Answers commands, and sends data frames to the clients that have asked for them.

    Parameters
    ----------
    configuration : Configuration
    host : str
    port : int
        0 takes a free one.
    scheme : {"tcp", "udp", "tcp+udp"}
    data_port : int
        The clients' UDP port, for "tcp+udp".
    announcement : bytes, optional
        Frames to send for any configuration that is asked for, such as a recording's own.

    Attributes
    ----------
    url : str
        What a client connects to.
    """

    def __init__(
        self,
        configuration: Configuration,
        host: str = "127.0.0.1",
        port: int = 0,
        scheme: str = "tcp",
        data_port: int = 0,
        announcement: bytes | None = None,
    ) -> None:
        if configuration.frame_size > frames.LARGEST:
            raise EstimationError(
                f"{len(configuration.channels())} phasors take {configuration.frame_size} bytes, "
                f"and a frame of IEEE C37.118 holds at most {frames.LARGEST}."
            )
        self._scheme, self._data_port = scheme, data_port
        self._describe(configuration, announcement)
        self._clients: set[asyncio.Transport] = set()
        self._listeners: dict[Any, tuple[Send, Send]] = {}  # how to send answers, and data
        self._sockets: list[Any] = []
        self._thread = LoopThread()
        try:
            self.port = self._thread.call(self._listen(host, port))
        except (OSError, UnicodeError, OverflowError) as error:
            self.close()
            cause = cause_of(error) if isinstance(error, OSError) else error
            raise EstimationError(
                f"Cannot listen on {host_and_port(host, port)}: {cause}."
            ) from None
        options = f"?data_port={data_port}" if scheme == "tcp+udp" else ""
        self.url = f"{scheme}://{host_and_port(host, self.port)}/{configuration.idcode}{options}"

    def __enter__(self) -> Server:
        return self

    def __exit__(self, *details: object) -> None:
        self.close()

    @property
    def listeners(self) -> int:
        """The clients that have turned the data on."""
        return len(self._listeners)

    def send(self, data: bytes) -> None:
        """Send bytes to them, without waiting for any."""
        if self._listeners:
            self._thread.loop.call_soon_threadsafe(self._broadcast, data)

    def configure(
        self, configuration: Configuration, announcement: bytes | None = None, tell: bool = True
    ) -> None:
        """Change the configuration, and `tell` the listeners unasked."""

        def change() -> None:
            self._describe(configuration, announcement)
            for answer, _ in list(self._listeners.values()) if tell else ():
                for frame in self._answers[frames.CFG2] or self._answers[frames.CFG3]:
                    answer(frame)

        self._thread.loop.call_soon_threadsafe(change)

    def close(self) -> None:
        """Close all connections and stop listening."""

        async def end() -> None:
            for own in (*self._sockets, *self._clients):
                own.close()

        if not self._thread.loop.is_closed():
            self._thread.call(end())
            self._thread.close()

    def _describe(self, configuration: Configuration, announcement: bytes | None) -> None:
        self._idcode, now = configuration.idcode, int(time.time())
        self._answers = {
            kind: [announcement] if announcement else configuration_frames(configuration, kind, now)
            for kind in _KINDS.values()
        }

    async def _listen(self, host: str, port: int) -> int:
        loop = asyncio.get_running_loop()
        if self._scheme != "tcp":
            local = host, port if self._scheme == "udp" else 0
            self._udp, _ = await loop.create_datagram_endpoint(lambda: _Datagrams(self), local)
            self._sockets.append(self._udp)
        if self._scheme == "udp":
            return int(self._udp.get_extra_info("sockname")[1])
        self._sockets.append(await loop.create_server(lambda: _Client(self), host, port))
        return int(self._sockets[-1].sockets[0].getsockname()[1])

    def _broadcast(self, data: bytes) -> None:
        for _, send in list(self._listeners.values()):
            send(data)

    def _obey(self, runs: list[bytes], client: Any, answer: Send, send: Send) -> None:
        for frame in (frame for run in runs for frame in frames.each_frame(run)):
            if frames.kind_of(frame) != frames.COMMAND or frames.idcode_of(frame) != self._idcode:
                continue
            code = int.from_bytes(frame[frames.BODY : frames.BODY + 2])
            if code == frames.START:
                if client not in self._listeners and self.listeners == _MOST_CLIENTS:
                    del self._listeners[next(iter(self._listeners))]  # UDP clients leave unseen
                self._listeners[client] = answer, send
            elif code == frames.STOP:
                self._listeners.pop(client, None)
            elif code == frames.SEND_HEADER:
                answer(frames.pack(frames.HEADER, self._idcode, b"pp-robust-se", int(time.time())))
            elif code in _KINDS:
                for part in self._answers[_KINDS[code]]:
                    answer(part)


class _Client(asyncio.Protocol):
    def __init__(self, server: Server) -> None:
        self._server, self._splitter = server, frames.Splitter()

    def connection_made(self, transport: Any) -> None:
        self._transport, self._host = transport, (transport.get_extra_info("peername") or [""])[0]
        self._server._clients.add(transport)
        if len(self._server._clients) > _MOST_CLIENTS:
            transport.abort()

    def data_received(self, data: bytes) -> None:
        send = self._write if self._server._scheme == "tcp" else self._send_datagram
        self._server._obey(self._splitter.feed(data), self, self._write, send)

    def connection_lost(self, exc: Exception | None) -> None:
        self._server._clients.discard(self._transport)
        self._server._listeners.pop(self, None)

    def _write(self, data: bytes) -> None:
        if self._transport.get_write_buffer_size() > _MOST_UNSENT:
            self._transport.abort()
        elif not self._transport.is_closing():
            self._transport.write(data)

    def _send_datagram(self, data: bytes) -> None:
        self._server._udp.sendto(data, (self._host, self._server._data_port))


class _Datagrams(asyncio.DatagramProtocol):
    def __init__(self, server: Server) -> None:
        self._server = server

    def datagram_received(self, data: bytes, addr: Any) -> None:
        def send(reply: bytes) -> None:
            self._server._udp.sendto(reply, addr)

        if self._server._scheme == "udp":
            self._server._obey(frames.Splitter().feed(data)[:1], addr, send, send)
