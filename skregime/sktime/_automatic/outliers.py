"""Detection of outliers, which are ignored, and of level shifts, which are kept."""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter, percentile_filter

from skregime._core.typing import Array
from skregime.sktime._automatic.adjustment import regress
from skregime.sktime._automatic.member import Components, Member
from skregime.sktime._automatic.robust import (
    NORMAL_QUANTILE,
    SCALE_LEVEL,
    decompose,
    robust_std,
)
from skregime.sktime._automatic.series import complete_values, index_by_time

# Outliers are not sought in fewer values. With twice as many, the limits are doubled.
_MIN_VALUES = 8

# An outlier lies this many standard deviations of the changes from a running median.
_THRESHOLD = 5.0
# The short window finds runs of one or two outliers. The long one finds longer runs,
# if they lie twice as far out and are over before the series ends.
_SHORT_WINDOW = 5
_LONG_WINDOW = 49
_VOLATILITY_WINDOW = 25

# The prior probability that an extreme last value starts a new level.
_PRIOR_LASTING = 0.15
# The factor by which a second such value raises the odds.
_CONFIRMATION = 3.0

# Exponential smoothing with the lowest gain catches up within this many rows.
_RECENT_ROWS = 100

# On the standardised scale, an outlier counts as no larger than this.
_MAX_SIZE = 100.0


def _running_median(values: Array, window: int) -> Array:
    """Return a running median. At the ends it is that of the nearest full window."""
    half = min(window, len(values)) // 2
    inner = np.arange(len(values)).clip(half, max(len(values) - 1 - half, half))
    return median_filter(values, 2 * half + 1)[inner]


def _score(values: Array, time: Array, periods: Sequence[float]) -> Array:
    """Return each value's deviation, as a multiple of the limit for outliers."""
    known = np.flatnonzero(~np.isnan(values))
    _, pattern = decompose(index_by_time(values, time), periods)
    remainder = (values - pattern[time])[known]
    spacings = np.diff(known, prepend=known[0] - 1)
    remainder -= np.median(np.diff(remainder) / spacings[1:]) * known
    steps = abs(np.diff(remainder, prepend=remainder[1]))

    # With almost no noise, a small error in the season must not count as an outlier.
    rounding = 1e-9 * np.median(abs(values[known])) + 1e-200
    spread = max(robust_std(steps), robust_std(np.diff(values[known])) / 50, rounding)
    nearby = percentile_filter(steps, 100 * SCALE_LEVEL, _VOLATILITY_WINDOW)
    # A level may move further across a gap.
    widening = np.sqrt(maximum_filter1d(spacings, _SHORT_WINDOW) / np.median(spacings))
    limits = _THRESHOLD * np.maximum(spread, nearby / NORMAL_QUANTILE)
    limits *= widening.clip(1)
    # If changes persist, as in a random walk, so may a large one at either end.
    variance_ratio = (robust_std(remainder[4:] - remainder[:-4]) / spread) ** 2
    limits[[0, 1, -2, -1]] *= np.clip(variance_ratio - 1, 1, 5)
    in_short_run = abs(remainder - _running_median(remainder, _SHORT_WINDOW)) / limits

    deviations = remainder - _running_median(remainder, _LONG_WINDOW)
    limit = 2 * _THRESHOLD * max(spread, robust_std(deviations))
    in_long_run = abs(deviations) / limit
    # A run at either end may be another level, which lasts beyond the series.
    usual = np.flatnonzero(in_long_run < 0.25)
    in_long_run[: usual[0]] = in_long_run[usual[-1] :] = 0.0

    scores = np.zeros(len(values))
    scores[known] = np.maximum(in_short_run, in_long_run)
    return scores / (1 + (2 * _MIN_VALUES / len(known)) ** 2)


def _score_residuals(
    values: Array, exog: Array, time: Array, periods: Sequence[float]
) -> Array:
    """Return the outlier scores after the regressors' effects are removed."""
    scores = _score(values, time, periods)
    for _ in range(3 if exog.size and scores.max() > 1 else 0):
        # The worst values may distort the regression, or be explained by it. So fit
        # with and without them, and keep the fit that leaves fewer outliers.
        kept = np.where(scores > max(1, scores.max() / 4), np.nan, values)
        fits = [regress(rows, exog, time, periods)[0] for rows in (values, kept)]
        rescored = [_score(values - exog @ coef, time, periods) for coef in fits]
        scores = min(rescored, key=lambda scores: np.count_nonzero(scores > 1))
    return scores


