"""An expansion by forward mode alone."""

from collections.abc import Callable

import jax
from jaxtyping import Array, Float

from jaxmr.engine.expansion import Expansion, Scalar


def expand_forward(function: Callable[[Array], Scalar], x: Float[Array, " param"]) -> Expansion:
    """As `expand`. It stores nothing, so with loops and few parameters it is quicker to compile and to run."""

    def slope(x: Array) -> tuple[Array, tuple[Scalar, Array]]:
        gradient, value = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(x)
        return gradient, (value, gradient)

    hessian, (value, gradient) = jax.jacfwd(slope, has_aux=True)(x)
    return Expansion(value, gradient, -hessian)
