"""The tests' settings make any warning an error, so a call outside `pytest.warns` asserts that there is none."""

import numpy as np
import pytest

from jaxmr import Assay, DataWarning
from tests.helpers import assert_same, cohort, fit, scan

TABLE = cohort().assign(S=lambda t: t.S_true + 5, run=1)


@pytest.mark.parametrize(
    ("s", "how"),
    [
        (TABLE.S.clip(5.5), "minimum"),
        (TABLE.S.where(TABLE.S > 5.5, 0), "zero"),
        (TABLE.S.where(TABLE.S > 5.5), "blank"),
    ],
)
def test_a_pattern_of_non_detects_draws_a_warning_until_it_is_settled(s, how):
    table = TABLE.assign(S=s)
    with pytest.warns(DataWarning, match=f"'S'.*--nondetect {how}"):
        assert fit(table, assay=Assay(assayed="run")).n_below == 0
    assert fit(table, assay=Assay(assayed="run", nondetect=how)).n_below == np.sum(TABLE.S <= 5.5)
    assert fit(table, assay=Assay(assayed="run", nondetect="none")).n_below == 0


def test_other_exposures_show_who_was_assayed():
    table = TABLE.assign(S2=TABLE.S.where(TABLE.S > 5.5))
    assert scan(table, exposures=["S2"], assay=None).attrs["notes"] == []
    with pytest.warns(DataWarning, match="^'S2': .*blanks"):
        scan(table, exposures=["S", "S2"], assay=None)


def test_coarse_rounding_is_no_spike():
    assert fit(TABLE.assign(S=TABLE.S_true.round()), assay=None).notes == ()
    assert fit(TABLE.assign(Y=(5 * TABLE.Y).round()), assay=None).notes == ()


@pytest.mark.parametrize("code", [-9, -999])
@pytest.mark.parametrize("column", ["S", "Y", "G1", "age"])
def test_a_spike_at_a_usual_code_draws_a_warning_until_it_is_declared(column, code):
    coded, blank = (TABLE.assign(**{column: TABLE[column].mask(TABLE.index < 12, x)}) for x in (code, np.nan))
    assay = Assay(lower=5)
    with pytest.warns(DataWarning, match=f"'{column}'.*--missing-codes {code}"):
        fit(coded, assay=assay)
    assert_same(fit(coded, assay=assay, missing_codes=code), fit(blank, assay=assay))
