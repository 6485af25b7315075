"""The parametric bootstrap of the log-likelihood that one more state gains."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from skregime._core.design import complete_rows, partly_seen_rows
from skregime._core.input.series import Series
from skregime._core.parallel import draw_seeds, parallel_map
from skregime._hmm.fit.objective import FEW_INCOMPLETE
from skregime._hmm.forecast.simulate import bootstrap_series
from skregime.selection._candidates import (
    Candidate,
    fit_candidate,
    improve_by_splitting,
)

# The threshold lies this many standard deviations above the mean simulated gain.
_DEVIATIONS = 3.0

# Series are simulated in batches, until the decision is clear or the limit is reached.
_BATCH = 6
_MAX_DRAWS = 24

# A gain that exceeds the penalty of BIC by this much is accepted without simulation.
_DECISIVE_MARGIN = 10.0

# The decision is clear once the gain is this many standard errors below the threshold,
# or above it. Simulated gains have a long right tail, so a small sample tends to set
# the threshold too low. Accepting a state therefore takes the wider margin.
_CLEARLY_BELOW, _CLEARLY_ABOVE = 1.5, 4.0

_MIN_DRAWS = 3  # for a standard deviation
_NO_GAIN = 1e-6

# A simulated fit stops once an iteration adds less than this to its log-likelihood.
_PRECISION = 0.01


def _simulate_gain(candidate: Candidate, series: Series, seed: int) -> float:
    """Return what one more state gains on a series that a candidate generated.

    The result is NaN if that series cannot be fitted, as when it explodes.
    """
    estimator, result = candidate
    drawn = bootstrap_series(result.model, series, np.random.default_rng(seed))
    if drawn is None:
        return np.nan
    if hasattr(estimator, "tol"):
        tol = max(estimator.tol, _PRECISION / len(series.table))
        estimator = estimator._draft(tol=tol)
    n_complete = complete_rows(series, result.model.order).sum()
    if (
        result.model.gaps.marginalize
        and n_complete >= (1 - FEW_INCOMPLETE) * partly_seen_rows(series).sum()
    ):
        estimator = estimator._draft(missing="skip")  # the same gain, sooner
    try:
        smaller = estimator._bind_fit(series.columns)(drawn, start=result)
        larger = fit_candidate(estimator, drawn, (result.model.n_states + 1, seed))
        larger = improve_by_splitting(smaller, larger, drawn)
    except ValueError:
        return np.nan
    return larger.result.log_likelihood - smaller.log_likelihood


@dataclass(frozen=True)
class Bootstrap:
    """Finds the critical values of likelihood-ratio tests by simulation."""

    rng: np.random.Generator
    n_jobs: int | None
    verbose: bool

    def find_threshold(
        self, null: Candidate, series: Series, gain: float, bic_penalty: float
    ) -> float:
        """Return the log-likelihood that one more state than `null` has must gain.

        The observed `gain` only decides how many series are simulated. If nearly all
        of their fits fail, the threshold is the penalty of BIC.
        """
        if gain > bic_penalty + _DECISIVE_MARGIN:
            return bic_penalty + _DECISIVE_MARGIN
        simulate = partial(_simulate_gain, null, series)
        n_states = null.result.model.n_states
        label = f"draws from {n_states} states" if self.verbose else None
        gains, threshold = np.empty(0), bic_penalty
        for _ in range(_MAX_DRAWS // _BATCH):
            seeds = draw_seeds(self.rng, _BATCH)
            batch = parallel_map(simulate, seeds, n_jobs=self.n_jobs, progress=label)
            gains = np.append(gains, batch)
            gains = gains[np.isfinite(gains)]
            if len(gains) < _MIN_DRAWS:
                continue
            deviation = gains.std(ddof=1)
            threshold = gains.mean() + _DEVIATIONS * deviation
            # With hard labels most gains are zero, so their deviation is unreliable.
            if np.median(gains) < _NO_GAIN:
                threshold = max(threshold, bic_penalty)
            error = deviation * np.sqrt((1 + _DEVIATIONS**2 / 2) / len(gains))
            excess = gain - threshold
            if not -_CLEARLY_BELOW * error <= excess <= _CLEARLY_ABOVE * error:
                break
        return threshold

    def find_reference(
        self,
        results: pd.DataFrame,
        candidates: list[Candidate],
        series: Series,
        tries_all: bool,
    ) -> dict[int, float]:
        """Return the running sum of the thresholds, by number of states.

        Unless `tries_all`, it ends at the first state that gains too little.
        """
        gains = np.diff(results["log_likelihood"])
        penalties = np.diff(results["bic"] / 2 + results["log_likelihood"])
        reference = {1: 0.0}
        tests = zip(candidates[:-1], gains, penalties, strict=True)
        for n_states, (null, gain, penalty) in enumerate(tests, 2):
            threshold = self.find_threshold(null, series, gain, penalty)
            reference[n_states] = reference[n_states - 1] + threshold
            if gain <= threshold and not tries_all:
                break
        return reference
