"""A meter that is wired backwards."""

from __future__ import annotations

import numpy as np

from pp_robust_se.faults.kinds.base import Family, Hypothesis, power_pairs, singles
from pp_robust_se.metering.layout import Layout

NAME = "sign"
ADVICE = "check the polarity of the current transformer, and the sign convention of the tag"


def families(layout: Layout) -> list[Family]:
    """A reversed current transformer turns P and Q, or a phasor by 180 degrees."""
    meters = layout.meters
    return [
        Family.of(singles(layout, ~meters.is_angle), Hypothesis(-3.0, gain=-1.0)),
        Family.of(power_pairs(layout), Hypothesis(-1.5, gain=-1.0)),
        Family.of(singles(layout, meters.is_angle), Hypothesis(-3.0, shift=np.pi)),
    ]


def reason(hypothesis: Hypothesis, others: str) -> str:
    """Word a finding."""
    return "fits when turned by 180 degrees" if hypothesis.shift else "fits with the opposite sign"
