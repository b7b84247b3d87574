import os
import tempfile

import jax
import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _private_compile_cache():
    """Keep the commands under test away from the developer's own cache."""
    with tempfile.TemporaryDirectory() as folder:
        os.environ["JAXMR_CACHE_DIR"] = folder
        yield


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield
