"""Intermittent demand: a Markov chain for whether a sale occurs, and its size.

Every estimate is an exponentially discounted count of the earlier rows. A grid of
settings is averaged, with weights from their one-step predictive likelihoods.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any, Self

import numpy as np
from scipy.signal import lfilter
from scipy.special import softmax

from skregime._core.typing import Array
from skregime._hmm.forecast.mixture import Mixture
from skregime.sktime._automatic.forecaster import Forecaster, Options
from skregime.sktime._automatic.prediction import Prediction
from skregime.sktime._automatic.series import set_missing
from skregime.sktime._automatic.transform import Transform

# The discount factors: a row's weight relative to that of the next row.
_DECAYS = (0.995, 0.97, 0.9, 0.8, 0.7)

# Each state's probability of a sale is shrunk to the overall one, with a prior that is
# worth this many rows. The first value removes all dependence on the state.
_PRIOR_ROWS = (1e9, 30.0, 3.0)

# A seasonal factor is shrunk to one, with a prior that is worth this many sales.
_PRIOR_SALES = np.array([[24.0], [3.0]])

# The one-step likelihood overstates differences at longer horizons, so it is tempered.
_POWER = 0.5

# Up to this share of values may be negative, such as refunds. They count as zero.
_MAX_NEGATIVE_SHARE = 0.02

# A sale this many times as large as nearly all others is an outlier.
_EXTREME_SIZE = 25.0


def _discounted_sum(values: Array, decay: float) -> Array:
    """Return the discounted sum of the rows before each row, and before the next."""
    return np.append(0.0, lfilter([1.0], [1.0, -decay], values))


def _find_seasonal_factors(
    sold: Array, expected: Array, time: Array, rows: Array, period: int
) -> Array:
    """Return the ratio of earlier sales to expected ones, in the phase of each row.

    The result has a row for each strength of shrinkage.
    """
    cycles, phases = np.divmod(time, period)
    sums = np.zeros((2, cycles.max() + 2, period))
    known = slice(len(sold))
    sums[:, cycles[known] + 1, phases[known]] = sold, expected
    n_sold, n_expected = sums.cumsum(axis=1)[:, cycles[rows], phases[rows]]
    return (n_sold + _PRIOR_SALES) / (n_expected + _PRIOR_SALES)


def _predict_sales(
    values: Array, time: Array, rows: Array, periods: Sequence[int]
) -> Iterator[Array]:
    """Yield for each setting the chance of a sale in some rows, given earlier rows."""
    is_known = ~np.isnan(values)
    sold = 1.0 * (values > 0)
    origins = rows.clip(0, len(values))
    latest = np.maximum.accumulate(np.where(is_known, np.arange(len(values)), -1))
    latest = np.append(-1, latest)[origins]
    follows = [
        is_known & np.append(False, state[:-1]) for state in (values == 0, values > 0)
    ]
    for decay, prior_rows in product(_DECAYS, _PRIOR_ROWS):
        total = partial(_discounted_sum, decay=decay)
        rate = (total(sold) + 0.25) / (total(is_known) + 0.75)
        prior = prior_rows * rate
        # The transition probabilities into a sale, from no sale and from a sale.
        start, stay = (
            ((total(sold * is_after) + prior) / (total(is_after) + prior_rows))[origins]
            for is_after in follows
        )
        stationary = start / (start + 1 - stay)
        memory = (stay - start) ** (rows - latest) * (latest >= 0)
        chance = stationary + memory * (sold[latest] - stationary)
        chance = chance.clip(1e-9, 1 - 1e-9)
        yield chance
        for period in periods:
            expected = rate[:-1] * is_known
            factors = _find_seasonal_factors(sold, expected, time, rows.clip(0), period)
            yield from (chance * factors).clip(1e-9, 0.99)


def _find_extreme_sales(values: Array) -> Array:
    """Return the rows of sales that are far larger than the others."""
    sizes = np.sort(values[values > 0])
    if len(sizes) < 3:
        return np.zeros(0, np.intp)
    return np.flatnonzero(values > _EXTREME_SIZE * sizes[-2 - len(sizes) // 20])


@dataclass(frozen=True)
class Intermittent(Forecaster):
    """The weights of the settings, and the distribution of a sale's size.

    If the sizes are integers, they are counted in units of their greatest common
    divisor, and the units beyond the first are negative binomial. Otherwise the
    logarithm of the size follows a t distribution.
    """

    periods: list[int]
    sale_weights: Array
    size_weights: Array
    transform: Transform
    is_whole: bool
    mean: float  # of the transformed sizes
    dispersion: float  # their variance, over the mean if they are counts
    n_sales: int
    n_exog: int
    ignores_outliers: bool

    @classmethod
    def suits(cls, values: Array) -> bool:
        """Tell whether sales stop and start, and hardly any value is negative."""
        known = values[~np.isnan(values)]
        n_switches = np.count_nonzero(np.diff(known == 0))
        is_single_run = n_switches <= 2 and np.mean(known == 0) < 0.5
        has_few_negative = np.mean(known < 0) <= _MAX_NEGATIVE_SHARE
        return bool(known.max() > 0 and not is_single_run and has_few_negative)

    @classmethod
    def fit(cls, table: Array, time: Array, options: Options) -> Self:
        """Weigh the settings."""
        values = table[:, 0].clip(0)
        if options.ignores_outliers:
            values = set_missing(values, _find_extreme_sales(values))
        rows = np.flatnonzero(~np.isnan(values))
        whole = [int(period) for period in options.periods if period == int(period)]
        chances = np.array(list(_predict_sales(values, time, rows, whole)))
        fits = np.log(np.where(values[rows] > 0, chances, 1 - chances)).sum(axis=1)

        sales = np.flatnonzero(values > 0)
        sizes = values[sales]
        is_whole = bool((sizes == sizes.round()).all() and sizes.max() < 1e9)
        if is_whole:
            # A few sizes may have a common divisor by chance.
            unit = float(np.gcd.reduce(sizes.astype(np.int64)) if len(sizes) > 5 else 1)
            transform = Transform(unit, unit)
            extra = transform.apply(sizes)
            mean = (extra.sum() + 0.5) / (len(sizes) + 1)
            # The prior is one extra sale with the dispersion of a geometric size.
            dispersion = (len(sizes) * extra.var() / mean + 1 + mean) / len(sizes)
        else:
            transform = replace(Transform.logarithmic(sizes), scale=1.0)
            mean = 0.0
            dispersion = (len(sizes) * transform.apply(sizes).var() + 0.5) / len(sizes)
        model = cls(
            periods=whole,
            sale_weights=softmax(_POWER * fits),
            size_weights=np.ones(len(_DECAYS)),
            transform=transform,
            is_whole=is_whole,
            mean=float(mean),
            dispersion=float(dispersion),
            n_sales=len(sizes),
            n_exog=table.shape[1] - 1,
            ignores_outliers=options.ignores_outliers,
        )
        mixture = model._predict_sizes(values, sales)
        observed = transform.apply(sizes)[:, None]
        fits = [
            replace(mixture, weights=np.tile(one_hot, (len(sales), 1)))
            .log_density(observed)
            .sum()
            for one_hot in np.eye(len(_DECAYS))
        ]
        return replace(model, size_weights=softmax(_POWER * np.array(fits)))

    def _predict_sizes(self, values: Array, rows: Array) -> Mixture:
        """Return the distribution of the transformed size of a sale in some rows."""
        sold = values > 0
        sizes = np.where(sold, self.transform.apply(values), 0.0)
        origins = rows.clip(0, len(values))
        counts, sums = (
            np.column_stack(
                [_discounted_sum(terms, decay)[origins] for decay in _DECAYS]
            )
            for terms in (sold, sizes.clip(0) if self.is_whole else sizes)
        )
        means = (sums + self.mean) / (counts + 1)
        variances = (
            max(self.dispersion, 1.0) * means if self.is_whole else self.dispersion
        )
        variances = variances * (1 + 1 / (counts + 1))
        weights = np.tile(self.size_weights, (len(rows), 1))
        moments = means[..., None], variances[..., None]
        if self.is_whole:
            return Mixture(weights, *moments, "negative-binomial")
        return Mixture(
            weights, *moments, "student", np.full(means.shape, self.n_sales + 4.0)
        )

    @property
    def n_parameters(self) -> float:
        return 2.0

    def find_outliers(self, table: Array, time: Array) -> Array:
        rows = _find_extreme_sales(table[:, 0])
        return rows if self.ignores_outliers else rows[:0]

    def predict(
        self, table: Array, time: Array, rows: Array, exog: Array
    ) -> Prediction:
        values = set_missing(table[:, 0].clip(0), self.find_outliers(table, time))
        chances = list(_predict_sales(values, time, rows, self.periods))
        chance = self.sale_weights @ np.array(chances)
        sizes = self._predict_sizes(values, rows)
        return Prediction(sizes, self.transform, 1 - chance[:, None])

    def describe(self) -> dict[str, Any]:
        by_season = self.sale_weights.reshape(len(_DECAYS) * len(_PRIOR_ROWS), -1)
        shares = by_season.sum(axis=0)[1:].reshape(-1, len(_PRIOR_SALES)).sum(axis=1)
        pairs = zip(self.periods, shares, strict=True)
        return {
            "periods_": [period for period, share in pairs if share > 0.5],
            "transform_": "none",
            "exog_coef_": np.zeros(self.n_exog),
            "models_": [("intermittent", 0, 0, 2, 1.0)],
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        return replace(cls(**state), transform=Transform(**state["transform"]))
