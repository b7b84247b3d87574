"""From a log-likelihood to estimates with standard errors, for one data set or a batch."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree, Shaped

from jaxmr.engine.bounded import BoundedNewton
from jaxmr.engine.expansion import Expansion, expand
from jaxmr.engine.information import NEAR_MAXIMUM, delta_method, distance_to_maximum, factorize, observed_information
from jaxmr.engine.lbfgs import LBFGS
from jaxmr.engine.newton import Newton
from jaxmr.engine.reuse import call_compiled
from jaxmr.engine.solution import LogLikelihood, Solver, Status, first_status, flatten

# They hold no function of the user's, so the likelihood's derivatives alone show whether compiled code still serves
_PLAIN_SOLVERS = (Newton, BoundedNewton, LBFGS)


@dataclass(frozen=True)
class Estimate:
    """Maximum-likelihood estimates as NumPy arrays. Where `status` is not "ok", the numbers are NaN."""

    params: PyTree[Float[np.ndarray, "..."]]  # shaped like the start, behind the batch axis
    se: PyTree[Float[np.ndarray, "..."]]
    cov: Float[np.ndarray, "*batch param param"]  # in the order of `ravel_pytree(params)`
    loglik: Float[np.ndarray, "*batch"]
    status: Shaped[np.ndarray, "*batch"]  # the `Status` labels, as text
    iterations: Int[np.ndarray, "*batch"]


def maximize(
    loglik: LogLikelihood,
    start: PyTree,
    data: Any = None,
    *,
    solver: Solver | None = None,
    in_axes: Any = None,
) -> Estimate:
    """Maximise `loglik(params, data)` in double precision; take standard errors from observed information.

    A later call with the same likelihood, solver and shapes reuses the compiled code.

    Args:
        loglik: A JAX function that returns one number, the log-likelihood summed over people.
        start: Any PyTree of floats. The estimates come back in the same structure.
        data: Any PyTree. Pass NumPy arrays: JAX arrays made outside `jax.enable_x64` are already rounded.
        solver: `Newton()` unless given.
        in_axes: The batch axis of `data`, as in `jax.vmap`. With 0, every array holds one data set along its
            first axis; with `(None, 0)`, the first of two arrays is shared. None fits a single data set.
    """
    solver = solver or Newton()

    def for_each(function: Callable[..., Any]) -> Callable[..., Any]:
        def over_data(start: PyTree, data: Any) -> Any:
            one = partial(function, loglik, solver, start)
            return one(data) if in_axes is None else jax.vmap(one, in_axes=(in_axes,))(data)

        return over_data

    probe = _derivatives if type(solver) in _PLAIN_SOLVERS else _estimate
    with jax.enable_x64():
        x, restore = flatten(start)
        data = jax.tree.map(_as_arrays, data)
        found = call_compiled(for_each(_estimate), for_each(probe), _settings(solver), restore(x), data)
        params, se, cov, value, codes, iterations = jax.tree.map(np.array, found)
    labels = np.array([status.label for status in Status])
    return Estimate(params, se, cov, value, labels[codes], iterations)


def _settings(solver: Any) -> Any:
    """What tells one of the engine's solvers from another, beside any function that it holds."""
    if type(solver) not in _PLAIN_SOLVERS:
        return None
    leaves, structure = jax.tree.flatten(solver)
    return structure, tuple(np.asarray(leaf).tobytes() for leaf in leaves)


def _derivatives(loglik: LogLikelihood, _: Solver, start: PyTree, data: Any) -> Expansion:
    x, restore = flatten(start)
    return expand(lambda x: loglik(restore(x), data), x)


def _as_arrays(leaf: Any) -> Any:
    """A data frame becomes a dict of arrays, and a column an array."""
    if hasattr(leaf, "columns"):
        return {name: np.asarray(leaf[name]) for name in leaf.columns}
    return np.asarray(leaf) if hasattr(leaf, "to_numpy") else leaf


def _verdict(loglik: LogLikelihood, params: PyTree, data: Any) -> Int[Array, ""]:
    """A flat gradient is no proof. Newton's steps tell a maximum from a ridge, or from the way to infinity."""
    polished = Newton().run(loglik, params, data)
    _, definite = factorize(observed_information(loglik, polished.params, data))
    return first_status((~definite, Status.SINGULAR_INFORMATION), otherwise=polished.status)


def _estimate(loglik: LogLikelihood, solver: Solver, start: PyTree, data: Any) -> tuple:
    found = solver.run(loglik, start, data)
    x, restore = flatten(found.params)
    at = _derivatives(loglik, solver, found.params, data)
    _, cov = delta_method(lambda x: x, x, at.information)
    verdict = found.status if isinstance(solver, Newton) else _verdict(loglik, found.params, data)
    status = first_status(
        (found.status != Status.OK, found.status),
        (verdict != Status.OK, verdict),
        (~jnp.isfinite(cov).all(), Status.SINGULAR_INFORMATION),
        (distance_to_maximum(at) > NEAR_MAXIMUM, Status.NOT_CONVERGED),
        otherwise=Status.OK,
    )

    def if_ok(value: Array) -> Array:
        return jnp.where(status == Status.OK, value, jnp.nan)

    se = jnp.sqrt(jnp.diagonal(cov))
    return restore(if_ok(x)), restore(if_ok(se)), if_ok(cov), if_ok(at.value), status, found.iterations
