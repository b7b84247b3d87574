import pickle

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxmr.results.pvalues import format_pvalue, qvalues, wald
from tests.helpers import cohort, fit


@pytest.mark.parametrize("z", [0, 0.1, -2, 9, 38, -50, 1e4])
def test_a_tiny_p_is_not_lost(z):
    p, test = mpmath.erfc(abs(mpmath.mpf(z)) / mpmath.sqrt(2)), wald(np.array([z]), np.ones(1))
    assert test["neglog10p"][0] == pytest.approx(float(-mpmath.log10(p)), rel=1e-12)
    assert test["pvalue"][0] == pytest.approx(float(p), rel=1e-12, abs=1e-308)
    assert float(mpmath.mpf(format_pvalue(test["neglog10p"][0])) / p) == pytest.approx(1, rel=0.005)


@given(st.lists(st.floats(0, 1) | st.just(np.nan), max_size=30))
def test_q_values_are_benjamini_and_hochbergs_among_the_fitted(pvalues):
    p = np.array(pvalues)
    q, fitted = qvalues(p), ~np.isnan(p)
    assert np.isnan(q[~fitted]).all()
    np.testing.assert_allclose(q[fitted], stats.false_discovery_control(p[fitted]), rtol=1e-12, atol=1e-300)


def test_a_fit_prints_its_result():
    result = fit(cohort())
    assert f"{result.estimate:.6g}" in repr(result)
    assert f"{result.n_below} below" in repr(result)
    assert "weak" not in repr(result)
    assert all(name in repr(result.summary()) for name in result.params.index)
    assert "weak" in repr(fit(cohort().assign(G1=np.arange(600) % 2)))


def test_names_stay_text_in_a_notebook():
    table = cohort().rename(columns={"S": "<script>", "age": "<img>", "G1": "<a>"})
    page = fit(table, exposure="<script>", covariates=["pc", "sex", "<img>"], instruments="<a>")._repr_html_()
    for tag in ("script", "img", "a"):
        assert f"<{tag}>" not in page
        assert f"&lt;{tag}&gt;" in page


def test_a_fit_can_be_sent_to_another_process():
    result = fit(cohort())
    assert pickle.loads(pickle.dumps(result)).information("louis").equals(result.information("louis"))
