"""A warning for when an estimator's extra states compensate for misspecification."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from skregime._core.design import usable_rows
from skregime._core.input.series import Series
from skregime._hmm.fit.criteria import compare_by_bic
from skregime._hmm.fit.result import FitResult
from skregime.selection._count import count_regimes
from skregime.selection._preprocessing import has_many_ties
from skregime.selection._search import Search
from skregime.selection._trial import Trial
from skregime.switching._base import RegimeEstimator
from skregime.switching._markov import MarkovSwitchingAR

# The arguments that may be suggested, each with the value that turns it off.
_DEFAULTS: dict[str, Any] = {
    "trend": False,
    "seasonal": None,
    "family": "gaussian",
    "n_components": 1,
    "form": "intercept",
}


def _list_suggestions(
    estimator: RegimeEstimator, smaller: Trial, order: int
) -> dict[str, Any]:
    """Return the arguments that `smaller` uses and the estimator does not."""
    arguments = smaller.spec.as_arguments(smaller.series, smaller.n_states)
    suggestions = {"order": arguments["order"]} if arguments["order"] > order else {}
    for name, plain in _DEFAULTS.items():
        is_lacking = np.array_equal(vars(estimator).get(name, "absent"), plain)
        if is_lacking and arguments[name] != plain:
            suggestions[name] = arguments[name]
    if "form" in suggestions:
        suggestions |= {
            "order": arguments["order"],
            "switching": arguments["switching"],
        }
    return suggestions


def _find_count_family(series: Series) -> str | None:
    """Return the family that suits a series of counts, or None for other data."""
    values = series.values[~np.isnan(series.values)]
    if not has_many_ties(series) or (values < 0).any() or (values % 1).any():
        return None
    return "bernoulli" if values.max() == 1 else "negative-binomial"


def advise(
    estimator: RegimeEstimator,
    fit: tuple[FitResult, Series],
    series: Series,
    rng: np.random.Generator,
) -> Iterator[str]:
    """Yield a warning if other arguments give a lower BIC with fewer states.

    The default search suggests the arguments, and a fit of the estimator confirms them.
    """
    result = fit[0]
    n_states = result.model.n_states
    if n_states == 1 or "family" not in vars(estimator):
        return
    try:
        search = Search(MarkovSwitchingAR(), series, rng)
        smaller = count_regimes(search, n_states, "bic")[0]
    except ValueError:  # as for more channels than a full covariance allows
        return
    if smaller.n_states == n_states:
        return
    suggestions = _list_suggestions(estimator, smaller, result.model.order)
    is_continuous = vars(estimator)["family"] in ("gaussian", "student", "auto")
    if count_family := is_continuous and _find_count_family(series):
        suggestions.pop("n_components", None)
        suggestions["family"] = count_family
    if not suggestions:
        return
    try:
        draft = estimator._draft(n_states=smaller.n_states, **suggestions)
        improved = draft._fit_afresh(series)
    except ValueError:  # a suggestion conflicts with the other arguments
        return
    order = max(result.model.order, improved[0].model.order)
    common = usable_rows(series, order, result.constraints.missing)
    # For count data the advice is given untested, since a density on tied values is
    # unbounded and cannot be compared with a probability mass function.
    if count_family or compare_by_bic(*improved, common) < compare_by_bic(*fit, common):
        arguments = ", ".join(f"{key}={value!r}" for key, value in suggestions.items())
        yield (
            f"The {n_states} states partly make up for what the estimator lacks: with "
            f"{arguments}, a model with {smaller.n_states} state(s) would fit better. "
            "Set those arguments, or give no estimator and let the selector choose."
        )
