"""From the standardised scale, on which pairs are solved, to the user's."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from jaxmr.cohort.columns import Column, Exposure
from jaxmr.cohort.covariates import Design
from jaxmr.exposure.models import Family

Vector = Float[np.ndarray, " param"]
Matrix = Float[np.ndarray, "param param"]


@dataclass(frozen=True)
class Units:
    """The map between two sets of flattened `Params`. It is affine, so variances carry over exactly."""

    names: list[str]
    offset: Vector
    jacobian: Matrix

    @classmethod
    def of(
        cls, instruments: Sequence[Column], design: Design, exposure: Exposure, outcome: Column, family: Family
    ) -> "Units":
        """A user's column is centre + scale x its standardised one. The centres move only the intercepts."""
        k = len(instruments)
        p = len(design.names)
        alpha = slice(k, k + p)  # of the covariates, with the intercept first
        beta = slice(k + p, k + 2 * p)
        gamma = k + 2 * p

        per_allele = [exposure.scale / column.scale for column in instruments]
        scale_of = {
            "gamma": outcome.scale / exposure.scale,
            "var_exposure": exposure.scale**2,
            "var_outcome": outcome.scale**2,
            "rho": 1.0,
            "lambda": 1 / exposure.scale,
        }
        jacobian = np.diag([*per_allele, *np.ones(2 * p), *(scale_of[name] for name in family.last)])
        jacobian[alpha, alpha] = exposure.scale * design.to_user
        jacobian[beta, beta] = outcome.scale * design.to_user
        jacobian[alpha.start, :k] = -np.multiply(per_allele, [column.centre for column in instruments])
        jacobian[beta.start, gamma] = -scale_of["gamma"] * exposure.centre

        offset = np.zeros(len(jacobian))
        offset[alpha.start] = exposure.centre
        offset[beta.start] = outcome.centre

        names = [f"alpha[{column.name}]" for column in instruments]
        names += [f"alpha[{name}]" for name in design.names]
        names += [f"beta[{name}]" for name in design.names]
        return cls([*names, *family.last], offset, jacobian)

    def estimates(self, values: Vector) -> Vector:
        return self.offset + self.jacobian @ values

    def cov(self, cov: Matrix) -> Matrix:
        return self.jacobian @ cov @ self.jacobian.T

    def information(self, information: Matrix) -> Matrix:
        """J^-T I J^-1."""
        size = np.diagonal(self.jacobian)  # taken out first, as units can differ by many orders
        inverse = np.linalg.inv(self.jacobian / size[:, None]) / size
        return inverse.T @ information @ inverse
