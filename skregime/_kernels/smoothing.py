"""Linear one-step predictions. A missing value is replaced by its prediction."""

import numpy as np

from skregime._kernels.compiler.jit import kernel
from skregime._kernels.typing import Array


@kernel
def smooth(values: Array, settings: Array, predictions: Array) -> None:
    """Run exponential smoothing for each row of `settings`.

    A row holds the gains of the level and of the trend, the drift, and the factor by
    which the trend returns to the drift. The first value must be known. The level
    starts as a running mean, so that no initial state has to be estimated.
    """
    for m in range(len(settings)):
        level_gain, trend_gain, drift, damping = settings[m]
        level, trend = values[0], drift
        n_seen = 1
        predictions[m, 0] = np.nan
        for t in range(1, len(values)):
            level += trend
            predictions[m, t] = level
            trend = drift + damping * (trend - drift)
            if not np.isnan(values[t]):
                error = values[t] - level
                n_seen += 1
                level += max(level_gain, 1 / n_seen) * error
                trend += trend_gain * error


@kernel
def autoregress(
    values: Array, mean: float, coef: Array, is_differenced: bool, predictions: Array
) -> None:
    """Predict by an autoregression around `mean`, of the values or their differences.

    The first value must be known. Lags before it are taken to lie at the mean.
    """
    last = values[0]
    deviations = np.zeros(len(values))
    deviations[0] = 0.0 if is_differenced else last - mean
    predictions[0] = np.nan
    for t in range(1, len(values)):
        base = last + mean if is_differenced else mean
        predictions[t] = base
        for lag in range(1, min(len(coef), t) + 1):
            predictions[t] += coef[lag - 1] * deviations[t - lag]
        last = predictions[t] if np.isnan(values[t]) else values[t]
        deviations[t] = last - base
