"""Starts that are taken from samples."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcon as jc
from jaxcon.driver.searches.samples import best_samples, lattice
from jaxcon.reading.problem import read_problem
from jaxcon.reading.variables import read_variables
from tests.support import close, converged


def wells(x, centre):
    """One at each whole step from the centre, which is the lowest."""
    return jnp.sum((x - centre) ** 2 / 4 - jnp.cos(2 * np.pi * (x - centre)))


def test_samples_find_the_deepest_of_many_wells():
    def solve(centre):
        options = {"domain": jc.Interval(-4, 4), "samples": 2000, "starts": 4}
        return jc.minimize(wells, jnp.zeros(2), centre, **options).x

    centres = np.random.default_rng(0).uniform(-3, 3, (50, 2))
    x, slopes = jax.jit(lambda c: jax.jvp(jax.vmap(solve), (c,), (jnp.ones_like(c),)))(centres)
    close(x, centres)
    close(slopes, 1)


def test_the_chosen_samples_are_finite_feasible_and_apart():
    x0, layout = read_variables(jnp.zeros(2))
    half = jc.Inequality(lambda x: 1e-6 * x[0])
    problem = read_problem(lambda x: x[0] + jnp.sqrt(x[1]), layout, (), jc.Interval(-1, 1), half)
    points = best_samples(problem, x0, lattice(jax.random.key(0), 400, 2, float), count=5)
    distances = np.abs(points[:, None] - points).max(2) + np.eye(5)
    assert (points[:, 0] > -0.05).all() and (points[:, 1] >= 0).all() and points.max() < 0.6
    assert distances.min() > 0.1


def test_a_root_a_fit_and_an_equilibrium_take_samples():
    """From the start alone each would end where nothing has a slope."""

    def bump(x):
        return jnp.exp(-((x - 70) ** 2)) * (x - 70) + jnp.tanh((x - 70) ** 2) ** 50

    options = {"domain": jc.Interval(0, 100), "samples": 300}
    close(converged(jc.root(bump, 5.0, **options)).fun, 0)
    close(converged(jc.least_squares(bump, 5.0, **options)).fun, 0)
    close(converged(jc.equilibrium(lambda x: x - 70, 5.0, **options)).x, 70)


@pytest.mark.parametrize("samples", [-1, 2.5, jnp.array(3)])
def test_samples_is_a_count(samples):
    with pytest.raises(ValueError, match="samples must be"):
        jc.minimize(jnp.cosh, 1.0, samples=samples)
