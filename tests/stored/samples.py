"""Stored estimators with their output, which every later release must reproduce.

When the format number rises, run `python -m tests.stored.samples` to add a folder for
it, on the lowest supported versions of the dependencies. Never rewrite an older one.
Given a folder as its argument, it writes there instead.

`format1-resaved` holds files of format 1 that version 0.2.0 opened and stored again.
"""

import json
import pickle
import sys
from copy import deepcopy
from pathlib import Path

import numpy as np
import pandas as pd

import skregime
from skregime._core.storage.stored import FORMAT
from skregime.sktime import AutoRegimeForecaster, RegimeDetector, RegimeForecaster

FOLDER = Path(__file__).parent

STREAMS = {
    "stays": "MarkovSwitchingAR-stays",
    "given": "MarkovSwitchingAR-extended",
    "gaps": "MarkovSwitchingAR-robust",
    "volatility": "MarkovSwitchingAR-garch",
    "seasons": "MarkovSwitchingAR-seasonal",
    "labels": "LavaCat",
    "lags": "LavaCat-laplace",
}


def make_data():
    """Return a series made by arithmetic, which no change of generator can alter."""
    t = np.arange(90)
    values = 4.0 * (t // 15 % 2) + (t * t * 7919 + t * 104729) % 1009 / 505 - 1
    columns = {"y": values, "z": np.sin(t)}
    return pd.DataFrame(columns, pd.period_range("2000Q1", periods=90, freq="Q"))


def input_for(name):
    frame = make_data()
    if name.endswith("-zoned"):  # through a change of the clocks
        days = pd.date_range(end="2023-03-31 12:00", periods=90, tz="America/New_York")
        return frame["y"].set_axis(days)
    if name.endswith("-panel"):
        return pd.concat({"north": frame[["y"]], "south": -frame[["y"]]})
    if name == "LavaCat-intervals":
        return pd.cut(frame["y"], [-9, 0, 4, 9])
    if name == "LavaCat-laplace":
        return frame.assign(y=frame["y"] > 2)
    if name == "LavaCat":
        return pd.cut(frame["y"], [-9, 0, 4, 9], labels=["low", "middle", "high"])
    if name.endswith("-robust"):
        return frame["y"].mask(np.arange(90) % 11 == 1).mask(np.arange(90) == 40, 1e4)
    if name.endswith("-seasonal"):
        return np.exp(frame["y"] / 4 + np.arange(90) % 4 / 3 + np.arange(90) / 50)
    if name.endswith("-trend"):
        return (frame["y"] - 2).cumsum()
    if name.endswith("-diagonal"):
        return frame
    if name.endswith("-mixed"):
        return frame.assign(
            y=np.sin(frame["y"]),
            z=frame["z"].clip(0),
            w=np.where(frame["y"] > 2, "high", "low"),
        )
    if name.endswith("-counts"):
        return ((frame["y"] + 1) ** 3).round()
    if name == "ScloveSegmenter-poisson":
        return (2 * frame["y"] + 2).round()
    return frame if name.endswith("-extended") else frame["y"]


def fit_samples():
    seeded = {"random_state": 0}
    given = {"exog_features": ["z"], "transition_features": ["z"]}
    estimators = {
        "MarkovSwitchingAR": skregime.MarkovSwitchingAR(**seeded),
        "MarkovSwitchingAR-extended": skregime.MarkovSwitchingAR(
            form="mean", **given, **seeded
        ),
        "MixtureAR": skregime.MixtureAR(order=[1, 0], **seeded),
        "ScloveSegmenter": skregime.ScloveSegmenter(2, decoder="greedy", **seeded),
        "ScloveSegmenter-poisson": skregime.ScloveSegmenter(
            2, family="poisson", **seeded
        ),
        "ThreeStepSegmenter": skregime.ThreeStepSegmenter(),
        "GapStateSelector": skregime.GapStateSelector(max_states=3, **seeded),
        "LavaCat": skregime.LavaCat(n_particles=20, **seeded),
        "RegimeForecaster": RegimeForecaster(),
        "RegimeDetector": RegimeDetector(),
        "MarkovSwitchingAR-zoned": skregime.MarkovSwitchingAR(**seeded),
        "LavaCat-intervals": skregime.LavaCat(n_particles=20, **seeded),
        "RegimeForecaster-zoned": RegimeForecaster(),
        "RegimeForecaster-panel": RegimeForecaster(),
        "RegimeDetector-zoned": RegimeDetector(),
        "MarkovSwitchingAR-robust": skregime.MarkovSwitchingAR(
            family="student", missing="marginalize", outliers="ignore", **seeded
        ),
        "MarkovSwitchingAR-diagonal": skregime.MarkovSwitchingAR(
            covariance_type="diag", coef_structure="diagonal", **seeded
        ),
        "ThreeStepSegmenter-trend": skregime.ThreeStepSegmenter(cost="trend"),
        "ThreeStepSegmenter-seasonal": skregime.ThreeStepSegmenter(cost="level"),
        "ThreeStepSegmenter-shape": skregime.ThreeStepSegmenter(
            cost="shape", n_change_points=5
        ),
        "AutoRegimeForecaster": AutoRegimeForecaster(),
        "MarkovSwitchingAR-garch": skregime.MarkovSwitchingAR(
            1, volatility="garch", **seeded
        ),
        "LavaCat-laplace": skregime.LavaCat("laplace", lags=1, exog_features=["z"]),
        "MarkovSwitchingAR-stays": skregime.MarkovSwitchingAR(min_duration=4, **seeded),
        "MarkovSwitchingAR-seasonal": skregime.MarkovSwitchingAR(
            order=0, family="lognormal", trend=True, seasonal=4, **seeded
        ),
        "MarkovSwitchingAR-components": skregime.MarkovSwitchingAR(
            order=0, n_components=2, switching=["intercept"], **seeded
        ),
        "MarkovSwitchingAR-mixed": skregime.MarkovSwitchingAR(
            order=0,
            family=["von-mises", "gamma", "categorical"],
            zero_inflated=True,
            **seeded,
        ),
        "MarkovSwitchingAR-durations": skregime.MarkovSwitchingAR(
            durations="negative-binomial", **seeded
        ),
        "MarkovSwitchingAR-continuous": skregime.MarkovSwitchingAR(
            order=0, time="continuous", **seeded
        ),
        "MixtureAR-counts": skregime.MixtureAR(
            family="negative-binomial", order=0, **seeded
        ),
    }
    fitted = {name: model.fit(input_for(name)) for name, model in estimators.items()}
    fitted["RegimeForecaster"].predict([1, 2])  # which stores the horizon
    streams = {f"Stream-{name}": fitted[own].stream() for name, own in STREAMS.items()}
    streams["Stream-gaps"].update(None)
    return fitted | streams | {"Forecast": fitted["MarkovSwitchingAR"].forecast(3)}


def spell(*tables):
    """Return the labels of the tables' rows and columns, as the bytes of their text."""
    text = "".join((table.isna() * 0).to_csv(lineterminator=";") for table in tables)
    return list(text.encode())


def outputs(name, model):
    """Return what a fitted model says, as arrays of floats."""
    X, kind = input_for(name), name.partition("-")[0]
    if name == "Forecast":
        found = {"frame": model.to_frame(0.9), "shape": model.sample(2).shape}
    elif kind == "Stream":
        rows, model = input_for(STREAMS[name.partition("-")[2]])[:5], deepcopy(model)
        found = {"states": [model.update(row) for row in np.asarray(rows)]}
        forecast = model.forecast(1, exog=[0.1] if rows.ndim == 2 else None)
        found["forecast"] = (
            forecast if hasattr(forecast, "axes") else forecast.to_frame()
        )
        found["log_likelihood"] = model.log_likelihood
    elif kind.endswith("RegimeForecaster"):
        found = {"quantiles": model.predict_quantiles([-1, 1, 3])}
    elif kind == "RegimeDetector":
        found = {"labels": model.transform(X)}
    else:
        found = {
            "scores": model.score_samples(X)[::9],
            "features": model.transform(X)[::9],
        }
        found["log_likelihood"] = model.log_likelihood_
    if kind == "LavaCat":
        if name.endswith("-laplace"):
            found["forecast"] = model.forecast(1, exog=[0.1])
            found["summary"] = model.summary().select_dtypes(float)
        else:
            found["forecast"] = model.forecast(2)
        found["trace"] = model.trace_[:1]
    elif "scores" in found:
        exog = {"exog": [0.1, 0.2]} if name.endswith("-extended") else {}
        # Quantiles that rest on random draws may change with NumPy's generators.
        coverage = None if name.endswith(("-robust", "-garch")) else 0.9
        forecast = model.forecast(2, **exog).to_frame(coverage)
        found |= {
            "forecast": forecast,
            "dates": forecast.index.day
            if isinstance(forecast.index, pd.DatetimeIndex)
            else forecast.index.asi8,
            "bic": model.bic(X),
        }
        found |= {"labels": model.predict(X) + 10 * model.labels_}
        found["summary"] = model.summary().select_dtypes(float)
    if kind == "ThreeStepSegmenter":
        found |= {"next": model.predict_next_state_proba(), "segments": model.segments_}
    if name == "GapStateSelector":
        found["results"] = model.results_
    found["axes"] = spell(*(own for own in found.values() if hasattr(own, "axes")))
    return {key: np.asarray(value, dtype=float) for key, value in found.items()}


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if sys.argv[1:] else FOLDER / f"format{FORMAT}"
    folder.mkdir()
    for name, model in fit_samples().items():
        (folder / f"{name}.pkl").write_bytes(pickle.dumps(model, protocol=4))
        expected = {key: value.tolist() for key, value in outputs(name, model).items()}
        (folder / f"{name}.json").write_text(json.dumps(expected) + "\n")
