"""One pair's imputed data sets, as Li et al. (2023) define them: drawn from the mid-point fit, held fixed."""

import zlib

import numpy as np
from jaxtyping import Float

from jaxmr.exposure.blocks.block import Block
from jaxmr.exposure.comparison import IMPUTATIONS, Observed, imputed
from jaxmr.exposure.pool import complete_data, empty_pool, one_lane
from jaxmr.exposure.problem import Problem


def imputed_problems(block: Block, e: int, o: int, w: Float[np.ndarray, " column"], seed: int) -> Problem:
    """`w` is from the mid-point fit. The pair's names seed the draws, so that they do not depend on the other pairs."""
    names = block.exposures[e].name, block.outcomes[o].name
    rng = np.random.default_rng([seed, *(zlib.crc32(name.encode(errors="replace")) for name in names)])
    grams = imputed(_observed(block, e, o), w, rng)

    n = block.counts.n[e, o]
    z = block.covariates
    sizes, directions = np.linalg.eigh(block.grams.gram_all[e, o][z, z])
    absent = directions[:, sizes < 1e-9 * n]  # covariate patterns that nobody with the outcome has
    grams[:, z, z] += n * absent @ absent.T
    return one_lane(complete_data(grams, np.full(IMPUTATIONS, n)), empty_pool(0, len(w)))


def _observed(block: Block, e: int, o: int) -> Observed:
    has_outcome = block.outcomes[o].known[block.censored[e].people]
    people = block.censored[e].people[has_outcome]
    columns = block.genotypes[e], block.design.basis, block.outcomes[o].values, block.exposures[e].values
    censored = np.vstack([column[..., people] for column in columns])
    exact = np.asarray(block.grams.gram_exact[e, o])
    unmeasured = np.asarray(block.grams.gram_all[e, o]) - exact[:-1, :-1] - censored[:-1] @ censored[:-1].T
    counts = block.counts.of((e, o))
    side = block.censored[e].side[has_outcome]
    return Observed(exact, censored, side, unmeasured, int(counts.n_exact), int(counts.n_unmeasured))
