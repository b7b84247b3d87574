"""What is done with incomplete exposures: the likelihood, or a method that Li et al. (2023) compare it with."""

from dataclasses import dataclass, replace
from typing import ClassVar

import jax
import numpy as np

from jaxmr.engine.solution import Status
from jaxmr.exposure import solve
from jaxmr.exposure.blocks.block import Block
from jaxmr.exposure.blocks.filled_in import FilledInBlock
from jaxmr.exposure.blocks.imputation import imputed_problems
from jaxmr.exposure.parameters import split
from jaxmr.inference.pooling import pool
from jaxmr.mr.fitted import Fitted
from jaxmr.mr.models.base import PairModel


@dataclass(frozen=True)
class Method:
    """Maximum likelihood, which takes the data as they were observed."""

    imputes: ClassVar[bool] = False
    is_slow: ClassVar[bool] = False

    name: str

    def block_to_solve(self, observed: Block) -> Block:
        return observed

    def block_to_report(self, observed: Block, solved: Block) -> Block:
        """The one whose people a row counts."""
        return solved

    def finish(self, model: PairModel, fitted: Fitted, observed: Block) -> Fitted:
        return fitted


class FillIn(Method):
    def block_to_solve(self, observed: Block) -> Block:
        return FilledInBlock(observed, self.name)


@dataclass(frozen=True)
class MultipleImputation(Method):
    """Values are drawn from the mid-point fit, and the fits to the completed data are pooled by Rubin's rules."""

    imputes = True
    is_slow = True

    seed: int

    def block_to_solve(self, observed: Block) -> Block:
        return FilledInBlock(observed, "midpoint")

    def block_to_report(self, observed: Block, solved: Block) -> Block:
        return observed

    def finish(self, model: PairModel, fitted: Fitted, observed: Block) -> Fitted:
        midpoints = fitted.solved.linear[0].point
        solved = jax.tree.map(np.array, fitted.without_likelihood_ratios().solved._replace(linear=()))
        solved = solved._replace(df=np.full_like(solved.values, np.nan), loglik=np.full_like(solved.loglik, np.nan))
        output = model.output._replace(linear=False)
        for i in fitted.succeeded:
            problems = imputed_problems(observed, *fitted.pairs.at(i), np.asarray(split(midpoints[i]).w), self.seed)
            with jax.enable_x64():
                each = jax.device_get(solve.solve_batch(problems, model.solver, fitted.model, output))
            solved.status[i] = each.status.max()
            if solved.status[i] == Status.OK:
                solved.values[i], solved.cov[i], solved.df[i] = pool(each.values, each.cov)
                solved.effects[i], solved.effects_cov[i], _ = pool(each.effects, each.effects_cov)
        return replace(fitted, block=observed, solved=solved)


def choose_method(name: str, seed: int) -> Method:
    if name == "multiple_imputation":
        return MultipleImputation(name, seed)
    return Method(name) if name == "mle" else FillIn(name)
