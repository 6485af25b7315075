"""Which activities does this recording hold?
==========================================

`ThreeStepSegmenter` cuts the signal of a smart watch into activities, and recognises
one that comes back.
"""

# %%
# The BasicMotions data come with sktime. They are clips of ten seconds, recorded by
# four students who wore a watch. We join clips end to end, so that the true changes are
# known, and keep the three channels of the accelerometer.
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score
from sktime.datasets import load_basic_motions

from skregime import ThreeStepSegmenter
from skregime.metrics import change_point_f1_score, covering_score, match_states
from skregime.plot import plot_regimes

clips, names = load_basic_motions(split="train", return_type="numpy3D")
plan = [
    ("walking", slice(0, 4)),
    ("running", slice(0, 3)),
    ("walking", slice(4, 9)),
    ("badminton", slice(0, 5)),
    ("standing", slice(0, 3)),
]
chosen = np.concatenate([np.flatnonzero(names == name)[part] for name, part in plan])
X = pd.DataFrame(np.hstack(clips[chosen, :3]).T, columns=["x", "y", "z"])
activity = np.repeat(names[chosen], clips.shape[2])

# %%
# The segmenter is told neither the number of changes nor the number of activities. It
# also chooses what to compare: here the shapes that repeat in the signal.
model = ThreeStepSegmenter().fit(X)
print(f"{model.n_states_} states, found by {model.cost_}")
print(model.segments_)
print(f"Adjusted Rand index: {adjusted_rand_score(activity, model.labels_):.2f}")

# %%
# An index of 1 would mean that the states group the rows just as the activities do. Two
# other scores, also 1 at best, judge the changes alone. The covering measures how far
# the segments overlap the true ones. F1 counts a change as found if it is within a
# margin, which should suit the sampling rate: here ten rows are one second.
changes = np.flatnonzero(activity[1:] != activity[:-1]) + 1
print(f"Covering: {covering_score(changes, model.change_points_, len(X)):.2f}")
print(f"F1: {change_point_f1_score(changes, model.change_points_, margin=10):.2f}")

# %%
# States are only numbers, so for the picture we name each after its activity.
found = match_states(activity, model.labels_)
figure, axes = plt.subplots(2, figsize=(8, 4.8), sharex=True, layout="constrained")
plot_regimes(X["x"], activity, ax=axes[0]).set_title("True activities")
plot_regimes(X["x"], found, ax=axes[1]).set_title("States found")
axes[1].set_xlabel("tenths of a second")
figure.supylabel("acceleration along x", fontsize="medium")
plt.show()

# %%
# ``model.predict`` labels another recording with the same states. :doc:`/three-step`
# shows how to ask for fewer or more changes.
