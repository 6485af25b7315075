"""ThreeStepSegmenter beside its paper, beside published scores, and beside its peers.

`--data` is a folder of CSV files, made from these public originals:

- tssb/: `value,state`; GitHub ermshaua/time-series-segmentation-benchmark.
- utsa/: `value,state`; the UCR segmentation archive of Gharghabi and others, and skab/:
  eight sensors and `state`, of Katser and Kozitsin; both as in GitHub
  ermshaua/classification-label-profile.
- actrectut/: ten channels and `state`; Bulling, Blanke and Schiele, as in GitHub
  Lab-ANT/Time2State.
- tcpd/series/: `value`, and tcpd/annotations.csv: `name,annotator,change_points`;
  GitHub alan-turing-institute/TCPD.
- mocap/: four joints and `state`; CMU subject 86, as in GitHub Lab-ANT/Time2State.
- chest/: `x,y,z,state`; Casale, Pujol and Radeva's accelerometer data at UCI.
- hapt/: `x,y,z,state`, with -1 between activities; Reyes-Ortiz and others, at UCI.
- rtt/: `value,segment`; RIPE Atlas traces, as labelled in GitHub WenqinSHAO/rtt.
- ecg/: `value,state`; MIT-BIH (Moody and Mark), cut into rhythms as in the CLaP paper.

`--claspy` is the Python of an environment with claspy, which pins its own NumPy.
"""

from common import medians, peak_memory, run_sections, seconds

# isort: split
import re
import subprocess
import tempfile
import warnings
from contextlib import ExitStack
from functools import partial
from itertools import permutations
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.signal import lfilter, sawtooth, square
from sklearn.metrics import adjusted_mutual_info_score, adjusted_rand_score
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

from skregime import MarkovSwitchingAR, ThreeStepSegmenter
from skregime.datasets import make_markov_switching_ar, make_segmented_ar
from skregime.metrics import (
    change_point_f1_score,
    covering_score,
    make_log_scorer,
    underfit_overfit_rates,
)
from skregime.segmentation import identify_states
from skregime.selection import sample_stable_filters

FILTERS = np.array([[0.8, -0.5], [-0.6, -0.7], [0.0, 0.6]])
PAPER = {"order": 2, "detector": "multiwindow", "clustering": "kmeans"}


def changes(states):
    return np.flatnonzero(np.diff(states)) + 1


def table_1(data, claspy):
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


def table_2(data, claspy):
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


def simulated(data, claspy):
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
    search = GridSearchCV(
        ThreeStepSegmenter(), grid, scoring=make_log_scorer(16), cv=TimeSeriesSplit(3)
    )
    right = sum(search.fit(X).best_estimator_.n_states_ == 3 for X, _ in series[:10])
    print(f"a grid search over both penalties: three states in {right} of 10")

    rng = np.random.default_rng(0)

    def stationary(draw, n):
        [coef] = sample_stable_filters(1, rng.integers(1, 5), random_state=rng)
        return lfilter([1], [1, *-coef], draw(500 + n))[500:]

    def sine(n):
        angles = 2 * np.pi * (np.arange(n) / rng.uniform(8, 100) + rng.random())
        return rng.normal(np.sin(angles), rng.uniform(0.05, 0.5))

    heavy = partial(rng.standard_t, 4)
    for name, draw in {
        "white noise": rng.standard_normal,
        "t(4) noise": heavy,
        "a stationary AR(1 to 4)": partial(stationary, rng.standard_normal),
        "the same with t(4) noise": partial(stationary, heavy),
        "a noisy sine": sine,
        "a random walk": lambda n: rng.standard_normal(n).cumsum(),
    }.items():
        lengths = rng.choice([300, 1000, 3000], 100)
        quiet = sum(ThreeStepSegmenter().fit(draw(n)).n_states_ == 1 for n in lengths)
        print(f"{name}: no change in {quiet} of 100")


# The measures by which each collection is usually reported.
MEASURES = {
    "tssb": ["covering", "AMI"],
    "utsa": ["covering", "AMI"],
    "skab": ["AMI"],
    "tcpd": ["covering"],
    "mocap": ["ARI"],
    "actrectut": ["ARI"],
    "chest": ["ARI"],
    "hapt": ["ARI"],
    "rtt": ["covering"],
    "ecg": ["covering", "AMI"],
}


