"""The mixture of autoregressions."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np

from skregime._core.checks import NATURAL, NON_NEGATIVE, as_floats
from skregime._core.input.series import Columns
from skregime._core.sklearn import StrOptions
from skregime._core.storage.stored import public
from skregime._core.typing import Data, Seed
from skregime._hmm.chain.independent import IndependentChain
from skregime._hmm.constraints import PARTS, Constraints, check_probabilities
from skregime._hmm.model import HMM
from skregime._hmm.parameters import split_weights
from skregime.switching._base import RegimeEstimator
from skregime.switching._given_family import read_given_emissions
from skregime.switching._inference import InferenceMixin
from skregime.switching._search import (
    FEATURES_CONSTRAINT,
    SEARCH_CONSTRAINTS,
    TERMS_CONSTRAINTS,
)


@public("skregime")
class MixtureAR(InferenceMixin, RegimeEstimator):
    """A mixture of autoregressions: every row draws its state afresh.

    The default is the model of Wong and Li [1]_. That of Ding, Noshad and Tarokh [2]_
    is ``fit_intercept=False, switching=("coef",)``.

    Parameters
    ----------
    n_states : int, default=2
        The number of components.
    order : int, list of int or "auto", default=1
        The number of lags, or one number per state. "auto" picks one for all by BIC.
    family : str, list or dict, default="gaussian"
        The distribution within a state, as in `MarkovSwitchingAR`.
    zero_inflated : bool, default=False
        Whether each state has a probability of an exact zero, likewise.
    trend, seasonal : default=False and None
        A linear trend and seasons that all states share, as in `MarkovSwitchingAR`.
    fit_intercept : bool, default=True
        If False, the intercepts are zero.
    switching : tuple of str, default=("intercept", "coef", "exog", "variance")
        The parts that differ between states. The others are shared.
    alpha : float, default=0.0
        The ridge penalty on the AR coefficients of the standardised series.
    exog_features : list of str or int, default=None
        The columns of X that are regressors rather than channels to model.
    covariance_type, coef_structure, missing, outliers : str
        As in `MarkovSwitchingAR`.
    frozen : tuple of str, default=()
        As in `MarkovSwitchingAR`; "transitions" stands for the weights.
    max_iter : int, default=1000
        The most EM iterations from one starting point.
    tol : float, default=1e-8
        EM stops when three iterations raise the mean log-likelihood by less.
    n_init : int, default=10
        The number of starting points. All run briefly, and the best few run to
        convergence. The paper [2]_ instead runs 50 random ones to convergence.
    init : str or array-like of shape (n_samples,), default="auto"
        How to initialise, as in `MarkovSwitchingAR`.
    warm_start : bool, default=False
        If True, a fitted estimator continues from its current parameters.
    n_jobs : int, default=None
        How many starting points are fitted at once. The result does not depend on it.
    random_state : int, RandomState, Generator or None, default=None
        Seeds the starting points. Pass an int for repeatable fits.
    verbose : int, default=0
        If positive, show a progress bar.

    Attributes
    ----------
    weights_ : ndarray of shape (n_states,)
        The probability of each state, and every row of `transition_matrix_`.
    coef_ : ndarray of shape (n_states, order, n_channels, n_channels)
        The AR coefficients up to the largest order, with zeros beyond a state's own.
    intercept_, exog_coef_, covariance_, transition_matrix_ : ndarray
        As in `MarkovSwitchingAR`.
    trend_coef_, periods_ : ndarray, list
        As in `MarkovSwitchingAR`.
    family_, order_, df_, dispersion_, outliers_ : str, int or ndarray
        As in `MarkovSwitchingAR`.
    labels_, n_states_, log_likelihood_, n_iter_, converged_ : ndarray or scalar
        As in `MarkovSwitchingAR`.

    See Also
    --------
    MarkovSwitchingAR : The same with states that persist.

    Notes
    -----
    This is a Markov-switching model whose transition matrix has equal rows, so the
    notes of `MarkovSwitchingAR` apply. One difference is that a long constant stretch
    counts as a degenerate fit here, and not as a regime.

    References
    ----------
    .. [1] C. S. Wong and W. K. Li, "On a mixture autoregressive model", 2000.
    .. [2] J. Ding, M. Noshad and V. Tarokh, "Learning the Number of Autoregressive
       Mixtures in Time Series Using the Gap Statistics", 2015.

    Examples
    --------
    >>> from skregime import MixtureAR
    >>> from skregime.datasets import make_mixture_ar
    >>> X, _ = make_mixture_ar(
    ...     5000, coef=[[0.8], [-0.8]], weights=[0.3, 0.7], random_state=0)
    >>> model = MixtureAR(random_state=0).fit(X)
    >>> sorted(model.weights_.round(1).tolist())
    [0.3, 0.7]
    """

    _parameter_constraints: ClassVar[dict] = {
        **SEARCH_CONSTRAINTS,
        **TERMS_CONSTRAINTS,
        "zero_inflated": ["boolean"],
        "frozen": SEARCH_CONSTRAINTS["switching"],
        "order": [NATURAL, StrOptions({"auto"}), "array-like"],
        "fit_intercept": ["boolean"],
        "alpha": [NON_NEGATIVE],
        "tol": [NON_NEGATIVE],
        "exog_features": FEATURES_CONSTRAINT,
    }

    def __init__(
        self,
        n_states: int = 2,
        *,
        order: int | str | Sequence[int] = 1,
        family: str | Sequence[str] | Mapping[Any, str] = "gaussian",
        zero_inflated: bool = False,
        trend: bool | str = False,
        seasonal: float | Sequence[float] | str | None = None,
        fit_intercept: bool = True,
        switching: Sequence[str] = PARTS,
        alpha: float = 0.0,
        exog_features: Sequence[str | int] | None = None,
        covariance_type: str = "full",
        coef_structure: str = "full",
        missing: str = "skip",
        outliers: str = "keep",
        frozen: Sequence[str] = (),
        max_iter: int = 1000,
        tol: float = 1e-8,
        n_init: int = 10,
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
        self.trend = trend
        self.seasonal = seasonal
        self.fit_intercept = fit_intercept
        self.switching = switching
        self.alpha = alpha
        self.exog_features = exog_features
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
        chain = IndependentChain.name
        return super()._list_options(columns, **{"chain": chain} | changes)

    @classmethod
    def from_parameters(
        cls,
        *,
        intercept: Data = None,
        coef: Data = None,
        covariance: Data = None,
        weights: Data,
        exog_coef: Data = None,
        family: str | Sequence[str] | Mapping[str, str] = "gaussian",
        df: Data = None,
        dispersion: Data = None,
        concentration: Data = None,
        zero_proba: Data = None,
        category_proba: Data = None,
        category_coef: Data = None,
        categories: Data = None,
    ) -> Self:
        """Return a fitted estimator with the given parameters.

        Parameters
        ----------
        intercept : array-like of shape (K, d), or (K,) for one channel
            The intercepts.
        coef : array-like of shape (K, order, d, d) or (K, order), default=None
            The AR coefficients, padded with zeros beyond each state's own order. None
            means order 0.
        covariance : array-like of shape (K, d, d) or (K,)
            The noise covariances; for one channel, the variances.
        weights : array-like of shape (K,)
            The probability of each state.
        exog_coef : array-like of shape (K, d, n_exog) or (K, n_exog), default=None
            The weights of regressors, which are then the last columns of X.
        family, df, dispersion, concentration, zero_proba : str or array-like
            As in `MarkovSwitchingAR.from_parameters`.
        category_proba, category_coef, categories : array-like, default=None
            Likewise.

        Returns
        -------
        estimator : MixtureAR
            Ready for every method. Having seen no series, it forecasts from `X` only.

        Examples
        --------
        >>> from skregime import MixtureAR
        >>> MixtureAR.from_parameters(
        ...     intercept=[0, 1], coef=[[0.5, 0.3], [-0.8, 0]], covariance=[1, 2],
        ...     weights=[0.4, 0.6])
        MixtureAR(order=[2, 1])
        """
        given = locals()
        arguments = {"family": family, "zero_inflated": zero_proba is not None}
        n_states = as_floats(weights, "weights").size
        emissions, columns = read_given_emissions(n_states, arguments, given)
        shares = check_probabilities(weights, (emissions.n_states,), "weights")
        chain = IndependentChain(np.tile(shares, (len(shares), 1)), shares)
        model = HMM(chain, emissions)
        order = emissions.order
        in_use = split_weights(emissions.full_weights, order)[1].any(axis=(2, 3))
        orders = (in_use * np.arange(1, order + 1)).max(axis=1, initial=0).tolist()
        padded = min(orders) < max(orders) == order
        estimator = cls(
            len(shares), order=orders if padded and not columns.labels else order
        )
        return estimator.set_params(**arguments)._adopt(model, columns)
