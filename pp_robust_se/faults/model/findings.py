"""What is said of the net: the rows of ``res_model_est``, and the warning that goes with them."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_robust_se.errors import listing
from pp_robust_se.faults.model.candidate import Candidate
from pp_robust_se.grid.branches import Net
from pp_robust_se.grid.states import FLAGS, Change, value_of

BY_METERS = "a faulty meter explains the readings as well"
BY_THE_NET = "another error of the net explains the readings as well"
_STATES = {"closed": ("open", "closed"), "in_service": ("out of service", "in service")}
_NUMBERS = ("modelled", "estimated", "std_dev")
_MOST_TOLD = 4


class Finding(NamedTuple):
    """One row of ``res_model_est``."""

    element_type: str
    element: Any
    parameter: str
    modelled: float
    estimated: float
    std_dev: float
    status: str
    reason: str

    def at(self, position: float, std_dev: float) -> Finding:
        """Return the finding of a tap that is estimated at a position."""
        name = f"{self.element_type} {self.element}"
        words = (
            f"{name} is at tap_pos {position:.2f} +/- {std_dev:.2g}; the net has {self.modelled:g}"
        )
        return self._replace(estimated=position, std_dev=std_dev, status="estimated", reason=words)


@dataclass(frozen=True, eq=False)
class Account:
    """What was found of the net at one instant.

    Attributes
    ----------
    findings
    mends
        What `Result.apply_model` writes.
    in_force
        How the model of the estimate differs from the estimator's net.
    uncorrected
        The estimate was made on a model that is known to be wrong.
    ties
        Those of the findings that were left uncorrected, as a faulty meter fits as well.
    """

    findings: tuple[Finding, ...] = ()
    mends: tuple[Change, ...] = ()
    in_force: tuple[Change, ...] = ()
    uncorrected: bool = False
    ties: tuple[Finding, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.findings or self.in_force)


def table_of(findings: Iterable[Finding]) -> pd.DataFrame:
    """Build ``res_model_est``."""
    rows = list(findings)
    columns = zip(*rows, strict=True) if rows else [()] * len(Finding._fields)
    kinds = dict.fromkeys(_NUMBERS, float) | {"element": None if rows else np.int64}
    return pd.DataFrame(
        {
            name: np.array(column, dtype=kinds.get(name, object))
            for name, column in zip(Finding._fields, columns, strict=True)
        }
    )


def of_rivals(
    net: Net, rivals: list[Candidate], doubt: str = "", effect: str = ""
) -> list[Finding]:
    """Describe candidates that explain the readings equally well, the best first.

    What all of them claim is wrong, unless there is a further `doubt`. The rest is suspect.
    `effect` is added to the first finding.
    """
    claims = [{change[:3]: change for change in _claims(one)} for one in rivals]
    found: dict[tuple[str, Any, str], Finding] = {}
    for candidate, own in zip(rivals, claims, strict=True):
        # A branch is named itself. Only a switch between buses is more than a part of it.
        between = [one for one in candidate.changes if one[:3] not in own and _is_coupler(net, one)]
        for change in [*own.values(), *between]:
            key, was = change[:3], value_of(net, *change[:3])
            if key in found or was == change.value:
                continue
            sure = not doubt and all(key in others for others in claims)
            words = _words(change, was, sure) + effect * (not found)
            if candidate.opens and key in own and (switch := candidate.changes[0])[:3] != key:
                words += f"; it seems open at one end only, at switch {switch.element}"
            if not sure:
                words += f"; {doubt or BY_THE_NET}"
            status = "wrong" if sure else "suspect"
            found[key] = Finding(*key, was, change.value, candidate.std_dev, status, words)
    return list(found.values())


def _claims(candidate: Candidate) -> tuple[Change, ...]:
    table, label = candidate.subject
    if candidate.opens and table != "switch":
        return (Change(table, label, "in_service", 0.0),)
    return candidate.changes


def _is_coupler(net: Net, change: Change) -> bool:
    return change.table == "switch" and net.switch.at[change.element, "et"] == "b"


def _words(change: Change, was: float, sure: bool) -> str:
    name = f"{change.table} {change.element} {'is' if sure else 'may be'}"
    if change.parameter in FLAGS:
        states = _STATES[change.parameter]
        now = "open" if not change.value and change.table != "shunt" else states[int(change.value)]
        return f"{name} {now}, but the net has it {states[int(was)]}"
    return f"{name} at {change.parameter} {change.value:g}, but the net has {was:g}"


def warning(findings: Iterable[Finding], corrected: bool) -> str:
    """Word the warning of some errors of the net; empty if none is worth one.

    One that a faulty meter explains as well is not: its rows are suspects, and are left out.
    """
    told = [one for one in findings if one.status == "wrong"]
    sure, doubted = bool(told), [one for one in findings if one.status == "suspect"]
    told += [one for one in doubted if sure or corrected or BY_METERS not in one.reason]
    if not told:
        return ""
    reasons = [f"{one.reason[0].upper()}{one.reason[1:]}." for one in told[:_MOST_TOLD]]
    reasons += [f"There are {len(told) - _MOST_TOLD} more."] * (len(told) > _MOST_TOLD)
    model = "the corrected model" if corrected else "the net as it is"
    return (
        f"The net {'does not' if sure or corrected else 'may not'} match the readings. "
        f"{' '.join(reasons)} The estimate is made on {model}; see res_model_est."
    )


def undetermined_warning(findings: Iterable[Finding]) -> str:
    """Word the warning of the taps that were asked for, but that the readings leave open."""
    labels: dict[str, list[Any]] = {}
    for finding in (one for one in findings if one.status == "undetermined"):
        labels.setdefault(finding.element_type, []).append(finding.element)
    if not labels:
        return ""
    return (
        "The readings cannot determine the tap position of "
        f"{' or of '.join(listing(*item) for item in labels.items())}, so the net's position is "
        "kept as far as they allow. A tap needs a voltage reading on each side, or a mesh with "
        "readings of the flows."
    )
