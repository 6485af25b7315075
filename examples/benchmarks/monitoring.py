"""Measure streams, durations and fits with some states known.

Needs the `bench` extra. The section `chest` reads `--data FOLDER/chest/*.csv`, with the
columns `x,y,z,state`: Casale, Pujol and Radeva's accelerometer recordings, at UCI.
"""

from common import medians, run_sections

# isort: split
import pickle
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from skregime import LavaCat, MarkovSwitchingAR
from skregime.datasets import make_markov_switching_ar
from skregime.metrics import match_states

CHEST_RATE = 52  # rows a second


def feed(update, rows):
    for row in rows:
        update(row)


def update(data):
    """One row, against hmmlearn's score of one row."""
    from hmmlearn.hmm import GaussianHMM

    X, states = make_markov_switching_ar(2000, random_state=0)
    counts = np.random.default_rng(0).poisson(2 + 5 * states[:, None])
    gappy = np.where(np.arange(len(X))[:, None] % 2, X, np.nan)
    peer = GaussianHMM(3, implementation="scaling", random_state=0).fit(X)
    make = partial(MarkovSwitchingAR, 3, order=2, random_state=0)
    for model, seen, rows in [
        (make(), X, X),
        (make(family="student", outliers="ignore", missing="marginalize"), X, X),
        (make(min_duration=10), X, X),
        (make(order=1, form="mean"), X, X),
        (make(volatility="gjr"), X, X),
        (make(family="poisson"), counts, counts),
        (make(missing="marginalize"), X, gappy),
        (LavaCat("laplace"), states, states),
        (LavaCat(random_state=0), states, states),
    ]:
        own, other = medians(
            partial(feed, model.fit(seen).stream().update, rows),
            partial(feed, peer.score, X[:, None]),
        )
        name = " ".join(f"{model}{', half missing' * (rows is gappy)}".split())
        print(
            f"{name}: {1e6 * own / len(X):.1f} µs; hmmlearn "
            f"{1e6 * other / len(X):.0f} µs; {other / own:.1f} times"
        )


def drift(data):
    """Ten million rows, against the whole series at once."""
    X = make_markov_switching_ar(10_000_000, random_state=0)[0]
    model = MarkovSwitchingAR(3, order=2, random_state=0).fit(X[:5000])
    stream, filtered, worst = model.stream(X[:2]), model.transform(X), 0.0
    sizes = [len(pickle.dumps(stream))]
    for start in range(2, len(X), 100_000):
        found = np.array([stream.update(row) for row in X[start : start + 100_000]])
        worst = max(worst, np.abs(found - filtered[start : start + 100_000]).max())
    sizes.append(len(pickle.dumps(stream)))
    total = np.nansum(model.score_samples(X))
    means = stream.forecast(10).mean, model.forecast(10, X).mean
    print(
        f"probabilities {worst:.0e}, forecasts {np.ptp(means, axis=0).max():.0e}, "
        f"log-likelihood {abs(stream.log_likelihood / total - 1):.0e} of itself; "
        f"pickles of {sizes} bytes"
    )


def durations(data):
    """A forward-backward pass over 100,000 rows with 3 states, in plain passes."""
    make = partial(MarkovSwitchingAR.from_parameters, intercept=[0, 2, 4], covariance=1)
    jumps = (1 - np.eye(3)) / 2
    matrix = 0.9 * np.eye(3) + 0.1 * jumps
    plain = make(transition_matrix=matrix)
    for stay in 10, 100, 1000:
        learned = partial(make, transition_matrix=jumps, duration_mean=[stay] * 3)
        models = {
            "a minimum": make(transition_matrix=matrix, min_duration=stay),
            "Poisson": learned(),
            "negative binomial": learned(duration_dispersion=[0.1] * 3),
        }
        for name, model in models.items():
            X = model.sample(100_000, random_state=0)[0]
            times = medians(*(partial(own.predict_proba, X) for own in (model, plain)))
            print(f"{stay} rows, {name}: {times[0] / times[1]:.1f} ({times[0]:.3f} s)")


def chest(data):
    """Accuracy on the unlabelled rows, by the known share and the minimum duration."""
    results = []
    for path in sorted((data / "chest").glob("*.csv")):
        X = pd.read_csv(path)
        truth = X.pop("state").to_numpy() - 1  # the undocumented 0 becomes unknown
        draws = np.random.default_rng(0).random(len(X))
        for share in 0.0, 0.01, 0.1:
            known = np.where(draws < share, truth, -1)
            scored = (known < 0) & (truth >= 0)
            for least in 1, 2 * CHEST_RATE:
                model = MarkovSwitchingAR(7, min_duration=least, random_state=0)
                labels = model.set_params(tol=1e-5).fit_predict(X, states=known)
                unaided = model.predict(X)[scored]
                labels = labels[scored]
                if not share:  # the numbers are then arbitrary
                    labels = unaided = match_states(truth[scored], labels)
                hits = [np.mean(own == truth[scored]) for own in (labels, unaided)]
                results.append((path.stem, share, least, *hits))
                print(*results[-1], flush=True)
    names = ["person", "known", "min_duration", "labels_", "predict"]
    table = pd.DataFrame(results, columns=names)
    print(table.groupby(names[1:3])[names[3:]].mean().round(3))


if __name__ == "__main__":
    sections = [update, drift, durations, chest]
    run_sections(__doc__, sections, data={"type": Path})
