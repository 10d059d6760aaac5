"""The thread that serves the sockets, and thin ties from asyncio's protocols to callbacks."""

from __future__ import annotations

import asyncio
import contextlib
import os
import socket
import threading
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

from pp_se_adapters.c37118.frames import idcode_of

T = TypeVar("T")
_UDP_BUFFER = 4 * 2**20  # bytes; the system may grant fewer


class LoopThread:
    """An event loop in a thread of its own. `on_error` gets what its callbacks raise."""

    def __init__(self, on_error: Callable[[BaseException], None] | None = None) -> None:
        self.loop = asyncio.SelectorEventLoop()
        self._tasks: list[asyncio.Task[None]] = []
        if on_error is not None:
            self.loop.set_exception_handler(
                lambda _, context: on_error(context.get("exception") or OSError(context["message"]))
            )
        self._thread = threading.Thread(target=self.loop.run_forever, name="c37118", daemon=True)
        self._thread.start()

    def call(self, work: Coroutine[Any, Any, T]) -> T:
        """Run a coroutine there, and wait for it."""
        return asyncio.run_coroutine_threadsafe(work, self.loop).result()

    def start(self, *works: Coroutine[Any, Any, None]) -> None:
        """Run coroutines there until `close`."""

        async def guarded(work: Coroutine[Any, Any, None]) -> None:
            try:
                await work
            except Exception as error:
                self.loop.call_exception_handler({"message": "failed", "exception": error})

        async def begin() -> None:
            self._tasks += [asyncio.create_task(guarded(work)) for work in works]

        self.call(begin())

    def close(self) -> None:
        """Cancel them, let their sockets close, and end the thread."""

        async def end() -> None:
            for task in self._tasks:
                task.cancel()
            await asyncio.gather(*self._tasks, return_exceptions=True)
            await asyncio.sleep(0)

        if not self.loop.is_closed():
            self.call(end())
            self.loop.call_soon_threadsafe(self.loop.stop)
            self._thread.join()
            self.loop.close()


class Connection(asyncio.Protocol):
    """Hands on the bytes of a TCP connection. `ended` is set when it is over."""

    def __init__(self, receive: Callable[[bytes], None]) -> None:
        self._receive, self.ended = receive, asyncio.Event()

    def data_received(self, data: bytes) -> None:
        self._receive(data)

    def connection_lost(self, exc: Exception | None) -> None:
        self.ended.set()


class UdpPort(asyncio.DatagramProtocol):
    """A local UDP port, which the streams of many PMUs may share.

    Attributes
    ----------
    receivers : dict
        By the sender's IP address, or None for any, and the IDCODE.
    """

    transport: asyncio.DatagramTransport

    def __init__(self) -> None:
        self.receivers: dict[tuple[str | None, int], Callable[[bytes], None]] = {}

    def datagram_received(self, data: bytes, addr: Any) -> None:
        idcode = idcode_of(data.ljust(6))
        if own := self.receivers.get((addr[0], idcode)) or self.receivers.get((None, idcode)):
            own(data)
        elif len(self.receivers) == 1:  # it may be the rest of a frame, or a spoiled one
            ((sender, _), only), *_ = self.receivers.items()
            if sender in (None, addr[0]):
                only(data)


class UdpPorts:
    """The open UDP ports of one event loop."""

    def __init__(self) -> None:
        self._open: dict[tuple[str, int], UdpPort] = {}
        self._lock = asyncio.Lock()

    @contextlib.asynccontextmanager
    async def joined(
        self, local: tuple[str, int], key: tuple[str | None, int], receive: Callable[[bytes], None]
    ) -> Any:
        """Receive one stream at a port while the block runs, and yield the port's transport."""
        async with self._lock:
            if (port := self._open.get(local)) is None:
                loop = asyncio.get_running_loop()
                transport, port = await loop.create_datagram_endpoint(UdpPort, local_addr=local)
                port.transport = transport
                with contextlib.suppress(OSError):
                    own = transport.get_extra_info("socket")
                    own.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _UDP_BUFFER)
                if local[1]:
                    self._open[local] = port
        port.receivers[key] = receive
        try:
            yield port.transport
        finally:
            port.receivers.pop(key, None)
            if not port.receivers:
                self._open.pop(local, None)
                port.transport.close()


def cause_of(error: OSError) -> str:
    """Say what went wrong with a socket, without the address that asyncio repeats."""
    if error.errno and error.errno > 0:
        return os.strerror(error.errno).lower()
    return str(error.strerror or error) or "no answer"
