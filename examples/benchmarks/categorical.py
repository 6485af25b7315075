"""LavaCat: parameter error, held-out prediction, speed, memory and Monte Carlo noise.

`--data` is a folder with `categorical/`, made from R packages: brand_cracker.csv and
brand_yogurt.csv (Ecdat; Jain, Vilcassim and Chintagunta, 1994), infant_sleep.csv
(astsa), wood_pewee.csv (march), old_faithful.csv (MASS), alofi_rain.csv (markovchain).

`particles` pins an old NumPy but runs on a new one: `pip install --no-deps particles`.
"""

from common import medians, run_sections

# isort: split
import tracemalloc
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import expit
from scipy.stats import norm
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score

from skregime import LavaCat
from skregime._kernels.latent.observations import Gaussian, Softmax
from skregime.categorical._filter import Window, run_filter
from skregime.categorical._lamore import find_start, fit_latent
from skregime.categorical._latent import Latent, Process, draw_codes
from skregime.categorical._normal_filter import run_normal_filter
from skregime.categorical._settings import Settings
from skregime.datasets import make_lavacat

METHODS = ["bpem", "baseline", "amore", "lamore"]
N_SERIES = 30
BEST = {"method": "laplace", "lags": "auto", "noise": "estimate"}


def simulate(n_rows, n_latent, seed):
    """Draw persistence on [0, 0.9] and a latent mean on [-1, 1], then a series."""
    rng = np.random.default_rng([n_rows, n_latent, seed])
    phi = rng.uniform(0, 0.9, n_latent)
    intercept = (1 - phi) * rng.uniform(-1, 1, n_latent)
    X, path = make_lavacat(n_rows, coef=phi, intercept=intercept, random_state=rng)
    return X, path + rng.standard_normal(path.shape), np.append(intercept, phi)


def exact_fit(labels):
    """Maximise the likelihood of a binary series, integrated on a grid."""
    standard = np.linspace(-5, 5, 61)

    def loss(parameters):
        mean, phi = parameters
        grid = standard / np.sqrt(1 - phi**2)
        moves = norm.pdf(grid - phi * grid[:, None])
        moves /= moves.sum(axis=1, keepdims=True)
        by_label = expit(mean + grid), expit(-mean - grid)
        proba, total = norm.pdf(standard) / norm.pdf(standard).sum(), 0.0
        for label in labels:
            proba = proba * by_label[label]
            total -= np.log(evidence := proba.sum())
            proba = proba @ moves / evidence
        return total

    bounds = [(-8, 8), (-0.98, 0.98)]
    fits = [minimize(loss, [0, phi], bounds=bounds) for phi in (0.1, 0.8)]
    mean, phi = min(fits, key=lambda fit: fit.fun).x
    return np.array([(1 - phi) * mean, phi])


def fit_labels(X, n_latent, method):
    model = LavaCat(
        method, coef_structure="diagonal", categories=[np.arange(n_latent + 1)]
    )
    model.set_params(random_state=0).fit(X)
    return np.append(model.intercept_, model.coef_.diagonal())


def fit_gaussian(Y, n_latent, method):
    problem = Gaussian(Y, 1.0), np.array([0, len(Y)])
    settings = Settings(method, noise=np.eye(n_latent), is_diagonal=True)
    start = find_start(*problem, settings, 0)
    latent, _, _ = fit_latent(start, *problem, settings, np.random.default_rng(0))
    return np.append(latent.intercept, latent.coef.diagonal())


def parameters(data):
    """The summed squared error of intercepts and dynamics, over 30 series."""
    cases = [("2 categories", 1), ("3 categories", 2), ("Gaussian", 2)]
    for (name, n_latent), n_rows in product(cases, (50, 100, 300, 1000)):
        rows = []
        for seed in range(N_SERIES):
            X, Y, truth = simulate(n_rows, n_latent, seed)
            fit, series = (fit_gaussian, Y) if name == "Gaussian" else (fit_labels, X)
            found = {method: fit(series, n_latent, method) for method in METHODS}
            if n_latent == 1:
                found["exact"] = exact_fit(X[:, 0])
            rows.append(
                {key: ((value - truth) ** 2).sum() for key, value in found.items()}
            )
        means = pd.DataFrame(rows).mean().round(4).to_dict()
        print(f"{name}, {n_rows} rows: {means}", flush=True)


def by_lavacat(codes, groups, train, **settings):
    model = LavaCat(**settings, categories=[np.unique(codes)], random_state=0)
    return model.fit(codes[train], groups=groups[train]).predict_proba(
        codes, groups=groups
    )


def lagged(codes, groups, lag):
    return pd.Series(codes).groupby(groups).shift(lag, fill_value=-1).to_numpy()


