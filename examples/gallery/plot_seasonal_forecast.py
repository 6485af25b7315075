"""How do I forecast a series with a season?
=========================================

`AutoRegimeForecaster` forecasts monthly sales as they come, with their trend and their
season.
"""

# %%
# The series is Eurostat's index of turnover in electrical equipment for the euro area,
# which comes with statsmodels. We hold back its last two years.
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from statsmodels.datasets import elec_equip

from skregime.sktime import AutoRegimeForecaster

turnover = elec_equip.load().data.squeeze().to_period("M").rename("turnover")
past, future = turnover.iloc[:-24], turnover.iloc[-24:]

forecaster = AutoRegimeForecaster().fit(past)
print(f"Cycle: {forecaster.sp_} rows. Seasonal: {forecaster.seasonal_}.")
print(forecaster.models_.head().round(2))

# %%
# The forecast is a weighted mean of several models, of which these are the heaviest.
# :doc:`/raw-series` gives the method. The calls are those of any sktime forecaster.
steps = np.arange(1, len(future) + 1)
median = forecaster.predict(steps)

figure, ax = plt.subplots(figsize=(8, 4), layout="constrained")
dates = future.index.to_timestamp()
for coverage, alpha in (0.9, 0.2), (0.5, 0.4):
    lower, upper = forecaster.predict_interval(steps, coverage=coverage).to_numpy().T
    style = {"color": "C4", "alpha": alpha, "linewidth": 0}
    ax.fill_between(dates, lower, upper, label=f"{coverage:.0%}", **style)
ax.plot(past["2008":].to_timestamp(), color="0.15", linewidth=0.9)
ax.plot(dates, median, color="indigo", label="median")
ax.plot(dates, future, ".", color="0.15", label="held back")
ax.set(title="Turnover in electrical equipment, euro area", ylabel="index")
ax.legend(loc="upper center", ncols=4)
ax.margins(y=0.12)
plt.show()

# %%
# One forecast says little about a method. Here each year is forecast from those before
# it, beside a rival that repeats the last year. The rival wins some years, and neither
# foresees the crash of 2009. :doc:`/benchmarks` has a comparison on many series.
errors = {}
for year in range(2007, 2016):
    known, actual = turnover[: str(year - 1)], turnover[str(year) : str(year)]
    predicted = AutoRegimeForecaster().fit(known).predict(np.arange(1, 13))
    errors[year] = {
        "forecaster": (actual - predicted).abs().mean(),
        "last year": (actual - known.to_numpy()[-12:]).abs().mean(),
    }
table = pd.DataFrame(errors)
print("Mean absolute error", table.assign(all=table.mean(axis=1)).round(1), sep="\n")
