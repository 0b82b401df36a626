"""Problems with no answer must say so."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcon as jc
from jaxcon.solvers.projected_newton import Projected, ProjectedNewton
from jaxcon.solvers.shared.descent import retreat
from tests.support import ALL_SOLVERS, close, converged


def test_an_infeasible_report_names_the_constraints_at_fault():
    constraints = [
        jc.Inequality(lambda x: x[1], lower=-5),
        jc.Inequality(lambda x: x @ x, upper=1),
        jc.Inequality(lambda x: x[0], lower=2),
    ]
    solution = jc.minimize(jnp.sum, [0, 1], constraints=constraints)
    assert solution.status == jc.Status.INFEASIBLE
    assert 1 <= solution.x[0] <= 2
    close(solution.x[1], 0, 1e-3)
    assert [f"constraints[{i}]" in solution.message for i in range(3)] == [False, True, True]


@pytest.mark.parametrize("name", ["default", "interior", "augmented"])
@pytest.mark.parametrize("dtype", [pytest.param(np.float32, marks=pytest.mark.slow), np.float64])
def test_no_success_without_a_minimum(name, dtype):
    def solve(which):
        def fun(x):
            valley = -x[0] + (x[0] - x[1]) ** 2
            return jax.lax.switch(
                which,
                [
                    lambda: valley,
                    lambda: jnp.log(x[0]) + x[1] ** 2,
                    lambda: -1 / (x[1] - 0.3) ** 2,
                    lambda: -jnp.log(x[0]) + x[1] ** 2,
                    lambda: -x @ x,
                ],
            )

        return jc.minimize(
            fun, np.ones(2, dtype), domain=jc.HalfLine(lower=[0, -np.inf]), solver=ALL_SOLVERS[name]
        )

    solution = jax.jit(lambda: jax.lax.map(solve, jnp.arange(5)))()
    assert not solution.success.any(), solution
    assert (solution.status[3:] == jc.Status.UNBOUNDED).all(), solution


def beside_a_pole(x, which):
    across, along = (x[1] - 0.3) ** 2, (x[0] - 2) ** 2
    kinds = [
        lambda: along - 1 / across,
        lambda: along + jnp.log(across),
        lambda: -1 / (across + along),
        lambda: jnp.log(across + along),
        lambda: along - across**-0.25,
    ]
    return jax.lax.switch(which, kinds)


@pytest.mark.parametrize("solver", ["default", "interior", "augmented"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_pole_is_no_minimum_even_at_the_last_digit(solver, dtype):
    def solve(start, which):
        domain = jc.HalfLine(lower=[0, -np.inf])
        return jc.minimize(
            beside_a_pole, start, (which,), domain=domain, solver=ALL_SOLVERS[solver]
        )

    starts = np.random.default_rng(0).uniform(0.5, 3, (40, 2)).astype(dtype)
    solutions = jax.jit(jax.vmap(solve))(starts, np.arange(40) % 5)
    assert not solutions.success.any(), solutions


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_start_a_few_digits_from_a_wall_goes_on_to_the_minimum(dtype):
    def solve(start, power):
        return jc.minimize(lambda x: (x - 1) ** -power / power + x, start)

    starts = 1 + np.finfo(dtype).eps * np.repeat([2, 4, 8, 30], 2).astype(dtype)
    solutions = jax.vmap(solve)(starts, np.tile([1, 2], 4).astype(dtype))
    close(converged(solutions).x, 2, 1e-3)


def test_a_retreat_from_overflow_ends_when_no_digit_is_left_to_halve():
    last = jnp.float32([2.0, 0.3])
    lengths, unusable = 1e-6 * last, jnp.asarray(False)
    assert retreat(jnp.nextafter(last, 3), last, lengths, unusable)[1]
    assert not retreat(1.001 * last, last, lengths, unusable)[1]


def test_a_solver_that_never_takes_a_step_is_stopped(monkeypatch):
    step = Projected.step
    monkeypatch.setattr(
        Projected,
        "step",
        lambda self, state: (state, step(self, state)[1]._replace(moved=jnp.asarray(False))),
    )
    solution = jc.minimize(lambda x: jnp.cosh(x - 0.123), 3.0, solver=ProjectedNewton())
    assert solution.status == jc.Status.STALLED and solution.steps == 0


@pytest.mark.parametrize("form", ["domain", "constraints"])
def test_a_logarithm_has_no_minimum_on_its_bound_but_a_root_has(form):
    def satisfied(fun):
        return jc.check_kkt(fun, 1 + 1e-12, **{form: jc.HalfLine(lower=1)}).satisfied

    assert not satisfied(lambda x: jnp.log(x - 1))
    assert satisfied(lambda x: jnp.sqrt(x - 1))


@pytest.mark.parametrize("name", ALL_SOLVERS)
def test_nan_and_kinks_get_honest_verdicts(name):
    def solve(shift):
        return jc.minimize(
            lambda x: jnp.abs(x - 0.3) + 0.1 * x + shift,
            0.9,
            domain=jc.Interval(-1, 1),
            solver=ALL_SOLVERS[name],
            max_steps=400,
        )

    solve = jax.jit(solve)
    assert solve(np.nan).status == jc.Status.NONFINITE
    if name in ("default", "interior"):
        close(converged(solve(0.0)).x, 0.3)
    else:
        assert int(solve(0.0).status) in (jc.Status.STALLED, jc.Status.MAX_STEPS)


def test_a_gradient_that_belies_the_values_ends_within_the_step_limit():
    solution = jc.minimize(lambda x: jax.lax.stop_gradient((x - 2) ** 2), 0.0, max_steps=40)
    assert solution.steps <= 40 and (not solution.success or solution.fun < 1e-8)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_starts_far_out_on_a_tail(dtype):
    """A well is not unbounded for being far deeper than its start, and a tail has no minimum."""
    edge = -np.log(np.finfo(dtype).tiny)
    well = jax.vmap(lambda x: jc.minimize(lambda x: -jnp.exp(-x * x), x))
    found = well(np.linspace(1, edge**0.5, 100, dtype=dtype))
    assert not (found.status == jc.Status.UNBOUNDED).any() and found.success[:30].all()
    close(found.x[found.success], 0, 1e-3)
    tail = jax.vmap(lambda x: jc.minimize(lambda x: jnp.exp(-x), x))
    assert not tail(np.linspace(0, 1.05 * edge, 1000, dtype=dtype)).success.any()
