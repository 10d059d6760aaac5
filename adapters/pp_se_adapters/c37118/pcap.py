"""The TCP and UDP payloads of a packet capture, by connection and direction."""

from __future__ import annotations

import heapq
import struct
from collections.abc import Hashable, Iterator
from typing import Any, BinaryIO

from pp_se_adapters.errors import FileFormatError
from pp_se_adapters.text import FilePath, warn

MAGIC = tuple(map(bytes.fromhex, ("a1b2c3d4", "d4c3b2a1", "a1b23c4d", "4d3cb2a1", "0a0d0d0a")))

_PATIENCE = 64  # segments or fragments that may overtake one before it counts as lost
_WRAP = 2**32
# For each link type, the bytes before the IP header. Ethernet's vary, and are left to dpkt.
_LINKS = {0: 4, 108: 4, 12: 0, 14: 0, 101: 0, 228: 0, 229: 0, 113: 16, 276: 20, 1: None}


def payloads(file: BinaryIO, path: FilePath) -> Iterator[tuple[Hashable, bytes]]:
    """Yield (flow, bytes). TCP's come in order and once; the flow starts with the sender's IP."""
    try:
        import dpkt
    except ImportError:
        raise ImportError(
            'Reading a packet capture needs dpkt: pip install "pp-robust-se[pcap]".'
        ) from None
    streams: dict[Hashable, _TcpStream] = {}
    for ip in _whole(dpkt, _packets(dpkt, file, path)):
        segment = ip.data
        if not isinstance(segment, dpkt.tcp.TCP | dpkt.udp.UDP):
            continue
        flow = ip.src, ip.dst, segment.sport, segment.dport, type(segment).__name__
        if isinstance(segment, dpkt.udp.UDP):
            yield flow, bytes(segment.data)
        elif segment.flags & dpkt.tcp.TH_SYN:
            if flow in streams:
                yield flow, streams[flow].take(0)
            streams[flow] = _TcpStream(segment.seq + 1)
        elif segment.data:
            stream = streams.setdefault(flow, _TcpStream(segment.seq))
            stream.put(segment.seq, bytes(segment.data))
            yield flow, stream.take(_PATIENCE)
    for key, stream in streams.items():
        yield key, stream.take(0)


def _packets(dpkt: Any, file: BinaryIO, path: FilePath) -> Iterator[Any]:
    malformed = (dpkt.Error, ValueError, IndexError, AttributeError, RecursionError, struct.error)
    try:
        reader = dpkt.pcap.UniversalReader(file)
    except malformed:
        raise FileFormatError("the header of this packet capture is damaged.", path) from None
    if reader.datalink() not in _LINKS:
        cause = f"its link type is {reader.datalink()}, not Ethernet, loopback, Linux or raw IP."
        raise FileFormatError(cause, path)
    start, count = _LINKS[reader.datalink()], 0
    try:
        for _, packet in reader:
            count += 1
            try:
                if start is None:
                    ip = dpkt.ethernet.Ethernet(packet).data
                else:
                    ip = (dpkt.ip6.IP6 if packet[start] >> 4 == 6 else dpkt.ip.IP)(packet[start:])
            except malformed:
                continue
            if isinstance(ip, dpkt.ip.IP | dpkt.ip6.IP6):
                yield ip
    except (*malformed, MemoryError):
        warn(f"{path}: the capture is cut or damaged after packet {count}.")


def _whole(dpkt: Any, packets: Iterator[Any]) -> Iterator[Any]:
    """Join IPv4 fragments: a concentrator's datagrams exceed an Ethernet frame."""
    parts: dict[Hashable, dict[int, bytes]] = {}
    ends: dict[Hashable, int] = {}
    for ip in packets:
        if not (isinstance(ip, dpkt.ip.IP) and ip.p == 17 and (ip.mf or ip.offset)):
            yield ip
            continue
        key = ip.src, ip.dst, ip.id
        pieces = parts.setdefault(key, {})
        pieces[ip.offset] = data = bytes(ip.data)
        if not ip.mf:
            ends[key] = 8 * ip.offset + len(data)
        if sum(map(len, pieces.values())) == ends.get(key):
            ip.data = dpkt.udp.UDP(b"".join(pieces[at] for at in sorted(pieces)).ljust(8))
            del parts[key], ends[key]
            yield ip
        elif len(parts) > _PATIENCE:
            del parts[oldest := next(iter(parts))]
            ends.pop(oldest, None)


class _TcpStream:
    """Puts segments in order, and leaves out what was sent again."""

    def __init__(self, sequence: int) -> None:
        self._next = sequence
        self._early: list[tuple[int, bytes]] = []

    def put(self, sequence: int, data: bytes) -> None:
        ahead = (sequence - self._next + _WRAP // 2) % _WRAP - _WRAP // 2
        heapq.heappush(self._early, (self._next + ahead, data))

    def take(self, patience: int) -> bytes:
        parts = []
        while self._early and (self._early[0][0] <= self._next or len(self._early) > patience):
            start, data = heapq.heappop(self._early)
            parts.append(data[max(self._next - start, 0) :])
            self._next = max(self._next, start + len(data))
        return b"".join(parts)
