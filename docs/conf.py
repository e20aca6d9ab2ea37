"""Sphinx settings."""

from docutils import nodes
from sphinx.addnodes import pending_xref

import pymc_lrgs

project, release, html_theme = "pymc-lrgs", pymc_lrgs.__version__, "furo"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_preserve_defaults = True
napoleon_use_ivar = True
default_role = "py:obj"


def link_public_names(app, tree):
    """Done here, so that the pages stay plain Markdown."""
    for code in list(tree.findall(nodes.literal)):
        name = code.astext().split("(")[0].removeprefix("lrgs.").removeprefix("pymc_lrgs.")
        if name in pymc_lrgs.__all__ and isinstance(code.parent, nodes.paragraph):
            target = {"refdomain": "py", "reftype": "obj", "reftarget": f"pymc_lrgs.{name}"}
            code.replace_self(pending_xref("", code.deepcopy(), **target))


def setup(app):
    app.connect("doctree-read", link_public_names)
