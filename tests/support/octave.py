"""Octave, with csistore.m on its path."""

import subprocess

from tests.support.data import ROOT
from tests.support.programs import program
from tests.support.service import environment


def octave(code, folder, variables=None, **settings):
    """Run code that must succeed. `variables` are added to the environment."""
    program("curl")
    flags = "--no-gui", "--norc", "--no-history", "--path", ROOT / "examples"
    done = subprocess.run(
        [program("octave"), *flags, "--eval", code],
        cwd=folder,
        env=environment(**settings) | {"no_proxy": "127.0.0.1"} | (variables or {}),
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done
