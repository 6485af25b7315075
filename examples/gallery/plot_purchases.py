"""Which brand will a household buy next?
======================================

`LavaCat` predicts purchases from a household's loyalty, its last purchase and the
prices.
"""

# %%
# The purchases are simulated, so the estimates can be set beside the truth. Each
# household has a loyalty to each brand, which drifts and is never observed. It also
# tends to buy what it bought last, and what is on offer.
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from skregime import LavaCat
from skregime.plot import plot_state_proba

N_HOUSEHOLDS, N_TRIPS, BRANDS = 100, 30, np.array(["ash", "birch", "cedar"])
PRICE_EFFECT, HABIT = -2.0, 1.0

rng, price_names = np.random.default_rng(0), [f"price_{brand}" for brand in BRANDS]
loyalty, last, trips = rng.normal(0, 1.5, (N_HOUSEHOLDS, 3)), 0.0, {}
for trip in range(N_TRIPS):
    loyalty = 0.98 * loyalty + rng.normal(0, 0.3, loyalty.shape)
    prices = rng.choice([2.0, 1.5], loyalty.shape, p=[0.7, 0.3])
    utility = loyalty + HABIT * last + PRICE_EFFECT * prices
    chosen = (utility + rng.gumbel(size=utility.shape)).argmax(axis=1)
    last = np.eye(3)[chosen]
    trips[trip] = pd.DataFrame(prices, columns=price_names).assign(brand=BRANDS[chosen])
X = pd.concat(trips, names=["trip", "household"]).swaplevel().sort_index()
print(X.head(3))

# %%
# Fit and judge
# -------------
# The index makes each household a sequence of its own. We fit to the early trips and
# score the later ones, on which a lower log loss is better.
is_early = X.index.get_level_values("trip") < 24
model = LavaCat("laplace", lags="auto", noise="estimate", exog_features=price_names)
model.fit(X[is_early])
plain = LavaCat("laplace", noise="estimate").fit(X.loc[is_early, "brand"])
print(f"Log loss on later trips: {-model.score(X, sample_weight=~is_early):.3f}")
print(f"With loyalty alone: {-plain.score(X['brand'], sample_weight=~is_early):.3f}")

# %%
# The effects are on the log odds of a brand against the last one, cedar. So a brand's
# own price should have about the true effect, and that of cedar the opposite.
print(f"Lags chosen: {model.lags_}. The true effect of a price: {PRICE_EFFECT}.")
print(model.summary().filter(like="price", axis=0).round(2).to_string())

# %%
# Follow one household
# --------------------
# ``predict_proba`` gives each trip's probabilities from its prices and the earlier
# trips.
household = X.loc[X.groupby("household")["brand"].nunique().idxmax()]
proba = pd.DataFrame(model.predict_proba(household), columns=BRANDS)

figure, (top, bottom) = plt.subplots(
    2, figsize=(8, 4.4), sharex=True, height_ratios=[1, 2.5], layout="constrained"
)
for row, brand in enumerate(BRANDS):
    bought = household.index[household["brand"] == brand]
    top.plot(bought, np.full(len(bought), row), "o", clip_on=False)
top.set(title="Bought", yticks=range(3), yticklabels=BRANDS, ylim=(-0.5, 2.5))
plot_state_proba(proba, ax=bottom).set(
    title="Predicted", xlabel="trip", xlim=(0, N_TRIPS - 1)
)
plt.show()

# %%
# Its next purchase, if ash is on offer. :doc:`/lavacat` describes the model.
print(model.forecast(1, household, exog=[[1.5, 2.0, 2.0]]).round(2))
