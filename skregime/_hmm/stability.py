"""Whether a model's forecasts stay bounded."""

import numpy as np

from skregime._hmm.emissions.noise.elliptical import Elliptical
from skregime._hmm.model import HMM
from skregime._hmm.parameters import companion

# Beyond this many stacked lags, the check would take longer than most fits.
_MAX_LAGS = 200

# The growth is measured over the second half of this many steps.
_STEPS = 200

# The largest linear map whose eigenvalues are computed directly.
_MAX_DIRECT = 100


def find_growth(model: HMM) -> float:
    """Return the factor by which a forecast's root mean square grows in each step.

    One explosive state need not make a model explosive, if it never lasts. Any result
    under 1 only says that the model is stable.
    """
    emissions = model.emissions
    matrix = model.chain.average_matrix
    n_lags = model.order * emissions.n_channels
    if not isinstance(emissions.noise, Elliptical) or not 0 < n_lags <= _MAX_LAGS:
        return 0.0
    weights = emissions.full_weights
    if abs(weights[:, :, 1 : 1 + n_lags]).sum(axis=2).max() < 1:
        return 0.0
    dynamics = companion(weights, model.order)
    if (largest := abs(np.linalg.eigvals(dynamics)).max()) < 1 or len(matrix) == 1:
        return float(largest)
    # Each state's second moments of the lags follow a linear map. Its spectral radius
    # comes from its eigenvalues if it is small, and else from power iteration.
    if (size := len(matrix) * n_lags**2) <= _MAX_DIRECT:
        step = np.einsum("ij,jab,jcd->jacibd", matrix, dynamics, dynamics)
        return float(np.sqrt(abs(np.linalg.eigvals(step.reshape(size, size))).max()))
    moments = np.tile(np.eye(n_lags), (len(matrix), 1, 1))
    logs = []
    for _ in range(_STEPS):
        moments = np.tensordot(matrix.T, moments, axes=1)
        moments = dynamics @ moments @ dynamics.swapaxes(1, 2)
        norm = abs(moments).max() + 1e-300
        moments /= norm
        logs.append(np.log(norm))
    return float(np.exp(np.mean(logs[_STEPS // 2 :]) / 2))
