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
from jaxmr.engine.expansion import Expansion
from jaxmr.engine.information import NEAR_MAXIMUM, delta_method, distance_to_maximum, factorize, influence_directions
from jaxmr.engine.newton import Newton
from jaxmr.engine.solution import Solution, Status, choose, first_status
from jaxmr.exposure import em
from jaxmr.exposure.parameters import Scalar, from_restricted, instrument_effects, split, to_params, to_restricted
from jaxmr.exposure.problem import BATCHED, Problem, canonical_loglik, expand_exposure, expand_restricted, with_outcome
from jaxmr.exposure.starts import Starts, best_of, find_starts, project

SOLVERS: dict[str, type[Newton] | type[EM]] = {"newton": Newton, "em": EM}


class Settings(eqx.Module):
    """How to solve. The numbers are traced, so a new tolerance compiles nothing."""

    solver: str = eqx.field(static=True)
    tolerance: float
    max_iterations: int


class Linear(NamedTuple):
    """A person's score at `point`, along these directions, is their influence on some estimates."""

    point: Float[Array, "*pair canonical"]
    directions: Float[Array, "*pair out canonical"]


class Solved(NamedTuple):
    """A pair's results on the standardised scale. The numbers mean nothing unless `status` is OK."""

    values: Float[Array, "*pair reported"]  # every parameter, or gamma and rho alone
    cov: Float[Array, "*pair reported reported"]
    effects: Float[Array, "*pair effect"]  # `instrument_effects`, in the unrestricted fit
    effects_cov: Float[Array, "*pair effect effect"]
    loglik: Float[Array, "*pair"]
    lr: Float[Array, "*pair"]  # the likelihood-ratio statistic of no effect
    overid: Float[Array, "*pair"]  # and that of the model against the unrestricted one
    status: Int[Array, "*pair"]
    iterations: Int[Array, "*pair"]
    linear: tuple[Linear, Linear] | None  # for `values` and for `effects`, if asked for


@partial(jax.jit, static_argnames=("k", "every_parameter", "linear"))
def solve_batch(
    problems: Problem, settings: Settings, *, k: int, every_parameter: bool = False, linear: bool = False
) -> Solved:
    """Solve problems with `k` instrument columns, stacked along a first axis of all but `n_tiles`."""
    return jax.vmap(lambda problem: _solve(problem, settings, k, every_parameter, linear), (BATCHED,))(problems)


def _solve(problem: Problem, settings: Settings, k: int, every_parameter: bool, linear: bool) -> Solved:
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

    def free_effects(x: Float[Array, " canonical"]) -> Float[Array, " effect"]:
        return instrument_effects(split(x), k)

    values, cov = delta_method(report, found.params, at.information)
    effects, effects_cov = delta_method(free_effects, free.params, at_free.information)
    overid = jnp.maximum(2 * (free.loglik - found.loglik), 0)
    lr = jnp.maximum(_no_effect(effects[:k], effects_cov[:k, :k], problem.data.n) - overid, 0)
    status = first_status(
        (free.status != Status.OK, free.status),
        (found.status != Status.OK, found.status),
        (~jnp.isfinite(values.sum() + cov.sum() + effects_cov.sum()), Status.SINGULAR_INFORMATION),
        otherwise=Status.OK,
    )
    iterations = jnp.where(free.status == Status.OK, found.iterations, free.iterations)
    solved = Solved(values, cov, effects, effects_cov, found.loglik, lr, overid, status, iterations, None)
    if not linear:
        return solved
    best, carry = jax.linearize(lambda x: jnp.concatenate(point(x)), found.params)
    of_values = Linear(best, jax.vmap(carry)(influence_directions(report, found.params, at.information)))
    of_effects = Linear(free.params, influence_directions(free_effects, free.params, at_free.information))
    return solved._replace(linear=(of_values, of_effects))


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


def _no_effect(on_outcome: Float[Array, " k"], cov: Float[Array, "k k"], n: Scalar) -> Scalar:
    """Twice the likelihood lost from the unrestricted fit at gamma = 0.

    That only takes G out of the regression of Y, where the likelihood ratio is a function of Wald's statistic.
    """
    return n * jnp.log1p(jnp.sum(solve_triangular(factorize(cov)[0], on_outcome, lower=True) ** 2) / n)


def _by_newton(problem: Problem, newton: Newton, starts: Starts, k: int) -> tuple[Solution, Expansion]:
    def run(start: Int[Array, ""]) -> Solution:
        x = to_restricted(project(starts, starts.angles[start]), k)
        found, at = newton.climb(partial(expand_restricted, problem=problem, k=k), x)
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
    at = expand_restricted(x, problem, k)
    status = first_status(
        (best.status != Status.OK, best.status),
        (distance_to_maximum(at) > NEAR_MAXIMUM, Status.NOT_CONVERGED),
        otherwise=Status.OK,
    )
    return Solution(x, best.loglik, status, best.iterations), at
