"""A meter that is recorded on the wrong phase."""

from __future__ import annotations

from pp_robust_se.faults.kinds.base import Family
from pp_robust_se.grid.phases.network import PHASES
from pp_robust_se.metering.layout import Layout

NAME = "phase"
ADVICE = "check which phase the meter is connected to, and correct the column phase"
PRICE = -3.0  # beside a gross error's: its size is known, but there are two phases to choose from
RARER = 6.0  # than a wrong phase is a gross error in the voltage of a meter that could have one
LISTED_PRICE = 2.0  # in all, for the phase on which the net has the customer


def families(layout: Layout) -> list[Family]:
    """None: the load moves with its meter, which changes the model. See `faults.wiring`."""
    return []


def words(phase: int, rival: int | None = None) -> str:
    """Word a finding."""
    doubt = "" if rival is None else f"; {PHASES[rival]} fits nearly as well"
    return f"fits on phase {PHASES[phase]}, and is used there{doubt}"
