"""The predictive distribution of rows whose channels differ in their family.

Each channel has a marginal distribution with the methods of `Mixture`, for arguments
and results of shape ``(n_rows, 1)``.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import stats
from scipy.special import i0e, i1e

from skregime._core.typing import Array
from skregime._hmm.forecast.mixture import Mixture

_BISECTIONS = 50


@dataclass(frozen=True)
class Numbers:
    """A mixture, with a further probability of zero. Then no value is negative."""

    mixture: dict[str, Any]  # the fields of a `Mixture`
    zero_proba: Array

    @property
    def _rest(self) -> Mixture:
        return Mixture(**self.mixture)

    def take(self, rows: Array | slice) -> Self:
        """Return the distribution of some rows."""
        return type(self)(dict(vars(self._rest.take(rows))), self.zero_proba[rows])

    def mean(self) -> Array:
        """Return the mean."""
        return (1 - self.zero_proba) * self._rest.mean()

    def variance(self) -> Array:
        """Return the variance."""
        squares = self._rest.variance() + self.zero_proba * self._rest.mean() ** 2
        return (1 - self.zero_proba) * squares

    def _mix(self, at_zero: Array, otherwise: Array) -> Array:
        return self.zero_proba * at_zero + (1 - self.zero_proba) * otherwise

    def cdf(self, x: Array) -> Array:
        """Return the probability of a value up to `x`."""
        return self._mix(x >= 0, self._rest.cdf(x))

    def survival(self, x: Array) -> Array:
        """Return the probability of a value above `x`."""
        return self._mix(x < 0, self._rest.survival(x))

    def mass(self, x: Array) -> Array:
        """Return the probability of exactly `x`."""
        return self._mix(x == 0, self._rest.mass(x))

    def quantile(self, level: float) -> Array:
        """Return the quantile."""
        inner = (level - self.zero_proba) / (1 - self.zero_proba)
        return np.where(inner <= 0, 0.0, self._rest.quantile(inner.clip(1e-300)))

    def mean_deficit(self, x: Array) -> Array:
        """Return E max(x - X, 0)."""
        return self._mix(x.clip(0), self._rest.mean_deficit(x))


@dataclass(frozen=True)
class Labels:
    """The probability of each label. Labels have neither moments nor quantiles."""

    proba: Array  # (n_rows, n_labels)

    def take(self, rows: Array | slice) -> Self:
        """Return the distribution of some rows."""
        return type(self)(self.proba[rows])

    def mean(self, *_: Any) -> Array:
        """Return NaN."""
        return np.full((len(self.proba), 1), np.nan)

    variance = quantile = mean_deficit = mean

    def _add_up(self, is_chosen: Array, x: Array) -> Array:
        return (self.proba * is_chosen).sum(axis=1, keepdims=True) + 0 * x

    def cdf(self, x: Array) -> Array:
        """Return the probability of a label whose number is at most `x`."""
        return self._add_up(np.arange(self.proba.shape[1]) <= x, x)

    def survival(self, x: Array) -> Array:
        """Return the probability of a label whose number is above `x`."""
        return self._add_up(np.arange(self.proba.shape[1]) > x, x)

    def mass(self, x: Array) -> Array:
        """Return the probability of the label whose number is `x`."""
        return self._add_up(np.arange(self.proba.shape[1]) == x, x)


@dataclass(frozen=True)
class Angles:
    """A mixture of von Mises distributions, on a circle cut opposite its mean."""

    weights: Array  # (n_rows, K)
    directions: Array  # (K,)
    concentrations: Array

    def take(self, rows: Array | slice) -> Self:
        """Return the distribution of some rows."""
        return replace(self, weights=self.weights[rows])

    @property
    def _resultant(self) -> Array:
        lengths = i1e(self.concentrations) / i0e(self.concentrations)
        return self.weights @ (lengths * np.exp(1j * self.directions))[:, None]

    def mean(self) -> Array:
        """Return the circular mean."""
        return np.angle(self._resultant)

    def variance(self) -> Array:
        """Return the circular variance, from 0 to 1."""
        return 1 - abs(self._resultant)

    def _integrate(self, turn: Array) -> Array:
        """Return the probability from the cut up to a turn from the mean."""
        start = self.mean() - self.directions
        ends = [
            stats.vonmises.cdf(start + end, self.concentrations)
            for end in (turn, -np.pi)
        ]
        return (
            (self.weights * (ends[0] - ends[1])).sum(axis=1, keepdims=True).clip(0, 1)
        )

    def cdf(self, x: Array) -> Array:
        """Return the probability of an angle between the cut and `x`."""
        turn = np.angle(np.exp(1j * (x - self.mean())))
        return self._integrate(np.nan_to_num(turn)) + 0 * turn

    def survival(self, x: Array) -> Array:
        """Return the probability of an angle between `x` and the cut."""
        return 1 - self.cdf(x)

    def mass(self, x: Array) -> Array:
        """Return zeros."""
        return np.zeros(x.shape)

    def quantile(self, level: float) -> Array:
        """Return the quantile, which lies within pi of the mean."""
        turn = np.zeros((len(self.weights), 1))
        for step in np.pi / 2 ** np.arange(1, _BISECTIONS):
            turn += np.where(self._integrate(turn) < level, step, -step)
        return self.mean() + turn

    def mean_deficit(self, x: Array) -> Array:
        """Return NaN, since a circle has no lower tail."""
        return np.full(x.shape, np.nan)


Marginal = Numbers | Labels | Angles
_KINDS = {"numbers": Numbers, "labels": Labels, "angles": Angles}


@dataclass(frozen=True)
class Marginals:
    """Each channel's distribution. It has the methods of `Mixture`."""

    weights: Array  # (n_rows, K): the probability of each state
    channels: list[Marginal]

    def take(self, rows: Array | slice) -> Self:
        """Return the distribution of some rows."""
        return type(self)(self.weights[rows], [one.take(rows) for one in self.channels])

    def _at(self, method: str, x: Array) -> Array:
        pairs = zip(self.channels, x.T[:, :, None], strict=True)
        return np.hstack(
            [getattr(channel, method)(column) for channel, column in pairs]
        )

    def mean(self) -> Array:
        """Return the mean."""
        return np.hstack([channel.mean() for channel in self.channels])

    def variance(self) -> Array:
        """Return the variance."""
        return np.hstack([channel.variance() for channel in self.channels])

    def quantile(self, level: float) -> Array:
        """Return the quantile."""
        return np.hstack([channel.quantile(level) for channel in self.channels])

    def cdf(self, x: Array) -> Array:
        """Return the probability of a value up to `x`."""
        return self._at("cdf", x)

    def survival(self, x: Array) -> Array:
        """Return the probability of a value above `x`."""
        return self._at("survival", x)

    def mass(self, x: Array) -> Array:
        """Return the probability of exactly `x`."""
        return self._at("mass", x)

    def mean_deficit(self, x: Array) -> Array:
        """Return E max(x - X, 0)."""
        return self._at("mean_deficit", x)

    def list_label_proba(self) -> list[Array]:
        """Return the probabilities ``(n_rows, n_labels)`` of each channel of labels."""
        return [one.proba for one in self.channels if isinstance(one, Labels)]

    def to_dict(self) -> dict[str, Any]:
        """Return plain values to store."""
        names = {kind: name for name, kind in _KINDS.items()}
        channels = [(names[type(one)], dict(vars(one))) for one in self.channels]
        return {"weights": self.weights, "channels": channels}


def load_distribution(state: dict[str, Any]) -> Mixture | Marginals:
    """Undo the `to_dict` of either class."""
    if "channels" not in state:
        return Mixture(**state)
    return Marginals(
        state["weights"], [_KINDS[name](**fields) for name, fields in state["channels"]]
    )
