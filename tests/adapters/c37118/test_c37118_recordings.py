"""`read_phasors` on raw streams and packet captures."""

import sys
import warnings

import dpkt
import numpy as np
import pandas as pd
import pytest

import pp_robust_se as rse
from pmu_streams import (
    START,
    datagram,
    packet,
    random_configuration,
    random_stream,
    segment,
    stamps,
    write_capture,
)
from pp_se_adapters.c37118 import recording
from pp_se_adapters.c37118.configuration import (
    Channel,
    Configuration,
    Station,
    configuration_frames,
)
from pp_se_adapters.c37118.data import DataLayout
from pp_se_adapters.c37118.frames import CFG2, CFG3

pytestmark = pytest.mark.filterwarnings("error::pp_robust_se.EstimationWarning")


@pytest.fixture
def random():
    return np.random.default_rng(1)


@pytest.fixture
def stream(random):
    return random_stream(random, random_configuration(random, stations=6), 20)


@pytest.fixture
def read(tmp_path):
    def read(frames, **options):
        (tmp_path / "stream.bin").write_bytes(b"".join(frames))
        return rse.read_phasors(tmp_path / "stream.bin", **options)

    return read


@pytest.mark.parametrize("kind", [CFG2, CFG3])
@pytest.mark.parametrize("rate", [60, -2])
def test_a_raw_stream(read, random, kind, rate):
    configuration = random_configuration(random, kind, rate=rate)
    announcement, data, sent = random_stream(random, configuration, 10, kind)
    phasors = read([*announcement, *data[:5], *announcement, *data[5:]])
    np.testing.assert_allclose(phasors, sent, atol=1.5)
    assert phasors.columns[0] == "Station 0/P 0"
    times = stamps(10, 1 / configuration.period)
    assert list(phasors.index) == list(pd.to_datetime(times, unit="us", utc=True))


def test_what_is_left_out_is_counted(read, stream, random):
    announcement, data, sent = stream
    other = random_stream(random, random_configuration(random, stations=1), 1)[1]
    frames = [*data[:2], *announcement, *data[2:9], data[8], data[9][:-1], *other, *data[10:]]
    counts = "stray bytes: 2; .*first configuration: 2; .*not fit .*: 1; .*repeat an instant: 1"
    with pytest.warns(rse.EstimationWarning, match=counts):
        phasors = read([*frames, data[0][:20]])
    np.testing.assert_allclose(phasors, np.delete(sent, [0, 1, 9], axis=0), atol=1.5)


def test_a_changed_configuration_and_repeated_names(read):
    volts, amperes = Channel("X", False), Channel("Y", True)
    before = Configuration(1, (Station("A", 1, (volts, amperes)), Station("A", 2, (volts,))), 50)
    after = Configuration(1, (Station("A", 1, (amperes, volts, volts)),), 50)
    frames = []
    for time, configuration in zip(stamps(2), (before, after), strict=True):
        frames += configuration_frames(configuration, CFG2)
        frames.append(DataLayout(configuration).encode(time, np.array([1.0, 2, 3])))
    expected = {"A#1/X": [1, 2], "A/Y": [2, 1], "A#2/X": [3, np.nan], "A/X#2": [np.nan, 3]}
    phasors = read(frames)
    assert list(phasors) == list(expected)
    np.testing.assert_allclose(phasors.T, list(expected.values()))


def test_an_unsynchronised_pmu(read):
    stations = tuple(Station(name, 1, (Channel("V", False),)) for name in "AB")
    layout = DataLayout(Configuration(1, stations, 50))
    frames = configuration_frames(layout.configuration, CFG2)
    frames.append(layout.encode(START, np.array([1.0, 2]), np.array([0x0800, 0x21F0])))
    for options, expected in (({}, [1, 2]), ({"unsynchronised": "drop"}, [1, np.nan])):
        with pytest.warns(rse.EstimationWarning, match="clock of 'B' is not synchronised"):
            np.testing.assert_allclose(read(frames, **options), [expected])


@pytest.mark.parametrize("writer", [dpkt.pcap.Writer, dpkt.pcapng.Writer])
def test_tcp_that_is_cut_reordered_and_sent_again(tmp_path, stream, writer):
    announcement, data, sent = stream
    whole, first = b"".join(announcement + data), 2**32 - 1000
    parts = [segment(first + at, whole[at : at + 130]) for at in range(0, len(whole), 100)]
    parts[3], parts[9] = parts[9], parts[3]
    parts += [parts[5], dpkt.tcp.TCP(sport=80, data=b"GET / HTTP/1.1")]
    path = write_capture(tmp_path / "capture", [*map(packet, parts), b"junk"], writer)
    np.testing.assert_allclose(rse.read_phasors(path), sent, atol=1.5)


