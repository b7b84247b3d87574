import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.helpers import associate, cohort, fit, scan

MODEL = "--instruments G1 G2 G3 --covariates pc sex age --censoring Type"
THREE = ["G1", "G2", "G3"]


@pytest.fixture
def table(command):
    table = cohort().assign(id=lambda t: t.index.map("{:04d}".format), w=np.arange(600) % 4, home=np.arange(600) // 3)
    table.assign(area=table.home % 5).to_csv("c.csv", index=False)
    return table.assign(area=table.home % 5)


def test_scan_takes_a_design_and_writes_both_tables(command, table):
    flags = "--weights w --cluster home --strata area --qvalue-test ar --diagnostics --per-instrument i.tsv"
    assert command(f"scan c.csv --exposures S --outcomes Y {MODEL} {flags} --out r.tsv")[0] == 0
    design = {"weights": "w", "cluster": "home", "strata": "area", "instruments": THREE}
    for path, asked in [("r.tsv", {"qvalue_test": "ar", "diagnostics": True}), ("i.tsv", {"per_instrument": True})]:
        expected = scan(table, **design, **asked).select_dtypes("number")
        pd.testing.assert_frame_equal(pd.read_csv(path, sep="\t")[expected.columns], expected)
    record = json.loads(Path("r.tsv.json").read_text())
    assert record["people"]["left_out"] == {"zero_weight": 150, "missing_covariate": 0}
    assert (record["settings"]["cluster"], record["settings"]["qvalue_test"]) == ("home", "ar")


def test_fit_prints_tests_and_diagnostics_and_writes_each_person(command, table):
    flags = "--test 0.5 -1 --diagnostics --per-person p.csv --seed 3"
    status, out, _ = command(f"fit c.csv --id id --exposure S --outcome Y {MODEL} {flags}")
    result, people = fit(table, instruments=THREE), pd.read_csv("p.csv", dtype={"id": str})
    assert status == 0
    assert f"{result.test(-1).statistic.lr:.6g}" in out.partition("effect is -1")[2]
    assert f"profile-likelihood set: {result.confidence_set('profile')}" in out
    assert f"{result.diagnostics().egger_estimate:.6g}" in out
    assert list(people.id) == list(table.id)
    np.testing.assert_allclose(people.exposure_residual, result.per_person(3).exposure_residual)


@pytest.mark.parametrize(("path", "words"), [("r.csv", "same name"), ("c.csv", "is an input")])
def test_no_output_replaces_another_file(command, table, path, words):
    status, _, err = command(f"fit c.csv --exposure S --outcome Y {MODEL} --out r.csv --per-instrument {path}")
    assert status == 1
    assert words in err


def test_associate_prints_one_pair_and_writes_many(command, table):
    table["ill"] = np.where(np.random.default_rng(1).logistic(size=600) < 0.2 * table.Y, "yes", "no")
    table.to_csv("c.csv", index=False)
    model = "--predictors G1 G2 --covariates pc age --outcome-covariates sex --censoring Type"
    own = {"covariates": ["pc", "age"], "outcome_covariates": ["sex"]}
    status, out, _ = command(f"associate c.csv --exposure S --outcome ill --family binomial {model}")
    expected = associate(table, outcome="ill", family="binomial", **own)
    assert (status, out) == (0, f"{expected.summary()}\n")
    assert command(f"associate c.csv --exposure S --outcomes Y ill --family ill=binomial {model} --out r.csv")[0] == 0
    found = pd.read_csv("r.csv")
    np.testing.assert_allclose(found.estimate, [associate(table, **own).estimate, expected.estimate])
    assert (list(found.family), found.case[1]) == (["gaussian", "binomial"], "yes")
    assert "--out" in command(f"associate c.csv --exposures S --outcomes Y {model}")[2]
