"""What every registered method must do, and that a new one needs only registering."""

import pickle
from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from skregime import ThreeStepSegmenter
from skregime._changepoint.labeller import Evidence, Labeller
from skregime._changepoint.methods import METHODS
from skregime._changepoint.methods.base import Method, Segmentation
from skregime._changepoint.options import Options
from skregime._core.input.series import read_series
from skregime._core.scaling import find_scaling
from skregime._core.sklearn import StrOptions
from tests.helpers import STEP_LABELS


@pytest.mark.parametrize("name", METHODS)
def test_a_method_finds_clear_steps_and_its_states_can_be_renumbered(name, steps):
    steps[140:160] = np.nan
    series = read_series(steps)
    series = find_scaling(series).apply(series)
    method = METHODS[name].calibrate(series, Options(max_iter=10))
    labeller, evidence, *_ = method.segment(np.random.default_rng(0))
    path = labeller.decode(evidence, None).path
    assert_array_equal(path != path[0], STEP_LABELS)

    stored = method.labeller_type(**vars(labeller.select(np.array([1, 0]))))
    assert_array_equal(stored.decode(stored.read(series), None).path, 1 - path)
    assert np.count_nonzero(np.diff(stored.decode(evidence, 1).path)) == 1


@dataclass(frozen=True, kw_only=True)
class NearestLevel(Labeller):
    per_state = ("levels",)

    levels: np.ndarray

    def read(self, series):
        x = series.table[:, 0]
        return Evidence(x[~np.isnan(x)], ~np.isnan(x), series.layout.bounds)

    def weigh(self, data):
        return -abs(data - self.levels[:, None]), np.array([0, len(data)])


class Quartiles(Method):
    name = "quartiles"
    labeller_type = NearestLevel

    def segment(self, rng):
        levels = np.nanquantile(self.series.table, [0.25, 0.75])
        labeller = NearestLevel(levels=levels, switch_cost=3.0, min_size=5)
        return Segmentation(labeller, labeller.read(self.series))


def test_a_new_method_needs_only_a_place_in_the_registry(monkeypatch, steps):
    monkeypatch.setitem(METHODS, "quartiles", Quartiles)
    # The names that `cost` may take were read from the registry on import.
    constraints = ThreeStepSegmenter._parameter_constraints
    monkeypatch.setitem(constraints, "cost", [StrOptions(set(METHODS))])
    steps[150] = np.nan
    model = ThreeStepSegmenter(cost="quartiles").fit(steps)
    assert model.cost_ == "quartiles"
    assert_array_equal(model.labels_, STEP_LABELS)
    restored = pickle.loads(pickle.dumps(model))
    assert_array_equal(restored.predict(steps[50:]), STEP_LABELS[50:])
