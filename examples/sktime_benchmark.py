"""Compare one-step forecasts by rolling origin, with sktime's ForecastingBenchmark.

Needs the `proba` extra and statsmodels. Pass a number to use fewer origins than 40.
"""

import sys
import warnings

import numpy as np
from sktime.benchmarking.forecasting import ForecastingBenchmark
from sktime.datasets import load_lynx, load_uschange
from sktime.forecasting.ets import AutoETS
from sktime.forecasting.naive import NaiveForecaster
from sktime.forecasting.theta import ThetaForecaster
from sktime.performance_metrics.forecasting import MeanAbsoluteScaledError
from sktime.performance_metrics.forecasting.probabilistic import CRPS
from sktime.split import ExpandingWindowSplitter

from skregime import MarkovSwitchingAR
from skregime.datasets import load_gnp, load_nile, load_us_macro
from skregime.sktime import RegimeForecaster

warnings.simplefilter("ignore")
n_origins = int(sys.argv[1]) if sys.argv[1:] else 40

macro = load_us_macro()
series = {
    "GDP growth": 400 * np.log(macro["realgdp"]).diff(),
    "inflation": macro["infl"][1:],
    "T-bill change": macro["tbilrate"].diff(),
    "unemployment change": macro["unemp"].diff(),
    "GNP growth": 400 * np.log(load_gnp()).diff(),
    "consumption change": load_uschange()[0],
    "Nile": load_nile(),
    "log lynx": np.log10(load_lynx()),
}
forecasters = {
    "regimes": RegimeForecaster(MarkovSwitchingAR(2, order=2, random_state=0)),
    "AR": RegimeForecaster(MarkovSwitchingAR(1, order=2)),  # least squares
    "naive": NaiveForecaster(),
    "ETS": AutoETS(),
    "Theta": ThetaForecaster(deseasonalize=False),
}

benchmark = ForecastingBenchmark()
for name, forecaster in forecasters.items():
    benchmark.add_estimator(forecaster, estimator_id=name)
for name, y in series.items():
    y = y.dropna().astype(float).reset_index(drop=True)
    # The origins are spread evenly over the second half of each series.
    step = max(len(y) // 2 // n_origins, 1)
    cv = ExpandingWindowSplitter(
        1, initial_window=len(y) - step * n_origins, step_length=step
    )
    scorers = [MeanAbsoluteScaledError(), CRPS()]
    benchmark.add_task(lambda y=y: y, cv, scorers, task_id=name, error_score="raise")
results = benchmark.run()

for label, column in ("MASE", "MeanAbsoluteScaledError_mean"), ("CRPS", "CRPS_mean"):
    table = results.pivot(index="validation_id", columns="model_id", values=column)
    table = table.loc[list(series), list(forecasters)].rename_axis(
        index=None, columns=label
    )
    table.loc["mean ratio to AR"] = table.div(table["AR"], axis=0).mean()
    print(table.round(3).to_string(), end="\n\n")
