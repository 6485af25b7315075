"""Count and find the regimes of US growth, forecast it, and save a picture."""

import matplotlib.pyplot as plt
import numpy as np

from skregime import GapStateSelector
from skregime.datasets import load_us_macro
from skregime.plot import (
    plot_forecast,
    plot_gap,
    plot_regimes,
    plot_state_proba,
)

growth = 400 * np.log(load_us_macro()["realgdp"]).diff().dropna()
model = GapStateSelector(random_state=0).fit(growth)

print(f"US real GDP growth, percent a year: {model.n_states_} regimes\n")
for state in range(model.n_states_):
    rows = growth[model.labels_ == state]
    print(f"state {state}: mean {rows.mean():.1f}, deviation {rows.std():.1f}")
print()
starts = np.flatnonzero(np.diff(model.labels_, prepend=-1))
for start, stop in zip(starts, [*starts[1:], len(growth)], strict=True):
    first, last = growth.index[[start, stop - 1]]
    print(f"{first} to {last}: state {model.labels_[start]}")

forecast = model.forecast(8)
print("\nForecast, with 90% intervals")
print(forecast.to_frame(coverage=0.9).round(2))

figure, axes = plt.subplot_mosaic(
    [["regimes", "forecast"], ["proba", "gap"]],
    figsize=(11, 5.4),
    width_ratios=[2.3, 1],
    height_ratios=[1.4, 1],
    layout="constrained",
)
plot_regimes(growth, model.labels_, ax=axes["regimes"])
plot_state_proba(model.predict_proba(growth), index=growth.index, ax=axes["proba"])
plot_forecast(forecast, growth[-16:], ax=axes["forecast"])
plot_gap(model, ax=axes["gap"])
axes["regimes"].set_title("US real GDP growth, percent a year", loc="left")
axes["forecast"].set_title("Forecast", loc="left")
axes["forecast"].sharey(axes["regimes"])
figure.savefig("quickstart.png", dpi=110)
print("\nSaved quickstart.png")
