"""When was the economy in recession?
==================================

A model with two states dates US recessions from the growth of output alone, if only the
mean may switch.
"""

# %%
# The data are quarterly real GDP. To judge the answer we use the peaks and troughs of
# the National Bureau of Economic Research (NBER), which the models never see. A
# recession runs from the quarter after a peak to the trough.
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.metrics import roc_auc_score

from skregime import MarkovSwitchingAR
from skregime.datasets import load_us_macro

growth = 400 * np.log(load_us_macro()["realgdp"]).diff().dropna()  # percent a year

peaks = ["1960Q2", "1969Q4", "1973Q4", "1980Q1", "1981Q3", "1990Q3", "2001Q1", "2007Q4"]
ends = ["1961Q1", "1970Q4", "1975Q1", "1980Q3", "1982Q4", "1991Q1", "2001Q4", "2009Q2"]
is_recession = np.zeros(len(growth), dtype=bool)
for peak, trough in zip(peaks, ends, strict=True):
    is_recession |= (growth.index > peak) & (growth.index <= trough)

# %%
# Fit two models
# --------------
# By default the intercept, the lag's coefficient and the variance all switch. The
# second model has no lag and one variance. States are numbered by their mean, so state
# 0 has the lower growth. The AUC is the chance that a quarter of recession gets a
# higher probability of that state than a quarter of expansion does.
default = MarkovSwitchingAR(random_state=0).fit(growth)
mean_only = MarkovSwitchingAR(order=0, switching=("intercept",), random_state=0)
mean_only.fit(growth)

models = {"The default": default, "Only the mean switches": mean_only}
dates = growth.index.to_timestamp()
figure, axes = plt.subplots(3, figsize=(8, 5.6), sharex=True, layout="constrained")
axes[0].plot(dates, growth, color="0.15", linewidth=0.9)
axes[0].set_title("US growth, with the NBER's recessions in grey")
axes[0].set_ylabel("percent a year")
for ax, (name, model) in zip(axes[1:], models.items(), strict=True):
    proba = model.predict_proba(growth)[:, 0]
    ax.plot(dates, proba)
    ax.set_title(f"{name}: AUC {roc_auc_score(is_recession, proba):.2f}")
    ax.set_ylabel("P(state 0)")
for ax in axes:
    shade = {"step": "mid", "color": "0.85", "transform": ax.get_xaxis_transform()}
    ax.fill_between(dates, is_recession, **shade)
    ax.margins(x=0)
plt.show()

# %%
# Why the default misses them
# ---------------------------
# A fit finds the states that explain the data best, and does not know which ones you
# want. The largest change in US growth is that it became much steadier in 1984, so the
# default spends its two states on high and low volatility:
for name, model in models.items():
    states = pd.Series(model.labels_, growth.index, name="state")
    print(name, growth.groupby(states).agg(["mean", "std", "size"]).round(1), sep="\n")

# %%
# ``switching=("intercept",)`` is the main cure: with one variance, the states can only
# differ in their growth. ``order=0`` helps too, since it leaves no lag to account for a
# run of bad quarters. Choose the model by your question, for the default has the higher
# likelihood and is no worse a description of the series.
#
# Date the recessions
# -------------------
# ``labels_`` is the most probable path of states. It passes over the mild recession of
# 2001, whose probability stays under a half.
quarters = growth.index.to_series()
spell = np.cumsum(np.diff(mean_only.labels_, prepend=-1) != 0)
is_low = mean_only.labels_ == 0
spells = quarters[is_low].groupby(spell[is_low]).agg(["first", "last"])
print(spells.to_string(index=False))

# %%
# ``predict_proba`` and ``labels_`` use later quarters too. ``transform`` gives each
# quarter's probability from the quarters so far. For a true backtest, also fit on the
# past alone, and remember that these figures of GDP have been revised since.
filtered = mean_only.transform(growth)[:, 0]
print(f"AUC of the filtered probability: {roc_auc_score(is_recession, filtered):.2f}")
