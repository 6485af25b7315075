"""When did the Nile change?
=========================

`ThreeStepSegmenter` dates a change and says how sure that date is. Paths drawn from the
posterior answer any other question about it.
"""

# %%
# The river's yearly flow at Aswan fell around the end of the nineteenth century.
import matplotlib.pyplot as plt

from skregime import ThreeStepSegmenter
from skregime.datasets import load_nile
from skregime.plot import plot_regimes

flow = load_nile()
model = ThreeStepSegmenter(random_state=0).fit(flow)
intervals = model.change_point_intervals(coverage=0.95)
first, last = flow.index[intervals[0]]
print(f"Lower from {flow.index[model.change_points_[0]]}; 95%: {first} to {last}")

ax = plot_regimes(flow, model.labels_, intervals=intervals)
ax.set_title("The Nile's yearly flow", loc="left")
plt.show()

# %%
# How likely is it that the flow was already low in 1898? Ask each sampled path.
paths = model.sample_states(flow, 2000)
is_low = paths == model.labels_[-1]
print(f"Low by {flow.index[27]}: {is_low[:, 27].mean():.0%}")
