"""The causal effects as a circle, on which minus infinity meets plus infinity."""

from functools import cached_property

import numpy as np
from jaxtyping import Float

from jaxmr.inference.effects import Direction, Effects, Matrices, PerPair, times

GRID = np.arange(8) * np.pi / 8


class Circle:
    """An angle from 0 to pi stands for a direction. They are spaced so that the residual varies alike in each."""

    def __init__(self, effects: Effects) -> None:
        self.effects = effects
        variances_on_outcome = np.einsum("pii->pi", effects.cov[:, 0, :, 0])
        pooled_cov = np.einsum("paibi,pi->pab", effects.cov, 1 / variances_on_outcome)
        self._whitener = np.linalg.inv(np.linalg.cholesky(pooled_cov)).mT

    def direction(self, angle: PerPair) -> Direction:
        return times(self._whitener, np.stack([np.cos(angle), np.sin(angle)], axis=-1))

    def statistic(self, angle: PerPair) -> PerPair:
        return self.effects.statistic(self.direction(angle))

    @cached_property
    def on_grid(self) -> Float[np.ndarray, "angle pair"]:
        """The Anderson-Rubin statistic at each angle of `GRID`."""
        return np.array([self.statistic(angle[None]) for angle in GRID])

    def crossings(self, level: Float[np.ndarray, "#pair"]) -> Float[np.ndarray, "pair 2*k"]:
        """Every angle at which the statistic equals `level`, in order and then NaN.

        There Var(r) - r r' / level is singular, which along b = near + t far is a quadratic eigenproblem in t. Its
        leading matrix is inverted, so `far` is where the statistic lies well clear of the level, above if it can.
        """
        effects = self.effects
        ratio = self.on_grid / level
        rises_above = ratio.max(axis=0) > 1.01
        far_angle = GRID[np.where(rises_above, ratio.argmax(axis=0), np.abs(ratio - 1).argmax(axis=0))]
        far = self.direction(far_angle)
        near = self.direction(far_angle + np.pi / 2)

        def form(a: Direction, b: Direction) -> Matrices:
            outer = (effects.residual(a) / level[:, None])[..., None] * effects.residual(b)[:, None]
            return effects.covariance(a, b) - outer

        k = effects.k
        cross = form(near, far)
        companion = np.tile(np.eye(2 * k, k=k), (len(far_angle), 1, 1))
        companion[:, k:] = -np.linalg.solve(form(far, far), np.dstack([form(near, near), cross + cross.mT]))
        roots = np.linalg.eigvals(companion)
        real_roots = np.where(roots.imag == 0, roots.real, np.nan)
        return np.sort(far_angle[:, None] + np.arctan2(1, real_roots), axis=1)
