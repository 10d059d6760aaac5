"""Fast, robust state estimation for pandapower. Importing this provides ``pp.estimate``."""

import importlib as _importlib
from typing import Any as _Any

from pp_robust_se import plugin as _plugin
from pp_robust_se import waveforms
from pp_robust_se.errors import (
    EstimationError,
    EstimationWarning,
    MeasurementError,
    UnobservableError,
)
from pp_robust_se.estimator import Estimator
from pp_robust_se.live.replay import read_phasors
from pp_robust_se.live.stream import PhasorStream
from pp_robust_se.metering.meter_model import MeterModel
from pp_robust_se.observability.critical import critical_sets
from pp_robust_se.observability.islands import observability
from pp_robust_se.observability.planning import suggest_measurements
from pp_robust_se.observability.pmus import place_pmus
from pp_robust_se.report.write import write_report
from pp_robust_se.results.result import Result
from pp_robust_se.results.series_result import SeriesResult
from pp_robust_se.simulate import simulate_measurements, simulate_series
from pp_se_adapters import (
    FileFormatError,
    from_pypower,
    read_matpower,
    read_measurements,
    read_series,
    to_pypower,
)

__version__ = "0.2.0"
__all__ = [
    "EstimationError",
    "EstimationWarning",
    "Estimator",
    "FileFormatError",
    "MeasurementError",
    "MeterModel",
    "PhasorStream",
    "Result",
    "SeriesResult",
    "UnobservableError",
    "critical_sets",
    "from_pypower",
    "observability",
    "place_pmus",
    "read_matpower",
    "read_measurements",
    "read_phasors",
    "read_series",
    "simulate_measurements",
    "simulate_series",
    "suggest_measurements",
    "to_pypower",
    "waveforms",
    "write_report",
]


def __getattr__(name: str) -> _Any:
    if name == "plot":  # loaded on first use, since matplotlib is an extra
        return _importlib.import_module("pp_robust_se.plot")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


_plugin.install()
