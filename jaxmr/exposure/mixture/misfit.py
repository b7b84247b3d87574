"""Whether an exposure's errors are far enough from normal, with enough of it censored, to move the estimate.

Each step sees only the exposures that the one before could not clear:

1. Too little is censored to matter.
2. The exact values, and the places of the limits among them, are those of a normal variable.
3. Given the covariates and instruments, the normal model's bias is small, or could be chance.

The outcome plays no part, unless it decided who was assayed. That distorts even a normal exposure, and the model allows
for it. So such a pair takes the third step again, given its outcome.
"""

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from jaxmr.cohort.assay_covariates import AssayDesign
from jaxmr.cohort.codes import EXACT, UNMEASURED
from jaxmr.cohort.columns import Outcome
from jaxmr.engine.normal import LOG_SQRT_2PI
from jaxmr.exposure.blocks.block import Block, BlockPairs
from jaxmr.exposure.blocks.outcome_group import OutcomeGroup
from jaxmr.exposure.mixture.normal_bias import Sample, normal_bias

PerExposure = Float[np.ndarray, " exposure"]

LEAST_BIAS = 0.04  # as a share of the instruments' effect on the exposure

LEAST_CENSORED = 0.02  # of the assayed
_FEWEST_EXACT = 30  # beyond the coefficients
_UNUSUAL = 2.5  # standard errors, in steps 2 and 3
_SELECTED = 3.0  # and in the test that the outcome decided who was assayed


def misfits(block: Block, pairs: BlockPairs) -> Bool[np.ndarray, " pair"]:
    found = np.zeros(pairs.size, bool)
    selection = _Selection(block.group)
    for e in _unlike_normal(block, np.unique(pairs.exposure)).tolist():
        if _is_biased(block, e, None):
            own = pairs.exposure == e
            found[own] = True
            is_selected = selection.by_outcome(block.exposures[e].codes != UNMEASURED)
            for i in np.flatnonzero(own & is_selected[pairs.outcome]):
                found[i] = _is_biased(block, e, block.outcomes[pairs.outcome[i]])
    return found


def _unlike_normal(block: Block, exposures: Int[np.ndarray, " exposure"]) -> Int[np.ndarray, " some"]:
    """Those that fail steps 1 and 2."""
    n_exact = block.n_exact_values[exposures]
    n_censored = np.array([len(block.censored[e].side) for e in exposures])
    is_worth_it = (n_censored >= LEAST_CENSORED * (n_exact + n_censored)) & (n_exact >= _FEWEST_EXACT)
    exposures = exposures[is_worth_it]
    if not exposures.size:
        return exposures
    n_exact = n_exact[is_worth_it]
    n_censored = n_censored[is_worth_it]
    cubes, fourths, balance, limits = np.array([_sums(block, e) for e in exposures.tolist()]).T

    beyond = (n_censored + np.outer([1, -1], balance)) / 2  # below and above
    cuts = special.ndtri(np.maximum(beyond / (n_exact + n_censored), 1e-15)) * [[1], [-1]]
    mean, sd, skewness, kurtosis = _truncated_normal(*cuts)
    normal_limits = np.sum(beyond * (cuts - mean) / sd * [[1], [-1]], axis=0)
    gaps = [cubes / n_exact - skewness, fourths / n_exact - kurtosis, (limits - normal_limits) / n_censored]
    # Rough standard deviations of each, for one exact value. They decide only whether a closer look is taken.
    spreads = np.sqrt([6 + 6 * skewness**2, 24 + 150 * skewness**2, 0.6 + 0.25 * n_exact / n_censored])
    return exposures[np.any(np.abs(gaps) * np.sqrt(n_exact) > _UNUSUAL * spreads, axis=0)]


def _sums(block: Block, e: int) -> tuple[float, float, float, float]:
    """Of the exact values' third and fourth powers; and of the censored people's sides, and sides times limits.

    The exact values have mean 0 and variance 1, and an unmeasured value is zero.
    """
    values = block.exposures[e].measured.values
    censored = block.censored[e]
    squares = values * values
    squares[censored.places] = 0
    return squares @ values, squares @ squares, censored.side.sum(), values[censored.places] @ censored.side


