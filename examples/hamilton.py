"""Fit Hamilton's (1989) model of the US business cycle, and plot its recessions.

His series of GNP growth is read from the tests that come with statsmodels.
"""

import matplotlib.pyplot as plt
import pandas as pd
from statsmodels.tsa.regime_switching.tests.test_markov_autoregression import rec, rgnp

from skregime import MarkovSwitchingAR

quarters = pd.period_range("1951Q2", periods=len(rgnp), freq="Q")
growth = pd.Series(rgnp, quarters)
model = MarkovSwitchingAR(
    order=4, form="mean", switching=("intercept",), random_state=0
)
model.fit(growth)
print(f"log-likelihood {model.log_likelihood_:.5f} (EViews: -181.26339)\n")
print(model.summary().round(4))

dates = quarters.to_timestamp()
figure, axes = plt.subplots(2, figsize=(9, 4.5), sharex=True, layout="constrained")
views = {"filtered": model.transform(growth), "smoothed": model.predict_proba(growth)}
for ax, (name, proba) in zip(axes, views.items(), strict=True):
    ax.fill_between(dates, rec, step="mid", color="0.87", label="NBER recession")
    ax.plot(dates[4:], proba[4:, 0])  # the first four quarters serve as lags
    ax.set_title(f"Probability of the low-growth state, {name}", loc="left")
    ax.margins(x=0, y=0.02)
axes[0].legend(loc="lower right", bbox_to_anchor=(1, 1), frameon=False, borderaxespad=0)
figure.savefig("hamilton.png", dpi=110)
