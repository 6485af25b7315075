"""When does an animal travel, and when does it feed?
==================================================

`MarkovSwitchingAR` gives each column of a track its own family.
"""

# %%
# This track is simulated. While it feeds, the animal takes short steps or none, turns
# back often, and is mostly in a meadow. While it travels, it takes long, straight ones.
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from skregime import MarkovSwitchingAR
from skregime.plot import plot_regimes

family = {"step": "gamma", "turn": "von-mises", "ground": "categorical"}
truth = MarkovSwitchingAR.from_parameters(
    family=family,
    transition_matrix=[[0.96, 0.04], [0.08, 0.92]],
    intercept=[[0.4, np.pi, 0], [1.5, 0, 0]],
    dispersion=[[0.8, 0, 0], [0.3, 0, 0]],
    zero_proba=[[0.15, 0, 0], [0.01, 0, 0]],
    concentration=[[0, 0.6, 0], [0, 4, 0]],
    category_proba=[[0.2, 0.75, 0.05], [0.5, 0.2, 0.3]],
    categories=["forest", "meadow", "road"],
)
rows, states = truth.sample(400, random_state=1)
track = pd.DataFrame(rows, columns=list(family)).infer_objects()

model = MarkovSwitchingAR(order=0, family=family, zero_inflated=True, random_state=0)
model.fit(track)
print(f"{np.mean(model.labels_ == states):.0%} of the rows get their true state.")
print(model.summary()[["estimate", "std_error"]].round(2).to_string())

# %%
# The states follow from all three columns together.
figure, axes = plt.subplots(3, figsize=(8, 6), sharex=True, layout="constrained")
for ax, name in zip(axes, family, strict=True):
    plot_regimes(track[name], model.labels_, ax=ax).set_ylabel(name)
for ax in axes[1:]:
    ax.get_legend().remove()
plt.show()

# %%
# A forecast has a circular mean for the angle, and a probability for each label. See
# :doc:`/mixed-columns`.
print(model.forecast(2).to_frame().round(2).T.to_string())
