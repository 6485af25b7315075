"""Searches over ThreeStepSegmenter's penalty, its probabilities, and its intervals.

`--data` is the folder that `segmentation.py` describes.
"""

from common import run_sections

# isort: split
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.signal import lfilter, sawtooth, square
from segmentation import read_collections, score_labels
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

from skregime import ThreeStepSegmenter
from skregime.datasets import load_nile

PENALTIES = 0.25, 1, 4, 16


def search_series(case):
    """Return the score of each penalty and of the one chosen, and an agreement."""
    folder, X = case[:2]
    grid = {"penalty": PENALTIES}
    search = GridSearchCV(
        ThreeStepSegmenter(), grid, cv=TimeSeriesSplit(3), refit=False
    )
    fits = {
        penalty: ThreeStepSegmenter(penalty=penalty).fit(X) for penalty in PENALTIES
    }
    # Of several measures, the first is taken.
    row = {name: score_labels(case, fit.labels_)[0][2] for name, fit in fits.items()}
    row["search"] = row[search.fit(X).best_params_["penalty"]]
    row["agreement"] = np.mean(fits[1].predict_proba(X).argmax(1) == fits[1].labels_)
    return {"collection": folder} | row


def searches(data):
    """Scores at each penalty and after a search; how often probabilities agree."""
    if data is None:
        print("skipped: pass --data")
        return
    rows = Parallel(-1)(map(delayed(search_series), read_collections(data)))
    print(pd.DataFrame(rows).groupby("collection", sort=False).mean().round(3))


def change_lags(rng, is_late):
    x = rng.normal(size=len(is_late))
    for t in range(1, len(x)):
        x[t] += (-0.1 if is_late[t] else 0.6) * x[t - 1]
    return x


def change_slope(rng, is_late, coef=0.0):
    noise = lfilter(
        [0.7 * np.sqrt(1 - coef**2)], [1, -coef], rng.normal(size=len(is_late))
    )
    return np.where(is_late, -0.03, 0.03).cumsum() + noise


def change_shape(rng, is_late, period=25):
    turns = np.arange(len(is_late)) / period / rng.uniform(0.8, 1.2) + rng.random()
    angles = 2 * np.pi * turns
    waves = rng.permutation([np.sin(angles), square(angles), sawtooth(angles)])
    return rng.normal(np.where(is_late, *waves[:2]), 0.3)


CHANGES = {
    "level": (300, lambda rng, is_late: rng.normal(is_late)),
    "level, t(2) noise": (400, lambda rng, s: 1.5 * s + rng.standard_t(2, len(s))),
    "variance": (400, lambda rng, is_late: rng.normal(0, 1 + is_late)),
    "lags": (600, change_lags),
    "slope": (300, change_slope),
    "slope, AR(1) noise": (400, lambda rng, s: change_slope(rng, s, 0.6)),
    "shape": (1000, change_shape),
    "shape, period 75": (2500, lambda rng, s: change_shape(rng, s, 75)),
}


def date_change(name, seed):
    """Return whether the interval holds the change, and its width, if one is found."""
    rng = np.random.default_rng([1, seed])
    n_rows, make = CHANGES[name]
    change = rng.integers(0.35 * n_rows, 0.65 * n_rows)
    model = ThreeStepSegmenter(cost="shape" if name.startswith("shape") else "auto")
    ends = model.fit(make(rng, np.arange(n_rows) >= change)).change_point_intervals(0.9)
    if len(ends) != 1:
        return name, np.nan, np.nan
    return name, float(ends[0, 0] <= change <= ends[0, 1]), np.ptp(ends) + 1


def intervals(data):
    """How often a 90% interval holds the true change, in 200 series of each kind."""
    tasks = (
        delayed(date_change)(name, seed) for name in CHANGES for seed in range(200)
    )
    table = pd.DataFrame(Parallel(-1)(tasks), columns=["change", "coverage", "rows"])
    groups = table.groupby("change", sort=False)
    print(groups.mean().assign(one_change_found=groups["rows"].count()).round(3))
    print("The Nile:", ThreeStepSegmenter().fit(load_nile()).change_point_intervals())


if __name__ == "__main__":
    run_sections(__doc__, [searches, intervals], data={"type": Path})
