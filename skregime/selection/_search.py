"""The default search for the best specification with a given number of states."""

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
from skregime.selection._preprocessing import let_seasons_drift, make_versions
from skregime.selection._specifications import (
    MAX_SWITCHING_ORDER,
    Specification,
    can_skip_gaps,
    find_max_order,
    rate_specifications,
)
from skregime.selection._trial import Trial, choose_trial, score_rows
from skregime.switching._base import RegimeEstimator

# A fit stops once an iteration adds less than this to its log-likelihood.
_PRECISION = 0.02
_MAX_ITER = 200

# Each fit from scratch has this many starts, besides those that split a state.
_N_STARTS = 4

# The search alternates between labels and specifications at most this many times, which
# is nearly always enough to converge.
_MAX_ROUNDS = 2

_MAX_COMPONENTS = 4


def _list_new_labellings(
    trials: list[Trial], best: Trial, used: list[Trial]
) -> list[Trial]:
    """Return the best fit and its closest rival, unless their labels have been used.

    A fit with the right labels and a poor specification can tie with a wrong one.
    """
    close = best.bic + np.log(best.n_rows)
    rival = choose_trial(
        trial
        for trial in trials
        if trial.bic < close and not np.array_equal(trial.labels, best.labels)
    )
    return [
        trial
        for trial in filter(None, [best, rival])
        if not any(np.array_equal(trial.labels, source.labels) for source in used)
    ]


