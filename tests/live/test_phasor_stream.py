"""`PhasorStream` on loopback. The tests hand out frames one by one, so no timing matters."""

import logging
import socket
import subprocess
import sys
import threading
from contextlib import ExitStack

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_robust_se as rse
from helpers import chain
from pmu_streams import PATIENCE, START, free_port, stamps, wait_for
from pp_se_adapters.c37118.configuration import (
    Channel,
    Configuration,
    Station,
    configuration_frames,
)
from pp_se_adapters.c37118.data import DataLayout
from pp_se_adapters.c37118.frames import CFG2
from pp_se_adapters.c37118.server import Server

VOLTS = 20e3 / np.sqrt(3)
TIMES = stamps(100)
V, I = Channel("V", False, 0.5), Channel("I", True, 0.1)  # noqa: E741


def metered(*channels, **columns):
    """A phasor for each channel: a current if its name ends in I, else a voltage."""
    net, rows = chain(), []
    for bus, channel in enumerate(channels):
        kinds, table, side = (
            (("i", "ia"), "line", "from") if channel[-1] == "I" else (("v", "va"), "bus", None)
        )
        rows += [(kind, table, bus, side, 0.01, np.nan, channel) for kind in kinds]
    titles = ["measurement_type", "element_type", "element", "side", "std_dev", "value", "channel"]
    net.measurement = pd.DataFrame(rows, columns=titles).assign(name=None, **columns)
    return net


def pmu(name, idcode, *channels, form=15):
    return DataLayout(Configuration(idcode, (Station(name, idcode, channels or (V, I), form),), 50))


def frame(layout, number, *phasors, stat=0):
    return layout.encode(TIMES[number], np.array(phasors or (VOLTS, 200j), dtype=complex), stat)


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def connect(stack):
    def connect(net, *layouts, scheme="tcp", **options):
        port = free_port(socket.SOCK_DGRAM)
        servers = [Server(one.configuration, scheme=scheme, data_port=port) for one in layouts]
        servers = list(map(stack.enter_context, servers))
        options = {"wait": PATIENCE, "backlog": PATIENCE} | options
        stream = stack.enter_context(rse.PhasorStream(net, [s.url for s in servers], **options))
        wait_for(lambda: all(server.listeners for server in servers))
        return stream, *servers

    return connect


def take(stream):
    return stream.read(PATIENCE)[1]


@pytest.mark.parametrize("scheme", ["tcp", "udp", "tcp+udp"])
def test_two_sources_give_rows_in_the_tables_units(connect, scheme):
    net, a, b = metered("A/V", "A/I", "B/V"), pmu("A", 1), pmu("B", 2, form=0)
    pp.create_measurement(net, "p", "bus", 1.0, 1.0, 3)
    before = net.measurement.copy()
    stream, first, second = connect(net, a, b, scheme=scheme)
    for number in range(3):
        first.send(frame(a, number, 1.02 * VOLTS, 200j))
    for number in range(3):
        second.send(frame(b, number, -1j * VOLTS, 0))
    for number in range(3):
        time, values = next(stream)
        assert time == pd.Timestamp(TIMES[number], unit="us", tz="UTC")
        np.testing.assert_allclose(values, [1.02, 0, 0.2, 90, 1, -90, np.nan], atol=1e-4)
    assert stream.counts.to_numpy().tolist() == [[True, 3, 0, 0, 0, 0, 0]] * 2
    stream.close()
    wait_for(lambda: not (first.listeners or second.listeners))
    assert list(stream) == [] and net.measurement.equals(before)


def test_pmus_that_send_unasked_share_a_port(stack):
    port, layouts = free_port(socket.SOCK_DGRAM), [pmu("A", 1), pmu("B", 2)]
    urls = [f"udp-listen://127.0.0.1:{port}/{idcode}" for idcode in (1, 2)]
    stream = stack.enter_context(rse.PhasorStream(metered("A/V", "B/I"), urls, PATIENCE))
    sender = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))

    def announced():
        for layout in layouts:
            sender.sendto(*configuration_frames(layout.configuration, CFG2), ("127.0.0.1", port))
        return len(stream._configurations()) == 2

    wait_for(announced)
    for layout in layouts:
        sender.sendto(frame(layout, 0), ("127.0.0.1", port))
    np.testing.assert_allclose(take(stream), [1, 0, 0.2, 90], atol=1e-5)


@pytest.mark.parametrize("channel", ["A/VA | VB | VC", "A/VA,A/VB,A/VC", "A#1/VA+VB+VC"])
def test_three_phases_give_the_positive_sequence_and_a_factor_scales_it(connect, channel):
    layout = pmu("A", 1, *(V._replace(name=f"V{phase}") for phase in "ABC"))
    stream, server = connect(metered(channel, factor=[-200, np.nan]), layout)
    turns = np.exp(2j * np.pi / 3 * np.arange(3))
    phases = 100 / np.sqrt(3) * (1j * turns.conj() + 0.2 * turns + 0.1)
    server.send(frame(layout, 0, *phases) + frame(layout, 1, *phases[:2], np.nan))
    np.testing.assert_allclose([take(stream), take(stream)], [[1, -90], [np.nan] * 2], rtol=1e-6)


