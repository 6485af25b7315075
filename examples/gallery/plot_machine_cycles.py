"""How long does each phase of a machine last?
===========================================

With `durations`, `MarkovSwitchingAR` learns how long each phase lasts, and so sees
through noise that misleads a Markov chain.
"""

# %%
# This simulated machine idles for about 40 rows and works for about 20. The difference
# in its signal is no larger than the noise.
import matplotlib.pyplot as plt
import numpy as np

from skregime import MarkovSwitchingAR
from skregime.plot import plot_regimes

machine = MarkovSwitchingAR.from_parameters(
    intercept=[0, 1],
    covariance=1,
    transition_matrix=[[0, 1], [1, 0]],
    duration_mean=[40, 20],
)
X, states = machine.sample(3000, random_state=0)

models = {}
for durations in "geometric", "poisson":
    model = MarkovSwitchingAR(order=0, durations=durations, random_state=0).fit(X)
    share = np.mean(model.labels_ == states)
    print(f"{durations}: BIC {model.bic(X):.0f}, {share:.0%} of the labels right")
    models[durations] = model
print("Mean durations:", models["poisson"].duration_mean_.round(1))

# %%
# The Markov chain, whose durations are geometric, lets some phases last too long or
# too briefly.
labels = {"Truth": states}
labels |= {f"{name.title()} durations": model.labels_ for name, model in models.items()}
figure, axes = plt.subplots(3, figsize=(8, 6), sharex=True, layout="constrained")
for ax, (title, own) in zip(axes, labels.items(), strict=True):
    plot_regimes(X[:600], own[:600], ax=ax).set_title(title)
for ax in axes[1:]:
    ax.get_legend().remove()
plt.show()

# %%
# The learned durations also keep the rhythm in a forecast, where the Markov chain soon
# knows only the long-run share of work. See :doc:`/durations-and-time`.
figure, ax = plt.subplots(figsize=(8, 3), layout="constrained")
for name, model in models.items():
    ax.plot(np.arange(1, 151), model.forecast(150).state_proba[:, 1], label=name)
ax.set(xlabel="Rows ahead", ylabel="Probability of working")
ax.legend(title="Durations")
plt.show()