def test_a_segment_that_the_capture_missed_and_a_cut_capture(tmp_path, stream):
    announcement, data, sent = stream
    frames = announcement + data
    parts = list(map(segment, np.cumsum([0, *map(len, frames)]).tolist(), frames))
    path = write_capture(tmp_path / "capture", map(packet, parts[:4] + parts[5:]))
    path.write_bytes(path.read_bytes()[:-10])
    with pytest.warns(rse.EstimationWarning, match="corrupt frames .*: 1"):
        np.testing.assert_allclose(rse.read_phasors(path), np.delete(sent, [3, 19], 0), atol=1.5)


@pytest.mark.parametrize(("link", "prefix"), [(1, None), (0, 4), (101, 0), (113, 16), (276, 20)])
def test_commands_over_tcp_and_data_in_udp_fragments(tmp_path, stream, link, prefix):
    announcement, data, sent = stream
    packets = [packet(segment(1, announcement[0]))]
    for number, frame in enumerate(data):
        whole = bytes(datagram(frame))
        packets += [packet(whole[32:], id=number, offset=4), packet(whole[:32], id=number, mf=1)]
    if prefix is not None:
        packets = [bytes(prefix) + bytes(one.data) for one in packets]
    path = write_capture(tmp_path / "capture", packets, linktype=link)
    np.testing.assert_allclose(rse.read_phasors(path), sent, atol=1.5)


def test_streams_of_one_idcode_are_kept_apart_and_joined_by_time(tmp_path):
    packets = []
    for sender, rate, base in ((1, 60, 2**24 - 1), (2, 30, 10**6)):
        station = Station(f"S{sender}", 1, (Channel("V", False),))
        layout = DataLayout(Configuration(1, (station,), rate, base))
        frames = [layout.encode(time, np.ones(1) * sender) for time in stamps(rate // 10, rate)]
        frames = configuration_frames(layout.configuration, CFG2) + frames
        packets += [(at, packet(datagram(frame), sender)) for at, frame in enumerate(frames)]
    path = write_capture(tmp_path / "two.pcap", (p for _, p in sorted(packets, key=lambda p: p[0])))
    np.testing.assert_allclose(rse.read_phasors(path), [[1, 2], [1, np.nan]] * 3)


@pytest.mark.parametrize("writer", [dpkt.pcap.Writer, dpkt.pcapng.Writer])
def test_a_damaged_capture_gives_sound_frames_or_our_error(tmp_path, stream, random, writer):
    announcement, data, sent = stream
    path = write_capture(
        tmp_path / "capture", map(packet, map(datagram, announcement + data[:5])), writer
    )
    warnings.simplefilter("ignore", rse.EstimationWarning)
    whole, read = np.fromfile(path, np.uint8), 0
    for _ in range(150):
        damaged = whole.copy()
        damaged[random.integers(random.choice([100, len(whole)]), size=3)] = random.integers(256)
        damaged.tofile(path)
        try:
            phasors = rse.read_phasors(path).to_numpy()
        except rse.FileFormatError:
            continue
        read += 1
        assert (abs(phasors[:, None] - sent).max(axis=2).min(axis=1) < 1.5).all()
    assert read > 20


def test_files_that_cannot_be_read(tmp_path, read, stream, monkeypatch):
    announcement, data, _ = stream
    for frames, words in (
        ([], "no data frame"),
        ([b"time,a\n1,2\n"], "no data frame"),
        (data, "no configuration"),
    ):
        with pytest.raises(rse.FileFormatError, match=f"stream.bin: .*{words}"):
            read(frames)
    with pytest.raises(FileNotFoundError, match="nowhere"):
        rse.read_phasors(tmp_path / "nowhere")
    path = write_capture(tmp_path / "radio.pcap", [], linktype=105)
    with pytest.raises(rse.FileFormatError, match="link type is 105"):
        rse.read_phasors(path)
    monkeypatch.setitem(sys.modules, "dpkt", None)
    with pytest.raises(ImportError, match=r"pp-robust-se\[pcap\]"):
        rse.read_phasors(path)
    monkeypatch.setattr(recording, "MAX_PHASORS", 50)
    with pytest.raises(rse.FileFormatError, match="limit of 50 phasors"):
        read(announcement + data)
