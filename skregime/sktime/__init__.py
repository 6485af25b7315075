"""Our estimators as sktime forecasters and detectors."""

from skregime.sktime._auto import AutoRegimeForecaster
from skregime.sktime._detector import RegimeDetector
from skregime.sktime._forecaster import RegimeForecaster

__all__ = ["AutoRegimeForecaster", "RegimeDetector", "RegimeForecaster"]
