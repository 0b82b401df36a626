"""Programs that mix features, judged by the functions as written and by differences of solves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcon as jc
from tests.driver.grammar import SIZE, draw, programs
from tests.support import sampled

SEED, PROGRAMS, QUICK, PROBLEMS = 7, 12, 3, 48
CASES = [
    (number, program, "float32" if number % 3 == 2 else "float64")
    for number, program in enumerate(programs(SEED, PROGRAMS))
]
STEP = 1e-3


def falls_nearby(program, x, data, radii):
    """Whether at every radius some feasible point is lower by more than a flat slope explains."""
    ways = np.random.default_rng(0).normal(size=(200, SIZE))
    ways[:, 0] *= program.domain != "whole"
    ways /= np.linalg.norm(ways, axis=1, keepdims=True)

    def falls(radius, way):
        there = x + radius * way
        gain = program.objective(x, data) - program.objective(there, data)
        is_feasible = program.violation(there, data) <= program.violation(x, data)
        return is_feasible & (gain > 0.05 * radius * data["unit"])

    return jax.vmap(jax.vmap(falls, (None, 0)), (0, None))(radii, ways).any(1).all()


@pytest.mark.parametrize(
    ("number", "program", "dtype"), sampled(CASES, lambda number, *_: number < QUICK), ids=str
)
def test_a_success_is_a_minimum_of_the_users_own_functions(number, program, dtype):
    data, slack = draw(number, PROBLEMS, dtype), 1e-2 if dtype == "float32" else 1e-5
    change = {
        k: v * (k in ("goal", "offset", "weight")) for k, v in draw(99, PROBLEMS, dtype).items()
    }

    @jax.jit
    @jax.vmap
    def solve(data, change):
        found, slopes = jax.jvp(program.solve, (data,), (change,))
        return found, slopes.x

    def judge(row):
        x, data = row
        radii = slack * jnp.array([0.03, 0.3, 3])
        seen = program.objective(x, data), program.violation(x, data)
        return *seen, falls_nearby(program, x, data, radii)

    found, slopes = jax.tree.map(np.asarray, solve(data, change))
    solved, wide = found.success, jax.tree.map(np.float64, (found.x, data))
    value, violation, falls = (np.asarray(v)[solved] for v in jax.lax.map(judge, wide))
    assert solved.mean() >= 0.85 and jc.Status.UNBOUNDED not in found.status, found
    fun = found.fun[solved] * (-1 if program.call == "maximize" else 1)
    assert np.all(abs(fun - value) <= slack * (abs(value) + data["unit"][solved]))
    assert violation.max() <= slack and not falls.any()
    assert np.isfinite(slopes[solved]).all()
    if dtype == "float32":
        return

    def difference(step):
        moved = solve(jax.tree.map(lambda v, dv: v + step * dv, data, change), change)[0]
        return np.where(moved.success[:, None], (moved.x - found.x) / step, np.nan)

    ahead, behind = difference(STEP), difference(-STEP)
    is_smooth = solved & (abs(ahead - behind).max(1) < 0.01)
    assert is_smooth.mean() > 0.5
    np.testing.assert_allclose(slopes[is_smooth], (ahead + behind)[is_smooth] / 2, 0.02, 0.02)
