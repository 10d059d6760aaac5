"""From a historian's export to the report: time, memory, and the size of the report.

    python benchmarks/track_year.py [--quick] [--jobs N] [year] [decade] [size]

year     ``pp-robust-se track`` in a process of its own, on 35,040 frames of case118 with 1 % of
         the readings missing and five faulty meters
decade   the same with ten times the frames; its files take about 4 GB
size     the report of a year on case2869pegase with 2 % of the meters faulty. One day is
         estimated, and given to the report 365 times.

With --quick a year has 20 days. Memory is the peak of the largest process, on Linux.
"""

import argparse
import contextlib
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pyarrow as pa
from pyarrow import csv

import pp_robust_se as rse
from series_meters import KINDS, metered_day, plain_estimator, spoil

DAY = 96
# By the meter's name: the kind of fault, and the share of the series that is over when it begins
FAULTS = {
    "p_line_20": ("sign", 0.0),
    "p_line_50": ("scale", 0.2),
    "p_line_90": ("frozen", 0.4),
    "p_line_33": ("bias", 0.6),
    "p_line_130": ("noisy", 0.0),
}


def named_day(name, frames=DAY):
    net, exact = metered_day(name, frames=frames)
    rows = net.measurement = net.measurement.drop(columns="forecast")
    names = rows.measurement_type + "_" + rows.element_type + "_" + rows.element.astype(str)
    rows["name"] = names + np.where(names.duplicated(), "_to", "")
    return net, exact


def write_export(folder, net, exact, days):
    """Write the grid, its meters, and a wide table of readings with five significant digits."""
    meters, rng = net.measurement, np.random.default_rng(0)
    pp.to_json(net, str(folder / "grid.json"))
    meters.to_csv(folder / "meters.csv", index=False)
    std_dev, names = meters.std_dev.to_numpy(), ["time", *meters.name]
    schema = pa.schema([("time", pa.timestamp("s")), *((name, pa.float32()) for name in names[1:])])
    with csv.CSVWriter(folder / "export.csv", schema) as writer:
        for day in range(days):
            values = exact + std_dev * rng.normal(size=exact.shape)
            for name, (kind, start) in FAULTS.items():
                row = names.index(name) - 1
                if day < start * days:
                    continue
                if kind == "sign":
                    values[:, row] *= -1
                elif kind == "frozen":
                    values[:, row] = exact[0, row]
                else:
                    spoil(values, exact, std_dev, row, kind, np.random.default_rng(0))
            values[rng.random(values.shape) < 0.01] = np.nan
            times = np.datetime64("2024-01-01T00:00:00") + (day * DAY + np.arange(DAY)) * 900
            columns = [pa.array(c, from_pandas=True) for c in values.T.round(4).astype("float32")]
            writer.write_table(pa.table([pa.array(times), *columns], schema=schema))


def track(net, exact, days, jobs):
    """Run the command, check what it names, and return its seconds and gigabytes."""
    with tempfile.TemporaryDirectory() as name:
        write_export(folder := Path(name), net, exact, days)
        words = "track grid.json meters.csv export.csv --out out --no-progress --zero-injection"
        command = [sys.executable, "-m", "pp_robust_se_cli", *words.split(), "no_inj_bus"]
        start = time.perf_counter()
        child = subprocess.Popen(
            [*command, f"--jobs={jobs}"], cwd=folder, stdout=subprocess.DEVNULL
        )
        _, status, usage = os.wait4(child.pid, 0)
        seconds = time.perf_counter() - start
        assert os.waitstatus_to_exitcode(status) in (0, 3)
        found = pd.read_csv(folder / "out" / "meter_findings.csv").dropna(subset="fault")
        failed = (~pd.read_csv(folder / "out" / "instants.csv").converged).sum()
        size = (folder / "out" / "report.html").stat().st_size
    right = sum(FAULTS.get(row.name, [""])[0] == row.fault for row in found.itertuples())
    print(
        f"{days * DAY:,} frames of {len(net.measurement)} meters: {seconds:.1f} s "
        f"({usage.ru_utime + usage.ru_stime:.1f} s of CPU), {usage.ru_maxrss / 1e6:.2f} GB, report "
        f"{size / 1e6:.1f} MB; {right} of {len(FAULTS)} faults named, "
        f"{(~found.name.isin(FAULTS)).sum()} sound meters accused, {failed} instants failed",
        flush=True,
    )
    return seconds, usage.ru_maxrss / 1e6


def report_size(days):
    net, exact = named_day("case2869pegase", frames=4)
    exact, rng = np.repeat(exact, DAY // 4, axis=0), np.random.default_rng(0)
    std_dev = net.measurement.std_dev.to_numpy()
    values = exact + std_dev * rng.normal(size=exact.shape)
    rows = rng.choice(len(std_dev), len(std_dev) // 50, replace=False)
    for row, kind in zip(rows, np.resize(KINDS, len(rows)), strict=True):
        spoil(values, exact, std_dev, row, kind, rng)
    day = plain_estimator(net).run_series(pd.DataFrame(values))

    def year():
        for first in pd.date_range("2024-01-01", periods=days):
            day.instants.index = pd.date_range(first, periods=DAY, freq="15min")
            yield day

    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        size = rse.write_report(year(), net, Path(folder) / "report.html").stat().st_size
    print(
        f"{days * DAY:,} frames of {len(net.bus):,} buses and {len(std_dev):,} meters: a report of "
        f"{size / 1e6:.1f} MB in {time.perf_counter() - start:.0f} s"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["year", "decade", "size"])
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--quick", action="store_true")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    days = 20 if args.quick else 365
    if {"year", "decade"} & set(args.parts):
        case = named_day("case118")
        with contextlib.redirect_stdout(None):
            track(*case, 1, args.jobs)  # compiles the kernels
        once = track(*case, days, args.jobs)
        if "decade" in args.parts:
            longer = track(*case, 10 * days, args.jobs)
            print(
                "Ten times the frames: {:.1f} times as long, {:.2f} times the memory".format(
                    *np.divide(longer, once)
                )
            )
    if "size" in args.parts:
        report_size(days)
