"""The manual's code and the examples run, and the manual is complete."""

import doctest
import importlib
import re
import subprocess
import sys
from pathlib import Path

import pytest

from skregime import MarkovSwitchingAR, MixtureAR, ScloveSegmenter
from skregime._core import limits

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

EXAMPLES = {
    "quickstart": ([], "1959Q2 to 1984Q2"),
    "sclove_gnp": ([], "122/129"),
    "hamilton": ([], "log-likelihood -181.2633"),
    "unemployment_labels": ([], "Log loss from 1990 on: 0.9"),
    "sktime_benchmark": (["2"], "mean ratio to AR"),
    "dask_cluster": (["20"], "Fitted 20 series"),
}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_runs_and_its_links_lead_somewhere(page, tmp_path, monkeypatch):
    text = page.read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {})
    for target in re.findall(r"\]\(([^)#]+)", text):
        assert (page.parent / target).exists(), target


@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem
)
def test_an_example_runs(path, tmp_path):
    arguments, expected = EXAMPLES[path.stem]
    command = [sys.executable, path, *arguments]
    assert expected in subprocess.check_output(command, cwd=tmp_path, text=True)


@pytest.mark.parametrize(
    "module",
    ["", ".sktime", ".selection", ".segmentation", ".datasets", ".metrics", ".plot"],
)
def test_the_api_page_has_every_public_name(module):
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    names = importlib.import_module(f"skregime{module}").__all__
    assert [name for name in names if not re.search(rf"`{name}\b", text)] == []


@pytest.mark.parametrize("cls", [MarkovSwitchingAR, MixtureAR, ScloveSegmenter])
def test_the_example_of_from_parameters_runs(cls):
    # pytest misses the methods of a class that is named after another module.
    [example] = doctest.DocTestFinder().find(cls.from_parameters, globs={})
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted > failed == 0


def test_every_limit_is_stated():
    text = (ROOT / "docs" / "scaling.md").read_text(encoding="utf-8")
    for name, value in vars(limits).items():
        if name.startswith("MAX_"):
            shown = f"{value:,}" if isinstance(value, int) else f"{value:g}"
            assert f"| {shown} |" in text, name
