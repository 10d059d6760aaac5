"""``live``, ``serve``, ``demo --live`` and the replay through ``track``, on loopback."""

import contextlib
import io
import json
import re
import socket
import subprocess
import sys
import threading
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_robust_se as rse
from pmu_streams import PATIENCE, random_configuration, random_stream, wait_for
from pp_robust_se_cli import live, main, serve
from pp_robust_se_cli.parser import build_parser
from pp_se_adapters.c37118 import frames


class Commands:
    """Runs commands in threads until they are stopped, and collects what they print."""

    def __init__(self, capsys, monkeypatch):
        self._capsys, self._stops, self._pool = capsys, {}, ThreadPoolExecutor()
        self.out = self.err = ""
        for module in (live, serve):
            stop = self._stops[module] = threading.Event()
            monkeypatch.setattr(module, "stop_on_signals", lambda s=stop: contextlib.nullcontext(s))

    def start(self, line):
        args = build_parser().parse_args(line.split())
        self.last = self._pool.submit({"live": live, "serve": serve}[args.command].run, args)
        return self.last

    def printed(self):
        out, err = self._capsys.readouterr()
        self.out, self.err = self.out + out, self.err + err
        return self.out

    def until(self, condition):
        wait_for(lambda: condition() or self.last.done(), 0.1)
        assert not self.last.done(), self.last.result()

    def serve(self, line):
        self.start(f"serve {line} --port 0")
        self.until(lambda: "Ctrl-C" in self.printed())
        return " ".join(re.findall(r"a second, at (\S+)", self.out))

    def stop(self, module):
        self._stops[module].set()

    def close(self):
        for module in self._stops:
            self.stop(module)
        self._pool.shutdown()


@pytest.fixture
def commands(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    with contextlib.closing(Commands(capsys, monkeypatch)) as commands:
        yield commands


def written(name, folder="out"):
    """Join the rolled files of one table."""
    texts = [path.read_text("utf-8-sig") for path in sorted(Path(folder).glob(f"{name}-*.csv"))]
    tables = [
        pd.read_csv(io.StringIO(text), index_col=0, parse_dates=True) for text in texts if text
    ]
    return pd.concat([table for table in tables if len(table)] or [pd.DataFrame()])


def test_live_writes_publishes_and_records_until_it_is_killed(commands, case):
    options = "--pmus all --streams 2 --rate 10 --load-swing 0 --fault sign:pmu3/V"
    urls = commands.serve(f"case9 --meters meters.csv {options}")
    line = f"live case9 meters.csv --source {urls} --out out --record raw --roll 1 --wait 20"
    command = [sys.executable, "-m", "pp_robust_se_cli", *line.split(), "--http=0", "--publish=0"]
    truth = case("case9")
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            published, page = [process.stdout.readline().split()[-1] for _ in range(3)][1:]
            assert published.startswith("tcp://127.0.0.1:") and page.startswith("http://127.0.0.1:")
            wait_for(lambda: len(list(Path("out").glob("vm_pu-*"))) > 1, 0.1)
            rse.simulate_measurements(truth, injections=0, flows=0)
            truth.measurement["channel"] = [f"ESTIMATE/BUS {bus}" for bus in truth.bus.index]
            with rse.PhasorStream(truth, published) as stream:
                time, voltages = stream.read(PATIENCE)
            with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
                page + "state"
            ) as answer:
                state = json.load(answer)
        finally:
            process.kill()
    vm = written("vm_pu")
    assert vm.index.is_monotonic_increasing and vm.index.is_unique
    assert len(vm) >= state["instants"] and list(state["sources"]) == urls.split()
    np.testing.assert_allclose(vm.loc[time], voltages, atol=1e-6)
    whole = written("instants").query("completeness == 1").index.intersection(vm.index)
    assert (
        len(whole) > 2
        and abs(vm.loc[whole] - truth.res_bus.vm_pu.to_numpy()).max(axis=None) < 0.003
    )
    marks = written("marked_meters").loc[whole[0]]
    assert list(marks.name) == ["pmu3_v_bus_3", "pmu3_va_bus_3"] and set(marks.fault) == {"sign"}

    assert main(["track", "case9", "meters.csv", "raw", "--out", "replay", "--no-progress"]) in (
        0,
        3,
    )
    assert "direct_phasor on case9" in commands.printed()
    replayed = pd.read_csv("replay/vm_pu.csv", index_col=0, parse_dates=True)
    np.testing.assert_allclose(replayed.loc[whole], vm.loc[whole], atol=1e-6)


def test_scans_from_a_watched_file_and_a_clock_that_jumps(commands):
    options = "--pmus 0,3,5,7 --rate 5 --scan-every 1 --fault clock:pmu5:0 --frequency-offset 0.3"
    url = commands.serve(f"case9 --meters meters.csv --scans scans.csv {options}")
    assert f"live case9 meters.csv --source {url} --scans scans.csv" in commands.out
    running = commands.start(
        f"live case9 meters.csv --source {url} --scans scans.csv --out out --record raw"
    )
    commands.until(lambda: len(written("scans", "raw")) > 2)
    commands.stop(live)
    assert running.result(PATIENCE) == 0
    assert "hybrid_wlav on case9" in commands.printed() and "the clock of pmu5 has" in commands.out
    vm = written("vm_pu").dropna()
    named = written("marked_meters").query("reason.str.contains('clock')")
    assert set(named.index) == set(vm.index) and set(named.name.str[:4]) == {"pmu5"}

    assert main(["track", "case9", "meters.csv", "raw", "--out", "replay", "--no-progress"]) in (
        0,
        3,
    )
    assert "hybrid_wlav on case9:" in commands.printed()
    replayed = pd.read_csv("replay/vm_pu.csv", index_col=0, parse_dates=True)
    np.testing.assert_allclose(replayed.loc[vm.index[0]], vm.iloc[0], atol=1e-6)


