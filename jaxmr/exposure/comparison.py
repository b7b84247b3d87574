"""The methods with which Li et al. (2023) compare the likelihood. Each ends in complete-data Gram matrices."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from jaxmr.cohort.codes import ABOVE, BELOW, EXACT, UNMEASURED

METHODS = ("mle", "complete_case", "limit", "midpoint", "multiple_imputation")
IMPUTATIONS = 20
# How far below a lower limit a value is put: the mid-point is half the limit, before logs were taken. A value above
# an upper limit is put at it.
DROP = {"limit": 0.0, "midpoint": np.log(2)}

Gram = Float[np.ndarray, "column column"]


class Observed(NamedTuple):
    """A pair's d = (G, Z, Y, S), by kind of observation."""

    exact: Gram
    censored: Float[np.ndarray, "column row"]  # with the limit for S
    side: Float[np.ndarray, " row"]  # +1 below the limit, -1 above
    unmeasured: Float[np.ndarray, "column-1 column-1"]
    n_exact: int
    n_unmeasured: int

    @classmethod
    def of(cls, d: Float[np.ndarray, "column person"], codes: Int[np.ndarray, " person"]) -> "Observed":
        beyond = (codes == BELOW) | (codes == ABOVE)
        exact, unmeasured = d.compress(codes == EXACT, 1), d[:-1].compress(codes == UNMEASURED, 1)
        side = np.where(codes[beyond] == BELOW, 1.0, -1.0)
        return cls(
            exact @ exact.T, d.compress(beyond, 1), side, unmeasured @ unmeasured.T, exact.shape[1], unmeasured.shape[1]
        )

    @property
    def n(self) -> int:
        return self.n_exact + len(self.side) + self.n_unmeasured

    @property
    def everyone(self) -> Float[np.ndarray, "column-1 column-1"]:
        return self.exact[:-1, :-1] + self.censored[:-1] @ self.censored[:-1].T + self.unmeasured


def filled_in(observed: Observed, method: str) -> tuple[Gram, int]:
    """The Gram matrix and number of the people that a simple method keeps. None keeps the unmeasured."""
    if method == "complete_case":
        return observed.exact, observed.n_exact
    d = observed.censored.copy()
    d[-1] -= DROP[method] * (observed.side > 0)
    return observed.exact + d @ d.T, observed.n_exact + d.shape[1]


def imputed(
    observed: Observed, w: Float[np.ndarray, " column"], rng: np.random.Generator
) -> Float[np.ndarray, "imputation column column"]:
    """Everyone's Gram matrices, with each missing residual d'w drawn from the standard normal or its tail.

    For the unmeasured only the sums of products are needed, and those are drawn directly from their joint law.
    """
    x, side, limit = observed.censored[:-1], observed.side, w @ observed.censored
    uniform = np.log1p(-rng.random((IMPUTATIONS, len(side))))
    z = side * special.ndtri_exp(uniform + special.log_ndtr(side * limit))
    sizes, directions = np.linalg.eigh(observed.unmeasured)
    seen = sizes > 1e-10 * observed.n  # columns are of the order of 1
    along = rng.standard_normal((IMPUTATIONS, seen.sum()))
    across = 2 * rng.standard_gamma((observed.n_unmeasured - seen.sum()) / 2, IMPUTATIONS)

    xz = z @ x.T + (along * np.sqrt(sizes[seen])) @ directions[:, seen].T
    grams = np.empty((IMPUTATIONS, len(w), len(w)))  # of (x, z), over the people who are imputed
    grams[:, :-1, :-1], grams[:, :-1, -1], grams[:, -1, :-1] = x @ x.T + observed.unmeasured, xz, xz
    grams[:, -1, -1] = np.vecdot(z, z) + np.vecdot(along, along) + across
    to_d = np.vstack([np.eye(len(w))[:-1], np.append(-w[:-1], 1) / w[-1]])
    return observed.exact + to_d @ grams @ to_d.T


def pool(
    estimates: Float[np.ndarray, "*pair imputation size"], covs: Float[np.ndarray, "*pair imputation size size"]
) -> tuple[Float[np.ndarray, "*pair size"], Float[np.ndarray, "*pair size size"], Float[np.ndarray, "*pair size"]]:
    """Rubin's (1987) rules: the estimates, their covariance, and the degrees of freedom of each one's t."""
    count, deviations = estimates.shape[-2], estimates - estimates.mean(axis=-2, keepdims=True)
    between = (1 + 1 / count) / (count - 1) * deviations.mT @ deviations
    total = covs.mean(axis=-3) + between
    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
        df = (count - 1) * (np.linalg.diagonal(total) / np.linalg.diagonal(between)) ** 2
    return estimates.mean(axis=-2), total, df
