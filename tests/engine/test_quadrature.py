import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxmr.engine import Quadrature, check_derivatives, log_cdf

pytestmark = pytest.mark.usefixtures("x64")


def exact(a, c, limit):
    """log of the integral of phi(z) expit(a + c z) up to the limit."""
    top = min(limit, 25)

    def integrand(z):
        return mpmath.npdf(z) / (1 + mpmath.exp(-a - c * z))

    breaks = sorted({*np.arange(-25, top, 2.5), top - 0.3, top, *([-a / c] if c and -25 < -a / c < top else [])})
    scale = max(map(integrand, breaks))
    return float(mpmath.log(scale * mpmath.quad(lambda z: integrand(z) / scale, breaks, method="gauss-legendre")))


def found(a, c, limit):
    with jax.enable_x64():
        rule, (a, c, row) = Quadrature(c), jnp.array([[a], [c], [limit]], float)
        if np.isinf(limit):
            return float(jnp.log(rule.logistic_mean(a, c))[0])
        return float((log_cdf(row) + jnp.log(rule.logistic_mean(a, c, row)))[0])


@pytest.mark.parametrize("c", [0.75, -1.5, 4, -4, 8])
@pytest.mark.parametrize("limit", [-8, -2, 0.5, 3, 8, np.inf])
def test_each_rule_is_accurate_at_its_steepest(c, limit):
    for a in (-30, -c * c / 2, -c * min(limit, 0) + 0.3, 3):
        assert found(a, c, limit) == pytest.approx(exact(a, c, limit), abs=1e-8)


@given(st.floats(-20, 20), st.floats(-4, 4), st.floats(-8, 8) | st.just(np.inf))
def test_any_integral_is_accurate(a, c, limit):
    assert found(a, c, limit) == pytest.approx(exact(a, c, limit), abs=1e-8)


@pytest.mark.parametrize("truncated", [False, True])
def test_the_derivatives_are_those_of_the_integral(truncated):
    def loglik(x, _):
        return jnp.log(Quadrature(4).logistic_mean(x[:1], x[1:2], x[2:] if truncated else None))[0] - x @ x

    assert check_derivatives(loglik, np.array([-1.0, 1.7, 0.4]), None)


def test_the_nodes_suit_other_functions():
    points, weights = Quadrature(1).below(jnp.array([-30.0, 0.0, 30.0]))
    np.testing.assert_allclose((weights * points).sum(axis=0), [-30.0332597, -np.sqrt(2 / np.pi), 0], atol=1e-7)
    points, weights = Quadrature(0).whole_line()
    assert weights @ points**4 == pytest.approx(3)


def test_a_gentler_slope_has_fewer_nodes_and_too_steep_a_one_has_none():
    assert len(Quadrature(0.3).whole_line()[0]) < len(Quadrature(3).whole_line()[0]) / 5
    with pytest.raises(ValueError, match="steepest is 8"):
        Quadrature(8.5)
