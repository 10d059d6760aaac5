"""The aligner on a made-up clock: delays, losses, and clocks that go wild."""

import heapq

import numpy as np
import pytest

from pmu_streams import START
from pp_robust_se.live.alignment import Aligner, Piece

RATE, WAIT, SECONDS = 50, 0.1, 8
ALL = list(range(RATE * SECONDS))


def sending(delay=0.01, error=0.0, during=(0, np.inf), lose=(), rate=RATE):
    """A source's (arrival, stamp, true slot). Its clock has an `error` `during` some seconds."""
    return [
        (time + delay, START + round(1e6 * (time + error * (during[0] <= time < during[1]))), slot)
        for slot in ALL[:: RATE // rate]
        if slot not in lose and (time := slot / RATE) >= 0
    ]


class Run:
    """Plays sources into an aligner. Each sends its true slot as its one reading."""

    def __init__(self, *sources, wait=WAIT, host=0.0, rates=()):
        self.jumps, self.instants, self.delays = [], [], []
        aligner = Aligner(
            len(sources), len(sources), wait, lambda: START / 1e6 + host, self.jumps.append
        )
        self.senders = aligner.senders
        for number, sender in enumerate(self.senders):
            sender.rate = rates[number] if rates else RATE
        events = [(*frame, number) for number, source in enumerate(sources) for frame in source]
        heapq.heapify(events)
        while events or aligner.deadline() is not None:
            deadline = aligner.deadline()
            if deadline is not None and not (events and events[0][0] <= deadline):
                now = read_until = deadline
            else:
                now, stamp, slot, number = heapq.heappop(events)
                aligner.add(number, Piece(stamp, now, np.array([number]), np.array([slot])))
                read_until = -np.inf
            for instant in aligner.release(read_until):
                self.instants.append(instant)
                self.delays.append(now - instant.first)
        self.values = np.array([instant.values for instant in self.instants])
        self.stamps = np.array([instant.stamp for instant in self.instants])
        assert self.jumps or (np.diff(self.stamps) > 0).all()

    def slots(self, source):
        return [int(slot) for slot in self.values[:, source] if not np.isnan(slot)]

    def counts(self, source):
        sender = self.senders[source]
        return sender.lost, sender.late, sender.wild

    def is_unmixed(self):
        return (np.nanmin(self.values, axis=1) == np.nanmax(self.values, axis=1)).all()


@pytest.mark.parametrize("seed", range(15))
def test_jitter_loss_and_repeats(seed):
    random, sources = np.random.default_rng(seed), []
    for _ in range(3):
        frames = sending(lose=set(random.choice(ALL[5:-5], 20).tolist()))
        frames += [frames[n] for n in random.integers(5, len(frames), size=3)]
        jitter = random.exponential(0.03, len(frames))
        sources.append(
            [(at + more, *rest) for (at, *rest), more in zip(frames, jitter, strict=True)]
        )
    run = Run(*sources, host=random.choice([0, 1e8]))
    assert run.is_unmixed() and len(run.instants) >= len(ALL) - 3
    assert max(run.delays[10:]) <= WAIT + 1e-9
    for number, frames in enumerate(sources):
        lost, late, wild = run.counts(number)
        assert len(run.slots(number)) + late + wild == len(frames) and late + wild < 30
        assert abs(lost - (len(ALL) + 3 - len(frames))) <= wild


def test_a_complete_instant_does_not_wait_even_at_different_rates():
    run = Run(sending(), sending(0.015, rate=10), rates=(50, 10))
    assert run.slots(0) == ALL and run.slots(1) == ALL[::5]
    assert max(run.delays) < 0.006 and run.counts(1) == (0, 0, 0)


@pytest.mark.parametrize("host", [0, 1e8])
@pytest.mark.parametrize("delay", [0.15, 0.6, 1.5, 3.0])
def test_a_slow_link_is_late(delay, host):
    run = Run(sending(delay), sending(), host=host)
    assert run.slots(1) == ALL and run.is_unmixed()
    assert run.counts(0)[1] > 0.9 * len(ALL) and max(run.delays[110:]) <= WAIT + 1e-9


def test_the_prompt_source_rules_over_two_slow_ones():
    assert Run(sending(0.4), sending(0.4), sending()).slots(2) == ALL


@pytest.mark.parametrize("others", [1, 2])
@pytest.mark.parametrize("during", [(0, np.inf), (0, 3), (2, 2.01), (2, 5), (2, np.inf)])
@pytest.mark.parametrize("error", [0.5, -0.5, 3, 37, -37, 3600, 4e8, -1.7e9])
def test_a_wild_clock_stalls_nobody(error, during, others):
    run = Run(sending(0.005, error, during), *[sending()] * others)
    assert run.slots(1) == ALL and run.is_unmixed() and not run.jumps
    assert max(run.delays[10:]) <= WAIT + 1e-9
    lost, late, wild = run.counts(0)
    assert late + wild == len(ALL) - len(run.slots(0)) > 0
    assert during[1] > 5 or set(ALL[260:]) <= set(run.slots(0))
    assert lost == 0 or -5 < error < 0


@pytest.mark.parametrize(("error", "during"), [(3600, (0, 9)), (-1.7e9, (0, 9)), (-99, (2, 9))])
def test_a_wild_clock_in_a_replay(error, during):
    assert Run(sending(0.005, error, during), sending(), host=1e8).slots(1) == ALL


def test_random_stamps_stall_nobody():
    random = np.random.default_rng(0)
    wild = [(at, int(random.integers(2**32)) * 10**6, slot) for at, _, slot in sending()]
    assert Run(wild, sending()).slots(1) == ALL


def test_sources_that_come_after_a_wild_one_take_over():
    run = Run(sending(error=3600), *[sending(lose=range(150))] * 2)
    assert run.slots(1) == ALL[150:] and run.is_unmixed() and len(run.jumps) == 1


@pytest.mark.parametrize("error", [3600, -3600, 2])
@pytest.mark.parametrize("sources", [1, 2])
def test_a_jump_of_all_clocks_is_followed_without_loss(error, sources):
    run = Run(*[sending(error=error, during=(2, 9))] * sources)
    assert run.slots(0) == run.slots(-1) == ALL
    assert np.round(run.jumps).tolist() == [error] * (abs(error) > 5)


@pytest.mark.parametrize(("error", "end"), [(3600, 2.5), (-3600, 2.5), (2, 2.1)])
def test_a_lone_source_is_not_followed_for_a_few_wild_frames(error, end):
    run = Run(sending(error=error, during=(2, end)))
    assert run.slots(0) == ALL[:100] + ALL[round(end * RATE) :] and not run.jumps


def test_a_source_that_is_away_is_not_waited_for():
    run = Run(sending(), sending(lose=range(50, 300)), [])
    assert run.slots(0) == ALL and run.counts(1) == (250, 1, 0)
    assert max(run.delays[150:300]) == 0 and max(run.delays) <= WAIT + 1e-9


@pytest.mark.parametrize("wait", [0, 0.1])
def test_a_burst_with_a_gap(wait):
    kept = [slot for slot in ALL if not 100 <= slot < 130]
    run = Run([(0.0, stamp, slot) for _, stamp, slot in sending(lose=range(100, 130))], wait=wait)
    assert run.slots(0) == kept and run.counts(0) == (30, 0, 0)


def test_a_frame_that_is_overtaken_keeps_its_place():
    run = Run([(at + 0.05 * (slot % 10 == 5), stamp, slot) for at, stamp, slot in sending()])
    assert run.slots(0) == ALL and run.counts(0) == (0, 0, 0)


def test_a_receiver_that_was_held_up():
    def held_up(frames, order):
        return [(4 + order if 2 < at <= 4 + order else at, *rest) for at, *rest in frames]

    run = Run(held_up(sending(lose=range(120, 150)), 0.0), held_up(sending(), 0.001))
    assert run.slots(1) == ALL and run.counts(0) == (30, 0, 0)
