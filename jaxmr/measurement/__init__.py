"""Regression on covariates measured with normal error, beside a smooth function of one more (Liu 2007).

`loglik(params, data)` is pure, and works under `jit`, `grad` and `vmap`. See docs/measurement.md.
"""

from jaxmr.measurement.analysis import fit
from jaxmr.measurement.model import Data, Params, loglik
from jaxmr.measurement.result import Fit

__all__ = ["Data", "Fit", "Params", "fit", "loglik"]
