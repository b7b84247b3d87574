"""Solvers, derivatives and information for any log-likelihood `loglik(params, data)` written in JAX.

The engine knows no model and no table. `maximize` is the way in; see docs/engine.md.
"""

from jaxmr.engine.bounded import BoundedNewton, Bounds, GaussNewton
from jaxmr.engine.box import log_box
from jaxmr.engine.check import check_derivatives
from jaxmr.engine.em import EM
from jaxmr.engine.estimate import maximize
from jaxmr.engine.information import observed_information
from jaxmr.engine.lbfgs import LBFGS
from jaxmr.engine.newton import Newton
from jaxmr.engine.normal import log_cdf, mills_ratio
from jaxmr.engine.quadrature import Quadrature
from jaxmr.engine.solution import Solution, Status

__all__ = [
    "EM",
    "LBFGS",
    "BoundedNewton",
    "Bounds",
    "GaussNewton",
    "Newton",
    "Quadrature",
    "Solution",
    "Status",
    "check_derivatives",
    "log_box",
    "log_cdf",
    "maximize",
    "mills_ratio",
    "observed_information",
]
