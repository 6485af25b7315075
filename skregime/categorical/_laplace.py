"""Maximise the posterior under the assumed-density filter, by L-BFGS."""

from collections.abc import Iterator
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
from skregime.categorical._coordinates import Coordinates
from skregime.categorical._effects import Effects, Features, indicate
from skregime.categorical._lamore import centred, symmetric_noise
from skregime.categorical._latent import factorise
from skregime.categorical._normal_filter import (
    Process,
    differentiate,
    run_normal_filter,
)

# The prior deviation of what a lagged label, or one deviation of a regressor, adds to
# the logarithm of a category's probability.
_LAG_DEVIATION, _EXOG_DEVIATION = 1.5, 1.0

_START_PERSISTENCE, _START_VARIANCES = (-0.5, 0.5, 0.9, 0.98), (1.0, 6.0)

# The fit stops when this many iterations together gain less than the tolerance.
_SPAN = 8

# An automatic choice stops at this many lags, or after this many that gain nothing.
_MAX_AUTO_LAGS, _PATIENCE = 8, 2

# A gradient under this, in standard errors, marks a maximum.
_FLAT, _MAX_RUNS = 0.1, 3

# If a rule this much finer takes this much from each row's log-likelihood, the fit has
# exploited the error of its rule, and is repeated with the finer one.
_FINER, _MAX_DRIFT = 4, 0.005

_CORRECTIONS = 30
_CURVATURE_STEP = 1e-4


class Estimate(NamedTuple):
    """A maximum of the posterior, and the way to it."""

    point: Array
    process: Process
    effects: Effects
    trace: list[tuple[float, Process]]
    converged: bool
    log_evidence: float
    refinement: int


