"""``pp-robust-se demo --live``: ``serve`` and ``live`` together, on loopback."""

from __future__ import annotations

import threading
from argparse import Namespace
from contextlib import ExitStack

from pp_robust_se.live.playback import play_simulation
from pp_robust_se_cli import live, serve
from pp_robust_se_cli.inputs import read_case
from pp_robust_se_cli.parser import build_parser
from pp_robust_se_cli.phasor_inputs import phasor_estimator

_CASE = "case39"
_FAULTS = {
    "sign:pmu15/I line 20 from:4:8": "after 4 s, a CT of pmu15 is reversed for 8 s",
    "gross:pmu3/V:10:8": "after 10 s, the voltage of pmu3 reads 20 % high for 8 s",
    "absent:pmu22:20:5": "after 20 s, pmu22 is absent for 5 s",
}


def run(args: Namespace) -> int:
    """Play two concentrators with some faults, and estimate from them."""
    parser, faults = build_parser(), [f"--fault={fault}" for fault in _FAULTS]
    sending = parser.parse_args(["serve", _CASE, "--pmus=all", "--streams=2", "--port=0", *faults])
    print("The IEEE 39-bus grid has a PMU at every bus, and some will fail:")
    print(*(f"  {words}" for words in _FAULTS.values()), "", sep="\n", flush=True)
    net = serve.add_pmus(read_case(sending), sending)
    pmus, stop = serve.simulated_pmus(net, sending), threading.Event()
    with ExitStack() as stack:
        servers = serve.listen([(stream, None) for stream in pmus.configurations], sending, stack)
        receiving = parser.parse_args(["live", _CASE, "--source", *(s.url for s in servers)])
        receiving.http, receiving.duration = args.http, args.duration
        player = threading.Thread(target=play_simulation, args=(pmus, servers, stop), daemon=True)
        stack.callback(lambda: player.join() if player.is_alive() else None)
        stack.callback(stop.set)
        estimator = phasor_estimator(net, receiving, has_scans=False)
        return live.follow(net, estimator, receiving, on_start=player.start)
