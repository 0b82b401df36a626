"""Roots in any units, tiny variables, and answers in a narrow valley."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcon as jc
from tests.support import close, converged


@pytest.mark.parametrize("solver", [None, jc.InteriorPoint()], ids=["default", "interior"])
def test_the_units_of_each_equation_change_no_root(solver):
    def solve(units):
        def equations(x):
            return units * jnp.array([jnp.exp(x[0]) + x[1] - 3, x[0] - x[1] ** 3 + 8, x[0] * x[1]])

        return jc.root(equations, np.array([0.5, 1]), solver=solver)

    units = 10.0 ** np.random.default_rng(0).integers(-12, 13, (40, 3))
    close(converged(jax.vmap(solve)(units)).x, np.tile([0, 2], (40, 1)), 1e-7)


def test_rounding_in_large_hidden_terms_does_not_hide_a_root():
    data = np.float32(300 * np.random.default_rng(1).normal(size=(100, 400)))
    found = jax.vmap(lambda y: jc.root(lambda m: jnp.sum(y - m), np.float32(1)))(data)
    close(converged(found).x, data.mean(1, dtype=float), 1e-3)


@pytest.mark.parametrize(
    ("fun", "start"),
    [
        (lambda x: 1 / (1 + x**4), 2.0),
        (lambda x: x**4 + 1, 1e3),
        (lambda x: jnp.array([x - 1, x - 2]), 1e10),
        (lambda x: jnp.sin(x) - 2, 3e9),
        (lambda x: jnp.abs(x - 1) + 1e-5, 3.0),
    ],
    ids=["fading", "from far", "conflicting", "far out", "kink"],
)
def test_what_has_no_root_never_converges(fun, start):
    assert not jc.root(fun, start).success


def test_multiple_roots_and_roots_at_zero():
    def solve(which):
        cases = [lambda x: x * x, lambda x: x * x - 2 * x + 1, lambda x: (x - 1) ** 3, jnp.expm1]
        return jc.root(lambda x: jax.lax.switch(which, cases, x), 3.0)

    close(converged(jax.vmap(solve)(np.arange(4))).x, [0, 1, 1, 0], 1e-6)


@pytest.mark.parametrize(("dtype", "digits"), [("float64", 1e-6), ("float32", 1e-2)])
def test_a_sparingly_soluble_salt_gets_its_own_digits(dtype, digits):
    products = np.array([1e-6, 1e-14, 1e-22], dtype)

    def dissolved(product):
        def balances(c):
            return [c[0] * c[1] ** 2 - product, c[1] - 2 * c[0]]

        return jc.root(balances, np.ones(2, dtype), domain=jc.HalfLine(0))

    close(converged(jax.vmap(dissolved)(products)).x[:, 0] / np.cbrt(products / 4), 1, digits)


def test_a_rare_outcome_of_a_maximum_entropy_problem_gets_its_own_digits():
    def chance(cost):
        def free_energy(p):
            return p @ (jnp.log(p) + cost * np.arange(2))

        found = jc.minimize(free_energy, np.ones(2) / 2, domain=jc.Simplex())
        return found.x[1], found

    costs = np.linspace(5, 28, 9)
    (rare, found), slopes = jax.vmap(jax.value_and_grad(chance, has_aux=True))(costs)
    exact = jax.nn.sigmoid(-costs)
    converged(found)
    close([rare / exact, slopes / (exact * (exact - 1))], 1, 1e-3)


def test_a_point_just_off_the_floor_of_a_curved_valley_is_no_answer():
    t, best = np.linspace(8, 12, 40), np.array([-2500, 47, 0.93])

    def model(b):
        return b[0] * (b[1] + t) ** (-1 / b[2])

    # Noise that no parameter can fit leaves the minimum where it is.
    jacobian, noise = jax.jacfwd(model)(best), 2e-3 * np.random.default_rng(0).normal(size=t.size)
    data = model(best) + noise - jacobian @ np.linalg.lstsq(jacobian, noise)[0]
    starts = best * np.random.default_rng(1).uniform(0.7, 1.1, (200, 3))
    found = jax.vmap(lambda b: jc.least_squares(lambda b: model(b) - data, b))(starts)
    assert found.success.mean() > 0.95
    close(found.x[found.success] / best, 1, 1e-4)


@pytest.mark.parametrize(("dtype", "far"), [(np.float32, 1e4), (np.float64, 1e8)])
def test_a_jump_across_zero_is_no_root(dtype, far):
    def solve(start, level):
        return jc.root(lambda x: x + jnp.floor(x) - level, start)

    starts, levels = np.array([[far, 0, -far, 0.3], [3.5, 4001.5, 3.5, 3.5]], dtype)
    assert not jax.vmap(solve)(starts, levels).success.any()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_minimum_just_above_zero_is_no_double_root_in_any_units(dtype):
    def solve(unit, least):
        return jc.root(lambda x: unit * ((x - 1e3) ** 2 + least), dtype(1))

    units, least = np.meshgrid(dtype([1e-9, 1e-6, 1, 1e6]), dtype([0, 1]))
    found = jax.vmap(jax.vmap(solve))(units, least)
    assert found.success.tolist() == [4 * [True], 4 * [False]]


def test_a_multiple_root_is_found_when_its_polynomial_is_multiplied_out():
    def solve(coefficients):
        return jc.root(lambda x: jnp.polyval(coefficients, x), 3.0)

    found = jax.vmap(solve)(np.array([np.poly([1.1, 1.1, -5]), np.poly([0.7, 0.7, 0.7])]))
    close(converged(found).x, [1.1, 0.7], 1e-4)


def test_a_residual_that_falls_slowly_at_first_has_not_stalled():
    levels = 10.0 ** np.arange(2, 32, 3)
    found = jax.vmap(lambda level: jc.root(lambda x: jnp.exp(x) - level, 0.0))(levels)
    close(converged(found).x, np.log(levels))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_start_beside_a_pole_is_no_root_in_any_units(dtype):
    def solve(start, unit):
        return jc.root(lambda x: unit * (jnp.tan(x) - x), start)

    poles, ulps = dtype(np.pi * np.array([[0.5], [1.5], [10.5]])), dtype([-90, -9, -1, 0, 1, 9, 90])
    starts, units = map(np.ravel, np.meshgrid(poles + ulps * np.spacing(poles), [1e-12, 1, 1e6]))
    found = jax.vmap(solve)(starts, dtype(units))
    x = np.float64(found.x[found.success])
    assert found.success.mean() > 0.8
    close(np.sin(np.arctan(x) - x), 0, 1e-3)


def test_a_residual_that_fades_is_not_followed_until_it_underflows():
    solve = jax.jit(lambda last: jc.root(lambda x: jnp.exp(-x), np.float32(1), warm_start=last))
    first = solve(None)
    assert first.status == solve(first).status == jc.Status.STALLED


def test_a_root_may_be_the_edge_of_a_region_of_roots():
    found = jax.vmap(lambda start: jc.root(lambda x: jax.nn.relu(x**2 - 2), start))(np.arange(9.0))
    assert np.all(converged(found).x ** 2 <= 2 + 1e-8)
