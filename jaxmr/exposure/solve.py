"""The compiled kernel of Mendelian randomization with a continuous outcome."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmr.engine.compiled import kernel
from jaxmr.engine.expansion import Expansion, expand_through, side_by_side
from jaxmr.engine.information import eliminate, factorize
from jaxmr.engine.linalg import solve_lower
from jaxmr.engine.newton import Newton
from jaxmr.engine.solution import Solution, choose
from jaxmr.exposure import em
from jaxmr.exposure.models import Model
from jaxmr.exposure.parameters import Canonical, Scalar, split, to_restricted
from jaxmr.exposure.problem import (
    Problem,
    canonical_loglik,
    each_pair,
    expand_canonical,
    expand_exposure,
    expand_normal,
)
from jaxmr.exposure.solved import Maximum, Output, Settings, Solved, conclude, confirm
from jaxmr.exposure.starts import Starts, best_from, best_of, find_starts, project


@kernel("model", "output", stored=True, small=True)
def solve_batch(problems: Problem, settings: Settings, model: Model, output: Output) -> Solved:
    return each_pair(lambda problem: _solve(problem, settings, model, output), problems)


def _solve(problem: Problem, settings: Settings, model: Model, output: Output) -> Solved:
    k, unrestricted = model.k, settings.solver == "newton" and model.k == 1  # one instrument restricts nothing
    free = _unrestricted(problem, settings.newton, k if unrestricted and not any(output) else None)
    if unrestricted:
        best = free
    else:
        starts = find_starts(free.point, free.at.information, k, problem.data)
        best = (_by_newton if settings.solver == "newton" else _by_em)(problem, settings, starts, model)
    solved = conclude(model, best, free, output)
    lr = _no_effect(solved.effects[:k], solved.effects_cov[:k, :k], problem.data.n) - solved.overid
    return solved._replace(lr=jnp.maximum(lr, 0))


def _unrestricted(problem: Problem, newton: Newton, only: int | None) -> Maximum:
    """The maximum over all (u, w). It is concave: u has a closed form, and w starts from the exact values.

    With `only`, a number of instruments, the covariates are profiled out: no column of a scan depends on them.
    """
    data, gram = problem.data, problem.data.gram_all
    start = problem.untruncated(em.regress(problem.exact_gram, data.n_exact))
    found, at_w = newton.climb(partial(expand_exposure, problem=problem), start)
    w = found.params
    if only is not None:
        kept = np.r_[:only, len(w) - 2, len(w) - 1]
        w, gram = w[kept], eliminate(gram, kept[:-1])
        at_w = Expansion(at_w.value, at_w.gradient[kept], eliminate(at_w.information, kept))
    u = em.regress(gram, data.n)
    at = side_by_side(expand_normal(u, data.n, gram), at_w)
    return Maximum(Solution(jnp.append(u, w), at.value, found.status, found.iterations), at, lambda x: x)


def _no_effect(on_outcome: Float[Array, " k"], cov: Float[Array, "k k"], n: Scalar) -> Scalar:
    """Twice the likelihood lost from the unrestricted fit at gamma = 0.

    That only takes G out of the regression of Y, where the likelihood ratio is a function of Wald's statistic.
    """
    return n * jnp.log1p(jnp.sum(solve_lower(factorize(cov)[0], on_outcome) ** 2) / n)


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
