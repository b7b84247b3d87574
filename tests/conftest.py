import os

import jax
import pytest
from hypothesis import HealthCheck, settings

from jaxmr.cli import main

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=1")  # quicker to compile, and the data are small


@pytest.fixture(scope="session", autouse=True)
def shared_compile_cache(tmp_path_factory, worker_id):
    """Compiling is most of the tests' time, so the workers of one run share their kernels."""
    if worker_id != "master":
        jax.config.update("jax_compilation_cache_dir", str(tmp_path_factory.getbasetemp().parent / "kernels"))


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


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
