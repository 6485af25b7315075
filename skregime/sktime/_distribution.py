"""A predictive distribution as an skpro distribution.

skpro's own normal mixture has a wrong energy, and with it a wrong CRPS.
"""

from typing import Any, ClassVar

import numpy as np
import pandas as pd
from skpro.distributions.base import BaseDistribution

from skregime._core.typing import Array
from skregime._hmm.forecast.mixture import Mixture
from skregime.sktime._automatic.prediction import Prediction
from skregime.sktime._automatic.transform import Transform

_EXACT = ["mean", "var", "pdf", "log_pdf", "pmf", "log_pmf", "cdf", "ppf", "energy"]


class RegimeDistribution(BaseDistribution):
    """A mixture for each row and column, as returned by `predict_proba`.

    It has the methods of any skpro distribution; its name and constructor are private.
    For counts, and at a point mass on zero or on the lower bound, the density is the
    probability, so that the log loss is correct.
    """

    _tags: ClassVar[dict] = {
        "capabilities:approx": ["pdfnorm"],
        "capabilities:exact": _EXACT,
        "distr:measuretype": "continuous",
        "distr:paramtype": "composite",
    }

    def __init__(
        self,
        weights: Array,
        means: Array,
        variances: Array,
        family: str = "gaussian",
        shapes: Array | None = None,
        moments: Array | None = None,
        transform: dict[str, Any] | None = None,
        zero_proba: Array | None = None,
        lower: float | None = None,
        index: pd.Index | None = None,
        columns: pd.Index | None = None,
    ) -> None:
        self.weights = weights
        self.means = means
        self.variances = variances
        self.family = family
        self.shapes = shapes
        self.moments = moments
        self.transform = transform
        self.zero_proba = zero_proba
        self.lower = lower
        super().__init__(index=index, columns=columns)
        mixture = Mixture(weights, means, variances, family, shapes, moments)
        self._mixture: Mixture | Prediction = mixture
        if transform and zero_proba is not None:
            self._mixture = Prediction(
                mixture, Transform(**transform), zero_proba, lower
            )
        if self._mixture.is_discrete:
            self.set_tags(**{"distr:measuretype": "mixed"})

    def _cells(self, x: Any) -> Array:
        return np.broadcast_to(np.asarray(x, dtype=float), self.means[:, 0].shape)

    def _shaped(self, values: Array) -> Array | float:
        return values if self.ndim else values.item()

    def _mean(self) -> Array | float:
        return self._shaped(self._mixture.mean())

    def _var(self) -> Array | float:
        return self._shaped(self._mixture.variance())

    def _log_pdf(self, x: Any) -> Array | float:
        return self._shaped(self._mixture.log_density(self._cells(x)))

    def _pdf(self, x: Any) -> Array | float:
        return np.exp(self._log_pdf(x))

    _log_pmf, _pmf = _log_pdf, _pdf

    def _cdf(self, x: Any) -> Array | float:
        return self._shaped(self._mixture.cdf(self._cells(x)))

    def _ppf(self, p: Any) -> Array | float:
        return self._shaped(self._mixture.quantile(self._cells(p)))

    def _energy_x(self, x: Any) -> Array | float:
        return self._shaped(self._mixture.distance_to(self._cells(x)).sum(axis=1))

    def _energy_self(self) -> Array | float:
        return self._shaped(self._mixture.self_distance().sum(axis=1))

    def _iloc(self, rowidx: Any = None, colidx: Any = None) -> "RegimeDistribution":
        if np.isscalar(rowidx) and np.isscalar(colidx):
            return self._iat(rowidx, colidx)
        rows, columns = (
            np.atleast_1d(np.arange(size)[slice(None) if chosen is None else chosen])
            for size, chosen in zip(self.shape, (rowidx, colidx), strict=True)
        )
        chosen = self._mixture.take(rows, columns)
        return as_distribution(chosen, self.index[rows], self.columns[columns])

    def _iat(self, rowidx: Any = None, colidx: Any = None) -> "RegimeDistribution":
        return as_distribution(self._mixture.take(np.r_[rowidx], np.r_[colidx]))


def as_distribution(
    prediction: Mixture | Prediction,
    index: pd.Index | None = None,
    columns: pd.Index | None = None,
) -> RegimeDistribution:
    """Return a predictive distribution in skpro's form; with no axes it is scalar."""
    fields = dict(vars(prediction))
    if isinstance(prediction, Prediction):
        fields = vars(prediction.mixture) | {
            "transform": dict(vars(prediction.transform)),
            "zero_proba": prediction.zero_proba,
            "lower": prediction.lower,
        }
    return RegimeDistribution(**fields, index=index, columns=columns)
