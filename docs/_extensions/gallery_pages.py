"""The order and style of the gallery, and the manual's links into it."""

import re
import warnings
from pathlib import Path

import matplotlib

# Other examples follow these, by name.
FIRST = [
    "plot_recessions",
    "plot_how_many_regimes",
    "plot_value_at_risk",
    "plot_activities",
    "plot_broken_trend",
    "plot_seasonal_forecast",
    "plot_purchases",
]


def position(filename):
    """Return the key by which an example is sorted."""
    name = Path(filename).stem
    return FIRST.index(name) if name in FIRST else len(FIRST), name


def prepare(gallery_conf, filename):
    """Give an example the common style, and make it fail if a fit warns."""
    matplotlib.rcParams.update(
        {"axes.titlelocation": "left", "axes.titlesize": 11, "legend.frameon": False}
    )
    warnings.simplefilter("error", UserWarning)


def link_to_gallery(app, docname, source):
    """Turn links to scripts, which work on a code host, into links to their pages."""

    def to_page(match):
        return f"](gallery/{match[1] or 'index'}.rst)"

    source[0] = re.sub(
        r"\]\(\.\./examples/gallery(?:/(\w+)\.py)?\)", to_page, source[0]
    )


def setup(app):
    """Register the extension."""
    app.connect("source-read", link_to_gallery)
    return {"parallel_read_safe": True}