def read_collections(data):
    """Yield the collection, series, true changes and true states of each file."""
    for folder in MEASURES:
        for path in sorted((data / folder).glob("*.csv")) if folder != "tcpd" else []:
            X = pd.read_csv(path)
            states = X.pop(X.columns[-1]).to_numpy()
            yield folder, X, changes(states), states
    notes = pd.read_csv(data / "tcpd" / "annotations.csv", dtype=str)
    for name, marks in notes.fillna("").groupby("name")["change_points"]:
        x = pd.read_csv(data / "tcpd" / "series" / f"{name}.csv")["value"]
        true = [[int(point) for point in re.findall(r"\d+", text)] for text in marks]
        yield "tcpd", x, true, None


def score_labels(case, labels):
    folder, X, true, states = case
    scores = {"covering": lambda: covering_score(true, changes(labels), len(X))}
    if states is not None:
        pair = states[states >= 0], labels[states >= 0]
        scores["ARI"] = partial(adjusted_rand_score, *pair)
        scores["AMI"] = partial(adjusted_mutual_info_score, *pair)
    return [(folder, measure, scores[measure]()) for measure in MEASURES[folder]]


def score_series(case, cost, constants):
    with ExitStack() as patches:
        for name, value in constants.items():
            patches.enter_context(patch(f"skregime._changepoint.{name}", value))
        return score_labels(case, ThreeStepSegmenter(cost=cost).fit_predict(case[1]))


def score_collections(cases, cost="auto", constants=None):
    tasks = (delayed(score_series)(case, cost, constants or {}) for case in cases)
    rows = [row for own in Parallel(-1)(tasks) for row in own]
    table = pd.DataFrame(rows, columns=["collection", "measure", "score"])
    return table.groupby(["collection", "measure"], sort=False)["score"].mean()


def real(data, claspy):
    """Real series under each cost. The constants were chosen on these series."""
    if data is None:
        print("skipped: pass --data")
        return
    cases = list(read_collections(data))
    costs = "auto", "autoregressive", "level", "trend", "shape"
    print(
        pd.DataFrame({cost: score_collections(cases, cost) for cost in costs}).round(3)
    )


def left_out(data, claspy):
    """Each collection's scores, with the constants that do best on the others."""
    if data is None:
        print("skipped: pass --data")
        return
    # Each constant is moved down and up, one at a time.
    others = {
        "choice.NONPARAMETRIC_RISK": (1.0, 2.0),
        "choice.STATE_RISK": (0.0005, 0.002),
        "methods.shape.cost.PENALTY": (0.011, 0.017),
        "methods.shape.cost.REGRESSION_SHARE": (0.1, 0.3),
        "methods.shape.separation.SPLIT_KAPPA": (0.65, 0.8),
    }
    cases = list(read_collections(data))
    shipped = score_collections(cases)
    # A collection of one series should not outvote one of forty.
    weights = np.sqrt(pd.Series([case[0] for case in cases]).value_counts())
    chosen = {folder: {} for folder in MEASURES}
    for name, values in others.items():
        gains = {}
        for value in values:
            gain = score_collections(cases, constants={name: value}) - shipped
            gains[value] = gain.groupby("collection").mean()
            print(name, value, gains[value].round(3).to_dict(), flush=True)
        for folder, constants in chosen.items():
            totals = pd.DataFrame(gains).mul(weights, axis=0).drop(folder).sum()
            if totals.max() > 0:
                constants[name] = totals.idxmax()
    for folder, constants in chosen.items():
        own = [case for case in cases if case[0] == folder]
        scores = score_collections(own, constants=constants)[folder].round(3)
        print(folder, shipped[folder].round(3).to_dict(), scores.to_dict(), constants)


