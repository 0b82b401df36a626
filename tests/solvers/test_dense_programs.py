"""Dense quadratic programs, by dual active sets."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxcon as jc
from benchmarks import planted
from jaxcon.sensitivity import implicit
from tests.support import close, converged, sampled


@pytest.mark.usefixtures("_alone")
@pytest.mark.parametrize(
    ("options", "route"),
    sampled(
        [
            ({"shape": (30, 4, 30), "box": True}, "native"),
            ({"shape": (10, 2, 60), "active": 0.05}, "native"),
            ({"shape": (30, 4, 30), "decades": 3}, "native"),
            ({"shape": (30, 4, 30), "box": True}, "xla"),
        ],
        lambda options, route: route == "native" and "decades" not in options,
    ),
)
def test_the_try_alone_finds_planted_answers(options, route):
    family = planted.quadratic(np.random.default_rng(0), 24, **options)
    with jc.backend(route):
        found = jax.jit(jax.vmap(family.solve))(family.data)
    assert found.success.mean() > 0.9
    close(found.x[found.success], family.data.answer[found.success], 1e-7)


@pytest.mark.parametrize(
    "family",
    sampled([(name,) for name in planted.QUADRATIC], lambda name: name == "dependent rows"),
)
def test_planted_programs(family):
    found, is_right = planted.QUADRATIC[family](np.random.default_rng(1), 24).outcomes()
    assert is_right[converged(found).success].all()


@pytest.mark.usefixtures("_alone")
def test_bounded_least_squares_with_a_fixed_variable_and_a_warm_start():
    rng = np.random.default_rng(0)
    design, data = rng.normal(size=(150, 110)), rng.normal(size=150)
    upper = np.r_[0, np.full(109, 0.1)]

    def solve(data, **options):
        box = jc.Interval(0, upper)
        return jc.least_squares(lambda x: design @ x - data, np.ones(110), domain=box, **options)

    def expected(data):
        return scipy.optimize.lsq_linear(design[:, 1:], data, (0, 0.1), method="bvls").x

    assert "dual active sets" in jc.routes(solve, data)[0].reason
    cold, other = converged(solve(data)), data + 0.3 * rng.normal(size=150)
    close(cold.x, np.r_[0, expected(data)], 1e-9)
    close(converged(solve(other, warm_start=cold)).x, np.r_[0, expected(other)], 1e-9)


def test_conflicts_and_saddles_get_the_robust_verdict():
    """The nearest point to ones in a box of rows, unless it is empty or the objective concave."""

    def solve(width, sign):
        rows = jc.Inequality(lambda x: jnp.r_[width - x, x + width])
        return jc.minimize(lambda x: sign * jnp.sum((x - 1) ** 2), np.zeros(3), constraints=rows)

    found = jax.jit(jax.vmap(solve))(np.array([0.5, -0.5, 0.5, np.nan]), np.array([1.0, 1, -1, 1]))
    names = [jc.Status(int(code)).name for code in found.status]
    assert names == ["CONVERGED", "INFEASIBLE", "CONVERGED", "NONFINITE"]
    close(found.x[::2], [[0.5] * 3, [-0.5] * 3])


def test_the_derivative_among_many_rows_of_which_few_or_many_are_active():
    """The nearest point of a polygon is on a side, or on a corner that its other rows share."""
    angles = np.linspace(0, np.pi / 2, 50)
    normals = np.c_[np.cos(angles), np.sin(angles)]

    def nearest(target, radius, corner):
        rows = jc.Inequality(lambda x: radius - normals @ (x - corner))
        return jc.minimize(lambda x: jnp.sum((x - target) ** 2), -np.ones(2), constraints=rows).x

    slopes = jax.vmap(jax.jacrev(nearest, (0, 2)), (None, 0, None))
    by_target, by_corner = jax.jit(slopes)(3 * normals[20], np.array([1.0, 0]), np.zeros(2))
    across = np.outer(normals[20], normals[20])
    close(by_target[0], np.eye(2) - across)
    close(by_corner[0], across)
    close(by_target[1] + by_corner[1], np.eye(2))


@pytest.fixture
def _no_new_factors(monkeypatch):
    jax.clear_caches()
    monkeypatch.setattr(implicit, "_solved_afresh", lambda _, x, y, *__: (jnp.nan * x, jnp.nan * y))
    yield
    jax.clear_caches()


@pytest.mark.usefixtures("_no_new_factors")
@pytest.mark.parametrize(
    ("route", "derivative"),
    sampled(
        itertools.product(["native", "xla"], [jax.jacfwd, jax.jacrev]),
        lambda route, derivative: (route, derivative) == ("native", jax.jacfwd),
    ),
)
def test_the_derivative_needs_only_the_solves_factors(route, derivative):
    """With equalities, working rows and bounds, and a fixed variable."""
    rng, size = np.random.default_rng(0), 18
    root, rows = rng.normal(size=(size, size)), rng.normal(size=(23, size))
    hessian, lower = root @ root.T + np.eye(size), np.r_[0.5, np.full(size - 1, -0.1)]
    data = np.c_[20 * rng.normal(size=(4, size)), np.zeros((4, 3)), np.full((4, 20), -1.0)]

    def solve(data):
        linear, (equal, least) = data[:size], jnp.split(data[size:], [3])
        constraints = [
            jc.Equality(lambda x: rows[:3] @ x - equal),
            jc.Inequality(lambda x: rows[3:] @ x - least),
        ]
        box = {"domain": jc.Interval(lower, 0.5), "constraints": constraints}
        found = jc.minimize(lambda x: x @ hessian @ x / 2 + linear @ x, np.zeros(size), **box)
        return jnp.concatenate([found.x, *found.multipliers.constraints]), (found.x, found.success)

    with jc.backend(route):
        slopes, (x, success) = jax.jit(jax.vmap(derivative(solve, has_aux=True)))(data)
    assert success.all()
    for own, x_own, given in zip(slopes, x, data, strict=True):
        unknown = np.r_[(x_own > lower) & (x_own < 0.5), abs(rows @ x_own - given[size:]) < 1e-9]
        assert unknown[:size].sum() < size - 1 and unknown[size:].sum() > 3
        system = np.block([[-hessian, rows.T], [rows, np.zeros((23, 23))]])
        expected, among = np.zeros_like(system), np.ix_(unknown, unknown)
        expected[among] = np.linalg.inv(system[among])
        close(own, expected, 1e-9)


def test_an_answer_of_the_robust_solver_has_a_derivative_too():
    """The second objective is concave, so its answer is a corner, and the try has no factors."""

    def solve(width, sign):
        rows = jc.Inequality(lambda x: jnp.r_[width - x, x + width])
        return jc.minimize(lambda x: sign * jnp.sum((x - 1) ** 2), np.zeros(3), constraints=rows).x

    slopes = jax.jit(jax.vmap(jax.jacrev(solve), (None, 0)))(0.5, np.array([1.0, -1]))
    close(slopes, [[1] * 3, [-1] * 3])
