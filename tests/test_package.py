"""The package as a whole: its imports, its extras and its threads."""

import ast
import graphlib
import re
import subprocess
import sys
import threading
import time
from concurrent.futures import CancelledError
from pathlib import Path

import pytest

import skregime
from skregime._core.parallel import checkpoint, parallel_map
from skregime.datasets import load_nile
from skregime.plot import plot_state_proba
from skregime.sktime import RegimeForecaster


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


def layer(module):
    """Rank a module: kernels, core, algorithms, estimators, then the rest."""
    name = module.removeprefix("skregime.")
    if name == "_core.typing" or name.startswith(("_kernels", "_core")):
        return int(name.startswith("_core") and name != "_core.typing")
    if not name.startswith(("switching", "selection", "segmentation", "categorical")):
        return 4
    estimators = "base|fitting|inference|markov|mixture|sclove|candidates|selector"
    return 3 if re.search(rf"\._({estimators}|segmenter|lavacat)$", name) else 2


def test_imports_point_one_way():
    root, graph = Path(skregime.__file__).parent, {}
    for path in root.rglob("*.py"):
        module = ".".join(path.relative_to(root.parent).with_suffix("").parts)
        nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        imported = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
        graph[module] = {name for name in imported if name.startswith("skregime")}
        assert [name for name in graph[module] if layer(name) > layer(module)] == [], (
            module
        )
    graphlib.TopologicalSorter(graph).prepare()  # raises on a cycle
