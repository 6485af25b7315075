"""The estimator that counts the states."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, MetaEstimatorMixin
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from skregime._core.base import SeriesEstimator
from skregime._core.checks import COUNT, check_inner_estimator
from skregime._core.design import check_enough_rows, check_width
from skregime._core.input.series import Series, read_series
from skregime._core.limits import MAX_STATES, check_limit
from skregime._core.parallel import (
    JOBS_CONSTRAINT,
    SEED_CONSTRAINT,
    draw_seeds,
    make_generator,
)
from skregime._core.sklearn import StrOptions
from skregime._core.storage.stored import public
from skregime._core.stream import RegimeStream
from skregime._core.typing import Array, Data, Seed
from skregime._hmm.emissions.protocols import Linear
from skregime._hmm.fit.parametrization import count_parameters
from skregime._hmm.fit.result import FitResult
from skregime._hmm.missing import find_prior
from skregime.selection._advice import advise
from skregime.selection._bootstrap import Bootstrap
from skregime.selection._candidates import (
    add_gain_curves,
    fit_candidates,
    fix_auto_arguments,
    tabulate_fits,
)
from skregime.selection._count import count_regimes, finalise_trial
from skregime.selection._reference import add_error_curves
from skregime.selection._search import Search
from skregime.selection._specifications import Specification
from skregime.switching._base import RegimeEstimator, clone_checked
from skregime.switching._forecast import Forecast
from skregime.switching._markov import MarkovSwitchingAR

# Arguments that hold one value per state, and so fix their number.
_PER_STATE = ("transition_mask", "initial", "order", "init", "min_duration")


def choose_by_gap(gap: Array, rule: str) -> int:
    """Return the number of states at the first, or the highest, peak of the gap."""
    if rule == "largest":
        return int(np.nanargmax(gap)) + 1
    return int(np.argmax(np.append(np.diff(gap) <= 0, True))) + 1


@public("skregime")
class GapStateSelector(MetaEstimatorMixin, SeriesEstimator):
    """Choose the number of states, adding one only if it gains more than chance would.

    Once fitted, it has the methods and attributes of `best_estimator_`, whose
    docstrings give their arguments and shapes.

    Parameters
    ----------
    estimator : estimator, default=None
        A `MarkovSwitchingAR`, `MixtureAR`, `ScloveSegmenter` or `ThreeStepSegmenter`.
        By default, each number of states gets the `MarkovSwitchingAR` that fits best:
        its order, trend, seasons, log transform and noise are chosen too, and become
        the arguments of `best_estimator_`. Only states that help to predict the
        following rows are then counted. With an estimator, all its states are counted,
        and a warning says if some only compensate for what it lacks. It may have
        nothing ``frozen``, and no argument with one value per state.
    max_states : int, default=6
        The largest number to try. A warning says if it is the answer.
    criterion : {"gap", "aic", "bic"}, default="gap"
        Choose by the gap between the observed and the reference curve, or by the lowest
        information criterion, which needs no simulation.
    reference : {"simulated", "bounded", "unit"}, default="simulated"
        What the gap is measured against. "simulated" is a parametric bootstrap. The
        others are the gap statistics of [1]_ and [2]_, which are far less accurate.
        They cluster random autoregressions whose roots lie within the largest fitted
        root or the unit circle. They need one channel and at least one lag, and refuse
        counts.
    rule : {"first", "largest"}, default="first"
        Choose the first peak of the gap, or the highest.
    n_jobs : int, default=None
        How many models are fitted at once. The result does not depend on it.
    random_state : int, RandomState, Generator or None, default=None
        Seeds the fits and draws; by default the seed of `estimator` does.
    verbose : int, default=0
        If positive, show progress bars.

    Attributes
    ----------
    n_states_ : int
        The chosen number.
    best_estimator_ : estimator
        The fit with that many states.
    results_ : DataFrame
        For each number of states: ``log_likelihood``, ``n_parameters``, ``aic``,
        ``bic``, the curves ``observed`` and ``reference``, and their ``gap``. By
        default the curves are the log-likelihood gained over one state, and the running
        sum of the thresholds. The simulated reference is NaN where the choice did not
        need it. With no estimator, so is the row of a number that was not tried.

        With no estimator, the search scores all rows of a cleaned series, including the
        first lags. So these criteria differ from those of the methods `aic` and `bic`.

        With no estimator, the log-likelihood can also fall as states are added. Each
        row shows the best fit that passed step 3 below, and the rows may be different
        models. If a series has two regimes, its good fits with three states split one
        regime in two and are rejected, so the fit that remains can be far worse than
        that with two. If none remains, or if it has a lower AIC than the best smaller
        model but fails the other tests of step 4, the row shows that smaller model with
        one state duplicated.

    Notes
    -----
    **The default search** tries up to 13 lags, or one more than a seasonal period of up
    to 24, and at most 8 lags that switch. It also tries Hamilton's form, and noise that
    is normal, Student-t or a mixture of up to four normals. It has five steps.

    1. Outliers are set aside, unless they come in bursts or fill over 5% of the rows.
       Uniform noise is added to rounded values such as counts. All models are scored on
       the same rows.

    2. For each number of states, two general models are fitted: one in which only the
       mean switches, and one in which everything does. Given their labels, least
       squares rates all other models by BIC, and the best are fitted in full. The noise
       distribution is chosen last.

    3. A fit is rejected if an approximate likelihood-ratio test at 0.1% can merge two
       of its states. Two states with the same transition probabilities are components
       of one regime's noise (Holzmann and Schwaiger, 2015). Two with the same
       distribution are the early and late parts of one regime.

    4. A fit must have a lower AIC than every fit with fewer regimes, and keep that
       advantage if the seasons may drift. It must then meet `criterion`.

    5. At the first number that fails, the search continues only with models whose mean
       alone switches, because distant levels may help only once each has a state.

    The resulting `best_estimator_` ignores outliers and, except in Hamilton's form,
    marginalises missing values. For rounded values it keeps the parameters that were
    fitted with the added noise.

    **With an estimator,** the number with the lowest BIC first fixes any "auto"
    argument and the outliers, so that all fits are comparable. Each fit is also tried
    from splits of the previous fit's states. If its likelihood is still lower, the
    smaller model with one state duplicated replaces it. Except for
    `ThreeStepSegmenter`, the default search runs too, to find what the estimator lacks.

    **The bootstrap** simulates series with the sequences, regressors and missing values
    of the data. The threshold is their mean gain plus three standard deviations. They
    are drawn six at a time until the result is clear, and 24 at most. None is drawn if
    the gain exceeds the penalty of BIC by 10. The default search draws them only if the
    noise is normal and the gain lies between the penalties of AIC and BIC; otherwise
    BIC decides.

    **Differences from the papers.** They do not define the observed error, so we use
    each state's squared residual, weighted by its smoothed probability. Equation 3 of
    [1]_ needs a minus sign in its bracket, and its Algorithm 3 lacks the reversed
    polynomial of Lemma 5. Our k-medoids tries every autoregression as a replacement,
    and not only those in the medoid's cluster. The radius is rounded to two decimals,
    so that curves can be reused. With no estimator, the order, log transform, trend and
    seasons come from the default search.

    References
    ----------
    .. [1] J. Ding, M. Noshad and V. Tarokh, "Data-Driven Learning of the Number of
       States in Multi-State Autoregressive Models", 2015.
    .. [2] J. Ding, M. Noshad and V. Tarokh, "Learning the Number of Autoregressive
       Mixtures in Time Series Using the Gap Statistics", 2015.

    Examples
    --------
    >>> from skregime import GapStateSelector, MarkovSwitchingAR
    >>> from skregime.datasets import make_markov_switching_ar
    >>> X, _ = make_markov_switching_ar(1000, random_state=0)
    >>> selector = GapStateSelector(random_state=0).fit(X)
    >>> selector.n_states_, selector.order_
    (3, 2)
    >>> GapStateSelector(MarkovSwitchingAR(order=2), random_state=0).fit(X).n_states_
    3
    """

    _how_to_hurry = "To shorten it, lower max_states, raise n_jobs, or use fewer rows."

    _parameter_constraints: ClassVar[dict] = {
        "estimator": [BaseEstimator, None],
        "max_states": [COUNT],
        "criterion": [StrOptions({"gap", "aic", "bic"})],
        "reference": [StrOptions({"simulated", "bounded", "unit"})],
        "rule": [StrOptions({"first", "largest"})],
        "n_jobs": JOBS_CONSTRAINT,
        "random_state": SEED_CONSTRAINT,
        "verbose": ["verbose"],
    }

    # `RegimeForecaster` sets this to the columns that the default search should take as
    # regressors. There is no `estimator` on which it could set `exog_features`.
    _exog_features: list[str] | None = None

    _why_no_states = "they would suit only one number of states"

    def __init__(
        self,
        estimator: Any = None,
        *,
        max_states: int = 6,
        criterion: str = "gap",
        reference: str = "simulated",
        rule: str = "first",
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
    ) -> None:
        self.estimator = estimator
        self.max_states = max_states
        self.criterion = criterion
        self.reference = reference
        self.rule = rule
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def __getattr__(self, name: str) -> Any:
        fitted = vars(self).get("best_estimator_")
        if fitted is None or name.startswith("_") or not name.endswith("_"):
            raise AttributeError(f"{type(self).__name__!r} has no attribute {name!r}")
        return getattr(fitted, name)

    def __setattr__(self, name: str, value: Any) -> None:
        fitted = vars(self).get("best_estimator_")
        is_shared = (
            name.endswith("_") and name not in vars(self) and hasattr(fitted, name)
        )
        if is_shared and not name.startswith("_"):
            setattr(fitted, name, value)
        else:
            super().__setattr__(name, value)

    def __dir__(self) -> list[str]:
        fitted = vars(self).get("best_estimator_")
        shared = [] if fitted is None else vars(fitted)
        return sorted({*super().__dir__(), *(n for n in shared if hasattr(self, n))})

    def set_params(self, **params: Any) -> Self:
        """Set arguments, as in scikit-learn."""
        check_inner_estimator(self, params, "MarkovSwitchingAR()")
        return super().set_params(**params)

    def _make_generator(self, template: RegimeEstimator) -> np.random.Generator:
        """Return a generator from our seed, or else from that of a fresh `template`."""
        seed = self.random_state
        return make_generator(template.random_state if seed is None else seed)

    def _make_template(self) -> RegimeEstimator:
        if self.estimator is None:
            return MarkovSwitchingAR(
                outliers="ignore",
                missing="marginalize",
                exog_features=self._exog_features,
            )
        template = clone_checked(self.estimator)
        for name in _PER_STATE:
            if np.ndim(getattr(template, name, 0)) > 0:
                raise ValueError(
                    f"The estimator's {name} is an array, which suits one number of "
                    "states only. Leave it at its default to select among several."
                )
        return template

    def _can_use_reference(self, series: Series, order: int | str) -> bool:
        """Tell whether the reference applies to a model.

        A `ValueError` is raised if it does not apply and the criterion is the gap.
        """
        n_channels = len(series.columns.channels)
        if self.reference == "simulated" or (n_channels == 1 and order != 0):
            return True
        if self.criterion == "gap":
            raise ValueError(
                f"reference={self.reference!r} covers linear autoregressions of one "
                f"channel and order 1 or more; this has {n_channels} channel(s) and "
                f"order {order}, or models counts. Use reference='simulated'."
            )
        return False

    def _fit(self, X: Data, groups: Data) -> list[Warning]:
        check_limit("max_states", self.max_states, MAX_STATES, "Try fewer states.")
        template = self._make_template()
        series = read_series(X, groups, estimator=template)
        self._can_use_reference(series, template.order)
        lags = 0 if template.order == "auto" else template.order
        check_width(lags, series.columns.for_channels([0]))
        missing = getattr(template, "missing", None)
        purpose = f"max_states={self.max_states}"
        check_enough_rows(series, lags, self.max_states, purpose, missing)
        rng = self._make_generator(template)
        if self.estimator is not None:
            estimator, result, seen = self._compare_counts(template, series, rng)
        else:
            estimator, result, seen = self._search_specifications(template, series, rng)
        estimator._store_result(result, seen)
        self.best_estimator_ = estimator
        notes = [*estimator._list_unused(), *self._list_notes(result, seen)]
        if self.estimator is not None:
            notes += advise(estimator, (result, seen), series, rng)
        return [*estimator._list_warnings(result, seen), *map(UserWarning, notes)]

    def _search_specifications(
        self, template: RegimeEstimator, series: Series, rng: np.random.Generator
    ) -> tuple[RegimeEstimator, FitResult, Series]:
        """Choose the specification of the model together with the number of states."""
        search = Search(template._draft(n_jobs=self.n_jobs), series, rng)
        is_simulated = self.reference == "simulated"
        best, self.results_ = count_regimes(
            search,
            self.max_states,
            self.criterion if is_simulated else "bic",
            Bootstrap(rng, self.n_jobs, bool(self.verbose)),
            tries_all=self.rule == "largest" or self.criterion == "aic",
            verbose=bool(self.verbose),
        )
        if is_simulated:
            self.n_states_ = best.n_states
            return finalise_trial(search, best, template)
        # The papers' references need the same specification for every number of states.
        spec = Specification(
            best.spec.preprocessing, max(best.spec.order, 1), "switching", False
        )
        template = template._draft(**spec.as_arguments(best.series, 1))
        return self._compare_counts(template, series, rng)

    def _compare_counts(
        self, template: RegimeEstimator, series: Series, rng: np.random.Generator
    ) -> tuple[RegimeEstimator, FitResult, Series]:
        """Choose among fits of one estimator with each number of states."""
        seeds = draw_seeds(rng, self.max_states)
        fixed_template, whole, series = fix_auto_arguments(template, series, seeds)
        candidates = fit_candidates(
            fixed_template, series, seeds, self.n_jobs, bool(self.verbose)
        )
        fits = [candidate.result for candidate in candidates]
        results = tabulate_fits(dict(enumerate(map(_measure, fits), 1)), len(fits))
        has_reference = self._can_use_reference(series, _count_linear_lags(fits[-1]))
        if self.reference != "simulated" and has_reference:
            models = [fit.model for fit in fits]
            is_bounded = self.reference == "bounded"
            results = add_error_curves(results, models, series, is_bounded)
        elif self.criterion == "gap":
            bootstrap = Bootstrap(rng, self.n_jobs, bool(self.verbose))
            tries_all = self.rule == "largest"
            reference = bootstrap.find_reference(results, candidates, series, tries_all)
            results = add_gain_curves(results, reference)
        else:
            results = add_gain_curves(results, {1: 0.0})

        if self.criterion == "gap":
            self.n_states_ = choose_by_gap(results["gap"].to_numpy(), self.rule)
        else:
            self.n_states_ = int(results[self.criterion].idxmin())
        chosen, result = candidates[self.n_states_ - 1]
        estimator = template._draft(
            n_states=self.n_states_, random_state=chosen.random_state
        )
        if getattr(estimator, "outliers", None) == "ignore":
            # Refit to the whole series, so that the estimator lists the same outliers
            # that it will find when it predicts.
            gaps = replace(
                result.model.gaps, ignore_outliers=True, prior=find_prior(series)
            )
            start = replace(result, model=replace(result.model, gaps=gaps))
            result = estimator._bind_fit(whole.columns)(whole, start=start)
        self.results_ = results
        return estimator, result, whole

    def _list_notes(self, result: FitResult, series: Series) -> Iterator[str]:
        if self.n_states_ == self.max_states:
            yield (
                f"The chosen number of states is max_states={self.max_states}, so more "
                "may be better. Raise max_states, or raise the order if the series "
                "needs more lags."
            )
        if self.criterion != "gap" and self.rule != "first":
            yield f"criterion={self.criterion!r} does not use rule."
        if not self._can_use_reference(series, _count_linear_lags(result)):
            yield f"criterion={self.criterion!r} does not use reference."

    def _best(self) -> RegimeEstimator:
        check_is_fitted(self)
        return self.best_estimator_

    def predict(self, X: Data, *, groups: Data = None) -> Array:
        """Return the labels of `best_estimator_`."""
        return self._best().predict(X, groups=groups)

    def predict_proba(self, X: Data, *, groups: Data = None) -> Array:
        """Return the smoothed state probabilities of `best_estimator_`."""
        return self._best().predict_proba(X, groups=groups)

    def transform(self, X: Data, *, groups: Data = None) -> Array:
        """Return the filtered state probabilities of `best_estimator_`."""
        return np.asarray(self._best().transform(X, groups=groups))

    def score_samples(self, X: Data, *, groups: Data = None) -> Array:
        """Return each row's log density under `best_estimator_`."""
        return self._best().score_samples(X, groups=groups)

    def sample_states(
        self,
        X: Data,
        n_paths: int,
        *,
        groups: Data = None,
        states: Data = None,
        random_state: Seed = None,
    ) -> Array:
        """Draw paths of states from the posterior of `best_estimator_`."""
        if random_state is None:
            random_state = self._make_generator(self._make_template())
        return self._best().sample_states(
            X, n_paths, groups=groups, states=states, random_state=random_state
        )

    def _sum_log_densities(self, X: Data, groups: Data) -> tuple[float, int]:
        return self._best()._sum_log_densities(X, groups)

    def _sum_scores(self, X: Data, groups: Data) -> tuple[float, int]:
        return self._best()._sum_scores(X, groups)

    def _count_parameters(self) -> int:
        return self._best()._count_parameters()

    def forecast(
        self, steps: int, X: Data = None, *, exog: Data = None, groups: Data = None
    ) -> Forecast:
        """Return the forecast of `best_estimator_`."""
        return self._best().forecast(steps, X, exog=exog, groups=groups)

    def rolling_forecast(self, X: Data, *, groups: Data = None) -> Forecast:
        """Return the one-step forecasts of `best_estimator_`."""
        return self._best().rolling_forecast(X, groups=groups)

    def residuals(self, X: Data, *, groups: Data = None) -> Array:
        """Return the quantile residuals of `best_estimator_`."""
        return self._best().residuals(X, groups=groups)

    def stream(self, X: Data = None, *, groups: Data = None) -> RegimeStream:
        """Return a stream of `best_estimator_`."""
        return self._best().stream(X, groups=groups)

    def sample(
        self, n_samples: int, *, random_state: Seed = None, exog: Data = None
    ) -> tuple[Array, Array]:
        """Draw a series and its states from `best_estimator_`."""
        if random_state is None:
            random_state = self._make_generator(self._make_template())
        return self._best().sample(n_samples, random_state=random_state, exog=exog)

    @available_if(lambda self: hasattr(self.estimator, "predict_next_state_proba"))
    def predict_next_state_proba(self) -> Array:
        """Return the next segment's state probabilities from `best_estimator_`."""
        return self._best().predict_next_state_proba()

    @available_if(lambda self: hasattr(self.estimator, "change_point_intervals"))
    def change_point_intervals(self, coverage: float = 0.95) -> Array:
        """Return the intervals for the changes of `best_estimator_`."""
        return self._best().change_point_intervals(coverage)

    def summary(self) -> pd.DataFrame:
        """Return the table of parameters of `best_estimator_`."""
        return self._best().summary()

    def get_feature_names_out(self, input_features: Data = None) -> Array:
        """Name the columns of `transform`."""
        return self._best().get_feature_names_out(input_features)


def _measure(fit: FitResult) -> tuple[float, int, int]:
    size = count_parameters(fit.model, fit.constraints)
    return fit.log_likelihood, size, fit.n_observed


def _count_linear_lags(fit: FitResult) -> int:
    return fit.model.order * isinstance(fit.model.emissions, Linear)