def _is_recurring(times: Array, periods: Sequence[float]) -> Array:
    """Mark the times that recur in three consecutive cycles, as a new season would."""
    runs = np.cumsum(np.diff(times, prepend=times[:1]) > 1)
    lengths = np.bincount(runs)[runs]
    is_recurring = np.zeros(len(times), dtype=bool)
    for lag in map(round, periods):
        brief = times[lengths < lag]  # a longer run covers every phase
        middles = brief[np.isin(brief - lag, brief) & np.isin(brief + lag, brief)]
        is_recurring |= np.isin(times, middles[:, None] + [-lag, 0, lag])
    return is_recurring


def find_outliers(table: Array, time: Array, periods: Sequence[float]) -> Array:
    """Return the rows whose values are extreme, both as they are and in logarithms.

    So the ordinary peaks of a skewed or growing series do not count.
    """
    exog = table[:, 1:]
    values = complete_values(table)
    known_values = values[~np.isnan(values)]
    if len(known_values) < _MIN_VALUES:
        return np.zeros(0, np.intp)
    scores = _score_residuals(values, exog, time, periods)
    if scores.max() > 1 and np.quantile(known_values, 0.1) >= 0 < known_values.max():
        smallest = np.quantile(known_values[known_values > 0], 0.1, method="lower") / 4
        logs = np.log(values.clip(smallest))
        scores = np.minimum(scores, _score_residuals(logs, exog, time, periods))
    rows = np.flatnonzero(scores > 1)
    return rows[~_is_recurring(time[rows], periods)]


def find_level_shift(member: Member, values: Array) -> Array:
    """Return a recent level shift that a model has not yet adapted to, or zeros.

    This is the test of Tsay (1988), without the error in the row of the step itself.
    """
    shift = np.zeros(len(values))
    n_rows = min(_RECENT_ROWS, len(values) // 2)
    if n_rows < _SHORT_WINDOW:
        return shift

    def find_errors(series: Array) -> tuple[Array, Array]:
        _, means, variances = member.predict_in_sample(series).merged()
        return np.nan_to_num(series - means[:, 0])[-n_rows:], variances[-n_rows:]

    errors, variances = find_errors(values)
    variance = np.nan_to_num(variances).mean() or 1.0
    shift[-n_rows:] = np.sqrt(variance)
    response = (find_errors(values + shift)[0] - errors)[1:] / shift[-1]
    # Entry i is for a step in row i of the recent ones, with two or more rows after it.
    products = np.correlate(errors[1:], response, "full")[n_rows - 2 : -1]
    norms = (response**2).cumsum()[:0:-1] + 1e-12
    squares = (errors[:0:-1] ** 2).cumsum()[:0:-1]
    explained = products**2 / norms
    is_step = (explained > _THRESHOLD**2 * variance) & (2 * explained > squares)
    shift[:] = 0.0
    if is_step.any():
        # The error in the step's own row tells where it is.
        row = int(np.argmax((errors[:-2] + products) ** 2 / (1 + norms) * is_step))
        shift[row - n_rows :] = products[row] / norms[row]
    return shift


def _add_component(
    forecast: Components, chance: Array, offset: float, variance: float
) -> Components:
    """Mix in a copy of a forecast with a shifted mean and a larger variance."""
    _, means, variances = forecast.merged()
    weights = forecast.weights * (1 - chance[:, None])
    added = chance[:, None], means + offset, variances + variance
    pairs = zip(forecast._replace(weights=weights), added, strict=True)
    return Components(*map(np.hstack, pairs))


def allow_for_outliers(
    forecast: Components, adjusted: Array, outliers: Array, is_ahead: Array
) -> Components:
    """Add components for future outliers, and for final outliers being a new level."""
    kept = np.setdiff1d(np.flatnonzero(~np.isnan(adjusted)), outliers)
    sizes = adjusted[outliers] - np.interp(outliers, kept, adjusted[kept])
    sizes = sizes.clip(-_MAX_SIZE, _MAX_SIZE)
    if len(outliers) > 1:  # their rate cannot be estimated from one
        chance = np.full(
            len(is_ahead), (len(outliers) - 1) / (len(kept) + len(outliers))
        )
        variance = min(np.median(abs(sizes)), np.ptp(adjusted[kept])) ** 2
        forecast = _add_component(forecast, chance, 0.0, variance)
    if n_last := np.count_nonzero(outliers > kept[-1]):
        steps = np.diff(adjusted[kept])
        limit = max(_THRESHOLD * robust_std(steps), abs(sizes[-1]) / 4)
        n_lasting = np.count_nonzero(abs(steps) > limit)
        n_transient = np.count_nonzero(abs(sizes[:-n_last]) > limit)
        odds = (n_lasting + _PRIOR_LASTING) / (n_transient + 1 - _PRIOR_LASTING)
        odds *= _CONFIRMATION ** (n_last - 1)
        forecast = _add_component(
            forecast, is_ahead * odds / (1 + odds), sizes[-1], 0.0
        )
    return forecast
