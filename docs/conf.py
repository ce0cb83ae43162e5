"""Settings for Sphinx, which builds the manual as a site."""

import re

from bayes_sofr import __version__ as release  # noqa: F401

project = html_title = "bayes_sofr"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_show_copyright = "furo", False
default_role = "code"  # docstrings put names in single backticks
myst_heading_anchors = 3
autodoc_typehints, autodoc_member_order = "none", "bysource"
napoleon_use_ivar = True
napoleon_use_param = False  # which would repeat a text that several parameters share


def add_menu(_, name, source):
    """From the lists in index.md, which so stays plain Markdown."""
    if name == "index":
        for group, entries in re.findall(r"^## (.+)\n\n((?:- .+\n)+)", source[0], re.MULTILINE):
            pages = "\n".join(
                map("{0[0]} <{0[1]}>".format, re.findall(r"\[(.+?)]\((.+?)\)", entries))
            )
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {group}\n{pages}\n```\n"


def setup(app):
    app.connect("source-read", add_menu)
