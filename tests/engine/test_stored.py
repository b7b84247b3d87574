import os

import jax
import numpy as np
import pytest

from jaxmr.engine.stored import KernelStore


@pytest.mark.parametrize("spoil", ["nothing", "folder", "file", "owner"])
def test_a_kernel_is_loaded_only_if_nobody_else_could_have_written_it(spoil, tmp_path, monkeypatch):
    x, lowered = np.arange(3, dtype=np.float32), []

    def lower():
        lowered.append(1)
        return jax.jit(lambda x: 2 * x).lower(x)

    def double():
        return KernelStore(tmp_path).call("double", lower, (), (x,))

    double()
    (kernel,) = tmp_path.iterdir()
    if spoil == "owner":
        monkeypatch.setattr(os, "geteuid", lambda: kernel.stat().st_uid + 1)
    elif spoil != "nothing":
        (tmp_path if spoil == "folder" else kernel).chmod(0o770)
    assert list(double()) == [0, 2, 4]
    assert len(lowered) == (1 if spoil == "nothing" else 2)
