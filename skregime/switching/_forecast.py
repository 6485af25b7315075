"""The forecast that users hold."""

from collections.abc import Sequence
from copy import copy
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from skregime._core.checks import as_floats, check_count
from skregime._core.input.labels import restore_labels
from skregime._core.input.layout import check_aligned
from skregime._core.input.series import Columns, read_future
from skregime._core.limits import MAX_STEPS, check_limit
from skregime._core.parallel import make_generator
from skregime._core.storage.stored import Stored, public
from skregime._core.time.continuation import continue_index
from skregime._core.typing import Array, Data, Seed
from skregime._hmm.emissions.noise import NOISES
from skregime._hmm.fit.result import FittedModel
from skregime._hmm.forecast.blocks import predict_ahead
from skregime._hmm.forecast.horizon import Horizon, make_horizon
from skregime._hmm.forecast.marginals import Marginals, load_distribution
from skregime._hmm.forecast.mixture import Mixture
from skregime._hmm.forecast.origin import Origin
from skregime._hmm.forecast.predict import predict_sums
from skregime._hmm.forecast.simulate import simulate
from skregime.switching._time import get_timeline


def check_finite(values: Array, what: str) -> None:
    """Refuse the overflow that an explosive model runs into."""
    if not np.isfinite(values).all():
        raise ValueError(
            f"The {what} overflows, because the model is explosive. Ask for fewer "
            "steps, or difference the series before fitting."
        )


def plan_forecast(
    fitted: FittedModel, origin: Origin | None, steps: Any, exog: Data
) -> tuple[Horizon, dict]:
    """Check a request for a forecast; return its rows and how their index continues."""
    columns = fitted.columns
    timeline = get_timeline(columns)
    count = timeline.count_steps(steps)
    check_limit("steps", count, MAX_STEPS, "Forecast fewer steps.")
    if origin is None:
        raise ValueError(
            "There is nothing to forecast from. Pass X, whose last sequence has at "
            f"least {max(fitted.model.order, 1)} complete row(s) in a run."
        )
    future = read_future(exog, count, columns)
    end = timeline.fill_future(future, origin.end, steps)
    if exog is not None:
        check_aligned(exog, continue_index(end, count), "exog")
    return make_horizon(fitted.model, origin, future, columns), end


def predict_mixture(horizon: Horizon, n_sums: int = 0) -> Mixture | Marginals:
    """Return the distribution of each row or running sum, unless it overflows."""
    with np.errstate(over="ignore", invalid="ignore"):
        mixture = predict_sums(horizon, n_sums) if n_sums else predict_ahead(horizon)
        variances = mixture.variance()
        # A channel of labels has no variance in any row.
        check_finite(
            variances[:, ~np.isnan(variances[0])]
            if mixture.list_label_proba()
            else variances,
            "forecast",
        )
    return mixture


