"""The Anderson-Rubin set: the effects g at which r' Var(r)^-1 r, with r = pi_Y - g pi_S, is below a bound."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Shaped
from scipy import special

from jaxmr.exposure.effects import EXPOSURE, Effects, PerPair

_SHAPES = np.array([["empty", "interval"], ["whole_line", "two_rays"]], object)


class Sets(NamedTuple):
    """A set for each pair. Going up the line, one leaves or enters it at each end."""

    ends: Float[np.ndarray, "pair end"]  # sorted, and then NaN
    unbounded: Bool[np.ndarray, " pair"]

    def enclosed(self) -> tuple[PerPair, PerPair, Shaped[np.ndarray, " pair"]]:
        """The least interval, or pair of rays, that holds each set: its two ends and its shape."""
        count, pair = np.count_nonzero(~np.isnan(self.ends), axis=1), np.arange(len(self.ends))
        widest = 2 * np.nan_to_num(self.ends[:, 1::2] - self.ends[:, ::2], nan=-1).argmax(axis=1)
        low = self.ends[pair, np.where(self.unbounded, widest, 0)]
        high = self.ends[pair, np.where(self.unbounded, widest + 1, count - 1)]
        whole = self.unbounded & (count == 0)
        return (
            np.where(whole, -np.inf, low),
            np.where(whole, np.inf, high),
            _SHAPES[1 * self.unbounded, 1 * (count > 0)],
        )

    @property
    def in_pieces(self) -> Bool[np.ndarray, " pair"]:
        """Where `enclosed` fills in a gap."""
        return np.count_nonzero(~np.isnan(self.ends), axis=1) > 2


def anderson_rubin_sets(effects: Effects, level: float) -> Sets:
    """Exactly, with no grid. A set is unbounded just when the instruments' F is not significant."""
    critical = float(special.chdtri(effects.k, 1 - level))
    ends = (_quadratic_ends if effects.k == 1 else _polynomial_ends)(effects, critical)
    return Sets(np.sort(ends, axis=1), effects.statistic(EXPOSURE) <= critical)


def _quadratic_ends(effects: Effects, critical: float) -> Float[np.ndarray, "pair 2"]:
    """Fieller's solution, arranged so that neither a strong instrument nor a marginal one loses digits."""
    (y, s), ((yy, ys), (_, ss)) = effects.values[..., 0].T, effects.cov[:, :, 0, :, 0].transpose(1, 2, 0)
    a, half_b, c = s * s - critical * ss, y * s - critical * ys, y * y - critical * yy
    discriminant = critical * (s * s * yy - 2 * y * s * ys + y * y * ss - critical * (yy * ss - ys * ys))
    with np.errstate(invalid="ignore", divide="ignore"):
        q = half_b + np.copysign(np.sqrt(discriminant), half_b)
        return np.stack([q / a, c / q], axis=1)


def _polynomial_ends(effects: Effects, critical: float) -> Float[np.ndarray, "pair 2*k"]:
    b = np.stack([effects.at_angle(angle) for angle in effects.crossings(np.array([critical])).T], axis=-1)
    with np.errstate(divide="ignore"):
        return -b[:, 1] / b[:, 0]
