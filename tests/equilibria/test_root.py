"""Systems of equations, and the best of many starts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcon as jc
from tests.support import close, converged


def crossing(radius, **options):
    """Of a circle with the diagonal."""
    start = jnp.array([2, 0.5], jnp.result_type(radius))
    return jc.root(lambda x: [x @ x - radius, x[0] - x[1]], start, **options)


@pytest.mark.parametrize(("dtype", "tol"), [("float64", 1e-8), ("float32", 1e-4)])
def test_a_batch_with_its_derivative_and_problems_that_have_no_root(dtype, tol):
    squares = np.array([2, 8, -1, np.nan], dtype)
    both = jax.grad(lambda r: ((s := crossing(r, domain=jc.HalfLine(0))).x[0], s), has_aux=True)
    slopes, found = jax.jit(jax.vmap(both))(squares)
    assert found.status.tolist() == [0, 0, jc.Status.INFEASIBLE, jc.Status.NONFINITE]
    close([found.x[:2, 0], slopes[:2]], [[1, 2], [1 / 4, 1 / 8]], tol)
    close(found.fun[:3], [0, 0, 1], 10 * tol)
    assert found.multipliers.constraints == found.violations == ()
    assert "value of fun" in found[3].message


def test_more_equations_fewer_and_other_domains():
    times = np.arange(5.0)
    close(converged(jc.root(lambda k: jnp.exp(-k * times) - 0.5**times, 1.0)).x, np.log(2))
    close(np.linalg.norm(converged(jc.root(lambda x: x @ x - 4, [1, 2, 3])).x), 2)
    found = jc.root(lambda w: w[1:] - 2 * w[:-1], jnp.ones(3) / 3, domain=jc.Simplex())
    close(converged(found).x, np.array([1, 2, 4]) / 7)


def test_a_residual_that_only_fades_is_no_root():
    assert not jc.root(lambda x: jnp.exp(-x), 0.0).success


def test_a_sparse_system():
    answer = np.sin(np.linspace(0, 3, 2000))

    def operator(u):
        return jnp.diff(jnp.pad(u, 1), 2) - u**3

    close(converged(jc.root(lambda u: operator(u) - operator(answer), 0 * answer)).x, answer)


def test_history_and_a_warm_start_speak_of_the_residual():
    first = converged(crossing(2.0, history=True))
    close(first.history.fun[np.array([0, first.steps])], [2.25, 0])
    close(converged(crossing(2.1, warm_start=first)).x, 1.05**0.5)


def test_many_starts_find_the_deepest_well_and_keep_its_derivative():
    def solve(centre, **options):
        def wells(x):
            return (x - centre) ** 2 / 20 - jnp.cos(3 * (x - centre))

        return jc.minimize(wells, -8.0, domain=jc.Interval(-10, 10), **options)

    assert converged(solve(2.0)).x < 0
    best, change = jax.jit(
        jax.vmap(lambda c: jax.jvp(lambda c: solve(c, starts=32), (c,), (1.0,)))
    )(np.array([2.0, 7]))
    close([converged(best).x, change.x], [[2, 7], [1, 1]])
    close(solve(2.0, starts=32, key=jax.random.key(1)).x, 2)
    with pytest.raises(ValueError, match="starts must be"):
        solve(2.0, starts=0)


def test_starts_cover_orders_of_magnitude():
    """From one, the residual falls toward zero, where it has no root."""
    found = jc.root(lambda x: x**2 * (1 - x / 100) + 1, 1.0, domain=jc.HalfLine(0), starts=64)
    close(converged(found).x, np.roots([-0.01, 1, 0, 1])[0].real)


def test_a_slope_that_overflows_proves_no_conflict():
    found = jc.root(lambda x: jnp.log(x) - np.log(1e-200), 2e-200)
    assert found.status != jc.Status.INFEASIBLE


@pytest.mark.parametrize(
    "options", [{"starts": 8}, pytest.param({"samples": 32}, marks=pytest.mark.slow)], ids=str
)
def test_other_starts_keep_a_rotation_a_rotation(options):
    """The nearest orthogonal matrix is a reflection, and the nearest rotation is the identity."""
    matrix = np.diag([3.0, 2, -1])
    found = jc.minimize(
        lambda x: jnp.sum((x - matrix) ** 2), np.eye(3), domain=jc.Orthogonal(), **options
    )
    close(converged(found).x, np.eye(3))
