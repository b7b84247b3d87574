"""Solving a block's pairs, batch by batch, and what comes of it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxmr.batch.aside import Aside
from jaxmr.batch.block import Block, Index
from jaxmr.batch.packing import batches
from jaxmr.cohort.codes import UNMEASURED
from jaxmr.engine.solution import Status
from jaxmr.exposure.effects import Effects
from jaxmr.exposure.people import People, sandwiches
from jaxmr.exposure.problem import Problem
from jaxmr.exposure.solve import Settings, Solved, solve_batch

Asides = Mapping[tuple[int, int], Aside]

_SINGULAR = 1e-10  # a sandwich this much smaller than the model's variance has nothing in it


@dataclass(frozen=True)
class Fitted:
    """The results, as NumPy arrays, for exposure `e[i]` of a block with its outcome `o[i]`."""

    block: Block
    asides: Asides
    e: Index
    o: Index
    solved: Solved

    @classmethod
    def join(cls, parts: Sequence["Fitted"]) -> "Fitted":
        e, o, solved = jax.tree.map(lambda *a: np.concatenate(a), *((p.e, p.o, p.solved) for p in parts))
        return replace(parts[0], e=e, o=o, solved=solved)

    def take(self, which: Index) -> "Fitted":
        return replace(self, e=self.e[which], o=self.o[which], solved=jax.tree.map(lambda a: a[which], self.solved))

    @property
    def succeeded(self) -> Index:
        return np.flatnonzero(self.solved.status == Status.OK)

    @property
    def scales(self) -> tuple[Float[np.ndarray, " pair"], Float[np.ndarray, " pair"]]:
        """Of the outcomes and of the exposures. Their ratio turns an effect into the user's units."""
        y, s = (np.array([c.scale for c in columns]) for columns in (self.block.outcomes.columns, self.block.exposures))
        return y[self.o], s[self.e]

    @property
    def gamma(self) -> int:
        """Its place among the reported values."""
        return max(0, self.solved.values.shape[1] - 4)

    def by_instruments(self) -> Iterator[tuple[Index, "Fitted"]]:
        """The pairs in groups with the same number of instruments, each without its inert columns."""
        counts = self.block.n_instruments[self.e]
        for k in np.unique(counts):
            which, used = np.flatnonzero(counts == k), _used(k, self.block.width)
            group = self.take(which)
            effects, cov = group.solved.effects[:, used], group.solved.effects_cov[:, used[:, None], used]
            yield which, replace(group, solved=group.solved._replace(effects=effects, effects_cov=cov))

    @property
    def effects(self) -> Effects:
        return Effects.unpack(np.asarray(self.solved.effects), np.asarray(self.solved.effects_cov))

    def people(self, i: int) -> People:
        block, e, o = self.block, self.e[i], self.o[i]
        exposure, codes = block.exposures[e], block.exposures[e].codes
        if aside := self.asides.get((e, o)):
            codes = codes.copy()
            codes[block.censored[e][aside.dropped]] = UNMEASURED
        columns = block.genotypes[e], block.covariates_on_device, block.outcomes.values[o], exposure.values, codes
        return People(*columns, block.weights * block.outcomes.known[o])


def _used(k: int, width: int) -> Int[np.ndarray, " 2*k+1"]:
    return np.r_[:k, width : width + k, 2 * width]


def solve_pairs(
    block: Block,
    e: Index,
    o: Index,
    asides: Asides,
    settings: Settings,
    size: int,
    *,
    every_parameter: bool = False,
    linear: bool = False,
) -> Iterator[tuple[Index, Fitted, Problem]]:
    """For each batch: its positions in `e` and `o`, its results, and its problems, which the next one overwrites."""
    robust = block.sampling.robust
    for chosen, problems in batches(block, e, o, asides, size):
        with jax.enable_x64():
            found = solve_batch(
                problems, settings, k=block.width, every_parameter=every_parameter, linear=linear or robust
            )
            solved = jax.tree.map(lambda a: np.asarray(a)[: len(chosen)], found)  # noqa: B023
            fitted = Fitted(block, asides, e[chosen], o[chosen], solved)
            fitted = _with_sandwich(fitted) if robust else fitted
        yield chosen, fitted, problems


def _with_sandwich(fitted: Fitted) -> Fitted:
    """It takes one pair at a time, since each has a row for every person."""
    block, solved = fitted.block, jax.tree.map(np.array, fitted.solved)
    for i in fitted.succeeded:
        linear = jax.tree.map(lambda a: a[i], solved.linear)  # noqa: B023
        used = np.ix_(*2 * [_used(block.n_instruments[fitted.e[i]], block.width)])
        least = _SINGULAR * np.linalg.eigvalsh(solved.effects_cov[i][used])[0]
        solved.cov[i], solved.effects_cov[i] = sandwiches(linear, fitted.people(i), block.sampling.clusters)
        if not np.linalg.eigvalsh(solved.effects_cov[i][used])[0] > least:
            solved.status[i] = Status.SINGULAR_INFORMATION
    solved.lr[:] = solved.overid[:] = np.nan
    return replace(fitted, solved=solved)
