"""The default structure: a vector autoregression in each state."""

from dataclasses import replace
from functools import cache
from typing import Any, Self

import numpy as np

from skregime._core.design import Design, Incomplete, check_width
from skregime._core.input.series import Columns
from skregime._core.typing import Array
from skregime._hmm.constraints import Constraints
from skregime._hmm.emissions.base import Statistics
from skregime._hmm.emissions.constant_scale import ConstantScale
from skregime._hmm.emissions.least_squares import update_regression
from skregime._hmm.emissions.noise.base import Noise
from skregime._hmm.emissions.noise.normal import Normal
from skregime._hmm.emissions.protocols import FilterStep, HasMStep, Marginalises
from skregime._hmm.training import TrainingSet
from skregime._kernels.emissions import gaussian, kalman


class Regression(ConstantScale, HasMStep, Marginalises):
    """Each state regresses a row on its lags and regressors.

    A Kalman filter in each state gives the density of the rows that lack a value.
    """

    name = "regression"

    @classmethod
    def normal(cls, weights: Array, order: int, cholesky: Array) -> Self:
        """Return the regression with normal noise."""
        return cls(weights, order, Normal(), cholesky)

    @classmethod
    def applies(cls, constraints: Constraints, noise: type[Noise]) -> bool:
        return True

    @classmethod
    def check_constraints(
        cls, constraints: Constraints, noise: type[Noise], columns: Columns
    ) -> None:
        check_width(constraints.order, columns)

    def _filter(
        self, incomplete: Incomplete, keep_steps: bool = False
    ) -> kalman.Filtered:
        _, rows, is_fresh, prior = incomplete
        return kalman.run_filter(
            rows,
            is_fresh,
            prior,
            self.weights,
            self.cholesky,
            self.order,
            keep_steps=keep_steps,
        )

    def measure(self, design: Design, out: Array) -> Array:
        constants = gaussian.distances(design.columns, self.weights, self.cholesky, out)
        if design.incomplete is not None:
            filtered = self._filter(design.incomplete)
            constants = constants[:, None] * design.columns[0]
            out[:, design.incomplete.positions] = filtered.distances
            constants[:, design.incomplete.positions] = filtered.constants
        return constants

    def log_density(self, design: Design, out: Array) -> None:
        if not self.noise.is_normal:
            return super().log_density(design, out)
        # One kernel does it all, which saves a pass over the table.
        gaussian.log_density(design.columns, self.weights, self.cholesky, out)
        if design.incomplete is not None:
            filtered = self._filter(design.incomplete)
            log_density = filtered.constants - filtered.distances / 2
            out[:, design.incomplete.positions] = log_density

    def sum_rows(
        self, design: Design, proba: Array, weighted: Array
    ) -> tuple[Array, Any]:
        if design.incomplete is None:
            return super().sum_rows(design, proba, weighted)
        sizes, gram = super().sum_rows(design.complete_part, proba, weighted)
        rows = design.incomplete.positions
        gram = gram + kalman.find_gram(
            design.incomplete.rows,
            self.weights,
            self.cholesky,
            self._filter(design.incomplete, keep_steps=True).steps,
            proba[:, rows],
            np.where(design.columns[0, rows], weighted[:, rows], proba[:, rows]),
        )
        return sizes + proba[:, rows].sum(axis=1), gram

    def simplify(self, training: TrainingSet) -> TrainingSet:
        if self.noise.is_normal:
            return training
        constraints = replace(training.constraints, family=Normal.name)
        return TrainingSet(training.design, constraints)

    def is_m_step_exact(self, training: TrainingSet) -> bool:
        return self.noise.is_normal and not training.design.incomplete_share

    def maximise(self, training: TrainingSet, statistics: Statistics) -> Self:
        weights, cholesky = update_regression(
            training, statistics.sums, statistics.sizes, self.weights, self.cholesky
        )
        noise = self._update_noise(training, statistics)
        return self.replace(weights=weights, cholesky=cholesky, noise=noise)

    def allow_for_missing_lags(
        self, design: Design, means: Array, variances: Array
    ) -> None:
        if (incomplete := design.incomplete) is None or not self.order:
            return
        steps = self._filter(incomplete, keep_steps=True).steps
        regressors = np.tile(
            incomplete.rows[:, : design.n_regressors], (self.n_states, 1, 1)
        )
        regressors[:, :, self.lag_columns] = steps.means
        coef = self.weights[:, :, self.lag_columns] * self._deviation_ratio
        rows = incomplete.positions
        means[rows] = np.einsum("kia,kta->tki", self.weights, regressors)
        variances[rows] += np.einsum("kia,ktab,kib->tki", coef, steps.covariances, coef)

    def filter_lags(self, design: Design, last: int) -> tuple[Array, Array] | None:
        incomplete = design.incomplete
        if incomplete is None or last not in incomplete.positions:
            return None
        count = np.searchsorted(incomplete.positions, last) + 1
        rows, is_fresh = incomplete.rows[:count], incomplete.is_fresh[:count]
        return self._filter(
            incomplete._replace(rows=rows, is_fresh=is_fresh)
        ).lag_moments

    def bind_incomplete_row(self, prior: Array, outlier_level: float) -> FilterStep:
        noise = self.noise
        model = prior, self.weights, self.cholesky, self.order
        bind_log_density = cache(noise.bind_log_density)
        dimensions = np.arange(1, self.n_channels + 1)
        limits = noise.critical_distance(dimensions, outlier_level)

        def step(row: Array, n_seen: int, lag_moments: Any) -> tuple | None:
            is_fresh = np.array([lag_moments is None])
            filtered = kalman.run_filter(
                row[None], is_fresh, *model, lag_moments=lag_moments
            )
            distances, log_density = filtered[:2]
            if n_seen:
                if outlier_level and (distances[:, 0] > limits[:, n_seen - 1]).all():
                    return None
                log_density += bind_log_density(n_seen)(distances)
            return log_density[:, 0], filtered.lag_moments

        return step
