import io
import json
import pickle

import joblib
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from skregime._core import storage
from tests.stored.samples import FOLDER, fit_samples, input_for, outputs

STORED = sorted(FOLDER.glob("format*/*.pkl"))
NAMES = sorted({path.stem for path in STORED})


@pytest.fixture(scope="module")
def fitted():
    return fit_samples()


class PublicOnly(pickle.Unpickler):
    def find_class(self, module, name):
        if module.startswith("skregime"):
            assert module in ("skregime", "skregime.sktime", "skregime.segmentation")
        else:
            assert module.split(".")[0] in ("builtins", "numpy", "pandas")
        return super().find_class(module, name)


def test_the_present_format_has_a_sample_of_everything(fitted):
    folder = FOLDER / f"format{storage.FORMAT}"
    assert {path.stem for path in folder.glob("*.pkl")} == set(fitted)


@pytest.mark.parametrize(
    "path", STORED, ids=lambda path: f"{path.parent.name}-{path.stem}"
)
def test_a_stored_sample_gives_its_output(path):
    model = pickle.loads(path.read_bytes())
    found = outputs(path.stem, model)
    for key, expected in json.loads(path.with_suffix(".json").read_text()).items():
        assert_allclose(found[key], expected, rtol=1e-7, atol=1e-10, err_msg=key)
    if path.stem != "Forecast":
        assert clone(model).fit(input_for(path.stem)) is not model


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
        PublicOnly(io.BytesIO(pickle.dumps(fitted[name]))).load(),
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
