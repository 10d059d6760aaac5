"""The page, the watched file of scans, the rolling files and the simulated PMUs."""

import http.client
import os
import shutil
import subprocess
from contextlib import closing

import numpy as np
import pandas as pd
import pytest

import pp_robust_se as rse
from helpers import mesh
from pmu_streams import PATIENCE, START, wait_for
from pp_robust_se.live.monitor import Monitor
from pp_robust_se.live.page import LivePage
from pp_robust_se.live.rolling import RollingFile
from pp_robust_se.live.scans import ScanFile
from pp_robust_se.live.session import Mark, Outcome, Warnings, warm_up
from pp_robust_se.live.simulation import FORMATS, Fault, SimulatedPmus, name_channels
from pp_robust_se.methods.hybrid_wlav import least_absolute
from pp_se_adapters.c37118.configuration import configuration_frames
from pp_se_adapters.c37118.frames import CFG2

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
NOON = pd.Timestamp("2024-01-01 12:00", tz="UTC")
MARKUP = "</script><img src=x onerror=\"document.title='broken'\">"


@pytest.fixture
def net():
    net = mesh()
    rse.simulate_measurements(net, voltages=0, injections=0, flows=0, pmus=[1, 4], noise=False)
    name_channels(net.measurement)
    return net


@pytest.fixture
def page(net):
    net.measurement.loc[0, "name"] = MARKUP
    unopened = rse.PhasorStream(net, "tcp://127.0.0.1:4712/7")
    with closing(LivePage(net, MARKUP, Monitor(), unopened, "127.0.0.1", 0)) as page:
        yield page


@pytest.mark.skipif(CHROMIUM is None, reason="needs Chromium")
def test_the_page_updates_itself_in_chromium(net, page, tmp_path, monkeypatch):
    result, told, state = rse.Estimator(net, "direct_phasor").run(), [], page.state

    def with_a_fault_from_the_second_time(drawn):
        if told:
            mark = Mark(0, "bad", "sign", MARKUP)
            page._monitor.add(Outcome(NOON, result, "", 0.75, 0.0123, [mark]))
        told.append(state(drawn))
        return told[-1]

    monkeypatch.setattr(page, "state", with_a_fault_from_the_second_time)
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --no-proxy-server --dump-dom"
    flags += " --virtual-time-budget=2500" + " --no-sandbox" * (
        getattr(os, "geteuid", lambda: 1)() == 0
    )
    command = [CHROMIUM, *flags.split(), f"--user-data-dir={tmp_path}", page.url]
    dom = subprocess.run(
        command, capture_output=True, encoding="utf-8", timeout=5 * PATIENCE
    ).stdout
    shown = dom[dom.index("<main>") : dom.index("</main>")]
    assert told[0]["headline"] == "No data" and told[1]["grid"] and not told[-1]["grid"]
    for words in (
        "1 faulty reading<",
        "75.0 %",
        "12.3 ms",
        "faulty meter (1)",
        "4712/7",
        ">median<",
    ):
        assert words in shown
    assert "<img" not in shown and shown.count("&lt;/script&gt;&lt;img") >= 3


@pytest.mark.parametrize(
    ("path", "host", "status"),
    [
        ("/", "localhost", 200),
        ("/state", "127.0.0.1:1", 200),
        ("/../x", "localhost", 404),
        ("/state", "other.test", 403),
    ],
)
def test_the_page_answers_only_to_its_own_paths_and_names(page, path, host, status):
    with closing(http.client.HTTPConnection(*page._server.server_address, PATIENCE)) as client:
        client.request("GET", path, headers={"Host": host})
        assert client.getresponse().status == status


def test_latencies_are_kept_in_a_histogram():
    monitor, latencies = Monitor(), np.random.default_rng(0).lognormal(-6, 1, 2000)
    for latency in latencies:
        monitor.add(Outcome(NOON, None, "", 1.0, latency, []))
    assert monitor.latency(0.99) == pytest.approx(np.quantile(latencies, 0.99), rel=0.03)


def test_a_warning_that_differs_only_in_its_figures_is_not_repeated():
    told = []
    tell = Warnings(told.append)
    for message in (
        "The objective is 1.2e+04.",
        "The objective is 87.",
        "tcp://a:1/1",
        "tcp://a:1/2",
    ):
        tell(message)
    assert len(told) == 3


