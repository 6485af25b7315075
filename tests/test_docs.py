"""The manual's code and the examples run, and the manual is complete."""

import ast
import importlib
import re
import runpy
import sys
import warnings
from pathlib import Path

import pytest
from matplotlib import pyplot

import skregime
from skregime._core import limits

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

EXAMPLES = {
    "quickstart": ([], "1959Q2 to 1983Q4"),
    "sclove_gnp": ([], "122/129"),
    "hamilton": ([], "log-likelihood -181.2633"),
    "unemployment_labels": ([], "Log loss from 1990 on: 0.9"),
    "sktime_benchmark": (["2"], "mean ratio to AR"),
    "dask_cluster": (["20"], "Fitted 20 series"),
}

# How the row of each limit begins.
LIMITS = {
    "MAX_STATES": "States",
    "MAX_HISTORIES": "`n_states ** (order + 1)`",
    "MAX_DURATION": "`min_duration`",
    "MAX_COMPONENTS": "`n_components`",
    "MAX_COMPONENT_WEIGHTS": "Components",
    "MAX_LABELS": "Categories in",
    "MAX_LABEL_HISTORIES": "Combinations of lagged categories",
    "MAX_PERIODS": "Periods",
    "MAX_ERRORS": "Parameters for which",
    "MAX_WIDTH": "Channels, their lags",
    "MAX_CHANNELS": "Channels, if",
    "MAX_CELLS": "Numbers in one",
    "MAX_STARTS": "`n_init`",
    "MAX_STEPS": "Forecast steps",
    "MAX_SKIPPED": "Times skipped",
    "MAX_CHANGES": "`n_change_points`",
    "MAX_PLACES": "Candidate positions",
    "MAX_DEPTH": "`depth`",
    "MAX_LATENT": "Latent dimensions",
    "MAX_LATENT_NOISE": "`noise`",
    "MAX_PARTICLES": "`n_particles`",
    "MAX_MAGNITUDE": "The absolute size of a value",
}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def find_code(text):
    return re.findall(r"```python\n(.*?)```", text, re.DOTALL)


def split_sections(page):
    """Return the text under each heading, by the heading's anchor."""
    _, *parts = re.split(r"^##+ (.+)$", page.read_text("utf-8"), flags=re.MULTILINE)
    return {
        re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-"): text
        for heading, text in zip(parts[::2], parts[1::2], strict=True)
    }


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_runs_and_its_links_lead_somewhere(page, tmp_path, monkeypatch):
    text = page.read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    names = {}
    with warnings.catch_warnings(action="error", category=UserWarning):
        for code in find_code(text):
            # A block that opens with imports must work when it is copied alone.
            if code.startswith(("import ", "from ")):
                names = {}
            exec(code, names)
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in split_sections(target), (path, anchor)


def test_the_front_page_leads_to_complete_recipes_of_under_ten_lines():
    text = (ROOT / "docs" / "index.md").read_text(encoding="utf-8")
    links = re.findall(r"\]\(([^)#]+)#([^)]+)\)", text)
    assert len(links) >= 6
    for path, anchor in links:
        recipe = find_code(split_sections(ROOT / "docs" / path)[anchor])[-1]
        assert recipe.startswith(("import ", "from ")), anchor
        assert len(recipe.splitlines()) < 10, anchor


@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem
)
def test_an_example_runs(path, tmp_path, monkeypatch, capsys):
    arguments, expected = EXAMPLES[path.stem]
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(path), *arguments])
    with warnings.catch_warnings(action="error", category=UserWarning):
        # One example takes its data from a test module of statsmodels.
        warnings.simplefilter("ignore", pytest.PytestUnknownMarkWarning)
        runpy.run_path(str(path), run_name="__main__")
    assert expected in capsys.readouterr().out


@pytest.mark.parametrize(
    "module",
    ["", ".sktime", ".selection", ".segmentation", ".datasets", ".metrics", ".plot"],
)
def test_the_api_page_has_every_public_name(module):
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    names = importlib.import_module(f"skregime{module}").__all__
    assert [name for name in names if not re.search(rf"`{name}\b", text)] == []


def test_the_gallery_asks_questions_and_shows_every_estimator():
    """The build of the site runs these examples."""
    paths = ROOT.glob("examples/gallery/*.py")
    scripts = [path.read_text(encoding="utf-8") for path in paths]
    assert all(script.splitlines()[0].endswith("?") for script in scripts)
    for name, member in vars(skregime).items():
        if isinstance(member, type) and hasattr(member, "fit"):
            assert any(f"{name}(" in script for script in scripts), name


def test_the_warnings_that_the_manual_quotes_are_in_the_code():
    text = (ROOT / "docs" / "warnings.md").read_text(encoding="utf-8")
    quoted = re.findall(r'^\| "(.+?)" \|', text, re.MULTILINE)
    strings = "\n".join(
        node.value
        for path in ROOT.glob("skregime/**/*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
    )
    assert quoted
    assert [words for words in quoted if words not in strings] == []


def test_every_limit_is_stated_in_a_row_of_its_own():
    text = (ROOT / "docs" / "scaling.md").read_text(encoding="utf-8")
    stated = re.findall(r"^\| (.+) \| ([\d,e+]+) \|$", text, re.MULTILINE)
    names = {name for name in vars(limits) if name.startswith("MAX_")}
    assert names == set(LIMITS)
    assert len(stated) == len(LIMITS)
    for name, opening in LIMITS.items():
        [value] = [value for what, value in stated if what.startswith(opening)]
        assert float(value.replace(",", "")) == getattr(limits, name), name
