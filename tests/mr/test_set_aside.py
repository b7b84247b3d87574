"""Levels without an exact value. The oracle is the row-by-row likelihood, with their coefficient held fixed."""

import numpy as np
import pytest

import jaxmr
from tests.helpers import arrays, assert_same, cohort, fit, row_loglik, scan

COVARIATES = ["age", "centre"]


def with_centre(level="C", codes=(3,), seed=0):
    """40 people whose exposure has these codes are alone in `level`."""
    table = cohort(seed)
    others = np.resize([name for name in "ABC" if name != level], len(table))
    chosen = table.index.isin(table[table.Type.isin(codes)].index[:40])
    return table.assign(centre=np.where(chosen, level, others), Y=table.Y + 2 * chosen), chosen


def assert_is_the_maximum(result, table, chosen, coefficient, instruments):
    """Hold the level's alpha at `coefficient`; the rest must be a stationary point, with the same errors."""
    rows = arrays(table.assign(B=table.centre == "B", C=chosen), instruments, ["age", "B", "C"])
    theta, names = result.params.estimate.copy(), result.params.index
    x = np.c_[rows[3], rows[4]]
    theta["alpha[centre=C]"] = coefficient
    theta["beta[centre=C]"] = 0.0
    mean = rows[4] @ theta.filter(like="beta") + theta["gamma"] * (x @ theta.filter(like="alpha"))
    theta["beta[centre=C]"] = np.mean((table.Y - mean)[chosen])
    assert row_loglik(theta.to_numpy(), *rows).sum() == pytest.approx(result.loglik, abs=1e-7)

    free = np.flatnonzero(names != "alpha[centre=C]")
    steps = np.eye(len(names))[free] * 1e-3 * result.params.se.fillna(0.1).to_numpy()

    def value(move):
        return row_loglik(theta.to_numpy() + move, *rows).sum()

    # The level's beta must follow gamma, or a large `coefficient` makes the differences useless.
    steps[list(names[free]).index("gamma"), names.get_loc("beta[centre=C]")] = -coefficient * 1e-3 * result.se
    assert max(abs(value(a) - value(-a)) for a in steps) < 1e-7
    bend = np.array([[value(a + b) + value(-a - b) - value(a - b) - value(b - a) for a in steps] for b in steps]) / 4
    gamma = list(names[free]).index("gamma")
    assert np.linalg.inv(-bend)[gamma, gamma] ** 0.5 * 1e-3 == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize("instruments", [["G1"], ["G1", "G2", "G3"]])
@pytest.mark.parametrize(
    ("codes", "coefficient", "words"),
    [((3,), 0.0, "no assayed person"), ((1, 3), -15.0, "only censored"), ((2,), 20.0, "only censored")],
)
def test_a_level_without_exact_values_is_set_aside(codes, coefficient, words, instruments):
    table, chosen = with_centre("C", codes)
    model = {"covariates": COVARIATES, "instruments": instruments}
    result = fit(table, **model)
    assert result.status == "ok"
    assert f"'centre' has {words}" in result.message
    assert "level 'C'" in result.message
    assert list(result.params.index[result.params.se.isna()]) == ["alpha[centre=C]", "beta[centre=C]"]
    assert_is_the_maximum(result, table, chosen, coefficient, instruments)
    assert_same(result, fit(table, solver="em", **model), rel=1e-6)
    row = scan(table, **model).iloc[0]
    assert_same(result, row)
    assert row.message == result.message


def test_the_reference_level_can_be_set_aside():
    table, _ = with_centre("A", (1, 3))
    result = fit(table, covariates=COVARIATES)
    assert "level 'A'" in result.message
    assert_same(result, fit(table.replace({"centre": {"A": "Z"}}), covariates=COVARIATES))
    assert np.isfinite(result.params.se["alpha[age]"])
    assert np.isnan(result.params.se["alpha[intercept]"])


def test_a_level_censored_on_both_sides_is_estimated():
    table, _ = with_centre("C", (1, 2))
    result = fit(table, covariates=COVARIATES)
    assert (result.status, result.message) == ("ok", "")
    rows = arrays(table.assign(B=table.centre == "B", C=table.centre == "C"), ["G1"], ["age", "B", "C"])
    assert row_loglik(result.params.estimate.to_numpy(), *rows).sum() == pytest.approx(result.loglik, abs=1e-8)
    assert_same(result, fit(table, covariates=COVARIATES, solver="em"), rel=1e-6)


def test_of_two_censored_levels_only_the_one_sided_is_set_aside():
    table = cohort()
    censored = table.index[table.Type.isin([1, 2])]
    below = censored[30:][table.Type[censored[30:]] == 1][:9]
    table["centre"] = np.select([table.index.isin(censored[:30]), table.index.isin(below)], ["B", "C"], "A")
    result = fit(table, covariates=COVARIATES)
    assert "9 censored values" in result.message
    assert list(result.params.index[result.params.se.isna()]) == ["alpha[centre=C]", "beta[centre=C]"]
    assert_same(result, fit(table.assign(Type=table.Type.mask(table.centre == "C", 3)), covariates=COVARIATES))


@pytest.mark.parametrize("solver", ["newton", "em"])
def test_an_outcome_of_one_sex_is_fitted_without_the_sex_covariate(solver):
    table = cohort()
    table["Y"] = table.Y.where(table.sex == 0)
    result = fit(table, solver=solver)
    assert "'sex' is constant" in result.message
    assert_same(result, fit(table, covariates=["pc", "age"]), rel=1e-7)


def test_an_instrument_that_varies_only_with_the_level_is_named():
    table, chosen = with_centre()
    with pytest.raises(jaxmr.DataError, match="'G1' is constant among"):
        fit(table.assign(G1=table.G1 * chosen), covariates=COVARIATES)
