"""Run a real TeX."""

import shutil
import subprocess

import pytest


def compile_latex(body, folder):
    """Run pdflatex on a document with no package, and give its log."""
    if not shutil.which("pdflatex"):
        pytest.skip("pdflatex is not available")
    source = rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}"
    (folder / "a.tex").write_text(source, encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=batchmode", "a.tex"]
    done = subprocess.run(command, cwd=folder, capture_output=True)
    log = (folder / "a.log").read_text(errors="replace")
    assert done.returncode == 0, log
    return log
