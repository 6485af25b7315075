"""Whether a given estimator's extra states only make up for what it lacks."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from skregime._core.design import usable_rows
from skregime._core.input.series import Series
from skregime._hmm.fit.criteria import compare_by_bic
from skregime._hmm.fit.result import FitResult
from skregime.selection._count import count_regimes
from skregime.selection._search import Search
from skregime.selection._trial import Trial
from skregime.selection._views import is_coarse
from skregime.switching._base import RegimeEstimator
from skregime.switching._markov import MarkovSwitchingAR

# The arguments that can cure an estimator, with the values that offer nothing.
_PLAIN: dict[str, Any] = {
    "trend": False,
    "seasonal": None,
    "family": "gaussian",
    "n_components": 1,
    "form": "intercept",
}


def _list_cures(estimator: RegimeEstimator, rival: Trial, order: int) -> dict[str, Any]:
    """Return the arguments by which a rival has something that the estimator lacks."""
    arguments = rival.form.as_arguments(rival.series, rival.n_states)
    cures = {"order": arguments["order"]} if arguments["order"] > order else {}
    for name, plain in _PLAIN.items():
        is_lacking = np.array_equal(vars(estimator).get(name, "absent"), plain)
        if is_lacking and arguments[name] != plain:
            cures[name] = arguments[name]
    if "form" in cures:
        cures |= {"order": arguments["order"], "switching": arguments["switching"]}
    return cures


def advise(
    estimator: RegimeEstimator,
    fit: tuple[FitResult, Series],
    series: Series,
    rng: np.random.Generator,
) -> Iterator[str]:
    """Yield the arguments that let fewer states do better by BIC, if there are any.

    The default search suggests them, and a fit of the estimator confirms them.
    """
    result = fit[0]
    n_states = result.model.n_states
    if n_states == 1 or "family" not in vars(estimator):
        return
    try:
        search = Search(MarkovSwitchingAR(), series, rng)
        rival = count_regimes(search, n_states, "bic")[0]
    except ValueError:  # as for more channels than a full covariance allows
        return
    if rival.n_states == n_states:
        return
    cures = _list_cures(estimator, rival, result.model.order)
    values = series.values[~np.isnan(series.values)]
    is_counted = is_coarse(series) and (values >= 0).all() and not (values % 1).any()
    is_counted &= vars(estimator).get("family") in ("gaussian", "student", "auto")
    if is_counted:
        cures.pop("n_components", None)
        cures["family"] = "bernoulli" if values.max() == 1 else "negative-binomial"
    if not cures:
        return
    try:
        cured = estimator._draft(n_states=rival.n_states, **cures)._fit_afresh(series)
    except ValueError:  # the cure does not go with the other arguments
        return
    order = max(result.model.order, cured[0].model.order)
    common = usable_rows(series, order, result.constraints.missing)
    # A density on tied values has no bound, so it does not compare with probabilities.
    if is_counted or compare_by_bic(*cured, common) < compare_by_bic(*fit, common):
        arguments = ", ".join(f"{name}={value!r}" for name, value in cures.items())
        yield (
            f"The {n_states} states partly make up for what the estimator "
            f"lacks: with {arguments}, {rival.n_states} would fit better. Set that, or "
            "give no estimator and let the selector choose."
        )
