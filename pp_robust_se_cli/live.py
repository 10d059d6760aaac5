"""``pp-robust-se live``: estimate every instant that PMUs send."""

from __future__ import annotations

import copy
import gc
import math
import signal
import sys
import threading
import time
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from typing import Any

import pandas as pd

import pp_robust_se as rse
from pp_robust_se.live.channels import ChannelMap, table_to_fill_in
from pp_robust_se.live.files import ResultFiles
from pp_robust_se.live.monitor import Monitor
from pp_robust_se.live.page import LivePage
from pp_robust_se.live.publisher import Publisher
from pp_robust_se.live.scans import ScanFile, ScanLog
from pp_robust_se.live.session import Outcome, Warnings, outcomes, warm_up
from pp_robust_se.live.stream import parse_sources
from pp_robust_se_cli import text
from pp_robust_se_cli.entry import _say
from pp_robust_se_cli.inputs import given, read_metered_case
from pp_robust_se_cli.phasor_inputs import phasor_estimator
from pp_se_adapters.c37118.source import fetch_configuration
from pp_se_adapters.tables.output import escape

_SERIES_FORM = (
    "dayfirst",
    "time_format",
    "ignore_unknown",
    "encoding",
    "decimal",
    "timezone",
    "quality",
)
_STATUS_EVERY = 5.0  # seconds
_LIST_PATIENCE = {"udp-listen": 65.0}  # seconds: such a PMU describes itself once a minute


def run(args: Namespace) -> int:
    """List the sources' channels, or follow them until Ctrl-C."""
    addresses = parse_sources(args.source)
    if args.list:
        found = [fetch_configuration(a, _LIST_PATIENCE.get(a.scheme, 8.0)) for a in addresses]
        table = table_to_fill_in(found).map(lambda cell: escape(text.printable(cell)))
        table.to_csv(sys.stdout, index=False, lineterminator="\n")
        return 0
    if args.measurements is None:
        raise rse.EstimationError(
            "live needs CASE and MEASUREMENTS before --source. With --list it prints a meter table "
            "to fill in."
        )
    net = read_metered_case(args)
    return follow(net, phasor_estimator(net, args, args.scans is not None), args)


def follow(
    net: Any, estimator: rse.Estimator, args: Namespace, on_start: Callable[[], object] = str
) -> int:
    """Estimate the sources' instants, and hand each to the outputs that `args` ask for."""
    title, monitor, tell = (
        f"{estimator.algorithm} on {args.case}",
        Monitor(),
        Warnings(partial(_say, "warning", args=args)),
    )
    files = {"roll": args.roll, "keep_files": args.keep_files}
    stream = rse.PhasorStream(net, args.source, args.wait, record=args.record, **files)
    with ExitStack() as stack:
        sinks: list[Any] = []
        lines = [f"{title}, from {text.counted(len(args.source), 'source')}. Ctrl-C ends it."]
        if args.publish:
            host, port = args.publish
            sinks.append(Publisher(net, host, port, args.idcode, stream._configurations))
            stack.callback(sinks[-1].close)
            lines.append(f"The voltages are at {sinks[-1].url}")
        if args.http:
            page = stack.enter_context(closing(LivePage(net, title, monitor, stream, *args.http)))
            lines.append(f"The page is at {page.url}")
        if args.out:
            sinks.append(stack.enter_context(closing(ResultFiles(net, args.out, **files))))
        sinks.append(monitor)
        warm_up(estimator, net)
        add_scan = _scans(net, args, tell, stack) if args.scans else None
        stop = stack.enter_context(stop_on_signals())
        gc.freeze()  # a full collection of pandapower's objects takes several frames
        stack.callback(gc.unfreeze)
        on_start()
        stack.enter_context(stream)
        print(*lines, sep="\n", flush=True)
        status, end = _Status(net, monitor, stream), time.monotonic() + args.duration
        for outcome in outcomes(estimator, stream, tell, add_scan):
            for sink in sinks if outcome else ():
                sink.add(outcome)
            status.show(outcome)
            if stop.is_set() or time.monotonic() > end:
                break
    print("", *_summary(net, monitor, stream, args.top), sep="\n")
    if not monitor.estimated:
        cause = monitor.last.cause if monitor.last else "No source sent a frame."
        raise rse.EstimationError(f"No instant was estimated. {cause}")
    return 0


