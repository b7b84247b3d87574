"""The compiled kernel of Mendelian randomization with a continuous outcome."""

from functools import partial

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int

from jaxmr.engine.compiled import kernel
from jaxmr.engine.expansion import Expansion, expand_through
from jaxmr.engine.information import factorize
from jaxmr.engine.newton import Newton
from jaxmr.engine.solution import Solution, choose
from jaxmr.exposure import em
from jaxmr.exposure.models import Model
from jaxmr.exposure.parameters import Canonical, Scalar, split, to_restricted
from jaxmr.exposure.problem import (
    Problem,
    batch_axes,
    canonical_loglik,
    expand_canonical,
    expand_exposure,
    with_outcome,
)
from jaxmr.exposure.solved import Maximum, Output, Settings, Solved, conclude, confirm
from jaxmr.exposure.starts import Starts, best_from, best_of, find_starts, project


@kernel("model", "output")
def solve_batch(problems: Problem, settings: Settings, model: Model, output: Output) -> Solved:
    """Solve problems that are stacked along a first axis of all but `n_tiles`."""
    return jax.vmap(lambda problem: _solve(problem, settings, model, output), (batch_axes(problems),))(problems)


def _solve(problem: Problem, settings: Settings, model: Model, output: Output) -> Solved:
    k, free = model.k, _unrestricted(problem, settings.newton)
    if settings.solver == "newton" and k == 1:  # the model is then the unrestricted one
        best = free
    else:
        starts = find_starts(free.point, free.at.information, k, problem.data)
        best = (_by_newton if settings.solver == "newton" else _by_em)(problem, settings, starts, model)
    solved = conclude(model, best, free, output)
    lr = _no_effect(solved.effects[:k], solved.effects_cov[:k, :k], problem.data.n) - solved.overid
    return solved._replace(lr=jnp.maximum(lr, 0))


def _unrestricted(problem: Problem, newton: Newton) -> Maximum:
    """The maximum over all (u, w). It is concave: u has a closed form, and w starts from the exact values."""
    data = problem.data
    found, at_w = newton.climb(partial(expand_exposure, problem=problem), em.regress(problem.exact_gram, data.n_exact))
    u = em.regress(data.gram_all, data.n)
    at = with_outcome(u, at_w, data)
    return Maximum(Solution(jnp.append(u, found.params), at.value, found.status, found.iterations), at, lambda x: x)


def _no_effect(on_outcome: Float[Array, " k"], cov: Float[Array, "k k"], n: Scalar) -> Scalar:
    """Twice the likelihood lost from the unrestricted fit at gamma = 0.

    That only takes G out of the regression of Y, where the likelihood ratio is a function of Wald's statistic.
    """
    return n * jnp.log1p(jnp.sum(solve_triangular(factorize(cov)[0], on_outcome, lower=True) ** 2) / n)


def _start(starts: Starts, i: Int[Array, ""]) -> Canonical:
    """The last entries of u and w are inverse standard deviations, and must stay positive."""
    moved = project(starts, starts.angles[i])
    return Canonical(*(v.at[-1].max(0.1 * v0[-1]) for v, v0 in zip(moved, split(starts.free), strict=True)))


def _expand(x: Float[Array, " restricted"], problem: Problem, model: Model) -> Expansion:
    return expand_through(partial(expand_canonical, problem=problem), model.from_restricted, x)


def _by_newton(problem: Problem, settings: Settings, starts: Starts, model: Model) -> Maximum:
    def run(i: Int[Array, ""]) -> tuple[Solution, Expansion]:
        x = to_restricted(_start(starts, i), model.k)
        return settings.newton.climb(partial(_expand, problem=problem, model=model), x)

    return Maximum(*best_from(run, starts.misfit, starts.free.size - model.k + 1), model.from_restricted)


def _by_em(problem: Problem, settings: Settings, starts: Starts, model: Model) -> Maximum:
    driver, midpoint = settings.em(partial(em.update, k=model.k)), em.midpoint_start(problem, model.k)

    def run(i: Int[Array, ""]) -> Solution:
        return driver.run(canonical_loglik, choose(i == 0, midpoint, _start(starts, i - 1)), problem)

    if model.k == 1:
        best = driver.run(canonical_loglik, midpoint, problem)
    else:
        best = best_of(run, jnp.append(-1.0, starts.misfit), midpoint)
    expand = partial(_expand, problem=problem, model=model)
    return confirm(best, to_restricted(best.params, model.k), expand, model.from_restricted)