@dataclass(frozen=True)
class Posterior:
    """The log posterior, at points that end with the weights of the features."""

    seen: Softmax
    bounds: Array
    features: Features
    coordinates: Coordinates
    refinement: int = 1  # of the quadrature rule

    @classmethod
    def of(
        cls,
        seen: Softmax,
        bounds: Array,
        exog: Array,
        n_lags: int,
        coordinates: Coordinates,
    ) -> "Posterior":
        """Return the posterior of a model with some lags."""
        features = Features.lay_out(seen.rows, seen.edges, exog, bounds, n_lags)
        return cls(seen, bounds, features, coordinates)

    @cached_property
    def _precisions(self) -> tuple[Array, Array]:
        """The prior precision of the weights, between categories and by feature.

        The first treats a reference category like the others.
        """
        blocks = (
            np.eye(size) - 1 / (size + 1) for size in np.diff(self.seen.edges) if size
        )
        is_exog = np.arange(self.features.table.shape[1]) < len(
            self.features.exog_means
        )
        deviations = np.where(is_exog, _EXOG_DEVIATION, _LAG_DEVIATION)
        return block_diag(*blocks), deviations**-2.0

    @cached_property
    def _information(self) -> Array:
        """About each weight's information, were the labels drawn by their shares."""
        edges, table = self.seen.edges, self.features.table
        shares = np.delete(
            self.features.shares.diagonal(), edges[1:] + np.arange(len(edges) - 1)
        )
        return np.outer(shares * (1 - shares), (table**2).sum(axis=0)) / 2

    def split(self, point: Array) -> tuple[Array, Array]:
        """Return the coordinates of the process, and the weights."""
        n_own = len(self.coordinates.limits)
        return point[:n_own], point[n_own:].reshape(self._information.shape)

    def to_parameters(self, point: Array) -> tuple[Process, Effects]:
        """Return the model at a point."""
        own, weights = self.split(point)
        return self.coordinates.to_process(own)[0], self.features.to_effects(weights)

    def evaluate(self, point: Array) -> tuple[float, Array, float]:
        """Return the log posterior, its gradient, and the log-likelihood."""
        (own, weights), table = self.split(point), self.features.table
        process, log_prior = self.coordinates.to_process(own)
        seen = self.seen._replace(offsets=table @ weights.T)
        log_likelihood, by_process, by_offsets = differentiate(
            process, seen, self.bounds, self.refinement
        )
        pull = self._precisions[0] @ weights * self._precisions[1]
        by_weights = by_offsets.T @ table - pull
        gradient = np.append(self.coordinates.gradient(own, by_process), by_weights)
        value = log_likelihood + log_prior - np.sum(pull * weights) / 2
        return value, gradient, log_likelihood

    @cached_property
    def units(self) -> Array:
        """About the standard error of each coordinate."""
        own = self.coordinates.units / np.sqrt(len(self.seen.rows) + 100)
        return np.append(own, (self._information + self._precisions[1]) ** -0.5)

    @property
    def limits(self) -> Array:
        """The largest size of each coordinate."""
        return np.append(
            self.coordinates.limits, np.full(self._information.size, np.inf)
        )

    def maximise(
        self,
        process: Process,
        effects: Effects,
        max_iter: int,
        tol: float,
        verbose: bool,
    ) -> Estimate:
        """Climb from a start."""
        start = np.append(
            self.coordinates.to_point(process), self.features.to_weights(effects)
        )
        units, trace, latest = self.units, list[tuple[float, Process]](), [0.0]
        losses: list[float] = []

        def loss(scaled: Array) -> tuple[float, Array]:
            value, gradient, latest[0] = self.evaluate(start + units * scaled)
            return -value, -units * gradient

        def has_levelled() -> bool:
            least = tol * len(self.seen.rows)
            return len(losses) > _SPAN and losses[-1 - _SPAN] - losses[-1] < least

        def record(intermediate_result: OptimizeResult) -> None:
            own = self.split(start + units * intermediate_result.x)[0]
            trace.append((latest[0], self.coordinates.to_process(own)[0]))
            losses.append(intermediate_result.fun)
            bar.update()
            if has_levelled():
                raise StopIteration

        lowest, highest = (-self.limits - start) / units, (self.limits - start) / units
        scaled, converged = np.zeros(len(start)), False
        with tqdm(total=max_iter, desc="passes", disable=not verbose) as bar:
            # A failed line search ends a run, and a fresh one may go on from there.
            for _ in range(_MAX_RUNS):
                options = {
                    "maxiter": max_iter - len(trace),
                    "maxcor": _CORRECTIONS,
                    "ftol": 0.0,
                }
                result = minimize(
                    loss,
                    scaled,
                    jac=True,
                    method="L-BFGS-B",
                    bounds=Bounds(lowest, highest),
                    callback=record,
                    options=options,
                )
                scaled = result.x
                step = np.clip(scaled - result.jac, lowest, highest) - scaled
                converged = has_levelled() or abs(step).max() < _FLAT
                if converged or len(trace) >= max_iter:
                    break
            if not trace:
                record(result)
        point = start + units * scaled
        process, effects = self.to_parameters(point)
        evidence = -result.fun - self._occam_penalty(process, self.split(point)[1])
        return Estimate(
            point, process, effects, trace, bool(converged), evidence, self.refinement
        )

    def find_drift(self, fit: Estimate) -> float:
        """Return how much a finer rule lowers the log-likelihood of a fit, per row."""
        seen = self.seen._replace(
            offsets=self.features.table @ self.split(fit.point)[1].T
        )
        finer = run_normal_filter(fit.process, seen, self.bounds, _FINER)[
            0
        ].log_evidence
        return float(fit.trace[-1][0] - finer.sum()) / len(finer)

    def _occam_penalty(self, process: Process, weights: Array) -> float:
        """Return what Laplace's approximation to the evidence charges for the weights.

        It takes each category on its own, with the probabilities that were predicted.
        """
        table, edges = self.features.table, self.seen.edges
        seen = self.seen._replace(offsets=table @ weights.T)
        proba = run_normal_filter(process, seen, self.bounds, 1)[0].predicted
        is_known = np.repeat(seen.rows >= 0, np.diff(edges) + 1, axis=1)
        scaled, identity = table / np.sqrt(self._precisions[1]), np.eye(table.shape[1])
        variances = (proba * (1 - proba) * is_known).T
        grams = (identity + (scaled.T * own) @ scaled for own in variances)
        # A column's categories have one degree of freedom fewer than their count.
        shares = 1 - 1 / np.repeat(np.diff(edges) + 1, np.diff(edges) + 1)
        return float(shares @ [np.linalg.slogdet(gram)[1] for gram in grams] / 2)

    def factor_covariance(self, point: Array) -> Array | None:
        """Return a factor of the inverse curvature; None if this is no maximum.

        A coordinate on its bound is held fixed.
        """
        free = np.flatnonzero(abs(point) < self.limits - 1e-9)
        steps = np.diag(_CURVATURE_STEP * self.units)[free]
        rises = np.array(
            [
                self.evaluate(point + step)[1] - self.evaluate(point - step)[1]
                for step in steps
            ]
        )
        scaled = -rises[:, free] * self.units[free] / (2 * _CURVATURE_STEP)
        values, vectors = np.linalg.eigh((scaled + scaled.T) / 2)
        if values.min() <= 0:
            return None
        factor = np.zeros((len(point), len(free)))
        factor[free] = self.units[free, None] * vectors / np.sqrt(values)
        return factor


