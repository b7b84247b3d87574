"""Double precision for the engine's public functions, without a change to the user's JAX settings."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import jax

Function = TypeVar("Function", bound=Callable[..., Any])


def in_double_precision(function: Function) -> Function:
    """Call it under `jax.enable_x64`, unless the caller's own `jit`, `grad` or `vmap` has already set the precision."""

    @wraps(function)
    def call(*args: Any, **keywords: Any) -> Any:
        if jax.config.jax_enable_x64 or _is_traced((args, keywords)):  # type: ignore[attr-defined]
            return function(*args, **keywords)
        with jax.enable_x64():
            return function(*args, **keywords)

    return cast(Function, call)


def _is_traced(arguments: Any) -> bool:
    """Under `jit` even a new constant is traced; under `grad` and `vmap`, only what depends on the input."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in [jax.device_put(0), *jax.tree.leaves(arguments)])
