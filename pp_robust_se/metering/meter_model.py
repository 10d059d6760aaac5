"""How accurate the instrument transformers are."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

from pp_robust_se.errors import EstimationError, check_choice

Setting = float | Mapping[Any, float]

# Accuracy class: the limits of the ratio error in percent and of the phase displacement in
# minutes, at rated voltage or current.
_VT_CLASSES = {"0.1": (0.1, 5), "0.2": (0.2, 10), "0.5": (0.5, 20), "1": (1.0, 40)}
_VT_CLASSES |= {"3P": (3.0, 120), "6P": (6.0, 240)}
_CT_CLASSES = {"0.1": (0.1, 5), "0.2": (0.2, 10), "0.5": (0.5, 30), "1": (1.0, 60)}
_CT_CLASSES |= {"0.2S": (0.2, 10), "0.5S": (0.5, 30), "5P": (1.0, 60)}


def _class_stds(vt: float | str, ct: float | str) -> tuple[float, float, float]:
    limits = []
    for kind, name, classes in (("VT", vt, _VT_CLASSES), ("CT", ct, _CT_CLASSES)):
        word = f"{name:g}" if isinstance(name, Real) else str(name).upper().removesuffix(".0")
        check_choice(f"{kind} accuracy class", word, list(classes))
        limits.append(classes[word])
    (vt_percent, vt_minutes), (ct_percent, ct_minutes) = limits
    root = math.sqrt(3)  # an even spread between the limits
    angle = math.hypot(vt_minutes, ct_minutes) / 60
    return vt_percent / 100 / root, ct_percent / 100 / root, angle / root


_USUAL = _class_stds(0.5, 0.5)


@dataclass(frozen=True)
class MeterModel:
    """The errors of the instrument transformers that feed a three-phase meter.

    The meter reports the mean of three voltages, the mean of three currents, and the sums of
    V I cos(psi) and V I sin(psi). Each phase has its own independent errors.

    Each parameter is a number or a dict. A dict's keys are buses, terminals such as
    ``("line", 3, "from")``, ``("load", 7)`` or ``("bus", 12)``, names from the `vt` and `ct`
    columns of ``net.measurement``, and "default" for the rest. The narrowest key wins. What is
    left out is of accuracy class 0.5.

    Parameters
    ----------
    vt_std : float or dict
        Standard deviation of a voltage transformer's relative error: 0.01 is 1 %.
    ct_std : float or dict
        The same for a current transformer.
    angle_std_degree : float or dict
        Standard deviation of the error in psi, the angle from a terminal's current to its voltage.

    References
    ----------
    Caro, Conejo, Mínguez, Zima and Andersson, "Multiple Bad Data Identification Considering
    Measurement Dependencies", equations (1) to (3).

    Examples
    --------
    >>> import pandapower as pp, pandapower.networks as pn, pp_robust_se as rse
    >>> meters = rse.MeterModel(vt_std={"default": 0.001, 4: 0.005}, ct_std=0.003)
    >>> net = pn.case9()
    >>> _ = rse.simulate_measurements(net, meters=meters, seed=0)
    >>> pp.estimate(net, algorithm="dwls", meters=meters)
    True
    """

    vt_std: Setting = _USUAL[0]
    ct_std: Setting = _USUAL[1]
    angle_std_degree: Setting = _USUAL[2]

    def __post_init__(self) -> None:
        for field, limit in zip(fields(self), (0.5, 0.5, 30.0), strict=True):
            setting = getattr(self, field.name)
            if not hasattr(setting, "items"):
                object.__setattr__(self, field.name, _checked(field.name, setting, limit))
                continue
            checked = {
                key: _checked(f"{field.name}[{key!r}]", value, limit)
                for key, value in setting.items()
            }
            object.__setattr__(self, field.name, {"default": field.default} | checked)

    @classmethod
    def from_accuracy_classes(cls, vt: float | str = 0.5, ct: float | str = 0.5) -> MeterModel:
        """Describe transformers by their IEC 61869 accuracy classes.

        Errors are taken as evenly spread between the limits at rated voltage and current, so a
        standard deviation is the limit divided by the root of 3.

        Parameters
        ----------
        vt : {0.1, 0.2, 0.5, 1, "3P", "6P"}
        ct : {0.1, 0.2, "0.2S", 0.5, "0.5S", 1, "5P"}

        Examples
        --------
        >>> import pp_robust_se as rse
        >>> round(rse.MeterModel.from_accuracy_classes(vt=0.2, ct="5P").vt_std, 5)
        0.00115
        """
        return cls(*_class_stds(vt, ct))


def _checked(name: str, value: Any, limit: float) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < limit:
        hint = "" if "angle" in name else " It is a fraction: 0.01 is 1 %."
        raise EstimationError(
            f"{name} must be a number from 0 to below {limit:g}, but is {value!r}.{hint}"
        )
    return float(value)


def check_meter_model(meters: object) -> None:
    """Raise unless `meters` is a `MeterModel`."""
    if not isinstance(meters, MeterModel):
        raise EstimationError(f"meters must be an rse.MeterModel, but is {meters!r}.")
