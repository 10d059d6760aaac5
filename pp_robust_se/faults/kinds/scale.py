"""A meter with the wrong unit, ratio or decimal point."""

from __future__ import annotations

import numpy as np

from pp_robust_se.faults.kinds.base import Family, Hypothesis, power_pairs, singles
from pp_robust_se.metering.layout import Layout

NAME = "scale"
ADVICE = "check the unit, the transformer ratio, and line against phase values"

# Each factor's price. The root of 3 is dearest, as a plain error often lands near it by chance.
_ROOT_3 = float(np.sqrt(3))
_FACTORS = {10.0: -4.0, 100.0: -4.0, 1e3: -4.0, 1e4: -2.0, 1e5: -2.0, 1e6: -4.0, _ROOT_3: 0.0}
_FACTORS |= {0.1: 2.0, 0.01: 2.0, 1e-3: 2.0, 1e-6: 4.0, 1 / _ROOT_3: 1.5}


def families(layout: Layout) -> list[Family]:
    """One row can be misscaled, or both rows of a transducer."""
    return [
        Family.of(groups, *(Hypothesis(price + more, gain) for gain, price in _FACTORS.items()))
        for groups, more in [
            (singles(layout, ~layout.meters.is_angle), 0.0),
            (power_pairs(layout), 1.5),
        ]
    ]


def reason(hypothesis: Hypothesis, others: str) -> str:
    """Word a finding."""
    gain = hypothesis.gain
    factor = f"{max(gain, 1 / gain):.3f}".rstrip("0").rstrip(".")
    if gain > 1:
        return f"reads {factor} times too high: fits when multiplied by {1 / gain:.3g}"
    return f"reads {factor} times too low: fits when multiplied by {factor}"
