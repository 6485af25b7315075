"""ThreeStepSegmenter beside its paper, beside published scores, and beside its peers.

`--data` is a folder of CSV files, made from these public originals:

- tssb/: `value,state`; GitHub ermshaua/time-series-segmentation-benchmark.
- tcpd/series/: `value`, and tcpd/annotations.csv: `name,annotator,change_points`;
  GitHub alan-turing-institute/TCPD.
- mocap/: four joints and `state`; CMU subject 86, as in GitHub Lab-ANT/Time2State.
- chest/: `x,y,z,state`; Casale, Pujol and Radeva's accelerometer data at UCI.
"""

from common import medians, peak_memory, run_sections, seconds

# isort: split
import re
from functools import partial
from itertools import permutations
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from sklearn.metrics import adjusted_mutual_info_score, adjusted_rand_score
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

from skregime import MarkovSwitchingAR, ThreeStepSegmenter
from skregime.datasets import make_markov_switching_ar, make_segmented_ar
from skregime.metrics import (
    change_point_f1_score,
    covering_score,
    underfit_overfit_rates,
)
from skregime.segmentation import identify_states
from skregime.selection import sample_stable_filters

FILTERS = np.array([[0.8, -0.5], [-0.6, -0.7], [0.0, 0.6]])
PAPER = {"order": 2, "detector": "multiwindow", "clustering": "kmeans"}


def changes(states):
    return np.flatnonzero(np.diff(states)) + 1


def table_1(data):
    """Table I: Algorithm 1 on known changes; states, underfit and overfit rates."""
    published = {
        100: (8.40, 0.06, 0.76),
        300: (4.94, 0.01, 0.36),
        500: (3.92, 0.001, 0.16),
        1000: (3.10, 0.0002, 0.02),
        3000: (3.00, 0, 0),
        10_000: (3.00, 0, 0),
    }
    settings = {"order": 2, "clustering": "kmeans", "fit_intercept": False}
    for n_rows, theirs in published.items():
        rows = []
        for seed in range(50):
            states = make_segmented_ar(n_rows, random_state=seed)[1]
            x = np.random.default_rng(seed).laplace(size=n_rows)
            for t in range(2, n_rows):
                x[t] += FILTERS[states[t]] @ (x[t - 1], x[t - 2])
            found = identify_states(x, changes(states), **settings, random_state=seed)
            rates = underfit_overfit_rates([0, 1, 2, 1] * 5, found)
            rows.append((found.max() + 1, *rates))
        print(
            f"{n_rows} rows: ours {np.mean(rows, axis=0).round(4)}, published {theirs}"
        )


def squared_errors(model, coef, transition):
    orders = [list(states) for states in permutations(range(3))]
    errors = [((model.coef_[states, :, 0, 0] - coef) ** 2).sum() for states in orders]
    best = orders[np.argmin(errors)]
    moves = model.transition_matrix_[np.ix_(best, best)]
    return min(errors), ((moves - transition) ** 2).sum()


def table_2(data):
    """Table II: squared error of the coefficients and of the transitions; seconds."""
    published = {
        1000: [(0.65, 0.00021), (0.97, 0.95), (0.56, 0.71)],
        3000: [(0.55, 0.00020), (0.81, 0.69), (0.29, 0.43)],
        10_000: [(0.44, 0.00012), (0.53, 0.45), (0.16, 0.23)],
    }
    transition = 0.005 + 0.985 * np.eye(3)
    for n_rows, theirs in published.items():
        rows = []
        for seed in range(50):
            rng = np.random.default_rng(seed)
            coef = sample_stable_filters(3, 2, random_state=rng)
            X, _ = make_markov_switching_ar(
                n_rows, coef=coef, transition_matrix=transition, random_state=rng
            )
            blind = MarkovSwitchingAR.from_parameters(
                intercept=np.zeros(3),
                coef=rng.normal(size=(3, 2)),
                covariance=10,
                transition_matrix=np.full((3, 3), 1 / 3),
            ).set_params(warm_start=True, fit_intercept=False)
            steps = partial(ThreeStepSegmenter, **PAPER, n_states=3, random_state=seed)
            for model in steps(), blind, steps(refine=True):
                elapsed = seconds(model.fit, X)
                rows.append((*squared_errors(model, coef, transition), elapsed))
        means = np.reshape(rows, (50, 3, 3)).mean(axis=0).round(4)
        for name, own, other in zip(
            ["3-step", "EM", "3-step-EM"], means, theirs, strict=True
        ):
            print(f"{n_rows} rows, {name}: ours {own}, published {other}")


