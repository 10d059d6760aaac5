"""The findings on the net over a series, as stretches of time."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pp_robust_se.faults.lasting.sample import Frames
from pp_robust_se.faults.model.findings import Finding, table_of
from pp_robust_se.numerics.kernel import Mask

_IN_A_ROW, _OFTEN = 3, 0.25  # instants, or their share, for which a tie with a meter must hold
_MOVED = 4.0  # standard deviations, and half a step: an estimated tap that differs more has moved


@dataclass
class _Stretch:
    finding: Finding
    first: int
    last: int
    count: int
    run: int = 0  # of the latest instants, in a row
    firm: bool = False  # it is more than a tie that a gross error has made by chance

    def continues(self, finding: Finding) -> bool:
        mine = self.finding
        if "undetermined" in (finding.status, mine.status):
            return finding.status == mine.status
        spread = np.hypot(finding.std_dev, mine.std_dev) if finding.status == "estimated" else 0.0
        return bool(abs(finding.estimated - mine.estimated) <= max(_MOVED * spread, 0.5))

    def extend(self, finding: Finding, last: int, count: int) -> None:
        mine, self.last, self.count = self.finding, last, self.count + count
        if finding.status == "estimated":
            old, new = mine.std_dev**-2, count * finding.std_dev**-2
            mean, std_dev = (
                (old * mine.estimated + new * finding.estimated) / (old + new),
                (old + new) ** -0.5,
            )
            self.finding = mine.at(mean, std_dev)
        elif finding.status == "wrong" and mine.status != "wrong":
            self.finding = finding


class History:
    """Takes in a series chunk by chunk, and keeps only the changes."""

    def __init__(self) -> None:
        self._stretches: list[_Stretch] = []
        self._open: dict[tuple[Any, ...], _Stretch] = {}
        self.uncorrected: list[tuple[int, int]] = []  # instants with a model known to be wrong
        self._length = 0

    def add(self, accounts: NDArray[Any], converged: Mask) -> None:
        """Take in each instant's `Account` or None. A failed instant ends no stretch."""
        instants = np.flatnonzero(converged | accounts.astype(bool))
        cuts = np.flatnonzero(np.not_equal(accounts[instants[1:]], accounts[instants[:-1]])) + 1
        for start, end in pairwise([0, *cuts.tolist(), len(instants)] if len(instants) else []):
            first, last = (self._length + int(instants[at]) for at in (start, end - 1))
            account, still = accounts[instants[start]], {}
            for finding in account.findings if account else ():
                stretch = self._open.get(finding[:3])
                if stretch and stretch.continues(finding):
                    stretch.extend(finding, last, end - start)
                else:
                    self._stretches.append(stretch := _Stretch(finding, first, last, end - start))
                still[finding[:3]] = stretch
                stretch.run += end - start
                stretch.firm |= stretch.run >= _IN_A_ROW or finding not in account.ties
            # A suspect comes and goes with the noise, so its instants are counted as one stretch.
            doubted = {at: one for at, one in self._open.items() if one.finding.status == "suspect"}
            for at in doubted.keys() - still.keys():
                doubted[at].run = 0
            self._open = doubted | still
            if account and account.uncorrected:
                self.uncorrected.append((first, last))
        self._length += len(accounts)

    def _listed(self) -> list[_Stretch]:
        return [s for s in self._stretches if s.firm or s.count >= _OFTEN * self._length]

    @property
    def tied(self) -> list[tuple[int, int]]:
        """The first and the last instant of each listed suspect."""
        return [(s.first, s.last) for s in self._listed() if s.finding.status == "suspect"]

    def table(
        self, index: pd.Index, frames: Frames, impedances: Callable[[Frames], list[Finding]]
    ) -> pd.DataFrame:
        """Build ``series.model``, with the `impedances` that the sampled `frames` contradict."""
        sound = np.ones(len(frames.position), dtype=bool)
        for first, last in self.uncorrected:
            sound &= (frames.position < first) | (frames.position > last)
        found = impedances(Frames._make(part[sound] for part in frames))
        stretches = self._listed()
        stretches += [_Stretch(one, 0, len(index) - 1, len(index)) for one in found]
        table = table_of(one.finding for one in stretches)
        first, last, count = (
            np.array([(s.first, s.last, s.count) for s in stretches], int).reshape(-1, 3).T
        )
        labels = index.to_flat_index()
        return table.assign(since=labels[first], until=labels[last], instants=count)
