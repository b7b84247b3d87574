import jax
import numpy as np
import pytest
from scipy import special, stats

from jaxmr import engine
from jaxmr.engine import compiled


def test_the_public_functions_give_doubles_without_enable_x64():
    x = np.array([-30.1, 0.3, 5.7])
    np.testing.assert_allclose(engine.log_cdf(x), special.log_ndtr(x), rtol=1e-12)
    np.testing.assert_allclose(engine.mills_ratio(0.3), stats.norm.pdf(0.3) / stats.norm.cdf(0.3), rtol=1e-12)
    np.testing.assert_allclose(engine.log_box([-np.inf], [0.3], [[1.0]]), special.log_ndtr(0.3), rtol=1e-12)
    np.testing.assert_allclose(engine.observed_information(lambda a, _: -(a**4), 1.1), [[12 * 1.1**2]], rtol=1e-14)
    np.testing.assert_allclose(engine.Quadrature().logistic_mean(x, 0 * x), special.expit(x), rtol=1e-12)
    assert engine.Quadrature().below(0.3)[0].dtype == np.float64
    assert not jax.config.jax_enable_x64


def test_the_callers_own_transforms_keep_their_precision():
    shifted = jax.jit(lambda x: engine.log_cdf(x) + engine.log_cdf(0.0))(0.3)
    slope = jax.grad(engine.log_cdf)(0.3)
    assert (shifted.dtype, slope.dtype) == (np.float32, np.float32)
    assert (shifted, slope) == pytest.approx((special.log_ndtr(0.3) - np.log(2), float(engine.mills_ratio(0.3))))


def test_an_option_that_xla_rejects_does_not_take_the_others_with_it(monkeypatch):
    accepted = compiled.compiler_options(small=True)
    monkeypatch.setitem(compiled._QUICK, "xla_no_such_option", True)
    assert compiled.compiler_options(small=True) == accepted
    assert "xla_disable_hlo_passes" in accepted
