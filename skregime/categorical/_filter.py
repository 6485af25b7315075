"""Run the particle filter through sequences, a window of rows at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

import numpy as np
from scipy.special import ndtri

from skregime._core.parallel import checkpoint
from skregime._core.typing import Array
from skregime._kernels.latent.observations import Softmax
from skregime._kernels.latent.particles import add_noise, filter_rows, smoothed_moments
from skregime.categorical._latent import Filtered, Latent, Observation, count_categories

# Fixed-lag smoothing: a row's moments are computed after at least this many later rows.
_LAG = 8
_BLOCK = 16  # rows per call of the kernel
_POOL = 32  # permutations in the pool of noise

_NO_CATEGORIES = np.zeros(1, np.intp)


@dataclass(frozen=True)
class Particles:
    """The particles after some rows of a sequence."""

    particles: Array  # (n_latent, n_particles)
    log_weights: Array
    n_steps: int

    @property
    def mean(self) -> Array:
        """The weighted mean of the particles."""
        return self.particles @ np.exp(self.log_weights)

    def draw(self, n_draws: int, rng: np.random.Generator) -> Array:
        """Return draws, ``(n_draws, n_latent)``."""
        weights = np.exp(self.log_weights)
        return rng.choice(self.particles.T, n_draws, p=weights / weights.sum())


@lru_cache(maxsize=4)
def _noise_pool(n_particles: int) -> Array:
    """Return permutations of the normal quantiles, doubled so that slices can wrap.

    Every step's noise thus has the right mean and variance exactly, which lowers the
    Monte Carlo error and costs no random draws.
    """
    quantiles = ndtri((np.arange(n_particles) + 0.5) / n_particles)
    # NumPy keeps this stream fixed across versions, so stored models keep their scores.
    keys = np.random.RandomState(0).random_sample((_POOL, n_particles))
    return np.tile((quantiles / quantiles.std())[keys.argsort(axis=1)], 2)


def _list_dynamics(latent: Latent) -> tuple[Array, Array, Array]:
    return latent.intercept, latent.coef.copy(), latent.factor.copy()


class Window:
    """The particles of the latest rows of one sequence, with their ancestry.

    Draws depend on the seed and the count of steps alone, so a row's result does not
    change with what follows it, or with the other sequences.
    """

    def __init__(self, latent: Latent, n_particles: int, seed: int = 0) -> None:
        self._latent = latent
        self._seed = seed
        self._pool = _noise_pool(n_particles)
        self._dynamics = _list_dynamics(latent)
        n_slots = 2 + _LAG + _BLOCK
        self._history = np.empty((n_slots, len(latent.mean), n_particles))
        self._parents = np.empty((n_slots, n_particles), np.intp)

    def restart(self, seed: int | None = None) -> None:
        """Begin a sequence, from the stationary distribution."""
        self._seed = self._seed if seed is None else seed
        size = self._history.shape[2]
        particles = np.repeat(self._latent.mean[:, None], size, axis=1)
        add_noise(particles, self._latent.stationary_factor, self._pool, self._seed, 0)
        self.resume(Particles(particles, np.full(size, -np.log(size)), 1))

    def resume(self, before: Particles) -> None:
        """Continue from stored particles."""
        self._history[0] = before.particles
        self._log_weights = np.array(before.log_weights)
        self._slot = 0
        self._n_steps = before.n_steps

    def latest(self) -> Particles:
        """Return the latest particles."""
        values = self._history[self._slot]
        return Particles(values.copy(), self._log_weights.copy(), self._n_steps)

    def advance(
        self, obs: Observation, start: int, stop: int, edges: Array = _NO_CATEGORIES
    ) -> Filtered:
        """Filter at most a block of rows."""
        checkpoint()
        n_rows = stop - start
        if self._slot + n_rows >= len(self._history):
            kept = slice(self._slot - _LAG - 1, self._slot + 1)
            self._history[: _LAG + 2] = self._history[kept]
            self._parents[: _LAG + 2] = self._parents[kept]
            self._slot = _LAG + 1
        slots = slice(self._slot, self._slot + n_rows + 1)
        draws = self._pool, self._seed, self._n_steps
        state = self._history[slots], self._parents[slots], self._log_weights
        self._slot += n_rows
        self._n_steps += n_rows
        means = np.empty((n_rows, self._history.shape[1]))
        predicted = np.empty((n_rows, count_categories(edges)))
        out = np.empty(n_rows), means, predicted
        filter_rows(obs, start, self._dynamics, *draws, *state, edges, out)
        return Filtered(*out)

    def moments(self, ages: Array, stride: int, centre: Array) -> Array:
        """Return the smoothed moments of the rows `ages` ago and `stride` before."""
        used = slice(self._slot + 1)
        state = self._history[used], self._parents[used], np.exp(self._log_weights)
        return smoothed_moments(*state, self._slot - ages, stride, centre)


class ParticleFilter:
    """The particle filter of a fitted model, with the methods of `NormalFilter`."""

    State = Particles

    def __init__(self, latent: Latent, n_particles: int) -> None:
        self._latent = latent
        self._n_particles = n_particles
        self._draws = _list_dynamics(latent), _noise_pool(n_particles), 0

    def begin(self) -> Particles:
        """Return the state before a sequence: the stationary distribution."""
        window = Window(self._latent, self._n_particles)
        window.restart()
        return window.latest()

    def run(
        self, obs: Softmax, bounds: Array, before: Particles | None, predict: bool
    ) -> tuple[Filtered, Particles]:
        """Filter every sequence, or one from `before`; return the last state too."""
        window = Window(self._latent, self._n_particles)
        edges = obs.edges if predict else _NO_CATEGORIES
        return run_filter(window, obs, bounds, edges, before), window.latest()

    def step(self, obs: Softmax, before: Particles) -> tuple[float, Array, Particles]:
        """Return one row's log evidence, the filtered mean, and the state after it."""
        history = np.empty((2, *before.particles.shape))
        history[0] = before.particles
        log_weights = np.array(before.log_weights)
        state = history, np.empty((2, self._n_particles), np.intp), log_weights
        out = np.empty(1), np.empty((1, history.shape[1])), np.empty((1, 0))
        filter_rows(obs, 0, *self._draws, before.n_steps, *state, _NO_CATEGORIES, out)
        after = Particles(history[1], log_weights, before.n_steps + 1)
        return out[0][0], out[1][0], after


