"""How often each criterion finds the true number of states.

The scenarios are those of Ding, Noshad and Tarokh's two papers of 2015: M for their
Markov-switching paper, X for their mixture paper. The control has one state.
"""

from common import medians, run_sections, seconds

# isort: split
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.signal import lfilter

from skregime import GapStateSelector, MarkovSwitchingAR, MixtureAR
from skregime.datasets import make_markov_switching_ar, make_mixture_ar
from skregime.selection import reference_curve, sample_stable_filters


class Scenario(NamedTuple):
    order: int
    n_states: int
    radius: float
    published: tuple  # the papers' shares: bounded gap, unit gap, AIC, BIC


SCENARIOS = {
    "M1": Scenario(4, 3, 1.0, (0.96, 0.74, 0.63, 0.00)),
    "M2": Scenario(1, 4, 0.8, (0.92, 0.17, 0.06, 0.00)),
    "M3": Scenario(2, 2, 0.6, (1.00, 0.12, 0.45, 0.32)),
    "X1": Scenario(2, 4, 1.0, (None, 0.92, 0.09, 0.00)),
    "X2": Scenario(4, 2, 1.0, (None, 0.97, 0.61, 0.71)),
    "X3": Scenario(1, 7, 1.0, (None, 0.46, 0.00, 0.00)),
    "control": Scenario(2, 1, 1.0, (None,) * 4),
}
AVERAGED = ["M1", "M2", "M3", "X1", "X2"]
STAY = 0.98

# Degrees of freedom, intercepts, deviations, and the share of values shifted by 8.
NOISY = {
    "one regime, t(3)": (3, [0], [1], 0),
    "one regime, t(5)": (5, [0], [1], 0),
    "one regime, 1% outliers": (None, [0], [1], 0.01),
    "two levels, t(4)": (4, [0, 3], [1, 1], 0),
    "two variances": (None, [0, 0], [1, 2], 0),
}


