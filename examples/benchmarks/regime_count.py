"""How often the selector, given no estimator, finds the true number of regimes.

`s` is a chain of states that stays with probability 0.98, `e` is standard normal noise,
and `t` counts the rows. The search was developed on the first list of kinds. Of the
second, only "mostly zero" led to a change in it.

`--data` is a folder with the CSV files `tcpd/series/*` (the Turing Change Point
Dataset), `returns/*`, and those of `forecast/` and `econ/` that are listed below. Their
second column, or their only one, is shuffled.
"""

from common import medians, run_sections

# isort: split
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.signal import lfilter
from sklearn.metrics import adjusted_rand_score
from sktime.datasets import load_airline
from state_count import SCENARIOS, draw_scenario

from skregime import GapStateSelector, MarkovSwitchingAR
from skregime.datasets import load_nile, load_us_macro, make_markov_switching_ar


class Draw:
    """The ingredients of one simulated series."""

    def __init__(self, n_rows, n_states, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.n = n_rows
        self.t = np.arange(n_rows)
        self.e = rng.standard_normal(n_rows)
        self.s = np.zeros(n_rows, int)
        # Draw until every state has a twentieth of the rows, or ten rows.
        while np.bincount(self.s, minlength=n_states).min() < max(n_rows / 20, 10):
            moves = rng.integers(1, max(n_states, 2), n_rows)
            self.s = np.cumsum(moves * (rng.random(n_rows) > 0.98)) % n_states

    def noise(self, n_channels):
        return self.rng.standard_normal((self.n, n_channels))

    def wave(self, period):
        return np.sin(2 * np.pi * self.t / period)

    def by_state(self, *values):
        return np.take(values, self.s, axis=0)

    def with_gaps(self, x, share):
        return np.where(self.rng.random(np.shape(x)) < share, np.nan, x)


def ar(noise, *coef):
    return lfilter([1], [1, *-np.array(coef)], noise, axis=0)


def switching_ar(coef, noise):
    x = noise.copy()
    for t in range(1, len(x)):
        x[t] += np.dot(coef[t], x[t - 1])
    return x


# The count of regimes, the count of rows, and the series.
DEVELOPED = {
    "AR(2)": (1, 600, lambda d: ar(d.e, 1.4, -0.8)),
    "lag 4 alone": (1, 600, lambda d: ar(d.e, 0, 0, 0, 0.7)),
    "ARMA(1, 1)": (1, 600, lambda d: lfilter([1, 0.6], [1, -0.7], d.e)),
    "AR(1), exponential": (1, 600, lambda d: ar(d.rng.exponential(size=d.n), 0.5)),
    "exp of AR(1)": (1, 600, lambda d: np.exp(ar(0.7 * d.e, 0.3))),
    "uniform": (1, 600, lambda d: d.rng.random(d.n)),
    "Poisson": (1, 600, lambda d: d.rng.poisson(3, d.n)),
    "sine": (1, 600, lambda d: 3 * d.wave(12) + d.e),
    "trend": (1, 600, lambda d: 0.02 * d.t + d.e),
    "random walk": (1, 600, lambda d: d.e.cumsum()),
    "levels, exponential": (2, 600, lambda d: 4 * d.s + d.rng.exponential(size=d.n)),
    "Poisson 2 or 8": (2, 600, lambda d: d.rng.poisson(d.by_state(2, 8))),
    "levels plus AR(1)": (2, 600, lambda d: 5 * d.s + ar(d.e, 0.6)),
    "levels plus sine": (2, 600, lambda d: 4 * d.s + 3 * d.wave(12) + d.e),
    "two variances": (2, 600, lambda d: d.by_state(1, 3) * d.e),
    "three levels": (3, 600, lambda d: 4 * d.s + d.e),
    "three gamma scales": (3, 600, lambda d: d.rng.gamma(3, d.by_state(1, 4, 16))),
}

HELD_OUT = {
    "100 rows, AR(1)": (1, 100, lambda d: ar(d.e, 0.7)),
    "100 rows, chi-squared": (1, 100, lambda d: d.rng.chisquare(2, d.n) - 2),
    "100 rows, quarters": (1, 100, lambda d: 2 * d.wave(4) + 0.05 * d.t + d.e),
    "100 rows, levels": (2, 100, lambda d: 3 * d.s + d.e),
    "10,000 rows, MA(1)": (1, 10_000, lambda d: lfilter([1, 0.5], 1, d.e)),
    "10,000 rows, Gumbel": (1, 10_000, lambda d: ar(d.rng.gumbel(size=d.n), 0.4)),
    "10,000 rows, Laplace": (2, 10_000, lambda d: 3 * d.s + d.rng.laplace(size=d.n)),
    "3 channels, cycles": (1, 600, lambda d: ar(d.noise(3), 1.2, -0.6)),
    "3 channels, skewed": (1, 600, lambda d: d.rng.gamma(2, size=(d.n, 3)) - 2),
    "3 channels, levels": (3, 600, lambda d: 3 * np.eye(3)[d.s] + d.noise(3)),
    "2 channels, correlation": (
        2,
        600,
        lambda d: np.c_[d.e, d.by_state(0.8, -0.8) * d.e + 0.6 * d.noise(1)[:, 0]],
    ),
    "gaps, AR(2)": (1, 600, lambda d: d.with_gaps(ar(d.e, 1.2, -0.5), 0.2)),
    "gaps, levels and a week": (
        2,
        600,
        lambda d: d.with_gaps(3 * d.s + 4 * (d.t % 7 > 4) + d.e, 0.1),
    ),
    "two peaks": (1, 600, lambda d: 6 * (d.rng.random(d.n) < 0.3) + d.e),
    "mostly zero": (1, 600, lambda d: (d.e > 0.5) * d.rng.gamma(2, size=d.n)),
    "a pulse in ten rows": (1, 600, lambda d: 6 * (d.t % 10 == 0) + d.e),
    "growing season": (
        1,
        240,
        lambda d: np.exp(0.01 * d.t + 0.3 * d.wave(12) + ar(0.05 * d.e, 0.5)),
    ),
    "levels on a trend": (2, 600, lambda d: 4 * d.s + 0.02 * d.t + d.e),
    "opposite lags": (2, 600, lambda d: switching_ar(d.by_state(0.6, -0.6), d.e)),
    "coin of .1 or .7": (2, 600, lambda d: 1 * (d.rng.random(d.n) < 0.1 + 0.6 * d.s)),
    "four far levels": (4, 600, lambda d: 20 * d.s + d.e),
}

FORECAST = ["births", "car_parts", "electricity", "gasoline", "utility"]
ECONOMIC = ["fedfunds", "hamilton_gnp", "ibm_close", "lynx", "mumps", "real_interest"]


def select(X, seed):
    return GapStateSelector(random_state=seed).fit(X)


def try_kind(kind, number, seed):
    n_states, n_rows, make = kind
    draw = Draw(n_rows, n_states, [number, seed])
    selector = select(make(draw), seed)
    agreement = adjusted_rand_score(draw.s, selector.labels_)
    return selector.n_states_, agreement if n_states > 1 else np.nan


def report(kinds, first_number, series, jobs):
    rows = {}
    for number, (name, kind) in enumerate(kinds.items(), first_number):
        tasks = (delayed(try_kind)(kind, number, seed) for seed in range(series))
        counts, agreement = np.transpose(Parallel(jobs)(tasks))
        rows[name] = {"right": np.mean(counts == kind[0]), "ARI": agreement.mean()}
        wrong = counts[counts != kind[0]].astype(int)
        print(f"{name}: {rows[name]['right']:.0%}, ARI {agreement.mean():.2f}", wrong)
    print(pd.DataFrame(rows).T.agg(["mean", "min"]).round(3).to_string(), flush=True)


def developed(series, jobs, data):
    """The kinds on which the search was developed, with the wrong counts."""
    report(DEVELOPED, 0, series, jobs)


def held_out(series, jobs, data):
    """Other kinds."""
    report(HELD_OUT, 100, series, jobs)


def papers(series, jobs, data):
    """The papers' Markov scenarios, beside a selector that is told the true order."""

    def try_scenario(name, seed):
        X = draw_scenario(name, seed)[0]
        told = MarkovSwitchingAR(order=SCENARIOS[name].order)
        selectors = select(X, seed), GapStateSelector(told, random_state=seed).fit(X)
        return [one.n_states_ == SCENARIOS[name].n_states for one in selectors]

    for name in "M1", "M2", "M3":
        tasks = (delayed(try_scenario)(name, seed) for seed in range(5 * series))
        default, told = np.mean(Parallel(jobs)(tasks), axis=0)
        print(f"{name}: {default:.0%}; told the order, {told:.0%}", flush=True)


def read_real(data):
    """Yield the name and the values of each real series in the folder."""
    paths = [*data.glob("tcpd/series/*.csv"), *data.glob("returns/*.csv")]
    paths += [data / "forecast" / f"{name}.csv" for name in FORECAST]
    paths += [data / "econ" / f"{name}.csv" for name in ECONOMIC]
    for path in sorted(paths):
        table = pd.read_csv(path)
        yield path.stem, table.iloc[:2000, min(1, table.shape[1] - 1)].to_numpy()


def real(series, jobs, data):
    """Three well-known series, and real series whose rows are shuffled."""
    growth = 400 * np.log(load_us_macro()["realgdp"]).diff().dropna()
    known = {"US growth": growth, "Nile": load_nile(), "airline": load_airline()}
    for name, X in known.items():
        print(name, [select(X, seed).n_states_ for seed in range(series)])
    if data is None:
        return print("shuffled series skipped: pass --data")

    def count_shuffled(x, seed):
        return select(np.random.default_rng(seed).permutation(x), seed).n_states_

    counts = {
        name: Parallel(jobs)(delayed(count_shuffled)(x, seed) for seed in range(4))
        for name, x in read_real(data)
    }
    is_one = pd.DataFrame(counts) == 1
    print(f"shuffled: one state in {is_one.sum().sum()} of {is_one.size}")
    print({name: found for name, found in counts.items() if max(found) > 1})


def speed(series, jobs, data):
    """Seconds on 1,000 rows, beside six fits of one estimator that is robust too."""
    robust = MarkovSwitchingAR(family="auto", outliers="ignore", missing="marginalize")
    for seed in range(5):
        X, _ = make_markov_switching_ar(1000, random_state=seed)
        given = GapStateSelector(robust, random_state=seed)
        times = medians(partial(select, X, seed), partial(given.fit, X), repeats=3)
        print("{:.2f} s; the given estimator {:.2f} s".format(*times))


if __name__ == "__main__":
    run_sections(
        __doc__,
        [developed, held_out, papers, real, speed],
        series={"type": int, "default": 20},
        jobs={"type": int, "default": -1},
        data={"type": Path},
    )
