"""A mistake that shows at trace time names the argument, the value and the remedy."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcon as jc

START = np.ones(2)
POSITIVE = jc.Inequality(lambda x: x)


def solve(fun=jnp.sum, x0=START, **options):
    return jc.minimize(fun, x0, **options)


MISTAKES = {
    r"lower=2 and upper=1.*Swap": lambda: jc.Interval(2, 1),
    r"lower=nan.*no NaN": lambda: jc.Interval(np.nan, 1),
    r"constraints\[0\] got lower=3 and upper=1": lambda: solve(
        constraints=jc.Inequality(jnp.sum, 3, 1)
    ),
    r"exactly one of lower and upper.*Interval": lambda: jc.HalfLine(0, 1),
    r"via='tanh'.*sigmoid": lambda: jc.Interval(0, 1, "tanh"),
    r"radius=-1.*positive": lambda: jc.Ball(-1),
    r"total=0.*positive": lambda: jc.Simplex(0),
    r"do not enclose a convex": lambda: jc.Polygon([[0, 0], [2, 0], [0.2, 0.2], [0, 2]]),
    r"inconsistent.*rows \[1\].*Correct b": lambda: jc.LinearEquality([[1, 1], [2, 2]], [1, 3]),
    r"rank=2, but A has rank 1": lambda: jc.LinearEquality([[1, 1], [2, 2]], [1, 2], rank=2),
    r"is empty.*Loosen": lambda: solve(domain=jc.LinearInequality([[1, 0], [0, 1], [-1, -1]], 1)),
    r"domain does not fit x0.*lower of shape \(3,\).*\(2,\)": lambda: solve(
        domain=jc.Interval(np.zeros(3))
    ),
    r"A of shape \(1, 3\).*shape \(2,\)": lambda: solve(domain=jc.LinearEquality([[1, 1, 1]], 1)),
    r"square matrices.*jnp.eye": lambda: solve(domain=jc.PositiveDefinite()),
    r"domain has the structure.*prefix.*None for a free leaf": lambda: solve(
        x0={"a": 1.0}, domain={"b": jc.Real()}
    ),
    r"domain must be a set.*Interval": lambda: solve(domain=(0, 1)),
    r"fun must return a scalar.*\(2,\).*least_squares": lambda: solve(lambda x: x),
    r"fun must be a function": lambda: solve(3.0),
    r"has_aux=True, fun must return \(value, aux\)": lambda: solve(has_aux=True),
    r"cannot trace fun.*jax.numpy": lambda: solve(lambda x: np.linalg.norm(x)),
    r"constraints\[0\] must return real.*a - b": lambda: solve(
        constraints=jc.Inequality(lambda x: x > 0)
    ),
    r"constraints\[1\] is .*jc.Equality": lambda: solve(constraints=[POSITIVE, {"type": "eq"}]),
    r"x0 must hold only real numbers": lambda: solve(x0={"name": "a"}),
    r"has no entries": lambda: solve(x0=np.zeros(0)),
    r"tol must be a positive number.*-1": lambda: solve(tol=-1),
    r"max_steps must be.*2.5": lambda: solve(max_steps=2.5),
    r"solver must be a solver instance.*InteriorPoint\(\)": lambda: solve(solver="SLSQP"),
    r"warm_start must be a Solution": lambda: solve(warm_start=START),
    r"Newton takes a domain but no `constraints`.*InteriorPoint": lambda: solve(
        constraints=POSITIVE, solver=jc.Newton()
    ),
    r"Optax takes a domain but no": lambda: solve(
        constraints=POSITIVE, solver=jc.Optax(optax.sgd(1))
    ),
    r"KuhnTucker\(\) takes only Interval.*InteriorPoint": lambda: solve(
        domain=jc.Ball(), solver=jc.KuhnTucker()
    ),
    r"5,000.*1,000,000.*AugmentedLagrangian": lambda: solve(
        x0=np.ones(10**6), solver=jc.InteriorPoint()
    ),
    r"kind='cubic'.*log": lambda: jc.Barrier("cubic"),
    r"shrink=1.*< 1": lambda: jc.Barrier(shrink=1),
    r"chunk_size must be a positive integer.*0": lambda: jc.batch(jnp.sin, chunk_size=0),
    r"share one batch size.*\(2,\).*\(3,\)": lambda: jc.batch(jnp.add)(START, np.ones(3)),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_message_under_jit_too(message):
    with pytest.raises((ValueError, TypeError), match=message):
        MISTAKES[message]()
    with pytest.raises((ValueError, TypeError), match=message):
        jax.eval_shape(MISTAKES[message])


def test_trouble_in_traced_values_is_a_status():
    def status(lower, x0):
        return solve(lambda x: x @ x, jnp.full(2, x0), domain=jc.Interval(lower, 1)).status

    found = jax.vmap(status)(jnp.array([0, 2, np.nan, 0]), jnp.array([1, 1, 1, np.nan]))
    assert found.tolist() == [jc.Status.CONVERGED, *[jc.Status.INVALID_INPUT] * 3]
