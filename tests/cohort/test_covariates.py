import numpy as np
import pandas as pd
import pytest

from tests.helpers import cohort, fit

TABLE = cohort().assign(site=lambda t: np.resize([10, 2, 3], len(t)))


@pytest.mark.parametrize(
    ("site", "declared", "levels"),
    [
        (TABLE.site, ["site"], ["3", "10"]),
        (TABLE.site.astype(float), ["site"], ["3", "10"]),
        (TABLE.site.map({2: "a", 3: "b ", 10: "c"}), None, ["b", "c"]),
        (
            pd.Categorical(TABLE.site.map({2: "low", 3: "mid", 10: "high"}), ["low", "unused", "mid", "high"]),
            None,
            ["mid", "high"],
        ),
    ],
)
def test_a_categorical_covariate_equals_its_dummies(site, declared, levels):
    dummies = fit(TABLE.assign(a=TABLE.site == 3, b=TABLE.site == 10), covariates=["age", "a", "b"])
    result = fit(TABLE.assign(site=site), covariates=["age", "site"], categorical=declared)
    assert list(result.params.index[3:5]) == [f"alpha[site={level}]" for level in levels]
    np.testing.assert_allclose(result.params, dummies.params, rtol=1e-9)


def test_a_blank_level_is_missing():
    sex = TABLE.sex.map({0: "F", 1: "M"}).astype(object)
    sex[:3] = [None, "", "NA"]
    assert fit(TABLE.assign(sex=sex)).n == len(TABLE) - 3


def test_strongly_correlated_covariates_lose_no_precision():
    year = TABLE.age + 1950
    raw = fit(TABLE.assign(a=year, b=year**2, c=year**3), covariates=["a", "b", "c"])
    centred = fit(TABLE.assign(a=year - 2000, b=(year - 2000) ** 2, c=(year - 2000) ** 3), covariates=["a", "b", "c"])
    assert (raw.estimate, raw.se) == pytest.approx((centred.estimate, centred.se), rel=1e-9)