@public("skregime")
class Forecast(Stored):
    """The distribution of the next rows of a series, as returned by `forecast`.

    `rolling_forecast` returns one too, in which each row is a step of its own.
    The parameters of the model are taken as known. The constructor is private.

    Attributes
    ----------
    mean : ndarray of shape (steps, n_channels)
        The mean. It is exact, except after the first step for counts with lags, and for
        GARCH with a switching mean. For an angle it is the circular mean, and for
        labels NaN.
    variance : ndarray of shape (steps, n_channels)
        The variance, likewise. An angle has the circular variance, from 0 to 1.
    state_proba : ndarray of shape (steps, n_states)
        The probability of each state.
    category_proba : list of ndarray of shape (steps, n_labels)
        For each column of labels, the probability of each of its `categories_`.

    Examples
    --------
    >>> from skregime import MarkovSwitchingAR
    >>> model = MarkovSwitchingAR.from_parameters(
    ...     intercept=[0, 2], coef=[[0.5], [-0.3]], covariance=[1, 0.25],
    ...     transition_matrix=[[0.9, 0.1], [0.2, 0.8]], initial=[1, 0])
    >>> model.forecast(2, [0.0, 1.0]).to_frame().round(4)
         mean  variance  state_0  state_1
    2  0.6200    1.0546     0.90     0.10
    3  0.5052    1.3816     0.83     0.17
    """

    _n_sums = 0  # how often the rows have been added up
    _index: pd.Index | None = None  # of a rolling forecast

    def __init__(self, horizon: Horizon, end: dict, columns: Columns) -> None:
        self._describe(predict_mixture(horizon), horizon.transitions.shape[1], columns)
        self._horizon = horizon.to_dict()
        self._end = end

    @classmethod
    def _of_seen_rows(
        cls,
        mixture: Mixture | Marginals,
        n_states: int,
        columns: Columns,
        index: pd.Index,
    ) -> "Forecast":
        """Return the forecast of rows that are each one step ahead."""
        forecast = object.__new__(cls)
        forecast._describe(mixture, n_states, columns)
        forecast._index = index
        return forecast

    def _set_mixture(self, mixture: Mixture | Marginals) -> None:
        self.mean = mixture.mean()
        self.variance = mixture.variance()
        # Plain values, so that a pickled forecast names no private class.
        self._mixture = mixture.to_dict()

    def _describe(
        self, mixture: Mixture | Marginals, n_states: int, columns: Columns
    ) -> None:
        self._set_mixture(mixture)
        by_state = mixture.weights.reshape(len(self.mean), -1, n_states)
        self.state_proba = by_state.sum(axis=1)
        self._columns = dict(vars(columns))

    def _get_horizon(self, method: str) -> Horizon:
        if self._index is not None:
            raise ValueError(
                f"{method} needs a path of future rows, but each row of a rolling "
                "forecast starts from the observed ones. Use forecast(steps, X)."
            )
        return Horizon.from_dict(self._horizon)

    def _get_index(self) -> pd.Index:
        if self._index is not None:
            return self._index
        return continue_index(self._end, len(self.mean))

    @property
    def _is_discrete(self) -> bool:
        # Sums of counts are kept as a mixture of normals.
        described = self._horizon["emissions"] if self._n_sums else self._mixture
        return "family" in described and NOISES[described["family"]].is_discrete

    @property
    def category_proba(self) -> list[Array]:
        """The probability of each label in each step, for each column of labels."""
        return [
            proba.copy()
            for proba in load_distribution(self._mixture).list_label_proba()
        ]

    @property
    def _labels(self) -> dict[int, list]:
        """The labels of each channel that has some."""
        columns = Columns(**self._columns)
        return {
            columns.channels.index(i): labels for i, labels in columns.labels.items()
        }

    def __repr__(self) -> str:
        return f"Forecast\n{self.to_frame()}"

    def quantile(self, q: float | Sequence[float]) -> Array:
        """Return quantiles of each step's mixture distribution.

        Parameters
        ----------
        q : float or array-like of shape (n_quantiles,)
            Levels strictly between 0 and 1.

        Returns
        -------
        quantiles : ndarray of shape (steps, d) or (n_quantiles, steps, d)
            For normal noise, exact while there are at most 256 paths of states; after
            that, paths that end alike are merged. For other families and for GARCH,
            exact where the past is known, and else from a simulation with a fixed seed.
        """
        levels = np.asarray(q, dtype=float)
        if not ((levels > 0) & (levels < 1)).all():
            raise ValueError(f"q must lie strictly between 0 and 1, got {q!r}.")
        quantiles = list(map(load_distribution(self._mixture).quantile, levels.ravel()))
        shaped = np.reshape(quantiles, levels.shape + self.mean.shape)
        return shaped.round() if self._is_discrete else shaped

    def cdf(self, values: Data) -> Array:
        """Return the probability of a value up to the given one, in each step.

        Parameters
        ----------
        values : float or array-like of shape (steps, n_channels)
            One value for all, or one for each. With one channel, ``(steps,)`` will do.

        Returns
        -------
        proba : ndarray of shape (steps, n_channels)
            From each channel's own distribution.

        Examples
        --------
        >>> from skregime import MarkovSwitchingAR
        >>> model = MarkovSwitchingAR.from_parameters(
        ...     intercept=[0], covariance=1, transition_matrix=[[1]])
        >>> model.forecast(2, [0.0]).cdf([0, 1.96]).round(3).ravel()
        array([0.5  , 0.975])
        """
        points = as_floats(values, "values")
        shape = self.mean.shape
        check_aligned(values, self._get_index(), "values")
        if points.ndim == 1 and shape[1] == 1:
            points = points[:, None]
        if points.ndim and points.shape != shape:
            raise ValueError(
                f"values must be one number or have the shape {shape}, with a row for "
                f"each step; got {np.shape(values)}."
            )
        if self._is_discrete:  # with a continuity correction for sums
            points = np.floor(points) + 0.5 * bool(self._n_sums)
        return load_distribution(self._mixture).cdf(np.broadcast_to(points, shape))

    def expected_shortfall(self, q: float | Sequence[float]) -> Array:
        """Return the mean below the `q` quantile, in each step.

        Like the quantile it is on the scale of the series, so a loss is negative.

        Parameters
        ----------
        q : float or array-like of shape (n_quantiles,)
            Levels strictly between 0 and 1, such as 0.025.

        Returns
        -------
        shortfall : ndarray of shape (steps, d) or (n_quantiles, steps, d)
            The mean of all quantiles up to `q`, which also defines it for counts.

        Examples
        --------
        >>> from skregime import MarkovSwitchingAR
        >>> model = MarkovSwitchingAR.from_parameters(
        ...     intercept=[0], covariance=1, transition_matrix=[[1]])
        >>> model.forecast(1, [0.0]).expected_shortfall(0.025).round(3)
        array([[-2.338]])
        """
        quantiles = self.quantile(q)
        by_level = quantiles.reshape(-1, *self.mean.shape)
        deficits = list(map(load_distribution(self._mixture).mean_deficit, by_level))
        levels = np.asarray(q, float)[..., None, None]
        return quantiles - np.reshape(deficits, quantiles.shape) / levels

    def interval(self, coverage: float = 0.9) -> tuple[Array, Array]:
        """Return a prediction interval with equal tails.

        Parameters
        ----------
        coverage : float, default=0.9
            The probability inside the interval.

        Returns
        -------
        lower, upper : ndarray of shape (steps, n_channels)
            Its ends.
        """
        if not isinstance(coverage, Real) or not 0 < coverage < 1:
            raise ValueError(
                f"coverage must lie strictly between 0 and 1, got {coverage!r}."
            )
        return self.quantile((1 - coverage) / 2), self.quantile((1 + coverage) / 2)

    def sample(self, n_paths: int, *, random_state: Seed = None) -> Array:
        """Draw whole future paths.

        Parameters
        ----------
        n_paths : int
            How many.
        random_state : int, RandomState, Generator or None, default=None
            Pass an int for repeatable draws.

        Returns
        -------
        paths : ndarray of shape (n_paths, steps, n_channels)
            The draws. They are objects if some column has labels that are no numbers.
        """
        horizon = self._get_horizon("sample")
        rng = make_generator(random_state)
        paths = simulate(horizon, check_count(n_paths, "n_paths"), rng)[0]
        paths = horizon.emissions.noise.to_data_scale(paths)
        for _ in range(self._n_sums):
            paths = paths.cumsum(axis=1)
        return restore_labels(paths, self._labels)

    def cumulative(self) -> "Forecast":
        """Return the forecast of running sums, as for a differenced series or returns.

        It allows for the dependence between steps, which adding up quantiles or
        variances would not. For the series' level, add its last value.

        Returns
        -------
        forecast : Forecast
            Step h is the sum of steps 1 to h. For normal noise it is as exact as this
            forecast; for other families and GARCH its quantiles are simulated.

        Examples
        --------
        >>> from skregime import MarkovSwitchingAR
        >>> model = MarkovSwitchingAR.from_parameters(
        ...     intercept=[1], coef=[[0.5]], covariance=1, transition_matrix=[[1]])
        >>> sums = model.forecast(2, [2.0, 2.0]).cumulative()
        >>> sums.mean.ravel(), sums.variance.ravel()
        (array([2., 4.]), array([1.  , 3.25]))
        """
        kinds = {kind for kind, _ in self._mixture.get("channels", [])}
        if kinds - {"numbers"}:
            raise ValueError(
                "Labels and angles cannot be added up. For the other columns, add up "
                "the paths of sample(n_paths)."
            )
        sums = copy(self)
        sums._n_sums = self._n_sums + 1
        sums._set_mixture(
            predict_mixture(self._get_horizon("cumulative"), sums._n_sums)
        )
        sums.state_proba = self.state_proba.copy()
        return sums

    def to_frame(self, coverage: float | None = None) -> pd.DataFrame:
        """Return the forecast as a table whose index continues the series'.

        Parameters
        ----------
        coverage : float, default=None
            If given, add the ends of that interval as ``lower`` and ``upper``.

        Returns
        -------
        frame : DataFrame
            The columns ``mean``, ``variance``, ``state_0`` and so on. With several
            channels each name has its channel in front, as in ``gdp_mean``. A
            channel of labels has a column for each instead, such as ``proba_wet``.
        """
        parts = {"mean": self.mean, "variance": self.variance}
        if coverage is not None:
            parts["lower"], parts["upper"] = self.interval(coverage)
        names = Columns(**self._columns).channel_names
        prefixes = [f"{name}_" for name in names] if names[1:] else [""]
        labels = self._labels
        label_proba = iter(self.category_proba)
        columns: dict[str, Array] = {}
        for channel, prefix in enumerate(prefixes):
            if channel in labels:
                pairs = zip(labels[channel], next(label_proba).T, strict=True)
                columns |= {f"{prefix}proba_{label}": proba for label, proba in pairs}
            else:
                columns |= {
                    prefix + name: part[:, channel] for name, part in parts.items()
                }
        states = {f"state_{k}": proba for k, proba in enumerate(self.state_proba.T)}
        return pd.DataFrame(columns | states, index=self._get_index())
