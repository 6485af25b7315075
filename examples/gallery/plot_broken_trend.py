"""When did the trend change?
==========================

`ThreeStepSegmenter` finds where US output, in current dollars, began to grow faster.
"""

# %%
# Steady growth is a straight line in logarithms. The segmenter sees that lines describe
# this series better than an autoregression does, and looks for changes of slope.
import matplotlib.pyplot as plt
import numpy as np

from skregime import ThreeStepSegmenter
from skregime.datasets import load_gnp
from skregime.plot import plot_regimes

log_gnp = np.log(load_gnp())
model = ThreeStepSegmenter().fit(log_gnp)
print(f"Cost: {model.cost_}")
print("Changes:", *log_gnp.index[model.change_points_])

# %%
# A line through each segment gives its rate of growth. The figures are not adjusted for
# prices, so the steeper line holds the inflation of the 1970s.
figure, ax = plt.subplots(figsize=(8, 4), layout="constrained")
plot_regimes(log_gnp, model.labels_, ax=ax)
for start, stop in model.segments_[["start", "stop"]].to_numpy():
    segment = log_gnp.iloc[start:stop]
    years = np.arange(len(segment)) / 4
    slope, level = np.polyfit(years, segment, 1)
    dates, line = segment.index.to_timestamp(), level + slope * years
    ax.plot(dates, line, "--", color="crimson")
    middle = len(segment) // 2
    ax.text(dates[middle], line[middle] + 0.15, f"{slope:.1%} a year", ha="right")
ax.set(title="US gross national product", ylabel="log of billions of dollars")
plt.show()

# %%
# If you know that you want changes of slope, say so with ``cost="trend"``.
# :doc:`/three-step` describes the other costs.
