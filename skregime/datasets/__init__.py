"""Small real series, and simulators."""

from skregime.datasets._loaders import load_gnp, load_nile, load_us_macro
from skregime.datasets._simulators import (
    make_lavacat,
    make_markov_switching_ar,
    make_mixture_ar,
    make_segmented_ar,
)

__all__ = [
    "load_gnp",
    "load_nile",
    "load_us_macro",
    "make_lavacat",
    "make_markov_switching_ar",
    "make_mixture_ar",
    "make_segmented_ar",
]
