"""The objective is evaluated only in the domain, and no constraint leads out of it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcon as jc
from tests.support import ALL_SOLVERS, GENERAL_SOLVERS, close, converged, distance, recording


def wavy(x):
    return jnp.exp(x[0]) * (4 * x[0] ** 2 + 2 * x[1] ** 2 + 4 * x[0] * x[1] + 2 * x[1] + 1)


@pytest.mark.parametrize("name", ALL_SOLVERS)
def test_tiny_box(name):
    points = []
    fun = recording(lambda x: 1e12 * x, points)
    solution = jc.minimize(
        fun, 1e-12, domain=jc.Interval(0.5e-12, 1.5e-12), solver=ALL_SOLVERS[name]
    )
    close(1e12 * converged(solution).x, 0.5)
    assert min(points) >= 0.5e-12


@pytest.mark.parametrize("name", GENERAL_SOLVERS)
def test_the_objective_is_evaluated_only_in_the_box(name):
    points = []
    constraints = [jc.Equality(lambda x: x[0] ** 2 + x[1] - 1), jc.Inequality(jnp.prod, lower=-10)]
    solution = jc.minimize(
        recording(wavy, points),
        # The curve touches the box at (0, 1), which cuts a barrier's interior in two.
        [-0.99 if isinstance(ALL_SOLVERS[name], jc.Barrier) else 0.99, -0.99],
        domain=jc.Interval(-1, 1),
        constraints=constraints,
        solver=ALL_SOLVERS[name],
    )
    # Along y = 1 - x² the only local minimum is this one.
    close(converged(solution).x, [-0.75288, 0.43317], 1e-5)
    assert np.abs(points).max() <= 1


@pytest.mark.parametrize("name", ["interior", "augmented"])
@pytest.mark.parametrize(
    "region",
    [
        jc.Ball(),
        jc.Simplex(),
        jc.Sphere(),
        jc.Ordered(0, 1),
        jc.LinearInequality(np.vstack([np.eye(3), -np.ones(3)]), -0.5),
    ],
    ids=lambda region: type(region).__name__,
)
def test_the_objective_is_evaluated_only_in_the_domain(region, name):
    points = []
    fun = recording(lambda x: jnp.sum((x - jnp.array([3.0, -2, 1])) ** 2), points)
    constraint = jc.Inequality(lambda x: x[0] ** 2, upper=0.09)
    converged(
        jc.minimize(
            fun,
            [5, -4, 2],
            domain=region,
            constraints=constraint,
            solver=ALL_SOLVERS[name],
            tol=1e-6,
        )
    )
    assert region.contains(np.array(points)).all()


def away(x):
    return x - jnp.array([3.0, -2, 1])


def far(x):
    return jnp.sum(jnp.cosh(away(x)))


BOX, CAP = jc.Interval(0, 1), jc.Inequality(lambda x: x[0] ** 2, upper=0.09)
CONE = jc.SecondOrderCone(lambda x: (x[2], x[:2]))
# Each with words from its route, to show that it is the path that is meant.
DEFAULT_PATHS = [
    ("plain Newton steps", jc.minimize, far, BOX, ()),
    ("active sets", jc.minimize, lambda x: away(x) @ away(x), jc.Simplex(), ()),
    ("full interior-point steps", jc.minimize, far, jc.Ball(), CAP),
    ("Gauss-Newton", jc.least_squares, lambda x: jnp.sinh(away(x)), BOX, ()),
    ("smoothed projection", jc.minimize, far, jc.Ordered(0, 1), CONE),
    ("square system", jc.root, lambda x: jnp.log(x) + 9 * jnp.arange(3), jc.Interval(0, 2), ()),
    ("lifted", jc.minimize, lambda x: jnp.abs(away(x)).sum(), jc.Ball(norm=1), ()),
    ("region to region", jc.minimize, lambda x: jnp.log1p(abs(away(x))).sum(), jc.Ball(), ()),
]


@pytest.mark.parametrize("path", DEFAULT_PATHS, ids=lambda path: path[0])
def test_the_default_path_evaluates_the_objective_only_in_the_domain(path):
    (words, entry, fun, region, constraints), points = path, []

    def solve():
        return entry(recording(fun, points), [5, -4, 2], domain=region, constraints=constraints)

    assert any(words in route.reason for route in jc.routes(solve))
    converged(solve())
    assert region.contains(np.array(points)).all()


@pytest.mark.parametrize("name", ["interior", "augmented"])
@pytest.mark.parametrize(
    ("region", "nearest"),
    [
        (jc.Simplex(), [0, 1]),
        (jc.Ball(), [0.6, 0.8]),
        (jc.Triangle([[0, 0], [1, 0], [0, 2]]), [0, 2]),
    ],
    ids=["simplex", "ball", "triangle"],
)
def test_a_constraint_that_misses_the_domain_is_infeasible(region, nearest, name):
    def solve(level):
        beyond = jc.Inequality(lambda x: 3 * x[0] + 4 * x[1], lower=level)
        return jc.minimize(
            distance, [0.3, 0.1], domain=region, constraints=beyond, solver=ALL_SOLVERS[name]
        )

    solution = jax.lax.map(solve, jnp.array([8.1, 10, 100]))
    assert (solution.status == jc.Status.INFEASIBLE).all(), solution
    close(solution.x, [nearest] * 3, 1e-2)
