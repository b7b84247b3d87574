"""Covariate patterns that no exact value has: what can still be estimated, and what is set aside.

Gamma depends on the coefficients of the instruments alone, so it survives each of these:

- Nobody with the outcome has the pattern. Its coefficients drop out of the whole likelihood.
- Nobody assayed has it. The likelihood is flat in its coefficient for the exposure.
- Its assayed people are all censored on one side. That coefficient runs to infinity, where their censoring
  is certain and says nothing. At that supremum they count as unmeasured, which is the case above.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxmr.batch.block import Block
from jaxmr.cohort.codes import EXACT, UNMEASURED
from jaxmr.errors import DataError, counted, listing

_ZERO = 1e-7  # of a standard deviation

Directions = Float[np.ndarray, "covariate direction"]


class Aside(NamedTuple):
    absent: Directions  # in which the whole likelihood is flat
    flat: Directions  # in which the exposure's part is flat
    dropped: Bool[np.ndarray, " row"]  # among the exposure's censored people: those who count as unmeasured
    message: str


Asides = Mapping[tuple[int, int], Aside]  # by exposure and outcome


def set_aside(block: Block, e: int, o: int, unseen: Directions) -> Aside | None:
    """`unseen` spans the directions in which the covariates vanish for every exact value."""
    codes, known, censored = block.exposures[e].codes, block.known(e, o), block.censored[e]
    position = (unseen.T @ block.design.basis) * known
    position[np.abs(position) < _ZERO] = 0
    if position[:, codes == EXACT].any():
        raise DataError(
            f"The covariates {listing(_involved(block, unseen))} are nearly collinear among the people with "
            f"{block.outcomes.columns[o].name!r} and an exact value of {block.exposures[e].name!r}. "
            "Drop one, or look for an extreme value.",
            "collinear",
        )
    absent, own = unseen @ _null_space(position), unseen[len(unseen) - (block.design.outcome_only or 0) :]
    shared = _null_space(own.T * (np.abs(own.T) > _ZERO))  # the directions that the exposure's regression has
    signed = shared.T @ position[:, censored] * block.sides[e]
    signed[np.abs(signed) < _ZERO] = 0
    dropped = _separable(signed)
    flat = unseen @ shared @ _null_space(signed[:, ~dropped])
    if not flat.size + absent.size:
        return None
    return Aside(absent, flat, dropped, _describe(block, e, o, np.c_[flat, absent], int(dropped.sum())))


def _null_space(rows: Float[np.ndarray, "direction row"]) -> Float[np.ndarray, "direction null"]:
    sizes, directions = np.linalg.eigh(rows @ rows.T)
    return directions[:, sizes <= 1e-12 * sizes.max(initial=0)]


def _separable(signed: Float[np.ndarray, "direction row"]) -> Bool[np.ndarray, " row"]:
    """The most rows that one combination of the directions makes positive, while it makes none negative."""
    separable = np.any(signed != 0, axis=0)
    if not separable.any():
        return separable
    unit = signed[:, separable] / np.linalg.norm(signed[:, separable], axis=0)
    _, first, pattern = np.unique(unit.round(7) + 0.0, axis=1, return_index=True, return_inverse=True)
    patterns = unit[:, first].T
    if np.linalg.matrix_rank(patterns, tol=1e-6) < len(patterns):
        from scipy import optimize, sparse  # late, because it is slow to import and seldom needed

        count, size = patterns.shape
        reached = optimize.linprog(  # the largest sum of t, where t <= min(1, patterns @ v)
            np.r_[np.zeros(size), -np.ones(count)],
            A_ub=sparse.hstack([-patterns, sparse.eye(count)]),
            b_ub=np.zeros(count),
            bounds=[(-1e5, 1e5)] * size + [(0, 1)] * count,
        )
        separable[separable] = reached.x[size:][pattern] > 0.5
    return separable


def _involved(block: Block, directions: Directions) -> list[str]:
    moved = block.design.moved_by(directions)
    return list(dict.fromkeys(name for name, hit in zip(block.design.sources[1:], moved[1:], strict=True) if hit))


def _describe(block: Block, e: int, o: int, flat: Directions, n_dropped: int) -> str:
    codes, known = block.exposures[e].codes, block.outcomes.known[o]
    groups = {
        f"nobody with {block.outcomes.columns[o].name!r}": known,
        "no assayed person": known & (codes != UNMEASURED),
        "only censored values": known & (codes == EXACT),
    }
    reasons: list[str] = []
    others = []
    for name in _involved(block, flat):
        if name in block.design.factors:
            factor, found = block.design.factors[name], len(reasons)
            levels, left = np.array(factor.levels), np.ones(len(factor.levels), bool)
            for lack, people in groups.items():
                empty = left & (np.bincount(factor.codes[people], minlength=len(levels)) == 0)
                reasons += [f"{name!r} has {lack} at level {listing(levels[empty])}"] * bool(empty.any())
                left &= ~empty
            if len(reasons) > found:
                continue
        others.append(name)
    if others:
        how = "is constant" if len(others) == 1 else "are constant or collinear"
        reasons.append(f"{listing(others)} {how} among the exact values")
    dropped = f", and {counted(n_dropped, 'censored value')} there add nothing" if n_dropped else ""
    return f"Set aside: {'; '.join(reasons)}. Those coefficients have no estimate{dropped}; the effect has."
