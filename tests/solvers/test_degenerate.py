"""Functions whose gradients vanish or grow without limit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcon as jc
from tests.support import close, converged


@pytest.mark.parametrize("size", [2, 50_000], ids=["dense", "matrix-free"])
def test_a_huge_factor_does_not_excuse_a_violation(size):
    @jax.jit
    def holds(pair):
        product = jc.Equality(lambda x: x[0] * x[1] - 1)
        x = jnp.zeros(size).at[:2].set(pair)
        return jc.check_kkt(lambda x: 0 * x.sum(), x, constraints=product).satisfied

    assert holds(np.array([1e30, 1e-30]))
    assert not holds(np.array([1e30, 1e-20]))
    assert not holds(np.array([1e12, 1.001e-12]))


def test_complementarity_around_a_ring_leaves_an_independent_set():
    """No two neighbours may both be nonzero, so at each local maximum three of seven are."""
    rows = [jc.Equality(lambda x: x * jnp.roll(x, 1)), jc.Equality(lambda x: x @ x - 1)]
    starts = np.random.default_rng(0).uniform(0, 1, (40, 7))
    solutions = jax.lax.map(
        lambda start: jc.maximize(lambda x: x.sum() ** 2, start, constraints=rows), starts
    )
    assert solutions.success.mean() >= 0.5
    close(solutions.fun[solutions.success], 3)


@pytest.mark.parametrize("domain", [None, jc.Interval(0, np.inf)], ids=["free", "positive"])
def test_an_objective_that_outgrows_the_penalty_does_not_run_away(domain):
    """The largest box for a given sum of squared edges, or of edges, is a cube."""
    size = (lambda x: x @ x) if domain is None else jnp.sum
    solution = jc.maximize(
        jnp.prod,
        jnp.array([0.5, 0.8, 1.1, 1.4, 0.7]),
        domain=domain,
        constraints=jc.Equality(lambda x: size(x) - 5),
        solver=jc.AugmentedLagrangian(),
    )
    close(jnp.abs(converged(solution).x), 1)
