"""Quasi-Newton steps under constraints."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcon as jc
from jaxcon.solvers.first_try import choice
from tests.support import close, converged

SIZE = 120


@pytest.fixture(autouse=True)
def _every_hessian_is_dear(monkeypatch):
    monkeypatch.setattr(choice, "_DEAR_HESSIAN", 0)
    monkeypatch.setattr(choice, "_SECANT_STEPS", 0)


@pytest.mark.usefixtures("_alone")
def test_a_planted_answer_on_a_ball_a_plane_and_bounds_in_any_units():
    rng = np.random.default_rng(0)
    design, answer = rng.normal(size=(300, SIZE)) / 10, np.maximum(rng.normal(size=SIZE), 0)
    slope = -2 * 0.3 * answer + 0.5 + (answer == 0) * rng.uniform(0.1, 1, SIZE)

    def solve(units):
        def cost(x):
            way = x / units - answer
            return jnp.log(jnp.cosh(design @ way)).sum() + slope @ way

        rows = [
            jc.Inequality(lambda x: answer @ answer - jnp.sum((x / units) ** 2)),
            jc.Equality(lambda x: jnp.sum(x / units - answer)),
        ]
        return jc.minimize(cost, units, domain=jc.Interval(0, None), constraints=rows)

    units = 10 ** (np.arange(0, 4, 3)[:, None] * rng.uniform(-1, 1, SIZE))
    assert "quasi-Newton steps under" in jc.routes(solve, units[0])[0].reason
    found = converged(jax.jit(jax.vmap(solve))(units))
    close(found.x / units, [answer] * 2)
    close(found.multipliers.constraints, [[0.3] * 2, [0.5] * 2])


def test_a_saddle_that_the_steps_never_leave_is_no_answer():
    """The first variable starts at a maximum, where it has no slope."""
    mixing = np.linalg.qr(np.random.default_rng(0).normal(size=(SIZE - 1,) * 2))[0]

    def cost(x):
        return (x[0] ** 2 - 1) ** 2 + jnp.cosh(mixing @ x[1:]).mean()

    plane = jc.Equality(lambda x: mixing[0] @ x[1:] - 1)
    found = converged(jc.minimize(cost, np.zeros(SIZE), constraints=plane))
    close(abs(found.x[0]), 1)
    close(found.x[1:], mixing[0], 1e-5)