class Search:
    """Fits candidate models to one series, and keeps a list of the fits.

    A few general specifications are fitted from scratch, to label the rows. Least
    squares on those labels then suggests better specifications, whose fits start from
    the labels. The noise distribution is chosen last.
    """

    def __init__(
        self, template: RegimeEstimator, series: Series, rng: np.random.Generator
    ) -> None:
        # Both map each preprocessing to a series. Only `versions` has jitter added and
        # outliers removed.
        self.original, self.versions = make_versions(series, rng)
        self.max_order = find_max_order(self.versions[max(self.versions)])
        self.trials: list[Trial] = []
        self.template = template._draft(
            outliers="keep",
            tol=_PRECISION / len(series.table),
            max_iter=_MAX_ITER,
            random_state=draw_seeds(rng, 1)[0],
        )

    def _fit(
        self,
        spec: Specification,
        n_states: int,
        source: Trial | None = None,
        smaller: Trial | None = None,
        series: Series | None = None,
        **arguments: Any,
    ) -> Trial:
        """Fit a specification, from the labels of `source` or else from scratch.

        Further starts come from splitting each state of `smaller`.
        """
        checkpoint()
        series = series or self.versions[spec.preprocessing]
        estimator = self.template._draft(
            **spec.as_arguments(series, n_states),
            missing="skip" if can_skip_gaps(series, spec.order) else "marginalize",
            n_init=_N_STARTS,
        )
        if source is not None:
            arguments["init"] = series.layout.restore(source.labels)
        fit = estimator._draft(**arguments)._bind_fit(series.columns)
        result = fit(series, smaller=smaller and smaller.result.model)
        fallback = source.log_densities if source and spec.lags == "demeaned" else None
        log_densities = score_rows(result.model, series, fallback)
        return Trial(spec, Candidate(estimator, result), series, log_densities)

    def _try(self, spec: Specification, n_states: int, **options: Any) -> Trial | None:
        """Return a fit, or None if it is degenerate or the series has too few rows."""
        try:
            trial = self._fit(spec, n_states, **options)
        except ValueError:
            return None
        if not np.isfinite(trial.bic) or has_spurious_component(trial.result):
            return None
        if trial.series is self.versions[spec.preprocessing]:
            self.trials.append(trial)
        return trial

    def _suggest(self, labels: Array, n_states: int) -> list[Specification]:
        """Return the best specifications for some labels, with and without logarithms.

        The second best overall is included if it is close.
        """
        ratings = sorted(
            rating
            for preprocessing, series in self.versions.items()
            for rating in rate_specifications(
                preprocessing, series, labels, n_states, self.max_order
            )
        )
        close = ratings[0][0] + np.log(len(labels))
        by_scale = {spec.preprocessing.is_log: spec for _, spec in reversed(ratings)}
        specs = [spec for bic, spec in ratings[:2] if bic < close]
        return list(dict.fromkeys([*specs, *by_scale.values()]))

    def refine(self, starts: Iterable[Trial | None]) -> Trial | None:
        """Return the best of some fits and of those that their labels suggest."""
        sources = [start for start in starts if start and start.has_only_regimes]
        trials = list(sources)
        for _ in range(_MAX_ROUNDS):
            for source in sorted(sources, key=lambda trial: trial.bic):
                tried = {t.spec for t in trials if t.bic <= source.bic}
                specs = self._suggest(source.labels, source.n_states)
                fits = (
                    self._try(spec, source.n_states, source=source)
                    for spec in specs
                    if spec not in tried
                )
                trials += filter(None, fits)
            if (best := choose_trial(trials)) is None:
                return None
            if not (sources := _list_new_labellings(trials, best, sources)):
                break
        assert best is not None
        if best.normality.is_normal:
            return best
        # Other noise may reverse the choice for or against logarithms, so try both.
        is_log = best.spec.preprocessing.is_log
        other = choose_trial(t for t in trials if t.spec.preprocessing.is_log != is_log)
        return choose_trial(map(self._choose_noise, filter(None, [best, other])))

    def _choose_noise(self, trial: Trial) -> Trial | None:
        """Return the best of a fit and its variants with Student-t or mixture noise."""
        spec = trial.spec
        trials: list[Trial | None] = [trial]
        if trial.normality.has_heavy_tails and not spec.preprocessing.is_log:
            student = spec._replace(is_student=True)
            trials.append(self._try(student, trial.n_states, source=trial))
        to_beat = min(trial.bic for trial in filter(None, trials))
        for count in range(2, _MAX_COMPONENTS + 1):
            mixed = spec._replace(n_components=count)
            trials.append(last := self._try(mixed, trial.n_states, source=trial))
            if last is None or last.bic >= to_beat:
                break
            to_beat = last.bic
        return choose_trial(trials)

    def fit_one_state(self) -> Trial:
        """Return the best fit with one state, or raise if none can be fitted."""
        plain = self._fit(Specification(next(iter(self.versions))), 1)
        return self.refine([plain]) or plain

    def fit_levels(self, n_states: int, parent: Trial, **options: Any) -> list[Trial]:
        """Return fits from scratch whose states differ only in their level."""
        first = parent.spec.preprocessing
        # With one state, lags may have imitated a trend or seasons, so include both. A
        # trend may in turn have imitated a level shift, so also try without it.
        if parent.n_states == 1:
            first = max(key for key in self.versions if key.is_log == first.is_log)
        choices = dict.fromkeys([first, first._replace(has_trend=False)])
        fits = []
        for spec in map(Specification, choices):
            can_split = spec == parent.spec._replace(is_pooled=True)
            can_split &= n_states == parent.n_states + 1
            smaller = parent if can_split else None
            fits.append(self._try(spec, n_states, smaller=smaller, **options))
        return sorted(filter(None, fits), key=lambda trial: trial.bic)

    def _fit_dynamics(self, n_states: int, parent: Trial) -> Trial | None:
        """Return a fit from scratch whose states differ in everything."""
        last = parent.spec
        # Coefficients of opposite sign cancel in a fit with one state, so its order may
        # be too low.
        least = min(2 if parent.n_states == 1 else 1, self.max_order)
        order = min(max(last.order, least), MAX_SWITCHING_ORDER)
        spec = Specification(last.preprocessing, order, "switching", is_pooled=False)
        can_split = (
            last.is_normal and last.lags != "demeaned" and last.order == spec.order
        )
        can_split &= n_states == parent.n_states + 1
        return self._try(spec, n_states, smaller=parent if can_split else None)

    def fit_states(
        self, n_states: int, parent: Trial, levels: list[Trial]
    ) -> Trial | None:
        """Return the best fit with more states than `parent`, all of them regimes."""
        best = self.refine([*levels, self._fit_dynamics(n_states, parent)])
        if parent.spec.is_normal or (best and best.bic < parent.bic):
            return best
        # Those fits began with normal noise, so the new state may only have modelled
        # skew or heavy tails. Try again with the parent's noise distribution.
        lags = "shared" if parent.spec.lags == "demeaned" else parent.spec.lags
        non_normal = parent.spec._replace(lags=lags, is_pooled=False)
        return choose_trial([best, self._try(non_normal, n_states)])

    def is_matched_by_fewer(self, larger: Trial) -> bool:
        """Tell whether some fit with fewer regimes has an AIC at least as low.

        A fit that fails `are_regimes` has at least one regime fewer than it has states.
        """
        return any(
            trial.aic <= larger.aic
            and not trial.result.collapsed
            and trial.n_states - (not trial.has_only_regimes) < larger.n_states
            for trial in self.trials
        )

    def is_drifting_season(self, larger: Trial, best: Trial) -> bool:
        """Tell whether `larger` loses its advantage if the seasons may change slowly.

        A fixed seasonal pattern fits the middle years of a changing one best, and those
        years could be mistaken for a regime of low variance.
        """
        if not larger.spec.preprocessing.has_seasons:
            return False
        series = let_seasons_drift(larger.series)

        def refit(trial: Trial) -> Trial | None:
            spec = trial.spec._replace(preprocessing=larger.spec.preprocessing)
            # Mixture noise may also have compensated for the fixed pattern.
            fits = (
                self._try(option, trial.n_states, source=trial, series=series)
                for option in dict.fromkeys([spec, spec._replace(n_components=1)])
            )
            return min(
                filter(None, fits), key=attrgetter("corrected_bic"), default=None
            )

        if (fewer := refit(best)) is None or fewer.aic >= best.aic:
            return False
        more = refit(larger)
        if more is None or not more.has_only_regimes:
            return True
        return more.corrected_bic >= fewer.corrected_bic

    def refit_with_fewer(self, trial: Trial, smaller: Trial) -> Trial | None:
        """Fit the specification of `trial` from the labels of `smaller`."""
        return self._try(trial.spec, smaller.n_states, source=smaller)

    def count_parameters(self, trial: Trial, n_states: int) -> int:
        """Return how many parameters a trial's specification has with `n_states`."""
        arguments = trial.spec.as_arguments(trial.series, n_states)
        estimator = trial.candidate.estimator._draft(**arguments)
        [constraints] = estimator._list_options(trial.series.columns)
        model = HMM(make_chain(constraints), make_emissions(constraints))
        return count_parameters(model, constraints) + trial.spec.preprocessing.is_log
