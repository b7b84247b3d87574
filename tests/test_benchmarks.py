import pytest

import jaxmr
from benchmarks import baselines
from jaxmr.simulate.metabolome import metabolome

pytestmark = pytest.mark.examples


@pytest.fixture(scope="module")
def case():
    study = metabolome(n=1500, assayed=800, exposures=1, outcomes=1, covariates=3, instruments=3, mean_below=0.3)
    rows = baselines.pair(study, "metabolite_1", "trait_1")
    model = {"instruments": study.instruments["metabolite_1"], "covariates": study.covariates}
    return rows, jaxmr.fit(rows, outcome="Y", exposure="S", assay=jaxmr.Assay(censoring="Type"), **model)


def test_the_numpy_baseline_solves_the_same_problem(case):
    rows, result = case
    assert baselines.numpy_em(rows, 1e-10) == pytest.approx(result.estimate, abs=1e-6 * result.se)


def test_mrie_solves_the_same_problem(case):
    if not baselines.mrie_blas():
        pytest.skip("the R package MRIE is not installed")
    rows, result = case
    assert baselines.time_mrie([rows])[1][0] == pytest.approx(result.estimate, abs=1e-2 * result.se)