def _blocks(start: int, stop: int) -> Iterator[tuple[int, int]]:
    return pairwise([*range(start, stop, _BLOCK), stop])


def run_filter(
    window: Window,
    obs: Observation,
    bounds: Array,
    edges: Array = _NO_CATEGORIES,
    before: Particles | None = None,
) -> Filtered:
    """Filter every sequence, from the particles `before` if they are given."""
    parts = []
    for start, stop in pairwise(bounds.tolist()):
        if before is None:
            window.restart()
        else:
            window.resume(before)
        parts += [window.advance(obs, *block, edges) for block in _blocks(start, stop)]
    return Filtered(*map(np.concatenate, zip(*parts, strict=True)))


def stream_moments(
    window: Window,
    obs: Observation,
    bounds: Array,
    centre: Array,
    strides: tuple[int, ...],
    rng: np.random.Generator,
) -> Iterator[tuple[float, list[Array]]]:
    """Yield, block by block, the log evidence and the moments at each of `strides`.

    A stride of 2 uses every second row. Memory does not grow with the series.
    """
    for start, stop in pairwise(bounds.tolist()):
        window.restart(int(rng.integers(2**22)))
        done = start
        for first, last in _blocks(start, stop):
            log_evidence = window.advance(obs, first, last).log_evidence.sum()
            ready = stop if last == stop else last - _LAG
            rows = np.arange(done, ready)
            done = ready
            ages = [
                last - 1 - rows[(rows - start + 1) % stride == 0] for stride in strides
            ]
            pairs = zip(ages, strides, strict=True)
            yield (
                log_evidence,
                [window.moments(age, stride, centre) for age, stride in pairs],
            )
