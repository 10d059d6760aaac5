"""What a series as a whole says of the net and of its meters."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Protocol

import pandas as pd

from pp_robust_se.faults.lasting.meter_table import MeterTable
from pp_robust_se.faults.lasting.sample import Frames, Sample
from pp_robust_se.faults.lasting.tally import Tally
from pp_robust_se.faults.model.findings import Finding
from pp_robust_se.faults.model.history import History
from pp_robust_se.fitting.problem import Problem
from pp_robust_se.grid.states import Change
from pp_robust_se.results.series_arrays import SeriesArrays

_IMPEDANCES = ("r_ohm_per_km", "x_ohm_per_km", "vk_percent")


class NetVariants(Protocol):
    """Prepares an estimator's net with changes."""

    def impedances(self, frames: Frames) -> list[Finding]:
        """Find the impedances that some frames contradict."""

    def mended(self, frames: Frames, changes: Sequence[Change]) -> Frames:
        """Return the frames with further changes to their problems."""


class SeriesFindings:
    """Takes in a series chunk by chunk, in bounded memory. Read it once the last one is in."""

    def __init__(self, problem: Problem, variants: NetVariants) -> None:
        self._problem, self._variants = problem, variants
        self.tally, self._history = Tally(len(problem.meters.table_labels)), History()
        self._labels: list[pd.Index] = []

    def add(self, outcomes: SeriesArrays, sample: Sample, index: pd.Index) -> None:
        """Take in the next chunk."""
        self.sample: Sample = self.sample.followed_by(sample) if self._labels else sample
        self._labels.append(index)
        self.tally.add(outcomes.bad, outcomes.suspect, outcomes.fault)
        self._history.add(outcomes.model, outcomes.converged)

    @cached_property
    def index(self) -> pd.Index:
        """The labels of all instants."""
        return self._labels[0].append(self._labels[1:])

    @cached_property
    def model(self) -> pd.DataFrame:
        """The table ``series.model``."""
        return self._history.table(self.index, self.sample.frames, self._variants.impedances)

    @cached_property
    def meters(self) -> MeterTable:
        """The meters, judged with the impedances that the series has found."""
        found = self.model[self.model["parameter"].isin(_IMPEDANCES)]
        wrong, sample = found[found["status"] == "wrong"], self.sample
        if len(wrong):
            cells = wrong[["element_type", "element", "parameter", "estimated"]].to_numpy()
            frames = self._variants.mended(sample.frames, [Change(*cell) for cell in cells])
            sample = Sample(frames, sample.rejections, sample.length, sample.received)
        doubted = found.loc[found["status"] == "suspect", ["element_type", "element"]].to_numpy()
        return MeterTable(
            self._problem, sample, self.tally, self.index, doubted.tolist(), self._history
        )
