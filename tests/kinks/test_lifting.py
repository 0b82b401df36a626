"""Convex kinks, solved through extra variables that the user does not see."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxcon as jc
from jaxcon.kinks.epigraphs import Epigraphs
from jaxcon.kinks.lifting import lift
from jaxcon.reading.rewriting import build_problem
from jaxcon.reading.variables import read_variables
from tests.support import close, converged

A, WEIGHTS = np.random.default_rng(0).normal(size=(5, 3)), np.array([0.0, 1, 1, 2, 4])


def matrix(x):
    return jnp.outer(x, x) + jnp.diag(x)


def lifted(fun, constraints=()):
    x, layout = read_variables(np.ones(3))
    return lift(build_problem(fun, x, layout, (), None, constraints))


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: WEIGHTS @ jnp.abs(A @ x),
        lambda x: jnp.exp(jnp.abs(A @ x).max()) - jnp.minimum(x, 1)[1:].mean(),
        lambda x: jax.nn.relu(A @ x).sum() - (A * x).min(1)[::2].sum(),
        lambda x: jnp.where(WEIGHTS > 0, A @ x, -np.inf).max(),
        lambda x: jnp.linalg.norm(A * x, axis=1).sum() + jnp.linalg.norm(x, 1),
        lambda x: jnp.sqrt(x @ x) + (x[0] ** 2 + 3 * x[1] ** 2) ** 0.5,
        lambda x: jnp.sqrt(WEIGHTS @ jnp.square(A @ x) / 2) + jnp.linalg.norm(x, np.inf),
        lambda x: jnp.sort(A @ x) @ WEIGHTS - jnp.sort(A @ x)[:2].mean(),
        lambda x: lax.top_k(jnp.abs(A * x).T, 2)[0].sum() + jnp.sort(x)[-1],
        lambda x: jnp.linalg.eigvalsh(matrix(x))[-1] - jnp.linalg.eigvalsh(matrix(2 * x)).min(),
        lambda x: jnp.abs(jnp.linalg.eigvalsh(matrix(x))).max(),
    ],
)
def test_a_lifted_function_is_smooth_and_tight_at_the_kinks_own_values(fun):
    found, x = lifted(fun), np.array([0.3, -1.2, 0.8])
    assert found.is_sure
    code = found.problem.objective.code.evaluated
    assert not {"abs", "max", "min", "sort", "sqrt", "eigh"} & {e.primitive.name for e, _ in code}
    both = x, found.extras(x)[0]
    close(found.problem.objective(both)[0], fun(x), 1e-12)
    for condition in found.problem.conditions:
        value = condition.function(both)
        if isinstance(value, tuple):
            value = value[0] - np.linalg.norm(value[1], axis=-1)
        close(np.min(np.linalg.eigvalsh(value) if value.ndim == 3 else value), 0, 1e-12)


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: -jnp.abs(x).sum(),
        lambda x: jnp.abs(x) @ np.array([1, -1, 1]),
        lambda x: jnp.sort(A @ x)[2],
        lambda x: jnp.sin(jnp.linalg.norm(x)),
        lambda x: jnp.linalg.eigvalsh(matrix(x))[1],
        jax.nn.logsumexp,
    ],
)
def test_what_is_not_convex_in_the_right_direction_is_left(fun):
    assert lifted(fun) is None


def test_a_constraint_is_lifted_only_on_its_convex_side():
    norm = jnp.linalg.norm
    assert lifted(jnp.sum, jc.Inequality(norm, upper=1))
    assert not lifted(jnp.sum, jc.Inequality(norm, lower=1))
    assert not lifted(jnp.sum, jc.Equality(lambda x: norm(x) - 1))


def test_the_sum_of_the_largest_is_exact_at_ties():
    close(Epigraphs().sum_of_largest(np.array([[1.0, 3, 3, 3, 0]]), np.array([2])), [6])


def test_a_friction_cones_tip_shows_only_the_users_own_parts():
    seen = []

    def nearest(point, **options):
        return jc.minimize(
            lambda f: (jnp.sum((f - point) ** 2), f[2]),
            np.ones(3),
            domain=jc.Interval(-9, 9),
            constraints=jc.Inequality(lambda f: 0.6 * f[2] - jnp.linalg.norm(f[:2])),
            has_aux=True,
            **options,
        )

    point = np.array([0.3, 0.2, -1])
    slopes, solution = jax.jacfwd(lambda p: (nearest(p).x, nearest(p)), has_aux=True)(point)
    close([*converged(solution).x, solution.aux, *slopes.ravel()], 0)
    close([solution.fun, *solution.multipliers.constraints], [point @ point, 2 / 0.6])
    assert solution.multipliers.domain.shape == (3,) and len(solution.violations) == 1
    again = nearest(point, warm_start=solution, history=True, callback=lambda p: seen.append(p.x))
    close(seen[-1], converged(again).history.x[again.steps])


def test_tied_eigenvalues():
    def largest(z):
        return jnp.linalg.eigvalsh(jnp.array([[1 + z[0], z[1]], [z[1], 1 - z[0]]]))[-1]

    solution = converged(jc.minimize(largest, [1, 1]))
    close([*solution.x, solution.fun], [0, 0, 1])


def test_a_sign_that_is_known_only_at_run_time_is_checked_then():
    def solve(weight):
        return jc.minimize(lambda x: (x - 1) ** 2 / 2 + weight * jnp.abs(x), 2.0)

    weights = np.array([-1, 0.5, 3])
    found, change = jax.jit(jax.vmap(lambda w: jax.jvp(solve, (w,), (w / w,))))(weights)
    close([converged(found).x, change.x], [[2, 0.5, 0], [-1, -1, 0]])
