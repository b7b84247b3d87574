import pytest

from jaxmr.cli import main


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Run jaxmr in an empty folder; return its exit status and what it printed to each stream."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXMR_CACHE_DIR", "")  # a cache would outlive the test, in JAX's settings

    def run(line, *more):
        try:
            status = main([*line.split(), *map(str, more)])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run
