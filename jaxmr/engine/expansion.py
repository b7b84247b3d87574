"""A function's value, gradient and Hessian at a point, from one autodiff pass."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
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

    def __add__(self, other: "Expansion") -> "Expansion":
        return jax.tree.map(jnp.add, self, other)


def side_by_side(first: Expansion, second: Expansion) -> Expansion:
    """Of the sum of two functions that have no parameter in common."""
    information = block_diag(first.information, second.information)
    return Expansion(first.value + second.value, jnp.append(first.gradient, second.gradient), information)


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


class Blocks(NamedTuple):
    """An expansion in several vectors. Sums of these are cheaper than sums of whole matrices."""

    value: Scalar
    gradients: list[Float[Array, " size"]]
    informations: list[list[Float[Array, "size other"]]]  # on and below the diagonal

    def join(self) -> Expansion:
        lower, count = self.informations, range(len(self.gradients))
        whole = jnp.block([[lower[i][j] if j <= i else lower[j][i].T for j in count] for i in count])
        return Expansion(self.value, jnp.concatenate(self.gradients), whole)


def expand_indices(
    function: Callable[..., Scalar], designs: Sequence[Float[Array, "size row"]], xs: Sequence[Float[Array, " size"]]
) -> Blocks:
    """As `expand_index`, for a function of several indices, each with its own design and coefficients."""
    indices = [x @ design for x, design in zip(xs, designs, strict=True)]
    (value, slopes), push = jax.linearize(jax.value_and_grad(lambda indices: function(*indices)), indices)
    informations = []
    for i, left in enumerate(designs):
        _, bends = push([jnp.full_like(index, i == j) for j, index in enumerate(indices)])
        informations.append([(left * -bends[j]) @ designs[j].T for j in range(i + 1)])
    return Blocks(value, [design @ slope for design, slope in zip(designs, slopes, strict=True)], informations)


def expand_through(
    outer: Callable[[Array], Expansion], inner: Callable[[Array], Array], x: Float[Array, " param"]
) -> Expansion:
    """Expand a composition by the chain rule, given the way to expand its outer function."""
    at = outer(inner(x))
    jacobian = jax.jacfwd(inner)(x)
    linear = expand(lambda x: at.gradient @ inner(x), x)
    return Expansion(at.value, linear.gradient, jacobian.T @ at.information @ jacobian + linear.information)