def test_scans_are_taken_once_and_at_their_instant(net, tmp_path):
    path, told, names = tmp_path / "scans.csv", [], ",".join(net.measurement.name[:2])
    net.measurement = net.measurement[:2]
    scans = ScanFile(
        path, lambda path: rse.read_series(path, net), net.measurement.index, told.append
    )

    def taken(second):
        values = np.full(2, np.nan)
        return scans.fill(NOON + pd.Timedelta(seconds=second), values) and values.tolist()

    def rewrite(*rows):
        lines = [f"2024-01-01T12:00:{second:02}Z,{cells}\n" for second, cells in rows]
        (new := tmp_path / "new").write_text("".join([f"time,{names}\n", *lines]))
        new.replace(path)

    with scans:
        assert "watched further" in told.pop() and not taken(0)
        rewrite((1, "1,2"), (2, "3,"), (9, "5,6"))
        assert wait_for(lambda: taken(2)) == [3, 2] and not taken(8) and taken(9) == [5, 6]
        rewrite((1, "1,2"), (9, "5,6"), (10, "7,"))
        np.testing.assert_array_equal(wait_for(lambda: taken(11)), [7, np.nan])
        rewrite((11, "1,2x"))
        assert "line 2" in wait_for(lambda: told and told.pop())
        rewrite((12, "8,9"))
        assert wait_for(lambda: taken(500)) == [8, 9] and "over a minute from" in told.pop()
        assert not taken(561) and "no new scan" in told.pop()


def test_rolling_files_overwrite_and_delete_nothing_of_others(tmp_path):
    for run, keep in ((b"first", None), (b"second", 2)):
        with closing(RollingFile(tmp_path / "table.csv", 0.0, keep)) as file:
            file.header = run
            for number in b"123":
                file.write(bytes([number]))
    kept = sorted(path.read_text() for path in tmp_path.iterdir())
    assert kept == ["first1", "first2", "first3", "second2", "second3"]


def played(net, path, seconds, **options):
    pmus = SimulatedPmus(net, **options)
    frames = [pmus.frames(START + round(second * 1e6), second)[0] for second in seconds]
    path.write_bytes(b"".join(configuration_frames(pmus.configurations[0], CFG2) + frames))
    return pmus, rse.read_phasors(path, net)


@pytest.mark.parametrize("form", FORMATS)
def test_simulated_pmus_read_the_power_flow_with_their_own_noise(net, tmp_path, form):
    seconds = np.arange(100) * 0.7
    pmus, frames = played(net, tmp_path / "a.bin", seconds, form=form, offset_hz=0.1, swing=0.2)
    series = rse.Estimator(net, "fast_wls").run_series(frames)
    truth = np.array([pmus.voltages(stamp) for stamp in frames.index.asi8 // 1000])
    assert (
        abs(series.vm_pu * np.exp(1j * np.radians(series.va_degree)) - truth).max(axis=None) < 0.004
    )
    freedom = rse.Estimator(net, "fast_wls").run().degrees_of_freedom
    assert series.instants.objective.mean() == pytest.approx(freedom, rel=0.3)


@pytest.mark.filterwarnings("ignore::pp_robust_se.EstimationWarning")
def test_simulated_faults(net, tmp_path):
    kinds = "zero", "sign", "gross", "clock", "absent", "unsynchronised", "drop", "corrupt", "wild"
    faults = [Fault(kind, "pmu1", start, 1.0) for start, kind in enumerate(kinds, 1)]
    frames = played(net, tmp_path / "a.bin", range(10), faults=faults, swing=0.0)[1]
    assert list(frames.index.asi8 // 10**9 - START // 10**6) == [*range(7), 3609]
    first, second = (frames[row] * np.exp(1j * np.radians(frames[row + 1])) for row in (0, 2))
    expected = [1, 0, -1, 1.2, np.exp(1j * np.radians(9)), np.nan, np.nan, 1]
    np.testing.assert_allclose(first / first.iloc[0], expected, atol=0.01)
    np.testing.assert_allclose(second, second.iloc[0], atol=0.01)


def test_the_warm_up_runs_the_kernels_that_only_noisy_frames_need(monkeypatch):
    net, calls, advance = mesh(), [], least_absolute._advance
    rse.simulate_measurements(net, pmus=[1, 4], seed=0)
    monkeypatch.setattr(least_absolute, "_advance", lambda *a: calls.append(1) or advance(*a))
    warm_up(rse.Estimator(net, "hybrid_wlav"), net)
    assert calls
