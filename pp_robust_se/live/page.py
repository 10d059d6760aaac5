"""A page that shows a live run, and asks for its state once a second."""

from __future__ import annotations

import ipaddress
import json
import socket
import socketserver
import threading
import time
from http.server import BaseHTTPRequestHandler
from typing import Any
from urllib.parse import parse_qs, urlsplit

import numpy as np

from pp_robust_se.errors import EstimationError
from pp_robust_se.grid.branches import Net
from pp_robust_se.live.monitor import Finding, Monitor
from pp_robust_se.live.stream import PhasorStream
from pp_robust_se.report import page, words
from pp_robust_se.report.fixes import sentence
from pp_robust_se.report.grid_figure import GridFigure
from pp_se_adapters.c37118.address import host_and_port
from pp_se_adapters.c37118.sockets import cause_of

_RECENT = 2.0  # seconds that the verdict speaks of
_LASTING = 0.25  # of their instants: a row that is marked less often is no fault yet
_LISTED = 50


class LivePage:
    """Serves the page at ``/`` and its figures, as JSON, at ``/state``. It takes no input."""

    def __init__(
        self, net: Net, title: str, monitor: Monitor, stream: PhasorStream, host: str, port: int
    ) -> None:
        self._net, self._monitor, self._stream = net, monitor, stream
        self._grid, self._lock = GridFigure(net), threading.Lock()
        self._drawn: tuple[Any, str, page.Figure] = None, "", {}  # the marks, a name, the figure
        self.html = page.render('{% extends "live.html" %}', title=title).encode()
        try:
            self._server = _Server(host, port, self)
        except (OSError, UnicodeError) as error:
            cause = cause_of(error) if isinstance(error, OSError) else error
            raise EstimationError(
                f"Cannot listen on {host_and_port(host, port)}: {cause}."
            ) from None
        self.url = f"http://{host_and_port(host, self._server.server_address[1])}/"
        threading.Thread(target=self._server.serve_forever, name="page", daemon=True).start()

    def close(self) -> None:
        """Stop listening."""
        self._server.shutdown()
        self._server.server_close()

    def state(self, drawn: str = "") -> dict[str, Any]:
        """Return what the page shows. The grid is left out if it is still the one `drawn`."""
        monitor, last, now = self._monitor, self._monitor.last, time.monotonic()
        configurations = self._stream._configurations()
        span = _RECENT + min((c.period for c in configurations if c.rate < 0), default=0.0)
        current = last if now - monitor.heard < span else None
        findings = [found for found in monitor.findings(span) if found.share >= _LASTING]
        seconds, recent = monitor.seconds(), monitor.seconds(span)
        latencies = [latency for second in recent for latency in second.latencies]
        share = sum(second.completeness for second in recent) / max(len(latencies), 1)
        vm = current.result.vm_pu if current and current.result else None
        tone, headline, detail = self._verdict(current, findings, share)
        with self._lock:
            name, figure = self._figure(findings, vm)
        return {
            "tone": tone,
            "headline": headline,
            "detail": detail,
            "time": last.time.isoformat(" ", "milliseconds") if last else "",
            "instants": monitor.instants,
            "estimated": monitor.estimated,
            "skipped": self._stream.skipped,
            "completeness": share if latencies else None,
            "latency_ms": 1e3 * float(np.quantile(latencies, 0.99)) if latencies else None,
            "vm_pu": None if vm is None else page.numbers([np.nanmin(vm), np.nanmax(vm)]),
            "faults": [self._fault(found) for found in findings[:_LISTED]],
            "sources": self._stream._counts(),
            "history": {
                "age": [second.number - int(now) for second in seconds],
                "completeness": [100 * s.completeness / len(s.latencies) for s in seconds],
                "typical_ms": [1e3 * sorted(s.latencies)[len(s.latencies) // 2] for s in seconds],
                "worst_ms": [1e3 * max(second.latencies) for second in seconds],
            },
            "drawn": name,
            "grid": None if name == drawn else figure,
        }

    def _verdict(self, current: Any, findings: list[Finding], share: float) -> tuple[str, str, str]:
        if current is None:
            return "fault", "No data", "No source is sending."
        if current.result is None:
            return "fault", "No estimate", current.cause
        if current.cause:
            return "fault", "The estimate should not be trusted", current.cause
        missing = f"{1 - share:.0%} of the phasors are missing." if share < 0.995 else ""
        errors = current.model_errors
        detail = " ".join([*(sentence(self._net, one.reason) for one in errors), missing]).strip()
        if count := sum(one.status == "wrong" for one in errors):
            return "fault", words.counted(count, "model error"), detail
        for status, tone, noun in (("bad", "fault", "faulty"), ("suspect", "doubt", "suspect")):
            if count := sum(found.mark.status == status for found in findings):
                return tone, words.counted(count, f"{noun} reading"), detail
        if errors:
            return "doubt", "The net may not match the readings", detail
        if missing:
            return "doubt", "Some PMUs are not heard", missing
        return "", "No fault is found", ""

    def _fault(self, found: Finding) -> dict[str, Any]:
        row = found.mark.row
        where = {
            "name": words.meter_name(self._net, row),
            "place": words.meter_place(self._net, row),
        }
        return found.mark._asdict() | where | {"share": found.share}

    def _figure(self, findings: list[Finding], vm: Any) -> tuple[str, page.Figure]:
        status = np.full(len(self._net.measurement), "ok", dtype=object)
        for found in findings:
            status[found.mark.row] = found.mark.status
        blind = np.zeros(0, dtype=np.int64) if vm is None else np.flatnonzero(np.isnan(vm))
        if (marks := (status.tolist(), blind.tolist())) != self._drawn[0]:
            self._drawn = marks, str(time.time_ns()), self._grid.figure(status, buses=blind)
        return self._drawn[1:]


class _Server(socketserver.ThreadingTCPServer):
    daemon_threads = True
    allow_reuse_address = not hasattr(socket, "SO_EXCLUSIVEADDRUSE")  # Windows would share the port

    def __init__(self, host: str, port: int, live_page: LivePage) -> None:
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self.page = live_page
        super().__init__((host, port), _Handler)


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = 10

    def handle(self) -> None:
        try:
            super().handle()
        except OSError:  # the browser has gone
            self.close_connection = True

    def do_GET(self) -> None:
        path, _, query = self.path.partition("?")
        if not self._is_addressed():
            self.send_error(403, "Open this page as localhost")
        elif path == "/":
            self._answer("text/html; charset=utf-8", self.server.page.html)
        elif path == "/state":
            state = self.server.page.state(parse_qs(query).get("drawn", [""])[0])
            self._answer("application/json", json.dumps(state).encode())
        else:
            self.send_error(404)

    def _is_addressed(self) -> bool:
        """On loopback, refuse other hosts' names: any web site can point its own at loopback."""
        if not ipaddress.ip_address(str(self.server.server_address[0])).is_loopback:
            return True
        try:
            name = urlsplit(f"//{self.headers.get('Host', 'localhost')}").hostname or ""
            return name == "localhost" or ipaddress.ip_address(name).is_loopback
        except ValueError:
            return False

    def _answer(self, kind: str, body: bytes) -> None:
        self.send_response(200)
        self.send_header("Content-Type", kind)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Cache-Control", "no-store")
        self.send_header("X-Content-Type-Options", "nosniff")
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        pass
