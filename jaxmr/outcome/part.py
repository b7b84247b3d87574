"""What every kind of outcome gives."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmr.cohort.cohort import Cohort
from jaxmr.cohort.columns import Outcome

Vectors = Float[np.ndarray, "pair instrument"]
Matrices = Float[np.ndarray, "pair instrument instrument"]
Influence = Float[np.ndarray, "instrument person"]


class Instruments(NamedTuple):
    """The standardised instruments of some pairs, which have one outcome."""

    genotypes: Float[np.ndarray, "exposure instrument person"]  # zero beyond an exposure's own instruments
    counts: Int[np.ndarray, " exposure"]  # of its own
    exposures: Int[np.ndarray, " pair"]  # which of those rows the pairs use


class LeastSquares(NamedTuple):
    """c, the coefficients of G in the regression of the residual on (G, Z). The exposure's part gives it."""

    values: Vectors
    cov: Matrices


class OutcomeEffects(NamedTuple):
    """pi_Y, the instruments' effects on the outcome."""

    values: Vectors
    cov: Matrices
    cov_with_least_squares: Matrices  # Cov(pi_Y, c), through which alone pi_Y and pi_S are correlated


class OutcomePart(ABC):
    """One outcome, read and fitted on the covariates. It is pickled for the workers of a cluster."""

    residual: Outcome  # effects are in the units of its `values`

    @abstractmethod
    def __init__(self, cohort: Cohort, name: str) -> None:
        """Raise a `DataError` if the outcome cannot be used."""

    @abstractmethod
    def effects(self, instruments: Instruments, least_squares: LeastSquares) -> OutcomeEffects: ...

    @abstractmethod
    def influence(self, instruments: Instruments, on_least_squares: Influence) -> Influence:
        """For one pair: how far each person moves pi_Y, to first order, given how far they move c."""
