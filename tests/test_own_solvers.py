"""Solvers that are written with `jaxcon.extend`."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcon as jc
from jaxcon import extend
from tests.support import close, converged


@dataclass(frozen=True)
class Momentum(extend.Solver):
    def init(self, problem, start):
        return jnp.zeros_like(start.x)

    def step(self, problem, point, velocity):
        velocity = velocity / 3 - jax.grad(problem.value)(point.x) / 4
        return extend.Point(point.x + velocity), velocity


@dataclass(frozen=True)
class LagrangeNewton(extend.Solver):
    def step(self, problem, point, _):
        def residual(both):
            x, y = both[: point.x.size], both[point.x.size :]
            slopes = jax.grad(lambda x: problem.value(x) - y @ problem.rows(x))(x)
            return jnp.r_[slopes, problem.rows(x) - problem.row_lower]

        both = jnp.r_[point.x, point.y]
        both -= jnp.linalg.solve(jax.jacfwd(residual)(both), residual(both))
        return extend.Point(both[: point.x.size], both[point.x.size :]), None


def test_steps_alone_get_the_domain_the_verdict_batches_and_derivatives():
    def solve(goal):
        box = jc.Interval(0, 1)
        return jc.maximize(lambda x: -((x - goal) ** 2), 0.9, domain=box, solver=Momentum())

    found, change = jax.jvp(jax.vmap(solve), (np.array([0.5, 2, np.nan]),), (np.ones(3),))
    assert found.status.tolist() == [0, 0, jc.Status.NONFINITE]
    close([found.x[:2], change.x[:2], found.multipliers.domain[:2]], [[0.5, 1], [1, 0], [0, 2]])


def test_a_solver_that_finds_any_kkt_point_converges_only_at_a_minimum():
    def solve(start):
        circle = jc.Equality(lambda x: x @ x - 1)
        return jc.minimize(
            lambda x: (x[0] - 2) ** 2 + x[1] ** 2,
            start,
            constraints=circle,
            solver=LagrangeNewton(),
        )

    near, far = jax.vmap(solve)(np.array([[0.9, 0.2], [-1, 0]]))
    close(converged(near).x, [1, 0])
    assert far.status == jc.Status.STALLED and "saddle" in far.message


def test_settings_that_cannot_key_the_compiled_code_are_refused():
    @dataclass(frozen=True)
    class Weighted(Momentum):
        weights: np.ndarray

    with pytest.raises(TypeError, match="hashable"):
        jc.minimize(jnp.cosh, 1.0, solver=Weighted(np.ones(2)))
