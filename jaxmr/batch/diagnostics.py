"""The columns of `diagnostics=True`."""

import jax
import numpy as np
from jaxtyping import Float

from jaxmr.batch.fitted import Fitted
from jaxmr.batch.inference import Columns, overidentification
from jaxmr.batch.packing import Batch
from jaxmr.cohort.codes import EXACT, UNMEASURED
from jaxmr.exposure import diagnostics, influence, pleiotropy
from jaxmr.exposure.effects import confounding
from jaxmr.exposure.solved import Linear
from jaxmr.results.columns import DIAGNOSTICS
from jaxmr.results.pvalues import chi2_pvalue, t_pvalue

_BY_PERSON = ("f_complete_case", "max_influence", "residual_skewness", "residual_kurtosis")


def diagnose(batch: Fitted, packed: Batch) -> Columns:
    """For one batch, solved with `linear`. A pair that failed has NaN."""
    assert batch.solved.linear
    columns, ok = {name: np.full(len(batch.e), np.nan) for name in DIAGNOSTICS}, batch.succeeded
    points = batch.solved.linear[0].point[np.searchsorted(packed.slots, np.arange(packed.size), "right") - 1]
    with jax.enable_x64():
        lost = np.asarray(diagnostics.information_lost(points, packed.problems, batch.block.model))
    columns["information_lost"][ok] = lost[packed.slots[ok]]
    for i in ok:
        for name, value in zip(_BY_PERSON, _by_person(batch, i), strict=True):
            columns[name][i] = value
    for which, group in batch.take(ok).by_instruments():
        for name, values in _by_effects(group).items():
            columns[name][ok[which]] = values
    return columns


def influences(fitted: Fitted, i: int) -> Float[np.ndarray, " person"]:
    """On gamma, on the standardised scale."""
    assert fitted.solved.linear
    point, directions = fitted.solved.linear[0]
    linear = Linear(point[i], directions[i, [fitted.gamma]])
    with jax.enable_x64():
        return np.asarray(influence.influences(linear, fitted.people(i), fitted.block.model.family))[0]


def residuals(fitted: Fitted, i: int) -> tuple[Float[np.ndarray, " person"], Float[np.ndarray, " person"]]:
    assert fitted.solved.linear
    with jax.enable_x64():
        point = fitted.solved.linear[0].point[i]
        return jax.device_get(influence.residuals(point, fitted.people(i), fitted.block.model.family))


def _by_person(fitted: Fitted, i: int) -> tuple[float, ...]:
    block, rows, k = fitted.block, fitted.people(i), fitted.block.n_instruments[fitted.e[i]]
    g, s, codes, weight = map(np.asarray, (rows.instruments, rows.exposure, rows.codes, rows.weight))
    exact, assayed = (np.flatnonzero((weight > 0) & wanted) for wanted in (codes == EXACT, codes != UNMEASURED))
    return (
        diagnostics.partial_f(g[:k].take(exact, -1), block.design.basis.take(exact, -1), s[exact]) if k else np.nan,
        np.abs(influences(fitted, i)).max() / np.sqrt(fitted.solved.cov[i, fitted.gamma, fitted.gamma]),
        *diagnostics.residual_shape(residuals(fitted, i)[1][assayed], np.asarray(rows.side)[assayed], weight[assayed]),
    )


def _by_effects(group: Fitted) -> Columns:
    effects, (y, s), solved = group.effects, group.scales, group.solved
    columns = {
        "overid_stat": overidentification(group),
        "rho_pvalue": chi2_pvalue(confounding(np.asarray(solved.effects), np.asarray(solved.effects_cov)), 1),
    }
    if effects.k < 3:
        return columns
    per_allele = 1 / np.array([[column.scale for column in group.block.instruments[e]] for e in group.e])
    egger = pleiotropy.egger(effects.mapped(np.eye(effects.k) * per_allele[..., None]))
    for name, (estimate, se), scale, df in [
        ("median", pleiotropy.weighted_median(effects), y / s, np.inf),
        ("egger", egger[:2], y / s, effects.k - 2),
        ("egger_intercept", egger[2:], y, effects.k - 2),
    ]:
        columns[name if name == "egger_intercept" else f"{name}_estimate"] = scale * estimate
        columns |= {f"{name}_se": scale * se, f"{name}_pvalue": t_pvalue(estimate / se, df)}
    return columns
