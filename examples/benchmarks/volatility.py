"""Markov-switching GARCH beside the package arch.

`--data` is a folder with returns/*.csv: daily log returns in percent, in a column
`return`. The S&P 500 is that of the package arch, the DAX and CAC are from R's
EuStockMarkets, and the mark and the pound from the R package Ecdat.
"""

from common import medians, run_sections

# isort: split
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from arch import arch_model
from scipy import stats

from skregime import MarkovSwitchingAR

make_model = partial(
    MarkovSwitchingAR,
    order=0,
    family="student",
    volatility="gjr",
    switching=("variance",),
)


def read_returns(data):
    """Yield each series' name, its values and the number of them to fit."""
    if data is None:
        print("skipped: pass --data")
    for path in sorted((data / "returns").glob("*.csv")) if data else []:
        x = pd.read_csv(path)["return"].to_numpy()
        yield path.stem, x, int(0.7 * len(x))


def fit_arch(x):
    return arch_model(x, o=1, dist="t").fit(disp="off")


def kupiec(breaches, level):
    """Return the p-value of Kupiec's (1995) test that breaches have the right rate."""
    count, n = breaches.sum(), len(breaches)
    fitted, claimed = stats.binom.logpmf(count, n, [count / n, level])
    return stats.chi2.sf(2 * (fitted - claimed), 1)


def scores(data):
    """Fitted to the first 70%: the mean log score and the breaches in the rest."""
    rows = {}
    for name, x, n_fitted in read_returns(data):
        row, test = {}, slice(n_fitted, None)
        for label, n_states in ("one state", 1), ("ours", 2):
            model = make_model(n_states, random_state=0).fit(x[:n_fitted])
            row[label] = model.score_samples(x)[test].mean()
        params = fit_arch(x[:n_fitted]).params
        deviations = arch_model(x, o=1, dist="t").fix(params).conditional_volatility
        scale = deviations * np.sqrt(1 - 2 / params["nu"])
        row["arch"] = stats.t.logpdf(x, params["nu"], params["mu"], scale)[test].mean()
        places = model.rolling_forecast(x).cdf(x)[test, 0]
        for level in 0.01, 0.05:
            row[f"{level:.0%} rate"] = np.mean(places < level)
            row[f"{level:.0%} Kupiec"] = kupiec(places < level, level)
        rows[name] = row
    table = pd.DataFrame(rows).T
    print(
        pd.concat([table, table.iloc[:, :3].mean().to_frame("mean").T])
        .round(4)
        .to_string()
    )


def maxima(data):
    """The spread of the two-state maximum over ten seeds, and one state beside arch."""
    for name, x, n_fitted in read_returns(data):
        x = x[:n_fitted]
        found = [make_model(random_state=s).fit(x).log_likelihood_ for s in range(10)]
        widest = make_model(n_init=60, random_state=0).fit(x).log_likelihood_
        one, theirs = make_model(1).fit(x), fit_arch(x)
        print(
            f"{name}: {max(found):.2f}, spread {np.ptp(found):.3f}, with 60 starts "
            f"{widest:.2f}; one state {one.log_likelihood_:.2f}, arch "
            f"{theirs.loglikelihood:.2f}"
        )


def speed(data):
    """The time of a fit, beside arch's of one state."""
    for name, x, n_fitted in read_returns(data):
        fits = fit_arch, make_model(1).fit, make_model(random_state=0).fit
        theirs, one, two = medians(
            *(partial(fit, x[:n_fitted]) for fit in fits), repeats=9
        )
        print(
            f"{name}: arch {1e3 * theirs:.0f} ms; one state is {theirs / one:.1f} "
            f"times as fast; two states take {two / theirs:.1f} times as long"
        )


if __name__ == "__main__":
    run_sections(__doc__, [scores, maxima, speed], data={"type": Path})
