import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from jaxmr.engine import LBFGS, maximize

X = np.random.default_rng(0).normal(size=50)


def test_a_likelihood_that_reads_a_changed_variable_is_traced_again():
    state = {"y": X}

    def loglik(mean, _):
        return -0.5 * jnp.sum((state["y"] - mean) ** 2)

    assert maximize(loglik, 0.0).params == pytest.approx(X.mean())
    state["y"] = X + 5
    assert maximize(loglik, 0.0).params == pytest.approx(X.mean() + 5)


def test_data_may_be_a_frame_or_a_series():
    frame = pd.DataFrame({"y": X})
    assert maximize(lambda m, d: -0.5 * jnp.sum((d["y"] - m) ** 2), 0.0, frame).params == pytest.approx(X.mean())
    assert maximize(lambda m, y: -0.5 * jnp.sum((y - m) ** 2), 0.0, frame.y).params == pytest.approx(X.mean())


@pytest.mark.parametrize(
    "loglik",
    [
        lambda p, x: -jnp.sum(jnp.logaddexp(0, -jnp.sign(x) * (p[0] + p[1] * x))),
        lambda p, x: -jnp.sum(jnp.exp(p[0] + 0 * x)) - p[1] ** 2,
        lambda p, x: -jnp.sum((x + 2 - p[0] * p[1]) ** 2),
    ],
    ids=["separation", "no events", "ridge"],
)
def test_a_flat_gradient_does_not_pass_for_a_maximum(loglik):
    data = np.random.default_rng(1).normal(size=(200, 30))
    assert "ok" not in maximize(loglik, np.array([0.5, 1.0]), data, solver=LBFGS(), in_axes=0).status
