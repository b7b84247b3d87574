import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from jaxmr.engine import EM, LBFGS, BoundedNewton, Bounds, Newton, maximize

X = np.random.default_rng(0).normal(size=50)


def test_a_likelihood_that_reads_a_changed_variable_is_traced_again():
    state = {"y": X}

    def loglik(mean, _):
        return -0.5 * jnp.sum((state["y"] - mean) ** 2)

    assert maximize(loglik, 0.0).params == pytest.approx(X.mean())
    state["y"] = X + 5
    assert maximize(loglik, 0.0).params == pytest.approx(X.mean() + 5)


def test_a_loop_compiles_once(compiled):
    def estimate(y):
        return maximize(lambda mean, y: -0.25 * jnp.sum((y - mean) ** 2), y[0], y).params

    estimate(X)
    assert compiled
    compiled.clear()
    assert [estimate(X + shift) for shift in range(3)] == pytest.approx(X.mean() + np.arange(3))
    assert not compiled


def test_no_change_is_hidden_by_reused_code():
    state = {"scale": 1.0, "y": np.zeros(5000), "target": 1.0}

    def loglik(mean, shift):
        return -0.5 * state["scale"] * jnp.sum((state["y"] + shift - mean) ** 2)

    maximize(loglik, 0.0, 0)
    state["y"] = np.where(np.arange(5000) == 2500, 5000.0, 0)  # one value, deep inside a large constant
    assert maximize(loglik, 0.0, 0).params == pytest.approx(1)
    assert maximize(loglik, 0.0, 2).params == pytest.approx(3)
    state["scale"] = 1 + 2e-10
    assert maximize(loglik, 0.0, 0).se == pytest.approx((5000 * state["scale"]) ** -0.5, rel=1e-13, abs=0)
    assert maximize(loglik, 0.0, 0, solver=Newton(max_iterations=0)).status == "not_converged"
    bounded = [maximize(loglik, 0.0, 0, solver=BoundedNewton(Bounds(0.0, upper))).status for upper in (2.0, 0.5)]
    assert bounded == ["ok", "not_converged"]
    by_em = EM(lambda *_: jnp.asarray(state["target"]))
    assert maximize(loglik, 0.0, 0, solver=by_em).status == "ok"
    state["target"] = 0.5
    assert maximize(loglik, 0.0, 0, solver=by_em).status == "not_converged"


def test_a_changed_constant_is_seen_inside_a_nested_function_and_in_a_random_key():
    for seed in (0, 1):
        key = jax.random.key(seed)
        y = np.full(5000, 1.0 + seed)

        def nested(mean, _, y=y):
            return jax.lax.cond(mean < 99, jax.jit(lambda m: -jnp.sum((y - m) ** 2)), lambda m: -m, mean)

        def drawn(mean, _, key=key):
            return -((jax.random.uniform(key, dtype=jnp.float32) - mean) ** 2)

        assert maximize(nested, 0.0).params == pytest.approx(1 + seed)
        assert maximize(drawn, 0.0).params == pytest.approx(float(jax.random.uniform(key)))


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
