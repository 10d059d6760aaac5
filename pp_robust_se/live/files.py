"""The rolling result files of a live run."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from pp_robust_se.faults.model.findings import Finding
from pp_robust_se.grid.branches import Net
from pp_robust_se.live.rolling import RollingFile, csv_line
from pp_robust_se.live.session import Outcome
from pp_robust_se.report.words import meter_name

_INSTANTS = ("converged", "objective", "bad", "suspect", "completeness", "latency_ms", "cause")
_MARKS = ("row", "name", "status", "fault", "reason")


class ResultFiles:
    """Writes each instant at once, into tables that are named like those of ``track``."""

    def __init__(self, net: Net, folder: Path, roll: float, keep_files: int | None) -> None:
        self._labels = net.measurement.index.tolist()
        self._names = [meter_name(net, row) for row in range(len(self._labels))]
        self._numbers = ",%.6f" * len(net.bus) + "\r\n"
        self._blank = np.full(len(net.bus), np.nan)
        buses = net.bus.index.tolist()
        titles = {
            "vm_pu": buses,
            "va_degree": buses,
            "instants": _INSTANTS,
            "marked_meters": _MARKS,
            "model_findings": Finding._fields,
        }
        self._files = {
            name: RollingFile(folder / f"{name}.csv", roll, keep_files) for name in titles
        }
        for name, file in self._files.items():
            file.header = csv_line(["time", *titles[name]])
        self._files["marked_meters"].header = b"\xef\xbb\xbf" + self._files["marked_meters"].header

    def add(self, outcome: Outcome) -> None:
        """Append an instant. One without an estimate has empty voltages."""
        result, time = outcome.result, outcome.time.isoformat(" ", "microseconds")
        for name in ("vm_pu", "va_degree"):
            numbers = self._blank if result is None else getattr(result, name)
            cells = (self._numbers % tuple(numbers.tolist())).replace("nan", "")
            self._files[name].write((time + cells).encode())
        bad = sum(mark.status == "bad" for mark in outcome.marks)
        figures = [result is not None, "" if result is None else f"{result.objective:.6g}", bad]
        figures += [len(outcome.marks) - bad, f"{outcome.completeness:.4g}"]
        line = csv_line([time, *figures, f"{1e3 * outcome.latency:.3f}", outcome.cause])
        self._files["instants"].write(line)
        lines = (
            csv_line([time, self._labels[mark.row], self._names[mark.row], *mark[1:]])
            for mark in outcome.marks
        )
        self._files["marked_meters"].write(b"".join(lines))
        for error in outcome.model_errors:
            self._files["model_findings"].write(csv_line([time, *error]))

    def close(self) -> None:
        """Close the files."""
        for file in self._files.values():
            file.close()
