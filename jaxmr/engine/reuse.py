"""Compiled code for a user's function, reused for as long as that function computes the same thing.

`jax.jit` knows a function by its identity. In a notebook, a function often reads a variable that has changed since the
last call, and `jit` would then answer with the old value. So here a function is known by the program that it traces to,
constants and all.
"""

import hashlib
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import Literal

from jaxmr.engine.compiled import compiler_options

Result = TypeVar("Result")

_MOST_KEPT = 64

_kept: OrderedDict[Any, Callable[..., Any]] = OrderedDict()  # the most recently used last
_lock = threading.Lock()


def call_compiled(function: Callable[..., Result], probe: Callable[..., Any], label: Any, *args: Any) -> Result:
    """`function(*args)`, with the arrays among the arguments traced.

    `probe(*args)` must be quicker to trace, and must hold all that can differ between two calls with the same `label`.
    """
    leaves, structure = jax.tree.flatten(args)
    arrays = [leaf for leaf in leaves if eqx.is_array(leaf)]

    def trace(of: Callable[..., Any]) -> Any:
        def of_arrays(*traced: Any) -> Any:
            remaining = iter(traced)
            return of(*jax.tree.map(lambda leaf: next(remaining) if eqx.is_array(leaf) else leaf, args))

        return jax.jit(of_arrays, keep_unused=True, compiler_options=compiler_options()).trace(*arrays)

    traced_probe = trace(probe)
    program = traced_probe.lower().as_text()
    if "callback" in program:  # whose Python function the text does not hold
        return trace(function).lower().compile()(*arrays)
    hashed = hashlib.sha256(program.encode())
    for constant in _constants(traced_probe.jaxpr):  # a newer JAX leaves the large ones out of the text
        hashed.update(np.asarray(constant).tobytes())
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    key = label, structure, tuple(map(jax.typeof, arrays)), device, hashed.digest()
    with _lock:
        compiled = _kept.pop(key, None)
    compiled = compiled or trace(function).lower().compile()
    with _lock:
        _kept[key] = compiled
        if len(_kept) > _MOST_KEPT:
            _kept.popitem(last=False)
    return compiled(*arrays)


def _constants(program: Any) -> Iterator[Any]:
    """Every constant of a jaxpr, closed or not, and of those inside it."""
    jaxpr = getattr(program, "jaxpr", program)
    variables = [*jaxpr.outvars, *(variable for equation in jaxpr.eqns for variable in equation.invars)]
    literals = [variable.val for variable in variables if isinstance(variable, Literal)]
    for constant in [*getattr(program, "consts", ()), *literals]:
        is_random_key = jax.dtypes.issubdtype(jax.typeof(constant).dtype, jax.dtypes.prng_key)
        yield jax.random.key_data(constant) if is_random_key else constant
    for parameter in jax.tree.leaves([equation.params for equation in jaxpr.eqns]):
        if hasattr(parameter, "eqns"):
            yield from _constants(parameter)
