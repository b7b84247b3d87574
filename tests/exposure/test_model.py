import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.flatten_util import ravel_pytree

from jaxmr.engine import check_derivatives, maximize, observed_information
from jaxmr.exposure import Params, loglik, summarize
from jaxmr.exposure.louis import louis_information
from jaxmr.exposure.parameters import from_restricted, to_canonical, to_params, to_restricted
from tests.helpers import arrays, assert_same, cohort, fit, row_loglik

TWO = ("G1", "G2")
information = jax.jit(observed_information, static_argnums=0)


def random_params(seed):
    rng = np.random.default_rng(seed)
    alpha, beta = rng.normal(0, 0.3, 6) * [1, 1, 1, 1, 1, 0.05], rng.normal(0, 0.3, 4) * [1, 1, 1, 0.05]
    return Params(alpha, beta, rng.normal(), rng.uniform(0.5, 2), rng.uniform(0.5, 2), rng.uniform(-0.8, 0.8))


def data_of(y, s, code, g, z):
    return summarize(outcome=y, exposure=s, censoring=code, instruments=g, covariates=z[..., 1:])


@jax.jit
def by_person(params, rows):
    return jax.vmap(lambda *row: loglik(params, data_of(*row)))(*rows)


@given(seed=st.integers(0, 10**6))
def test_the_likelihood_is_the_papers_for_each_person_and_in_sum(seed):
    rows, params = arrays(cohort(seed, n=60), TWO), random_params(seed)
    with jax.enable_x64():
        expected = row_loglik(np.asarray(ravel_pytree(params)[0]), *rows)
        np.testing.assert_allclose(by_person(params, rows), expected, rtol=1e-10)
        assert float(loglik(params, data_of(*rows))) == pytest.approx(expected.sum(), rel=1e-11)


@given(seed=st.integers(0, 10**6))
def test_the_coordinates_invert_each_other(seed):
    with jax.enable_x64():
        params = random_params(seed)
        back = to_params(from_restricted(to_restricted(to_canonical(params), 2), 2), 2, params.gamma)
        np.testing.assert_allclose(ravel_pytree(back)[0], ravel_pytree(params)[0], rtol=1e-9, atol=1e-12)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("kind", [0, 1, 2, 3], ids=["exact", "below", "above", "unmeasured"])
def test_louis_autodiff_and_finite_differences_agree_for_each_kind_of_observation(kind):
    table = cohort()
    data, params = data_of(*arrays(table[table.Type == kind][:25], TWO)), random_params(kind)
    autodiff, louis = information(loglik, params, data), louis_information(params, data)
    np.testing.assert_allclose(louis, autodiff, atol=1e-11 * np.abs(autodiff).max(), rtol=0)
    assert check_derivatives(loglik, params, data, tolerance=1e-5)
    assert check_derivatives(loglik, params, data, information=louis, tolerance=1e-5)


@given(seed=st.integers(0, 10**6))
def test_louis_equals_autodiff_away_from_the_maximum(seed):
    with jax.enable_x64():
        data, params = data_of(*arrays(cohort(seed, n=25), TWO)), random_params(seed)
        autodiff = information(loglik, params, data)
        np.testing.assert_allclose(louis_information(params, data), autodiff, atol=1e-10 * np.abs(autodiff).max())


@pytest.mark.parametrize("instruments", [["G1"], ["G1", "G2", "G3"]])
def test_a_fits_information_is_on_the_users_scale(instruments):
    table = cohort()
    result = fit(table, instruments=instruments)
    autodiff = result.information()
    assert list(autodiff.index) == list(autodiff.columns) == list(result.params.index)
    scale = np.sqrt(np.outer(np.diag(autodiff), np.diag(autodiff)))
    np.testing.assert_allclose(result.information("louis") / scale, autodiff / scale, atol=1e-10)
    np.testing.assert_allclose(result.information("finite_difference") / scale, autodiff / scale, atol=1e-6)
    np.testing.assert_allclose(np.linalg.inv(autodiff), result.cov, rtol=1e-6, atol=1e-12)

    theta, step = (
        result.params.estimate.to_numpy(),
        np.random.default_rng(0).normal(size=len(scale)) / np.diag(scale) ** 0.5,
    )
    values = [row_loglik(theta + t * step, *arrays(table, instruments)).sum() for t in (-0.01, 0, 0.01)]
    assert values[1] == pytest.approx(result.loglik, abs=1e-8)
    assert -np.diff(values, 2)[0] / 0.01**2 == pytest.approx(step @ autodiff.to_numpy() @ step, rel=1e-5)
    with pytest.raises(ValueError, match="'louis'"):
        result.information("lewis")


def test_the_engine_maximises_the_public_likelihood():
    table = cohort()
    with jax.enable_x64():
        data = data_of(*arrays(table))
    found = maximize(loglik, Params(np.full(5, 0.01), np.zeros(4), 0.0, 1.0, 1.0, 0.0), data)
    assert (found.params.gamma, found.se.gamma) == pytest.approx((fit(table).estimate, fit(table).se), rel=1e-7)


@pytest.mark.usefixtures("x64")
def test_an_unmeasured_nan_leaves_the_gradient_finite_and_an_unknown_code_does_not():
    params = Params(jnp.ones(2), jnp.ones(1), 0.1, 1.0, 1.0, 0.1)
    rows = {"outcome": [1.0, 2], "exposure": [jnp.nan, 1], "instruments": [0.0, 1]}
    assert np.isfinite(ravel_pytree(jax.grad(loglik)(params, summarize(censoring=[3, 0], **rows)))[0]).all()
    assert np.isnan(loglik(params, summarize(censoring=[3, 7], **rows)))


def test_with_complete_data_one_instrument_gives_two_stage_least_squares():
    table = cohort(kinds=[0])
    y, s, _, g, z = arrays(table)
    x = np.c_[g, z]
    first = np.linalg.lstsq(x, s)[0]
    fitted = np.c_[x @ first, z]
    second = np.linalg.lstsq(fitted, y)[0]
    variance = np.mean((y - np.c_[s, z] @ second) ** 2)
    result = fit(table)
    assert result.estimate == pytest.approx(second[0], rel=1e-10)
    assert result.se**2 == pytest.approx(variance * np.linalg.inv(fitted.T @ fitted)[0, 0], rel=1e-9)
    assert result.f_stat == pytest.approx(first[0] ** 2 / np.mean((s - x @ first) ** 2) / np.linalg.inv(x.T @ x)[0, 0])
    assert_same(result, fit(table, assay=None))
