"""A meter that reads zero, where something flows."""

from __future__ import annotations

from pp_robust_se.faults.kinds.base import Family, Hypothesis, power_pairs, singles
from pp_robust_se.metering.layout import Layout

NAME = "zero"
ADVICE = "check the fuses, the test links and the transducer's supply"

# A dead channel sends a plain 0, which a sound one seldom does, or else its noise.
_DEAD = (Hypothesis(-7.0, gain=0.0, noise=0.02), Hypothesis(-4.0, gain=0.0, noise=1.0))


def families(layout: Layout) -> list[Family]:
    """One row can be dead, or both rows of a transducer."""
    return [
        Family.of(singles(layout, ~layout.meters.is_angle), *_DEAD),
        Family.of(power_pairs(layout), *(one._replace(price=one.price + 1.5) for one in _DEAD)),
    ]


def reason(hypothesis: Hypothesis, others: str) -> str:
    """Word a finding."""
    return "reads zero, but the other readings do not agree"
