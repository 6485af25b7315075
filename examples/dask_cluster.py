"""Fit 1,000 series on a Dask cluster. Needs the `dask` extra.

Pass a number to fit fewer.
"""

import sys
import time

import joblib
import numpy as np
from dask.distributed import Client, LocalCluster

from skregime import MarkovSwitchingAR, fit_by_group
from skregime.datasets import make_markov_switching_ar

if __name__ == "__main__":
    n_series, n_rows = int(sys.argv[1]) if sys.argv[1:] else 1000, 300
    settings = {"coef": [[0.5], [0.5]], "intercept": [0, 2], "covariance": [1, 4]}
    draws = [
        make_markov_switching_ar(n_rows, **settings, random_state=i)
        for i in range(n_series)
    ]
    X, groups = np.vstack([X for X, _ in draws]), np.repeat(range(n_series), n_rows)

    # To use a real cluster, give Client its address instead.
    local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **local) as cluster, Client(cluster):
        start = time.perf_counter()
        with joblib.parallel_config(backend="dask"):
            models = fit_by_group(MarkovSwitchingAR(random_state=0), X, groups)
        elapsed = time.perf_counter() - start

    right = [
        np.mean(models[i].labels_ == states) for i, (_, states) in enumerate(draws)
    ]
    print(f"Fitted {len(models)} series in {elapsed:.0f} s.")
    print(
        f"In the median series, {np.median(right):.0%} of the rows are labelled right."
    )
