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
from skregime.categorical._filter import ParticleFilter, Particles
from skregime.categorical._latent import Filtered, Latent, first_categories
from skregime.categorical._normal_filter import Normal, NormalFilter

# A fitted model filters with this many times the particles or points of its fit.
SCORING_MULTIPLE = 4

# With _MAX_PATHS, a simulated probability is right to about 0.003. A long forecast gets
# fewer paths, so that it draws about _MAX_DRAWS values.
_MIN_PATHS, _MAX_PATHS = 2**6, 2**15
_MAX_DRAWS = 2**23


@dataclass(frozen=True)
class LabelModel:
    """A fitted model: the latent process, the effects, and the categories."""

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
    def latent_filter(self) -> Any:
        """The filter that the fit used: a `NormalFilter` or a `ParticleFilter`."""
        if self.n_particles is None:
            return NormalFilter(self.latent, SCORING_MULTIPLE)
        return ParticleFilter(self.latent, self.n_particles)

    def filter(
        self, rows: _encoding.Rows, *, predict: bool = False
    ) -> tuple[Filtered, Particles | Normal]:
        """Filter whole sequences, with the effects of their lags and regressors."""
        bounds = rows.layout.bounds
        obs = self.effects.add_to(rows.obs, rows.exog, bounds)
        return self.latent_filter.run(obs, bounds, None, predict)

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
        self,
        model: LabelModel,
        last: Particles | Normal,
        recent: Array,
        is_strict: bool,
    ) -> None:
        self._model = model
        self._last = last
        self._recent = recent  # the codes that serve as lags
        self._is_strict = is_strict
        self._estimate = last.mean
        self._firsts = first_categories(model.edges)
        self.columns = model.columns

    @cached_property
    def _codes(self) -> list[dict[Hashable, int]]:
        return list(map(number_labels, self._model.categories))

    @property
    def estimate(self) -> Array:
        return self._estimate

    def _encode(self, entries: Array) -> list[int]:
        values = entries.tolist()
        try:
            pairs = zip(self._codes, self.columns.channels, strict=True)
            return [known[values[column]] for known, column in pairs]
        except (KeyError, TypeError):  # a gap or a new label, which needs the checks
            labels = entries[None, self.columns.channels]
        columns = split_columns(labels, self.columns.channel_names)
        categories = self._model.categories
        return _encoding.encode_labels(columns, categories, self._is_strict)[0].tolist()

    def _read_exog(self, entries: Array) -> Array:
        if not self.columns.exog:
            return entries[:0]
        exog = entries[self.columns.exog]
        if all(isinstance(x, float) and abs(x) < MAX_MAGNITUDE for x in exog):
            return exog.astype(float)
        return as_numbers(exog[None], self.columns.named(self.columns.exog))[0]

    def update(self, entries: Array, date: Any = None) -> float:
        model = self._model
        codes = self._encode(entries)
        exog = self._read_exog(entries)
        offsets = model.effects.of_row(self._recent, exog, self._firsts)
        obs = Softmax(np.array([codes]), model.edges, offsets)
        step = model.latent_filter.step
        log_evidence, self._estimate, self._last = step(obs, self._last)
        if len(self._recent):
            self._recent = np.concatenate((self._recent[1:], obs.rows))
        return float(log_evidence) if max(codes) >= 0 else 0.0

    def _filter_gaps(self, exog: Array) -> Array:
        """Return the next rows' probabilities, ignoring the lags that are unknown."""
        model, n_lags = self._model, len(self._recent)
        gaps = np.full((len(exog), len(model.categories)), -1)
        with_lags = Softmax(np.vstack([self._recent, gaps]), model.edges)
        exog = np.vstack([np.zeros((n_lags, exog.shape[1])), exog])
        with_lags = model.effects.add_to(with_lags, exog, np.array([0, len(exog)]))
        obs = Softmax(gaps, model.edges, with_lags.offsets[n_lags:])
        bounds = np.array([0, len(gaps)])
        return model.latent_filter.run(obs, bounds, self._last, True)[0].predicted

    def _simulate(self, exog: Array) -> Array:
        """Return the next rows' probabilities, averaged over simulated labels."""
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
        proba = self._filter_gaps(future)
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
        last = model.latent_filter.State(**state["last"])
        return cls(model, last, state["recent"], state["is_strict"])