def test_the_list_of_channels_is_a_meter_table_once_filled_in(commands, case):
    url = commands.serve("case9 --pmus 0 --protocol udp")
    commands.out = ""
    assert main(["live", "--list", "--source", url]) == 0
    table = pd.read_csv(io.StringIO(commands.printed()))
    assert list(table.channel) == ["pmu0/V"] * 2 + ["pmu0/I line 0 from"] * 2
    table = table.assign(element_type=["bus"] * 2 + ["line"] * 2, element=0, std_dev=0.01)
    table.assign(side=[None] * 2 + ["from"] * 2).to_csv("filled.csv", index=False)
    assert main(["live", "case9", "filled.csv", "--source", url]) == 1
    assert commands.printed() and "The PMUs alone do not see buses 1, 2, 4" in commands.err
    net = case("case9")
    rse.read_measurements("filled.csv", net)
    with rse.PhasorStream(net, url) as stream:
        values = stream.read(PATIENCE)[1]
    np.testing.assert_allclose(values[::2], [1.0, net.res_line.i_from_ka[0]], atol=0.01)


def test_a_recording_is_played_byte_for_byte(commands):
    random = np.random.default_rng(0)
    announcement, data, _ = random_stream(random, random_configuration(random), 10)
    Path("capture.bin").write_bytes(b"".join(announcement + data))
    port = int(re.search(r":(\d+)/7", commands.serve("capture.bin"))[1])
    with socket.create_connection(("127.0.0.1", port), PATIENCE) as client:
        for code in (frames.SEND_CFG2, frames.START):
            client.sendall(frames.pack(frames.COMMAND, 7, code.to_bytes(2)))
        assert client.makefile("rb").read() == Path("capture.bin").read_bytes()
    assert commands.last.result(PATIENCE) == 0


def test_the_demonstration(commands):
    stop = threading.Thread(
        target=lambda: (
            wait_for(lambda: "of the phasors" in commands.printed(), 0.1) and commands.stop(live)
        )
    )
    stop.start()
    assert main(["demo", "--live", "--duration", str(PATIENCE)]) == 0
    stop.join()
    assert "The page is at http://127.0.0.1:" in commands.printed()
    assert re.search(r"[1-9]\d* of \d+ instants estimated", commands.out)


@pytest.mark.parametrize(
    ("line", "status", "words"),
    [
        ("live case9 meters.csv", 2, "required: --source"),
        ("live --source tcp://127.0.0.1:{port}/1", 1, "needs CASE and MEASUREMENTS"),
        ("live case9 meters.csv --source 127.0.0.1", 1, "no known scheme"),
        ("live case9 meters.csv --source x --wait nan", 2, "a number from 0 up"),
        ("live case9 meters.csv --source x --http 70000", 2, "from 0 to 65535"),
        ("serve case9 --pmus 0 --port {port}", 1, "Cannot listen on 127.0.0.1:{port}: .*use"),
        ("serve case9 --pmus 0 --port 0 --fault zero", 2, "expected a fault such as"),
        ("serve case9 --pmus 0 --port 0 --fault zeros:pmu0", 1, "Did you mean 'zero'"),
        ("serve case9 --pmus 0 --port 0 --fault zero:pmu1", 1, "no PMU or channel 'pmu1'"),
        ("serve case9 --pmus 0 --port 0 --streams 2", 1, "cannot fill 2 streams"),
        ("serve case9 --pmus 0 --port 0 --meters mine.csv", 1, "mine.csv holds another table"),
        ("serve case9 --pmus 0 --port 0 --scans mine.csv", 1, "mine.csv is no scan of these"),
        ("serve nowhere.pcap", 1, "nowhere.pcap: the file cannot be opened"),
    ],
)
def test_mistakes(commands, line, status, words):
    Path("mine.csv").write_text("my work\n")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        assert main(line.format(port=port).split()) == status
    commands.printed()
    assert re.search(words.format(port=port), commands.err)
    assert Path("mine.csv").read_text() == "my work\n"


def test_a_wrong_tap_is_on_the_page_in_the_files_and_in_the_summary(commands, case):
    net = case("case14")
    net.trafo.loc[0, "tap_pos"] = 3
    pp.to_json(net, "stale.json")
    url = commands.serve("case14 --meters meters.csv --scans scans.csv --pmus 1,5,8 --rate 5")
    running = commands.start(
        f"live stale.json meters.csv --source {url} --scans scans.csv --out out --http=0"
    )
    commands.until(lambda: len(written("model_findings")) > 1)
    page = re.search(r"page is at (\S+)", commands.printed())[1]
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(page + "state") as got:
        state = json.load(got)
    commands.stop(live)
    assert running.result(PATIENCE) == 0
    words = "is at tap_pos -1, but the net has 3"
    assert state["headline"] == "1 model error" and f"Trafo 0 {words}" in state["detail"]
    found = written("model_findings").iloc[0]
    assert (found.element_type, found.element, found.estimated) == ("trafo", 0, -1)
    assert words in commands.printed().split("Errors of the model")[1]
