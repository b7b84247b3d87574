"""Multiple imputation of a block's pairs, as Li et al. (2023) define it: from the mid-point fit, held fixed."""

import zlib
from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Float

from jaxmr.batch.block import Block
from jaxmr.batch.fitted import Fitted
from jaxmr.batch.packing import Pool, complete, one_lane
from jaxmr.engine.solution import Status
from jaxmr.exposure import comparison
from jaxmr.exposure.comparison import IMPUTATIONS, Observed
from jaxmr.exposure.solve import solve_batch
from jaxmr.exposure.solved import Output, Settings, Solved


def impute(block: Block, midpoint: Fitted, settings: Settings, output: Output, seed: int) -> Fitted:
    """`midpoint` holds the fits to `block.filled_in("midpoint")`, with `linear`."""
    solved = jax.tree.map(np.array, midpoint.solved._replace(linear=()))
    solved = solved._replace(df=np.full_like(solved.values, np.nan))
    solved.loglik[:] = solved.lr[:] = solved.overid[:] = np.nan
    for i in midpoint.succeeded:
        point = np.asarray(midpoint.solved.linear[0].point[i])
        each = _fit_imputed(block, midpoint.e[i], midpoint.o[i], point[len(point) // 2 :], settings, output, seed)
        solved.status[i] = each.status.max()
        if solved.status[i] == Status.OK:
            solved.values[i], solved.cov[i], solved.df[i] = comparison.pool(*map(np.asarray, each[:2]))
            solved.effects[i], solved.effects_cov[i], _ = comparison.pool(each.effects, each.effects_cov)
    return replace(midpoint, block=block, solved=solved)


def _fit_imputed(
    block: Block, e: int, o: int, w: Float[np.ndarray, " column"], settings: Settings, output: Output, seed: int
) -> Solved:
    """The pair's names seed its draws, so that they do not depend on the other pairs."""
    names = block.exposures[e].name, block.outcomes.columns[o].name
    rng = np.random.default_rng([seed, *(zlib.crc32(name.encode(errors="replace")) for name in names)])
    known, (n, n_exact, *_, n_unmeasured) = block.outcomes.known[o][block.censored[e]], block.counts[e, o]
    rows, exact, z = block.rows(e, np.array([o]), block.censored[e][known])[0], block.gram_exact[e, o], block.covariates
    unmeasured = block.gram_all[e, o] - exact[:-1, :-1] - rows[:-1] @ rows[:-1].T
    grams = comparison.imputed(Observed(exact, rows, block.sides[e][known], unmeasured, n_exact, n_unmeasured), w, rng)

    sizes, directions = np.linalg.eigh(block.gram_all[e, o][z, z])
    absent = directions[:, sizes < 1e-9 * n]  # covariate patterns that nobody with the outcome has
    grams[:, z, z] += n * absent @ absent.T
    problems = one_lane(complete(grams, np.full(IMPUTATIONS, n)), Pool(0, len(w), 1))
    with jax.enable_x64():
        return jax.device_get(solve_batch(problems, settings, block.model, output._replace(linear=False)))
