"""Each run is a process of its own, since the point is what the next one finds on disk."""

import os
import subprocess
import sys
from types import SimpleNamespace

import pytest

from jaxmr import simulate
from jaxmr.cli import cache


@pytest.fixture
def fit(tmp_path):
    table = simulate.cohort(n=600, seed=1)
    table.assign(case=1 * (table["Y"] > table["Y"].median())).to_csv(tmp_path / "c.csv", index=False)

    def run(*flags):
        """What it printed, and whether it compiled the kernel."""
        environment = {**os.environ, "JAXMR_CACHE_DIR": "cache", "JAX_LOG_COMPILES": "1"}
        line = [sys.executable, "-m", "jaxmr", "fit", "c.csv", "--exposure", "S", "--censoring", "Type"]
        line += ["--instruments", "G", *(flags or ["--outcome", "Y"])]
        ran = subprocess.run(line, capture_output=True, text=True, env=environment, cwd=tmp_path)
        assert ran.returncode == 0, ran.stderr
        return ran.stdout, "solve_batch" in ran.stderr

    return run


def test_a_kernel_is_loaded_and_a_lost_or_unwritable_one_costs_only_time(fit, tmp_path):
    printed, compiled = fit()
    assert compiled
    kernel = max(tmp_path.glob("cache/*/*.kernel"), key=lambda path: path.stat().st_size)  # the solver's
    kernel.unlink()
    assert [fit(), fit()] == [(printed, True), (printed, False)]
    kernel.unlink()
    kernel.mkdir()  # which stops even root from reading or writing it
    assert fit() == (printed, True)


def test_the_binary_kernel_is_loaded_too(fit):
    flags = "--outcome", "case", "--family", "binomial"
    printed, compiled = fit(*flags)
    assert compiled
    assert fit(*flags) == (printed, False)


def test_a_folder_that_others_can_write_to_is_not_used(tmp_path, monkeypatch, capsys):
    (tmp_path / cache._processor()).mkdir()
    (tmp_path / cache._processor()).chmod(0o777)
    monkeypatch.setenv("JAXMR_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(cache, "jax", SimpleNamespace(config=SimpleNamespace(jax_compilation_cache_dir=None)))
    monkeypatch.setattr(cache, "keep_kernels", pytest.fail)
    cache.use_compile_cache()
    assert "Compiled code is not kept, since others own" in capsys.readouterr().err
