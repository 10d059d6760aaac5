"""Time and peak memory of `read_series` on a year of 15-minute values with decimal commas.

    python benchmarks/read_series.py [--tags 2000] [--days 365] [--forms wide long ...] [--quick]

Each file is written to a temporary directory (the long ones take 3 GB) and read in a process of its
own. The last column compares the CPU time with that of pyarrow splitting the same file into text.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

FORMS = {
    "wide": {},
    "long": {},
    "by-tag": {},
    "scanned": {"every": "15min", "hold": "1h"},  # long, and each reading has a time of its own
}
LOST_EVERY = 1009


def names(tags):
    return [f"SUB{tag // 10}.BAY{tag % 10}.MW" for tag in range(tags)]


def thousandths(instant, tag):
    return (instant * 7919 + tag * 104_729) % 400_000 + 1


def write(path, form, tags, count):
    """Write each value as a function of its place, so that the result can be checked."""
    start, titles = np.datetime64("2023-01-01", "ms"), pa.array(names(tags))
    size = max(2_000_000 // tags, 1) * tags
    with open(path, "wb") as file:
        header = ["Time", *names(tags)] if form == "wide" else ["Time", "Tag", "Value", "Quality"]
        file.write(";".join(header).encode() + b"\n")
        for first in range(0, tags * count, size):
            cells = np.arange(first, min(first + size, tags * count))
            instant, tag = (
                np.divmod(cells, count)[::-1] if form == "by-tag" else divmod(cells, tags)
            )
            lost, number = pa.array((instant + tag) % LOST_EVERY == 0), thousandths(instant, tag)
            whole, part = (pa.array(n).cast(pa.string()) for n in divmod(number, 1000))
            values = pc.binary_join_element_wise(whole, pc.utf8_lpad(part, 3, "0"), ",")
            times = start + instant * 900_000 + (number % 9000 if form == "scanned" else 0)
            times = pa.array(times if form == "scanned" else times.astype("M8[s]"))
            if form == "wide":
                values = pc.if_else(lost, "I/O Timeout", values)
                rows = pa.ListArray.from_arrays(np.arange(0, len(cells) + 1, tags), values)
                columns = [times[::tags].cast(pa.string()), pc.binary_join(rows, ";")]
            else:
                quality = pc.if_else(lost, "Bad", "Good")
                columns = [times.cast(pa.string()), titles.take(tag), values, quality]
            lines = pc.binary_join_element_wise(
                pc.binary_join_element_wise(*columns, ";"), "", "\n"
            )
            file.write(lines.buffers()[2][: pc.sum(pc.binary_length(lines)).as_py()])


def read(path, form, tags, chunksize):
    import warnings

    import pandapower as pp

    from pp_se_adapters import read_series

    warnings.simplefilter("ignore")
    net = pp.create_empty_network()
    net.measurement = pd.DataFrame({"name": names(tags), "measurement_type": "p"})
    wall, cpu = time.perf_counter(), time.process_time()
    frames, first = read_series(path, net, chunksize=chunksize, **FORMS[form]), 0
    for chunk in frames if chunksize else [frames]:
        instant, tag = first + np.arange(len(chunk))[::37, None], np.arange(tags)
        right = np.where((instant + tag) % LOST_EVERY, thousandths(instant, tag) / 1000, np.nan)
        np.testing.assert_array_equal(chunk.to_numpy()[::37], right)
        first += len(chunk)
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    status = Path("/proc/self/status")  # ru_maxrss would start from the parent's
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    if status.exists():
        peak = int(status.read_text().split("VmHWM:")[1].split()[0]) / 2**10
    print(json.dumps([first, wall, cpu, peak]))


def split_only(path):
    with open(path) as file:
        types = dict.fromkeys(file.readline().strip().split(";"), pa.string())
    start = time.process_time()
    for _ in pyarrow.csv.open_csv(
        path,
        pyarrow.csv.ReadOptions(use_threads=False, block_size=2**23),
        pyarrow.csv.ParseOptions(delimiter=";"),
        pyarrow.csv.ConvertOptions(column_types=types),
    ):
        pass
    return time.process_time() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tags", type=int, default=2000)
    parser.add_argument("--days", type=int, default=365)
    parser.add_argument("--forms", nargs="+", choices=FORMS, default=list(FORMS))
    parser.add_argument("--chunksize", type=int, help="default: one table")
    parser.add_argument("--quick", action="store_true", help="ten days")
    parser.add_argument("--read", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.read:
        return read(args.read, args.forms[0], args.tags, args.chunksize)
    count = 96 * (10 if args.quick else args.days)
    print(f"{count} instants of {args.tags} tags")
    print("form      file MB  wall s   CPU s  peak MB  CPU / pyarrow's")
    for form in args.forms:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "export.csv")
            write(path, form, args.tags, count)
            command = [sys.executable, __file__, *sys.argv[1:], "--forms", form, "--read", path]
            instants, wall, cpu, peak = json.loads(subprocess.check_output(command))
            assert instants == count
            size, ratio = path.stat().st_size / 2**20, cpu / split_only(path)
            print(
                f"{form:8} {size:8.0f} {wall:7.1f} {cpu:7.1f} {peak:8.0f} {ratio:8.1f}", flush=True
            )


if __name__ == "__main__":
    main()
