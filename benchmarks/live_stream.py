"""Live estimation on loopback, through the commands `serve` and `live`. See docs/live.md.

python benchmarks/live_stream.py [SECONDS]     (default: 300; run it on an idle machine)
"""

import io
import socket
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import psutil

import pp_robust_se as rse
from pp_robust_se.live.simulation import FORMATS, SimulatedPmus, name_channels
from pp_se_adapters.c37118 import frames
from pp_se_adapters.c37118.configuration import configuration_frames
from pp_se_adapters.c37118.data import DataLayout

PMUS, RATE, SOURCES = 300, 60, 3


def metered_grid():
    """case1354pegase with PMUs at 300 buses, each of which reads its voltage and three currents."""
    net = pn.case1354pegase()
    rse.simulate_measurements(net, voltages=0, injections=0, flows=0, pmus=net.bus.index)
    table = net.measurement
    size = table.device.value_counts()
    chosen = np.random.default_rng(0).choice(sorted(size.index[size >= 8]), PMUS, replace=False)
    table = table[table.device.isin(chosen)].groupby("device").head(8)
    net.measurement = table.reset_index(drop=True)
    name_channels(net.measurement)
    return net, chosen


def decoding(net, folder):
    """Millions of phasors a second of CPU time, with the search for frames and their CRC."""
    print("Decoding, in millions of phasors a second: frame by frame, and read_phasors")
    for form in FORMATS:
        pmus = SimulatedPmus(net, range(1, SOURCES + 1), rate=RATE, form=form)
        layout, splitter = DataLayout(pmus.configurations[0]), frames.Splitter()
        data = [pmus.frames(round(n * 1e6 / RATE), 0.0)[0] for n in range(2000)]
        announcement = configuration_frames(layout.configuration, frames.CFG2)
        (path := folder / "stream.bin").write_bytes(b"".join(announcement + data))
        start = time.process_time()
        for frame in data:
            layout.decode(*splitter.feed(frame))
        middle = time.process_time()
        count = rse.read_phasors(path).size / 1e6
        end = time.process_time()
        print(f"  {form:12}{count / (middle - start):6.1f}{count / (end - middle):6.1f}")


def command(stack, folder, line, last_words):
    """Start a command, and return it with what it printed up to a line with `last_words`."""
    words = [sys.executable, "-m", "pp_robust_se_cli", *line.split()]
    process = stack.enter_context(
        subprocess.Popen(words, cwd=folder, stdout=subprocess.PIPE, text=True)
    )
    stack.callback(process.kill)
    lines = []
    while not lines or last_words not in lines[-1]:
        lines.append(process.stdout.readline())
        assert lines[-1], f"{line} failed"
    return process, lines


def subscribe(url, delays):
    """Note how long after its time stamp each published instant comes."""
    splitter = frames.Splitter()
    with socket.create_connection(("127.0.0.1", port_of(url))) as client:
        client.sendall(frames.pack(frames.COMMAND, 1, frames.START.to_bytes(2)))
        while data := client.recv(2**20):
            now = time.time()
            for frame in (one for run in splitter.feed(data) for one in frames.each_frame(run)):
                if frames.kind_of(frame) == frames.DATA:
                    stamp = int.from_bytes(frame[6:10]) + int.from_bytes(frame[11:14]) / 1e6
                    delays.append((stamp, now - stamp))


def port_of(url):
    return int(url.split(":")[-1].split("/")[0])


def quantiles(milliseconds):
    median, high, worst = np.quantile(milliseconds, [0.5, 0.99, 1.0])
    return f"median {median:.1f} ms, 99th percentile {high:.1f} ms, worst {worst:.1f} ms"


def loopback(net, devices, folder, seconds):
    pp.to_json(net, folder / "grid.json")
    net.measurement.to_csv(folder / "meters.csv", index=False)
    with ExitStack() as stack:

        def serve(number, port):
            options = f"--rate {RATE} --idcode {number + 1} --seed {number} --port {port}"
            line = f"serve grid.json part{number}.csv {options}"
            process, lines = command(stack, folder, line, "Ctrl-C")
            return process, lines[0].split()[-1]

        for number, part in enumerate(np.array_split(devices, SOURCES)):
            own = net.measurement[net.measurement.device.isin(part)]
            own.to_csv(folder / f"part{number}.csv", index=False)
        servers, urls = zip(*(serve(number, 0) for number in range(SOURCES)), strict=True)
        line = f"live grid.json meters.csv --source {' '.join(urls)} --unobservable skip"
        live, lines = command(stack, folder, f"{line} --out out --publish 0 --top 1", "voltages")
        delays, memory, usage = [], [], psutil.Process(live.pid)
        threading.Thread(
            target=subscribe, args=(lines[-1].split()[-1], delays), daemon=True
        ).start()
        end, cpu = time.time() + seconds, sum(usage.cpu_times()[:2])
        while time.time() < end:
            time.sleep(1)
            memory.append(usage.memory_info().rss / 1e6)
        cpu = (sum(usage.cpu_times()[:2]) - cpu) / len(memory)
        servers[0].kill()
        servers[0].wait()
        serve(0, port_of(urls[0]))
        listening = time.time()
        time.sleep(4)
        live.terminate()
        summary = live.stdout.read().partition("\n\n")[2]

    texts = (path.read_text() for path in sorted((folder / "out").glob("instants-*")))
    instants = pd.concat(pd.read_csv(io.StringIO(text), parse_dates=["time"]) for text in texts)
    stamp = instants.time.astype("int64") / 1e9
    whole = (instants.completeness == 1) & instants.converged
    timed = (stamp >= stamp[whole].iloc[0]) & (stamp < end - 0.1)  # from when all have connected
    due = round(np.ptp(stamp[timed]) * RATE) + 1
    print(f"{PMUS} PMUs of 4 phasors, {RATE} frames a second, {SOURCES} sources, {seconds:g} s")
    print(f"  instants complete and estimated: {(whole & timed).sum()} of {due}")
    print(f"  last frame read to estimate: {quantiles(instants.latency_ms[timed])}")
    round_trip = [1e3 * delay for at, delay in delays if stamp[timed].iloc[0] <= at < end - 0.1]
    print(f"  time stamp to a client of --publish: {quantiles(round_trip)}")
    fifths = [round(part.max()) for part in np.array_split(np.array(memory), min(5, len(memory)))]
    print(f"  memory by fifths of the run: {fifths} MB; {cpu:.0%} of a core")
    back = stamp[whole & (stamp > end + 2)].min() - listening
    print(f"  a killed source is back {back:.2f} s after it listens again\n\n{summary}")


if __name__ == "__main__":
    grid, names = metered_grid()
    with tempfile.TemporaryDirectory() as scratch:
        decoding(grid, Path(scratch))
        loopback(grid, names, Path(scratch), float(sys.argv[1]) if sys.argv[1:] else 300.0)
