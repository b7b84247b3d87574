"""Solving a block's pairs, batch by batch."""

from collections.abc import Iterator
from dataclasses import replace
from operator import itemgetter

import jax
import numpy as np

from jaxmr.batch import binary, packing
from jaxmr.batch.aside import Asides
from jaxmr.batch.block import Block, Index
from jaxmr.batch.fitted import Fitted, effects_used
from jaxmr.batch.packing import Batch
from jaxmr.batch.turns import giving_way
from jaxmr.engine.solution import Status
from jaxmr.errors import DataError
from jaxmr.exposure import association, solve
from jaxmr.exposure.influence import sandwiches
from jaxmr.exposure.models import BINOMIAL
from jaxmr.exposure.solved import Output, Settings, Solved

# As shares of the model's own: the least believable variance of one estimate, and of any combination
_COLLAPSED, _SINGULAR = 0.05, 1e-10


def block_to_solve(block: Block, method: str) -> Block:
    """For the method asked for. Multiple imputation starts from the mid-point."""
    return block if method == "mle" else block.filled_in("midpoint" if method == "multiple_imputation" else method)


def solve_pairs(
    block: Block, e: Index, o: Index, asides: Asides, settings: Settings, output: Output, lanes: int | None = None
) -> Iterator[tuple[Index, Fitted, Batch]]:
    """For each batch: its positions in `e` and `o`, its results, and its problems, which the next one overwrites.

    The pairs are sorted by exposure. Without `lanes`, each is a batch of its own.
    """
    output, is_binary = output._replace(linear=output.linear or block.sampling.robust), block.model.family == BINOMIAL
    solver = binary.solve_binary if is_binary else _solve_continuous
    for chosen, solved, batch in solver(block, e, o, asides, settings, output, lanes):
        fitted = Fitted(
            block, asides, e[chosen], o[chosen], jax.tree.map(lambda a, at=batch.slots: np.asarray(a)[at], solved), {}
        )
        fitted = _with_reasons(fitted) if is_binary else fitted
        yield chosen, _with_sandwich(fitted) if block.sampling.robust else fitted, batch


def _solve_continuous(
    block: Block, e: Index, o: Index, asides: Asides, settings: Settings, output: Output, lanes: int | None
) -> Iterator[tuple[Index, Solved, Batch]]:
    kernel = association.solve_batch if block.model.is_association else solve.solve_batch
    for chosen, batch in packing.batches(block, e, o, asides, lanes or 1, packing.groups_in_batch() if lanes else 1):
        with jax.enable_x64(), giving_way():
            solved = jax.block_until_ready(kernel(batch.problems, settings, block.model, output))
        yield chosen, solved, batch


def _with_reasons(fitted: Fitted) -> Fitted:
    errors, status = {}, np.array(fitted.solved.status)
    for i, (e, o) in enumerate(zip(fitted.e, fitted.o, strict=True)):
        if error := binary.explain(fitted.block, e, o, jax.tree.map(itemgetter(i), fitted.solved)):
            errors[e, o], status[i] = error, Status.NOT_CONVERGED
    return replace(fitted, solved=fitted.solved._replace(status=status), errors=errors)  # type: ignore[arg-type]


def _with_sandwich(fitted: Fitted) -> Fitted:
    """It takes one pair at a time, since each has a row for every person."""
    block, solved, errors = fitted.block, jax.tree.map(np.array, fitted.solved), dict(fitted.errors)
    targets = [solved.cov] if block.model.is_association else [solved.cov, solved.effects_cov]
    for i in fitted.succeeded:
        k = block.n_instruments[fitted.e[i]]
        used = np.ix_(*2 * [np.array([fitted.gamma]) if block.model.is_association else effects_used(k, block.width)])
        errors_by_model = np.sqrt(np.diagonal(targets[-1][i][used]))
        with jax.enable_x64():
            linear = jax.tree.map(itemgetter(i), solved.linear)
            found = sandwiches(linear, fitted.people(i), block.sampling.clusters, block.model.family)
        for target, cov in zip(targets, found, strict=True):
            target[i] = cov
        ratios = targets[-1][i][used] / np.outer(errors_by_model, errors_by_model)
        if not (np.diagonal(ratios).min() > _COLLAPSED and np.linalg.eigvalsh(ratios)[0] > _SINGULAR):
            solved.status[i] = Status.SINGULAR_INFORMATION
            errors[fitted.e[i], fitted.o[i]] = DataError(
                "The sandwich gives almost no variance, as it does when a few cases, carriers or clusters decide the "
                "estimate. Drop a rare variant or this pair, or use smaller clusters.",
                "sandwich_collapsed",
            )
    nothing = np.full(len(fitted.e), np.nan)
    return replace(fitted, solved=solved._replace(lr=nothing, overid=nothing), errors=errors)
