"""Frames: against Wireshark and pyc37, and under every kind of damage."""

import re
import shutil
import struct
import subprocess
from binascii import crc_hqx

import numpy as np
import pytest
from pyc37.frame import CommonFrame

from pmu_streams import START, datagram, packet, random_configuration, random_stream, write_capture
from pp_se_adapters.c37118 import frames
from pp_se_adapters.c37118.configuration import (
    Channel,
    Configuration,
    ConfigurationReader,
    Station,
    configuration_frames,
)
from pp_se_adapters.c37118.data import DataLayout
from pp_se_adapters.c37118.frames import CFG2, CFG3, Splitter, each_frame, pack

needs_tshark = pytest.mark.skipif(not shutil.which("tshark"), reason="tshark is not installed")


def split(chunks):
    splitter = Splitter()
    found = [frame for chunk in chunks for run in splitter.feed(chunk) for frame in each_frame(run)]
    return found, splitter


def cut(data, random):
    ends = np.sort(random.integers(len(data), size=random.choice([0, 10, len(data)])))
    return [data[start:end] for start, end in zip([0, *ends], [*ends, len(data)], strict=True)]


def one_pmu(form, rate=50, time_base=10**6):
    station = Station("A", 1, (Channel("V", False, 2.0),), form)
    return DataLayout(Configuration(1, (station,), rate, time_base))


@needs_tshark
def test_wireshark_reads_our_frames_as_we_do(tmp_path):
    random, packets, ours, names = np.random.default_rng(0), [], [], []
    for number, kind in enumerate([CFG2, CFG3] * 6):
        configuration = random_configuration(random, kind, stations=5, idcode=number + 1)
        announcement, data, sent = random_stream(random, configuration, 3, kind)
        command = pack(frames.COMMAND, number + 1, frames.START.to_bytes(2))
        packets += [
            packet(datagram(frame), number + 10) for frame in (command, *announcement, *data)
        ]
        decoded = DataLayout(configuration).decode(b"".join(data)).phasors
        np.testing.assert_allclose(decoded, sent, atol=1.5)
        ours += decoded.ravel().tolist()
        names += [(c.name, "VA"[c.is_current]) for c in configuration.channels()] * 3
    path = write_capture(tmp_path / "ours.pcap", packets)
    command = ["tshark", "-n", "-r", path, "-O", "synphasor"]
    text = subprocess.run(command, capture_output=True, encoding="utf-8", check=True).stdout
    assert text.count("[Checksum Status: Good]") == len(packets)
    assert text.count("data transmission on") == 12 and "Malformed" not in text
    found = re.findall(r'Phasor #\d+: "(.*?) *",.* alt +(\S+)\+j *([-\d.]+)([VA])', text)
    assert [(name, unit) for name, _, _, unit in found] == names
    np.testing.assert_allclose(
        [complex(float(x), float(y)) for _, x, y, _ in found], ours, atol=2e-3
    )


def test_pyc37_reads_our_frames():
    layout = one_pmu(3)  # pyc37 takes a frequency in floats for a deviation, and refuses it
    (announcement,) = configuration_frames(layout.configuration, CFG2, 1)
    theirs = CommonFrame.convert2frame(announcement)
    assert (theirs.get_station_name().strip(), theirs.get_data_rate()) == ("A", 50)
    data = CommonFrame.convert2frame(layout.encode(START, np.array([3 + 4j]), 0, 0.25), theirs)
    np.testing.assert_allclose(data.get_phasors()[0], [5, np.arctan2(4, 3)], rtol=1e-6)


@pytest.mark.parametrize("seed", range(20))
def test_a_configuration_survives_the_wire(seed):
    random, kind = np.random.default_rng(seed), (CFG2, CFG3)[seed % 2]
    configuration = random_configuration(random, kind, rate=(30, -5)[seed % 3 == 0])
    (frame,) = configuration_frames(configuration, kind)
    read = ConfigurationReader().read(frame)
    assert read.labels() == configuration.labels() and read[2:] == configuration[2:]
    assert [s[3:] for s in read.stations] == [s[3:] for s in configuration.stations]
    np.testing.assert_allclose(*([c[1:] for c in x.channels()] for x in (read, configuration)))


def test_a_large_configuration_comes_in_fragments():
    channels = tuple(Channel(f"Überlandleitung {number}", True) for number in range(4000))
    configuration = Configuration(1, (Station("A", 1, channels),), 30)
    assert configuration_frames(configuration, CFG2) == []
    first, second, last = configuration_frames(configuration, CFG3)
    reader = ConfigurationReader()
    assert [reader.read(part) for part in (second, last, first, first, second)] == [None] * 5
    assert reader.read(last) == configuration and reader.corrupt == 2


@pytest.mark.parametrize(
    ("form", "stat", "phasor", "expected"),
    [
        (0, 0, struct.pack(">hh", 3, -4), 6 - 8j),
        (0, 0, struct.pack(">hh", -0x8000, 1), np.nan),
        (1, 0, struct.pack(">Hh", 0x8000, 15708), 65536j),
        (1, 0, struct.pack(">Hh", 5, -0x8000), np.nan),
        (2, 0x0800, struct.pack(">ff", 3, -4), 3 - 4j),
        (2, 0, struct.pack(">ff", np.inf, 1), np.nan),
        (3, 0, struct.pack(">ff", 0, 0), 0),
        (3, 0, b"\x7f\x80\0\1" * 2, np.nan),
        (3, 0x8000, struct.pack(">ff", 1, 0), np.nan),
        (3, 0x4000, struct.pack(">ff", 1, 0), np.nan),
    ],
)
@pytest.mark.filterwarnings("error")
def test_scales_and_marks_of_absence(form, stat, phasor, expected):
    decoded = one_pmu(form).decode(pack(frames.DATA, 1, stat.to_bytes(2) + phasor + bytes(4)))
    np.testing.assert_allclose(decoded.phasors, [[expected]], rtol=1e-5)
    assert not decoded.unsynchronised.any()


