"""The default search: the best form of a Markov-switching model with so many states."""

from collections.abc import Iterable
from operator import attrgetter
from typing import Any

import numpy as np

from skregime._core.input.series import Series
from skregime._core.parallel import checkpoint, draw_seeds
from skregime._core.typing import Array
from skregime._hmm.chain import make_chain
from skregime._hmm.emissions import make_emissions
from skregime._hmm.fit.parametrization import count_parameters
from skregime._hmm.model import HMM
from skregime.selection._candidates import Candidate
from skregime.selection._checks import has_spurious_component
from skregime.selection._forms import (
    MAX_SWITCHING_ORDER,
    Form,
    can_skip_gaps,
    find_max_order,
    rate_forms,
)
from skregime.selection._trial import Trial, choose, score_rows
from skregime.selection._views import let_seasons_drift, make_views
from skregime.switching._base import RegimeEstimator

# A candidate's fit stops once a round adds less than this to its log-likelihood.
_PRECISION = 0.02
_MAX_ITER = 200

# Each fit from scratch has this many starts, besides those that split a state.
_N_STARTS = 4

# Labels and forms nearly always agree within this many rounds.
_MAX_ROUNDS = 2

_MAX_COMPONENTS = 4


class Search:
    """Fits candidates to one series.

    A few general forms are fitted from scratch, to label the rows. The labels then
    suggest the form, which is fitted from them. The noise gets its shape last.
    """

    def __init__(
        self, template: RegimeEstimator, series: Series, rng: np.random.Generator
    ) -> None:
        self.exact, self.views = make_views(series, rng)
        self.max_order = find_max_order(self.views[max(self.views)])
        self.trials: list[Trial] = []
        self.template = template._draft(
            outliers="keep",
            tol=_PRECISION / len(series.table),
            max_iter=_MAX_ITER,
            random_state=draw_seeds(rng, 1)[0],
        )

    def _fit(
        self,
        form: Form,
        n_states: int,
        source: Trial | None = None,
        smaller: Trial | None = None,
        series: Series | None = None,
        **arguments: Any,
    ) -> Trial:
        """Fit a form, from the labels of `source` or else from scratch."""
        checkpoint()
        series = series or self.views[form.view]
        estimator = self.template._draft(
            **form.as_arguments(series, n_states),
            missing="skip" if can_skip_gaps(series, form.order) else "marginalize",
            n_init=_N_STARTS,
        )
        if source is not None:
            arguments["init"] = series.layout.restore(source.labels)
        fit = estimator._draft(**arguments)._bind_fit(series.columns)
        result = fit(series, smaller=smaller and smaller.result.model)
        fallback = source.evidence if source and form.lags == "demeaned" else None
        evidence = score_rows(result.model, series, fallback)
        return Trial(form, Candidate(estimator, result), series, evidence)

    def _try(self, form: Form, n_states: int, **options: Any) -> Trial | None:
        """Return a fit, unless the series is too short or too wide for it."""
        try:
            trial = self._fit(form, n_states, **options)
        except ValueError:
            return None
        if not np.isfinite(trial.bic) or has_spurious_component(trial.result):
            return None
        if trial.series is self.views[form.view]:
            self.trials.append(trial)
        return trial

    def _suggest(self, labels: Array, n_states: int) -> list[Form]:
        """Return the best form for some labels on each scale, and a close second."""
        ratings = sorted(
            rating
            for view, series in self.views.items()
            for rating in rate_forms(view, series, labels, n_states, self.max_order)
        )
        close = ratings[0][0] + np.log(len(labels))
        by_scale = {form.view.is_log: form for _, form in reversed(ratings)}
        forms = [form for bic, form in ratings[:2] if bic < close]
        return list(dict.fromkeys([*forms, *by_scale.values()]))

    def refine(self, seeds: Iterable[Trial | None]) -> Trial | None:
        """Return the best of some fits, and of the forms that their labels suggest."""
        sources = [seed for seed in seeds if seed and seed.is_eligible]
        trials = list(sources)
        for _ in range(_MAX_ROUNDS):
            for source in sorted(sources, key=lambda trial: trial.bic):
                tried = {t.form for t in trials if t.bic <= source.bic}
                forms = self._suggest(source.labels, source.n_states)
                fits = (
                    self._try(form, source.n_states, source=source)
                    for form in forms
                    if form not in tried
                )
                trials += filter(None, fits)
            if (best := choose(trials)) is None:
                return None
            if any(np.array_equal(best.labels, source.labels) for source in sources):
                break
            sources = [best]
        assert best is not None
        if best.residual_shape.is_normal:
            return best
        # With noise of the right shape, the other scale may be the better one.
        other = choose(t for t in trials if t.form.view.is_log != best.form.view.is_log)
        return choose(map(self._shape_noise, filter(None, [best, other])))

    def _shape_noise(self, trial: Trial) -> Trial | None:
        """Return a fit with Student's noise or with components, if that is better."""
        form = trial.form
        trials: list[Trial | None] = [trial]
        if trial.residual_shape.has_heavy_tails and not form.view.is_log:
            student = form._replace(is_student=True)
            trials.append(self._try(student, trial.n_states, source=trial))
        to_beat = min(trial.bic for trial in filter(None, trials))
        for count in range(2, _MAX_COMPONENTS + 1):
            mixed = form._replace(n_components=count)
            trials.append(last := self._try(mixed, trial.n_states, source=trial))
            if last is None or last.bic >= to_beat:
                break
            to_beat = last.bic
        return choose(trials)

    def fit_one_state(self) -> Trial:
        """Return the best fit with one state. A series that has none is refused."""
        plain = self._fit(Form(next(iter(self.views))), 1)
        return self.refine([plain]) or plain

    def fit_levels(self, n_states: int, parent: Trial, **options: Any) -> list[Trial]:
        """Return fits from scratch whose states differ only in their level."""
        view = parent.form.view
        # With one state, lags may have stood in for the trend or the seasons. And a
        # trend may have stood in for a step.
        if parent.n_states == 1:
            view = max(other for other in self.views if other.is_log == view.is_log)
        views = [view, view._replace(has_trend=False)] if view.has_trend else [view]
        fits = []
        for form in map(Form, views):
            can_split = form == parent.form._replace(is_pooled=True)
            can_split &= n_states == parent.n_states + 1
            smaller = parent if can_split else None
            fits.append(self._try(form, n_states, smaller=smaller, **options))
        return sorted(filter(None, fits), key=lambda trial: trial.bic)

    def _fit_dynamics(self, n_states: int, parent: Trial) -> Trial | None:
        """Return a fit from scratch whose states differ in everything."""
        last = parent.form
        # Opposite coefficients cancel in one state, so its order may be too low.
        least = min(2 if parent.n_states == 1 else 1, self.max_order)
        order = min(max(last.order, least), MAX_SWITCHING_ORDER)
        form = Form(last.view, order, "switching", is_pooled=False)
        can_split = (
            last.is_normal and last.lags != "demeaned" and last.order == form.order
        )
        can_split &= n_states == parent.n_states + 1
        return self._try(form, n_states, smaller=parent if can_split else None)

    def fit_states(
        self, n_states: int, parent: Trial, levels: list[Trial]
    ) -> Trial | None:
        """Return the best fit with more states than `parent`, all of them regimes."""
        best = self.refine([*levels, self._fit_dynamics(n_states, parent)])
        if parent.form.is_normal or (best and best.bic < parent.bic):
            return best
        # With normal noise, the new state may have gone to the noise's shape.
        lags = "shared" if parent.form.lags == "demeaned" else parent.form.lags
        shaped = parent.form._replace(lags=lags, is_pooled=False)
        return choose([best, self._try(shaped, n_states)])

    def is_explained(self, rival: Trial) -> bool:
        """Tell whether some fit with fewer regimes predicts as well, by AIC.

        A fit that is not eligible has at least one regime fewer than it has states.
        """
        return any(
            trial.aic <= rival.aic
            and not trial.result.collapsed
            and trial.n_states - (not trial.is_eligible) < rival.n_states
            for trial in self.trials
        )

    def is_drifting_season(self, rival: Trial, best: Trial) -> bool:
        """Tell whether a rival's advantage goes once the seasons may change slowly.

        A fixed pattern fits the middle years of a changing one best, and those years
        would pass for a calm regime.
        """
        if not rival.form.view.has_seasons:
            return False
        series = let_seasons_drift(rival.series)

        def refit(trial: Trial) -> Trial | None:
            form = trial.form._replace(view=rival.form.view)
            # Components, too, may only have made up for the fixed pattern.
            fits = (
                self._try(option, trial.n_states, source=trial, series=series)
                for option in dict.fromkeys([form, form._replace(n_components=1)])
            )
            return min(
                filter(None, fits), key=attrgetter("corrected_bic"), default=None
            )

        if (fewer := refit(best)) is None or fewer.aic >= best.aic:
            return False
        more = refit(rival)
        if more is None or not more.is_eligible:
            return True
        return more.corrected_bic >= fewer.corrected_bic

    def drop_state(self, trial: Trial, smaller: Trial) -> Trial | None:
        """Return the form of a trial with the states of a smaller one."""
        return self._try(trial.form, smaller.n_states, source=smaller)

    def count_parameters(self, trial: Trial, n_states: int) -> int:
        """Return how many parameters a trial's form has with more states."""
        arguments = trial.form.as_arguments(trial.series, n_states)
        estimator = trial.candidate.estimator._draft(**arguments)
        [constraints] = estimator._list_options(trial.series.columns)
        model = HMM(make_chain(constraints), make_emissions(constraints))
        return count_parameters(model, constraints) + trial.form.view.is_log
