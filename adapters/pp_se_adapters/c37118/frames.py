"""The envelope that all frames share, and how frames are found in a stream of bytes."""

from __future__ import annotations

import heapq
import re
import struct
from binascii import crc_hqx
from functools import cache
from itertools import accumulate, repeat

DATA, HEADER, CFG1, CFG2, COMMAND, CFG3 = range(6)
STOP, START, SEND_HEADER, SEND_CFG1, SEND_CFG2, SEND_CFG3 = range(1, 7)
BODY = 14  # where it begins: after SYNC, FRAMESIZE, IDCODE, SOC and FRACSEC
SMALLEST, LARGEST = BODY + 2, 0xFFFF

_SEED = 0xFFFF  # of the CRC
_LABEL = 6  # bytes: SYNC, FRAMESIZE and IDCODE
_SYNC = re.compile(rb"\xaa[\x01\x02\x11\x12\x21\x22\x31\x32\x41\x42\x51\x52](?=....)", re.DOTALL)


def pack(kind: int, idcode: int, body: bytes, second: int = 0, fraction: int = 0) -> bytes:
    """Put a body in its envelope. Only CFG-3 needs the version number of 2011."""
    sync = 0xAA00 | kind << 4 | (2 if kind == CFG3 else 1)
    frame = struct.pack(">HHHII", sync, SMALLEST + len(body), idcode, second, fraction) + body
    return frame + crc_hqx(frame, _SEED).to_bytes(2)


def kind_of(frame: bytes) -> int:
    """Return the frame type."""
    return frame[1] >> 4


def size_of(frame: bytes | bytearray, start: int = 0) -> int:
    """Return FRAMESIZE."""
    return frame[start + 2] << 8 | frame[start + 3]


def idcode_of(frame: bytes | bytearray, start: int = 0) -> int:
    """Return the stream's IDCODE."""
    return frame[start + 4] << 8 | frame[start + 5]


def each_frame(run: bytes) -> list[bytes]:
    """Take apart a run of frames of one size."""
    size = size_of(run)
    return [run[start : start + size] for start in range(0, len(run), size)]


class Splitter:
    """Finds the frames with a right CRC, however the bytes are cut, joined or spoiled.

    A wrong FRAMESIZE must not make the frames behind it wait. So where no whole frame comes next,
    every sync word opens a candidate, and the first to end with a right CRC wins. One running CRC
    checks them all, which keeps the time linear in the bytes.

    Attributes
    ----------
    corrupt : int
        The frames that were spoiled. A stretch of stray bytes counts as one.
    """

    def __init__(self) -> None:
        self.corrupt = 0
        self._buffer = bytearray()
        self._dropped = 0  # bytes before the buffer; positions below count from the stream's start
        self._idcodes: set[int] = set()
        self._restart(0)

    def feed(self, data: bytes) -> list[bytes]:
        """Return the frames that `data` completes, as runs of one type, size and IDCODE."""
        self._buffer += data
        runs = []
        while self._buffer:
            if self._scanned == self._next and (run := self._run()):
                runs.append(run)
            elif not self._search():
                break
        return runs

    def finish(self) -> None:
        """Count what is left as corrupt, since no more will follow."""
        self._skip_to(self._dropped + len(self._buffer))

    def _restart(self, position: int) -> None:
        del self._buffer[: position - self._dropped]
        self._dropped = self._next = self._scanned = self._crc_at = position
        self._crc, self._blamed = 0, False
        self._open: list[tuple[int, int, int, int]] = []  # end, start, CRC at the start, IDCODE

    def _run(self) -> bytes:
        """Take the sound frames with one label from the head of the buffer."""
        buffer, end = self._buffer, 0
        if not _SYNC.match(buffer) or (size := size_of(buffer)) < SMALLEST:
            return b""
        label, last = bytes(buffer[:_LABEL]), len(buffer) - size
        while end <= last and buffer.startswith(label, end):
            if crc_hqx(buffer[end : end + size], _SEED):
                break
            end += size
        run = bytes(buffer[:end])
        if run:
            self._idcodes.add(idcode_of(run))
            self._restart(self._dropped + end)
        return run

    def _search(self) -> bool:
        """Bring the next sound frame to the head of the buffer, if it has come."""
        buffer, base = self._buffer, self._dropped
        while True:
            match = _SYNC.search(buffer, self._scanned - base)
            start = base + (match.start() if match else len(buffer))
            while self._open and self._open[0][0] <= start:
                end, begin, before, idcode = heapq.heappop(self._open)
                if self._crc_to(end) != _shifted(before ^ _SEED, end - begin):
                    self._blame(begin == self._next or idcode in self._idcodes)
                elif idcode in self._idcodes or not self._within_known_frame(begin):
                    self._skip_to(begin)
                    return True
            if not match:
                break
            size, idcode = size_of(buffer, start - base), idcode_of(buffer, start - base)
            if size >= SMALLEST:
                heapq.heappush(self._open, (start + size, start, self._crc_to(start), idcode))
            self._scanned = start + 1
        self._scanned = max(self._scanned, start - _LABEL + 1)
        if (excess := len(buffer) - LARGEST) > 0:
            self._crc_to(self._scanned)
            self._blame(not self._blamed)
            del buffer[:excess]
            self._dropped += excess
        return False

    def _within_known_frame(self, position: int) -> bool:
        """A long frame that is still arriving can hold a right CRC by chance."""
        return any(start < position and code in self._idcodes for _, start, _, code in self._open)

    def _crc_to(self, position: int) -> int:
        """Return the running CRC. It stays behind the bytes that may yet open a candidate."""
        buffer, base = self._buffer, self._dropped
        settled = max(self._crc_at, min(position, base + len(buffer) - _LABEL + 1))
        self._crc = crc_hqx(buffer[self._crc_at - base : settled - base], self._crc)
        self._crc_at = settled
        return crc_hqx(buffer[settled - base : position - base], self._crc)

    def _blame(self, frames: int) -> None:
        self.corrupt += frames
        self._blamed |= frames > 0

    def _skip_to(self, position: int) -> None:
        self._blame(sum(at < position and code in self._idcodes for _, at, _, code in self._open))
        self._blame(position > self._next and not self._blamed)
        self._restart(position)


def _shifted(crc: int, count: int) -> int:
    """Return what `count` zero bytes make of a CRC: its product with x^(8 count)."""
    power, product = _powers()[count], 0
    for bit in range(16):
        if crc >> bit & 1:
            product ^= power << bit
    return crc_hqx(b"\0\0", product >> 16) ^ product & 0xFFFF


@cache
def _powers() -> list[int]:
    return list(accumulate(repeat(b"\0", LARGEST), lambda crc, zero: crc_hqx(zero, crc), initial=1))
