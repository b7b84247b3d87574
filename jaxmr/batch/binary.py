"""Pairs with a binary outcome: packing them, choosing their nodes, and saying why one fails."""

from collections.abc import Iterator
from functools import lru_cache
from itertools import groupby
from operator import itemgetter

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxmr.batch.aside import Aside, Asides
from jaxmr.batch.block import Block, Index
from jaxmr.batch.packing import Batch, binary_pairs_in_batch
from jaxmr.cohort.codes import ABOVE, BELOW, UNMEASURED
from jaxmr.engine.quadrature import STEEPEST, Quadrature
from jaxmr.engine.solution import Status
from jaxmr.errors import DataError, listing
from jaxmr.exposure.logistic.problem import KINDS, Problem, Tiles
from jaxmr.exposure.logistic.solve import solve_batch
from jaxmr.exposure.solved import Output, Settings, Solved

_TILE = 256
_CERTAIN = 10  # a column that moves the log odds this far, in a fit that failed, separates cases from controls


def solve_binary(
    block: Block, e: Index, o: Index, asides: Asides, settings: Settings, output: Output, lanes: int | None
) -> Iterator[tuple[Index, Solved, Batch]]:
    """A pair gets the nodes that its start suggests, and is solved again with more if its slope needs them."""

    def solve(packer: _Packer, chosen: Index, rule: Quadrature, size: int) -> Iterator[tuple[Index, Solved, Batch]]:
        problems = packer.pack(np.resize(o[chosen], size), rule)
        with jax.enable_x64():
            solved = jax.device_get(solve_batch(problems, settings, block.model, output))
        needed = np.where(solved.slope <= STEEPEST, solved.slope, np.where(solved.status == Status.OK, STEEPEST, 0))
        if needed.max() <= rule.slope:
            yield chosen, solved, Batch(problems, size, np.arange(len(chosen)))
            return
        for i, slope in zip(chosen, needed, strict=False):
            yield from solve(packer, np.array([i]), Quadrature(max(slope, rule.slope)), 1)

    def kind(i: int) -> tuple[int, int, float]:
        """Pairs of one kind can share a batch."""
        pair = int(e[i]), int(o[i])
        return pair[0], pair[1] if pair in asides else -1, Quadrature(_guess_slope(block, *pair)).slope

    size = binary_pairs_in_batch() if lanes else 1
    packer_of = lru_cache(1)(lambda exposure, own: _Packer(block, exposure, asides.get((exposure, own))))
    for (exposure, own, slope), group in groupby(sorted((kind(i), i) for i in range(len(e))), itemgetter(0)):
        alike = np.array([i for _, i in group])
        for start in range(0, len(alike), size):
            yield from solve(packer_of(exposure, own), alike[start : start + size], Quadrature(slope), size)


def _guess_slope(block: Block, e: int, o: int) -> float:
    """From the gap between cases and controls in the exact values, with a margin. Censoring narrows that gap."""
    gram, (_, n_exact, below, above, _) = block.gram_exact[e, o], block.counts[e, o]
    factor = np.linalg.cholesky(gram + 1e-9 * gram.trace() * np.eye(len(gram)))
    gap, sd = factor[-1, -2] / factor[-2, -2], factor[-1, -1] / np.sqrt(block.totals[e, o, 1])
    return min(float(abs(gap) / sd * (1.15 + (below + above) / (n_exact + below + above))), STEEPEST / 2)


