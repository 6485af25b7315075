"""The models behind `AutoRegimeForecaster`. Start reading at `model.py`.

`Model` chooses between two kinds of `Forecaster`: `Intermittent` and `Ensemble`. An
ensemble removes outliers, applies an `Adjustment`, and averages the forecasts of its
`Member` models, which are in `linear.py`, `regimes.py` and `spectral.py`.
"""
