"""Fitting a batch of replicates by each method, all on the scan's own kernel."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxmr.batch.packing import TILE, Pool, complete, one_lane, tiles_for
from jaxmr.engine.solution import Status
from jaxmr.exposure import comparison
from jaxmr.exposure.comparison import Observed
from jaxmr.exposure.model import Grams
from jaxmr.exposure.models import GAUSSIAN, Model
from jaxmr.exposure.solve import solve_batch
from jaxmr.exposure.solved import Output, Settings, Solved
from jaxmr.results.pvalues import chi2_pvalue, t_pvalue

PerReplicate = Float[np.ndarray, " replicate"]


class Estimates(NamedTuple):
    """NaN where a fit failed, or where the method has no such thing."""

    estimate: PerReplicate
    se: PerReplicate
    df: PerReplicate  # of Wald's statistic
    lr_pvalue: PerReplicate
    ar_pvalue: PerReplicate
    f_stat: PerReplicate

    @property
    def pvalue(self) -> PerReplicate:
        return t_pvalue(self.estimate / self.se, self.df)


class Fitter:
    """Every call has the same shape, so the kernel is compiled once."""

    def __init__(self, size: int, columns: int, most_censored: int) -> None:
        self._size, self._pool = size, Pool(size * tiles_for(most_censored), columns, 1)

    def fit(self, method: str, batch: Sequence[Observed], rngs: Sequence[np.random.Generator]) -> Estimates:
        if method == "mle":
            return _estimates(self._likelihood(batch))
        simple = "midpoint" if method == "multiple_imputation" else method
        first = self._complete(*map(np.array, zip(*(comparison.filled_in(one, simple) for one in batch), strict=True)))
        if method != "multiple_imputation":
            return _estimates(first)

        points, ok = np.asarray(first.linear[0].point), first.status == Status.OK
        residuals = np.where(ok[:, None], points[:, points.shape[1] // 2 :], 1.0)
        grams = np.concatenate([comparison.imputed(*parts) for parts in zip(batch, residuals, rngs, strict=True)])
        n = np.repeat([one.n for one in batch], comparison.IMPUTATIONS)
        parts = [slice(start, start + self._size) for start in range(0, len(n), self._size)]
        each = np.hstack([_estimates(self._complete(grams[part], n[part]))[:2] for part in parts]).reshape(
            2, len(ok), -1
        )
        pooled = comparison.pool(np.where(ok[:, None], each[0], np.nan)[..., None], each[1][..., None, None] ** 2)
        estimate, variance, df = map(np.ravel, pooled)
        nothing = np.full(len(ok), np.nan)
        return Estimates(estimate, np.sqrt(variance), df, nothing, nothing, nothing)

    def _likelihood(self, batch: Sequence[Observed]) -> Solved:
        needed = tiles_for(np.array([len(one.side) for one in batch]))
        rows, span = np.zeros((len(batch[0].exact) + 1, TILE * needed.sum())), np.zeros((self._size, 2), np.int32)
        span[: len(batch)] = np.stack([needed.cumsum() - needed, needed.cumsum()], axis=1)
        for one, start in zip(batch, TILE * span[:, 0], strict=False):
            rows[:, start : start + len(one.side)] = np.vstack([one.censored, one.side])
        self._pool.fill(np.delete(rows[:-1], -2, 0), rows[None, -3], rows[-1], np.abs(rows[None, -1]))
        summaries = zip(*((one.n, one.n_exact, one.everyone, one.exact) for one in batch), strict=True)
        return self._solve(Grams(*(np.array(part, float) for part in summaries)), span)  # type: ignore[arg-type]

    def _complete(self, grams: Float[np.ndarray, "fit column column"], n: Float[np.ndarray, " fit"]) -> Solved:
        return self._solve(complete(grams, n))

    def _solve(self, data: Grams, span: Int[np.ndarray, "fit 2"] | None = None) -> Solved:
        count = len(data.n)
        problems = one_lane(jax.tree.map(lambda part: part[np.arange(self._size) % count], data), self._pool, span)
        with jax.enable_x64():
            solved = solve_batch(problems, Settings("newton", 1e-8, 100), Model(GAUSSIAN, 1), Output(linear=True))
        return jax.tree.map(lambda part: np.asarray(part)[:count], solved)


def _estimates(solved: Solved) -> Estimates:
    ok = np.asarray(solved.status == Status.OK)
    estimate, variance, lr = (np.where(ok, a, np.nan) for a in (solved.values[:, 0], solved.cov[:, 0, 0], solved.lr))
    variances = np.where(ok[:, None], np.einsum("pii->pi", solved.effects_cov), np.nan)
    on_outcome, on_exposure, _ = (solved.effects**2 / variances).T
    tests = chi2_pvalue(lr, 1), chi2_pvalue(on_outcome, 1)
    return Estimates(estimate, np.sqrt(variance), np.full(len(ok), np.inf), *tests, on_exposure)