def by_markov_chain(codes, groups, train):
    before = lagged(codes, groups, 1)
    counts = np.full((codes.max() + 2, codes.max() + 1), 0.5)
    np.add.at(counts, (before[train], codes[train]), 1)
    return (counts / counts.sum(axis=1, keepdims=True))[before]


def lag_indicators(codes, groups):
    return np.hstack(
        [np.eye(codes.max() + 2)[lagged(codes, groups, lag)] for lag in (1, 2)]
    )


def by_logistic(codes, groups, train):
    lags = lag_indicators(codes, groups)
    return (
        LogisticRegression(max_iter=1000)
        .fit(lags[train], codes[train])
        .predict_proba(lags)
    )


def by_loyalty(codes, groups, train):
    """Add to the lags each label's loyalty: the log of its recent share."""
    labels = np.eye(codes.max() + 1)[codes]
    shares = np.empty(labels.shape)
    for t in range(len(codes)):
        is_first = t == 0 or groups[t] != groups[t - 1]
        shares[t] = (
            labels[train].mean(axis=0)
            if is_first
            else 0.9 * shares[t - 1] + 0.1 * labels[t - 1]
        )
    X = np.hstack([lag_indicators(codes, groups), np.log(shares + 0.01)])
    return (
        LogisticRegression(max_iter=1000).fit(X[train], codes[train]).predict_proba(X)
    )


def by_hidden_markov(codes, groups, train):
    """Choose among 2 to 6 states, with three starts each, by BIC."""
    from hmmlearn.hmm import CategoricalHMM

    X, lengths = codes[train, None], np.bincount(groups[train])
    priors = {"transmat_prior": 1.1, "emissionprob_prior": 1.1, "startprob_prior": 1.1}
    fits = [
        CategoricalHMM(
            k, **priors, n_iter=200, random_state=seed, implementation="scaling"
        ).fit(X, lengths)
        for k, seed in product(range(2, 7), range(3))
    ]
    model, proba = min(fits, key=lambda fit: fit.bic(X, lengths)), []
    for t, code in enumerate(codes):
        if t == 0 or groups[t] != groups[t - 1]:
            states = model.startprob_
        proba.append(states @ model.emissionprob_)
        states = (
            states * model.emissionprob_[:, code] @ model.transmat_ / proba[-1][code]
        )
    return np.array(proba)


