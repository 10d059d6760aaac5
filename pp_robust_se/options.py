"""The options that all methods share, and how keywords become options."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, TypeVar

import numpy as np

from pp_robust_se.errors import EstimationError, check_choice, check_number, suggestion
from pp_robust_se.metering.injections import ZeroInjection

_NOT_ONLY_FLAGS = ("forecasts", "estimate_taps")


@dataclass(frozen=True, kw_only=True)
class Options:
    """Options of every method. A method with more of them extends this class."""

    init: str = "flat"
    tolerance: float = 1e-6
    maximum_iterations: int = 50
    zero_injection: ZeroInjection = "aux_bus"
    fuse_buses_with_bb_switch: str | Iterable[Any] | None = "all"
    model: str = "ac"
    uncertainty: bool = False
    bus_power_includes_shunts: bool = False
    unobservable: str = "raise"
    forecasts: bool | float = False
    estimate_taps: bool | Iterable[Any] = False

    def __post_init__(self) -> None:
        check_choice("init", self.init, ("flat", "slack", "results"))
        check_choice("model", self.model, ("ac", "dc", "3ph"))
        check_choice("unobservable", self.unobservable, ("raise", "skip"))
        check_number("tolerance", self.tolerance)
        check_number("maximum_iterations", self.maximum_iterations)
        if isinstance(self.fuse_buses_with_bb_switch, str):
            check_choice("fuse_buses_with_bb_switch", self.fuse_buses_with_bb_switch, ("all",))
        self._check_forecasts()
        self._check_taps()
        for option in fields(self):
            is_flag = isinstance(option.default, bool) and option.name not in _NOT_ONLY_FLAGS
            if is_flag and getattr(self, option.name) not in (True, False):
                value = getattr(self, option.name)
                raise EstimationError(f"{option.name} must be True or False, but is {value!r}.")

    def _check_taps(self) -> None:
        taps = self.estimate_taps
        if isinstance(taps, str) or not isinstance(taps, Iterable | bool | np.bool_):
            raise EstimationError(
                f"estimate_taps must be True, False or a list of transformers, but is {taps!r}."
            )
        taps = (tuple(taps) or False) if isinstance(taps, Iterable) else bool(taps)
        object.__setattr__(self, "estimate_taps", taps)
        if taps and self.model != "ac":
            raise EstimationError(f'estimate_taps needs model="ac", but it is {self.model!r}.')

    def _check_forecasts(self) -> None:
        if not isinstance(self.forecasts, Real | np.bool_) or not 0 <= self.forecasts < 5:
            raise EstimationError(
                "forecasts must be True, False or a relative standard deviation such as 0.2 for "
                f"20 %, but is {self.forecasts!r}."
            )
        if self.forecasts and self.model == "3ph":
            raise EstimationError(
                'model="3ph" cannot use forecasts. Use model="ac", or add rows for the unmetered '
                "loads to net.measurement, phase by phase."
            )


@dataclass(frozen=True, kw_only=True)
class ModelErrorOptions(Options):
    """Options of the methods that weigh errors of the net beside those of the meters."""

    model_errors: str = "correct"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("model_errors", self.model_errors, ("correct", "report", "ignore"))


SomeOptions = TypeVar("SomeOptions", bound=Options)


def parse(kind: type[SomeOptions], algorithm: str, keywords: dict[str, Any]) -> SomeOptions:
    """Build a method's options; an unknown keyword is an error that suggests the right one."""
    names = [option.name for option in fields(kind)]
    for name in keywords:
        if name not in names:
            raise EstimationError(f"{algorithm} has no option {name!r}. {suggestion(name, names)}")
    if keywords.get("model") == "3ph":  # nobody meters each phase of every joint
        keywords = {"zero_injection": "auto"} | keywords
    return kind(**keywords)
