"""Sclove's segmenter."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Self

from skregime._core.checks import NON_NEGATIVE
from skregime._core.input.series import Columns, Series
from skregime._core.sklearn import StrOptions
from skregime._core.storage.stored import public
from skregime._core.typing import Data, Seed
from skregime._hmm.constraints import Constraints
from skregime._hmm.fit.hard_em import decode_classes, run_hard_em
from skregime._hmm.fit.restarts import Settings
from skregime._hmm.fit.result import Decoder, FitResult
from skregime._hmm.labels import find_change_points
from skregime.switching._base import RegimeEstimator
from skregime.switching._search import SEARCH_CONSTRAINTS
from skregime.switching._user_parameters import add_markov_chain, read_emissions

# Greedy labels have many fixed points close together, among which these starts search.
_NEIGHBOURS = 16


@public("skregime")
class ScloveSegmenter(RegimeEstimator):
    """Segment a series by labelling it and re-estimating its classes in turn.

    The model is a hidden Markov chain, but each row belongs to one class outright
    [1]_. That is quick, and suits classes that are well apart.

    Parameters
    ----------
    n_states : int, default=3
        The number of classes.
    order : int or "auto", default=0
        The number of lags. "auto" picks up to 8 by BIC.
    family : str, default="gaussian"
        The distribution within a state, as in `MarkovSwitchingAR`. "auto" picks
        "gaussian" or "student" by BIC.
    switching : tuple of str, default=("intercept", "coef")
        The parts that differ between classes. Add "variance" to give each class its own
        covariance, degrees of freedom or dispersion.
    decoder : {"viterbi", "greedy"}, default="viterbi"
        Label by the most probable path, or each row given the label before, as the
        paper does. `predict` uses the same decoder.
    backcast : bool, default=False
        If True, every other pass of `fit` labels from the last row to the first.
    stickiness : float, default=0.0
        Pseudo-counts added to each class's transitions to itself.
    transition_mask : array-like of shape (n_states, n_states), default=None
        False forbids the transition from the row's class to the column's.
    covariance_type, coef_structure, missing, outliers : str
        As in `MarkovSwitchingAR`.
    max_iter : int, default=100
        The most passes from one starting point. A run ends when a labelling repeats.
    n_init : int, default=10
        The number of starting points. The best joint likelihood of rows and labels
        wins.
    init : str or array-like of shape (n_samples,), default="auto"
        As in `MarkovSwitchingAR`. "nearest-mean" is the paper's initialisation.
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
    change_points_ : ndarray of shape (n_changes,)
        The rows whose label differs from the one before in their sequence.
    intercept_ : ndarray of shape (n_states, n_channels)
        The intercepts; for counts with no lags, the rates or probabilities.
    log_likelihood_ : float
        The total for the training series, summed over all labellings.
    coef_, exog_coef_, covariance_, transition_matrix_ : ndarray
        As in `MarkovSwitchingAR`.
    family_, order_, df_, dispersion_, outliers_ : str, int or ndarray
        As in `MarkovSwitchingAR`.
    labels_, n_states_, n_iter_, converged_ : ndarray or scalar
        As in `MarkovSwitchingAR`.

    Notes
    -----
    Every class is equally likely in the first row. Runs are compared with the
    transition probabilities integrated out, so a class that the data do not need is
    left empty, with a warning. A transition that the labels never make is all but ruled
    out. `log_likelihood_`, `score`, `aic` and `bic` sum over all labellings, so they
    can be compared with those of the other estimators.

    The greedy decoder has many fixed points, so its fit adds a local search. Do not use
    it, or ``init="nearest-mean"``, on binary data: one row says too little, and the
    labels end up copying the values.

    On the paper's GNP data, iterating from the published parameters ends at the means
    -0.0125, 0.0015 and 0.0191, against the published -0.0113, 0.0018 and 0.0178. The
    paper gives no starting values for its Table 3, so our values there differ.

    References
    ----------
    .. [1] S. L. Sclove, "Time-series segmentation: a model and a method", 1982.

    Examples
    --------
    >>> import numpy as np
    >>> from skregime import ScloveSegmenter
    >>> cases = np.random.default_rng(0).poisson(np.repeat([2, 20, 2], 50))
    >>> model = ScloveSegmenter(2, family="poisson", random_state=0).fit(cases)
    >>> model.change_points_
    array([ 50, 100])
    """

    _parameter_constraints: ClassVar[dict] = {
        **SEARCH_CONSTRAINTS,
        "decoder": [StrOptions({"viterbi", "greedy"})],
        "backcast": ["boolean"],
        "stickiness": [NON_NEGATIVE],
        "transition_mask": ["array-like", None],
    }

    def __init__(
        self,
        n_states: int = 3,
        *,
        order: int | str = 0,
        family: str = "gaussian",
        switching: Sequence[str] = ("intercept", "coef"),
        decoder: str = "viterbi",
        backcast: bool = False,
        stickiness: float = 0.0,
        transition_mask: Data = None,
        covariance_type: str = "full",
        coef_structure: str = "full",
        missing: str = "skip",
        outliers: str = "keep",
        max_iter: int = 100,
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
        self.switching = switching
        self.decoder = decoder
        self.backcast = backcast
        self.stickiness = stickiness
        self.transition_mask = transition_mask
        self.covariance_type = covariance_type
        self.coef_structure = coef_structure
        self.missing = missing
        self.outliers = outliers
        self.max_iter = max_iter
        self.n_init = n_init
        self.init = init
        self.warm_start = warm_start
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def _list_options(self, columns: Columns, **changes: Any) -> list[Constraints]:
        return super()._list_options(columns, initial="even", **changes)

    def _make_settings(self) -> Settings:
        optimiser = partial(run_hard_em, decoder=self.decoder, backcast=self.backcast)
        n_neighbours = _NEIGHBOURS if self.decoder == "greedy" else 0
        return replace(
            super()._make_settings(), optimiser=optimiser, n_neighbours=n_neighbours
        )

    def _get_decoder(self) -> Decoder:
        return partial(decode_classes, decoder=self.decoder)

    def _list_warnings(self, result: FitResult, series: Series) -> list[Warning]:
        notes = super()._list_warnings(result, series)
        is_greedy = self.decoder == "greedy" and result.collapsed
        for note in notes if is_greedy else []:
            if "the labels copy the data" in str(note):
                note.args = (
                    f"{note} Also set decoder='viterbi', since greedy decoding makes "
                    "this worse.",
                )
        return notes

    def _describe_training(self, result: FitResult, series: Series) -> dict[str, Any]:
        return {"change_points_": find_change_points(self.labels_, series.layout)}

    @classmethod
    def from_parameters(
        cls,
        *,
        intercept: Data,
        coef: Data = None,
        covariance: Data,
        transition_matrix: Data,
    ) -> Self:
        """Return a fitted segmenter with the given Gaussian classes.

        Parameters
        ----------
        intercept, coef, covariance, transition_matrix : array-like
            As in `MarkovSwitchingAR.from_parameters`.

        Returns
        -------
        estimator : ScloveSegmenter
            Its first class is equally likely to be any.

        Examples
        --------
        >>> from skregime import ScloveSegmenter
        >>> model = ScloveSegmenter.from_parameters(
        ...     intercept=[0, 5], covariance=1,
        ...     transition_matrix=[[0.9, 0.1], [0.2, 0.8]])
        >>> model.set_params(decoder="greedy").predict([0.3, 2.8, 5.2])
        array([0, 0, 1])
        """
        model = add_markov_chain(
            read_emissions(intercept, coef, covariance, None), transition_matrix
        )
        estimator = cls(model.n_states, order=model.order)
        if (model.emissions.covariance != model.emissions.covariance[0]).any():
            estimator.set_params(switching=("intercept", "coef", "variance"))
        return estimator._adopt(model)
