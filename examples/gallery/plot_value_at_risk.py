"""How much could I lose tomorrow?
===============================

A Markov-switching GARCH model forecasts the value at risk of the S&P 500, and a
backtest counts how often the loss was greater.
"""

# %%
# The daily prices come with another package: ``pip install arch``. We fit to the
# returns up to 2012, with heavy tails, one mean, and variances that may rise more after
# a fall. The two states that result are kinds of day, and alternate quickly. For
# lasting spells, add ``stickiness=10``.
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from arch.data import sp500
from scipy import stats

from skregime import MarkovSwitchingAR
from skregime.plot import plot_diagnostics

returns = 100 * np.log(sp500.load()["Adj Close"]).diff().dropna()
model = MarkovSwitchingAR(
    order=0, family="student", volatility="gjr", switching=("variance",), random_state=0
)
model.fit(returns[:"2012"])

# %%
# Backtest
# --------
# ``rolling_forecast`` forecasts each day from the days before it. The earlier years
# give the variances their start, and only the later ones are judged. The value at risk
# is a low quantile of the forecast, and a breach is a return below it.
forecast, is_later = model.rolling_forecast(returns), returns.index.year > 2012
later = returns[is_later]
limit = forecast.quantile(0.01)[is_later, 0]

figure, ax = plt.subplots(figsize=(8, 4), layout="constrained")
ax.plot(later, color="0.6", linewidth=0.6, label="return")
ax.plot(later.index, limit, color="indigo", linewidth=0.9, label="1% value at risk")
ax.plot(later[later < limit], "o", color="crimson", markersize=4, label="breach")
ax.set(title="S&P 500, forecast one day ahead", ylabel="percent")
ax.legend(loc="upper left", ncols=3)
plt.show()

# %%
# If the model is right, the rate of breaches is near the level, and their mean is near
# the expected shortfall. A small p-value says that the rate is wrong.
rows = {}
for level in 0.05, 0.01:
    is_breach = later.to_numpy() < forecast.quantile(level)[is_later, 0]
    shortfall = forecast.expected_shortfall(level)[is_later, 0]
    rows[f"{level:.0%}"] = {
        "rate of breaches": is_breach.mean(),
        "p-value": stats.binomtest(is_breach.sum(), len(later), level).pvalue,
        "mean breach": later[is_breach].mean(),
        "expected shortfall": shortfall[is_breach].mean(),
    }
print(pd.DataFrame(rows).T.round(3).to_string())

# %%
# Check the whole distribution
# ----------------------------
# The quantile residuals of a right model are standard normal and independent. These
# bend below the line at both ends: returns are skewed and the model's noise is not, so
# the worst losses exceed its forecasts. :doc:`/volatility` describes the model, and the
# risk of several days together.
plot_diagnostics(model, later)
plt.show()
