"""PYPOWER's case dicts, in both directions."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from pp_se_adapters.errors import EstimationError, FileFormatError

if TYPE_CHECKING:
    from pandapower import pandapowerNet


def from_pypower(
    ppc: Mapping[str, Any],
    *,
    dcline: bool = False,
    f_hz: float = 50.0,
    default_kv: float = 100.0,
) -> pandapowerNet:
    """Convert a PYPOWER case to a pandapower net that has the same power flow.

    Parameters
    ----------
    ppc : dict
        With ``baseMVA``, ``bus``, ``gen`` and ``branch``. Bus numbers may start at 0. It is not
        changed.
    dcline, f_hz, default_kv
        As for `read_matpower`.

    Returns
    -------
    pandapowerNet
        As from `read_matpower`. ``branch_row`` and ``gen_row`` count from 1 here too.

    Raises
    ------
    FileFormatError
        If `ppc` is no valid case.

    Examples
    --------
    >>> import pp_robust_se as rse
    >>> from pypower.api import case9
    >>> rse.from_pypower(case9()).bus.index.tolist()
    [1, 2, 3, 4, 5, 6, 7, 8, 9]
    """
    from pp_se_adapters.matpower.case import CaseError, checked_case
    from pp_se_adapters.matpower.network import build_net

    if not isinstance(ppc, Mapping):
        raise FileFormatError(
            f"expected a case dict, but got a {type(ppc).__name__}. For a file, use read_matpower."
        )
    try:
        case = checked_case(ppc, dcline=dcline, lowest_bus=0)
        return build_net(case, name="", f_hz=f_hz, default_kv=default_kv)
    except CaseError as error:
        raise FileFormatError(error.cause) from None


def to_pypower(net: pandapowerNet) -> dict[str, Any]:
    """Return a net's state estimate as a solved PYPOWER case.

    Parameters
    ----------
    net : pandapowerNet
        From `read_matpower` or `from_pypower`, after an estimate. It is not changed.

    Returns
    -------
    dict
        ``bus``, ``gen`` and ``branch`` have the rows of the original case, with the net's present
        parameters and switching. VM, VA, PF, QF, PT and QT are the estimate, charging included.
        PD, QD, PG and QG are the net's set values, not estimates.

    Raises
    ------
    EstimationError
        If the net has no current estimate, or holds elements that were not in the case.

    Examples
    --------
    >>> import pandapower as pp, pp_robust_se as rse
    >>> from pypower.api import case9
    >>> net = rse.from_pypower(case9())
    >>> _ = rse.simulate_measurements(net, noise=False)
    >>> _ = pp.estimate(net, algorithm="fast_wls")
    >>> print(rse.to_pypower(net)["branch"][0, 13].round(2))  # PF of the first branch, in MW
    71.95
    """
    from pp_se_adapters.matpower.solved_case import solved_case

    if "branch_row" not in net.line or "from_side" not in net.trafo:
        raise EstimationError(
            "to_pypower needs a net from read_matpower or from_pypower: this one does not say "
            "which row of a case each branch is."
        )
    return solved_case(net)
