"""``pp-robust-se track``: replay a series file, a chunk at a time."""

from __future__ import annotations

import sys
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pp_robust_se as rse
from pp_robust_se.faults.lasting.tally import flattened
from pp_robust_se.report.digest import Digest
from pp_robust_se.report.fixes import model_rows
from pp_robust_se.report.of_series import series_fixes, series_page
from pp_robust_se_cli import text
from pp_robust_se_cli.inputs import (
    looks_for_bad_data,
    make_estimator,
    read_frames,
    read_metered_case,
)
from pp_robust_se_cli.outputs import Outputs
from pp_robust_se_cli.phasor_inputs import replay
from pp_se_adapters.c37118.recording import is_recording

_BY_INSTANT = ("vm_pu", "va_degree", "instants")
_TABLES = (*_BY_INSTANT, "marked_meters", "meter_findings", "model_findings")
_SOME_FAILED = 3
_PLOTTED = 2000  # instants


def run(args: Namespace) -> int:
    """Estimate every instant. Those that fail are reported, and the rest are kept."""
    if args.keep and args.out is None:
        raise rse.EstimationError("--keep writes tables, so it needs --out DIR.")
    with Outputs(args, [*_TABLES, *args.keep, *_kept_before(args.out)], report=True) as outputs:
        net = read_metered_case(args)
        chunks, estimator = (replay if is_recording(args.series) else _from_table)(net, args)
        digest, picture = Digest(net), _Picture(len(chunks.index))
        writer = _Writer(outputs, net.measurement, chunks.index)
        how = {"keep": args.keep, "n_jobs": args.jobs, "progress": not args.no_progress}
        for series in estimator.stream_series(chunks, **how):
            if series.interrupted:
                raise KeyboardInterrupt
            digest.add(series)
            if args.out is not None:
                writer.add(series)
            if args.plot:
                picture.add(series)
        if not digest.estimated:
            cause = next(iter(digest.causes))
            raise rse.EstimationError(f"Every instant failed. The first: {cause}")
        title = f"{estimator.algorithm} on {args.case}"
        if args.out is not None:
            _add_findings(outputs, digest)
            outputs.add_report(series_page(digest, title))
        if args.plot:
            picture.draw(outputs.new_figure(10, 7))
        sections = [_overview(digest, title), *_findings(digest, args.top)]
    if digest.tally.last.max() < 0:
        tested = looks_for_bad_data(estimator.algorithm, args)
        sections.append(
            "No meter was rejected."
            if tested
            else "No test for bad data was made on single instants."
        )
    print(*sections, outputs.summary(), sep="\n\n")
    if not (lost := digest.length - digest.estimated):
        return 0
    print(f"error: {lost} of {digest.length} instants have no estimate.", file=sys.stderr)
    return _SOME_FAILED


def _kept_before(folder: Path | None) -> Iterator[str]:
    """Name the tables that the --keep of an earlier run wrote."""
    for path in filter(Path.is_file, folder.glob("res_*.*.csv")) if folder else ():
        with path.open(encoding="utf-8-sig", errors="replace") as file:
            if path.stem.count(".") == 1 and file.read(4) == "time":
                yield path.stem


def _from_table(net: Any, args: Namespace) -> tuple[Any, rse.Estimator]:
    chunks = read_frames(args, net)
    kinds = net.measurement["measurement_type"][net.measurement.index.isin(chunks.columns)]
    tracks = kinds.isin(["va", "ia"]).any() and dict(args.option).get("model", "ac") == "ac"
    default = "hybrid_wlav" if tracks else "ltsr"
    return chunks, make_estimator(net, args, default)


class _Writer:
    """Appends each chunk to the tables that have a row for each instant or mark."""

    def __init__(self, outputs: Outputs, meters: pd.DataFrame, index: pd.Index) -> None:
        self._outputs, self._rows = outputs, meters.index
        self._names = np.array(text.meter_names(meters), dtype=object)
        # pandas writes times as finely as the finest among them needs. These stand in for all.
        self._finest = index[:0]
        if isinstance(index, pd.DatetimeIndex):
            ticks = index.as_unit("ns").asi8
            steps = (10**3, 10**6, 10**9, 86_400 * 10**9)
            self._finest = index[[(ticks % step).argmax() for step in steps]]

    def add(self, series: rse.SeriesResult) -> None:
        times = series.instants.index
        if len(self._finest) and self._finest.tz and self._finest.microsecond.any():
            times = times.map(lambda time: time.isoformat(" ", "microseconds"))  # as live does
        elif len(self._finest):
            times = self._finest.append(times).astype(str)[len(self._finest) :]
        tables = {name: getattr(series, name) for name in _BY_INSTANT} | series.tables
        for name, table in tables.items():
            if table.columns.names == ["bus", "phase"]:  # one header line, as in 12_a
                table = table.set_axis([f"{bus}_{phase}" for bus, phase in table.columns], axis=1)
            self._outputs.append(name, table.set_axis(times))
        bad, suspect = flattened(series._outcomes.bad), flattened(series._outcomes.suspect)
        instant, row = map(np.append, bad, suspect)
        faults = [kinds for kinds in series._outcomes.fault if kinds is not None]
        columns = {
            "time": times[instant],
            "row": self._rows[row],
            "name": self._names[row],
            "status": np.repeat(["bad", "suspect"], [len(bad[0]), len(suspect[0])]),
            "fault": np.concatenate([*faults, np.full(len(suspect[0]), "", dtype=object)]),
        }
        marks = pd.DataFrame(columns).iloc[np.lexsort((row, instant))]
        self._outputs.append("marked_meters", marks, index=False)


