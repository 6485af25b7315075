"""How many regimes are there?
===========================

`GapStateSelector` counts the regimes of the US real interest rate.
"""

# %%
# One more state always fits better. So the selector asks each to gain more than chance
# would give, and stops when the data gain no more.
import matplotlib.pyplot as plt

from skregime import GapStateSelector
from skregime.datasets import load_us_macro
from skregime.plot import plot_gap, plot_regimes, plot_transitions

rate = load_us_macro()["realint"]["1959Q2":]  # the first quarter is a placeholder
selector = GapStateSelector(max_states=5, random_state=0).fit(rate)
print(f"{selector.n_states_} regimes")
print(rate.groupby(selector.labels_).agg(["mean", "std", "size"]).round(1))

# %%
# The count is the first at which the observed curve rises no faster than the reference.
# The fitted selector then acts as the model with that many states.
figure, axes = plt.subplot_mosaic(
    [["regimes", "regimes"], ["gap", "moves"]],
    figsize=(8, 5.6),
    width_ratios=[1.6, 1],
    layout="constrained",
)
plot_regimes(rate, selector.labels_, ax=axes["regimes"])
axes["regimes"].set(title="US real interest rate", ylabel="percent")
plot_gap(selector, ax=axes["gap"])
plot_transitions(selector, ax=axes["moves"]).set_title("Transitions")
plt.show()

# %%
# The selector chose the order and the noise together with the count.
# :doc:`/gap-selector` shows how to give an estimator instead.
