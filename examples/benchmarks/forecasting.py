"""The coverage of intervals, and the cost of an update, through RegimeForecaster."""

from common import medians, run_sections

# isort: split
from functools import partial
from itertools import count

import numpy as np
import pandas as pd

from skregime import MarkovSwitchingAR
from skregime.datasets import make_markov_switching_ar
from skregime.sktime import RegimeForecaster


def simulate(n_rows, seed):
    X, _ = make_markov_switching_ar(
        n_rows,
        intercept=[0, 2],
        coef=[[0.5], [-0.3]],
        covariance=[1, 0.25],
        transition_matrix=[[0.9, 0.1], [0.2, 0.8]],
        random_state=seed,
    )
    return pd.Series(X[:, 0], pd.period_range("2000", periods=n_rows, freq="h"))


def coverage():
    """How often 90% intervals hold, over 2,000 series each fitted on 500 rows."""
    steps, hits = [1, 5, 20], []
    for seed in range(2000):
        y = simulate(520, seed)
        interval = RegimeForecaster().fit(y[:500]).predict_interval(steps, coverage=0.9)
        lower, upper = interval.to_numpy().T
        hits.append(y[interval.index].between(lower, upper).to_numpy())
    print(dict(zip(steps, np.mean(hits, axis=0).round(3).tolist(), strict=True)))


def update():
    """One new row without a refit, then a forecast."""

    def step(forecaster, y, positions):
        start = next(positions)
        forecaster.update(y[start : start + 1], update_params=False).predict(1)

    runs = []
    for n_rows in 1000, 100_000:
        y = simulate(n_rows + 200, 0)
        forecaster = RegimeForecaster(MarkovSwitchingAR(random_state=0)).fit(y[:n_rows])
        runs.append(partial(step, forecaster, y, count(n_rows)))
    short, long = medians(*runs, repeats=100)
    print(f"after 1,000 rows: {1e3 * short:.1f} ms; 100,000: {long / short:.2f} times")


if __name__ == "__main__":
    run_sections(__doc__, [coverage, update])
