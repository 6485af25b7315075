"""When did these counts run high?
===============================

`ScloveSegmenter` sorts months into calm and busy ones by a count of events.
"""

# %%
# The events here are days on which the S&P 500 moved by over 1%, from the prices that
# come with the package arch. Cases, claims or failures are handled alike.
import matplotlib.pyplot as plt
from arch.data import sp500

from skregime import ScloveSegmenter
from skregime.plot import plot_regimes

is_large = sp500.load()["Adj Close"].pct_change().abs() > 0.01
counts = is_large.resample("MS").sum()

model = ScloveSegmenter(2, family="poisson", random_state=0).fit(counts)
print("Events a month in each state:", model.intercept_.ravel().round(1))

# %%
# Every month gets one label, and a state's rate is the mean of its months.
figure, ax = plt.subplots(figsize=(8, 4), layout="constrained")
plot_regimes(counts, model.labels_, ax=ax)
rates = model.intercept_[model.labels_, 0]
ax.step(counts.index, rates, where="mid", color="crimson")
ax.set(title="Large moves of the S&P 500, and their rate", ylabel="days in the month")
ax.yaxis.get_major_locator().set_params(integer=True)
plt.show()

# %%
# The forecast is one of counts too, so its intervals end on whole numbers.
print(model.forecast(3).to_frame(coverage=0.9).round(2).to_string())

# %%
# Hard labels suit states that are well apart. If they overlap, use `MarkovSwitchingAR`
# with the same ``family``. See :doc:`/sclove`.
