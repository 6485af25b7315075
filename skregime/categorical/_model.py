"""A fitted LavaCat's filter and forecast, for a whole series or row by row."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from skregime._core.checks import check_count
from skregime._core.input.layout import check_aligned
from skregime._core.input.series import Columns, as_numbers, read_future
from skregime._core.limits import MAX_MAGNITUDE, MAX_STEPS, check_limit
from skregime._core.stream import OnlineFilter
from skregime._core.time.continuation import continue_index
from skregime._core.typing import Array, Data
from skregime._kernels.latent.observations import Softmax
from skregime.categorical import _encoding
from skregime.categorical._effects import Effects
from skregime.categorical._filter import Cloud, Filtered, Window, run_filter
from skregime.categorical._latent import Latent
from skregime.categorical._normal_filter import Normal, Process, run_normal_filter
from skregime.categorical._simulation import forecast_by_simulation

# A fitted model filters with this many times the particles or points of its fit.
SCORING_MULTIPLE = 4

_ONE_ROW = np.array([0, 1])


@dataclass(frozen=True)
class LabelModel:
    """The latent process, what adds to its log odds, and the labels."""

    latent: Latent
    effects: Effects
    categories: list[Array]
    columns: Columns
    n_particles: int | None  # None for the deterministic filter

    @cached_property
    def edges(self) -> Array:
        """Each column's first latent dimension, then their count."""
        return _encoding.latent_edges(self.categories)

    @cached_property
    def _process(self) -> Process:
        return Process.of(self.latent)

    def read_last(self, stored: dict[str, Any]) -> Cloud | Normal:
        """Return the filter's state after some row, given its fields."""
        return (Normal if self.n_particles is None else Cloud)(**stored)

    def begin(self) -> Cloud | Normal:
        """Return the filter's state before a sequence: the stationary distribution."""
        if self.n_particles is None:
            return Normal(self._process.mean, self._process.stationary)
        window = Window(self.latent, self.n_particles)
        window.restart()
        return window.cloud()

    def run(
        self, seen: Softmax, bounds: Array, before: Any = None, *, predict: bool = False
    ) -> tuple[Filtered, Cloud | Normal]:
        """Filter as the fit did; return the state after the last row too."""
        if self.n_particles is None:
            return run_normal_filter(
                self._process, seen, bounds, SCORING_MULTIPLE, before
            )
        window = Window(self.latent, self.n_particles)
        edges = seen.edges if predict else seen.edges[:1]
        return run_filter(window, seen, bounds, edges, before), window.cloud()

    def follow(self, recent: Array, codes: Array, exog: Array) -> Softmax:
        """Return rows with the effects of their regressors and the `recent` labels."""
        n_lags, both = len(recent), np.vstack([recent, codes])
        given = np.vstack([np.zeros((n_lags, exog.shape[1])), exog])
        offsets = self.effects.offsets(
            both, self.edges, given, np.array([0, len(both)])
        )
        return Softmax(codes, self.edges, offsets[n_lags:])

    def forecast(
        self, last: Cloud | Normal, recent: Array, end: dict, steps: int, exog: Data
    ) -> pd.DataFrame:
        """Return the probability of each label in the rows after the `recent` ones."""
        steps = check_count(steps, "steps")
        check_limit("steps", steps, MAX_STEPS, "Forecast fewer steps.")
        index = continue_index(end, steps)
        future = read_future(exog, steps, self.columns)[:, self.columns.exog]
        check_aligned(exog, index, "exog")
        unseen = self.follow(recent, np.full((steps, recent.shape[1]), -1), future)
        proba = self.run(unseen, np.array([0, steps]), last, predict=True)[0].predicted
        if len(recent) and steps > 1:
            effects = self.effects
            past = effects.of_regressors(future), self.edges, effects.lag_coef, recent
            proba[1:] = forecast_by_simulation(self.latent, last, *past)[1:]
        labels = pd.Index(self.categories[0], tupleize_cols=False)
        if len(self.categories) > 1:
            labels = pd.MultiIndex.from_tuples(self.name_labels(slice(None)))
        return pd.DataFrame(proba, index, labels)

    def name_labels(self, part: slice) -> list[tuple[str, Any]]:
        """Return the column and the label of some of each column's categories."""
        pairs = zip(self.columns.channel_names, self.categories, strict=True)
        return [(name, label) for name, labels in pairs for label in labels[part]]


class LabelFilter(OnlineFilter):
    """What a stream of labels holds."""

    kind = "labels"

    def __init__(
        self, model: LabelModel, last: Cloud | Normal, recent: Array, is_strict: bool
    ) -> None:
        self._model, self._last, self._recent = model, last, recent
        self.columns, self._is_strict = model.columns, is_strict
        self._codes = list(map(_encoding.number_labels, model.categories))

    @property
    def estimate(self) -> Array:
        return self._last.mean

    def _encode(self, labels: Array) -> Array:
        codes = [
            own.get(label) if isinstance(label, Hashable) else None
            for own, label in zip(self._codes, labels.tolist(), strict=True)
        ]
        if None not in codes:
            return np.array([codes])
        # A gap or a new label: these know the rules, and the errors.
        columns = _encoding.split_columns(labels[None], self.columns.channel_names)
        return _encoding.encode(columns, self._model.categories, self._is_strict)

    def update(self, entries: Array) -> float:
        codes, exog = (
            self._encode(entries[self.columns.channels]),
            entries[self.columns.exog],
        )
        if all(isinstance(own, float) and abs(own) < MAX_MAGNITUDE for own in exog):
            exog = exog[None].astype(float)
        else:
            exog = as_numbers(exog[None], self.columns.named(self.columns.exog))
        seen = self._model.follow(self._recent, codes, exog)
        filtered, last = self._model.run(seen, _ONE_ROW, self._last)
        self._last, self._recent = last, np.vstack([self._recent, codes])[1:]
        return float(filtered.log_evidence[0]) if codes.max() >= 0 else 0.0

    def forecast(self, steps: int, exog: Data, end: dict[str, Any]) -> pd.DataFrame:
        return self._model.forecast(self._last, self._recent, end, steps, exog)

    def to_dict(self) -> dict[str, Any]:
        model, latent = self._model, self._model.latent
        return {
            "latent": {
                "mean": latent.mean,
                "coef": latent.coef,
                "factor": latent.factor,
            },
            "effects": dict(vars(model.effects)),
            "categories": model.categories,
            "columns": dict(vars(model.columns)),
            "n_particles": model.n_particles,
            "last": dict(vars(self._last)),
            "recent": self._recent,
            "is_strict": self._is_strict,
        }

    @classmethod
    def from_dict(cls, state: dict[str, Any]) -> Self:
        model = LabelModel(
            Latent(**state["latent"]),
            Effects(**state["effects"]),
            state["categories"],
            Columns(**state["columns"]),
            state["n_particles"],
        )
        last = model.read_last(state["last"])
        return cls(model, last, state["recent"], state["is_strict"])
