"""A fitted pair's observed information in the family's `Params`, by three independent routes."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmr.engine.check import finite_differences
from jaxmr.engine.compiled import kernel
from jaxmr.engine.expansion import expand_through
from jaxmr.engine.information import observed_information
from jaxmr.engine.quadrature import STEEPEST, Quadrature
from jaxmr.exposure import logistic, louis
from jaxmr.exposure.logistic import louis as logistic_louis
from jaxmr.exposure.model import loglik
from jaxmr.exposure.models import GAUSSIAN, Model
from jaxmr.exposure.people import People

METHODS = ("autodiff", "louis", "finite_difference")

_autodiff = jax.jit(observed_information, static_argnums=0)


def information(
    method: str, values: Float[np.ndarray, " param"], model: Model, problem: Any, people: People
) -> Float[np.ndarray, "param param"]:
    if method not in METHODS:
        raise ValueError(f"The method must be one of {', '.join(map(repr, METHODS))}, not {method!r}.")
    with jax.enable_x64():
        params = model.params(jnp.asarray(values))
        if model.family == GAUSSIAN:
            routes = partial(_autodiff, loglik), louis.louis_information, lambda *at: finite_differences(loglik, *at)[1]
            return np.asarray(routes[METHODS.index(method)](params, problem.as_data()))
        finer = Quadrature(min(2 * people.rule.slope, STEEPEST))  # second derivatives need more nodes
        if method == "autodiff":
            return np.asarray(_by_tiles(values, replace(problem, rule=finer), model))
        if method == "louis":
            return logistic_louis.louis_information(params, people)
        return np.asarray(finite_differences(logistic.loglik, params, replace(people, rule=finer))[1])


@kernel("model", stored=True)
def _by_tiles(values: Float[Array, " param"], problem: Any, model: Model) -> Float[Array, "param param"]:
    def to_point(values: Float[Array, " param"]) -> Float[Array, " canonical"]:
        return jnp.concatenate(model.family.to_canonical(model.params(values)))

    return expand_through(lambda point: model.family.expand(point, problem), to_point, values).information