@pytest.mark.parametrize(
    ("stat", "quality", "adrift"),
    [(0x2000, 0, True), (0x1000, 0, True), (0, 0xF, True), (0, 6, True), (0x0E40, 0x15, False)],
)
def test_signs_of_a_lost_clock(stat, quality, adrift):
    frame = pack(frames.DATA, 1, stat.to_bytes(2) + bytes(8), 1, quality << 24)
    assert one_pmu(0).decode(frame).unsynchronised.item() == adrift


@pytest.mark.parametrize(
    ("rate", "time_base", "fraction", "micro"),
    [
        (50, 2**24 - 1, 2013266, 120_000),
        (60, 10**6, 816_666, 816_667),
        (30, 720, 24, 33_333),
        (60, 10**6, 999_990, 10**6),
        (-10, 10**6, 7, 0),
    ],
)
def test_a_stamp_is_rounded_to_its_slot(rate, time_base, fraction, micro):
    frame = pack(frames.DATA, 1, bytes(10), 5, fraction)
    assert one_pmu(0, rate, time_base).times(frame).item() == 5 * 10**6 + micro


def damaged(frame, random):
    at, bit = random.integers(len(frame)), 1 << random.integers(8)
    return [
        frame[:at] + bytes([frame[at] ^ bit]) + frame[at + 1 :],
        frame[: max(at, 1)],
        frame[max(at, 1) :],
        frame[:2] + int(random.choice([0, 3, 17, 0xFFFF])).to_bytes(2) + frame[4:],
        random.bytes(random.integers(1, 300)),
        frame[:6] * 5,
    ][random.integers(6)]


@pytest.mark.parametrize("seed", range(60))
def test_damage_costs_only_its_frame_and_delays_no_other(seed):
    random = np.random.default_rng(seed)
    announcement, data, _ = random_stream(random, random_configuration(random), 30)
    sent = announcement + data
    spoiled = (random.random(len(sent)) < 0.3) & (np.arange(len(sent)) < len(sent) - 1)
    parts = [damaged(f, random) if bad else f for f, bad in zip(sent, spoiled, strict=True)]
    sound = [frame for frame, bad in zip(sent, spoiled, strict=True) if not bad]
    found, splitter = split(cut(b"".join(parts), random))
    assert found == sound
    assert splitter.corrupt >= np.count_nonzero(spoiled[:-1] & ~spoiled[1:])
    splitter = Splitter()
    assert [splitter.feed(part) for part in parts] == [[part] * (part in sound) for part in parts]


def test_each_wrong_crc_is_counted():
    random = np.random.default_rng(0)
    announcement, data, _ = random_stream(random, random_configuration(random))
    data[2:5] = [frame[:-1] + bytes([frame[-1] ^ 1]) for frame in data[2:5]]
    assert split(announcement + data)[1].corrupt == 3
    assert split(announcement + data[:2] + data[5:])[1].corrupt == 0


def test_a_frame_within_a_frame_is_not_taken_for_one():
    outer = pack(frames.DATA, 1, bytes(10) + pack(frames.DATA, 2, bytes(10)) + bytes(10))
    assert split([outer, outer[:-5], outer[-5:]])[0] == [outer, outer]


@pytest.mark.parametrize("pattern", [b"\xaa", b"\xaa\x01\xff\xff\0\1\0\0\0\0\0", b"\0"])
def test_a_flood_of_false_starts_takes_linear_work_and_bounded_memory(pattern, monkeypatch):
    checked, frame = [0], pack(frames.DATA, 1, bytes(10))

    def counting(data, crc):
        checked[0] += len(data)
        return crc_hqx(data, crc)

    monkeypatch.setattr(frames, "crc_hqx", counting)
    splitter, chunk = Splitter(), pattern * (1400 // len(pattern))
    for _ in range(150):
        splitter.feed(chunk)
        assert len(splitter._buffer) <= 0xFFFF and len(splitter._open) <= 0xFFFF // 6
    assert splitter.feed(frame) == [frame] and splitter.corrupt
    assert checked[0] < 3 * 150 * len(chunk)


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.filterwarnings("error")
def test_a_configuration_with_any_bytes_changed_is_refused_or_usable(seed):
    random, kind = np.random.default_rng(seed), (CFG2, CFG3)[seed % 2]
    (frame,) = configuration_frames(random_configuration(random, kind, stations=2), kind)
    reader = ConfigurationReader()
    for _ in range(150):
        body = np.frombuffer(frame[frames.BODY : -2], np.uint8).copy()
        at = random.integers(random.choice([40, len(body)]), size=random.integers(1, 4))
        body[at] = random.choice([0, 255, random.integers(256)])
        body = body[: random.choice([len(body), random.integers(len(body))], p=[0.9, 0.1])]
        if (configuration := reader.read(pack(kind, 7, body.tobytes()))) is not None:
            layout = DataLayout(configuration)
            phasors = layout.decode(random.bytes(layout.size)).phasors
            assert phasors.shape == (1, len(configuration.labels()))
            assert not np.isinf(phasors).any()
    assert 20 < reader.corrupt < 150
