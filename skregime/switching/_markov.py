"""The Markov-switching autoregression."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np

from skregime._core.checks import COUNT, NON_NEGATIVE, as_floats
from skregime._core.input.series import Columns
from skregime._core.sklearn import StrOptions
from skregime._core.storage.stored import public
from skregime._core.typing import Data, Seed
from skregime._hmm.chain import make_chain
from skregime._hmm.chain.base import Chain, stationary_or_even
from skregime._hmm.constraints import PARTS, Constraints, check_probabilities
from skregime._hmm.fit.result import FittedModel
from skregime._hmm.model import HMM
from skregime.switching._base import RegimeEstimator
from skregime.switching._given_family import read_given_emissions
from skregime.switching._inference import InferenceMixin
from skregime.switching._search import (
    FEATURES_CONSTRAINT,
    SEARCH_CONSTRAINTS,
    TERMS_CONSTRAINTS,
)
from skregime.switching._time.continuous import with_interval_column


@public("skregime")
class MarkovSwitchingAR(InferenceMixin, RegimeEstimator):
    """An autoregression whose parameters follow a hidden Markov chain.

    In state ``s``, ``x[t] = intercept[s] + sum_l coef[s, l] x[t - l] + exog_coef[s]
    z[t] + noise``. At order 0 this is a plain hidden Markov model.

    Parameters
    ----------
    n_states : int, default=2
        The number of states.
    order : int or "auto", default=1
        The number of lags. "auto" tries each order up to 8 that leaves four rows per
        coefficient and half of the usable rows, and takes the lowest BIC on the rows
        that all can score.
    family : str, list or dict, default="gaussian"
        The distribution within a state: "gaussian", "student", "lognormal", "gamma",
        "poisson", "negative-binomial", "bernoulli", "categorical" or "von-mises".
        "auto" picks one of the first two by BIC. A list has a family for each channel.
        A dict maps columns to families, and leaves the others normal. Channels that
        share the normal, Student or lognormal family may be correlated. All others are
        independent given the state.
    zero_inflated : bool, default=False
        If True, each state has a probability of an exact zero in each gamma, lognormal,
        Poisson or negative binomial channel. It switches if the intercept does, and
        does not depend on the regressors.
    volatility : {"constant", "garch", "gjr"}, default="constant"
        With "garch", each state's variance follows its own GARCH(1, 1) recursion [2]_.
        With "gjr", negative shocks may raise it more. Both take one channel.
    n_components : int or "auto", default=1
        Each state's noise is a mixture of this many normals, which share its lags and
        regressors. That fits skewed or multimodal noise. "auto" picks up to 4 by BIC.
        The components switch if the variance does. No component's standard deviation
        falls below a hundredth of that of the component with the largest weight.
    trend : bool or "auto", default=False
        If True, the row's time is a regressor that all states share. "auto" decides by
        BIC. Time is counted in rows from the first training row, by the index if any.
    seasonal : float, list of float or "auto", default=None
        The periods, in rows, of a pattern that all states share. "auto" finds them from
        the index and the values. Forecasts continue the trend and the seasons.
    fit_intercept : bool, default=True
        If False, the intercepts are zero.
    switching : tuple of str, default=("intercept", "coef", "exog", "variance")
        The parts that differ between states. The others are shared.
    form : {"intercept", "mean"}, default="intercept"
        "mean" is Hamilton's form. Each state then has a level, ``intercept[s] +
        exog_coef[s] z[t]``, and the autoregression acts on deviations from the levels.
    alpha : float, default=0.0
        The ridge penalty on the AR coefficients of the standardised series. With one
        state it equals that of scikit-learn's ``Ridge``. For generalised linear models
        it acts on the unscaled coefficients.
    stickiness : float, default=0.0
        Pseudo-counts added to each state's transitions to itself, which favour longer
        regimes.
    initial : {"stationary", "estimated"} or array-like, default="stationary"
        The state probabilities of the first modelled row. If the mask keeps some
        state from reaching another, "stationary" means equal probabilities. In
        Hamilton's form they are those of the first row, whose state the lags need.
    transition_mask : array-like of shape (n_states, n_states), default=None
        False forbids the transition from the row's state to the column's. Forbidden
        transitions do not count in `aic` and `bic`.
    min_duration : int or array-like of shape (n_states,), default=1
        The fewest rows that a regime lasts, unless its sequence ends first. From then
        on `transition_matrix_` applies.
    durations : {"geometric", "poisson", "negative-binomial"}, default="geometric"
        The distribution of a regime's length beyond `min_duration`. With the last two,
        `transition_matrix_` says which other state comes next.
    time : {"discrete", "continuous"}, default="discrete"
        With "continuous", the index gives each row's time, and the chain runs in
        continuous time. The rows of an array are one unit apart. `transition_mask` then
        names the direct transitions, and its diagonal is ignored. It needs ``order=0``.
    exog_features : list of str or int, default=None
        The columns of X that are regressors rather than channels to model.
    transition_features : list of str or int, default=None
        The columns of X that influence the transition into their row, by a multinomial
        logit. A missing value counts as the column's mean. A stationary `initial` uses
        the first row's transition matrix. In continuous time, a row's values hold for
        the interval that leads to it.
    covariance_type : {"full", "diag"}, default="full"
        "diag" leaves the channels' noise uncorrelated within a state.
    coef_structure : {"full", "diagonal"}, default="full"
        "diagonal" regresses each channel on its own lags alone. With both diagonal, a
        fit takes time in proportion to the number of channels, except for counts and
        Hamilton's form. The fitted attributes keep their full shapes, so forecasts do
        not get cheaper.
    missing : {"skip", "marginalize"}, default="skip"
        "skip" leaves a row out of the likelihood if it lacks a channel or a lag. With
        "marginalize" every observed value counts, including those of the first rows.
    outliers : {"keep", "ignore"}, default="keep"
        "ignore" treats as missing any isolated row that no state can explain.
    frozen : tuple of str, default=()
        The parameters that a warm start keeps fixed: any of those of `switching`, and
        "transitions". They do not count in `aic` and `bic`. "variance" includes `df_`,
        `dispersion_` and `volatility_coef_`. "transitions" includes `transition_coef_`,
        but not estimated initial probabilities. With mixed families, freeze all of the
        first four or none.
    max_iter : int, default=1000
        The most iterations from one starting point: of EM, or of L-BFGS with
        `form="mean"`, `volatility` or `transition_features`.
    tol : float, default=1e-8
        EM stops when three iterations raise the mean log-likelihood by less.
    n_init : int, default=8
        The number of starting points. All run briefly, and the best few run to
        convergence.
    init : str or array-like of shape (n_samples,), default="auto"
        How to initialise: "windows" clusters sliding-window fits and adds one state at
        a time [1]_, "nearest-mean" clusters the values, "random" fits random rows and
        stretches, and "auto" combines these with methods that look at the residuals.
        "three-step" takes the labels of `ThreeStepSegmenter`, and an array gives each
        row's label, or -1. These last two give a single starting point.
    warm_start : bool, default=False
        If True, a fitted estimator continues from its current parameters. It keeps its
        order and family.
    n_jobs : int, default=None
        How many starting points are fitted at once. The result does not depend on it.
    random_state : int, RandomState, Generator or None, default=None
        Seeds the starting points. Pass an int for repeatable fits.
    verbose : int, default=0
        If positive, show a progress bar.

    Attributes
    ----------
    intercept_ : ndarray of shape (n_states, n_channels)
        The intercepts; in Hamilton's form, the means. For counts, gamma and binary data
        they are the means if there are no lags or regressors, and otherwise on the
        scale of the log mean or the log odds. An angle has its mean direction. Here and
        below, a channel has zeros for the parameters that its family lacks.
    coef_ : ndarray of shape (n_states, order, n_channels, n_channels)
        ``coef_[s, l, i, j]`` is the weight of channel j at lag l + 1 in channel i.
    exog_coef_ : ndarray of shape (n_states, n_channels, n_exog)
        The weights of the regressors.
    covariance_ : ndarray of shape (n_states, n_channels, n_channels)
        The noise covariances. For Student-t noise, the scale matrix is ``covariance_ *
        (1 - 2 / df_)``. For generalised linear models they apply where the lags and
        regressors are zero. Under `volatility` they are ``omega / (1 - persistence)``,
        the level that each state's variance would reach if the state never ended, which
        is poorly determined near a persistence of 1.
    volatility_coef_ : ndarray of shape (n_states, 3) or (n_states, 4)
        Under "garch", omega, alpha and beta; under "gjr", omega, alpha, gamma and beta.
    transition_matrix_ : ndarray of shape (n_states, n_states)
        The probability of moving from the row's state to the column's. With
        `transition_features`, at their training means.
    transition_coef_ : ndarray of shape (n_states, n_states, n_transition_features)
        How a unit of each feature changes the log odds of a transition against staying,
        or against the first allowed transition if the mask forbids staying.
    rate_matrix_ : ndarray of shape (n_states, n_states)
        In continuous time, the rates: per day for dates, and per unit for numbers.
        `transition_matrix_` is their exponential, and `transition_coef_` acts on their
        logarithms.
    duration_mean_, duration_dispersion_ : ndarray of shape (n_states,)
        With learned durations, the mean length of a regime in rows, at most 10,000
        above the minimum. The length beyond the minimum has the variance ``mean +
        dispersion * mean**2``, for its own mean.
    df_ : ndarray of shape (n_states,)
        For Student-t noise, its degrees of freedom, from 2.05 to 1,000. They switch
        with the variance.
    dispersion_ : ndarray of shape (n_states, n_channels)
        For the negative binomial, whose variance is ``mean + dispersion * mean**2``,
        and for the gamma, whose variance is ``dispersion * mean**2``.
    concentration_ : ndarray of shape (n_states, n_channels)
        For angles, that of the von Mises distribution.
    zero_proba_ : ndarray of shape (n_states, n_channels)
        The probability of an extra zero. The other attributes describe the other rows.
    categories_ : list of ndarray
        For each categorical column, the categories of its pandas dtype, or all that
        occur. Any other is refused, except that scores treat it as missing and warn.
    category_proba_ : list of ndarray of shape (n_states, n_labels)
        Their probabilities, where any lag is the first label and any regressor is zero.
    category_coef_ : list of ndarray of shape (n_states, n_labels, n_features)
        With lags or regressors, the weights of the log odds against the first label: of
        a constant, of each lag being each other label, and of the regressors.
    component_weights_ : ndarray of shape (n_states, n_components)
        With several components, the probability of each within its state.
    component_offsets_ : ndarray of shape (n_states, n_components, n_channels)
        Their means less `intercept_`, which stays the state's overall mean.
    component_covariances_ : ndarray of shape (n_states, n_components, d, d)
        Their covariances, from which the overall `covariance_` follows.
    trend_coef_ : ndarray of shape (n_channels,)
        What each row of time adds to the intercepts; zero if there is no trend. With
        lags, divide by one minus the sum of the AR coefficients for the long-run slope.
    periods_ : list of float
        The periods of the seasons, in rows. `summary` has their Fourier coefficients.
    family_, order_, n_components_ : str, int, int
        The family, the number of lags and the number of components that were fitted.
    outliers_ : ndarray of shape (n_outliers,)
        The positions of the training rows that were ignored.
    n_states_ : int
        The number of states. They are numbered by their mean of the first channel,
        unless known states, starting values or an argument with one value per state
        tell them apart.
    labels_ : ndarray of shape (n_samples,)
        The most probable path through the training series.
    log_likelihood_ : float
        The total over the training series and any known states, without penalties.
    n_iter_ : int
        The number of iterations of the best run.
    converged_ : bool
        Whether that run met `tol`.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Their names, if they are all strings.

    See Also
    --------
    MixtureAR : The same with a state drawn afresh for every row.

    Notes
    -----
    **Fitting.** Each starting point runs for up to 12 iterations on at most 200,000
    rows, and up to three then run to convergence on all rows. EM is accelerated by
    SQUAREM. Its update of the transitions allows for a stationary initial distribution,
    so it reaches the maximum of the exact likelihood. ``init="windows"`` is Algorithm 4
    of [1]_, on at most 200 windows. That paper negates the coefficients, and its
    equations 11 and 12 lack a minus sign before the squared residual.

    **Degenerate fits.** The likelihood is unbounded where a state fits a few rows
    exactly. Such a run loses to any other. If all runs end that way, the state's
    variance is held at a twentieth of the next smallest, with a warning. A long
    constant stretch, as from a stuck sensor, is kept as a regime, also with a warning.
    No variance falls below 1e-13 of its channel's, and no allowed transition
    probability below 1e-12. Without a switching intercept, a series that lies over
    100,000 standard deviations from zero is refused.

    **Seasons.** A period need not be a whole number. One of up to 13 rows gets all its
    Fourier terms, and for a longer one AIC chooses up to 24 harmonics. "auto" finds up
    to three periods. It tries the hour, day, week and year of the index if they occur
    twice, and peaks of the periodogram if they occur four times. A period must lower
    the BIC of an autoregression, so a cycle whose phase drifts is not a season. Nor is
    a pattern of a few flat levels over 20 or more rows, unless it has a calendar
    period.

    **Placing new rows in time.** Trends and seasons follow the index, in local time.
    Without an index, the first 16 rows of a series are looked up in the training
    series. If they are not found, the series is assumed to follow it directly. If the
    model was fitted on several sequences without times, each starts at time 0.

    **Outliers.** A row is an outlier if every state gives so large an error a
    probability below 0.00001. The fit alternates between finding outliers and refitting
    until the two agree. An outlier is missing in all its channels, and `missing`
    decides whether rows that have it as a lag still count. These cases are special:

    - Five or more short bursts become a state, if that lowers BIC.
    - At most 32 outliers are ignored in a chain where each is a lag of the next, since
      that is a season.
    - If only a constant would remain, all rows are kept.
    - An outlier that resembles another state is taken for a short visit to it.
    - `transform`, `score_samples` and streams judge a row by the earlier ones, so they
      ignore the first rows of a lasting jump. The other methods keep those rows.
    - For the lognormal family, a later value that is not positive counts as six
      standard deviations below the mean logarithm.

    **Marginalised values.** Missing lags are handled by a Kalman filter. With several
    states, each runs its own filter as if it had been in force throughout the gap. With
    Student-t noise, the filter gives the centre and scale. For counts, gamma and binary
    data, the last observed value is used. Categorical lags cannot be marginalised.
    Values before a sequence have the training mean and variance. You can change
    `missing` and `outliers` on a fitted model with ``set_params``.

    **GARCH.** The persistence, ``alpha + gamma / 2 + beta``, stays below 0.9999 in
    every state. That ensures stationarity unless the AR coefficients switch. Each state
    has its own residual, whereas [2]_ has a shared mean. Each sequence starts from a
    weighted mean of the first 75 squared training residuals, as in the package arch, so
    pass some earlier rows with those that you evaluate. A missing squared residual is
    replaced by its expectation. With a shared mean the starting points do not depend on
    the seed, but a higher maximum may exist, and a change of units can lead to another
    one.

    **Durations.** The first regime of a sequence begins at its first row, so it looks
    too short if the recording began partway through it. The last regime is censored.
    With `min_duration` and a probability ``p`` of staying, a regime lasts
    ``min_duration - 1 + 1 / (1 - p)`` rows on average. The time of `predict` and
    `transform` grows with the sum of the minimum durations, and a row counts against a
    state by at most a million in log density. Learned durations get a geometric tail
    where their probability is negligible.

    **Known states.** The fit maximises the joint likelihood of the series and the known
    states. States that are never named take the remaining numbers, in the order of
    their means. Starting values are renumbered to agree, unless `frozen` or an argument
    with one value per state fixes their numbers. In rows that serve only as lags, a
    known state only rules out what cannot follow it. A search splits ``states`` with
    the rows; with `min_duration`, use ``TimeSeriesSplit``. In a pipeline, pass
    ``markovswitchingar__states``, or enable metadata routing.

    **Editing a fitted model.** Edited parameters are checked when they are next used,
    and standard errors become NaN. The `covariance_` of counts, components and GARCH is
    derived from other parameters, so editing it has no effect. After an edit, or a
    change of `min_duration`, pass ``X`` to `forecast` and `stream` so that the state
    probabilities are computed again.

    References
    ----------
    .. [1] J. Ding, M. Noshad and V. Tarokh, "Data-Driven Learning of the Number of
       States in Multi-State Autoregressive Models", 2015.
    .. [2] M. Haas, S. Mittnik and M. S. Paolella, "A New Approach to Markov-Switching
       GARCH Models", 2004.

    Examples
    --------
    >>> from skregime import MarkovSwitchingAR
    >>> from skregime.datasets import load_nile
    >>> flow = load_nile()
    >>> model = MarkovSwitchingAR(order=0, random_state=0).fit(flow)
    >>> model.intercept_.round()
    array([[ 851.],
           [1097.]])
    >>> flow.index[model.labels_ == 0][0]
    Period('1899', 'Y-DEC')
    """

    _parameter_constraints: ClassVar[dict] = {
        **SEARCH_CONSTRAINTS,
        **TERMS_CONSTRAINTS,
        "zero_inflated": ["boolean"],
        "n_components": [COUNT, StrOptions({"auto"})],
        "frozen": SEARCH_CONSTRAINTS["switching"],
        "volatility": [StrOptions({"constant", "garch", "gjr"})],
        "fit_intercept": ["boolean"],
        "form": [StrOptions({"intercept", "mean"})],
        "alpha": [NON_NEGATIVE],
        "tol": [NON_NEGATIVE],
        "stickiness": [NON_NEGATIVE],
        "initial": [StrOptions({"stationary", "estimated"}), "array-like"],
        "transition_mask": ["array-like", None],
        "min_duration": [COUNT, "array-like"],
        "durations": [StrOptions({"geometric", "poisson", "negative-binomial"})],
        "time": [StrOptions({"discrete", "continuous"})],
        "exog_features": FEATURES_CONSTRAINT,
        "transition_features": FEATURES_CONSTRAINT,
    }

    def __init__(
        self,
        n_states: int = 2,
        *,
        order: int | str = 1,
        family: str | Sequence[str] | Mapping[Any, str] = "gaussian",
        zero_inflated: bool = False,
        volatility: str = "constant",
        n_components: int | str = 1,
        trend: bool | str = False,
        seasonal: float | Sequence[float] | str | None = None,
        fit_intercept: bool = True,
        switching: Sequence[str] = PARTS,
        form: str = "intercept",
        alpha: float = 0.0,
        stickiness: float = 0.0,
        initial: Any = "stationary",
        transition_mask: Data = None,
        min_duration: int | Sequence[int] = 1,
        durations: str = "geometric",
        time: str = "discrete",
        exog_features: Sequence[str | int] | None = None,
        transition_features: Sequence[str | int] | None = None,
        covariance_type: str = "full",
        coef_structure: str = "full",
        missing: str = "skip",
        outliers: str = "keep",
        frozen: Sequence[str] = (),
        max_iter: int = 1000,
        tol: float = 1e-8,
        n_init: int = 8,
        init: Any = "auto",
        warm_start: bool = False,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
    ) -> None:
        self.n_states = n_states
        self.order = order
        self.family = family
        self.zero_inflated = zero_inflated
        self.volatility = volatility
        self.n_components = n_components
        self.trend = trend
        self.seasonal = seasonal
        self.fit_intercept = fit_intercept
        self.switching = switching
        self.form = form
        self.alpha = alpha
        self.stickiness = stickiness
        self.initial = initial
        self.transition_mask = transition_mask
        self.min_duration = min_duration
        self.durations = durations
        self.time = time
        self.exog_features = exog_features
        self.transition_features = transition_features
        self.covariance_type = covariance_type
        self.coef_structure = coef_structure
        self.missing = missing
        self.outliers = outliers
        self.frozen = frozen
        self.max_iter = max_iter
        self.tol = tol
        self.n_init = n_init
        self.init = init
        self.warm_start = warm_start
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def _list_options(self, columns: Columns, **changes: Any) -> list[Constraints]:
        chain = "features" if columns.transition else "markov"
        if columns.intervals:
            chain = "continuous"
        elif self.durations != "geometric":
            chain = "semi-markov"
        return super()._list_options(columns, **{"chain": chain} | changes)

    def _store_model(self, fitted: FittedModel) -> None:
        super()._store_model(fitted)
        self.n_components_ = fitted.constraints.n_components
        if not fitted.columns.transition:
            self.transition_coef_ = np.zeros((self.n_states_, self.n_states_, 0))

    @classmethod
    def from_parameters(
        cls,
        *,
        intercept: Data = None,
        coef: Data = None,
        covariance: Data = None,
        transition_matrix: Data = None,
        initial: Any = "stationary",
        exog_coef: Data = None,
        form: str = "intercept",
        min_duration: int | Sequence[int] = 1,
        family: str | Sequence[str] | Mapping[str, str] = "gaussian",
        df: Data = None,
        dispersion: Data = None,
        concentration: Data = None,
        zero_proba: Data = None,
        category_proba: Data = None,
        category_coef: Data = None,
        categories: Data = None,
        duration_mean: Data = None,
        duration_dispersion: Data = None,
        rate_matrix: Data = None,
    ) -> Self:
        """Return a fitted estimator with the given parameters.

        To use them as starting values, set ``warm_start=True`` on the result and fit
        it. That fit may keep some parameters `frozen`. A Gaussian model may also be
        refitted with another `family` or `volatility`. For counts, give `intercept` and
        `coef` on that family's scale. The added parameters start at 8 degrees of
        freedom, a dispersion of 0.1, or a GARCH whose long-run variance is
        `covariance`.

        Parameters
        ----------
        intercept : array-like of shape (K, d), or (K,) for one channel
            As in `intercept_`. It is not needed for categorical columns, which ignore
            it.
        coef : array-like of shape (K, order, d, d) or (K, order), default=None
            The AR coefficients. None means order 0.
        covariance : array-like of shape (K, d, d) or (K,)
            The noise covariances; for one channel, the variances. Only normal, Student
            and lognormal columns have any. Beside other columns, ``(K, d)`` will do.
        transition_matrix : array-like of shape (K, K)
            Probabilities whose rows sum to one. A warm start keeps its zeros, unless
            you set a `transition_mask`.
        initial : "stationary" or array-like of shape (K,), default="stationary"
            The state probabilities of the first modelled row.
        exog_coef : array-like of shape (K, d, n_exog) or (K, n_exog), default=None
            The weights of regressors, which are then the last columns of X.
        form : {"intercept", "mean"}, default="intercept"
            With "mean", `intercept` holds the means.
        min_duration : int or array-like of shape (K,), default=1
            The fewest rows that a regime lasts.
        family : str, list or dict, default="gaussian"
            As in the constructor. A dict also names the columns, so it lists them all.
        df, dispersion, concentration, zero_proba : array-like, default=None
            The fitted attributes of these names, for the families that have them.
        category_proba : array-like of shape (K, n_labels), default=None
            The probabilities of the labels, or a list of those for several columns. A
            warm start keeps their zeros, as it does those of `zero_proba`.
        category_coef : array-like of shape (K, n_labels, n_features), default=None
            It replaces `category_proba` if `coef` or `exog_coef` has any entry.
        categories : list, default=None
            The labels, or a list of them for each column. By default 0, 1 and so on.
        duration_mean, duration_dispersion : array-like of shape (K,), default=None
            As in the attributes. With means alone the durations are Poisson. The
            diagonal of `transition_matrix` must then be zero.
        rate_matrix : array-like of shape (K, K), default=None
            In place of `transition_matrix`, the rates in continuous time. The diagonal
            follows from the other entries. A warm start keeps their zeros.

        Returns
        -------
        estimator : MarkovSwitchingAR
            Ready for every method. Having seen no series, it forecasts from `X` only.

        Examples
        --------
        >>> from skregime import MarkovSwitchingAR
        >>> model = MarkovSwitchingAR.from_parameters(
        ...     intercept=[0, 5], covariance=[1, 1],
        ...     transition_matrix=[[0.9, 0.1], [0.2, 0.8]])
        >>> model.predict([0.3, -0.1, 4.8, 5.2])
        array([0, 0, 1, 1])
        """
        given = locals()
        arguments = {"family": family, "zero_inflated": zero_proba is not None}
        if (transition_matrix is None) == (rate_matrix is None):
            raise ValueError("Give either transition_matrix or rate_matrix.")
        if isinstance(initial, str) and initial != "stationary":
            raise ValueError(
                f"initial must be 'stationary' or probabilities, got {initial!r}."
            )
        moves = transition_matrix if rate_matrix is None else rate_matrix
        n_states = len(np.atleast_1d(as_floats(moves, "transition_matrix")))
        emissions, columns = read_given_emissions(n_states, arguments, given)
        estimator = cls(
            emissions.n_states, order=emissions.order, form=form, initial=initial
        )
        estimator.set_params(min_duration=min_duration, **arguments)._validate_params()
        if rate_matrix is not None:
            columns = with_interval_column(columns, 1.0, None)
            estimator.time = "continuous"
        if duration_mean is not None or duration_dispersion is not None:
            estimator.durations = (
                "poisson" if duration_dispersion is None else "negative-binomial"
            )
        chain = estimator._read_chain(columns, given)
        return estimator._adopt(HMM(chain, emissions), columns)

    def _read_chain(self, columns: Columns, given: dict[str, Any]) -> Chain:
        """Return the chain that the arguments of `from_parameters` describe."""
        names = "duration_mean", "duration_dispersion", "rate_matrix"
        attributes = {
            f"{name}_": given[name] for name in names if given[name] is not None
        }
        if given["transition_matrix"] is not None:
            shape = self.n_states, self.n_states
            matrix = check_probabilities(
                given["transition_matrix"], shape, "transition_matrix"
            )
            attributes |= {
                "transition_matrix_": matrix,
                "_initial": stationary_or_even(matrix),
            }
            if self.durations != "geometric" and (matrix.diagonal() == 1).any():
                self.transition_mask = matrix > 0  # which marks the absorbing states
        [constraints] = self._list_options(columns)
        if constraints.start == "fixed":
            attributes["_initial"] = constraints.initial
        blank = make_chain(constraints)
        return blank.from_attributes(
            constraints, blank.to_attributes(constraints) | attributes
        )
