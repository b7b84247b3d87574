import jax
import pytest


@pytest.fixture(autouse=True)
def quick_compilation():
    """These fits are small and of many shapes, so optimising their code costs more than it saves."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)
