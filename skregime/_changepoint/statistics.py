"""Sample statistics that several methods use."""

from scipy import fft
from scipy.stats import rankdata

from skregime._core.typing import Array


def centred_ranks(signals: Array) -> Array:
    """Return the ranks within each signal, scaled to lie between -1/2 and 1/2."""
    return (rankdata(signals, axis=1) - 0.5) / signals.shape[1] - 0.5


def lagged_products(signals: Array, max_lag: int) -> Array:
    """Return the sum of ``x[t] * x[t + lag]`` for each signal, from lag 0 on."""
    size = fft.next_fast_len(signals.shape[-1] + max_lag, real=True)
    return fft.irfft(abs(fft.rfft(signals, size)) ** 2, size)[..., : max_lag + 1]
