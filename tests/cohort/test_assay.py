import numpy as np
import pandas as pd
import pytest

from jaxmr import Assay, DataError
from jaxmr.cohort.assay import read_exposure
from jaxmr.cohort.table import Table
from tests.helpers import NUMBERS, assert_same, cohort, fit

NAN = np.nan


def read(assay, **columns):
    values, codes = read_exposure(assay, Table(columns), "S", {})
    return np.nan_to_num(values, nan=-1).tolist(), codes.tolist()


def test_a_value_at_or_beyond_a_limit_is_censored_at_it():
    assert read(Assay(lower=1, upper=5), S=[0, 1, 2, 5, 9, NAN]) == ([1, 1, 2, 5, 5, -1], [1, 1, 0, 2, 2, 3])


def test_a_blank_or_infinite_limit_is_no_limit():
    assert read(Assay(lower="L"), S=[0, 0, 0, NAN], L=[1, NAN, -np.inf, NAN]) == ([1, 0, 0, -1], [1, 0, 0, 3])


def test_codes_and_limits_together_keep_the_wider_censoring():
    found = read(Assay(censoring="T", lower=1), S=[0.5, 2, NAN, 0.5, NAN], T=[1, 1, 1, 0, NAN])
    assert found == ([1, 2, 1, 1, -1], [1, 1, 1, 1, 3])


@pytest.mark.parametrize("kind", [dict, pd.Series])
def test_each_exposure_may_have_its_own_limit(kind):
    assert read(Assay(lower=kind({"S": 1, "T": 5}), upper={"T": 0}), S=[0, 2]) == ([1, 2], [1, 0])


def test_limit_columns_give_the_same_fit_as_codes():
    table = cohort()
    raw = table.assign(S=table.S_true.mask(table.Type == 3))
    assert_same(fit(raw, assay=Assay(lower="lower", upper="upper")), fit(table), [*NUMBERS, "n_below", "n_above"])


def test_a_lower_limit_above_the_upper_is_refused():
    with pytest.raises(DataError, match="not below the upper"):
        Assay(lower=2, upper=1)
    with pytest.raises(DataError, match="row 1") as raised:
        read(Assay(lower="L", upper=3), S=[1, 2, NAN], L=[0, 4, 9])
    assert raised.value.status == "bad_limits"
    with pytest.raises(DataError, match="lower limit"):
        read(Assay(censoring="T", upper=3), S=[4], T=[1])


@pytest.mark.parametrize(
    "fields", [{"lower": NAN}, {"lower": [1, 2]}, {"upper": True}, {"censoring": 1}, {"lower": {"S": [1]}}]
)
def test_a_setting_of_the_wrong_kind_is_refused(fields):
    with pytest.raises(DataError, match="must be"):
        Assay(**fields)
