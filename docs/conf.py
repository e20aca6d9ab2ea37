"""Sphinx settings. `sphinx-build -b doctest` runs every block of Python in the manual."""

import os
import tempfile

from docutils import nodes
from sphinx.transforms import SphinxTransform

project = "pymc-lrgs"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.doctest", "sphinx.ext.napoleon"]
myst_heading_anchors = 2
autodoc_typehints = "none"
autodoc_preserve_defaults = True
napoleon_use_ivar = True
_folder = tempfile.TemporaryDirectory()
# What a block prints is not compared: the tests check the numbers.
doctest_global_setup = f"""
import os, matplotlib
matplotlib.use("Agg")
os.chdir({_folder.name!r})
"""
doctest_global_cleanup = f"os.chdir({os.getcwd()!r})"


class RunPythonBlocks(SphinxTransform):
    """Plain fenced blocks read well anywhere, so they are marked as test code only here."""

    default_priority = 500

    def apply(self, **kwargs):
        for block in list(self.document.findall(nodes.literal_block)):
            if block.get("language") == "python":
                block.attributes.update(testnodetype="testcode", groups=["default"], options={})
                silenced = "import contextlib, io\nwith contextlib.redirect_stdout(io.StringIO()):"
                block["test"] = f"{silenced}\n    exec({block.astext()!r})"


def setup(app):
    app.add_transform(RunPythonBlocks)
