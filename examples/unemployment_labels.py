"""Model a real series of labels: whether US unemployment falls, holds or rises."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from skregime import LavaCat
from skregime.datasets import load_us_macro
from skregime.plot import plot_regimes, plot_state_proba

rate = load_us_macro()["unemp"]
moves = pd.cut(
    rate.diff(), [-np.inf, -0.15, 0.15, np.inf], labels=["falls", "holds", "rises"]
)
model = LavaCat(noise="estimate", random_state=0).fit(moves[:"1989"])

later = moves.index.year >= 1990
frequencies = moves[:"1989"].value_counts(normalize=True)
print(f"Log loss from 1990 on: {-model.score(moves, sample_weight=later):.3f}")
print(f"With fixed frequencies: {-np.log(frequencies[moves[later]]).mean():.3f}\n")
print(model.forecast(4, moves).round(2))

proba = pd.DataFrame(model.predict_proba(moves), moves.index, model.categories_[0])
figure, (top, bottom) = plt.subplots(
    2, figsize=(10, 5), sharex=True, layout="constrained"
)
plot_regimes(rate[1:], moves[1:], ax=top).set_title(
    "US unemployment, percent", loc="left"
)
plot_state_proba(proba, ax=bottom).set_title("Predicted a quarter ahead", loc="left")
figure.savefig("unemployment_labels.png", dpi=110)
