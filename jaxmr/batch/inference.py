"""The numbers that every scan reports, on the user's scale."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Shaped
from scipy import special

from jaxmr.batch.block import Index
from jaxmr.batch.fitted import Fitted
from jaxmr.exposure.anderson_rubin import anderson_rubin_sets
from jaxmr.exposure.effects import EXPOSURE, OUTCOME, Effects, PerPair
from jaxmr.exposure.models import GAUSSIAN
from jaxmr.results.pvalues import chi2_pvalue

Columns = dict[str, Shaped[np.ndarray, " pair"]]

CONFLICT = 1e-4  # an association's overid_pvalue below this draws a warning

_MISFIT = (
    "Given the exposure, a predictor still goes with the outcome, or an outcome covariate goes with the exposure. "
    "Confounding can do that. It can even reverse the estimate, so make the column a covariate."
)
_PIECES = "The Anderson-Rubin set has further gaps, which `Fit.confidence_set` gives."


def infer(fitted: Fitted) -> Iterator[tuple[Index, Columns]]:
    """For pairs that were fitted: positions among them, and those positions' columns."""
    solved, (y, s), gamma = fitted.solved, fitted.scales, fitted.gamma
    estimate, se = y / s * solved.values[:, gamma], y / s * np.sqrt(solved.cov[:, gamma, gamma])
    yield np.arange(len(y)), {"estimate": estimate, "se": se, "loglik": user_loglik(fitted)}
    if fitted.block.model.is_association:
        df = fitted.block.n_instruments[fitted.e] + (fitted.block.model.outcome_only or 0)
        pvalue = special.chdtrc(np.where(df > 0, df, np.nan), solved.overid)
        yield np.arange(len(y)), {"overid_pvalue": pvalue, "remark": np.where(pvalue < CONFLICT, _MISFIT, None)}  # type: ignore[call-overload]
    if solved.df is not None:
        yield np.arange(len(y)), {"df": solved.df[:, gamma], "rho": np.asarray(solved.values[:, -1])}
        yield from ((which, {"f_stat": _strength(group.effects)}) for which, group in fitted.by_instruments())
        return
    for which, group in fitted.by_instruments():
        solved, effects, (y, s) = group.solved, group.effects, group.scales
        sets = anderson_rubin_sets(effects, 0.95)
        low, high, shape = sets.enclosed()
        columns = {
            "f_stat": _strength(effects),
            "rho": solved.values[:, -1] if group.block.model.family == GAUSSIAN else np.full(len(y), np.nan),
            "ar_pvalue": chi2_pvalue(effects.statistic(OUTCOME), effects.k),
            "ar_low": y / s * low,
            "ar_high": y / s * high,
            "ar_shape": shape,
            "lr_pvalue": chi2_pvalue(solved.lr, 1),
            "overid_pvalue": chi2_pvalue(overidentification(group), effects.k - 1),
            "remark": np.where(sets.in_pieces, _PIECES, None),  # type: ignore[call-overload]
        }
        yield which, columns


def _strength(effects: Effects) -> PerPair:
    return effects.statistic(EXPOSURE) / effects.k


def overidentification(group: Fitted) -> PerPair:
    """The likelihood ratio; or under the sandwich, the least Anderson-Rubin statistic."""
    if group.effects.k == 1:
        return np.full(len(group.e), np.nan)
    return group.effects.minimum_distance()[2] if group.block.sampling.robust else np.asarray(group.solved.overid)


def user_loglik(fitted: Fitted) -> PerPair:
    """With the weights as they were given."""
    (y, s), (n, n_exact) = fitted.scales, fitted.block.totals[fitted.e, fitted.o].T
    return (fitted.solved.loglik - n * np.log(y) - n_exact * np.log(s)) * fitted.block.sampling.mean_weight
