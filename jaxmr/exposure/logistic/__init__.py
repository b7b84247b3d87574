"""The likelihood of a binary outcome with an incomplete exposure.

`loglik(params, data)` and `summarize` are pure, and work under `jit`, `grad` and `vmap`. See docs/binary.md.
"""

from jaxmr.exposure.logistic.model import loglik, summarize
from jaxmr.exposure.logistic.parameters import Params

__all__ = ["Params", "loglik", "summarize"]
