import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxmr import measurement
from tests.measurement.cases import ERRORS, PAIR, REPLICATES, fit, pair_study, study

MODEL = "measurement study.csv --outcome y --smooth z --covariates v"
FIT = f"{MODEL} --mismeasured w --error-variance 0.5"


@pytest.fixture
def table(command):
    study().to_csv("study.csv", index=False)
    return study()


def test_a_fit_prints_and_writes_what_the_library_gives(command, table):
    status, out, _ = command(f"{FIT} --bandwidth 0.2 0.1 --out o.tsv --curve c.csv --plot p.png")
    found = fit(table, bandwidth=[0.2, 0.1])
    assert status == 0
    assert found.summary() in out
    numbers = found.by_bandwidth().select_dtypes("number")
    np.testing.assert_allclose(pd.read_csv("o.tsv", sep="\t")[numbers.columns], numbers, rtol=1e-9)
    curve = pd.read_csv("c.csv").query("bandwidth == 0.1").set_index("smooth")
    np.testing.assert_allclose(curve.ci_low, found.at(0.1).curve.ci_low, rtol=1e-9)
    assert Path("p.png").read_bytes().startswith(b"\x89PNG")
    record = json.loads(Path("c.csv.json").read_text())
    assert (record["settings"]["bandwidth"], record["settings"]["family"]) == ([0.2, 0.1], "gaussian")
    assert record["people"]["kept"] == 600


def test_replicates_and_a_covariance_matrix(command):
    (table := pair_study()).to_csv("study.csv", index=False)
    line = f"{MODEL} --mismeasured a b --replicates a1 a2 a3 --replicates b?"
    assert measurement.fit(table, **PAIR, replicates=REPLICATES).summary() in command(line)[1]
    known = measurement.fit(table, **PAIR, replicates=REPLICATES, error_variance=ERRORS)
    assert known.summary() in command(f"{line} --error-variance", *ERRORS.ravel())[1]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        (f"{MODEL} --mismeasured w", "--error-variance"),
        (f"{MODEL} --mismeasured ww --error-variance 0.5", "'ww' is not a column"),
        (f"{MODEL} --mismeasured w --error-variance 5", "as large as its observed variance"),
        (f"{MODEL} --mismeasured a b --replicates w x", "once for each"),
        (f"{FIT} --bandwidth 0.01 --out o.tsv", "failed (empty_window)"),
        (f"{FIT} --family gamma", "study.csv"),
        (f"{FIT} --out study.csv", "would be overwritten"),
        (f"{FIT} --out a.tsv --curve a.tsv", "same name"),
        (f"{FIT} --plot p.txt", ".png, .pdf or .svg"),
    ],
)
def test_bad_input_gets_one_line_and_no_file(command, table, line, words):
    status, out, err = command(line)
    assert (status, out) == (1, "")
    assert words in err.splitlines()[-1]
    assert [path.name for path in Path().iterdir()] == ["study.csv"]
