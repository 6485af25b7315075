"""Backtest value at risk and expected shortfall on the S&P 500, out of sample.

Needs the `plot` extra and the package arch, which provides the prices.
"""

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
print(model.summary().round(3).to_string(), end="\n\n")

# The earlier years give the variances their start. Only the later ones are judged.
forecast, is_later = model.rolling_forecast(returns), returns.index.year > 2012
later = returns[is_later]
figure, ax = plt.subplots(figsize=(9, 3.5), layout="constrained")
ax.plot(later, color="0.6", linewidth=0.6, label="return")

rows = {}
for level in 0.05, 0.01:
    limit = forecast.quantile(level)[is_later, 0]
    shortfall = forecast.expected_shortfall(level)[is_later, 0]
    is_breach = later.to_numpy() < limit
    rows[f"{level:.0%}"] = {
        "rate of breaches": is_breach.mean(),
        "p-value": stats.binomtest(is_breach.sum(), len(later), level).pvalue,
        "mean breach": later[is_breach].mean(),
        "expected shortfall": shortfall[is_breach].mean(),
    }
print(pd.DataFrame(rows).T.round(3).to_string())

ax.plot(later.index, limit, color="indigo", linewidth=0.9, label="1% value at risk")
ax.plot(later[is_breach], "o", color="crimson", markersize=4, label="breach")
ax.set(title="S&P 500, forecast one day ahead", ylabel="percent")
ax.legend(loc="upper left", ncols=3, frameon=False)
figure.savefig("value_at_risk.png", dpi=120)
plot_diagnostics(model, later)[0, 0].figure.savefig("diagnostics.png", dpi=120)
