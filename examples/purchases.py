"""Predict which brand a household buys, from its loyalty, its last purchase and prices.

The purchases are simulated, so the estimates can be set beside the truth.
"""

import numpy as np
import pandas as pd

from skregime import LavaCat

N_HOUSEHOLDS, N_TRIPS, BRANDS = 100, 30, np.array(["ash", "birch", "cedar"])
PRICE_EFFECT, HABIT = -2.0, 1.0

rng = np.random.default_rng(0)
loyalty, last, trips = rng.normal(0, 1.5, (N_HOUSEHOLDS, 3)), 0.0, []
for trip in range(N_TRIPS):
    loyalty = 0.98 * loyalty + rng.normal(0, 0.3, loyalty.shape)
    prices = rng.choice([2.0, 1.5], loyalty.shape, p=[0.7, 0.3])
    utility = loyalty + HABIT * last + PRICE_EFFECT * prices
    chosen = (utility + rng.gumbel(size=utility.shape)).argmax(axis=1)
    last = np.eye(3)[chosen]
    trips.append(
        pd.DataFrame(prices, columns="price_" + BRANDS).assign(
            brand=BRANDS[chosen], trip=trip
        )
    )
X = (
    pd.concat(trips)
    .rename_axis("household")
    .set_index("trip", append=True)
    .sort_index()
)

is_early, names = X.index.get_level_values("trip") < 24, list("price_" + BRANDS)
model = LavaCat("laplace", lags="auto", noise="estimate", exog_features=names)
model.fit(X[is_early])
plain = LavaCat("laplace", noise="estimate").fit(X.loc[is_early, "brand"])
print(f"Log loss on later trips: {-model.score(X, sample_weight=~is_early):.3f}")
print(f"With loyalty alone: {-plain.score(X['brand'], sample_weight=~is_early):.3f}")

print(f"\nLags chosen: {model.lags_}. Own prices truly have the effect {PRICE_EFFECT}:")
print(model.summary().filter(like="price", axis=0).round(2).to_string())

print("\nThe last household's next purchase, if ash is on offer:")
print(model.forecast(1, X, exog=[[1.5, 2.0, 2.0]]).round(2).to_string())
