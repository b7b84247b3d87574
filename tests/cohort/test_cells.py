import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxmr.cohort.cells import WORD, parse, parse_column

finite = st.floats(allow_nan=False, allow_infinity=False)
spaces = st.sampled_from(["", " ", "\t", "\N{NO-BREAK SPACE}"])


@settings(max_examples=200)
@given(
    finite, st.sampled_from(["{!r}", "{:.17e}", "{:+.17G}"]), st.sampled_from(["", "<", "<=", "≤", ">", "≥"]), spaces
)
def test_a_number_or_a_limit_comes_back_exactly(value, form, sign, space):
    cell = f"{space}{sign}{space}{form.format(value)}{space}"
    assert parse(cell) == (value, {"": 0, ">": 2, "≥": 2}.get(sign, 1))


@settings(max_examples=200)
@given(
    st.lists(st.none() | finite.map(repr) | st.text("0123456789.,eE+-<> NALOD_x²", max_size=6) | st.text(max_size=4))
)
def test_a_column_is_parsed_as_its_cells_are(cells):
    for dtype in (object, "string[pyarrow]", "category"):
        column = pd.Series(cells, dtype=dtype)  # pandas 2 merges categories that differ only after a NUL
        expected = np.array([parse("" if pd.isna(cell) else cell) for cell in column]).reshape(-1, 2).T
        np.testing.assert_array_equal(parse_column(column), expected)


@pytest.mark.parametrize(
    ("cells", "mark"),
    [
        (["<LOD", "< LLOQ", "<loq", "ND", "n.d.", "BLQ", "BLOQ", "BDL", "Below LOD", "not detected"], 1),
        (["> ULOQ", ">uloq", "ALQ"], 2),
        (["", " ", "NA", ".", "#N/A", "n/a", "NaN"], 0),
        (["1,5", "1_000", "0x1F", "10²", "1.2.3", "<", "< high", "12 mg", "(3)", "3-", "-", "NDA"], WORD),
    ],
)
def test_cells_without_a_number(cells, mark):
    for cell in cells:
        assert np.isnan(parse(cell).value), cell
        assert parse(cell).mark == mark, cell


def test_typographic_numbers():
    assert parse("\N{MINUS SIGN}1.5") == (-1.5, 0)
    assert parse("\N{FULLWIDTH DIGIT ONE}2") == (12, 0)
