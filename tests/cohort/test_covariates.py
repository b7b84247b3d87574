import numpy as np
import pandas as pd
import pytest

from jaxmr import DataError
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


def test_a_formula_equals_its_columns():
    table = TABLE.rename(columns={"site": "center", "pc": "pc 1"})
    table.loc[:4, "center"] = np.nan
    by_hand = table[5:].assign(a=table.age**2, b=table.center == 3, c=table.center == 10, d=table["pc 1"] * table.sex)
    result = fit(table, covariates="~ age + I(age**2) + C(center) + `pc 1`:sex")
    np.testing.assert_allclose(result.params, fit(by_hand, covariates=["age", *"abcd"]).params, rtol=1e-8)
    assert "alpha[C(center)[T.10]]" in result.params.index


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("~ age + I(agee**2)", "Did you mean 'age'"),
        ("~ age + (", "cannot be used"),
        ("~ nothing(age)", "cannot be used"),
        ("~ age - 1", "intercept"),
        ("~ np.log(sex)", "infinite or undefined"),
        ("~ age + I(2 * age)", "collinear"),
        ("~ word", "'x' among its numbers"),
    ],
)
def test_a_bad_formula_is_explained(formula, words):
    with pytest.raises(DataError, match=words):
        fit(TABLE.assign(word=["x", *TABLE.age[1:]]), covariates=formula)
