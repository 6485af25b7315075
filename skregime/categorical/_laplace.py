"""Maximise the posterior under the assumed-density filter, by L-BFGS."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import Bounds, OptimizeResult, minimize
from tqdm import tqdm

from skregime._core.limits import MAX_WIDTH
from skregime._core.typing import Array
from skregime._kernels.latent.observations import Softmax
from skregime.categorical._coordinates import Coordinates, choose_noise_width
from skregime.categorical._effects import Effects, Features
from skregime.categorical._encoding import Rows
from skregime.categorical._latent import (
    Latent,
    Process,
    Trace,
    centred,
    count_categories,
    factorise,
    reference_categories,
    symmetric_noise,
)
from skregime.categorical._normal_filter import differentiate, run_normal_filter
from skregime.categorical._settings import Settings

# The prior deviation of what a lagged label, or one deviation of a regressor, adds to
# the logarithm of a category's probability.
_LAG_DEVIATION, _EXOG_DEVIATION = 1.5, 1.0

_START_PERSISTENCE = (-0.5, 0.5, 0.9, 0.98)
_START_VARIANCES = (1.0, 6.0)  # in the long run, if the noise is estimated

# The fit stops when this many iterations together gain less than the tolerance.
_SPAN = 8

_MAX_AUTO_LAGS = 8
_PATIENCE = 2  # the search for lags ends after this many that gain nothing

_FLAT_GRADIENT = 0.1  # in standard errors; a smaller gradient marks a maximum
_MAX_RUNS = 3

# If a finer quadrature rule lowers the log-likelihood per row by more than this, the
# fit has exploited the error of its rule, and is repeated with the finer one.
_MAX_QUADRATURE_ERROR = 0.005
_FINER = 4

_CORRECTIONS = 30  # the memory of L-BFGS
_CURVATURE_STEP = 1e-4


class Estimate(NamedTuple):
    """A maximum of the posterior, with the trace of the optimisation."""

    posterior: "Posterior"
    point: Array
    process: Process
    effects: Effects
    trace: Trace
    converged: bool
    log_evidence: float


@dataclass(frozen=True)
class Posterior:
    """The log posterior. A point holds `Coordinates`, then the features' weights."""

    obs: Softmax
    bounds: Array
    features: Features
    coordinates: Coordinates
    refinement: int = 1  # of the quadrature rule

    @cached_property
    def _precisions(self) -> tuple[Array, Array]:
        """The prior precision of the weights, between categories and by feature.

        The first treats a reference category like the others.
        """
        sizes = np.diff(self.obs.edges)
        blocks = (np.eye(size) - 1 / (size + 1) for size in sizes if size)
        n_features = self.features.table.shape[1]
        is_exog = np.arange(n_features) < len(self.features.exog_means)
        deviations = np.where(is_exog, _EXOG_DEVIATION, _LAG_DEVIATION)
        return block_diag(*blocks), deviations**-2.0

    @cached_property
    def _information(self) -> Array:
        """The rough information on each weight, if labels were drawn independently."""
        references = reference_categories(self.obs.edges)
        shares = np.delete(self.features.shares.diagonal(), references)
        return np.outer(shares * (1 - shares), (self.features.table**2).sum(axis=0)) / 2

    def split(self, point: Array) -> tuple[Array, Array]:
        """Return the coordinates of the process, and the weights."""
        size = len(self.coordinates.limits)
        return point[:size], point[size:].reshape(self._information.shape)

    def to_parameters(self, point: Array) -> tuple[Process, Effects]:
        """Return the model at a point."""
        head, weights = self.split(point)
        return self.coordinates.to_process(head)[0], self.features.to_effects(weights)

    def _observe(self, point: Array) -> Softmax:
        """Return the observations, with the offsets that a point's weights give."""
        return self.obs._replace(offsets=self.features.table @ self.split(point)[1].T)

    def evaluate(self, point: Array) -> tuple[float, Array, float]:
        """Return the log posterior, its gradient, and the log-likelihood."""
        head, weights = self.split(point)
        process, log_prior = self.coordinates.to_process(head)
        log_likelihood, by_process, by_offsets = differentiate(
            process, self._observe(point), self.bounds, self.refinement
        )
        shrinkage = self._precisions[0] @ weights * self._precisions[1]
        by_weights = by_offsets.T @ self.features.table - shrinkage
        gradient = np.append(self.coordinates.gradient(head, by_process), by_weights)
        value = log_likelihood + log_prior - np.sum(shrinkage * weights) / 2
        return value, gradient, log_likelihood

    @cached_property
    def units(self) -> Array:
        """The rough standard error of each coordinate."""
        head = self.coordinates.units / np.sqrt(len(self.obs.rows) + 100)
        return np.append(head, (self._information + self._precisions[1]) ** -0.5)

    @property
    def limits(self) -> Array:
        """The largest size of each coordinate."""
        unbounded = np.full(self._information.size, np.inf)
        return np.append(self.coordinates.limits, unbounded)

    def maximise(
        self, process: Process, effects: Effects, settings: Settings
    ) -> Estimate:
        """Run L-BFGS from a start, in units of rough standard errors."""
        head = self.coordinates.to_point(process)
        start = np.append(head, self.features.to_weights(effects))
        units = self.units
        trace: Trace = []
        losses: list[float] = []
        log_likelihood = 0.0  # at the latest point

        def loss(scaled: Array) -> tuple[float, Array]:
            nonlocal log_likelihood
            value, gradient, log_likelihood = self.evaluate(start + units * scaled)
            return -value, -units * gradient

        def has_converged() -> bool:
            min_gain = settings.tol * len(self.obs.rows)
            return len(losses) > _SPAN and losses[-1 - _SPAN] - losses[-1] < min_gain

        def record(intermediate_result: OptimizeResult) -> None:
            head = self.split(start + units * intermediate_result.x)[0]
            trace.append((log_likelihood, self.coordinates.to_process(head)[0]))
            losses.append(intermediate_result.fun)
            bar.update()
            if has_converged():
                raise StopIteration

        lowest, highest = (-self.limits - start) / units, (self.limits - start) / units
        scaled = np.zeros(len(start))
        max_iter = settings.max_iter
        options = {"maxcor": _CORRECTIONS, "ftol": 0.0}
        with tqdm(total=max_iter, desc="passes", disable=not settings.verbose) as bar:
            # A failed line search ends a run, and a fresh one may go on from there.
            for _ in range(_MAX_RUNS):
                result = minimize(
                    loss,
                    scaled,
                    jac=True,
                    method="L-BFGS-B",
                    bounds=Bounds(lowest, highest),
                    callback=record,
                    options=options | {"maxiter": max_iter - len(trace)},
                )
                scaled = result.x
                step = np.clip(scaled - result.jac, lowest, highest) - scaled
                converged = has_converged() or abs(step).max() < _FLAT_GRADIENT
                if converged or len(trace) >= max_iter:
                    break
            if not trace:
                record(result)
        point = start + units * scaled
        process, effects = self.to_parameters(point)
        evidence = -result.fun - self._occam_penalty(process, self._observe(point))
        return Estimate(self, point, process, effects, trace, bool(converged), evidence)

    def find_quadrature_error(self, fit: Estimate) -> float:
        """Return how much a finer rule lowers the log-likelihood of a fit, per row."""
        obs = self._observe(fit.point)
        finer, _ = run_normal_filter(fit.process, obs, self.bounds, _FINER)
        return float(fit.trace[-1][0] - finer.log_evidence.sum()) / len(obs.rows)

    def _occam_penalty(self, process: Process, obs: Softmax) -> float:
        """Return the penalty on the weights in Laplace's approximation to the evidence.

        It takes each category separately, with the probabilities that were predicted.
        """
        sizes = np.diff(obs.edges) + 1
        proba = run_normal_filter(process, obs, self.bounds, 1)[0].predicted
        is_known = np.repeat(obs.rows >= 0, sizes, axis=1)
        scaled = self.features.table / np.sqrt(self._precisions[1])
        identity = np.eye(scaled.shape[1])
        variances = (proba * (1 - proba) * is_known).T
        grams = (identity + (scaled.T * variance) @ scaled for variance in variances)
        # A column's categories have one degree of freedom fewer than their count.
        shares = 1 - 1 / np.repeat(sizes, sizes)
        return float(shares @ [np.linalg.slogdet(gram)[1] for gram in grams] / 2)

    def factor_covariance(self, point: Array) -> Array | None:
        """Return a factor of the inverse Hessian, or None if this is not a maximum.

        A coordinate on its bound is held fixed.
        """
        free = np.flatnonzero(abs(point) < self.limits - 1e-9)
        steps = np.diag(_CURVATURE_STEP * self.units)[free]
        rises = [
            self.evaluate(point + h)[1] - self.evaluate(point - h)[1] for h in steps
        ]
        scaled = -np.array(rises)[:, free] * self.units[free] / (2 * _CURVATURE_STEP)
        values, vectors = np.linalg.eigh((scaled + scaled.T) / 2)
        if values.min() <= 0:
            return None
        factor = np.zeros((len(point), len(free)))
        factor[free] = self.units[free, None] * vectors / np.sqrt(values)
        return factor


