"""Elementary functions, in forms that a CPU takes several doubles at a time."""

import math
from functools import reduce

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

_ROOT_HALF = int(np.float64(0.5**0.5).view(np.int64))  # its bits


def log1p(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """For x >= -1/2. XLA's own takes one double at a time on a CPU, and a tenth of a scan's kernel.

    Write 1 + x = 2^k m, with m within a factor of root 2 of 1. Then log m = 2 atanh((m - 1) / (m + 1)).

    m must be a product, which has a derivative: within a `scan`, a Hessian sees this code and not a custom rule.
    """
    if x.dtype != jnp.float64:
        return jnp.log1p(x)
    whole = jnp.minimum(1 + x, 1e300)
    k = (whole.view(jnp.int64) - _ROOT_HALF) >> 52
    excess = jnp.where(k == 0, x, whole * ((1023 - k) << 52).view(jnp.float64) - 1)
    s = excess / (2 + excess)
    return k.astype(jnp.int32) * math.log(2) + s * polynomial([2 / n for n in range(21, 0, -2)], s * s)


def polynomial(coefficients: list[float], x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Of even degree, with the highest power first.

    Its even and odd powers need not wait for each other, which takes 4% off a pass over censored rows.
    """
    square = x * x
    return _horner(coefficients[::2], square) + x * _horner(coefficients[1::2], square)


def _horner(coefficients: list[float], x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    highest, *others = coefficients
    return reduce(lambda total, coefficient: total * x + coefficient, others, jnp.full_like(x, highest))
