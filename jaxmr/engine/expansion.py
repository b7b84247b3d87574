"""A function's value, gradient and Hessian at a point, from one autodiff pass."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

Scalar = Float[Array, ""]


class Expansion(eqx.Module):
    """The second-order Taylor expansion of a log-likelihood."""

    value: Scalar
    gradient: Float[Array, " param"]
    information: Float[Array, "param param"]  # minus the Hessian

    @property
    def finite(self) -> Bool[Array, ""]:
        return jnp.isfinite(self.value + self.gradient.sum() + self.information.sum())


def expand(function: Callable[[Array], Scalar], x: Float[Array, " param"]) -> Expansion:
    """Expand `function` around `x`."""

    def slope(x: Array) -> tuple[Array, tuple[Scalar, Array]]:
        value, gradient = jax.value_and_grad(function)(x)
        return gradient, (value, gradient)

    hessian, (value, gradient) = jax.jacfwd(slope, has_aux=True)(x)
    return Expansion(value, gradient, -hessian)


def expand_index(
    function: Callable[[Float[Array, " row"]], Scalar],
    design: Float[Array, "param row"],
    x: Float[Array, " param"],
) -> Expansion:
    """Expand `function(x @ design)`, where `function` is a sum with one term for each row.

    Such a function has a diagonal Hessian, so one tangent finds it and one matrix product does the rest.
    """
    index = x @ design
    (value, slope), (_, bend) = jax.jvp(jax.value_and_grad(function), (index,), (jnp.ones_like(index),))
    return Expansion(value, design @ slope, (design * -bend) @ design.T)


def expand_through(
    outer: Callable[[Array], Expansion], inner: Callable[[Array], Array], x: Float[Array, " param"]
) -> Expansion:
    """Expand a composition by the chain rule, given the way to expand its outer function."""
    at = outer(inner(x))
    jacobian = jax.jacfwd(inner)(x)
    linear = expand(lambda x: at.gradient @ inner(x), x)
    return Expansion(at.value, linear.gradient, jacobian.T @ at.information @ jacobian + linear.information)
