"""Forecasters and a detector for sktime."""

from skregime.sktime._auto import AutoRegimeForecaster
from skregime.sktime._detector import RegimeDetector
from skregime.sktime._forecaster import RegimeForecaster

__all__ = ["AutoRegimeForecaster", "RegimeDetector", "RegimeForecaster"]
