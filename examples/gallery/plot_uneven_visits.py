"""How fast does a disease progress, if patients come at uneven times?
===================================================================

With ``time="continuous"``, `MarkovSwitchingAR` estimates the rates between stages from
visits at any times.
"""

# %%
# These patients are simulated. A mild stage lasts five years on average and a moderate
# one two. The severe stage is never left. Each visit measures a noisy marker.
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from skregime import MarkovSwitchingAR

rng = np.random.default_rng(0)
patients = {}
for patient in range(200):
    years = np.append(0, rng.exponential(1.0, 7).cumsum())
    stages = rng.exponential([5, 2]).cumsum().searchsorted(years)
    patients[patient] = pd.Series(rng.normal(3.0 * stages), index=years)
marker = pd.concat(patients, names=["patient", "years"])

model = MarkovSwitchingAR(
    3,
    order=0,
    time="continuous",
    transition_mask=[[0, 1, 0], [0, 0, 1], [0, 0, 0]],
    initial=[1, 0, 0],
    random_state=0,
).fit(marker)
table = model.summary().filter(regex="rate|duration", axis=0)
print(table[["estimate", "std_error"]].round(2).to_string())

# %%
# A forecast can be asked for at any later times. Here it follows one patient's first
# three visits. See :doc:`/durations-and-time`.
visits = marker[0].iloc[:3]
times = visits.index[-1] + np.linspace(0.1, 12, 120)
proba = model.forecast(times, visits).state_proba

figure, ax = plt.subplots(figsize=(8, 3.5), layout="constrained")
ax.plot(times, proba, label=["Mild", "Moderate", "Severe"])
ax.set(xlabel="Years since the first visit", ylabel="Probability of the stage")
ax.legend()
plt.show()
