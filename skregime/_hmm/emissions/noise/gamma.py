"""Positive values whose standard deviation is in proportion to their mean."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import gammainc, gammaln

from skregime._core.input.series import Series
from skregime._core.scaling import find_gross
from skregime._core.typing import Array
from skregime._hmm.emissions.noise.base import Frozen
from skregime._hmm.emissions.noise.exponential_family import Dispersed

_MAX_PREDICTOR = 130.0  # which keeps a mean within the largest magnitude of the data


@dataclass(frozen=True)
class Gamma(Dispersed):
    """The variance is ``dispersion * mean**2``. Lags enter by their logarithms."""

    name = "gamma"
    support = 0, np.inf
    bounds = np.log(1e-8), np.log(1e3)
    first_dispersion = 1.0
    has_units = True
    allows_extra_zeros = True
    collapse_advice = (
        "In every start a state collapsed onto a few rows or tied values. Ask for "
        "fewer states, or leave 'variance' out of switching."
    )

    @staticmethod
    def link(means: Array) -> Array:
        return np.log(means)

    @staticmethod
    def inverse_link(predictors: Array) -> Array:
        return np.exp(predictors.clip(-_MAX_PREDICTOR, _MAX_PREDICTOR))

    @staticmethod
    def variance_function(means: Array) -> Array:
        return means

    def variance(self, means: Array) -> Array:
        return means**2 * np.exp(self.log_dispersion)[:, :, None]

    @classmethod
    def transform_lags(cls, values: Array) -> Array:
        return np.log(np.where(values == 0, 1.0, values))  # a gap holds zeros

    def _shapes(self, channel: int) -> Array:
        return np.exp(-self.log_dispersion[:, channel, None])

    def fill_log_density(self, predictors: Array, values: Array, channel: int) -> None:
        predictors += values / self.inverse_link(predictors)
        predictors *= -self._shapes(channel)

    def log_base_measure(self, values: Array, channel: int) -> Array:
        shapes = self._shapes(channel)
        return shapes * np.log(shapes) - gammaln(shapes) + (shapes - 1) * np.log(values)

    def differentiate(
        self, predictors: Array, values: Array, channel: int, proba: Array
    ) -> tuple[Array, Array]:
        curvature = proba * self._shapes(channel)  # its expectation, as Fisher takes it
        return curvature * (values / self.inverse_link(predictors) - 1), curvature

    def draw(
        self, states: Array, weights: Array, past: tuple, rng: np.random.Generator
    ) -> Array:
        lags, exog, known = past
        n_lags = lags.shape[1]
        shapes = np.exp(-self.log_dispersion)[states]
        logs = np.log(rng.gamma(shapes, 1 / shapes).clip(1e-300))
        logs += weights[states, :, 0]
        for state, by_exog in enumerate(weights[:, :, 1 + n_lags :]):
            logs += (states == state)[..., None] * (exog @ by_exog.T)
        lags = np.broadcast_to(self.transform_lags(lags), (len(states), n_lags))
        for t in range(states.shape[1] if n_lags else len(known)):
            logs[:, t] += np.vecdot(
                weights[states[:, t], :, 1 : 1 + n_lags], lags[:, None]
            )
            if t < len(known):
                logs[:, t] = np.where(np.isnan(known[t]), logs[:, t], np.log(known[t]))
            lags = np.hstack([logs[:, t], lags])[:, :n_lags]
        return np.exp(logs.clip(-700, _MAX_PREDICTOR))

    def find_degenerate(self, means: Array) -> Array:
        return (self.log_dispersion < self.bounds[0] + 1).any(axis=1)

    def find_misfit(
        self, values: Array, means: Array, seen: Array, names: list[str]
    ) -> str | None:
        for name, column, is_seen in zip(names, values, seen, strict=True):
            known = column[is_seen > 0]
            logs = np.log(known)
            if len(gross := find_gross(logs)) and logs[gross].min() < np.median(logs):
                return (
                    f"Column {name!r} holds {known.min():g}, whose logarithm dwarfs "
                    "the others and distorts the fit. If it stands for a zero, write "
                    "0 and set zero_inflated=True."
                )
        return None

    @classmethod
    def check_values(cls, series: Series) -> None:
        if (is_wrong := series.values <= 0).any():
            row, channel = np.argwhere(is_wrong)[0]
            value = series.values[row, channel]
            cure = (
                "Recode it, or use 'gaussian'." if value else "Set zero_inflated=True."
            )
            raise ValueError(
                "family='gamma' needs positive numbers, but column "
                f"{series.columns.channel_names[channel]!r} holds {value}. {cure}"
            )

    @classmethod
    def distribution(cls, means: Array, variances: Array, shapes: Array) -> Any:
        return Frozen(stats.gamma, means / variances * means, 0.0, variances / means)

    @classmethod
    def mean_deficit(
        cls, means: Array, variances: Array, shapes: Array, x: Array
    ) -> Array:
        shape = means / variances * means
        scaled = x.clip(0) * means / variances
        return x * gammainc(shape, scaled) - means * gammainc(shape + 1, scaled)
