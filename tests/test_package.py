"""The package as a whole: its imports, its extras and its threads."""

import importlib
import inspect
import pickle
import subprocess
import sys
import threading
import time
from concurrent.futures import CancelledError

import pytest

from skregime._core.parallel import checkpoint, parallel_map
from skregime.datasets import load_nile
from skregime.plot import plot_state_proba
from skregime.sktime import RegimeForecaster
from tests.helpers import known_model, load_plain


def run(code, **options):
    return subprocess.check_output([sys.executable, "-c", code], text=True, **options)


def test_import_loads_neither_sktime_nor_matplotlib():
    code = "import sys, skregime; print({'sktime', 'matplotlib'} & set(sys.modules))"
    assert run(code).strip() == "set()"


@pytest.mark.parametrize(
    ("package", "extra", "call"),
    [
        ("matplotlib.pyplot", "plot", lambda: plot_state_proba([[1.0]])),
        (
            "skpro",
            "proba",
            lambda: RegimeForecaster().fit(load_nile()).predict_proba([1]),
        ),
    ],
)
def test_a_missing_extra_is_named(package, extra, call, monkeypatch):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ImportError, match=rf"skregime\[{extra}\]"):
        call()


def test_tasks_on_other_threads_stop_when_their_caller_does():
    running, stopped = threading.Event(), threading.Event()

    def task(fails):
        if fails:
            running.wait(60)
            raise ValueError("failed")
        running.set()
        try:
            for _ in range(6000):
                checkpoint()
                time.sleep(0.01)
        except CancelledError:
            stopped.set()

    with pytest.raises(ValueError, match="failed"):
        parallel_map(task, [True, False], n_jobs=2)
    assert stopped.wait(60)


@pytest.mark.parametrize("module", ["", ".sktime", ".segmentation"])
def test_a_public_class_shows_its_source_and_is_pickled_by_its_public_name(module):
    package = importlib.import_module(f"skregime{module}")
    classes = [cls for _, cls in inspect.getmembers(package, inspect.isclass)]
    assert classes
    for cls in classes:
        assert f"class {cls.__name__}(" in inspect.getsource(cls)
        for protocol in 4, 5:
            assert load_plain(pickle.dumps(cls, protocol)) is cls


@pytest.mark.parametrize("protocol", range(4))
def test_older_protocols_name_no_private_module_either(protocol):
    stored = pickle.dumps(known_model(), protocol)
    assert b"skregime." not in stored
    assert pickle.loads(stored).predict([0, 0, 2]).tolist() == [0, 0, 1]
