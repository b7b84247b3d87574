"""From the standardised scale, on which pairs are solved, to the user's."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from jaxmr.cohort.columns import Column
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
        cls, instruments: Sequence[Column], design: Design, exposure: Column, outcome: Column, family: Family
    ) -> "Units":
        k, p, s, y = len(instruments), len(design.names), exposure.scale, outcome.scale
        alpha, beta, gamma = slice(k, k + p), slice(k + p, k + 2 * p), k + 2 * p
        per_allele = [s / column.scale for column in instruments]
        last = {"gamma": y / s, "var_exposure": s**2, "var_outcome": y**2, "rho": 1.0, "lambda": 1 / s}
        jacobian = np.diag([*per_allele, *np.ones(2 * p), *(last[name] for name in family.last)])
        jacobian[alpha, alpha], jacobian[beta, beta] = s * design.to_user, y * design.to_user
        jacobian[alpha.start, :k] = -np.multiply(per_allele, [column.centre for column in instruments])
        jacobian[beta.start, gamma] = -y / s * exposure.centre
        offset = np.zeros(len(jacobian))
        offset[alpha.start], offset[beta.start] = exposure.centre, outcome.centre
        names = [f"alpha[{name}]" for name in [*(column.name for column in instruments), *design.names]]
        names += [f"beta[{name}]" for name in design.names]
        return cls([*names, *family.last], offset, jacobian)

    def estimates(self, values: Vector) -> Vector:
        return self.offset + self.jacobian @ values

    def cov(self, cov: Matrix) -> Matrix:
        return self.jacobian @ cov @ self.jacobian.T

    def information(self, information: Matrix) -> Matrix:
        size = np.diagonal(self.jacobian)  # taken out first, as units can differ by many orders
        inverse = np.linalg.inv(self.jacobian / size[:, None]) / size
        return inverse.T @ information @ inverse
