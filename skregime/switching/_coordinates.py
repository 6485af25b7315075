"""The free parameters of a model, as one unconstrained vector."""

from dataclasses import dataclass

import numpy as np

from skregime._core.typing import Array
from skregime._kernels.regression import ABSENT, SHARED
from skregime.switching._extended import ExtendedModel, extend
from skregime.switching._model import Model
from skregime.switching._problem import Problem
from skregime.switching._score import Score

# Log odds stay within this, short of the least probability of a move.
_MAX_LOGIT = 25.0


def _number(free: Array, shared: Array | bool) -> Array:
    """Give each free entry a number, the same across states if shared; else -1."""
    numbers = np.arange(free.size).reshape(free.shape)
    return np.where(free, np.where(shared, numbers[0], numbers), -1)


def _raw(model: Model) -> list[Array]:
    """Return the weights, noise factors, logits and initial logits of a model."""
    diagonal = np.eye(model.n_channels, dtype=bool)
    cholesky = np.where(
        diagonal, np.log(np.abs(model.cholesky) + ~diagonal), model.cholesky
    )
    logits = np.log(model.transition + 1e-300)[:, :, None]
    if isinstance(model, ExtendedModel):
        logits = np.dstack([logits, model.slopes])
    return [model.weights, cholesky, logits, np.log(model.initial + 1e-300)]


@dataclass(frozen=True)
class Coordinates:
    """Moves away from a model, each in a unit that suits its curvature.

    Variances move in logarithms, and probabilities in log odds against the likeliest
    of their row.
    """

    problem: Problem
    origin: Array  # the raw parts of the model, end to end
    shapes: list[tuple[int, ...]]
    owner: Array  # the coordinate that moves each raw entry, or -1
    unit: Array  # how far a step of one moves each raw entry

    @classmethod
    def around(cls, problem: Problem, model: Model) -> "Coordinates":
        """Return the coordinates in which a model is the origin."""
        spec, parts, states = problem.spec, _raw(model), np.arange(model.n_states)
        roles = np.broadcast_to(spec.roles[:, None], parts[0].shape)
        movable = spec.allowed & (states != model.transition.argmax(axis=1)[:, None])
        free_start = spec.start in ("estimated", "mixture")
        numbers = [
            _number(roles != ABSENT, roles == SHARED),
            _number(np.tril(np.ones(parts[1].shape, dtype=bool)), spec.pooled),
            _number(
                np.broadcast_to(
                    movable[..., None] & (spec.start != "mixture"), parts[2].shape
                ),
                False,
            ),
            _number((states != model.initial.argmax()) & free_start, False),
        ]
        offsets = np.cumsum([0, *(part.size for part in parts)])
        keys = [
            np.where(own < 0, -1, own + offset)
            for own, offset in zip(numbers, offsets, strict=False)
        ]
        owner = (
            np.unique(np.concatenate([[-1], *keys], axis=None), return_inverse=True)[1][
                1:
            ]
            - 1
        )

        deviations = model.cholesky.diagonal(axis1=1, axis2=2)[:, :, None]
        least = deviations.min(axis=0)
        units = [
            np.where(roles == SHARED, least, deviations),
            np.where(np.eye(model.n_channels), 0.7, deviations) + 0 * parts[1],
            np.full(parts[2].shape, 3.0),
            np.full(parts[3].shape, 3.0),
        ]
        origin, unit = (np.concatenate(own, axis=None) for own in (parts, units))
        return cls(
            problem, origin, [part.shape for part in parts], owner, unit * (owner >= 0)
        )

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return int(self.owner.max()) + 1

    def split(self, raw: Array) -> list[Array]:
        """Cut a vector of raw entries into the parts of a model."""
        parts, start = [], 0
        for shape in self.shapes:
            stop = start + int(np.prod(shape))
            parts.append(raw[start:stop].reshape(shape))
            start = stop
        return parts

    def model(self, point: Array) -> Model:
        """Return the model at a point."""
        spec = self.problem.spec
        weights, factors, logits, initial = self.split(
            self.origin + self.unit * point[self.owner]
        )
        diagonal = factors.reshape(len(factors), -1)[:, :: spec.n_channels + 1]
        np.exp(diagonal, out=diagonal)
        first = np.exp(initial)
        moves = (
            np.tile(first, (len(first), 1))
            if spec.start == "mixture"
            else np.exp(logits[..., 0])
        )
        model = self.problem.assemble(weights, factors, moves, first)
        if not spec.is_extended:
            return model
        return extend(model, spec, logits[..., 1:], np.zeros(spec.n_features))

    def gradient(self, model: Model, score: Score) -> Array:
        """Return the gradient by the coordinates."""
        by_factor = score.cholesky * np.where(
            np.eye(model.n_channels), model.cholesky, 1.0
        )
        parts = score.weights, by_factor, score.logits, score.initial_logits
        raw = self.unit * np.concatenate([part.ravel() for part in parts])
        return np.bincount(self.owner + 1, raw)[1:]

    def bounds(self) -> Array:
        """Return each coordinate's range, which keeps the variances above the floor."""
        low, high = np.full((2, len(self.origin)), np.inf) * [[-1], [1]]
        diagonal = np.arange(self.problem.spec.n_channels)
        for limits, sign in (low, -1), (high, 1):
            _, factors, logits, initial = self.split(limits)
            logits[..., 0] = initial[:] = sign * _MAX_LOGIT
            factors[:, diagonal, diagonal] = (
                np.log(self.problem.floor) / 2 if sign < 0 else 20
            )
        moved = self.owner >= 0
        ranges = np.empty((self.size, 2))
        ranges[self.owner[moved]] = (
            (np.array([low, high]) - self.origin)[:, moved] / self.unit[moved]
        ).T
        return np.column_stack([ranges[:, 0].clip(max=0), ranges[:, 1].clip(min=0)])
