import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmr.engine import check_derivatives

Y = np.random.default_rng(0).normal(1, 2, 500)


def normal(params, y):
    return jax.scipy.stats.norm.logpdf(y, params["mean"], params["sd"]).sum()


@pytest.mark.parametrize("unit", [1e-8, 1.0, 1e8])
def test_right_derivatives_pass_in_any_units(unit):
    check = check_derivatives(normal, {"mean": 0.0, "sd": 2.5 * unit}, Y * unit)
    assert check.ok
    assert max(check.gradient_error, check.information_error) < 1e-7


def test_a_linear_or_unused_parameter_passes():
    assert check_derivatives(lambda x, _: 3 * x[0] - x[1] ** 2, np.array([1.0, 2.0, 0.5]))


def test_a_wrong_custom_derivative_is_found_and_named():
    @jax.custom_jvp
    def square(x):
        return x**2

    square.defjvps(lambda dx, _, x: 2.001 * x * dx)
    check = check_derivatives(lambda p, _: -(p["a"] ** 2).sum() - square(p["b"]), {"a": np.ones(2), "b": 1.0})
    assert not check
    assert check.worst == "params['b']"


def test_nan_leaking_through_where_is_found():
    check = check_derivatives(lambda x, _: jnp.where(x > 0, jnp.sqrt(x), -(x**2)), -1.0)
    assert check.gradient_error == np.inf


def test_hand_derived_information_is_checked():
    params = {"mean": Y.mean(), "sd": Y.std()}
    information = np.diag([500, 1000]) / Y.var()
    assert check_derivatives(normal, params, Y, gradient={"mean": 0, "sd": 0}, information=information)
    assert not check_derivatives(normal, params, Y, information=information * 1.0001)
    with pytest.raises(ValueError, match="2 parameters"):
        check_derivatives(normal, params, Y, information=np.eye(3))
