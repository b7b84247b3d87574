"""Whether a pair's data identify the causal effect, and if not, which column is at fault."""

import numpy as np
from jaxtyping import Bool, Float

from jaxmr.batch.aside import Aside, set_aside
from jaxmr.batch.binary import check_cases
from jaxmr.batch.block import Block, Index
from jaxmr.cohort.codes import EXACT
from jaxmr.errors import DataError, counted, listing

# An eigenvalue below this, for each exact value, leaves a Gram matrix too few correct digits to trust.
_SINGULAR = 1e-9
_SPARE = 5  # exact values needed beyond the coefficients that they fix
_CHUNK = 64


def doubtful(block: Block, e: Index, o: Index) -> Bool[np.ndarray, " pair"]:
    """A quick test that clears most pairs. The others need `examine`."""
    k = block.n_instruments[e]
    doubt = block.counts[e, o, 1] < k + len(block.design.names) + 1 + _SPARE
    identity = np.eye(block.gram_exact.shape[-1])
    for part in (slice(start, start + _CHUNK) for start in range(0, len(e), _CHUNK)):
        grams = block.gram_exact[e[part], o[part]] - np.multiply.outer(_floor(block, e[part]), identity)
        try:
            np.linalg.cholesky(grams)
        except np.linalg.LinAlgError:
            doubt[part] |= np.linalg.eigvalsh(grams)[:, 0] <= 0
    return doubt


def examine(block: Block, e: int, o: int) -> Aside | None:
    """Raise if the pair cannot be fitted. Otherwise, say what must be set aside to fit it."""
    if block.outcomes.columns[o].case is not None:
        check_cases(block, e, o)
    gram, z, floor = block.gram_exact[e, o].copy(), block.covariates, float(_floor(block, e))
    sizes, directions = np.linalg.eigh(gram[z, z])
    unseen = directions[:, sizes <= floor]  # covariate patterns that no exact value has
    _check_count(block, e, o, needed=len(block.instruments[e]) + len(sizes) - unseen.shape[1] + 1 + _SPARE)
    gram[z, z] += block.most_exact[e] * unseen @ unseen.T
    if np.linalg.eigvalsh(gram)[0] <= floor:
        raise _blame(block, e, o, gram, floor)
    return set_aside(block, e, o, unseen) if unseen.size else None


def check_sandwich(block: Block, e: int, o: int) -> str:
    """Raise if a pair has too little for the sandwich. Otherwise, any warning for its message."""
    outcome, known = block.outcomes.columns[o], block.known(e, o)
    exact = known & (block.exposures[e].codes == EXACT)
    remark = block.sampling.check_clusters(exact, block.n_instruments[e])
    if outcome.case is None:
        return remark
    informative = exact if block.model.is_association else known
    return f"{remark} {block.sampling.check_cases(outcome.name, outcome.values[informative])}".strip()


def _floor(block: Block, e: Index | int) -> Float[np.ndarray, "*pair"]:
    return _SINGULAR * np.where(block.most_exact[e] > 0, block.most_exact[e], 1)


def _check_count(block: Block, e: int, o: int, needed: int) -> None:
    n, n_exact, below, above, unmeasured = block.counts[e, o].tolist()
    exposure, outcome = block.exposures[e].name, block.outcomes.columns[o].name
    if n == 0:
        raise DataError(f"The outcome {outcome!r} is missing for everyone. Drop it.", "no_outcome")
    if n_exact < needed:
        values = f"only {counted(n_exact, 'exact value')}" if n_exact else "no exact values"
        raise DataError(
            f"The exposure {exposure!r} has {values} among the {n:,} people with {outcome!r} ({below:,} below "
            f"the limit, {above:,} above, {unmeasured:,} unmeasured); the model needs at least {needed}. "
            "Check its limits and codes, or use fewer covariates.",
            "too_few_exact",
        )


def _blame(block: Block, e: int, o: int, gram: Float[np.ndarray, "column column"], floor: float) -> DataError:
    """The first column, in the order (Z, G, S, Y), that those before it determine among the exact values."""
    exposure, outcome, z = block.exposures[e], block.outcomes.columns[o], block.covariates
    m = len(gram)
    columns = {**dict(enumerate(block.instruments[e])), m - 1: exposure, m - 2: outcome}
    before = list(range(z.start, z.stop))
    for j in columns:
        if np.linalg.eigvalsh(gram[np.ix_([*before, j], [*before, j])])[0] <= floor:
            break
        before.append(j)
    role = {m - 1: "exposure", m - 2: "outcome"}.get(j, "instrument")
    word = "predictor" if role == "instrument" and block.model.is_association else role
    subject, values = f"The {word} {columns[j].name!r}", columns[j].values
    among = f"among the people with {outcome.name!r} and an exact value of {exposure.name!r}"

    if np.ptp(values[outcome.known & (exposure.codes == EXACT)]) == 0:
        where, mend = f" {among}" if values.any() or role == "exposure" else "", "Check the column, or drop it."
        if where and role == "instrument":
            mend = "All who carry the other allele are unmeasured, censored or left out. Drop it, or use it in a score."
        return DataError(f"{subject} is constant{where}. {mend}", f"constant_{role}")

    weights = np.zeros(m)
    weights[before] = np.linalg.lstsq(gram[np.ix_(before, before)], gram[before, j])[0]
    culprits = [column.name for i, column in columns.items() if abs(weights[i]) > 1e-4]
    adjusted = np.abs(block.design.to_user @ weights[z]) * block.design.scales > 1e-4
    culprits += dict.fromkeys(np.array(block.design.sources)[1:][adjusted[1:]].tolist())
    if role == "outcome" and culprits == [exposure.name]:
        return DataError(
            f"{subject} is identical to the exposure {exposure.name!r}, apart from its units. Drop this pair.",
            "outcome_is_exposure",
        )
    if columns[j].name in culprits:
        return DataError(f"{subject} is also an instrument or a covariate. Give it one role.", "collinear")
    if not culprits:
        return DataError(
            f"{subject} hardly varies {among}, beside its spread in the others. Look for an extreme value.",
            "extreme_value",
        )
    return DataError(f"{subject} is collinear with {listing(culprits)} {among}. Drop one of them.", "collinear")
