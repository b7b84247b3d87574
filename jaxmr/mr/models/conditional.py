"""A binary outcome's conditional odds ratio, from the joint likelihood of `exposure.logistic`."""

from collections.abc import Iterator
from dataclasses import dataclass
from operator import itemgetter
from typing import NamedTuple

import jax

from jaxmr.cohort.cohort import Cohort
from jaxmr.cohort.columns import Outcome
from jaxmr.exposure.blocks.block import Block
from jaxmr.exposure.blocks.packing import Batch
from jaxmr.exposure.logistic import batches, failures
from jaxmr.exposure.models import BINOMIAL, Model
from jaxmr.exposure.solved import Solved
from jaxmr.mr.fitted import Fitted
from jaxmr.mr.models.base import PairModel, Work


class _Cases(NamedTuple):
    residual: Outcome  # this likelihood takes the zeros and ones themselves


@dataclass(frozen=True)
class ConditionalLogistic(PairModel):
    likelihood = BINOMIAL
    is_slow = True

    def read_outcome(self, cohort: Cohort, name: str) -> _Cases:
        return _Cases(cohort.binary_outcome(name))

    def check(self, block: Block, e: int, o: int) -> None:
        failures.check_cases(block, e, o)

    def solve(self, work: Work) -> Fitted:
        fitted = super().solve(work)
        for i, pair in enumerate(fitted.pairs.each()):
            if error := failures.explain(fitted.block, *pair, jax.tree.map(itemgetter(i), fitted.solved)):
                fitted.fail(i, error)
        return fitted

    def _solve_batches(self, work: Work, model: Model) -> Iterator[tuple[Batch, Solved]]:
        return batches.solve_pairs(work.block, work.pairs, work.set_aside, self.solver, model, self.output)
