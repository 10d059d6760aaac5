"""The options of `hybrid_wlav`."""

from __future__ import annotations

from dataclasses import dataclass

from pp_robust_se.errors import EstimationError, check_choice, check_number
from pp_robust_se.methods.lnr import LnrOptions


@dataclass(frozen=True, kw_only=True)
class HybridWlavOptions(LnrOptions):
    """See docs/hybrid-wlav.md. The scans take the options of `lnr`."""

    scada_weight_divisor: float = 100.0
    tracker: str = "wlav"
    remove_bad_data: bool = True
    phasor_threshold: float = 5.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("scada_weight_divisor", self.scada_weight_divisor)
        check_choice("tracker", self.tracker, ("wlav", "wls"))
        check_number("phasor_threshold", self.phasor_threshold)
        if self.model != "ac":
            raise EstimationError(
                'hybrid_wlav tracks phasors, so it needs model="ac". For another, use '
                '"ltsr", "lnr" or "fast_wls".'
            )

    @property
    def scada_share(self) -> float:
        """What the divisor leaves of 1 / std_dev, the root of a SCADA row's weight."""
        return float(self.scada_weight_divisor**-0.5)