def test_bad_frames_and_flags_cost_only_themselves(connect):
    layout = pmu("A", 1)
    stream, server = connect(metered("A/V"), layout, wait=0.05)
    flags = [0x0800, 0x8000, 0x4000, 0x2000, 0, 0, 0, 0, 0, 0]
    frames = [frame(layout, number, stat=stat) for number, stat in enumerate(flags)]
    frames[4], frames[6] = frames[4][:-1], frames[6][:2] + b"\xff\xff" + frames[6][4:]
    frames[8] = frames[7] + frame(pmu("A", 1, V), 8, 1.0)
    server.send(b"".join(frames))
    expected = [1, np.nan, np.nan, np.nan, 1, 1, 1]
    np.testing.assert_allclose([take(stream)[0] for _ in expected], expected, rtol=1e-6)
    assert stream.counts[["lost", "late", "corrupt"]].to_numpy().tolist() == [[3, 1, 3]]


def test_a_silent_source_is_waited_for_and_then_late(connect):
    a, b = pmu("A", 1), pmu("B", 2)
    stream, first, second = connect(metered("A/V", "B/V"), a, b, wait=0.05)
    first.send(frame(a, 0))
    np.testing.assert_allclose(take(stream), [1, 0, np.nan, np.nan], atol=1e-6)
    second.send(frame(b, 0))
    wait_for(lambda: stream.counts["late"].tolist() == [0, 1])
    assert stream.read(0.01) is None


@pytest.mark.parametrize("how", ["told", "size", "2005", "2011"])
def test_a_changed_configuration_is_followed(connect, how):
    old, new = pmu("A", 1), pmu("A", 1, I, V, form=0 if how == "size" else 15)
    stream, server = connect(metered("A/V", "A/I"), old)
    server.send(frame(old, 0, stat=0x0400 * (how == "2011")))
    server.configure(new.configuration, tell=how == "told")
    for number in (1, 2):
        server.send(frame(new, number, 200j, VOLTS, stat=0x0400 * (how == "2005")))
    np.testing.assert_allclose([take(stream) for _ in range(3)], [[1, 0, 0.2, 90]] * 3, atol=1e-4)
    assert stream.counts["corrupt"].item() == 0


@pytest.mark.parametrize("scheme", ["tcp", "udp"])
@pytest.mark.filterwarnings("ignore:No data from")
def test_a_source_that_is_restarted_comes_back(connect, stack, scheme):
    old, new = pmu("A", 1), pmu("A", 1, I, V)
    stream, server = connect(metered("A/V"), old, scheme=scheme, wait=0.05)
    server.send(frame(old, 0))
    take(stream)
    server.close()
    wait_for(lambda: not stream.counts["connected"].item())
    server = stack.enter_context(Server(new.configuration, port=server.port, scheme=scheme))
    wait_for(lambda: server.listeners)
    server.send(frame(new, 5, 200j, VOLTS))
    np.testing.assert_allclose(take(stream), [1, 0], atol=1e-6)
    assert stream.counts[["lost", "reconnects"]].to_numpy().tolist() == [[4, 1]]


def test_long_names_come_in_cfg3(connect):
    layout = pmu("Umspannwerk Süd-Ost", 1)
    stream, server = connect(metered("Umspannwerk Süd-Ost/V"), layout)
    server.send(frame(layout, 0))
    np.testing.assert_allclose(take(stream), [1, 0], atol=1e-6)


def test_a_slow_consumer_gets_the_newest_instant(connect):
    layout = pmu("A", 1)
    stream, server = connect(metered("A/V"), layout, backlog=1e-9)
    server.send(b"".join(frame(layout, number) for number in range(100)))
    wait_for(lambda: stream.skipped == 99)
    assert len(stream._queue) == 1 and next(stream)[0].value == 1000 * TIMES[99]


def test_a_recording_replays_as_it_came(connect, tmp_path):
    net, old, new = metered("A/V", "A/I"), pmu("A", 1), pmu("A", 1, I, V)
    stream, server = connect(net, old, record=tmp_path / "record")
    server.send(frame(old, 0) + frame(old, 1, stat=0x2000))
    server.configure(new.configuration)
    server.send(frame(new, 2, 300, VOLTS))
    times, values = zip(*(stream.read(PATIENCE) for _ in range(3)), strict=True)
    stream.close()
    with pytest.warns(rse.EstimationWarning, match="not synchronised. Those phasors are left out"):
        frames = rse.read_phasors(tmp_path / "record", net)
    assert list(frames.index) == list(times)
    np.testing.assert_array_equal(frames, values)


