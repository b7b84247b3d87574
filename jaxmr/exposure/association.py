"""The compiled kernel of linear regression on an incomplete exposure (Lin, Zeng and Couper 2020, appendix A).

It is the likelihood of `model.py` with no confounding. The columns are (G, Z, W, Y, S), where the predictors G are in
the exposure's regression alone and W in the outcome's alone. With t = w_Y / u_Y, that means u_G = -t w_G and
w_W = t u_W. At a fixed t the likelihood is concave. u_Z has a closed form, so Newton climbs in the rest.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float, Int

from jaxmr.engine.compiled import kernel
from jaxmr.engine.expansion import Expansion, expand, expand_through
from jaxmr.engine.information import distance_to_maximum, factorize
from jaxmr.engine.linalg import solve_lower
from jaxmr.engine.solution import Solution
from jaxmr.exposure import em
from jaxmr.exposure.model import normal_term
from jaxmr.exposure.models import Model, Point
from jaxmr.exposure.parameters import Canonical, Scalar
from jaxmr.exposure.problem import Problem, canonical_loglik, each_pair, expand_exposure
from jaxmr.exposure.solved import Maximum, Output, Settings, Solved, conclude, confirm
from jaxmr.exposure.starts import best_from

Free = Float[Array, " free"]  # (w_G, w_Z, u_W, w_Y, w_S, u_Y)


@kernel("model", "output", stored=True, small=True)
def solve_batch(problems: Problem, settings: Settings, model: Model, output: Output) -> Solved:
    def solve(problem: Problem) -> Solved:
        pair = _Pair(problem, model)
        best = pair.by_newton(settings) if settings.solver == "newton" else pair.by_em(settings)
        misfit, best = pair.misfit(best), pair.with_covariates(best) if any(output) else best
        return conclude(model, best, best, output)._replace(overid=misfit)

    return each_pair(solve, problems)


class _Pair:
    def __init__(self, problem: Problem, model: Model) -> None:
        self.problem, k, m = problem, model.k, len(problem.data.gram_exact)
        self.g, self.z, self.own = np.split(np.arange(m - 2), [k, m - 2 - (model.outcome_only or 0)])
        order, p = np.r_[self.z, self.g, self.own, m - 2], len(self.z)
        factor = factorize(problem.data.gram_all[np.ix_(order, order)])[0]
        self.of_z, self.cross, self.left = factor[:p, :p], factor[p:, :p], factor[p:, p:]  # `left` is free of Z

    def w(self, x: Free) -> Float[Array, " column"]:
        return x[:-1].at[self.own].set(x[self.own] * x[-3] / x[-1]) if self.own.size else x[:-1]

    def u_beside_z(self, x: Free) -> Float[Array, " other"]:
        return jnp.concatenate([-x[-3] / x[-1] * x[: len(self.g)], x[self.own], x[-1:]])

    def to_point(self, x: Free, shift: Float[Array, " covariate"] | None = None) -> Point:
        """With u_Z `shift` standard errors from its maximum. Without one it is left at zero, as gamma is free of it."""
        u, k, u_z = self.u_beside_z(x), len(self.g), jnp.zeros(len(self.z))
        if shift is not None:
            u_z = (shift - u @ self.cross) @ solve_lower(self.of_z, np.eye(len(self.z)))
        return jnp.concatenate([u[:k], u_z, u[k:], self.w(x)])

    def outcome_term(self, x: Free) -> Scalar:
        return normal_term(x[-1], self.problem.data.n, jnp.sum((self.u_beside_z(x) @ self.left) ** 2))

    def misfit(self, best: Maximum) -> Scalar:
        """Twice the likelihood that freeing u and w would gain: exactly for u, and by its score for w."""
        x, n, of_outcome = best.found.params, self.problem.data.n, expand(self.outcome_term, best.found.params)
        if self.own.size:
            at = expand_exposure(self.w(x), self.problem)
        else:  # w is then x[:-1], and its derivatives are at hand
            at = jax.tree.map(lambda a, b: (a - b)[(slice(-1),) * a.ndim], best.at, of_outcome)
        free = normal_term(jnp.sqrt(n) / self.left[-1, -1], n, n)
        return jnp.maximum(2 * (free - of_outcome.value), 0) + distance_to_maximum(at) ** 2

    def expand(self, x: Free) -> Expansion:
        outer = partial(expand_exposure, problem=self.problem)
        if self.own.size:
            exposure = expand_through(outer, self.w, x)
        else:
            exposure = jax.tree.map(lambda a: jnp.pad(a, (0, 1)) if a.ndim else a, outer(x[:-1]))
        return exposure + expand(self.outcome_term, x)

    def by_newton(self, settings: Settings) -> Maximum:
        """From the exact values. Everyone's u_G fixes only the product of t and w_G, so where it outweighs what the
        exact values say of both, each sign is tried as well.
        """
        data, k, m = self.problem.data, len(self.g), len(self.problem.data.gram_exact)
        w = self.problem.untruncated(
            em.regress(self.problem.exact_gram, data.n_exact, np.delete(np.arange(m), self.own))
        )
        u = solve_lower(self.left, jnp.zeros(len(self.left)).at[-1].set(jnp.sqrt(data.n)), transposed=True)
        plain = jnp.append(w.at[self.own].set(u[k:-1]), u[-1])
        if not k:
            return Maximum(*settings.newton.climb(self.expand, plain), self.to_point)
        t = w[-2] / u[-1]  # everyone's u_G / t is a second estimate of w_G
        plain = plain.at[:k].set((data.n_exact * w[:k] - data.n * t * u[:k]) / (data.n_exact + data.n * t**2))

        def run(i: Int[Array, ""]) -> tuple[Solution, Expansion]:
            t = (-1.0) ** i * jnp.sqrt(jnp.linalg.norm(u[:k]))
            other = plain.at[:k].set(-u[:k] / t).at[-3].set(t * u[-1])
            return settings.newton.climb(self.expand, jnp.where(i == 0, plain, other))

        by_predictors = jnp.sum((u[:k] @ self.left[:k, :k]) ** 2)
        along = w[:k] @ u[:k] / jnp.linalg.norm(u[:k])
        by_exact = data.n_exact * jnp.maximum(
            *(x**2 / (1 + x**2) for x in (w[-2], along))
        )  # the cost of a change of sign
        doubt = by_predictors > by_exact / 2
        return Maximum(
            *best_from(run, jnp.where(doubt | (np.arange(3) == 0), np.arange(3), jnp.inf), m + 1), self.to_point
        )

    def by_em(self, settings: Settings) -> Maximum:
        m = len(self.problem.data.gram_exact)
        start = Canonical(jnp.zeros(m - 1).at[-1].set(1), jnp.zeros(m).at[-1].set(1))  # the appendix's
        found = settings.em(self._update).run(canonical_loglik, start, self.problem)
        u, w = found.params
        return confirm(found, jnp.append(w.at[self.own].set(u[self.own]), u[-1]), self.expand, self.to_point)

    def _update(self, point: Canonical, problem: Problem) -> Canonical:
        """The M-step is the two regressions. A rotation of their residuals takes S out of the first."""
        gram, m = em.expected_gram(point.w, problem), len(point.w)
        a = em.regress(gram, problem.data.n, np.r_[self.g, self.z, m - 1])
        b = em.regress(gram, problem.data.n, np.r_[self.z, self.own, m - 1, m - 2])
        size = jnp.hypot(a[-1], b[-1])
        return Canonical(((a[-1] * b - b[-1] * a) / size)[:-1], (a[-1] * a + b[-1] * b) / size)

    def with_covariates(self, best: Maximum) -> Maximum:
        """With u_Z among the coordinates again, for the variances of the other parameters."""
        (found, at, _), p = best, len(self.z)
        found = Solution(jnp.pad(found.params, (0, p)), found.loglik, found.status, found.iterations)
        at = Expansion(at.value, jnp.pad(at.gradient, (0, p)), block_diag(at.information, jnp.eye(p)))
        return Maximum(found, at, lambda x: self.to_point(x[:-p], x[-p:]))
