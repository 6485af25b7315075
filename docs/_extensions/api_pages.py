"""A page for every name in a public module's ``__all__``, and links to those pages."""

import inspect
import pkgutil
import re
from functools import cache
from importlib import import_module
from pathlib import Path

from docutils import nodes
from sphinx import addnodes
from sphinx.util.nodes import make_refnode

import skregime

FOLDER = "reference"

# The methods of scikit-learn and sktime that a page names, if its class inherits them.
INHERITED = {
    "scikit-learn": ["fit_transform", "get_params", "set_params", "set_output"],
    "sktime": [
        "fit",
        "predict",
        "predict_interval",
        "predict_quantiles",
        "predict_var",
        "predict_proba",
        "predict_points",
        "predict_segments",
        "transform",
        "update",
        "update_predict",
    ],
}


@cache
def find_modules():
    """Return the modules that have public names."""
    names = [module.name for module in pkgutil.iter_modules(skregime.__path__)]
    modules = [import_module(f"skregime.{name}") for name in names if name[0] != "_"]
    return [skregime, *(module for module in modules if hasattr(module, "__all__"))]


def is_ours(cls, name):
    """Return whether this package defines a class's member, as a method."""
    member = getattr(cls, name, None)
    return inspect.isroutine(member) and member.__module__.startswith("skregime")


def heading(text, rule):
    """Return the lines of a heading."""
    return [text, rule * len(text), ""]


def describe_class(cls):
    """Return the lines that document a class and its own methods."""
    name = cls.__name__
    names = set(dir(cls)) - {"get_test_params"}  # a hook for sktime's checks
    methods = [each for each in names if each[0] != "_" and is_ours(cls, each)]
    methods.sort(key=lambda each: (each != "fit", each))
    # A class that documents no parameters is a result, whose constructor is private.
    is_result = "Parameters\n---" not in inspect.getdoc(cls)
    lines = [f".. autoclass:: {name}{'()' if is_result else ''}", ""]

    is_adapter = any(base.__module__.startswith("sktime") for base in cls.__mro__)
    library = "sktime" if is_adapter else "scikit-learn"
    others = [
        f"``{each}``"
        for each in INHERITED[library]
        if hasattr(cls, each) and each not in methods
    ]
    if methods or others:
        lines += heading("Methods", "-")
    if methods:
        lines += [".. autosummary::", "   :signatures: none", ""]
        lines += [*(f"   ~{name}.{each}" for each in methods), ""]
    if others:
        lines += [f"These work as in {library}: {', '.join(others)}.", ""]
    for each in methods:
        lines += [f".. automethod:: {name}.{each}", ""]
    return lines


def describe_name(module, name):
    """Return the lines of the page of a public class or function."""
    member = getattr(module, name)
    lines = [*heading(name, "="), f".. currentmodule:: {module.__name__}", ""]
    if inspect.isclass(member):
        lines += describe_class(member)
    else:
        lines += [f".. autofunction:: {name}", ""]
    return [
        *lines,
        f".. minigallery:: {module.__name__}.{name}",
        "   :add-heading: In the gallery",
        "   :heading-level: -",
    ]


def describe_module(module):
    """Return the lines of the page that lists a module's names."""
    return [
        *heading(module.__name__, "="),
        f".. automodule:: {module.__name__}",
        "",
        ".. autosummary::",
        "   :signatures: none",
        "",
        *(f"   {name}" for name in module.__all__),
        "",
        ".. toctree::",
        "   :hidden:",
        "",
        *(f"   ../{module.__name__}.{name}" for name in module.__all__),
    ]


def write_pages(app):
    """Write the pages that have changed, and remove those of names that are gone."""
    folder, pages = Path(app.srcdir, FOLDER), {}
    for module in find_modules():
        pages[folder / "modules" / f"{module.__name__}.rst"] = describe_module(module)
        for name in module.__all__:
            pages[folder / f"{module.__name__}.{name}.rst"] = describe_name(
                module, name
            )
    for path in set(folder.rglob("*.rst")) - set(pages):
        path.unlink()
    for path, lines in pages.items():
        text = "\n".join(lines) + "\n"
        if not path.exists() or path.read_text(encoding="utf-8") != text:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text, encoding="utf-8")


def escape_shapes(app, what, name, member, options, lines):
    """Keep a shape such as ``(n_features_in_,)`` from being read as a link."""
    for number, line in enumerate(lines):
        if " of shape (" in line:
            lines[number] = re.sub(r"(?<=\w)_(?=[,)])", r"\\_", line)


def can_be_linked(node):
    """Return whether a node lies outside any link, heading and signature."""
    taken = nodes.reference, nodes.title, addnodes.desc_signature
    while node is not None and not isinstance(node, taken):
        node = node.parent
    return node is None


def link_names(app, doctree, docname):
    """Link inline code that starts with a public name to that name's page."""
    pages = {
        name: f"{FOLDER}/{module.__name__}.{name}"
        for module in find_modules()
        for name in module.__all__
    }
    for code in list(doctree.findall(nodes.literal)):
        match = re.match(r"(?:[a-z]+\.)*(\w+)", code.astext())
        page = pages.get(match[1]) if match else None
        if page not in (None, docname) and can_be_linked(code):
            link = make_refnode(app.builder, docname, page, None, code.deepcopy())
            code.parent.replace(code, link)


def setup(app):
    """Register the extension."""
    app.connect("builder-inited", write_pages)
    app.connect("autodoc-process-docstring", escape_shapes)
    app.connect("doctree-resolved", link_names)
    return {"parallel_read_safe": True}
