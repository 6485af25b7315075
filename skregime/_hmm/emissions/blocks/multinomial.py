"""The probability of each label in each state, by a multinomial logit.

With no lags or regressors, the weights are the probabilities themselves. Otherwise they
give the log odds against the first label, and each lag enters as indicators of the
other labels.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any, Self

import numpy as np
from scipy.special import softmax

from skregime._core.checks import as_finite
from skregime._core.design import Design
from skregime._core.input.series import Columns
from skregime._core.limits import MAX_WIDTH, check_cells, check_limit
from skregime._core.typing import Array
from skregime._hmm.constraints import Constraints, check_probabilities
from skregime._hmm.emissions.base import Conditions, Statistics
from skregime._hmm.emissions.blocks.one_column import OneColumn
from skregime._hmm.emissions.noise.base import Noise
from skregime._hmm.emissions.noise.categorical import Categorical
from skregime._hmm.emissions.protocols import HasLabels
from skregime._hmm.parameters import Block, Entry, name_columns, per_state
from skregime._hmm.training import TrainingSet
from skregime._kernels.emissions.regression import ABSENT, SHARED

# No label is impossible, unless the user gave it a probability of exactly zero.
_MIN_PROBA = 1e-12
_MAX_LOG_ODDS = 30.0

# Standard errors hold a probability or log odds beyond these fixed.
_NEGLIGIBLE = 1e-6
_LARGE_LOG_ODDS = 12.0

# Newton's method is damped so that a weight moves about this far at most.
_MAX_STEP = 2.0
_SPLIT_SCALE = 0.3


def _normalise(counts: Array) -> Array:
    return counts / counts.sum(axis=1, keepdims=True)


@dataclass(frozen=True)
class Multinomial(OneColumn, HasLabels):
    """`weights` is ``(K, n_labels, n_features)``."""

    name = "multinomial"

    @classmethod
    def applies(cls, constraints: Constraints, noise: type[Noise]) -> bool:
        return noise is Categorical

    @classmethod
    def check_constraints(
        cls, constraints: Constraints, noise: type[Noise], columns: Columns
    ) -> None:
        if constraints.order and constraints.missing == "marginalize":
            raise ValueError(
                "missing='marginalize' cannot fill in a label that serves as a lag, "
                "since no label stands for the others. Use missing='skip' or order=0."
            )
        roles = cls._expand_roles(constraints)
        if roles.shape[1] > 1:
            size = roles.shape[1] * (constraints.n_labels - 1)
            what = "The count of coefficients of one state's labels"
            check_limit(what, size, MAX_WIDTH, "Lower the order, or merge rare labels.")
        elif roles[0, 0] == ABSENT:
            raise ValueError(
                "With no lags or regressors, family='categorical' has only its "
                "intercept. Set fit_intercept=True."
            )

    @staticmethod
    def _expand_roles(constraints: Constraints) -> Array:
        """Return the role of each feature in each state."""
        repeats = np.ones(constraints.roles.shape[1], np.intp)
        repeats[1 : 1 + constraints.order] = constraints.n_labels - 1
        return constraints.roles.repeat(repeats, axis=1)

    @classmethod
    def blank(cls, constraints: Constraints, noise: Noise) -> Self:
        n_states, width = cls._expand_roles(constraints).shape
        shape = n_states, constraints.n_labels, width
        return cls(np.full(shape, (width == 1) / shape[1]), constraints.order, noise)

    @property
    def n_labels(self) -> int:
        return self.weights.shape[1]

    @property
    def _is_constant(self) -> bool:
        return self.weights.shape[2] == 1

    @property
    def _n_lag_features(self) -> int:
        return self.order * (self.n_labels - 1)

    def _make_features(self, regressors: Array) -> Array:
        """Replace each lag among the regressors by indicators."""
        constant, lags, exog = np.split(regressors, [1, 1 + self.order])
        indicators = lags[:, None] == np.arange(1, self.n_labels)[:, None]
        indicators = indicators + 0 * lags[:, None]  # which keeps NaN
        return np.vstack([constant, *indicators, exog])

    def predict_labels(self, regressors: Array) -> Array:
        if self._is_constant:
            return self.weights * regressors[0]
        return softmax(self.weights @ self._make_features(regressors), axis=1)

    def _tabulate(self, design: Design) -> tuple[Array, Array]:
        """Return the distinct regressors, and each row's cell among them by label."""
        n_patterns = self.n_labels**self.order
        if design.n_regressors > 1 + self.order or n_patterns > design.n_rows:
            n_cells = 3 * self.n_states * self.n_labels * design.n_rows
            check_cells("the labels' tables", n_cells, "Use fewer rows or labels.")
            labels = design.targets[0].astype(np.intp)
            return design.regressors, labels * design.n_rows + np.arange(design.n_rows)
        lags = np.indices((self.n_labels,) * self.order).reshape(self.order, n_patterns)
        cells = design.targets[0]
        for lag in design.columns[1:-1]:
            cells = cells * self.n_labels + lag
        return np.vstack([np.ones(n_patterns), lags]), cells.astype(np.intp)

    def list_features(self, design: Design) -> Array:
        return 1.0 * (design.targets == np.arange(self.n_labels)[:, None])

    def log_density(self, design: Design, out: Array) -> None:
        regressors, cells = self._tabulate(design)
        table = np.log(self.predict_labels(regressors).clip(1e-300))
        np.take(table.reshape(self.n_states, -1), cells, axis=1, out=out, mode="clip")
        if design.n_observed < design.n_rows:
            out *= design.columns[0]

    def collect(self, design: Design, proba: Array) -> Statistics:
        """Return the regressors, with the expected count of each label at each."""
        regressors, cells = self._tabulate(design)
        n_cells = self.n_labels * regressors.shape[1]
        seen = (
            proba if design.n_observed == design.n_rows else proba * design.columns[0]
        )
        counts = np.array([np.bincount(cells, row, n_cells) for row in seen])
        by_label = counts.reshape(self.n_states, self.n_labels, -1)
        return Statistics(proba, counts.sum(axis=1), (regressors, by_label))

    def _average(self, training: TrainingSet, counts: Array) -> Array:
        """Return the shares of the labels in each state, ``(K, n_labels, 1)``."""
        totals = counts.sum(axis=2, keepdims=True)
        if training.constraints.roles[0, 0] == SHARED:
            totals = np.broadcast_to(totals.sum(axis=0), totals.shape)
        return _normalise(totals + 1e-300).clip(_MIN_PROBA)

    def initialise(self, training: TrainingSet, proba: Array) -> Self:
        shares = self._average(training, self.collect(training.design, proba).sums[1])
        if self._is_constant:
            return self.replace(weights=shares)
        weights = np.zeros(self.weights.shape)
        if training.constraints.roles[0, 0] != ABSENT:
            log_shares = np.log(shares.clip(_NEGLIGIBLE))
            weights[:, :, :1] = log_shares - log_shares[:, :1]
        return self.replace(weights=weights)

    def is_m_step_exact(self, training: TrainingSet) -> bool:
        return self._is_constant

    def _find_ridge(self, constraints: Constraints) -> Array:
        """Return the ridge penalty on each feature in each state."""
        roles = self._expand_roles(constraints)
        ridge = np.zeros(roles.shape)
        ridge[:, 1 : 1 + self._n_lag_features] = constraints.alpha
        return (ridge / np.where(roles == SHARED, self.n_states, 1))[:, None]

    def penalty(self, training: TrainingSet) -> float:
        return float(
            (self._find_ridge(training.constraints) * self.weights**2).sum() / 2
        )

    def _take_newton_step(self, training: TrainingSet, statistics: Statistics) -> Array:
        regressors, counts = statistics.sums
        features = self._make_features(regressors)
        [block] = self.pack(training.constraints, np.ones(1))
        [gradient] = self.gradient(training, statistics)
        ridge = block.spread(self._find_ridge(training.constraints))
        # Each free weight gets a place in one system, where shared ones meet.
        places: Array = np.arange(self.weights.size).reshape(self.weights.shape)
        places = np.where(block.free, np.where(block.shared, places[0], places), -1)
        places = np.unique(places, return_inverse=True)[1].reshape(self.n_states, -1)
        slopes = np.bincount(places.ravel(), gradient.ravel())
        hessian = np.diag(
            np.bincount(places.ravel(), ridge.ravel()) + abs(slopes) / _MAX_STEP + 1e-9
        )
        for state, proba in enumerate(self.predict_labels(regressors)):
            roots = np.sqrt(counts[state].sum(axis=0))
            scaled = (roots * proba)[:, None] * features
            flat = scaled.reshape(-1, len(roots))
            curvature = -flat @ flat.T
            for label, cells in enumerate(
                np.arange(len(flat)).reshape(self.n_labels, -1)
            ):
                curvature[np.ix_(cells, cells)] += scaled[label] @ (roots * features).T
            hessian[np.ix_(places[state], places[state])] += curvature
        steps = np.append(0.0, np.linalg.solve(hessian[1:, 1:], slopes[1:]))
        return self.weights + steps[places].reshape(self.weights.shape)

    def maximise(self, training: TrainingSet, statistics: Statistics) -> Self:
        if not self._is_constant:
            weights = self._take_newton_step(training, statistics)
            return self.replace(weights=weights).clip(training)
        shares = self._average(training, statistics.sums[1]) * (self.weights > 0)
        return self.replace(weights=_normalise(shares))

    def clip(self, training: TrainingSet) -> Self:
        if not self._is_constant:
            return self.replace(
                weights=self.weights.clip(-_MAX_LOG_ODDS, _MAX_LOG_ODDS)
            )
        shares = abs(self.weights).clip(_MIN_PROBA) * (self.weights != 0)
        return self.replace(weights=_normalise(shares))

    def conform(self, training: TrainingSet) -> Self:
        roles = self._expand_roles(training.constraints)[:, None]
        weights = np.where(roles == SHARED, self.weights.mean(axis=0), self.weights)
        return self.replace(weights=weights * (roles != ABSENT)).clip(training)

    def pack(self, constraints: Constraints, floor: Array) -> list[Block]:
        """Return log odds: against the likeliest label if constant, else the first."""
        roles = self._expand_roles(constraints)[:, None]
        labels = np.arange(self.n_labels)[:, None]
        if not self._is_constant:
            free = (roles != ABSENT) & (labels > 0)
            is_large = abs(self.weights) > _LARGE_LOG_ODDS
            limits = -_MAX_LOG_ODDS, _MAX_LOG_ODDS
            return [Block(self.weights, free, roles == SHARED, 2.0, *limits, is_large)]
        shares = self.weights
        free = (labels != shares.argmax(axis=1, keepdims=True)) & (shares > 0)
        logs = np.log(shares.clip(1e-300))
        unit = shares.clip(0.01) ** -0.5
        limits = -_MAX_LOG_ODDS, _MAX_LOG_ODDS
        return [Block(logs, free, roles == SHARED, unit, *limits, shares < _NEGLIGIBLE)]

    def unpack(self, values: list[Array]) -> Self:
        if not self._is_constant:
            return self.replace(weights=values[0])
        return self.replace(weights=_normalise(np.exp(values[0]) * (self.weights > 0)))

    def gradient(self, training: TrainingSet, statistics: Statistics) -> list[Array]:
        regressors, counts = statistics.sums
        expected = counts.sum(axis=1, keepdims=True) * self.predict_labels(regressors)
        by_weights = (counts - expected) @ self._make_features(regressors).T
        return [by_weights - self._find_ridge(training.constraints) * self.weights]

    def pull_apart(self, state: int, rng: np.random.Generator) -> Self:
        weights = self.weights.copy()
        push = _SPLIT_SCALE * rng.standard_normal((2, self.n_labels - 1))
        if not self._is_constant:
            weights[[state, -1], 1:, 0] += push
            return self.replace(weights=weights)
        weights[[state, -1], 1:, 0] *= np.exp(push)
        return self.replace(weights=_normalise(weights))

    def draw(self, states: Array, given: Conditions, rng: np.random.Generator) -> Array:
        n_paths, n_rows = states.shape
        uniform = rng.random(states.shape)
        labels = np.zeros(states.shape)
        if self._is_constant:
            for below in self.weights[:, :-1, 0].cumsum(axis=1).T:
                labels += uniform >= below[states]
            return labels[..., None]
        lags = np.broadcast_to(given.lags, (n_paths, self.order)).T
        for t in range(n_rows):
            exog = given.exog[t, :, None].repeat(n_paths, axis=1)
            proba = self.predict_labels(np.vstack([np.ones(n_paths), lags, exog]))
            below = proba[states[:, t], :-1, np.arange(n_paths)].cumsum(axis=1)
            labels[:, t] = (uniform[:, t, None] >= below).sum(axis=1)
            if t < len(given.known) and not np.isnan(given.known[t, 0]):
                labels[:, t] = given.known[t, 0]
            lags = np.vstack([labels[:, t], lags])[: self.order]
        return labels[..., None]

    @property
    def full_weights(self) -> Array:
        """Zeros in the shape of a regression, as the labels have no mean."""
        width = self.weights.shape[2] - self._n_lag_features + self.order
        return np.zeros((self.n_states, 1, width))

    def to_attributes(self) -> dict[str, Any]:
        baseline = self.predict_labels(np.eye(self.full_weights.shape[2], 1))
        attributes = super().to_attributes() | {"category_proba_": [baseline[:, :, 0]]}
        if self._is_constant:
            return attributes
        return attributes | {"category_coef_": [self.weights.copy()]}

    def from_attributes(self, weights: Array, fitted: Mapping) -> Self:
        shape = self.weights.shape
        if self._is_constant:
            proba = check_probabilities(
                fitted["category_proba_"][0], shape[:2], "category_proba_"
            )
            return self.replace(weights=proba[:, :, None])
        return self.replace(
            weights=as_finite(fitted["category_coef_"][0], "category_coef_", shape)
        )

    def summarise(self, constraints: Constraints, columns: Columns) -> Iterator[Entry]:
        labels = columns.labels[columns.channels[0]]
        roles = self._expand_roles(constraints)
        if self._is_constant:
            for label, shares in zip(labels, self.weights[:, :, 0].T, strict=True):
                is_shared = roles[0, 0] == SHARED
                yield from per_state(
                    f"proba.{label}", shares, "probability", is_shared, "intercept"
                )
            return
        lags = product(range(1, self.order + 1), labels[1:])
        features = [("intercept", "intercept")]
        features += [(f"ar{lag}.{label}", "coef") for lag, label in lags]
        features += [(name, "exog") for name in name_columns(columns, columns.exog)]
        for i, (a, (name, part)) in product(range(1, len(labels)), enumerate(features)):
            weights = self.weights[:, i, a]
            entries = per_state(
                f"{labels[i]}: {name}", weights, "real", roles[0, a] == SHARED, part
            )
            yield from (
                entry
                for entry, role in zip(entries, roles[:, a], strict=False)
                if role != ABSENT
            )
