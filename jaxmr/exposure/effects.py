"""The instruments' effects on the outcome and the exposure, and the statistics that need nothing else.

The effects come from the unrestricted fit, so they are close to normal however weak the instruments are. A causal
effect g is written as the direction b = (1, -g), or any multiple; b = (0, 1) is an infinite one.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int

Direction = Float[np.ndarray, "#pair 2"]
PerPair = Float[np.ndarray, " pair"]
Vectors = Float[np.ndarray, "pair k"]
Matrices = Float[np.ndarray, "pair k k"]

OUTCOME, EXPOSURE = np.array([[1.0, 0.0]]), np.array([[0.0, 1.0]])

_GRID = np.arange(8) * np.pi / 8
_STEPS = 60


def direction(effect: PerPair) -> Direction:
    return np.stack([np.ones_like(effect), -effect], axis=-1)


def solve(matrices: Matrices, vectors: Vectors) -> Vectors:
    return np.linalg.solve(matrices, vectors[..., None])[..., 0]


def times(matrices: Matrices, vectors: Vectors) -> Vectors:
    return (matrices @ vectors[..., None])[..., 0]


@dataclass(frozen=True)
class Effects:
    """(pi_Y, pi_S) for several pairs with the same number of instruments."""

    values: Float[np.ndarray, "pair 2 k"]
    cov: Float[np.ndarray, "pair 2 k 2 k"]

    @classmethod
    def unpack(cls, flat: Float[np.ndarray, "pair 2*k+1"], cov: Float[np.ndarray, "pair 2*k+1 2*k+1"]) -> "Effects":
        """From the kernel's (pi_Y, pi_S, slope)."""
        k = flat.shape[1] // 2
        return cls(flat[:, :-1].reshape(-1, 2, k), cov[:, :-1, :-1].reshape(-1, 2, k, 2, k))

    @property
    def k(self) -> int:
        return self.values.shape[-1]

    def pairs(self, which: Int[np.ndarray, " some"]) -> "Effects":
        return Effects(self.values[which], self.cov[which])

    def instruments(self, which: Int[np.ndarray, " some"]) -> "Effects":
        return Effects(self.values[..., which], self.cov[:, :, which][..., which])

    def mapped(self, matrices: Float[np.ndarray, "#pair new k"]) -> "Effects":
        """Linear combinations of the instruments' effects."""
        right = self.cov @ matrices.mT[:, None, None]
        return Effects(self.values @ matrices.mT, np.einsum("pni,paibm->panbm", matrices, right))

    def residual(self, b: Direction) -> Vectors:
        """pi_Y - g pi_S."""
        return b[:, :1] * self.values[:, 0] + b[:, 1:] * self.values[:, 1]

    def covariance(self, a: Direction, b: Direction) -> Matrices:
        """Of the residuals in two directions."""
        return np.einsum("pab,paibj->pij", a[:, :, None] * b[:, None], self.cov)

    def statistic(self, b: Direction) -> PerPair:
        """Anderson and Rubin's (1949), which is chi-squared on k degrees of freedom at the true effect."""
        residual = self.residual(b)
        return np.vecdot(residual, solve(self.covariance(b, b), residual))

    def at_angle(self, angle: PerPair) -> Direction:
        """Directions spaced so that the residual has about the same variance in each."""
        return times(self._whitener, np.stack([np.cos(angle), np.sin(angle)], axis=-1))

    def minimum_distance(self) -> tuple[PerPair, PerPair, PerPair]:
        """The effect with the least statistic, its standard error, and that statistic.

        With one instrument it is the ratio of the effects, and on complete data it is LIML.
        """
        if self.k == 1:
            estimate = self.values[:, 0, 0] / self.values[:, 1, 0]
        else:
            b = self.at_angle(self._best_angle())
            estimate = -b[:, 1] / b[:, 0]
        least, _, bend = self._along(direction(estimate), -EXPOSURE)
        return estimate, np.sqrt(2 / np.where(bend > 0, bend, np.nan)), least

    def crossings(self, level: Float[np.ndarray, "#pair"]) -> Float[np.ndarray, "pair 2*k"]:
        """Every angle at which the statistic equals `level`, in order and then NaN.

        There Var(r) - r r' / level is singular, which along b = near + t far is a quadratic eigenproblem. Its
        leading matrix is inverted, so `far` is where the statistic lies well clear of the level, above if it can.
        """
        ratio = self._on_grid / level
        angle = _GRID[np.where(ratio.max(axis=0) > 1.01, ratio.argmax(axis=0), np.abs(ratio - 1).argmax(axis=0))]
        far, near = self.at_angle(angle), self.at_angle(angle + np.pi / 2)

        def matrix(a: Direction, b: Direction) -> Matrices:
            return self.covariance(a, b) - (self.residual(a) / level[:, None])[..., None] * self.residual(b)[:, None]

        k, cross = self.k, matrix(near, far)
        companion = np.tile(np.eye(2 * k, k=k), (len(angle), 1, 1))
        companion[:, k:] = -np.linalg.solve(matrix(far, far), np.dstack([matrix(near, near), cross + cross.mT]))
        roots = np.linalg.eigvals(companion)
        return np.sort(angle[:, None] + np.arctan2(1, np.where(roots.imag == 0, roots.real, np.nan)), axis=1)

    @cached_property
    def _whitener(self) -> Float[np.ndarray, "pair 2 2"]:
        scale = np.einsum("pii->pi", self.cov[:, 0, :, 0])
        return np.linalg.inv(np.linalg.cholesky(np.einsum("paibi,pi->pab", self.cov, 1 / scale))).mT

    @cached_property
    def _on_grid(self) -> Float[np.ndarray, "angle pair"]:
        return np.array([self.statistic(self.at_angle(angle[None])) for angle in _GRID])

    def _best_angle(self) -> PerPair:
        """From the best point of a grid, and then from any dip below that minimum, until there is none."""
        angle = _GRID[self._on_grid.argmin(axis=0)]
        angle = self._descend(angle - _GRID[1], angle + _GRID[1])
        for _ in range(self.k + 1):
            least = self.statistic(self.at_angle(angle))
            low, high = self.crossings(np.maximum(least * (1 - 1e-6), 1e-6))[:, :2].T
            if not (dip := (low < high) & (least > 2e-6)).any():
                break
            angle = self._descend(np.where(dip, low, angle), np.where(dip, high, angle))
        return angle

    def _descend(self, low: PerPair, high: PerPair) -> PerPair:
        """Newton's method from the middle of a bracket, which closes in at each step."""
        angle = tried = (low + high) / 2
        best = np.full((3, len(angle)), np.inf)
        for _ in range(_STEPS):
            found = np.array(self._along(self.at_angle(tried), self.at_angle(tried + np.pi / 2)))
            better = found[0] <= best[0] * (1 + 1e-9) + 1e-12
            too_far = np.where(better, found[1] > 0, tried > angle)
            low, high = np.where(too_far, low, tried), np.where(too_far, tried, high)
            angle, best = np.where(better, tried, angle), np.where(better, found, best)
            step = angle - best[1] / np.where(best[2] > 0, best[2], np.nan)
            tried = np.where((low <= step) & (step <= high) & better, step, (low + high) / 2)
            if np.all(np.abs(tried - angle) < 1e-12):
                break
        return angle

    def _along(self, b: Direction, step: Direction) -> tuple[PerPair, PerPair, PerPair]:
        """The statistic at b + t step, and its two derivatives, at t = 0."""
        variance, cross = self.covariance(b, b), self.covariance(b, step)
        residual, change = self.residual(b), self.residual(step)
        x = solve(variance, residual)
        net = change - times(cross + cross.mT, x)
        bend = np.vecdot(net, solve(variance, net)) - np.vecdot(x, times(self.covariance(step, step), x))
        return np.vecdot(x, residual), np.vecdot(x, change + net), 2 * bend


def confounding(flat: Float[np.ndarray, "pair 2*k+1"], cov: Float[np.ndarray, "pair 2*k+1 2*k+1"]) -> PerPair:
    """A chi-squared on one degree of freedom for "no confounding", from the kernel's (pi_Y, pi_S, slope).

    The causal effect is then the slope of Y on S given (G, Z), so r = pi_Y - slope pi_S vanishes. It is tested
    along the part of pi_S that is independent of r, as in Kleibergen (2002), which keeps the level with weak
    instruments. On complete data this is the Durbin-Wu-Hausman test.
    """
    k = flat.shape[1] // 2
    on_exposure, slope = flat[:, k:-1], flat[:, -1:]
    residual, eye = flat[:, :k] - slope * on_exposure, np.broadcast_to(np.eye(k), (len(flat), k, k))
    jacobian = np.concatenate([eye, -slope[..., None] * eye, -on_exposure[..., None]], axis=-1)
    variance = jacobian @ cov @ jacobian.mT
    x = solve(variance, residual)
    along = on_exposure - times(cov[:, k:-1] @ jacobian.mT, x)
    return np.vecdot(along, x) ** 2 / np.vecdot(along, solve(variance, along))
