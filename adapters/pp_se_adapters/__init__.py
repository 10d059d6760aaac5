"""Outside formats to and from pandapower nets and tables."""

from pp_se_adapters.errors import EstimationError, EstimationWarning, FileFormatError
from pp_se_adapters.matpower.files import read_matpower
from pp_se_adapters.matpower.ppc import from_pypower, to_pypower
from pp_se_adapters.tables.historian.held import held_mask
from pp_se_adapters.tables.historian.reader import read_series
from pp_se_adapters.tables.measurements import read_measurements
from pp_se_adapters.tables.output import write_csv

__all__ = [
    "EstimationError",
    "EstimationWarning",
    "FileFormatError",
    "from_pypower",
    "held_mask",
    "read_matpower",
    "read_measurements",
    "read_series",
    "to_pypower",
    "write_csv",
]
