import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxmr
from jaxmr.engine import linalg

pytestmark = pytest.mark.usefixtures("x64")


def matrices(*batch, size):
    roots = np.random.default_rng(size).normal(size=(*batch, size, 2 * size))
    return roots @ roots.swapaxes(-1, -2)


@pytest.mark.parametrize("size", [3, 60])
def test_they_equal_numpy_under_nested_vmap(size):
    def everything(matrix, shared):
        factor = linalg.cholesky(matrix)
        return factor, linalg.solve_factored(factor, shared), linalg.solve_lower(factor, matrix), linalg.eigh(matrix)[0]

    given, shared = matrices(2, 5, size=size), np.arange(1.0, size + 1)
    found = jax.jit(jax.vmap(jax.vmap(everything, (0, None)), (0, None)))(given, shared)
    factor = np.linalg.cholesky(given)
    wanted = factor, np.linalg.inv(given) @ shared, factor.swapaxes(-1, -2), np.linalg.eigvalsh(given)
    for ours, theirs in zip(found, wanted, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-11)


def test_a_large_batch_is_split_on_a_cpu_alone():
    def loops(size, platform):
        traced = jax.jit(jax.vmap(jax.vmap(linalg.cholesky))).trace(matrices(4, 4, size=size))
        return "while" in traced.lower(lowering_platforms=(platform,)).as_text()

    assert [loops(19, "cpu"), loops(40, "cpu"), loops(40, "cuda")] == [False, True, False]


def test_no_kernel_calls_lapack_past_the_guard():
    pattern = re.compile(r"(jnp|lax)\.linalg\.(?!norm)|jax\.scipy\.linalg import (?!block_diag$)", re.MULTILINE)
    sources = Path(jaxmr.__file__).parent.rglob("*.py")
    assert [path.name for path in sources if pattern.search(path.read_text())] == ["linalg.py"]


def test_a_scan_with_many_covariates_ends_on_more_threads_than_cores():
    code = """
import jaxmr
from jaxmr.simulate.metabolome import metabolome
study = metabolome(n=1500, assayed=1200, exposures=128, covariates=60)
model = dict(outcomes=study.effects.columns, covariates=study.covariates, assay=jaxmr.Assay(lower=study.lower))
assert (jaxmr.scan(study.table, instruments=study.instruments, threads=4, **model).status == "ok").all()
"""
    subprocess.run([sys.executable, "-c", code], check=True, timeout=240)
