"""Random streams of IEEE C37.118, packet captures of them, and patience for sockets."""

import socket
import time

import dpkt
import numpy as np

from pp_se_adapters.c37118.configuration import (
    Channel,
    Configuration,
    Station,
    configuration_frames,
)
from pp_se_adapters.c37118.data import MICRO, DataLayout
from pp_se_adapters.c37118.frames import CFG2, CFG3

START = 1_700_000_000 * MICRO
PATIENCE = 60.0  # seconds, for what takes milliseconds on an idle machine


def random_configuration(random, kind=CFG2, stations=3, idcode=7, rate=50):
    def channel(number):
        angle = float(np.float32(random.uniform(-1, 1))) * (kind == CFG3)
        return Channel(
            f"P {number}", bool(random.integers(2)), int(random.integers(1, 9)) / 4, angle
        )

    blocks = [
        Station(
            f"Station {number}",
            100 + number,
            tuple(map(channel, range(random.integers(number == 0, 5)))),
            *map(int, (random.integers(16), random.choice([50, 60]), *random.integers(3, size=2))),
        )
        for number in range(stations)
    ]
    return Configuration(idcode, tuple(blocks), rate, int(random.choice([10**6, 2**24 - 1, 720])))


def stamps(count, rate=50):
    return [START + round(number * MICRO / rate) for number in range(count)]


def random_stream(random, configuration, count=10, kind=CFG2):
    """Return the configuration's frames, the data frames, and the phasors in them."""
    shape = count, len(configuration.channels())
    phasors = random.uniform(100, 7000, shape) * np.exp(2j * np.pi * random.random(shape))
    layout, times = DataLayout(configuration), stamps(count, 1 / configuration.period)
    frames = [layout.encode(time, row) for time, row in zip(times, phasors, strict=True)]
    return configuration_frames(configuration, kind), frames, phasors


def packet(segment, sender=1, **options):
    ends = {"src": bytes([127, 0, 0, sender]), "dst": bytes([127, 0, 0, 9])}
    protocol = 6 if isinstance(segment, dpkt.tcp.TCP) else 17
    return dpkt.ethernet.Ethernet(data=dpkt.ip.IP(data=segment, p=protocol, **ends, **options))


def datagram(data):
    return dpkt.udp.UDP(sport=4713, dport=4713, ulen=8 + len(data), data=data)


def segment(sequence, data):
    return dpkt.tcp.TCP(sport=4712, dport=5000, seq=sequence % 2**32, flags=24, data=data)


def write_capture(path, packets, writer=dpkt.pcap.Writer, **options):
    with open(path, "wb") as file:
        capture = writer(file, snaplen=2**17, **options)
        for number, one in enumerate(packets):
            capture.writepkt(bytes(one), ts=1.0 + number)
    return path


def wait_for(condition, pause=0.01):
    deadline = time.monotonic() + PATIENCE
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(pause)
    return found


def free_port(kind=socket.SOCK_STREAM):
    with socket.socket(type=kind) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]
