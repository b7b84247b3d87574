import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special, stats

from jaxmr import engine
from jaxmr.engine import EM, LBFGS, Newton, Status


def normal(params, y):
    return jax.scipy.stats.norm.logpdf(y, params["mean"], params["sd"]).sum()


def logistic(beta, data):
    x, y = data
    return jax.nn.log_sigmoid((2 * y - 1) * (x @ beta)).sum()


def linkage(theta, counts):
    """The four-cell multinomial of Dempster, Laird and Rubin (1977)."""
    return counts @ jnp.log(jnp.array([2 + theta, 1 - theta, 1 - theta, theta]))


def linkage_update(theta, counts):
    hidden = counts[0] * theta / (2 + theta)
    return (hidden + counts[3]) / (hidden + counts[1:].sum())


def rosenbrock(x, _):
    return -(100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2)


COUNTS = np.array([125.0, 18, 20, 34])


@pytest.mark.parametrize("solver", [Newton(), LBFGS()])
def test_a_batch_of_normal_samples_has_its_closed_form(solver):
    y = np.random.default_rng(0).normal(3, 2, (5, 200))
    found = engine.maximize(normal, {"mean": 0, "sd": 1}, y, solver=solver, in_axes=0)
    assert list(found.status) == ["ok"] * 5
    assert (found.iterations > 0).all()
    np.testing.assert_allclose(found.params["mean"], y.mean(1), rtol=1e-7)
    np.testing.assert_allclose(found.params["sd"], y.std(1), rtol=1e-7)
    np.testing.assert_allclose(found.se["mean"], y.std(1) / 200**0.5, rtol=1e-7)
    np.testing.assert_allclose(found.se["sd"], y.std(1) / 400**0.5, rtol=1e-7)
    np.testing.assert_allclose(found.loglik, stats.norm.logpdf(y.T, y.mean(1), y.std(1)).sum(0))


def test_a_shared_design_with_many_outcomes():
    rng = np.random.default_rng(1)
    x, y = rng.normal(size=(300, 3)), rng.integers(0, 2, (4, 300))
    found = engine.maximize(logistic, np.zeros(3), (x, y), in_axes=(None, 0))
    for beta, cov, outcome in zip(found.params, found.cov, y, strict=True):
        root = optimize.root(lambda b, o: x.T @ (o - special.expit(x @ b)), np.zeros(3), outcome, tol=1e-13).x
        p = special.expit(x @ root)
        np.testing.assert_allclose(beta, root, atol=1e-10)
        np.testing.assert_allclose(cov, np.linalg.inv((x.T * p * (1 - p)) @ x), atol=1e-12)


@pytest.mark.parametrize("solver", [Newton(), LBFGS(), EM(linkage_update)])
def test_every_solver_reaches_the_root_of_the_linkage_quadratic(solver):
    found = engine.maximize(linkage, 0.5, COUNTS, solver=solver)
    theta = (15 + np.sqrt(53809)) / 394
    assert found.status == "ok"
    assert found.params == pytest.approx(theta, abs=1e-9)
    assert found.se == pytest.approx((125 / (2 + theta) ** 2 + 38 / (1 - theta) ** 2 + 34 / theta**2) ** -0.5)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("solver", [Newton(), LBFGS(), EM(linkage_update)])
def test_under_vmap_each_problem_keeps_its_own_status_and_count(solver):
    counts = np.array([COUNTS, [5, 180, 20, 3], [np.nan, 1, 1, 1]])
    run = jax.jit(lambda counts: solver.run(linkage, 0.5, counts))
    together = jax.vmap(run)(counts)
    assert together.status.tolist() == [Status.OK, Status.OK, Status.NON_FINITE]
    for i in range(2):
        alone = run(counts[i])
        assert together.iterations[i] == alone.iterations
        assert float(together.params[i]) == pytest.approx(float(alone.params), rel=1e-12)


@pytest.mark.parametrize(
    "solver", [Newton(max_iterations=2), LBFGS(max_iterations=2), EM(linkage_update, max_iterations=2)]
)
def test_running_out_of_iterations_gives_a_status_and_no_number(solver):
    found = engine.maximize(linkage, 0.01, COUNTS, solver=solver)
    assert (found.status, found.iterations) == ("not_converged", 2)
    assert np.isnan([found.params, found.se, found.loglik]).all()


@given(st.floats(-5, 5), st.floats(-5, 5))
def test_newton_crosses_ground_that_is_not_concave(a, b):
    found = engine.maximize(rosenbrock, np.array([a, b]))
    assert found.status == "ok"
    np.testing.assert_allclose(found.params, 1, atol=1e-10)


@given(st.floats(-8, 8))
def test_newton_does_not_care_about_units(exponent):
    unit = 10.0**exponent
    y = np.random.default_rng(2).normal(3, 2, 100) * unit
    found = engine.maximize(normal, {"mean": 0.0, "sd": 30 * unit}, y)  # the first step leaves sd > 0
    assert found.params["sd"] / unit == pytest.approx(y.std() / unit, rel=1e-10)


def test_a_maximum_at_infinity_is_not_called_converged():
    x = np.linspace(-1, 1, 20)[:, None]
    assert engine.maximize(logistic, np.zeros(1), (x, x[:, 0] > 0)).status == "not_converged"


@pytest.mark.parametrize("solver", [Newton(), LBFGS()])
def test_a_ridge_is_singular(solver):
    found = engine.maximize(lambda x, _: -((x[0] + x[1] / 3 - 1) ** 2), np.zeros(2), solver=solver)
    assert found.status == "singular_information"


def test_a_saddle_is_not_a_maximum():
    assert engine.maximize(lambda x, _: x[0] ** 2 - x[1] ** 2, np.zeros(2)).status == "singular_information"


def test_a_wrong_em_update_is_caught():
    assert engine.maximize(linkage, 0.5, COUNTS, solver=EM(lambda t, _: t / 2)).status == "likelihood_fell"
    assert engine.maximize(linkage, 0.5, COUNTS, solver=EM(lambda t, _: t)).status == "not_converged"


def test_slow_em_stops_by_distance_left_and_not_by_step():
    solver = EM(lambda x, _: 0.999 * x, tolerance=1e-6)
    assert abs(engine.maximize(lambda x, _: -(x**2), 1.0, solver=solver).params) < 1.1e-6


def test_a_solver_runs_in_double_precision_or_not_at_all_and_the_setting_is_left_alone():
    engine.maximize(linkage, 0.5, COUNTS)
    assert float(Newton().run(linkage, 0.5, COUNTS).params) == pytest.approx((15 + np.sqrt(53809)) / 394, rel=1e-14)
    assert jnp.zeros(1).dtype == jnp.float32
    with pytest.raises(RuntimeError, match="enable_x64"):
        jax.jit(lambda: Newton().run(linkage, 0.5, COUNTS))()


def test_observed_information_follows_the_order_of_the_leaves():
    y = np.array([1.0, 3.0])
    information = engine.observed_information(normal, {"mean": 2.0, "sd": 1.0}, y)
    np.testing.assert_allclose(information, [[2, 0], [0, 4]], atol=1e-14)
