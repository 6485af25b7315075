"""Scikit-learn estimators for time series that move between regimes."""

from skregime._core.stream import RegimeStream
from skregime._grouped import fit_by_group
from skregime.categorical._lavacat import LavaCat
from skregime.segmentation._segmenter import ThreeStepSegmenter
from skregime.selection._selector import GapStateSelector
from skregime.switching._forecast import Forecast
from skregime.switching._markov import MarkovSwitchingAR
from skregime.switching._mixture import MixtureAR
from skregime.switching._sclove import ScloveSegmenter

__version__ = "0.3.0"

__all__ = [
    "Forecast",
    "GapStateSelector",
    "LavaCat",
    "MarkovSwitchingAR",
    "MixtureAR",
    "RegimeStream",
    "ScloveSegmenter",
    "ThreeStepSegmenter",
    "fit_by_group",
]
