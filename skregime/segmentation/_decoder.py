"""How a fitted segmenter labels a series, and how that rule is stored."""

import zlib
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from skregime._changepoint.channels import Channels
from skregime._changepoint.dating import tabulate_dates
from skregime._changepoint.labeller import Evidence, Labeller
from skregime._changepoint.methods import METHODS
from skregime._changepoint.runs import bounds_of_rows, find_changes
from skregime._core.design import Design, make_design, modelled_rows
from skregime._core.input.series import Series
from skregime._core.typing import Array
from skregime._hmm.model import HMM

# Two scores agree if they differ by under this share of the penalty for a change.
_TOLERANCE = 0.002


@dataclass(frozen=True)
class KnownCount:
    """A requested number of changes, and how to recognise the series it was meant for.

    That series has as many rows, and the same best scores with and without the count.
    Unlike a checksum, this also recognises a copy that was rounded or cast to float32.
    """

    n_changes: int
    n_rows: int
    scores: tuple[float, float]
    checksum: int | None = None  # of the training values; only in the oldest pickles


@dataclass(frozen=True)
class RunDecoder:
    """Labels a series with a `Labeller`, in place of the fitted HMM's Viterbi path."""

    cost: str
    labeller: Labeller
    channels: Channels
    count: KnownCount | None = None
    # The fields of `Dates`, for the training series. Models stored in formats 1 and 2
    # have none, and take their probabilities from their autoregressions.
    dates: dict[str, Array] | None = None

    def __call__(self, model: HMM, series: Series, design: Design | None) -> Array:
        """Label the rows that a model's design keeps. The design itself is not read."""
        evidence = self.labeller.read(self.channels.apply(series))
        best = self.labeller.decode(evidence, None)
        known = self.count
        if known is not None and known.checksum is not None:
            targets = make_design(series, model.order).targets
            if known.checksum == zlib.crc32(targets.astype("<f8").tobytes()):
                best = self.labeller.decode(evidence, known.n_changes)
        elif known is not None and known.n_rows == len(best.path):
            counted = self.labeller.decode(evidence, known.n_changes)
            scores = (best.score, counted.score)
            tolerance = _TOLERANCE * self.labeller.switch_cost
            if np.allclose(scores, known.scores, rtol=1e-6, atol=tolerance):
                best = counted
        return best.path[modelled_rows(series.layout.bounds, model.order)]

    @property
    def is_legacy(self) -> bool:
        """Whether it was stored before labellers gave probabilities."""
        return self.dates is None

    @property
    def filters_by_model(self) -> bool:
        """Whether filtered probabilities and scores come from the fitted HMM.

        They do if its autoregressions give each row the same evidence as the labeller.
        """
        is_same = METHODS[self.cost].is_from_paper and self.channels.season is None
        return is_same or self.is_legacy

    def select(self, states: Array) -> Self:
        """Return the decoder with its states in another order."""
        return replace(self, labeller=self.labeller.select(states))

    def train(self, evidence: Evidence, n_changes: int | None) -> tuple[Self, Array]:
        """Label the training series, and return a decoder that records the result.

        It records any requested number of changes, and the distribution of each change.
        """
        path, score = self.labeller.decode(evidence, None)
        known = None
        if n_changes is not None:
            path, counted = self.labeller.decode(evidence, n_changes)
            known = KnownCount(n_changes, len(path), (score, float(counted)))
        return replace(
            self, count=known, dates=self._date_changes(evidence, path)
        ), path

    def _date_changes(self, evidence: Evidence, path: Array) -> dict[str, Array]:
        """Return the distribution of each change, as the fields of `Dates`."""
        rows = np.flatnonzero(evidence.is_usable)
        changes = find_changes(path[rows], bounds_of_rows(rows, evidence.bounds))
        if not len(changes):
            return tabulate_dates([])
        found = self.labeller.profile_changes(evidence.data, path[rows])
        # A change could lie at any of the rows that were skipped before its own.
        skipped = np.diff(rows, prepend=0)
        profiles = []
        for change, (first, log_likelihood) in zip(changes, found, strict=True):
            own = slice(first, first + len(log_likelihood))
            places = np.arange(rows[first - 1], rows[own][-1]) + 1
            profiles.append((rows[change], places, log_likelihood.repeat(skipped[own])))
        return tabulate_dates(profiles)

    def to_state(self) -> dict[str, Any]:
        """Return the decoder as plain values."""
        plain = {"cost": self.cost, "dates": self.dates}
        parts = {name: part for name, part in vars(self).items() if name not in plain}
        fields = {name: part and dict(vars(part)) for name, part in parts.items()}
        return plain | fields

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        """Undo `to_state`."""
        labeller = METHODS[state["cost"]].labeller_type(**state["labeller"])
        count = state["count"] and KnownCount(**state["count"])
        channels = Channels(**state["channels"])
        return cls(state["cost"], labeller, channels, count, state.get("dates"))
