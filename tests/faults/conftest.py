import shutil
from pathlib import Path

import pytest


@pytest.fixture
def enter(tmp_path, monkeypatch):
    """Copy one case's files to the folder in which the test runs."""
    monkeypatch.chdir(tmp_path)
    return lambda case: shutil.copytree(Path(__file__).parent / "inputs" / case, tmp_path, dirs_exist_ok=True)