def make_coordinates(
    seen: Softmax, noise: Array | None, is_diagonal: bool, prior_weight: float
) -> Coordinates:
    """Return the coordinates of a process with a given noise, or an estimated one."""
    shape = factorise(symmetric_noise(seen) if noise is None else noise)
    return Coordinates(shape, is_diagonal, noise is None, prior_weight)


def _list_starts(
    seen: Softmax, bounds: Array, coordinates: Coordinates, n_lags: int
) -> list[Process]:
    """Return the likeliest of a few processes with one persistence throughout.

    An alternating process competes with the lags for the same patterns, and either may
    win. So with lags a slow process is tried, and that one if it is the likeliest.
    """

    def rate(process: Process) -> float:
        log_prior = coordinates.to_process(coordinates.to_point(process))[1]
        return (
            run_normal_filter(process, seen, bounds, 1)[0].log_evidence.sum()
            + log_prior
        )

    options, shape = [], coordinates.shape
    for phi, variance in product(_START_PERSISTENCE, _START_VARIANCES):
        scale = np.sqrt(variance * (1 - phi**2)) if coordinates.estimates_noise else 1.0
        options.append(
            Process.of(centred(seen, phi * np.eye(len(shape)), scale * shape))
        )
    best, slow = max(options, key=rate), options[-len(_START_VARIANCES)]
    if not n_lags:
        return [best]
    return [slow, best] if best.coef[0, 0] < 0 else [slow]


def _list_lags(
    lags: int | None, seen: Softmax, bounds: Array, n_exog: int
) -> Iterator[int]:
    if lags is not None:
        return iter([lags])
    n_categories = indicate(seen.rows[:1], seen.edges).shape[1]
    most = min(
        _MAX_AUTO_LAGS, np.diff(bounds).max() - 1, (MAX_WIDTH - n_exog) // n_categories
    )
    return iter(range(max(most, 0) + 1))


def fit_laplace(
    seen: Softmax,
    bounds: Array,
    exog: Array,
    lags: int | None,
    coordinates: Coordinates,
    start: tuple[Process, Effects] | None,
    *,
    max_iter: int,
    tol: float,
    verbose: bool,
) -> Estimate:
    """Return the estimate with some lags, or with the best count if that is None."""
    n_exog = exog.shape[1]
    none, fits = Effects.none(seen.edges, n_exog), list[tuple[Estimate, Posterior]]()
    for n_lags in _list_lags(lags, seen, bounds, n_exog):
        posterior = Posterior.of(seen, bounds, exog, n_lags, coordinates)
        starts = (
            [start]
            if start
            else [
                (own, none) for own in _list_starts(seen, bounds, coordinates, n_lags)
            ]
        )
        found = [posterior.maximise(*own, max_iter, tol, verbose) for own in starts]
        fits.append((max(found, key=lambda fit: fit.log_evidence), posterior))
        best = int(np.argmax([fit.log_evidence for fit, _ in fits]))
        if len(fits) - 1 - best >= _PATIENCE:
            break
    fit, posterior = fits[best]
    if posterior.find_drift(fit) <= _MAX_DRIFT:
        return fit
    finer = replace(posterior, refinement=_FINER)
    return finer.maximise(fit.process, fit.effects, max_iter, tol, verbose)
