"""The simulated reference: how much one more state gains by chance."""

from collections.abc import Callable

import numpy as np

from skregime._core.typing import Array

# A gain counts if it lies this many deviations above the mean chance gain.
_DEVIATIONS = 3.0

# Draws come in batches, until the verdict is clear or this many have been made.
BATCH = 6
_MAX_DRAWS = 24

# A gain this far beyond the demand of BIC needs no draws.
_OVERWHELMING = 10.0

# The verdict is clear once the gain is this many standard errors below the threshold,
# or above it. Chance gains have a long right tail, so few draws tend to set the
# threshold too low, and accepting a state takes the wider margin.
_CLEARLY_BELOW, _CLEARLY_ABOVE = 1.5, 4.0

_LEAST_DRAWS = 3  # for a standard deviation
_NO_GAIN = 1e-6


def gain_to_beat(gain: float, bic_penalty: float, draw: Callable[[], Array]) -> float:
    """Return the gain in log-likelihood that a new state must exceed.

    `draw` returns a batch of chance gains, with NaN for a failure. If nearly all
    fail, the penalty of BIC stands in.
    """
    if gain > bic_penalty + _OVERWHELMING:
        return bic_penalty + _OVERWHELMING
    gains, threshold = np.empty(0), bic_penalty
    for _ in range(_MAX_DRAWS // BATCH):
        batch = draw()
        gains = np.append(gains, batch[np.isfinite(batch)])
        if len(gains) < _LEAST_DRAWS:
            continue
        deviation = gains.std(ddof=1)
        threshold = gains.mean() + _DEVIATIONS * deviation
        if np.median(gains) < _NO_GAIN:  # hard labels gain nothing, bar rare jumps
            threshold = max(threshold, bic_penalty)
        error = deviation * np.sqrt((1 + _DEVIATIONS**2 / 2) / len(gains))
        if not -_CLEARLY_BELOW * error <= gain - threshold <= _CLEARLY_ABOVE * error:
            break
    return threshold
