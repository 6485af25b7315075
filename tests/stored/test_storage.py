import json
import os
import pickle
from pathlib import Path

import joblib
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.base import clone
from sklearn.metrics import adjusted_rand_score

from skregime import MarkovSwitchingAR, ThreeStepSegmenter
from skregime._core.storage import stored as storage
from tests.helpers import load_plain
from tests.stored.samples import FOLDER, fit_samples, input_for, outputs

STORED = sorted(FOLDER.glob("format*/*.pkl"))
# Samples that an environment with other versions of the dependencies has just written.
if other := os.environ.get("SKREGIME_SAMPLES"):
    STORED += sorted(Path(other).glob("*.pkl"))
NAMES = sorted({path.stem for path in STORED})


@pytest.fixture(scope="module")
def fitted():
    return fit_samples()


def test_the_present_format_has_a_sample_of_everything(fitted):
    folder = FOLDER / f"format{storage.FORMAT}"
    assert {path.stem for path in folder.glob("*.pkl")} == set(fitted)


def name_path(path):
    return f"{path.parent.name}-{path.stem}"


def assert_gives_its_output(model, path, **tolerances):
    found = outputs(path.stem, model)
    for key, expected in json.loads(path.with_suffix(".json").read_text()).items():
        assert_allclose(found[key], expected, err_msg=key, **tolerances)


@pytest.mark.parametrize("path", STORED, ids=name_path)
def test_a_stored_sample_gives_its_output(path):
    model = pickle.loads(path.read_bytes())
    assert_gives_its_output(model, path, rtol=1e-7, atol=1e-10)


@pytest.mark.parametrize("path", STORED, ids=name_path)
def test_a_stored_sample_can_be_stored_again_in_plain_values(path):
    model = load_plain(pickle.dumps(pickle.loads(path.read_bytes())))
    assert_gives_its_output(model, path, rtol=1e-7, atol=1e-10)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "path",
    [path for path in STORED if not path.stem.startswith(("Forecast", "Stream"))],
    ids=name_path,
)
def test_a_clone_of_a_stored_sample_fits_as_it_did(path):
    model = clone(pickle.loads(path.read_bytes()))
    if name_path(path) == "format1-GapStateSelector":  # whose default was not robust
        model.set_params(estimator=MarkovSwitchingAR())
    if name_path(path) == "format2-GapStateSelector":  # whose default had one form
        robust = {"family": "auto", "outliers": "ignore", "missing": "marginalize"}
        model.set_params(estimator=MarkovSwitchingAR(**robust))
    stored = pickle.loads(path.read_bytes())
    model.fit(input_for(path.stem))
    if isinstance(model, ThreeStepSegmenter) and stored._get_decoder().dates is None:
        # Its probabilities now come from its cost, and shapes are found in another way.
        assert adjusted_rand_score(stored.labels_, model.labels_) > 0.8
        return
    assert_gives_its_output(model, path, rtol=1e-4, atol=1e-6)


def list_keys(value, path=""):
    """Yield the path to everything that an object of ours stores."""
    if isinstance(value, storage.Stored):
        value = value.__getstate__()
    if isinstance(value, dict):
        for key, item in value.items():
            yield f"{path}/{key}"
            yield from list_keys(item, f"{path}/{key}")


@pytest.mark.parametrize("name", [name for name in NAMES if "Regime" not in name])
def test_what_is_stored_changes_only_with_the_format(fitted, name):
    path = FOLDER / f"format{storage.FORMAT}" / f"{name}.pkl"
    stored = pickle.loads(path.read_bytes())
    assert set(list_keys(fitted[name])) == set(list_keys(stored))


@pytest.mark.parametrize("name", NAMES)
def test_round_trips_name_only_public_classes(fitted, name, tmp_path):
    joblib.dump(fitted[name], tmp_path / "model")
    copies = [
        load_plain(pickle.dumps(fitted[name])),
        joblib.load(tmp_path / "model"),
        joblib.load(tmp_path / "model", mmap_mode="r"),
    ]
    for copy in copies:
        found = outputs(name, copy)
        for key, expected in outputs(name, fitted[name]).items():
            assert_array_equal(found[key], expected, err_msg=key)


@pytest.mark.parametrize("name", NAMES)
def test_a_newer_format_is_refused(fitted, name, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(storage, "FORMAT", storage.FORMAT + 1)
        stored = pickle.dumps(fitted[name])
    with pytest.raises(ValueError, match=r"by a newer skregime.*Upgrade"):
        pickle.loads(stored)


def test_pandas_arguments_and_metadata_requests_are_stored_as_plain_values():
    y = input_for("MarkovSwitchingAR")
    labels = (y > 2).astype(int)
    with config_context(enable_metadata_routing=True):
        model = MarkovSwitchingAR(init=labels).set_score_request(sample_weight="w")
        copy = load_plain(pickle.dumps(model.set_output(transform="pandas").fit(y)))
        for own in copy, clone(copy):
            requests = own.get_metadata_routing().score.requests
            assert requests == {"sample_weight": "w", "groups": True}
    pd.testing.assert_series_equal(copy.init, labels)
    pd.testing.assert_frame_equal(copy.transform(y), model.transform(y))


@pytest.mark.parametrize("name", ["RegimeForecaster-zoned", "RegimeForecaster-panel"])
def test_a_loaded_forecaster_can_be_updated(name):
    y = input_for(name)
    is_early = y.index.get_level_values(-1) < y.index.get_level_values(-1)[-5]
    model = clone(pickle.loads((FOLDER / "format2" / f"{name}.pkl").read_bytes()))
    copy = load_plain(pickle.dumps(model.fit(y[is_early])))
    found, expected = (
        own.update(y[~is_early]).predict_interval([1, 2]) for own in (copy, model)
    )
    pd.testing.assert_frame_equal(found, expected)
