"""Which regimes lie beneath a season?
===================================

`GapStateSelector` counts the regimes of raw daily sales, which grow and have a weekly
pattern.
"""

# %%
# These sales are simulated. Now and then a rival opens nearby and takes a quarter of
# them. That is less than the difference between a Monday and a Saturday.
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from skregime import GapStateSelector
from skregime.plot import plot_forecast, plot_regimes

rng = np.random.default_rng(0)
days = pd.date_range("2023-01-21", periods=420)
week = np.array([0.8, 0.85, 0.9, 1.0, 1.3, 1.6, 0.7])[days.dayofweek]
has_rival = np.repeat([0, 1, 0, 1, 0], [80, 45, 130, 75, 90])
level = 100 * 1.0015 ** np.arange(420) * week * (1 - 0.25 * has_rival)
sales = pd.Series(level * rng.lognormal(0, 0.08, 420), days, name="sales")

selector = GapStateSelector(random_state=0).fit(sales)
print(f"{selector.n_states_} regimes, from\n{selector.best_estimator_}")

# %%
# The growth and the week went into the model, on the scale of logarithms. So the states
# are the spells with and without the rival, and the forecast keeps the weekly pattern.
figure, (left, right) = plt.subplots(
    1, 2, figsize=(10, 3.6), width_ratios=[2.2, 1], sharey=True, layout="constrained"
)
plot_regimes(sales, selector.labels_, ax=left).set_title("Daily sales", loc="left")
plot_forecast(selector.forecast(14), sales[-14:], ax=right).set_title(
    "Forecast", loc="left"
)
plt.show()
