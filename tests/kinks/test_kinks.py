"""Objectives and constraints that are smooth only piece by piece."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.scipy.interpolate import RegularGridInterpolator

import jaxcon as jc
from jaxcon.kinks.pieces import may_have_kinks
from jaxcon.staging.code import Traced
from tests.support import close, converged

PRECISIONS = pytest.mark.parametrize(
    ("dtype", "accuracy"),
    [("float64", 1e-6), pytest.param("float32", 1e-3, marks=pytest.mark.slow)],
)


@PRECISIONS
def test_a_bellman_step_over_interp_obeys_the_envelope_theorem(dtype, accuracy):
    grid, wealth = np.linspace(0, 12, 40), np.linspace(0.5, 12, 300)
    future = 4 * np.log1p(grid)

    def value(w):
        def utility(c):
            return jnp.log(c) + jnp.interp(w - c, grid.astype(dtype), future.astype(dtype))

        solution = jc.maximize(utility, w / 2, domain=jc.Interval(1e-3, w))
        return solution.fun, solution

    slopes, solution = jax.jit(jax.vmap(jax.grad(value, has_aux=True)))(wealth.astype(dtype))
    # On each segment the first-order condition is 1 / c = slope. The best of those wins.
    savings = np.clip(wealth[:, None] - np.diff(grid) / np.diff(future), grid[:-1], grid[1:])
    values = np.log(np.maximum(wealth[:, None] - savings, 1e-99)) + np.interp(savings, grid, future)
    best = wealth - np.take_along_axis(savings, values.argmax(1)[:, None], 1)[:, 0]
    close(converged(solution).x, best, accuracy)
    close(slopes * best, 1, 10 * accuracy)
    on_kink = np.abs((wealth - best)[:, None] - grid[1:]).min(1).argmin()
    close(converged(value(wealth.astype(dtype)[on_kink])[1]).x, best[on_kink], accuracy)


def test_a_bilinear_table():
    """It is a sum of two tables in one variable, so each coordinate has a closed form."""
    grid, targets = np.arange(-4.0, 5), np.random.default_rng(0).uniform(-5, 5, (60, 2))
    table = RegularGridInterpolator((grid, grid), (grid[:, None] ** 2 + grid**2) / 2)

    def solve(target):
        def fun(x):
            return table(x[None])[0] + jnp.sum((x - target) ** 2) / 2

        return jc.minimize(fun, np.full(2, 0.3), domain=jc.Interval(-4, 4))

    steps = np.clip(targets[..., None] - (grid[:-1] + 0.5) - grid[:-1], 0, 1)
    close(converged(jax.jit(jax.vmap(solve))(targets)).x, grid[0] + steps.sum(-1))
    close(converged(solve(targets[0])).x, grid[0] + steps[0].sum(-1))


@PRECISIONS
def test_the_lasso_and_its_derivative(dtype, accuracy):
    """With orthonormal columns the answer is soft thresholding."""
    rng = np.random.default_rng(0)
    A, b = (
        np.linalg.qr(rng.normal(size=(30, 14)))[0].astype(dtype),
        rng.normal(size=30).astype(dtype),
    )

    def solve(weight):
        start = np.zeros(14, dtype)
        return jc.minimize(
            lambda x: jnp.sum((A @ x - b) ** 2) / 2 + weight * jnp.abs(x).sum(), start
        )

    weights, plain = np.array([0.2, 0.7, 5], dtype), b @ A
    found, change = jax.jit(jax.vmap(lambda w: jax.jvp(solve, (w,), (w / w,))))(weights)
    kept = np.abs(plain) > weights[:, None]
    close(converged(found).x, kept * (plain - np.sign(plain) * weights[:, None]), accuracy)
    close(change.x, -np.sign(plain) * kept, accuracy)
    close(converged(solve(weights[1])).x, kept[1] * (plain - np.sign(plain) * weights[1]), accuracy)


@PRECISIONS
def test_a_minimax_fit(dtype, accuracy):
    t = np.linspace(-1, 1, 101, dtype=dtype)
    A, b, ones = np.vander(t, 6).astype(dtype), np.exp(2 * t), np.ones((101, 1))
    rows, sides = np.block([[A, -ones], [-A, -ones]]), np.r_[b, -b]
    expected = scipy.optimize.linprog(np.eye(7)[-1], rows, sides, bounds=(None, None))

    def solve(b):
        return jc.minimize(lambda x: jnp.abs(A @ x - b).max(), np.zeros(6, dtype))

    close(converged(solve(b)).x, expected.x[:6], accuracy)
    both = converged(jax.jit(jax.vmap(solve))(np.stack([b, -b])))
    close(both.x, [expected.x[:6], -expected.x[:6]], accuracy)


def test_sizes_do_not_come_from_a_point_that_the_solver_strayed_to():
    """On one piece, basis pursuit is unbounded."""
    rng = np.random.default_rng(1)
    A, sides = np.float32(rng.normal(size=(6, 15))), np.float32(rng.normal(size=(12, 6)))

    def solve(b):
        rows = jc.Equality(lambda x: A @ x - b)
        return jc.minimize(lambda x: jnp.abs(x).sum(), np.zeros(15, np.float32), constraints=rows)

    expected = [scipy.optimize.linprog(np.ones(30), None, None, np.c_[A, -A], b).fun for b in sides]
    close(converged(jax.jit(jax.vmap(solve))(sides)).fun, expected, 1e-3)


@PRECISIONS
def test_euclidean_norms_at_zero(dtype, accuracy):
    """The answer shrinks each group toward zero by the weight, and stops there."""
    groups = np.random.default_rng(0).normal(size=(4, 3)).astype(dtype)

    def solve(weight):
        def fun(x):
            return jnp.sum((x - groups) ** 2) / 2 + weight * jnp.linalg.norm(x, axis=1).sum()

        return jc.minimize(fun, np.zeros_like(groups))

    weights, lengths = np.array([0.3, 1, 2, 4], dtype), np.linalg.norm(groups, axis=1)[:, None]
    found, change = jax.jit(jax.vmap(lambda w: jax.jvp(solve, (w,), (w / w,))))(weights)
    shares = np.maximum(1 - weights[:, None, None] / lengths, 0)
    close(converged(found).x, shares * groups, accuracy)
    close(change.x, -groups / lengths * (shares > 0), 10 * accuracy)


def test_a_turnover_limit():
    def solve(limit):
        turnover = jc.Inequality(lambda w: jnp.abs(w - 0.2).sum(), upper=limit)
        risks, start = 2.0 ** np.arange(5), np.full(5, 0.2)
        return jc.minimize(lambda w: risks @ w**2, start, domain=jc.Simplex(), constraints=turnover)

    limits = np.array([0.2, 0.1, 0.05])
    expected = 0.2 + limits[:, None] / 2 * np.array([1, 0, 0, 0, -1])
    close(converged(jax.jit(jax.vmap(solve))(limits)).x, expected)
    close(converged(solve(0.2)).x, expected[0])


def test_a_concave_kink_and_a_jump_are_no_minima():
    @jax.jit
    def solve(bend, jump, start):
        def fun(x):
            return x**2 + bend * jnp.maximum(x, -x) + jnp.where(x > 0, 0, jump)

        return jc.minimize(fun, start)

    close(abs(converged(solve(-2.0, 0.0, 0.0)).x), 1)
    close(converged(solve(2.0, 0.0, 0.7)).x, 0)
    assert not solve(2.0, 1.0, 0.7).success
    assert not solve(0.0, 1.0, 0.7).success


def test_more_kinks_than_variables_meet_at_an_exact_fit():
    A = np.random.default_rng(0).normal(size=(9, 2))
    solution = jc.minimize(
        lambda x: jnp.abs(A @ (x - np.array([1, 2]))).sum(), [3, -1], history=True
    )
    close(converged(solution).x, [1, 2])
    close(solution.history.x[solution.steps], solution.x, 0)


@pytest.mark.slow
def test_other_operations_that_have_kinks():
    def fun(x):
        sorting = (
            jnp.sort(x[:2]) @ np.array([1.0, 3])
            - 2 * x[:2].sum()
            + (x[0] - 1) ** 2
            + (x[1] - 1.5) ** 2
        )
        return (
            sorting
            + 3 * jax.nn.relu(x[2] - 1)
            + (x[2] - 2) ** 2
            + jnp.clip(x[3], 0, 5)
            + (x[3] - 0.3) ** 2
        )

    close(converged(jc.minimize(fun, [0, 3, 0, 2])).x, [1.25, 1.25, 1, 0])


def test_three_tied_entries_are_certified_only_at_a_minimum():
    """The sum of the two largest of affine functions is a linear program in the pairs' sums."""
    rng = np.random.default_rng(0)
    tables = rng.integers(-4, 5, (60, 6, 3)).astype(float)

    def solve(table):
        start = np.full(3, 1 / 3)
        return jc.minimize(lambda w: jnp.sort(table @ w)[-2:].sum(), start, domain=jc.Simplex())

    def by_linprog(table):
        pairs = np.array([a + b for a, b in itertools.combinations(table, 2)])
        rows, bounds = np.c_[pairs, -np.ones(len(pairs))], [(0, 1)] * 3 + [(None, None)]
        return scipy.optimize.linprog(
            [0, 0, 0, 1], rows, 0 * rows[:, 0], [[1, 1, 1, 0]], 1, bounds
        ).fun

    solutions = jax.jit(jax.vmap(solve))(tables)
    solved = np.asarray(solutions.success)
    assert solved.mean() >= 0.8
    close(solutions.fun[solved], [by_linprog(table) for table in tables[solved]])


