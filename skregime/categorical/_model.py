"""A fitted LavaCat's filter and forecast, for a whole series or row by row."""

from collections.abc import Hashable
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from skregime._core.checks import check_count
from skregime._core.input.labels import number_labels, split_columns
from skregime._core.input.layout import check_aligned
from skregime._core.input.series import Columns, read_future
from skregime._core.input.table import as_numbers
from skregime._core.limits import MAX_MAGNITUDE, MAX_STEPS, check_limit
from skregime._core.parallel import checkpoint
from skregime._core.stream import OnlineFilter
from skregime._core.time.continuation import continue_index
from skregime._core.typing import Array, Data
from skregime._kernels.latent.observations import Softmax, draw_lagged_labels
from skregime.categorical import _encoding
from skregime.categorical._effects import Effects
from skregime.categorical._filter import Cloud, Filtered, Window, run_filter
from skregime.categorical._latent import Latent, Process
from skregime.categorical._normal_filter import Normal, run_normal_filter

# A fitted model filters with this many times the particles or points of its fit.
SCORING_MULTIPLE = 4

# With _MAX_PATHS, a simulated probability is right to about 0.003. A long forecast gets
# fewer paths, so that it draws about _MAX_DRAWS values.
_MIN_PATHS, _MAX_PATHS = 2**6, 2**15
_MAX_DRAWS = 2**23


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
            process = self._process
            return run_normal_filter(process, seen, bounds, SCORING_MULTIPLE, before)
        window = Window(self.latent, self.n_particles)
        edges = seen.edges if predict else seen.edges[:1]
        return run_filter(window, seen, bounds, edges, before), window.cloud()

    def filter(
        self, rows: _encoding.Rows, *, predict: bool = False
    ) -> tuple[Filtered, Cloud | Normal]:
        """Filter whole sequences, with the effects of their lags and regressors."""
        bounds = rows.layout.bounds
        seen = self.effects.add_to(rows.seen, rows.exog, bounds)
        return self.run(seen, bounds, predict=predict)

    def read_future(self, exog: Data, n_rows: int) -> Array:
        """Return the checked regressors of some future rows."""
        return read_future(exog, n_rows, self.columns)[:, self.columns.exog]

    def draw_labels(
        self, logits: Array, recent: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Return codes by path, row and column, and each row's mean probabilities.

        `logits` lack only the effects of the lags, which start from the `recent` codes.
        """
        n_paths, n_rows, _ = logits.shape
        n_lags, n_columns = recent.shape
        lag_coef = np.ascontiguousarray(self.effects.lag_coef)
        codes = np.empty((n_paths, n_lags + n_rows, n_columns), np.intp)
        codes[:, :n_lags] = recent
        proba = np.zeros((n_rows, lag_coef.shape[2]))
        uniforms = rng.random((n_paths, n_rows, n_columns))
        draw_lagged_labels(logits, uniforms, self.edges, lag_coef, codes, proba)
        return codes[:, n_lags:], proba / n_paths

    def join_names(self, part: slice) -> list[str]:
        """Return `name_labels` as text, as in ``brand_nabisco``."""
        return [f"{name}_{label}" for name, label in self.name_labels(part)]

    def name_labels(self, part: slice) -> list[tuple[str, Any]]:
        """Return the column and the label of some of each column's categories."""
        pairs = zip(self.columns.channel_names, self.categories, strict=True)
        return [(name, label) for name, labels in pairs for label in labels[part]]


class LabelFilter(OnlineFilter):
    """A model and its state after some rows, which can take more rows or forecast."""

    kind = "labels"

    def __init__(
        self, model: LabelModel, last: Cloud | Normal, recent: Array, is_strict: bool
    ) -> None:
        self._model = model
        self._last = last
        self._recent = recent  # the codes that serve as lags
        self._is_strict = is_strict
        self.columns = model.columns

    @cached_property
    def _codes(self) -> list[dict[Hashable, int]]:
        return list(map(number_labels, self._model.categories))

    @property
    def estimate(self) -> Array:
        return self._last.mean

    def _encode(self, labels: Array) -> Array:
        codes = [
            known.get(label) if isinstance(label, Hashable) else None
            for known, label in zip(self._codes, labels.tolist(), strict=True)
        ]
        if None not in codes:
            return np.array([codes])
        # A gap or a new label takes the general path, which has the checks.
        columns = split_columns(labels[None], self.columns.channel_names)
        return _encoding.encode_labels(columns, self._model.categories, self._is_strict)

    def _run(
        self, codes: Array, exog: Array, *, predict: bool = False
    ) -> tuple[Filtered, Cloud | Normal]:
        """Filter the rows that come next, without moving on."""
        model, n_lags = self._model, len(self._recent)
        with_lags = Softmax(np.vstack([self._recent, codes]), model.edges)
        exog = np.vstack([np.zeros((n_lags, exog.shape[1])), exog])
        with_lags = model.effects.add_to(with_lags, exog, np.array([0, len(exog)]))
        seen = Softmax(codes, model.edges, with_lags.offsets[n_lags:])
        return model.run(seen, np.array([0, len(codes)]), self._last, predict=predict)

    def update(self, entries: Array, date: Any = None) -> float:
        codes = self._encode(entries[self.columns.channels])
        exog = entries[self.columns.exog]
        if all(isinstance(x, float) and abs(x) < MAX_MAGNITUDE for x in exog):
            exog = exog[None].astype(float)
        else:
            exog = as_numbers(exog[None], self.columns.named(self.columns.exog))
        filtered, self._last = self._run(codes, exog)
        self._recent = np.vstack([self._recent, codes])[1:]
        return float(filtered.log_evidence[0]) if codes.max() >= 0 else 0.0

    def _simulate(self, exog: Array) -> Array:
        """Return the next rows' probabilities, averaged over the labels between."""
        latent = self._model.latent
        offsets = self._model.effects.of_regressors(exog)
        rng = np.random.default_rng(0)
        n_paths = int(np.clip(_MAX_DRAWS // offsets.size, _MIN_PATHS, _MAX_PATHS))
        logits = np.empty((n_paths, *offsets.shape))
        vectors = self._last.draw(n_paths, rng)
        for t, offset in enumerate(offsets):
            checkpoint()
            noise = rng.standard_normal(vectors.shape) @ latent.factor.T
            vectors = latent.intercept + vectors @ latent.coef.T + noise
            logits[:, t] = vectors + offset
        return self._model.draw_labels(logits, self._recent, rng)[1]

    def forecast(self, steps: int, exog: Data, end: dict[str, Any]) -> pd.DataFrame:
        model = self._model
        steps = check_count(steps, "steps")
        check_limit("steps", steps, MAX_STEPS, "Forecast fewer steps.")
        index = continue_index(end, steps)
        future = model.read_future(exog, steps)
        check_aligned(exog, index, "exog")
        gaps = np.full((steps, len(model.categories)), -1)
        proba = self._run(gaps, future, predict=True)[0].predicted
        if len(self._recent) and steps > 1:
            proba[1:] = self._simulate(future)[1:]
        labels = pd.Index(model.categories[0], tupleize_cols=False)
        if len(model.categories) > 1:
            labels = pd.MultiIndex.from_tuples(model.name_labels(slice(None)))
        return pd.DataFrame(proba, index, labels)

    def to_dict(self) -> dict[str, Any]:
        model = self._model
        return {
            "latent": asdict(model.latent),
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
