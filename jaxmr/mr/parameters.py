"""Every parameter of one pair, in the user's units."""

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxmr.engine.solution import Status
from jaxmr.exposure.comparison import IMPUTATIONS
from jaxmr.exposure.units import Units
from jaxmr.mr.fitted import Fitted
from jaxmr.results.pvalues import wald


def units_of(fitted: Fitted) -> Units:
    block = fitted.block
    return Units.of(block.instruments[0], block.design, block.exposures[0], block.outcomes[0], fitted.model.family)


def parameters(fitted: Fitted) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The parameters and their covariance, with NaN for those that the data do not fix."""
    solved = fitted.solved
    units = units_of(fitted)
    names = pd.Index(units.names)
    with np.errstate(invalid="ignore"):
        estimates = units.estimates(np.asarray(solved.values[0]))
        cov = units.cov(np.asarray(solved.cov[0]))
    in_model = fitted.model.estimated(len(names))
    unknown = ~in_model | _set_aside(fitted, len(names)) | (solved.status[0] != Status.OK)
    estimates[unknown] = cov[unknown] = cov[:, unknown] = np.nan

    # After imputation, the parameters other than gamma get the fewest degrees of freedom that there can be
    df = None if solved.df is None else np.where(names == "gamma", solved.df[0], IMPUTATIONS - 1)
    params = pd.DataFrame(wald(estimates, np.sqrt(np.diagonal(cov)), df), index=names)[in_model]
    params.loc[params.index.str.startswith("var_"), ["pvalue", "neglog10p"]] = np.nan  # zero is no hypothesis for these
    return params, pd.DataFrame(cov, index=names, columns=names).loc[in_model, in_model]


def _set_aside(fitted: Fitted, size: int) -> Bool[np.ndarray, " param"]:
    is_set_aside = np.zeros(size, bool)
    if levels := fitted.set_aside.get((0, 0)):
        design = fitted.block.design
        of_alpha = design.moved_by(levels.flat)
        of_beta = design.moved_by(np.c_[levels.flat, levels.absent])
        is_set_aside[fitted.model.k : fitted.model.gamma] = np.concatenate([of_alpha, of_beta])
    return is_set_aside
