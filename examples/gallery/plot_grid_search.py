"""How strong should the penalties be?
===================================

`GridSearchCV` chooses the two penalties of a switching vector autoregression by how
well it forecasts, and the penalty of a segmenter by how well its states recur.
"""

# %%
# We model the changes of three US rates by four lags, with a variance that switches.
# That is over fifty parameters for two hundred quarters. ``alpha`` shrinks the lags'
# coefficients towards zero, and ``stickiness`` favours longer regimes.
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.signal import sawtooth
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

from skregime import MarkovSwitchingAR, ThreeStepSegmenter
from skregime.datasets import load_us_macro
from skregime.plot import plot_regimes

rates = load_us_macro().loc["1959Q2":, ["infl", "tbilrate", "unemp"]]
X = rates.diff().dropna()

# %%
# ``TimeSeriesSplit`` always tests on rows that follow the training rows. The score is
# the mean log density of each test row, given those before it, so higher is better.
search = GridSearchCV(
    MarkovSwitchingAR(order=4, switching=("variance",), random_state=0),
    {"alpha": [0.1, 1, 10, 30, 100, 300, 1000], "stickiness": [0, 10, 100]},
    cv=TimeSeriesSplit(3, test_size=30),
)
print(search.fit(X).best_params_)

# %%
# With too small an ``alpha`` the model learns the noise, and with too large a one it
# ignores the lags. Small differences between scores are chance.
scores = pd.DataFrame(search.cv_results_).pivot(
    index="param_alpha", columns="param_stickiness", values="mean_test_score"
)
figure, ax = plt.subplots(figsize=(8, 4), layout="constrained")
for stickiness, curve in scores.items():
    ax.semilogx(curve, "o-", markersize=4, label=f"stickiness={stickiness}")
best = search.best_params_["alpha"], search.best_score_
ax.plot(*best, "o", color="0.15", fillstyle="none", markersize=13, label="best")
ax.set(xlabel="alpha", ylabel="mean log density of the test rows")
ax.set_title("Changes of US inflation, interest and unemployment")
ax.legend()
plt.show()

# %%
# ``search.best_estimator_`` is refitted to all rows. To search over the order too, use
# `make_log_scorer`, which scores every candidate on the same rows.

# %%
# A segmenter is searched in the same way. Here a sawtooth takes turns with its mirror
# image, which no autoregression can tell apart. The score rewards states that predict
# which training windows the test rows resemble.
time = np.arange(2400)
mirrored = (-1) ** (time // 300) * sawtooth(time / 4)
waves = np.random.default_rng(0).normal(mirrored, 0.2)
search = GridSearchCV(
    ThreeStepSegmenter(), {"penalty": [0.25, 1, 4, 16]}, cv=TimeSeriesSplit(3)
).fit(waves)
print(search.best_params_, search.cv_results_["mean_test_score"].round(3))
ax = plot_regimes(waves, search.best_estimator_.labels_)
ax.set_title("The segments at the best penalty", loc="left")
plt.show()

# %%
# That works because the states recur in the test folds. If each occurs only once, keep
# the default penalty.
