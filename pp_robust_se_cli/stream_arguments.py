"""The arguments of ``live``, ``serve`` and ``demo --live``. This imports nothing heavy."""

from __future__ import annotations

import math
from argparse import ArgumentParser, ArgumentTypeError
from collections.abc import Callable
from pathlib import Path

from pp_robust_se_cli import values

LOOPBACK = "127.0.0.1"
_METER_MODEL = "vt_class", "ct_class", "vt_std", "ct_std", "angle_std_degree"  # live has none
_FAULTS = "zero, sign, gross, clock, absent, unsynchronised, drop, corrupt or wild"


def add_live(parser: ArgumentParser) -> None:
    """Add all but the case, the meters and the method."""
    parser.set_defaults(**dict.fromkeys(_METER_MODEL))
    add = parser.add_argument_group("sources").add_argument
    add(
        "--source",
        required=True,
        nargs="+",
        action="extend",
        metavar="URL",
        help="tcp://HOST:PORT/IDCODE; or udp://, udp-listen://, or tcp+udp:// with ?data_port=N",
    )
    add("--list", action="store_true", help="print their channels as a meter table, and end")
    add(
        "--wait",
        type=_number(0),
        default=0.1,
        metavar="SECONDS",
        help="for late ones (default: 0.1)",
    )
    add("--scans", type=Path, metavar="FILE", help="a series file of SCADA scans, which is watched")
    _duration(add, math.inf)
    add = parser.add_argument_group("results").add_argument
    add("--out", type=Path, metavar="DIR", help="write rolling CSV files there")
    add("--record", type=Path, metavar="DIR", help="write the streams and scans there, for track")
    add("--roll", type=_number(1), default=600.0, metavar="SECONDS", help="a file (default: 600)")
    add("--keep-files", type=_whole(1, 10**9), metavar="N", help="of each kind (default: all)")
    for flag, port, what in (("--publish", 4713, "the voltages"), ("--http", 8080, "a page")):
        words = f"serve {what} (default: {LOOPBACK}:{port}; port 0 takes a free one)"
        add(
            flag,
            type=_endpoint,
            nargs="?",
            const=(LOOPBACK, port),
            metavar="[HOST:]PORT",
            help=words,
        )
    add("--idcode", type=_whole(1, 65534), default=1, metavar="N", help="of --publish (default: 1)")
    add("--top", type=values.count, default=10, metavar="N", help="lines per list; 0: all")


def add_serve(parser: ArgumentParser) -> None:
    """Add all but the case and the meters."""
    add = parser.add_argument_group("the streams").add_argument
    add("--host", default=LOOPBACK, help=f"the address to listen on (default: {LOOPBACK})")
    words = "of the first stream; the others follow it, and 0 takes free ones (default: 4712)"
    add("--port", type=_whole(0, 65535), default=4712, metavar="N", help=words)
    add("--protocol", choices=("tcp", "udp", "tcp+udp"), default="tcp", help="(default: tcp)")
    add(
        "--data-port",
        type=_whole(1, 65535),
        default=4713,
        metavar="N",
        help="for tcp+udp (default: 4713)",
    )
    _duration(add, math.inf)
    add("--loop", action="store_true", help="play a recording again and again")
    add = parser.add_argument_group("simulated PMUs").add_argument
    add(
        "--pmus",
        type=values.word_or_buses,
        metavar="BUSES",
        help="2,6,9, auto or all (default: auto)",
    )
    add("--meters", type=Path, metavar="FILE", help="write their meter table there, for live")
    add(
        "--scans",
        type=Path,
        metavar="FILE",
        help="add SCADA meters, and keep their last scan there",
    )
    add("--scan-every", type=_number(0.1), default=2.0, metavar="SECONDS", help="(default: 2)")
    add("--streams", type=_whole(1, 256), default=1, metavar="N", help="to share them (default: 1)")
    add("--idcode", type=_whole(1, 65000), default=1, metavar="N", help="of the first (default: 1)")
    add(
        "--rate",
        type=_whole(1, 1000),
        default=30,
        metavar="N",
        help="frames a second (default: 30)",
    )
    forms = "float-polar", "float-rect", "int-polar", "int-rect"
    add("--format", choices=forms, default=forms[0], help=f"(default: {forms[0]})")
    words = "from nominal, which turns all angles (default: 0.02)"
    add("--frequency-offset", type=_number(-10, 10), default=0.02, metavar="HZ", help=words)
    words = "by which the load swings each minute (default: 0.02)"
    add("--load-swing", type=_number(0, 0.5), default=0.02, metavar="SHARE", help=words)
    add(
        "--fault",
        type=_fault,
        action="append",
        default=[],
        metavar="KIND:PLACE[:START[:SECONDS]]",
        help=f"{_FAULTS}, as in clock:pmu5:10 or sign:pmu5/V:10:3; can be repeated",
    )
    add("--seed", type=values.count, default=0, metavar="N", help="(default: 0)")


def add_demo(parser: ArgumentParser) -> None:
    """Add the flags of the live demonstration."""
    add = parser.add_argument_group("live").add_argument
    add("--live", action="store_true", help="instead, play PMUs on loopback and estimate from them")
    _duration(add, 30.0)
    add("--http", type=_endpoint, default=(LOOPBACK, 0), metavar="[HOST:]PORT", help="of its page")


def _duration(add: Callable[..., object], default: float) -> None:
    words = f"end after this (default: {'at Ctrl-C' if math.isinf(default) else f'{default:g}'})"
    add("--duration", type=_number(0), default=default, metavar="SECONDS", help=words)


def _number(least: float, most: float = math.inf) -> Callable[[str], float]:
    def number(text: str) -> float:
        if not least <= float(text) <= most:
            limit = "up" if math.isinf(most) else f"to {most:g}"
            raise ArgumentTypeError(f"expected a number from {least:g} {limit}, but got {text!r}")
        return float(text)

    return number


def _whole(least: int, most: int) -> Callable[[str], int]:
    def whole(text: str) -> int:
        if not (text.isdecimal() and least <= int(text) <= most):
            raise ArgumentTypeError(
                f"expected a whole number from {least} to {most}, but got {text!r}"
            )
        return int(text)

    return whole


def _endpoint(text: str) -> tuple[str, int]:
    host, _, port = text.rpartition(":")
    return host.strip("[]") or LOOPBACK, _whole(0, 65535)(port)


def _fault(text: str) -> tuple[str, str, float, float]:
    kind, *parts = text.split(":")
    try:
        place, *times = parts
        start, seconds = [*map(_number(0), times), *(0.0, math.inf)[len(times) :]]
    except ValueError:
        forms = "zero:pmu5, clock:pmu5:10 or sign:pmu5/V:10:3"
        raise ArgumentTypeError(f"expected a fault such as {forms}, but got {text!r}") from None
    return kind, place, start, seconds