def measure_stability(folder, X):
    X = X.to_numpy()
    labels = ThreeStepSegmenter().fit_predict(X)
    rows = slice(len(X) // 100, None), slice(None, None, -1), slice(None, None, 2)
    fits = (ThreeStepSegmenter().fit_predict(X[kept]) for kept in rows)
    return folder, *map(adjusted_rand_score, (labels[kept] for kept in rows), fits)


def stability(data, claspy):
    """The ARI with the original answer, after a change that should not matter."""
    if data is None:
        print("skipped: pass --data")
        return
    tasks = (delayed(measure_stability)(*case[:2]) for case in read_collections(data))
    columns = ["collection", "first 1% dropped", "reversed", "every second row"]
    table = pd.DataFrame(Parallel(-1)(tasks), columns=columns).set_index("collection")
    means = table.groupby("collection", sort=False).mean()
    means.loc["all series"] = table.mean()
    print(means.round(3))


CLASP = """
import sys, time
import numpy as np
from claspy.segmentation import BinaryClaSPSegmentation

series = list(np.load(sys.argv[1]).values())
for x in series[:3]:  # compiles its kernels
    BinaryClaSPSegmentation(n_jobs=1).fit_predict(x)
start = time.perf_counter()
for x in series:
    BinaryClaSPSegmentation(n_jobs=1).fit_predict(x)
print(time.perf_counter() - start)
"""


def clasp(data, claspy):
    """The time for all TSSB series, beside claspy's BinaryClaSPSegmentation."""
    if data is None or claspy is None:
        print("skipped: pass --data and --claspy")
        return
    paths = sorted((data / "tssb").glob("*.csv"))
    series = [pd.read_csv(path)["value"].to_numpy() for path in paths]

    def fit_all():
        for x in series:
            ThreeStepSegmenter().fit(x)

    fit_all()
    with tempfile.TemporaryDirectory() as folder:
        np.savez(file := Path(folder) / "series.npz", *series)
        command = [claspy, "-c", CLASP, file]
        runs = [
            (seconds(fit_all), float(subprocess.check_output(command)))
            for _ in range(3)
        ]
    ours, theirs = np.median(runs, axis=0)
    print(f"ours {ours:.1f} s, claspy {theirs:.1f} s: {theirs / ours:.1f} times")


def false_alarms(data, claspy):
    """How often `MarkovSwitchingAR` warns of a fill code or a single extreme spike."""
    series = [(folder, X) for folder, X, _, _ in read_collections(data)]
    for folder in "returns", "forecast", "econ":
        for path in sorted((data / folder).glob("*.csv")):
            table = pd.read_csv(path).select_dtypes("number").dropna(axis=1)
            series += [(folder, x) for _, x in table.items() if x.nunique() > 20]
    rows = []
    for folder, X in series:
        model = MarkovSwitchingAR(order=0, n_init=1, max_iter=20, random_state=0)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model.fit(X)
        text = " ".join(str(warning.message) for warning in caught)
        rows.append((folder, "dwarfs" in text or "single extreme spike" in text))
    table = pd.DataFrame(rows, columns=["collection", "warns"])
    print(table.groupby("collection")["warns"].agg(["sum", "count"]))


def peers(data, claspy):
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


def make_waves(n_rows):
    angles, states = np.arange(n_rows) * 2 * np.pi / 25, np.arange(n_rows) // 1000 % 3
    x = np.choose(states, [np.sin(angles), square(angles), sawtooth(angles)])
    return np.random.default_rng(0).normal(x, 0.2)


def make_lines(n_rows):
    slopes = np.where(np.arange(n_rows) // 1000 % 2, -0.01, 0.01)
    return np.random.default_rng(0).normal(slopes.cumsum(), 0.2)


def scaling(data, claspy):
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

    for name, make in {"waves": make_waves, "lines": make_lines}.items():
        fit = ThreeStepSegmenter().fit
        small, large = medians(
            *(partial(fit, make(n)) for n in (10**5, 10**6)), repeats=3
        )
        with tempfile.TemporaryDirectory() as folder:
            np.save(file := Path(folder) / "series.npy", make(10**6))
            peak = peak_memory(
                "import numpy, skregime\n"
                f"skregime.ThreeStepSegmenter().fit(numpy.load({str(file)!r}))"
            )
        found = fit(make(10**6))
        print(
            f"{name}, by {found.cost_}, {len(found.change_points_)} changes of 999: "
            f"{large:.2f} s, {large / small:.1f} times, {peak:.2f} GB"
        )


if __name__ == "__main__":
    sections = [table_1, table_2, simulated, real, left_out, stability]
    sections += [false_alarms, peers, clasp, scaling]
    run_sections(__doc__, sections, data={"type": Path}, claspy={"type": Path})
