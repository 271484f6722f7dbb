"""Programs that some tests need. Without one they are skipped, which in CI is a failure."""

import os
import shutil

import pytest


def program(name, path=None):
    if found := shutil.which(name) or shutil.which(name, path=path):
        return found
    return (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")
