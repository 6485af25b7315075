"""What the last labels and the regressors add to the log odds."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from skregime._core.input.layout import positions_in_sequence
from skregime._core.limits import MAX_WIDTH, check_cells, check_limit
from skregime._core.typing import Array
from skregime._kernels.latent.observations import Softmax
from skregime.categorical._latent import count_categories, first_categories

_NO_OFFSETS = np.empty((0, 0))


def one_hot(codes: Array, edges: Array) -> Array:
    """Return a column of zeros and ones for each category; a gap has only zeros."""
    indicators = np.zeros((len(codes), count_categories(edges)))
    rows, columns = np.nonzero(codes >= 0)
    indicators[rows, first_categories(edges)[columns] + codes[rows, columns]] = 1.0
    return indicators


def shift(table: Array, bounds: Array, lag: int) -> Array:
    """Return each row's predecessor at a lag, or zeros if its sequence has none."""
    return np.roll(table, lag, axis=0) * (positions_in_sequence(bounds) >= lag)[:, None]


@dataclass(frozen=True)
class Effects:
    """Coefficients in the user's units. A missing lag or regressor has no effect."""

    lag_coef: Array  # (n_lags, n_latent, n_categories)
    exog_coef: Array  # (n_latent, n_exog)
    exog_means: Array

    @classmethod
    def none(cls, edges: Array, n_exog: int = 0) -> Self:
        """Return no lags, and regressors that have no effect."""
        lag_coef = np.empty((0, edges[-1], count_categories(edges)))
        return cls(lag_coef, np.zeros((edges[-1], n_exog)), np.zeros(n_exog))

    def of_regressors(self, exog: Array) -> Array:
        """Return the regressors' part of each row's log odds."""
        return np.nan_to_num(exog - self.exog_means) @ self.exog_coef.T

    def of_row(self, recent: Array, exog: Array, firsts: Array) -> Array:
        """Return the offsets of the row after some `recent` codes, as in `add_to`.

        `firsts` is the result of `first_categories`.
        """
        if not self.lag_coef.size and not self.exog_coef.size:
            return _NO_OFFSETS
        offsets = self.of_regressors(exog[None]) if len(exog) else 0.0
        lags, columns = np.nonzero(recent[::-1] >= 0)
        categories = firsts[columns] + recent[-1 - lags, columns]
        return offsets + self.lag_coef[lags, :, categories].sum(axis=0, keepdims=True)

    def add_to(self, obs: Softmax, exog: Array, bounds: Array) -> Softmax:
        """Return the observations with these effects as offsets to their log odds."""
        if not self.lag_coef.size and not self.exog_coef.size:
            return obs
        offsets = self.of_regressors(exog)
        indicators = one_hot(obs.rows, obs.edges)
        for lag, coef in enumerate(self.lag_coef, start=1):
            offsets += shift(indicators @ coef.T, bounds, lag)
        return obs._replace(offsets=offsets)


@dataclass(frozen=True)
class Features:
    """Standardised regressors, then centred indicators of each lag's labels."""

    table: Array
    exog_means: Array
    exog_scales: Array
    shares: Array  # [c, c'] is the share of label c, if both are of one column

    @classmethod
    def lay_out(
        cls, codes: Array, edges: Array, exog: Array, bounds: Array, n_lags: int
    ) -> Self:
        """Return the features of the training rows."""
        indicators = one_hot(codes, edges)
        width = exog.shape[1] + n_lags * indicators.shape[1]
        what = "The count of regressors and lagged categories"
        check_limit(what, width, MAX_WIDTH, "Use fewer lags or regressors.")
        check_cells("the regressors", 2 * width * len(codes), "Use fewer rows or lags.")
        columns = np.repeat(np.arange(len(edges) - 1), np.diff(edges) + 1)
        is_same_column = columns[:, None] == columns
        counts = (indicators.sum(axis=0) + 1e-9)[:, None] * is_same_column
        shares = counts / counts.sum(axis=0)
        centred = indicators - indicators @ shares.T
        means, scales = np.nanmean(exog, axis=0), np.nanstd(exog, axis=0)
        scales = np.where(scales > 1e-14 * abs(means), scales, np.inf)
        lagged = (shift(centred, bounds, lag) for lag in range(1, n_lags + 1))
        table = np.hstack([np.nan_to_num((exog - means) / scales), *lagged])
        return cls(table, means, scales, shares)

    @property
    def n_lags(self) -> int:
        """The number of lags."""
        return (self.table.shape[1] - len(self.exog_means)) // len(self.shares)

    def to_effects(self, weights: Array) -> Effects:
        """Return the effects that have these weights, ``(n_latent, n_features)``."""
        exog, lags = np.hsplit(weights, [len(self.exog_means)])
        lags = lags.reshape(len(weights), self.n_lags, len(self.shares)).swapaxes(0, 1)
        lag_coef = lags - lags @ self.shares
        return Effects(lag_coef, exog / self.exog_scales, self.exog_means)

    def to_weights(self, effects: Effects) -> Array:
        """Return the weights of some effects, with zeros for any further lags."""
        scales = np.where(np.isfinite(self.exog_scales), self.exog_scales, 0.0)
        lags = effects.lag_coef[: self.n_lags]
        weights = np.hstack([effects.exog_coef * scales, *lags])
        return np.pad(weights, ((0, 0), (0, self.table.shape[1] - weights.shape[1])))
