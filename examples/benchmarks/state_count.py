"""How often each criterion finds the true number of states.

The scenarios are those of Ding, Noshad and Tarokh's two papers of 2015: M for their
Markov-switching paper, X for their mixture paper. The control has one state.
"""

from common import medians, run_sections, seconds

# isort: split
from typing import NamedTuple

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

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


def draw_blocks(coef, rng):
    x = rng.standard_normal(1400)
    for t in range(1, len(x)):
        x[t] += coef[t // 200, 0] * x[t - 1]
    return x[:, None]


def simulate(name, seed):
    """Return a series, the estimator to fit, and the most states to try."""
    order, n_states, radius, _ = SCENARIOS[name]
    rng = np.random.default_rng([list(SCENARIOS).index(name), seed])
    while True:
        coef = sample_stable_filters(n_states, order, radius=radius, random_state=rng)
        if name == "X3":
            X = draw_blocks(coef, rng)
        elif name[0] == "X":
            weights = [0.4, 0.6] if name == "X2" else None
            try:
                X = make_mixture_ar(1400, coef=coef, weights=weights, random_state=rng)[
                    0
                ]
            except ValueError:  # it exploded
                continue
        else:
            intercept = rng.uniform(-4, 4, n_states) * (1 - coef.sum(axis=1))
            X = make_markov_switching_ar(
                coef=coef, intercept=intercept, random_state=rng
            )[0]
        if np.abs(X).max() < 1e6:
            break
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


def shares(choose, series, jobs):
    table = {}
    for name, scenario in SCENARIOS.items():
        found = Parallel(jobs)(delayed(choose)(name, seed) for seed in range(series))
        table[name] = (pd.DataFrame(found) == scenario.n_states).mean()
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
        [accuracy, readings, speed],
        series={"type": int, "default": 100},
        jobs={"type": int, "default": -1},
    )