def prediction(data):
    """Log loss and one-against-rest AUROC on the last fifth of each sequence."""
    if data is None:
        print("skipped: pass --data")
        return
    models = {
        "LavaCat": by_lavacat,
        "noise estimated": lambda *given: by_lavacat(*given, noise="estimate"),
        "laplace": lambda *given: by_lavacat(*given, **BEST),
        "loyalty": by_loyalty,
        "Markov chain": by_markov_chain,
        "logistic": by_logistic,
        "hidden Markov": by_hidden_markov,
    }
    for name, column, ids in [
        ("brand_cracker", "choice", ["id"]),
        ("brand_yogurt", "choice", ["id"]),
        ("infant_sleep", "state", ["group", "infant"]),
        ("wood_pewee", "phrase", ["all"]),
        ("old_faithful", "long", ["all"]),
        ("alofi_rain", "rain", ["all"]),
    ]:
        frame = pd.read_csv(data / "categorical" / f"{name}.csv").dropna(subset=column)
        sequences = frame.assign(all=0).groupby(ids, sort=False)[column]
        codes = pd.factorize(frame[column], sort=True)[0]
        groups = sequences.ngroup().to_numpy()
        train = (sequences.cumcount() < 4 * sequences.transform("size") // 5).to_numpy()
        truth, scores = codes[~train], []
        for label, model in models.items():
            proba = model(codes, groups, train)[~train]
            loss = -np.log(proba[np.arange(len(truth)), truth]).mean()
            area = np.mean([roc_auc_score(truth == k, proba[:, k]) for k in set(truth)])
            scores.append(f"{label} {loss:.3f} / {area:.3f}")
        if offers := list(frame.filter(regex=r"^(price|disp|feat)\.")):
            X, model = frame[[column, *offers]], LavaCat(**BEST, exog_features=offers)
            model.fit(X[train], groups=groups[train])
            loss = -model.score(X, groups=groups, sample_weight=~train)
            scores.append(f"laplace with prices {loss:.3f}")
        print(f"{name}: {'; '.join(scores)}", flush=True)


def laplace_speed(data):
    """The time of a fit to the cracker purchases, with the noise estimated."""
    if data is None:
        print("skipped: pass --data")
        return
    frame = pd.read_csv(data / "categorical" / "brand_cracker.csv")
    models = [
        LavaCat(method, noise="estimate", random_state=0)
        for method in ("lamore", "laplace")
    ]
    fits = (
        partial(own.fit, frame["choice"], groups=frame["id"])
        for own in [*models, LavaCat(**BEST)]
    )
    lamore, laplace, automatic = medians(*fits, repeats=3)
    print(
        f"lamore {lamore:.2f} s, laplace {laplace:.2f} s, auto lags {automatic:.2f} s"
    )


def laplace_error(data):
    """The log-likelihood per row, less that of 100,000 particles, on 500 rows."""
    for n_latent, (phi, variance) in product(
        (1, 3, 9), [(0.8, 1), (0.98, 0.4), (0.5, 25)]
    ):
        identity = np.eye(n_latent)
        latent = Latent(
            np.zeros(n_latent), phi * identity, np.sqrt(variance) * identity
        )
        rng, edges = np.random.default_rng(0), np.array([0, n_latent])
        given = (
            Softmax(draw_codes(latent.draw(500, rng), edges, rng), edges),
            np.array([0, 500]),
        )
        exact = run_filter(Window(latent, 100_000), *given).log_evidence
        errors = [
            (
                run_normal_filter(Process.of(latent), *given, points)[0].log_evidence
                - exact
            ).mean()
            for points in (1, 4)
        ]
        print(
            f"{n_latent + 1} categories, persistence {phi}, noise {variance}: "
            f"in fit {errors[0]:.4f}, in score {errors[1]:.4f}"
        )


def laplace_coverage(data):
    """How often 95% intervals hold the truth, in 200 series of 1,000 rows."""
    hits = []
    for seed in range(200):
        rng = np.random.default_rng(seed)
        path = Latent(np.array([0.5, -0.5]), np.diag([0.8, 0.6]), np.eye(2)).draw(
            1000, rng
        )
        price = rng.normal(size=(1000, 1))
        codes = draw_codes(path + price * [-1, 0.5], np.array([0, 2]), rng)
        model = LavaCat("laplace", exog_features=[1]).fit(
            np.hstack([codes, price - price.mean()])
        )
        shift = price.mean() * np.array([-1, 0.5])
        truth = [*([0.2, 0.4] * np.add([0.5, -0.5], shift)), 0.8, 0, 0, 0.6, -1, 0.5]
        table = model.summary()
        hits.append((table["lower"] < truth) & (truth < table["upper"]))
    print(pd.DataFrame(hits).mean().to_string())


def speed(data):
    """Particle steps per second on 1,000 binary rows, with 1,000 particles."""
    import particles
    from particles import distributions, state_space_models

    class Binary(state_space_models.StateSpaceModel):
        def PX0(self):
            return distributions.Normal(scale=1 / 0.6)

        def PX(self, t, xp):
            return distributions.Normal(loc=0.8 * xp)

        def PY(self, t, xp, x):
            return distributions.Binomial(n=1, p=expit(-x))

    X, found = make_lavacat(1000, random_state=0)[0], {}

    def ours():
        window = Window(Latent(np.zeros(1), np.array([[0.8]]), np.eye(1)), 1000)
        filtered = run_filter(window, Softmax(X, np.array([0, 1])), np.array([0, 1000]))
        found["ours"] = filtered.log_evidence.sum()

    def theirs():
        model = state_space_models.Bootstrap(ssm=Binary(), data=X[:, 0])
        run = particles.SMC(fk=model, N=1000, resampling="systematic", collect="off")
        run.run()
        found["particles"] = run.logLt

    own, other = medians(ours, theirs)
    print(
        f"ours {1 / own:.1f} million, theirs {1 / other:.1f}: {other / own:.1f} times"
    )
    print("log-likelihoods:", pd.Series(found).round(2).to_dict())


def memory(data):
    """The peak memory of a fit, beyond that of the process."""
    LavaCat(max_iter=1).fit([0, 1, 1])
    for n_rows, n_particles in product((1000, 20_000), (500, 2000)):
        X = make_lavacat(n_rows, random_state=0)[0]
        tracemalloc.start()
        LavaCat(n_particles=n_particles, max_iter=1, random_state=0).fit(X)
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        print(f"{n_rows} rows, {n_particles} particles: {peak:.1f} MB")


def noise(data):
    """The Monte Carlo deviation of `score` on 500 rows, over 30 seeds of the filter."""
    for n_latent in 1, 3:
        X = make_lavacat(500, coef=[0.8] * n_latent, random_state=0)[0]
        latent = Latent(np.zeros(n_latent), 0.8 * np.eye(n_latent), np.eye(n_latent))
        given = Softmax(X, np.array([0, n_latent])), np.array([0, 500])
        runs = [run_filter(Window(latent, 2000, seed), *given) for seed in range(30)]
        deviation = np.std([run.log_evidence.mean() for run in runs])
        print(f"{n_latent + 1} categories: {deviation:.5f}")


if __name__ == "__main__":
    sections = [parameters, prediction, speed, memory, noise]
    sections += [laplace_speed, laplace_error, laplace_coverage]
    run_sections(__doc__, sections, data={"type": Path})