def simulated(data):
    """Scenario S at 3,000 rows, and stationary series."""
    series = [make_segmented_ar(random_state=seed) for seed in range(50)]
    for name, settings in ("defaults", {}), ("the paper's settings", PAPER):
        fits = [
            ThreeStepSegmenter(**settings, random_state=0).fit(X) for X, _ in series
        ]
        pairs = zip(series, fits, strict=True)
        ari = np.mean([adjusted_rand_score(s, fit.labels_) for (_, s), fit in pairs])
        right = sum(fit.n_states_ == 3 for fit in fits)
        print(f"{name}: three states in {right} of 50 (published: 29), ARI {ari:.3f}")

    grid = dict.fromkeys(["penalty", "state_penalty"], (0.25, 1, 4, 16))
    search = GridSearchCV(ThreeStepSegmenter(), grid, cv=TimeSeriesSplit(3))
    right = sum(search.fit(X).best_estimator_.n_states_ == 3 for X, _ in series[:10])
    print(f"a grid search over both penalties: three states in {right} of 10")

    rng = np.random.default_rng(0)
    for name, draw in (
        ("normal", rng.standard_normal),
        ("t(4)", partial(rng.standard_t, 4)),
    ):
        quiet = 0
        for _ in range(100):
            [coef] = sample_stable_filters(1, rng.integers(1, 5), random_state=rng)
            x = lfilter([1], [1, *-coef], draw(500 + rng.choice([300, 1000, 3000])))[
                500:
            ]
            quiet += not len(ThreeStepSegmenter().fit(x).change_points_)
        print(f"stationary AR(1 to 4), {name} noise: no change in {quiet} of 100")


def real(data):
    """Real series, with no setting. The defaults were chosen on these series."""
    if data is None:
        print("skipped: pass --data")
        return
    for folder, peers in [
        ("tssb", "covering: ClaSP .842, FLOSS .578, PELT .547; AMI: CLaP .766"),
        ("mocap", "ARI on all nine: AutoPlait .806, Time2State .753, TICC .722"),
        ("chest", "none"),
    ]:
        scores = []
        for path in sorted((data / folder).glob("*.csv")):
            X = pd.read_csv(path)
            states = X.pop("state").to_numpy()
            model = ThreeStepSegmenter().fit(X)
            scores.append(
                {
                    "covering": covering_score(
                        changes(states), model.change_points_, len(X)
                    ),
                    "ARI": adjusted_rand_score(states, model.labels_),
                    "AMI": adjusted_mutual_info_score(states, model.labels_),
                }
            )
        means = pd.DataFrame(scores).mean().round(3).to_dict()
        print(f"{folder}: {means}; peers: {peers}")

    notes, scores = pd.read_csv(data / "tcpd" / "annotations.csv", dtype=str), []
    for name, marks in notes.fillna("").groupby("name")["change_points"]:
        x = pd.read_csv(data / "tcpd" / "series" / f"{name}.csv")["value"]
        true = [[int(point) for point in re.findall(r"\d+", text)] for text in marks]
        scores.append(
            covering_score(true, ThreeStepSegmenter().fit(x).change_points_, len(x))
        )
    peers = "AMOC .721, BinSeg .672, PELT .671, no change .610"
    print(f"tcpd: covering {np.mean(scores):.3f}; peers: {peers}")


def peers(data):
    """Order 2 on 30,000 rows with 19 changes: median time, and F1 within 10 rows."""
    import fastcpd
    import ruptures

    def by_ruptures(X):
        # A grid keeps its time within reason. The cost is a sum of squares.
        search = ruptures.Pelt("ar", min_size=20, jump=10, params={"order": 2})
        return search.fit_predict(X, 4 * np.log(len(X)))[:-1]

    detectors = {
        "ours": lambda X: ThreeStepSegmenter(2).fit(X).change_points_,
        "fastcpd": lambda X: fastcpd.detect_ar(X[:, 0], order=2, cp_only=True).cp_set,
        "ruptures, every 10th row": by_ruptures,
    }
    rows = []
    for seed in range(5):
        X, states = make_segmented_ar(30_000, random_state=seed)
        for name, detect in detectors.items():
            f1 = change_point_f1_score(changes(states), detect(X), margin=10)
            rows.append((name, seconds(detect, X), f1))
    table = pd.DataFrame(rows, columns=["detector", "seconds", "F1"])
    table = table.groupby("detector").agg({"seconds": "median", "F1": "mean"})
    print(table.assign(times=table["seconds"] / table.loc["ours", "seconds"]).round(3))


def scaling(data):
    """From 100,000 to a million rows, with a change per 500 rows and with none."""
    for cycle in [0, 1, 2, 1], [0]:
        series = [
            make_segmented_ar(n, sequence=cycle * (n // 2000), random_state=0)[0]
            for n in (10**5, 10**6)
        ]
        for order in 2, "auto":
            fit = ThreeStepSegmenter(order).fit
            small, large = medians(*(partial(fit, X) for X in series), repeats=3)
            peak = peak_memory(
                "from skregime import ThreeStepSegmenter, datasets\n"
                f"X, _ = datasets.make_segmented_ar(10**6, sequence={cycle} * 500)\n"
                f"ThreeStepSegmenter({order!r}).fit(X)"
            )
            growth = f"{large:.2f} s, {large / small:.1f} times, {peak:.2f} GB"
            print(f"states {cycle}, order {order}: {growth}")


if __name__ == "__main__":
    sections = [table_1, table_2, simulated, real, peers, scaling]
    run_sections(__doc__, sections, data={"type": Path})
