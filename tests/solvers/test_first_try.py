"""The cheap first tries, and the robust solver behind them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxcon as jc
from jaxcon.solvers.first_try import choice
from tests.support import close, converged


@pytest.mark.parametrize(("route", "copies"), [("native", 1), ("native", 301), ("xla", 120)])
def test_each_problem_that_fails_its_try_gets_the_robust_verdict(route, copies):
    def solve(p):
        disk = jc.Inequality(lambda x: p[0] - x @ x)
        return jc.minimize(lambda x: x[0] + p[1] * x[1] ** 2, jnp.zeros(2), constraints=disk)

    # An easy one, one with no feasible point, one with a NaN, and one that passes a saddle.
    data = np.tile([[4, 1], [-1, 1], [1, np.nan], [1, -1], [1, 2]], (copies, 1))
    with jc.backend(route):
        found = jax.jit(jax.vmap(solve))(data)
    names = ["CONVERGED", "INFEASIBLE", "NONFINITE", "CONVERGED", "CONVERGED"]
    assert [jc.Status(int(code)).name for code in found.status] == names * copies
    close(found.fun[found.success], [-2, -1.25, -1] * copies)


@pytest.mark.usefixtures("_alone")
def test_active_sets_solve_planted_programs_and_a_warm_start_needs_one_step():
    rng, count = np.random.default_rng(0), 200
    roots, A = rng.normal(size=(count, 8, 6)), rng.normal(size=(count, 4, 6))
    x = rng.uniform(0.1, 0.9, (count, 6)) * (np.arange(6) > 0)
    y, z = rng.uniform(0.5, 2, (count, 4)) * [-1, 1, 0, 0], np.eye(6)[0]
    H, b = roots.mT @ roots, np.einsum("kij,kj->ki", A, x) - [0, 0, 1, 1]
    c = np.einsum("ki,kij->kj", y, A) + z - np.einsum("kij,kj->ki", H, x)

    @jax.jit
    @jax.vmap
    def solve(H, c, A, b, warm):
        return jc.minimize(
            lambda x: x @ H @ x / 2 + c @ x,
            jnp.zeros(6),
            domain=jc.Interval(0, 1),
            constraints=[
                jc.Equality(lambda x: A[0] @ x - b[0]),
                jc.Inequality(lambda x: A[1:] @ x - b[1:]),
            ],
            warm_start=warm,
        )

    cold = solve(H, c, A, b, None)
    assert cold.success.mean() > 0.95
    close(cold.x[cold.success], x[cold.success], 1e-9)
    close(cold.multipliers.constraints[1][cold.success], y[cold.success, 1:], 1e-8)
    warm = solve(H, c * 1.0001, A, b, cold)[np.asarray(cold.success)]
    assert (converged(warm).steps == 1).all()


@pytest.mark.usefixtures("_alone")
def test_gauss_newton_steps_reach_scipys_fit():
    t, rng = np.linspace(0, 1, 30), np.random.default_rng(0)
    data, box = 2 * np.exp(-3 * t) + 0.05 * rng.normal(size=(20, 30)), (0, [5, 3])

    def residuals(p, y):
        return p[0] * jnp.exp(-p[1] * t) - y

    def solve(y):
        return jc.least_squares(residuals, np.ones(2), (y,), domain=jc.Interval(*box))

    tight = {"bounds": box, "xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14}
    expected = [scipy.optimize.least_squares(residuals, [1, 1], args=(y,), **tight).x for y in data]
    close(converged(jax.jit(jax.vmap(solve))(data)).x, expected)
    assert "Gauss-Newton" in jc.routes(solve, data[0])[0].reason


@pytest.mark.usefixtures("_alone")
@pytest.mark.parametrize("size", [8, 40])
def test_quasi_newton_steps_find_a_planted_minimum_and_refuse_a_saddle(size, monkeypatch):
    monkeypatch.setattr(choice, "_DEAR_HESSIAN", 0)
    rng = np.random.default_rng(size)
    A, x = rng.normal(size=(3 * size, size)) / size, np.maximum(rng.normal(size=size), 0)
    pull = A.T @ np.exp(A @ x) - (x == 0)

    def solve(bend):
        def fun(v):
            return jnp.exp(A @ v[0]).sum() - pull @ v[0] + bend * jnp.cosh(v[1])

        return jc.minimize(fun, (np.ones(size), 0.0), domain=(jc.HalfLine(0), None))

    assert "quasi-Newton" in jc.routes(solve, 1.0)[0].reason
    found = jax.jit(jax.vmap(solve))(np.array([1.0, -1]))
    assert found.success.tolist() == [True, False]
    close(found.x[0][0], x)


def test_a_tall_fit_is_a_kernel_and_a_wide_one_is_left_to_blas():
    def fit(A):
        return jc.least_squares(lambda p: jnp.tanh(A @ p) - 0.5, jnp.zeros(A.shape[1]))

    def route(*shape):
        return jc.routes(lambda: fit(jnp.ones(shape)))[0].name

    assert [route(3_000_000, 3), route(30_000, 50)] == ["native", "xla"]


@pytest.mark.usefixtures("_alone")
@pytest.mark.parametrize("weight", [1.0, 1e3])
def test_a_fit_with_a_large_sum_of_squares_needs_no_second_solver(weight):
    t, start = np.linspace(0, 1, 20_000), np.array([1, 0.4, 0.2, 0])

    def peak(p):
        return p[0] * jnp.exp(-0.5 * ((t - p[1]) / p[2]) ** 2) + p[3]

    y = peak([2, 0.5, 0.1, 0.3]) + 0.1 * np.random.default_rng(0).normal(size=t.size)
    found = jc.least_squares(lambda p: weight**0.5 * (peak(p) - y), start)
    converged(found)
    close(found.x, scipy.optimize.least_squares(lambda p: peak(p) - y, start, ftol=1e-14).x)
