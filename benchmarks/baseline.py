"""Our own samplers as they were at an earlier commit, each run in another process."""

import os
import pickle
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

from .problems import Problem

_ROOT = Path(__file__).parent.parent
_SERVE = """
import logging, pickle, sys
from benchmarks.samplers import OURS
logging.getLogger("pymc").setLevel(logging.ERROR)
requests, replies, sys.stdout, prepared = sys.stdin.buffer, sys.stdout.buffer, sys.stderr, {}
while requests.peek(1):
    sampler, given = pickle.load(requests)
    if isinstance(given, int):
        pickle.dump(prepared[sampler](given), replies)
    else:
        prepared[sampler] = OURS[sampler](given)
        pickle.dump(None, replies)
    replies.flush()
"""


@cache
def checkout(commit: str) -> tempfile.TemporaryDirectory:
    """A folder with that commit's package, which a process started there imports."""
    folder = tempfile.TemporaryDirectory()
    archive = subprocess.check_output(["git", "archive", commit, "pymc_lrgs"], cwd=_ROOT)
    subprocess.run(["tar", "-x", "-C", folder.name], input=archive, check=True)
    return folder


@cache
def _server(commit: str) -> subprocess.Popen:
    environment = os.environ | {"PYTHONPATH": str(_ROOT), "OPENBLAS_NUM_THREADS": "1"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen(
        [sys.executable, "-c", _SERVE], cwd=checkout(commit).name, env=environment, **pipes
    )


def at_commit(commit: str, sampler: str, problem: Problem):
    def ask(given: Problem | int):
        server = _server(commit)
        pickle.dump((sampler, given), server.stdin)
        server.stdin.flush()
        return pickle.load(server.stdout)

    ask(problem)
    return ask
