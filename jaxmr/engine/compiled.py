"""`jax.jit` for a model's kernels, which take longer to compile than to run."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any, TypeVar

import jax

Result = TypeVar("Result")

_QUICK = {"xla_cpu_use_fusion_emitters": False}  # XLA's older generator takes half the time, and its code is as fast


@cache
def _options() -> dict[str, Any] | None:
    """None for a GPU, or a release of XLA that has dropped the option."""
    if jax.default_backend() != "cpu":
        return None
    try:
        jax.jit(lambda: 0).lower().compile(_QUICK)  # type: ignore[arg-type]
    except (jax.errors.JaxRuntimeError, ValueError):
        return None
    return _QUICK


def kernel(*static: str) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """JAX allows such options only at the top level, so inside another `jit` call the result's `__wrapped__`."""

    def decorate(function: Callable[..., Result]) -> Callable[..., Result]:
        compiled = cache(lambda: jax.jit(function, static_argnames=static, compiler_options=_options()))
        return wraps(function)(lambda *args: compiled()(*args))

    return decorate