class _Packer:
    """One exposure's people, sorted by kind."""

    def __init__(self, block: Block, e: int, aside: Aside | None) -> None:
        self._block, self._e, self._aside = block, e, aside
        codes = block.codes(e, aside)
        groups = [np.flatnonzero(np.where(codes == ABOVE, BELOW, codes) == kind) for kind in KINDS]
        self._bounds = np.cumsum([0, *(-(-len(group) // _TILE) for group in groups)], dtype=np.int32)
        room = 1 << (len(codes) // _TILE + len(KINDS)).bit_length()  # a power of 2, so that few shapes are compiled
        self._people, self._used = np.zeros((room, _TILE), np.intp), np.zeros((room, _TILE))
        for group, start in zip(groups, self._bounds * _TILE, strict=False):
            self._people.flat[start : start + len(group)], self._used.flat[start : start + len(group)] = group, 1
        d = np.vstack([block.genotypes[e], block.design.basis, block.exposures[e].values * (codes != UNMEASURED)])
        with jax.enable_x64():
            self._values = jax.device_put(np.ascontiguousarray(d[:, self._people].swapaxes(0, 1)))
        self._side = np.where(codes[self._people] == ABOVE, -1.0, 1.0)

    def pack(self, o: Index, rule: Quadrature) -> Problem:
        block, outcomes = self._block, self._block.outcomes
        weight = (block.weights * block.known(self._e, o))[:, self._people] * self._used
        tiles = Tiles(self._values, self._side, outcomes.values[o][:, self._people], weight)  # type: ignore[arg-type]
        slack, start = map(np.array, zip(*map(self._slack_and_start, o), strict=True))
        exact = block.totals[self._e, o, 1], _without_outcome(block.gram_exact[self._e, o])
        return Problem(tiles, self._bounds, *exact, slack, start, rule)  # type: ignore[arg-type]

    def _slack_and_start(
        self, o: int
    ) -> tuple[Float[np.ndarray, "canonical canonical"], Float[np.ndarray, " canonical"]]:
        """The start is the exact values' regression, and the log odds of a case."""
        block, z, (n, n_exact) = self._block, self._block.covariates, self._block.totals[self._e, o]
        m, inert = z.stop + 1, np.arange(block.n_instruments[self._e], block.width)
        slack, start = np.zeros((2, m, 2, m)), np.zeros((2, m))
        slack[0, inert, 0, inert] = slack[1, inert, 1, inert] = n
        if aside := self._aside:
            slack[0, z, 0, z], slack[1, z, 1, z] = n * aside.absent @ aside.absent.T, n * aside.flat @ aside.flat.T
        gram = _without_outcome(block.gram_exact[self._e, o]) + slack[1, :, 1]
        used: Int[np.ndarray, " column"] = np.r_[: z.stop - (block.design.outcome_only or 0), m - 1]
        factor = np.linalg.cholesky(gram[np.ix_(used, used)] + 1e-10 * n_exact * np.eye(len(used)))
        start[1, used] = np.linalg.inv(factor)[-1] * np.sqrt(n_exact)
        cases = block.gram_all[self._e, o, z.start, -1]
        start[0, z.start] = np.log(cases / (n - cases))
        return slack.reshape(2 * m, 2 * m), start.ravel()


def _without_outcome(grams: Float[np.ndarray, "*pair column column"]) -> Float[np.ndarray, "*pair column-1 column-1"]:
    return np.delete(np.delete(grams, -2, -1), -2, -2)


def check_cases(block: Block, e: int, o: int) -> None:
    """Raise unless the exact values include a case and a control."""
    outcome, exposure = block.outcomes.columns[o], block.exposures[e]
    cases, n_exact = block.gram_exact[e, o, block.width, -2], block.totals[e, o, 1]
    if block.counts[e, o, 1] and not 1e-9 < cases / n_exact < 1 - 1e-9:
        raise DataError(
            f"There are no {'cases' if cases < n_exact / 2 else 'controls'} of {outcome.name!r} among the "
            f"{block.counts[e, o, 1]:,} people with an exact value of {exposure.name!r}. Drop this pair.",
            "no_cases",
        )


def explain(block: Block, e: int, o: int, solved: Solved) -> DataError | None:
    """For one pair's results: separation, or a slope beyond the quadrature's reach."""
    if solved.status != Status.OK:
        u, design, k = solved.last[: len(solved.last) // 2], block.design, block.n_instruments[e]
        columns = np.vstack([block.genotypes[e, :k], np.linalg.solve(design.to_user.T, design.basis)])
        swing = np.r_[u[:k], design.to_user @ u[block.covariates]] * np.ptp(columns, axis=1)
        names = [*(column.name for column in block.instruments[e]), *design.sources, block.exposures[e].name]
        swing = np.abs(np.append(swing, u[-1] * np.ptp(block.exposures[e].values)))
        if culprits := [name for name, size in zip(names, swing, strict=True) if size > max(_CERTAIN, swing.max() / 4)]:
            return DataError(
                f"Some values of {listing(dict.fromkeys(culprits))} go with only cases or only controls of "
                f"{block.outcomes.columns[o].name!r}, so an odds ratio is infinite. Merge levels, drop the column, "
                "or leave this outcome blank in such a level.",
                "separation",
            )
    if solved.slope > STEEPEST:
        return DataError(
            f"The log odds of {block.outcomes.columns[o].name!r} change by {float(solved.slope):.1f} for a standard "
            f"deviation of {block.exposures[e].name!r}; the integrals are accurate up to {STEEPEST:g}. Is the outcome "
            "defined from the exposure?",
            "beyond_quadrature",
        )
    return None
