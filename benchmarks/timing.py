"""How `speed.py` takes its times, and reports them."""

import argparse
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

MISSED = []
SETTINGS = argparse.Namespace(quick=False, cpu=False)


def report(work, measured, figure, target, aim):
    """Print a row. `figure`, `target` and `aim` are in one unit, and lower is better."""
    outcome = "aim" if figure <= aim else "target" if figure <= target else "MISSED"
    if figure > target:
        MISSED.append(work)
    print(f"{work:66} {measured:44} {outcome}", flush=True)


class Work(NamedTuple):
    """``run(prepare())`` is timed; `check` gets what went in and what came out."""

    run: Callable
    prepare: Callable
    check: Callable = lambda given, answer: None

    def seconds(self):
        given, clock = self.prepare(), time.process_time if SETTINGS.cpu else time.perf_counter
        start = clock()
        answer = self.run(given)
        seconds = clock() - start
        self.check(given, answer)
        return seconds


def in_turns(works, rounds, runs=None):
    """Return each work's median seconds, after one call to warm up.

    They take turns, of so many `runs` each, so that all meet the same load on the machine.
    """
    seconds = [[work.seconds()] for work in works]
    for _ in range(min(rounds, 2) if SETTINGS.quick else rounds):
        for work, times, count in zip(works, seconds, runs or [1] * len(works), strict=True):
            times += [work.seconds() for _ in range(count)]
    return [float(np.median(times[1:])) for times in seconds]


def in_new_process(script, **environment):
    environment |= {"PYTHONPATH": str(Path(__file__).parent)}
    done = subprocess.run(
        [sys.executable, "-W", "ignore", "-c", script],
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        check=True,
    )
    return json.loads(done.stdout.splitlines()[-1])
