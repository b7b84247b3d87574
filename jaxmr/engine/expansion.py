"""A function's value, gradient and Hessian at a point, from one autodiff pass."""

from collections.abc import Callable, Sequence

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


def expand_indices(
    function: Callable[..., Scalar], designs: Sequence[tuple[Float[Array, "size row"], int]], x: Float[Array, " param"]
) -> Expansion:
    """As `expand_index`, for a function of several indices. Each design comes with the start of its part of `x`."""
    parts = [slice(start, start + len(design)) for design, start in designs]
    indices = [x[part] @ design for part, (design, _) in zip(parts, designs, strict=True)]
    (value, slopes), push = jax.linearize(jax.value_and_grad(lambda indices: function(*indices)), indices)
    gradient, information = jnp.zeros_like(x), jnp.zeros((x.size, x.size), x.dtype)
    for i, (left, _) in enumerate(designs):
        _, bends = push([jnp.full_like(index, i == j) for j, index in enumerate(indices)])
        gradient = gradient.at[parts[i]].add(left @ slopes[i])
        for j, (right, _) in enumerate(designs[: i + 1]):
            block = (left * bends[j]) @ right.T
            information = information.at[parts[i], parts[j]].add(block if j < i else block / 2)
    return Expansion(value, gradient, -information - information.T)


def expand_through(
    outer: Callable[[Array], Expansion], inner: Callable[[Array], Array], x: Float[Array, " param"]
) -> Expansion:
    """Expand a composition by the chain rule, given the way to expand its outer function."""
    at = outer(inner(x))
    jacobian = jax.jacfwd(inner)(x)
    linear = expand(lambda x: at.gradient @ inner(x), x)
    return Expansion(at.value, linear.gradient, jacobian.T @ at.information @ jacobian + linear.information)
