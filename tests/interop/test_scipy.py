"""SciPy's call, on the constrained examples of its tutorial restated in JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxcon as jc
from jaxcon.interop import scipy as bridge
from jaxcon.interop.scipy import minimize
from tests.support import close

BOUNDS = optimize.Bounds([0, -0.5], [1.0, 2.0])


def rosenbrock(x, steepness=100.0):
    return (steepness * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def curved(x):
    return [x[0] ** 2 + x[1], x[0] ** 2 - x[1]]


CALLS = {
    "trust-constr": {
        "bounds": BOUNDS,
        "constraints": [
            optimize.LinearConstraint([[1, 2], [2, 1]], [-np.inf, 1], [1, 1]),
            optimize.NonlinearConstraint(curved, -np.inf, 1),
        ],
    },
    "SLSQP": {
        "bounds": BOUNDS,
        "constraints": [
            {"type": "eq", "fun": lambda x, total: 2 * x[0] + x[1] - total, "args": (1,)},
            {"type": "ineq", "fun": lambda x: [1 - x[0] - 2 * x[1], *(1 - v for v in curved(x))]},
        ],
    },
    "L-BFGS-B": {"args": (10.0,), "bounds": [(None, 0.7), (-1, None)]},
}


@pytest.mark.parametrize("method", CALLS)
def test_gives_scipys_answers(method):
    expected = optimize.minimize(rosenbrock, [0.5, 0], method=method, tol=1e-12, **CALLS[method])
    found = minimize(rosenbrock, [0.5, 0], method=method, tol=1e-9, **CALLS[method])
    assert isinstance(found, optimize.OptimizeResult) and isinstance(found.x, np.ndarray)
    assert found.success is True and found.maxcv <= 1e-9
    close(found.x, expected.x, 1e-5)
    close(found.fun, expected.fun, 1e-5)


def test_says_what_it_cannot_honour():
    with pytest.warns(optimize.OptimizeWarning, match=r"options\['ftol'\].*jac"):
        found = minimize(rosenbrock, [-1.2, 1], jac=np.sin, options={"maxiter": 2, "ftol": 1})
    assert (found.nit, found.success, found.status) == (2, False, jc.Status.MAX_STEPS)


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("jax.numpy in place of numpy", {"fun": optimize.rosen}),
        ("Unknown method='simplex'", {"method": "simplex"}),
        ("pair for each of x0's 2", {"bounds": [(0, 1)] * 3}),
        (r"constraints\[0\].*'eq' or 'ineq'", {"constraints": {"type": "le", "fun": jnp.sum}}),
    ],
)
def test_mistakes(message, call):
    with pytest.raises((TypeError, ValueError), match=message):
        minimize(**{"fun": rosenbrock, "x0": [0.5, 0], **call})


def test_arrays_and_iterables_where_scipy_takes_them():
    rules = {"sum": {"type": "ineq", "fun": lambda x, a, b: x[0] - a - b, "args": np.array([1, 2])}}
    bounds, points = [(np.array([-9.0]), None), (np.array([0.5]), np.array([4.0]))], []
    found = minimize(
        lambda x: x @ x, [5, 2], bounds=bounds, constraints=rules.values(), callback=points.append
    )
    close([found.x, points[-1]], [[3, 0.5]] * 2)
    assert len(points) == found.nit


def test_whatever_jaxcon_can_differentiate_and_a_tolerance_below_rounding():
    def squared(x):  # in forward mode only
        return jax.lax.while_loop(
            lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] * (x - 1)), (0, x**0)
        )[1]

    def with_gradient(x):
        return jax.lax.stop_gradient(jnp.sum((x - 2) ** 2)), 2 * (x - 2)

    close(bridge.minimize(lambda x: squared(x).sum(), [3.0]).x, 1)
    close(bridge.least_squares(lambda x: squared(x) - 4, [2.0]).jac, 4)
    close(bridge.minimize(with_gradient, [0.0], jac=True).x, 2)
    assert bridge.minimize(lambda x: jnp.sum(jnp.exp(x) - 3 * x), [0.0, 2.0], tol=1e-20).success