def draw_blocks(coef, rng):
    x = rng.standard_normal(1400)
    for t in range(1, len(x)):
        x[t] += coef[t // 200, 0] * x[t - 1]
    return x[:, None]


def draw_scenario(name, seed):
    """Return a series and the parameters behind it."""
    order, n_states, radius, _ = SCENARIOS[name]
    rng = np.random.default_rng([list(SCENARIOS).index(name), seed])
    while True:
        coef = sample_stable_filters(n_states, order, radius=radius, random_state=rng)
        intercept, weights = np.zeros(n_states), [0.4, 0.6] if name == "X2" else None
        if name == "X3":
            X = draw_blocks(coef, rng)
        elif name[0] == "X":
            try:
                X, _ = make_mixture_ar(
                    1400, coef=coef, weights=weights, random_state=rng
                )
            except ValueError:  # it exploded
                continue
        else:
            intercept = rng.uniform(-4, 4, n_states) * (1 - coef.sum(axis=1))
            X = make_markov_switching_ar(
                coef=coef, intercept=intercept, random_state=rng
            )[0]
        if np.abs(X).max() < 1e6:
            return X, {"intercept": intercept, "coef": coef}, weights


def simulate(name, seed):
    """Return a series, the estimator to fit, and the most states to try."""
    X, order = draw_scenario(name, seed)[0], SCENARIOS[name].order
    if name[0] == "X":
        return X, MixtureAR(order=order, fit_intercept=False, switching=("coef",)), 7
    return X, MarkovSwitchingAR(order=order), 6


def peaks(gap):
    first = np.argmax(np.append(np.diff(gap) <= 0, True))
    return {"first": first + 1, "largest": np.argmax(gap) + 1}


def choices(name, seed):
    X, estimator, max_states = simulate(name, seed)
    selector = GapStateSelector(estimator, max_states=max_states, random_state=seed)
    found = {"simulated": selector.fit(X).n_states_}
    # The same seed gives the same candidates, whatever the reference.
    results = selector.set_params(reference="bounded").fit(X).results_
    found |= results[["aic", "bic"]].idxmin().to_dict()
    unit = reference_curve(estimator.order, max_states) - results["observed"]
    for reference, gap in ("bounded", results["gap"]), ("unit", unit):
        found |= {f"{reference}, {rule}": n for rule, n in peaks(gap).items()}
    return found


def other_choices(name, seed):
    """Fit as the papers do, and read their prediction error in four ways."""
    X, estimator, max_states = simulate(name, seed)
    order, errors = estimator.order, []
    start = {"init": "windows", "n_init": 1} if name[0] != "X" else {"init": "random"}
    estimator.set_params(**start, tol=1e-5, random_state=seed)
    lags = np.hstack([X[order - lag : -lag] for lag in range(1, order + 1)])
    for n_states in range(1, max_states + 1):
        model = estimator.set_params(n_states=n_states).fit(X)
        residuals = X[order:] - model.intercept_.T - lags @ model.coef_[:, :, 0, 0].T
        squares = residuals**2
        predicted = model.transform(X)[order - 1 : -1] @ model.transition_matrix_
        errors.append(
            {
                "weighted": (model.predict_proba(X)[order:] * squares)
                .sum(axis=1)
                .mean(),
                "decoded": squares[
                    np.arange(len(squares)), model.labels_[order:]
                ].mean(),
                "smallest": squares.min(axis=1).mean(),
                "one-step": ((predicted * residuals).sum(axis=1) ** 2).mean(),
            }
        )
    roots = [np.roots([1, *-coef]) for coef in model.coef_[:, :, 0, 0]]
    radius = 1.0 if name[0] == "X" else min(round(np.abs(roots).max(), 2), 1.0)
    reference = reference_curve(order, max_states, radius=radius)
    return {
        f"{reading}, {rule}": n
        for reading, error in pd.DataFrame(errors).items()
        for rule, n in peaks(reference - np.log(error)).items()
    }


def auto_choices(name, seed):
    X, estimator, max_states = simulate(name, seed)
    estimator.set_params(family="auto")
    selector = GapStateSelector(estimator, max_states=max_states, random_state=seed)
    return {"family='auto'": selector.fit(X).n_states_}


def told_the_truth(name, seed):
    """Test the true model against the nearest with one state fewer, at the 2% level.

    By the Neyman-Pearson lemma no test of that level sees the last state more often.
    """
    X, parameters, weights = draw_scenario(name, seed)
    n_states = SCENARIOS[name].n_states
    if name[0] == "X":
        weights = weights or np.full(n_states, 1 / n_states)
        truth = MixtureAR.from_parameters(**parameters, covariance=1, weights=weights)
    else:
        stay = STAY * np.eye(n_states) + (1 - STAY) / (n_states - 1) * (
            1 - np.eye(n_states)
        )
        truth = MarkovSwitchingAR.from_parameters(
            **parameters, covariance=1, transition_matrix=stay
        )
    rival = simulate(name, seed)[1].set_params(n_states=n_states - 1, random_state=seed)
    try:
        rival.fit(truth.sample(20_000, random_state=seed)[0])
        draws = [rival.sample(len(X), random_state=draw)[0] for draw in range(99)]
        ratios = [truth.score(own) - rival.score(own) for own in (X, *draws)]
    except ValueError:  # a longer series exploded, so the states are far apart
        return {"told the truth": n_states}
    return {"told the truth": n_states - (ratios[0] <= sorted(ratios[1:])[-2])}


def draw_noisy(name, seed):
    """Return 1,000 rows at order 1, and their number of regimes."""
    rng = np.random.default_rng([100 + list(NOISY).index(name), seed])
    df, levels, deviations, share = NOISY[name]
    states = np.cumsum(rng.random(1000) > STAY) % len(levels)
    noise = rng.standard_t(df, 1000) if df else rng.standard_normal(1000)
    driven = np.take(levels, states) + np.take(deviations, states) * noise
    x = lfilter([1], [1, -rng.uniform(0, 0.8)], driven)
    rows = rng.choice(1000, int(1000 * share), replace=False)
    x[rows] += 8 * rng.choice([-1, 1], len(rows))
    return x, len(levels)


def is_right(name, seed, estimator):
    x, n_states = draw_noisy(name, seed)
    return GapStateSelector(estimator, random_state=seed).fit(x).n_states_ == n_states


def noise(series, jobs):
    """The default selector under heavy tails and outliers, beside a Gaussian one."""
    for name in NOISY:
        default, gaussian = (
            np.mean(
                Parallel(jobs)(
                    delayed(is_right)(name, seed, own) for seed in range(count)
                )
            )
            for own, count in [(None, series), (MarkovSwitchingAR(), series // 5)]
        )
        print(
            f"{name}: {default:.0%}; Gaussian, on a fifth as many: {gaussian:.0%}",
            flush=True,
        )


def draws_advice(name, seed):
    X, estimator, _ = simulate(name, seed)
    estimator.set_params(n_states=max(SCENARIOS[name].n_states, 2), random_state=seed)
    with warnings.catch_warnings(record=True, action="always") as caught:
        estimator.fit(X)
    return any(own.category is UserWarning for own in caught)


def false_alarms(series, jobs):
    """How often the papers' clean series draw a warning about their data."""
    tasks = [(name, seed) for name in SCENARIOS for seed in range(series)]
    found = Parallel(jobs)(delayed(draws_advice)(*task) for task in tasks)
    print(f"{sum(found)} of {len(found)}")


def auto_family(series, jobs):
    """The share of right answers if the family is chosen too, and the most possible."""
    for choose in auto_choices, told_the_truth:
        print(shares(choose, series, jobs, AVERAGED).round(3).to_string())


def shares(choose, series, jobs, names=SCENARIOS):
    table = {}
    for name in names:
        found = Parallel(jobs)(delayed(choose)(name, seed) for seed in range(series))
        table[name] = (pd.DataFrame(found) == SCENARIOS[name].n_states).mean()
        print(name, table[name].round(2).to_dict(), flush=True)
    table = pd.DataFrame(table)
    return table.assign(mean=table[AVERAGED].mean(axis=1))


def accuracy(series, jobs):
    """The share of right answers."""
    table = shares(choices, series, jobs)
    for i, row in enumerate(["bounded", "unit", "aic", "bic"]):
        published = {name: case.published[i] for name, case in SCENARIOS.items()}
        table.loc[f"papers' {row}"] = pd.Series(published, dtype=float)
    print(table.round(3).to_string())


def readings(series, jobs):
    """An attempt at the papers' tables, with their starts and other readings."""
    print(shares(other_choices, series, jobs).round(2).to_string())


def speed(series, jobs):
    """A default selection beside one three-state fit of statsmodels."""
    from statsmodels.tsa.api import MarkovRegression

    for seed in range(3):
        x = make_markov_switching_ar(1000, random_state=seed)[0][:, 0]
        selector = GapStateSelector(MarkovSwitchingAR(order=2), random_state=0)
        [own] = medians(lambda selector=selector, x=x: selector.fit(x), repeats=3)
        lags = np.column_stack([x[1:-1], x[:-2]])
        other = seconds(
            MarkovRegression(x[2:], 3, exog=lags, switching_variance=True).fit
        )
        print(f"{own:.2f} s, {selector.n_states_} states; statsmodels {other:.1f} s")


if __name__ == "__main__":
    run_sections(
        __doc__,
        [accuracy, auto_family, noise, false_alarms, readings, speed],
        series={"type": int, "default": 100},
        jobs={"type": int, "default": -1},
    )
