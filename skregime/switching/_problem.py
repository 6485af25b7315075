"""A penalised likelihood to maximise, and its M-step."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from skregime._core.design import Design
from skregime._core.typing import Array
from skregime._kernels import regression, transitions
from skregime._kernels.chain import count_moves
from skregime._kernels.gaussian import weighted_gram, whiten
from skregime._kernels.regression import ABSENT, SHARED
from skregime.switching._counts import complete
from skregime.switching._model import Model
from skregime.switching._specification import Specification

# The least noise variance, as a share of the channel's. Below it, rounding rules.
VARIANCE_FLOOR = 1e-13

# A state is a spike if its variance is under this share of the usual one, and it
# rests on fewer rows than this many per parameter.
_NARROW = 0.05
_ROWS_PER_PARAMETER = 4

# A constant run this long is a regime, such as a stuck sensor, and no spike.
_LASTING = 10


def _own_variances(model: Model) -> Array:
    """Return each channel's noise variance given the channels before it."""
    return model.cholesky.diagonal(axis1=1, axis2=2) ** 2


@dataclass(frozen=True)
class Problem:
    """Standardised data, and the family of models to fit to them."""

    design: Design
    spec: Specification
    least_variance: Array | float = VARIANCE_FLOOR

    @cached_property
    def total_gram(self) -> Array:
        """The Gram matrix of all rows."""
        return weighted_gram(self.design.columns, self.design.columns[:1])[0]

    @cached_property
    def floor(self) -> Array:
        """The least variance of each channel, above the rounding in its sums."""
        squares = self.total_gram.diagonal()[self.design.n_regressors :]
        return np.maximum(self.least_variance, 1e-14 * squares / self.total_gram[0, 0])

    @cached_property
    def ridge(self) -> Array:
        """What the ridge penalty adds to each state's Gram matrix."""
        spec, width = self.spec, len(self.design.columns)
        lags = np.arange(1, 1 + spec.order * spec.n_channels)
        sharing = np.where(spec.roles[:, lags] == SHARED, spec.n_states, 1)
        ridge = np.zeros((spec.n_states, width, width))
        ridge[:, lags, lags] = spec.alpha / sharing
        return ridge

    @cached_property
    def pseudo_moves(self) -> Array:
        """What stickiness adds to the counts of moves."""
        return self.spec.stickiness * np.diag(self.spec.allowed.diagonal())

    @cached_property
    def _shared(self) -> Array:
        return np.flatnonzero(self.spec.roles[0] == SHARED)

    @property
    def basic(self) -> "Problem":
        """The problem in intercept form with constant transitions, for the starts."""
        return self

    def thinned(self, max_rows: int, n_stretches: int) -> "Problem":
        """Return the problem on evenly spread stretches, if the series is long."""
        design = self.design.stretches(max_rows, n_stretches)
        return self if design is self.design else replace(self, design=design)

    def new_table(self) -> Array:
        """Return room for one number per state and row."""
        return np.empty((self.spec.n_states, self.design.n_rows))

    def penalty(self, model: Model) -> float:
        """Return what the penalties take from the log-likelihood."""
        total = 0.0
        if self.spec.alpha:
            lags = model.lag_columns
            maps = whiten(model.weights, model.cholesky)[0][:, :, lags]
            total += 0.5 * np.einsum("kaa,kia->", self.ridge[:, lags, lags], maps**2)
        if self.spec.stickiness:
            stay = model.transition.diagonal()[self.spec.allowed.diagonal()]
            total -= self.spec.stickiness * np.log(stay).sum()
        return total

    def maximise(self, model: Model, gram: Array, moves: Array, first: Array) -> Model:
        """Return a better model, given the sufficient statistics."""
        spec = self.spec
        if spec.start == "mixture":
            moves = np.tile(gram[:, 0, 0], (spec.n_states, 1))
        if spec.stickiness:
            moves = moves + self.pseudo_moves
        if spec.start == "stationary":
            moves = transitions.update_stationary(
                model.transition, moves, first, spec.allowed
            )
        if spec.alpha:
            gram = gram + self.ridge
        weights = regression.update_weights(
            gram, spec.roles, self._shared, model.weights, model.cholesky
        )
        cholesky = regression.update_cholesky(
            gram, weights, model.cholesky, self.floor, spec.pooled
        )
        return self.assemble(weights, cholesky, moves, first)

    def assemble(
        self, weights: Array, cholesky: Array, moves: Array, first: Array
    ) -> Model:
        """Return a model whose chain is proportional to `moves` and `first`."""
        spec = self.spec
        transition = transitions.normalise(moves, spec.allowed)
        if spec.start == "stationary":
            initial = transitions.stationary(transition)
        elif spec.start == "estimated":
            initial = transitions.normalise(first[None], np.ones((1, len(first)), bool))
            initial = initial[0]
        else:
            initial = transition[0] if spec.start == "mixture" else spec.initial
        if spec.family != "gaussian":
            weights, cholesky = complete(spec.family, weights)
        return Model(weights, cholesky, transition, initial, spec.order, spec.family)

    def conform(self, model: Model) -> Model:
        """Return the nearest model that obeys the specification."""
        roles, cholesky = self.spec.roles[:, None], model.cholesky
        weights = np.where(roles == SHARED, model.weights.mean(axis=0), model.weights)
        if self.spec.pooled:
            cholesky = np.tile(cholesky.mean(axis=0), (model.n_states, 1, 1))
        weights = np.where(roles == ABSENT, 0.0, weights)
        shortfall = np.sqrt(self.floor) - cholesky.diagonal(axis1=1, axis2=2)
        cholesky = cholesky + shortfall.clip(0)[:, None] * np.eye(model.n_channels)
        return self.assemble(weights, cholesky, model.transition, model.initial)

    def from_labels(self, labels: Array, smoothing: float = 1.0) -> Model:
        """Return the model that labelled rows imply; negative labels are left out.

        Each state also gets `smoothing` average rows and as many of each move, so
        that a poor labelling still gives a proper model.
        """
        design, n_states = self.design, self.spec.n_states
        proba = np.equal(np.arange(n_states)[:, None], labels, out=self.new_table())
        gram = weighted_gram(design.columns, proba)
        # Even unsmoothed, a state with no rows needs parameters.
        extra = np.where(gram[:, 0, 0] > 0, smoothing, 1e-6) / self.total_gram[0, 0]
        gram += extra[:, None, None] * self.total_gram
        moves = count_moves(labels, design.bounds, n_states) + smoothing
        first = proba[:, design.bounds[:-1]].sum(axis=1) + smoothing

        weights = np.zeros((n_states, design.n_channels, design.n_regressors))
        cholesky = np.tile(np.eye(design.n_channels), (n_states, 1, 1))
        model = self.assemble(weights, cholesky, moves, first)
        # Shared coefficients and own covariances depend on one another.
        for _ in range(3 if len(self._shared) and not self.spec.pooled else 1):
            model = self.maximise(model, gram, moves, first)
        return model

    def at_floor(self, model: Model) -> Array:
        """Tell for each state and channel whether the variance rests on the floor."""
        return (_own_variances(model) < 5 * self.floor) & (model.family == "gaussian")

    def find_spikes(self, model: Model, sizes: Array) -> Array:
        """Mark the states that owe their likelihood to a few rows, or to tied ones.

        The likelihood is unbounded there, so its height says nothing of the fit.
        """
        variances = _own_variances(model)
        lasting = (model.transition.diagonal() > 1 - 1 / _LASTING) & (sizes >= _LASTING)
        if model.family == "bernoulli":  # such a class merely copies the data
            return (variances < 1e-6).all(axis=1) & (sizes > 0) & ~lasting
        if self.spec.pooled:
            return np.zeros(model.n_states, dtype=bool)
        narrow = variances < _NARROW * (sizes @ variances) / sizes.sum()
        n_parameters = (self.spec.roles != ABSENT).sum(axis=1) + 1
        few = sizes < _ROWS_PER_PARAMETER * n_parameters
        return (narrow & (few[:, None] | self.at_floor(model))).any(axis=1) & ~lasting

    def without_spikes(self, model: Model, spikes: Array) -> Self:
        """Return the problem with a floor set by the narrowest sound state."""
        sound = _own_variances(model)[~spikes if not spikes.all() else spikes]
        floor = np.maximum(_NARROW * sound.min(axis=0), self.floor)
        return replace(self, least_variance=floor)
