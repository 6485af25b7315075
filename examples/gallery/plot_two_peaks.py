"""Can a forecast have two peaks?
==============================

`MixtureAR` forecasts the lynx cycle, in which a decline may be gentle or steep.
"""

# %%
# The series counts the lynx trapped in Canada each year from 1821 to 1934. It was
# studied by Campbell and Walker (1977), and comes with sktime. In a mixture each year
# follows one of two autoregressions, drawn afresh. With one state it is an ordinary
# autoregression, whose forecast is always a single bell of the same width.
import matplotlib.pyplot as plt
import numpy as np
from sktime.datasets import load_lynx

from skregime import MixtureAR

lynx = np.log10(load_lynx())
models = {
    "one state": MixtureAR(1, order=2, random_state=0).fit(lynx),
    "two states": MixtureAR(2, order=2, random_state=0).fit(lynx),
}
for name, model in models.items():
    print(f"{name}: AIC {model.aic(lynx):.1f}, BIC {model.bic(lynx):.1f}")

# %%
# The criteria disagree, so the evidence for the second state is modest. Still, it
# changes what a forecast says. We forecast from a year of growth and from one of
# decline, and take each density as the slope of the distribution function.
figure, axes = plt.subplot_mosaic(
    [["series", "series"], ["1901", "1907"]], figsize=(8, 5.2), layout="constrained"
)
axes["series"].plot(lynx.index.year, lynx, color="0.15", linewidth=0.9)
axes["series"].set(title="Lynx trapped in Canada", ylabel="log10 of the count")

values = np.linspace(1.8, 4.0, 150)
for year in "1901", "1907":
    axes["series"].plot(int(year), lynx[year], "o", color="crimson")
    for name, model in models.items():
        forecast = model.forecast(1, lynx[:year])
        cdf = [forecast.cdf(value).item() for value in values]
        axes[year].plot(values, np.gradient(cdf, values), label=name)
    axes[year].axvline(lynx[str(int(year) + 1)], color="0.15", ls=":", label="outcome")
    axes[year].set(title=f"The year after {year}", xlabel="log10 of the count")
axes["1901"].set_ylabel("density")
axes["1901"].legend()
plt.show()

# %%
# While the numbers grow the two states agree. In a decline they part, and the mean of
# the forecast lies between two peaks, so report quantiles too. See :doc:`/mixture`.