@pytest.mark.parametrize(
    ("function", "is_smooth"),
    [
        (jax.nn.logsumexp, True),
        (lambda x: jax.nn.logsumexp(x, b=np.arange(3.0)), True),
        (lambda x: jax.nn.softmax(x)[0] + jax.nn.log_softmax(x)[1], True),
        (
            lambda x: jnp.logaddexp(x[0], x[1]) + jax.nn.softplus(x[2]) + jax.nn.log_sigmoid(x[0]),
            True,
        ),
        (lambda x: jax.nn.logsumexp(jnp.abs(x)), False),
        (lambda x: (top := x.max()) + jax.lax.stop_gradient(top), False),
    ],
)
def test_logsumexp_and_its_kin_have_no_kinks(function, is_smooth):
    assert may_have_kinks(Traced.of(function, np.ones(3)).code) != is_smooth


def test_a_norm_far_from_its_tip_hides_no_conflict():
    def reach(target):
        """Two unit links, with the elbow clear of a disk."""

        def joints(angles):
            return jnp.cumsum(jnp.stack([jnp.cos(angles), jnp.sin(angles)], 1), 0)

        clear = jc.Inequality(lambda a: jnp.linalg.norm(joints(a)[0] - 5), lower=1)
        touches = jc.Equality(lambda a: joints(a)[1] - target)
        return jc.minimize(lambda a: a @ a, jnp.array([0.3, 0.9]), constraints=[touches, clear])

    found = jax.vmap(reach)(np.array([[1.0, 1], [3, 0], [2, -2], [0, 4]]))
    assert found.status.tolist() == [jc.Status.CONVERGED] + [jc.Status.INFEASIBLE] * 3
