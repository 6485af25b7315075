"""Work through Sclove's (1982) analysis of US GNP, beside the published values."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from skregime import MarkovSwitchingAR, ScloveSegmenter
from skregime.datasets import load_gnp
from skregime.plot import plot_regimes

warnings.simplefilter("ignore", ConvergenceWarning)  # nine classes leave some empty
warnings.filterwarnings("ignore", ".*explosive")  # as the AR(8) of growing levels is
gnp, published_labels = load_gnp(return_labels=True)

print("1. Box and Cox: the residual sum of squares of an AR(8), on a common scale")
geometric_mean = np.exp(np.log(gnp).mean())
for name, series, published in [
    ("GNP", gnp, 29_273),
    ("its logarithm", geometric_mean * np.log(gnp), 8_480),
]:
    squares = (len(gnp) - 8) * MarkovSwitchingAR(1, order=8).fit(
        series
    ).covariance_.item()
    print(f"   {name}: {squares:,.0f} (published {published:,})")

print("\n2. Differencing: how much of the series' variance is a straight line")
logs = np.log10(gnp)
x = logs.diff().diff(4).dropna()
for name, series in ("regular", logs.diff()), ("seasonal", logs.diff(4)), ("both", x):
    trend = np.corrcoef(series.dropna(), np.arange(series.count()))[0, 1]
    print(f"   {name}: {trend**2:.3f}")

print("\n3. Three classes")
model = ScloveSegmenter.from_parameters(
    intercept=[-0.01125, 0.00184, 0.01780],
    covariance=0.004202**2,
    transition_matrix=[
        [0.4167, 0.5556, 0.0278],
        [0.2151, 0.7312, 0.0538],
        [0, 0.5455, 0.4545],
    ],
).set_params(decoder="greedy", warm_start=True)


def describe(model):
    labels = pd.Series(model.predict(x), x.index)[published_labels.index]
    values = [*model.intercept_[:, 0], np.sqrt(model.covariance_[0, 0, 0])]
    return [*np.round(values, 5), f"{(labels == published_labels).sum()}/{len(labels)}"]


afresh = ScloveSegmenter(decoder="greedy", init="nearest-mean", random_state=0)
rows = {
    "published, one greedy pass": describe(model),
    "iterated from there": describe(model.fit(x)),
    "from nearest means": describe(afresh.fit(x)),
}
columns = ["mean 0", "mean 1", "mean 2", "deviation", "same labels"]
print(pd.DataFrame.from_dict(rows, orient="index", columns=columns).to_string())

print("\n4. Table 3: data times 1,000, k * k + 1 parameters, transitions left out")
table = pd.DataFrame(
    {
        "published AIC": [912.3, 825.0, 749.8, 715.8, 696.4, 664.8, 670.9, 671.0],
        "published Schwarz": [927.1, 854.5, 800.0, 792.5, 805.5, 812.3, 862.5, 912.8],
    },
    pd.RangeIndex(2, 10, name="classes"),
)
scaled, n = 1000 * x, len(x)
for k in table.index:
    # One start, as in the paper: the nearest of evenly spaced means.
    means = np.linspace(scaled.min(), scaled.max(), k + 2)[1:-1]
    nearest = np.abs(scaled.to_numpy()[:, None] - means).argmin(axis=1)
    fit = ScloveSegmenter(k, decoder="greedy", init=nearest).fit(scaled)
    deviance = n * (np.log(2 * np.pi * fit.covariance_[0, 0, 0]) + 1)
    moves = -2 * np.log(fit.transition_matrix_[fit.labels_[:-1], fit.labels_[1:]]).sum()
    table.loc[k, "AIC"] = deviance + 2 * (k * k + 1)
    table.loc[k, "Schwarz"] = deviance + np.log(n) * (k * k + 1)
    table.loc[k, "Schwarz with transitions"] = table.loc[k, "Schwarz"] + moves
print(table.round(1).to_string())
print("\nEach criterion chooses:", table.idxmin().to_dict())

plot_regimes(x, model.labels_).set_title(
    "US GNP: second differences of log10", loc="left"
)
plt.savefig("sclove_gnp.png", dpi=110)