@pytest.mark.parametrize(
    ("channels", "phasors", "words"),
    [
        (["A/V", "A/VV"], (), "channel 'A/VV': see rows 2 and 3 .* nearest name is 'A/V'"),
        (["A/V"], (57.7, 1), "reads only 0.005 pu.*secondary volts"),
    ],
)
def test_doubts_about_the_table(connect, channels, phasors, words):
    stream, server = connect(metered(*channels), layout := pmu("A", 1))
    server.send(frame(layout, 0, *phasors))
    with pytest.warns(rse.EstimationWarning, match=words):
        take(stream)


def test_pmus_of_one_name_are_told_apart_by_idcode(connect):
    a, b = pmu("A", 1), pmu("A", 2)
    stream, first, second = connect(metered("A#2/V", "A/V"), a, b)
    first.send(frame(a, 0))
    second.send(frame(b, 0, 0.9 * VOLTS, 0))
    with pytest.warns(rse.EstimationWarning, match="write A#1/V or A#2/V"):
        np.testing.assert_allclose(take(stream), [0.9, 0, np.nan, np.nan], atol=1e-6)


def test_a_table_of_other_channels_is_an_error(connect):
    stream, _ = connect(metered("B/V"), pmu("A", 1))
    with pytest.raises(rse.MeasurementError, match="do not give channel 'B/V'"):
        take(stream)


@pytest.mark.filterwarnings("error::pp_robust_se.EstimationWarning")
def test_a_source_that_is_down_draws_a_warning_and_closing_ends_the_loop(stack):
    unheard = stack.enter_context(socket.socket())
    unheard.bind(("127.0.0.1", 0))
    url = f"tcp://127.0.0.1:{unheard.getsockname()[1]}/1"
    stream = stack.enter_context(rse.PhasorStream(metered("A/V"), url))
    with pytest.raises(rse.EstimationWarning, match=f"No data from {url}: .* Trying again"):
        take(stream)
    closer = threading.Timer(0.05, stream.close)
    closer.start()
    assert list(stream) == []
    closer.join()


@pytest.mark.parametrize(
    ("sources", "words"),
    [
        ([], "at least one source"),
        ("127.0.0.1:4712/1", "no known scheme"),
        ("tcp://127.0.0.1/1", "needs a port"),
        ("tcp://127.0.0.1:99999/1", "needs a port"),
        ("tcp://127.0.0.1:4712", "needs the stream's IDCODE"),
        ("tcp://:4712/1", "needs a host"),
        ("tcp://[::1/1", "is no URL"),
        ("tcp+udp://127.0.0.1:4712/1", "data_port="),
        ("tcp://127.0.0.1:4712/1?cfg=3", "takes only the options"),
        (["tcp://127.0.0.1:4712/1"] * 2, "named twice"),
    ],
)
def test_wrong_sources(sources, words):
    with pytest.raises(rse.EstimationError, match=words):
        rse.PhasorStream(metered("A/V"), sources)


@pytest.mark.parametrize(
    ("columns", "words"),
    [
        ({"channel": None}, "names a channel"),
        ({"measurement_type": "p"}, "only v, va, i or ia: see rows 0 and 1"),
        ({"factor": [0, 1]}, "factor must be .* see row 0"),
    ],
)
def test_wrong_tables(columns, words):
    with pytest.raises(rse.MeasurementError, match=words):
        rse.PhasorStream(metered("A/V", **columns), "tcp://127.0.0.1:4712/1")


PYC37 = f"""
import select, sys
from pyc37.pmu import Pmu
pmu = Pmu(pmu_id=9, port=0, ip="127.0.0.1", set_timestamp=False)
pmu.logger.setLevel({logging.CRITICAL})
pmu.run()
print("port", pmu.socket.getsockname()[1], flush=True)
second = {START // 10**6}
while not select.select([sys.stdin], [], [], 0.1)[0]:
    second += 1
    pmu.ieee_data_sample.set_time(second // 30 + {START // 10**6}, second % 30 * 33333 + 1)
    pmu.send(pmu.ieee_data_sample.convert2bytes())
"""


@pytest.mark.skipif(sys.platform != "linux", reason="pyc37 needs Queue.qsize and fork")
def test_the_pmu_of_pyc37():
    net = metered("Station A/VA | VB | VC", "Station A/I1")
    net.measurement.loc[2:, ["measurement_type", "element_type", "side"]] = [
        [kind, "line", "from"] for kind in ("i", "ia")
    ]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", PYC37], text=True, **pipes) as process:
        port = next(line for line in process.stdout if line.startswith("port")).split()[1]
        with rse.PhasorStream(net, f"tcp://127.0.0.1:{port}/9", backlog=PATIENCE) as stream:
            values = [take(stream) for _ in range(3)]
        process.communicate("end\n", PATIENCE)
    # The example of the standard: 14635 steps of 9.15527 V, and 1092 of 0.45776 A.
    expected = [14635 * 9.15527 / VOLTS, 0, 1092 * 0.45776e-3, 0]
    np.testing.assert_allclose(values, [expected] * 3, rtol=1e-4, atol=1e-3)
