"""Rubin's (1987) rules for multiple imputation."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float


class Pooled(NamedTuple):
    estimates: Float[np.ndarray, "*pair size"]
    cov: Float[np.ndarray, "*pair size size"]
    df: Float[np.ndarray, "*pair size"]  # of each estimate's t statistic


def pool(
    estimates: Float[np.ndarray, "*pair imputation size"], covs: Float[np.ndarray, "*pair imputation size size"]
) -> Pooled:
    """Of m imputations: the mean, with covariance T = W + (1 + 1/m) B and (m - 1) (T / (T - W))^2 degrees of freedom.

    W is the mean of the covariances, and B the covariance of the estimates.
    """
    m = estimates.shape[-2]
    deviations = estimates - estimates.mean(axis=-2, keepdims=True)
    between = (1 + 1 / m) / (m - 1) * deviations.mT @ deviations
    total = covs.mean(axis=-3) + between
    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
        df = (m - 1) * (np.linalg.diagonal(total) / np.linalg.diagonal(between)) ** 2
    return Pooled(estimates.mean(axis=-2), total, df)