@contextmanager
def stop_on_signals() -> Iterator[threading.Event]:
    """Let Ctrl-C and a polite kill set an event, so that the work ends between two frames."""
    stop, numbers = threading.Event(), (signal.SIGINT, signal.SIGTERM)
    is_main = threading.current_thread() is threading.main_thread()

    def handle(*details: object) -> None:
        if stop.is_set():
            raise KeyboardInterrupt
        threading.Thread(target=stop.set).start()  # this thread may hold the event's lock

    before = {number: signal.signal(number, handle) for number in numbers if is_main}
    try:
        yield stop
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _scans(net: Any, args: Namespace, tell: Warnings, stack: ExitStack) -> Callable[..., None]:
    """Watch the file of scans, and return what adds them to an instant."""
    labels, scada = net.measurement.index, copy.copy(net)
    scada["measurement"] = net.measurement.drop(labels[ChannelMap(net).rows])
    if scada.measurement.empty:
        raise rse.EstimationError("--scans needs meters without a channel, but the table has none.")

    def show(message: Any, category: type[Warning], *place: Any, **stream: Any) -> None:
        if issubclass(category, rse.EstimationWarning):
            tell(str(message))

    stack.enter_context(warnings.catch_warnings())
    warnings.showwarning = show  # the same doubt comes with every scan
    read = partial(rse.read_series, net=scada, **given(args, *_SERIES_FORM))
    file = stack.enter_context(ScanFile(args.scans, read, labels, tell))
    log = ScanLog(net, args.record, args.roll, args.keep_files) if args.record else None
    if log is not None:
        stack.callback(log.file.close)

    def add_scan(time: pd.Timestamp, values: Any) -> None:
        if file.fill(time, values) and log is not None:
            log.add(time, values)

    return add_scan


class _Status:
    """Prints a line soon after the first instant, and then every few seconds."""

    def __init__(self, net: Any, monitor: Monitor, stream: rse.PhasorStream) -> None:
        self._names, self._monitor = text.meter_names(net.measurement), monitor
        self._stream, self._due, self._shown = stream, math.inf, 0

    def show(self, outcome: Outcome | None) -> None:
        monitor, now = self._monitor, time.monotonic()
        if outcome is not None and math.isinf(self._due):
            self._due = now + 1.0
        if now < self._due or outcome is None:
            return
        seconds = monitor.seconds(_STATUS_EVERY - 1)
        latencies = sorted(latency for second in seconds for latency in second.latencies)
        share = sum(second.completeness for second in seconds) / len(latencies)
        parts = [f"{monitor.estimated} estimated", f"{share:.1%} of the phasors"]
        parts.append(f"latency {1e3 * latencies[len(latencies) // 2]:.1f} ms")
        if self._stream.skipped:
            parts.append(f"{self._stream.skipped} skipped")
        for status in ("bad", "suspect"):
            if names := [self._names[mark.row] for mark in outcome.marks if mark.status == status]:
                parts.append(f"{status}: {text.some(names, 4)}")
        print(f"{outcome.time:%H:%M:%S}Z  {', '.join(parts)}", flush=True)
        self._due = now + _STATUS_EVERY


def _summary(net: Any, monitor: Monitor, stream: rse.PhasorStream, top: int) -> Iterator[str]:
    line = f"{monitor.estimated} of {text.counted(monitor.instants, 'instant')} estimated"
    yield f"{line}, and {stream.skipped} skipped."
    if monitor.instants:
        median, worst = (1e3 * monitor.latency(share) for share in (0.5, 0.99))
        yield f"Latency: {median:.1f} ms in the median, {worst:.1f} ms at the 99th percentile."
    counts = stream.counts.drop(columns="connected")
    yield text.table(["source", *(f">{name}" for name in counts)], list(counts.itertuples()))
    if errors := [(count, *error) for error, count in monitor.model_errors.most_common()]:
        yield f"\nErrors of the model: {len(errors)}"
        yield text.table([">instants", "status", "reason"], errors, top)
    if findings := monitor.findings():
        names = text.meter_names(net.measurement)
        rows = [
            [names[mark.row], round(share * monitor.instants), *mark[1:]]
            for mark, share in findings
        ]
        yield f"\nMarked meters: {len(rows)}"
        yield text.table(["name", ">instants", "status", "fault", "reason"], rows, top)
