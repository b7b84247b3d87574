"""The likelihood of Mendelian randomization with an incomplete exposure (Li et al. 2023).

`loglik(params, data)` and `summarize` are pure, and work under `jit`, `grad` and `vmap`. See docs/method.md.
"""

from jaxmr.exposure import logistic
from jaxmr.exposure.model import Data, loglik, summarize
from jaxmr.exposure.parameters import Params

__all__ = ["Data", "Params", "logistic", "loglik", "summarize"]