def _truncated_normal(low: PerExposure, high: PerExposure) -> tuple[PerExposure, ...]:
    """The mean, standard deviation, skewness and kurtosis of a standard normal between two points.

    Its raw moments follow M_k = (k - 1) M_(k-2) + (low^(k-1) phi(low) - high^(k-1) phi(high)) / P.
    """
    ends = np.array([low, high])
    density = np.exp(-(ends**2) / 2 - LOG_SQRT_2PI) / (special.ndtr(high) - special.ndtr(low))
    edge = np.subtract.reduce(ends[:, None] ** np.arange(4)[:, None] * density[:, None])
    mean = edge[0]
    second = 1 + edge[1]
    third = 2 * mean + edge[2]
    fourth = 3 * second + edge[3]
    variance = np.maximum(second - mean**2, 1e-12)
    skewness = (third - 3 * mean * second + 2 * mean**3) / variance**1.5
    kurtosis = (fourth - 4 * mean * third + 6 * mean**2 * second - 3 * mean**4) / variance**2
    return mean, np.sqrt(variance), skewness, kurtosis


def _is_biased(block: Block, e: int, given: Outcome | None) -> bool:
    return is_badly_biased(_sample(block, e, given))


def is_badly_biased(sample: Sample) -> bool:
    """Step 3."""
    n_exact = len(sample.weight) - len(sample.side)
    if not sample.side.size or n_exact < len(sample.columns) + _FEWEST_EXACT:
        return False
    bias = normal_bias(sample)
    return abs(bias.share) > max(LEAST_BIAS, _UNUSUAL * bias.se)


def _sample(block: Block, e: int, given: Outcome | None) -> Sample:
    exposure = block.exposures[e]
    assay = exposure.assay or AssayDesign.empty(len(exposure.codes))
    known = assay.known if given is None else given.known
    exact = np.flatnonzero((exposure.codes == EXACT) & known)
    censored = block.censored[e]
    has_exact = np.bincount(assay.level[exact], minlength=len(assay.levels)) > 0
    is_informative = known[censored.people] & has_exact[assay.level[censored.people]]
    people = np.append(exact, censored.people[is_informative])

    parts = [block.genotypes[e, : block.n_instruments[e]], block.design.basis[1:], assay.columns]
    last = [column.values[people] for column in (given, exposure) if column is not None]
    columns = np.vstack([*(part.take(people, axis=1) for part in parts), *last])
    return Sample(columns, assay.level[people], censored.side[is_informative], block.group.weights[people])


class _Selection:
    """Which outcomes decided who was assayed. The last answer is kept, since exposures often share their people."""

    def __init__(self, group: OutcomeGroup) -> None:
        self._group = group
        self._assayed = np.zeros(0, bool)
        self._found = np.zeros(0, bool)

    def by_outcome(self, assayed: Bool[np.ndarray, " person"]) -> Bool[np.ndarray, " outcome"]:
        if not np.array_equal(assayed, self._assayed):
            people = np.flatnonzero(assayed)
            self._assayed = assayed
            self._found = np.array([self._differ(o, people) for o in range(len(self._group.outcomes))])
        return self._found

    def _differ(self, o: int, people: Int[np.ndarray, " row"]) -> bool:
        """Whether these people differ from everyone in the outcome's mean, or in its mean square."""
        outcome = self._group.outcomes[o]
        n = self._group.n_known[o]
        n_assayed = np.count_nonzero(outcome.known.take(people))
        if n_assayed in (0, n):
            return False
        values = outcome.values[people]
        first, second, fourth = self._group.power_sums[o] / n
        gaps = np.array([values.sum() - n_assayed * first, values @ values - n_assayed * second])
        variances = np.array([second - first**2, fourth - second**2]) * n_assayed * (1 - n_assayed / n)
        return bool(np.any(gaps**2 > _SELECTED**2 * variances))
