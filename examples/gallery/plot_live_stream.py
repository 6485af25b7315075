"""How do I monitor a sensor as its readings arrive?
=================================================

A `RegimeStream` takes one reading at a time, and carries on after a restart.
"""

# %%
# The readings are simulated: the vibration of a pump, which is higher and more erratic
# while the pump is strained. A strain lasts at least 20 readings. We fit to a stretch
# from the past.
import pickle
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from skregime import MarkovSwitchingAR
from skregime.plot import plot_regimes

pump = MarkovSwitchingAR.from_parameters(
    intercept=[0.8, 1.3],
    coef=[0.6, 0.6],
    covariance=[0.04, 0.16],
    transition_matrix=[[0.99, 0.01], [0.04, 0.96]],
    min_duration=20,
)
readings, truth = pump.sample(2600, random_state=0)
past, live = readings[:2000, 0], readings[2000:, 0]
live[330:350] = np.nan  # the sensor drops out

model = MarkovSwitchingAR(min_duration=20, random_state=0).fit(past)

# %%
# ``update`` returns the probability of each state, given the readings so far. Halfway
# through, the monitor stores its stream and shuts down.
stream = model.stream()
strain = [stream.update(reading)[1] for reading in live[:300]]

with tempfile.TemporaryDirectory() as folder:
    file = Path(folder, "monitor.pkl")
    file.write_bytes(pickle.dumps(stream))
    del stream

    print(f"Resuming from {file.stat().st_size} bytes")
    stream = pickle.loads(file.read_bytes())

strain += [stream.update(reading)[1] for reading in live[300:]]

# %%
# The restart has left no trace: the probabilities are those of the whole series.
whole = model.transform(np.append(past, live))[2000:, 1]
print(f"Largest difference: {np.abs(strain - whole).max():.0e}")
print(stream.forecast(3).to_frame(coverage=0.9).round(2))

figure, axes = plt.subplots(2, figsize=(8, 4.8), sharex=True, layout="constrained")
names = np.array(["normal", "strained"])[truth[2000:]]
plot_regimes(live, names, ax=axes[0]).set(title="True states", ylabel="vibration")
axes[1].plot(strain)
axes[1].axvline(300, color="black", linestyle=":", label="restart")
axes[1].set(title="Probability of strain, as each reading arrives", xlabel="reading")
axes[1].legend(loc="center left")
plt.show()

# %%
# :doc:`/streaming` lists the forms that a row may take.