def make_posterior(rows: Rows, settings: Settings, n_lags: int) -> Posterior:
    """Return the posterior of the model with some lags."""
    obs, bounds, noise = rows.obs, rows.layout.bounds, settings.noise
    width = choose_noise_width(n_latent := int(obs.edges[-1]))
    centre = width * symmetric_noise(obs) + (1 - width) * np.eye(n_latent)
    shape = factorise(centre if noise is None else noise)
    coordinates = Coordinates(
        shape, settings.is_diagonal, noise is None, settings.bayes_penalty, width
    )
    features = Features.lay_out(obs.rows, obs.edges, rows.exog, bounds, n_lags)
    return Posterior(obs, bounds, features, coordinates)


def _find_starts(posterior: Posterior) -> tuple[Process, Process]:
    """Return the likeliest and the most persistent of a few simple processes."""
    obs, coordinates = posterior.obs, posterior.coordinates

    def log_posterior(process: Process) -> float:
        filtered, _ = run_normal_filter(process, obs, posterior.bounds, 1)
        _, log_prior = coordinates.to_process(coordinates.to_point(process))
        return filtered.log_evidence.sum() + log_prior

    variances = _START_VARIANCES if coordinates.estimates_noise else (None,)
    options = []
    for phi, variance in product(_START_PERSISTENCE, variances):
        scale = 1.0 if variance is None else np.sqrt(variance * (1 - phi**2))
        coef = phi * np.eye(len(coordinates.shape))
        options.append(Process.of(centred(obs, coef, scale * coordinates.shape)))
    return max(options, key=log_posterior), options[-len(variances)]


