"""Sphinx settings."""

project = "pymc-lrgs"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 2
autodoc_typehints = "none"
autodoc_preserve_defaults = True
napoleon_use_ivar = True
