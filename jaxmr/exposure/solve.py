"""The compiled kernel: maximise the likelihood of each pair of a batch, and find its standard errors."""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int

from jaxmr.engine.em import EM
from jaxmr.engine.expansion import Expansion, expand_through
from jaxmr.engine.information import NEAR_MAXIMUM, delta_method, distance_to_maximum, factorize
from jaxmr.engine.newton import Newton
from jaxmr.engine.solution import Solution, Status, choose, first_status
from jaxmr.exposure import em
from jaxmr.exposure.parameters import Scalar, from_restricted, reduced_form, split, to_params, to_restricted
from jaxmr.exposure.problem import Problem, canonical_loglik, expand_exposure, with_outcome
from jaxmr.exposure.starts import Starts, best_of, find_starts, project

SOLVERS: dict[str, type[Newton] | type[EM]] = {"newton": Newton, "em": EM}


class Settings(eqx.Module):
    """How to solve. The numbers are traced, so a new tolerance compiles nothing."""

    solver: str = eqx.field(static=True)
    tolerance: float
    max_iterations: int


class Solved(NamedTuple):
    """A pair's results on the standardised scale. The numbers mean nothing unless `status` is OK."""

    values: Float[Array, "*pair reported"]  # every parameter, or gamma and rho alone
    cov: Float[Array, "*pair reported reported"]
    strength: Float[Array, "*pair"]  # the Wald chi-squared of the instruments' effects on the exposure
    loglik: Float[Array, "*pair"]
    status: Int[Array, "*pair"]
    iterations: Int[Array, "*pair"]


@partial(jax.jit, static_argnames=("k", "every_parameter"))
def solve_batch(problems: Problem, settings: Settings, *, k: int, every_parameter: bool) -> Solved:
    """Solve problems with `k` instrument columns, stacked along a first axis of all but `n_tiles`."""
    axes = Problem(0, 0, 0, None)  # type: ignore[arg-type]
    return jax.vmap(lambda problem: _solve(problem, settings, k, every_parameter), in_axes=(axes,))(problems)


def _solve(problem: Problem, settings: Settings, k: int, every_parameter: bool) -> Solved:
    by_newton = settings.solver == "newton"
    newton = Newton(settings.tolerance, settings.max_iterations) if by_newton else Newton()
    free, at_free = _unrestricted(problem, newton)

    if by_newton and k == 1:  # the model is then the unrestricted one
        found, at, point = free, at_free, split
    else:
        point = partial(from_restricted, k=k)
        starts = find_starts(free.params, at_free.information, problem.data, k)
        found, at = _by_newton(problem, newton, starts, k) if by_newton else _by_em(problem, settings, starts, k)

    def report(x: Float[Array, " param"]) -> Float[Array, " reported"]:
        params = to_params(point(x), k)
        return ravel_pytree(params)[0] if every_parameter else jnp.stack([params.gamma, params.rho])

    values, cov = delta_method(report, found.params, at.information)
    strength = _strength(free.params, at_free, k)
    status = first_status(
        (free.status != Status.OK, free.status),
        (found.status != Status.OK, found.status),
        (~jnp.isfinite(values.sum() + cov.sum() + strength), Status.SINGULAR_INFORMATION),
        otherwise=Status.OK,
    )
    iterations = jnp.where(free.status == Status.OK, found.iterations, free.iterations)
    return Solved(values, cov, strength, found.loglik, status, iterations)


def _unrestricted(problem: Problem, newton: Newton) -> tuple[Solution, Expansion]:
    """The maximum over all (u, w). It is concave: u has a closed form, and w starts from the exact values."""
    data = problem.data
    ridge = 1e-10 * data.n_exact * jnp.eye(len(data.gram_exact))  # for a level that only censored people have
    start = _least_squares(data.gram_exact + problem.slack + ridge, data.n_exact)
    found, at_w = newton.climb(partial(expand_exposure, problem=problem), start)
    u = _least_squares(data.gram_all, data.n)
    at = with_outcome(u, at_w, data)
    return Solution(jnp.append(u, found.params), at.value, found.status, found.iterations), at


def _least_squares(gram: Float[Array, "size size"], n: Scalar) -> Float[Array, " size"]:
    """The coefficients of the standardised residual of the last column, given the others."""
    last = jnp.zeros(len(gram)).at[-1].set(jnp.sqrt(n))
    return solve_triangular(factorize(gram)[0], last, lower=True, trans="T")


def _strength(free: Float[Array, " canonical"], at: Expansion, k: int) -> Scalar:
    effects, cov = delta_method(lambda x: reduced_form(split(x))[1][:k], free, at.information)
    return jnp.sum(solve_triangular(factorize(cov)[0], effects, lower=True) ** 2)


def _expand_restricted(x: Float[Array, " restricted"], problem: Problem, k: int) -> Expansion:
    def expand_canonical(x: Float[Array, " canonical"]) -> Expansion:
        u, w = split(x)
        return with_outcome(u, expand_exposure(w, problem), problem.data)

    return expand_through(expand_canonical, lambda x: jnp.concatenate(from_restricted(x, k)), x)


def _by_newton(problem: Problem, newton: Newton, starts: Starts, k: int) -> tuple[Solution, Expansion]:
    def run(start: Int[Array, ""]) -> Solution:
        x = to_restricted(project(starts, starts.angles[start]), k)
        found, at = newton.climb(partial(_expand_restricted, problem=problem, k=k), x)
        return Solution((found.params, at), found.loglik, found.status, found.iterations)

    x = jnp.zeros(starts.free.size - k + 1)
    best = best_of(run, starts.misfit, (x, Expansion(jnp.zeros(()), x, jnp.diag(x))))
    x, at = best.params
    return Solution(x, best.loglik, best.status, best.iterations), at


def _by_em(problem: Problem, settings: Settings, starts: Starts, k: int) -> tuple[Solution, Expansion]:
    driver = EM(partial(em.update, k=k), settings.tolerance, settings.max_iterations)
    midpoint = em.midpoint_start(problem, k)

    def run(start: Int[Array, ""]) -> Solution:
        further = project(starts, starts.angles[start - 1])
        return driver.run(canonical_loglik, choose(start == 0, midpoint, further), problem)

    if k == 1:
        best = driver.run(canonical_loglik, midpoint, problem)
    else:
        best = best_of(run, jnp.append(-1.0, starts.misfit), midpoint)
    x = to_restricted(best.params, k)
    at = _expand_restricted(x, problem, k)
    status = first_status(
        (best.status != Status.OK, best.status),
        (distance_to_maximum(at) > NEAR_MAXIMUM, Status.NOT_CONVERGED),
        otherwise=Status.OK,
    )
    return Solution(x, best.loglik, status, best.iterations), at
