"""The settings of the site, which ``python -m sphinx -W docs OUT`` builds."""

import sys
from pathlib import Path

import skregime

sys.path.insert(0, str(Path(__file__).parent / "_extensions"))

project = "skregime"
release = version = skregime.__version__

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "myst_parser",
    "numpydoc",
    "sphinx_gallery.gen_gallery",
    "api_pages",
    "gallery_pages",
]
myst_heading_anchors = 3
smartquotes = False  # most quotation marks here are Python's

# Backticks in a docstring link to what they name, if it has an entry.
default_role = "py:obj"
autodoc_typehints = "none"
autosummary_generate = False  # api_pages writes the pages
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"

sphinx_gallery_conf = {
    "examples_dirs": "../examples/gallery",
    "gallery_dirs": "gallery",
    "within_subsection_order": "gallery_pages.position",
    "reset_modules": ("matplotlib", "gallery_pages.prepare"),
    "backreferences_dir": "gallery/uses",
    "doc_module": ("skregime",),
    "reference_url": {"skregime": None},
    "capture_repr": (),
    "image_srcset": ["2x"],
    "thumbnail_size": (560, 350),
    "download_all_examples": False,
    "write_computation_times": False,
    "min_reported_time": float("inf"),
    "show_signature": False,
}

html_theme = "pydata_sphinx_theme"
html_title = "skregime"
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_show_copyright = False
html_show_sourcelink = False
html_sidebars = {"index": [], "which-model": [], "benchmarks": []}
html_theme_options = {
    "navbar_align": "left",
    "secondary_sidebar_items": ["page-toc"],
    "show_toc_level": 2,
    "footer_start": [],
    "footer_end": [],
}