def _list_lags(rows: Rows, lags: int | None) -> range:
    if lags is not None:
        return range(lags, lags + 1)
    n_categories = count_categories(rows.obs.edges)
    max_by_width = (MAX_WIDTH - rows.exog.shape[1]) // n_categories
    max_by_length = np.diff(rows.layout.bounds).max() - 1
    return range(max(min(_MAX_AUTO_LAGS, max_by_width, max_by_length), 0) + 1)


def fit_laplace(
    rows: Rows, settings: Settings, warm_start: tuple[Latent, Effects] | None
) -> Estimate:
    """Return the estimate, with the count of lags that has the highest evidence."""
    effects = Effects.none(rows.obs.edges, rows.exog.shape[1])
    fits: list[Estimate] = []
    for n_lags in _list_lags(rows, settings.lags):
        posterior = make_posterior(rows, settings, n_lags)
        if warm_start:
            starts, effects = [Process.of(warm_start[0])], warm_start[1]
        else:
            if not fits:  # these do not depend on the lags
                likeliest, persistent = _find_starts(posterior)
            # Lags can explain short-term patterns, so with them start from a persistent
            # process. An alternating one explains the same patterns, so try it too.
            starts = [persistent] if n_lags else []
            if not n_lags or likeliest.coef[0, 0] < 0:
                starts.append(likeliest)
        runs = [posterior.maximise(start, effects, settings) for start in starts]
        fits.append(max(runs, key=lambda run: run.log_evidence))
        best = int(np.argmax([fit.log_evidence for fit in fits]))
        if len(fits) - 1 - best >= _PATIENCE:
            break
    fit = fits[best]
    if fit.posterior.find_quadrature_error(fit) <= _MAX_QUADRATURE_ERROR:
        return fit
    finer = replace(fit.posterior, refinement=_FINER)
    return finer.maximise(fit.process, fit.effects, settings)