class _Picture:
    """Keeps the voltages of as many instants as a picture can show."""

    def __init__(self, length: int) -> None:
        self._step, self._seen = -(-length // _PLOTTED), 0
        self._values: dict[str, list[pd.DataFrame]] = {"vm_pu": [], "va_degree": []}
        self._rejected, self._failed = np.zeros((2, -(-length // self._step)), dtype=bool)

    def add(self, series: rse.SeriesResult) -> None:
        for name, parts in self._values.items():
            parts.append(getattr(series, name).iloc[-self._seen % self._step :: self._step].copy())
        self._rejected[(self._seen + flattened(series._outcomes.bad)[0]) // self._step] = True
        self._failed[(self._seen + np.flatnonzero(~series.converged)) // self._step] = True
        self._seen += len(series.converged)

    def draw(self, figure: Any) -> None:
        from pp_robust_se.plot.timeline import draw_voltages

        values = {name: pd.concat(parts) for name, parts in self._values.items()}
        moving = values["vm_pu"].std().fillna(0.0).nlargest(4).index
        for ax, (name, table) in zip(figure.subplots(2, sharex=True), values.items(), strict=True):
            draw_voltages(ax, table[moving], name, self._rejected, self._failed)


def _add_findings(outputs: Outputs, digest: Digest) -> None:
    meters = digest.meters.table.copy()
    meters.insert(0, "name", text.meter_names(digest.net.measurement))
    outputs.add_table("meter_findings", meters.rename_axis("row"))
    if len(digest.model):
        outputs.add_table("model_findings", digest.model, index=False)


def _overview(digest: Digest, title: str) -> str:
    times = digest.index
    lines = [
        f"{title}: {digest.estimated} of {text.counted(len(times), 'instant')} estimated, "
        f"from {times[0]} to {times[-1]}"
    ]
    for word, peaks in (("Lowest", digest.low), ("Highest", digest.high)):
        for column in peaks.largest(1):
            bus = digest.buses[column]
            bus = f"{bus[0]}, phase {bus[1]}" if isinstance(bus, tuple) else bus
            where = f"at bus {bus}, time {times[peaks.instant[column]]}"
            lines.append(f"{word} voltage: {abs(peaks.value[column]):.4f} pu {where}")
    return "\n".join(lines)


def _findings(digest: Digest, top: int) -> Iterator[str]:
    if fixes := series_fixes(digest):
        rows = [
            (
                fix.subject,
                fix.kind,
                "" if fix.status != "suspect" else "suspect",
                fix.detail,
                fix.finding,
            )
            for fix in fixes
        ]
        listed = text.table(["what", "fault", "", "when", "finding"], rows, top)
        yield f"What to fix: {len(rows)}\n{listed}"
    if len(taps := digest.model.query("status in ('estimated', 'undetermined')")):
        header = ["element", "parameter", ">in the model", ">estimated", "status", "when"]
        yield f"Taps: {len(taps)}\n{text.table(header, model_rows(digest.net, taps), top)}"
    if often := digest.contradicted.most_common():
        counted = [(f"{table} {label}", count) for (table, label), count in often]
        listed = text.table(["element", ">instants"], counted, top)
        yield f"Forecasts that the meters contradict: {len(often)}\n{listed}"
    if lost := digest.length - digest.estimated:
        failed = [(digest.index[first], n, cause) for cause, (first, n) in digest.causes.items()]
        listed = text.table(["first", ">instants", "cause"], failed, top)
        yield f"Failed instants: {lost}\n{listed}"
    tally, times, names = digest.tally, digest.index, text.meter_names(digest.net.measurement)
    for counts, title in ((tally.bad, "Rejected meters"), (tally.suspect, "Suspect meters")):
        spans = [
            (names[row], counts[row], times[tally.first[row]], times[tally.last[row]])
            for row in np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
        ]
        if spans:
            listed = text.table(["name", ">instants", "first", "last"], spans, top)
            yield f"{title}: {len(spans)}\n{listed}"
