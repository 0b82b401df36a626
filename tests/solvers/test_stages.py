"""Problems with stages, by Riccati sweeps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxcon as jc
from benchmarks import planted
from jaxcon.linalg.matrices import Pattern, Sparse
from jaxcon.linalg.riccati import RiccatiFactor
from jaxcon.sparsity.stages import find_sweep
from tests.support import close, converged, sampled

HORIZON = 40
DRIFT, GAIN = np.array([[1.0, 0.1], [0.05, 1.0]]), np.array([0.0, 0.1])
FIRST = np.array([1.0, -0.5])
GUESS = np.zeros((HORIZON, 2)), np.zeros(HORIZON)


def defects(first, states, inputs):
    return states - jnp.vstack([first, states[:-1]]) @ DRIFT.T - inputs[:, None] * GAIN


def regulator(first, limit=np.inf, arranged=lambda rows: rows, solve=jc.minimize, **options):
    def cost(plan):
        return plan if solve is jc.least_squares else sum(jnp.sum(p**2) for p in plan) / 2

    return solve(
        cost,
        GUESS,
        domain=(None, jc.Interval(-limit, limit)),
        constraints=jc.Equality(lambda plan: arranged(defects(first, *plan))),
        **options,
    )


def condensed():
    """The states, as matrices times the first state and the inputs."""
    maps = [np.eye(2, 2 + HORIZON)]
    for k in range(HORIZON):
        maps.append(DRIFT @ maps[-1] + np.outer(GAIN, np.eye(2 + HORIZON)[2 + k]))
    return np.split(np.vstack([*maps[1:], np.eye(2 + HORIZON)[2:]]), [2], axis=1)


def best_inputs(first, limit):
    free, forced = condensed()
    return scipy.optimize.lsq_linear(forced, -free @ first, (-limit, limit), method="bvls").x


def reason(solve, *args):
    return jc.routes(solve, *args)[0].reason


def pattern_of(matrix):
    return Pattern(matrix.shape, *(part.astype(np.int32) for part in np.nonzero(matrix)))


@pytest.mark.parametrize("seed", range(4))
def test_a_sweep_solves_the_kkt_system(seed):
    """With a free first state, shared variables, costs across two stages, and other rows."""
    rng = np.random.default_rng(seed)
    states, inputs, shared, stages = rng.integers(1, 4), rng.integers(1, 3), seed % 3, 7
    width = states + inputs
    size, count = shared + stages * width + states, stages * states + 2
    jacobian, roots = np.zeros((count, size)), np.zeros((stages, size))
    for k in range(stages):
        rows, first = slice(k * states, (k + 1) * states), shared + k * width
        jacobian[rows, :shared] = rng.normal(size=(states, shared))
        jacobian[rows, first : first + width] = rng.normal(size=(states, width))
        jacobian[rows, first + width : first + width + states] = np.diag(rng.uniform(1, 2, states))
        roots[k, first : first + 2 * width] = rng.normal(size=size)[first : first + 2 * width]
    jacobian[-2, -states:], jacobian[-1, shared + width : shared + 2 * width] = 1, 2
    hessian, compliance = roots.T @ roots + np.eye(size), np.r_[np.zeros(count - 2), 0.1, 0.3]
    sweep = find_sweep(pattern_of(hessian), pattern_of(jacobian), [(stages, states)], np.inf)
    a, b, diagonal = rng.normal(size=size), rng.normal(size=count), rng.random(size)

    @jax.jit
    def solve(diagonal):
        values = Sparse(hessian[hessian != 0], pattern_of(hessian)), jacobian[jacobian != 0]
        factor = RiccatiFactor.of(sweep, *values, diagonal, jnp.maximum(compliance, 1e-9))
        return jnp.concatenate(factor.solve(jnp.asarray(a), jnp.asarray(b))), factor.is_positive()

    whole = np.block([[hessian + np.diag(diagonal), -jacobian.T], [jacobian, np.diag(compliance)]])
    close(solve(diagonal)[0], np.linalg.solve(whole, np.r_[a, b]), 1e-8)
    tangents = scipy.linalg.null_space(jacobian[:-2])
    penalized = hessian + jacobian[-2:].T @ (jacobian[-2:] / compliance[-2:, None])
    least = np.linalg.eigvalsh(tangents.T @ penalized @ tangents)[0]
    assert solve(np.full(size, 1e-3 - least))[1] and not solve(np.full(size, -1e-3 - least))[1]


@pytest.mark.parametrize(
    "arranged",
    [lambda r: r, lambda r: r.T, jnp.ravel, lambda r: (r[:, 0], r[:, 1]), list],
    ids=["time first", "time last", "flat", "by state", "by stage"],
)
def test_stages_are_found_however_the_rows_are_arranged(arranged):
    found = reason(lambda first: regulator(first, arranged=arranged), FIRST)
    assert f"Riccati sweeps over {HORIZON} stages of 2 states and 1 inputs" in found


def test_routes_say_why_there_is_no_sweep():
    def solve(first):
        rows = jc.Equality(lambda plan: defects(first, *plan))
        return jc.minimize(
            lambda plan: plan[1] @ plan[1] - plan[1] @ plan[1][::-1] / 2, GUESS, constraints=rows
        )

    assert "no Riccati sweep, since its rows or its objective link" in reason(solve, FIRST)


@pytest.mark.usefixtures("_alone")
@pytest.mark.parametrize(
    ("solve", "route"),
    sampled(
        [(jc.minimize, "native"), (jc.least_squares, "native"), (jc.minimize, "xla")],
        lambda solve, _: solve is jc.least_squares,
    ),
)
def test_a_bounded_regulator_and_its_derivative(solve, route):
    def inputs(first):
        found = regulator(first, 0.3, solve=solve)
        return found.x[1], found

    with jc.backend(route):
        slopes, found = jax.jit(jax.jacrev(inputs, has_aux=True))(FIRST)
    expected, (free, forced) = best_inputs(FIRST, 0.3), condensed()
    close(converged(found).x[1], expected)
    is_free = abs(expected) < 0.3 - 1e-9
    assert 0 < is_free.sum() < HORIZON
    close(slopes[is_free], np.linalg.lstsq(forced[:, is_free], -free)[0])
    close(slopes[~is_free], 0)


@pytest.mark.usefixtures("_alone")
def test_a_final_time_is_shared_by_the_stages():
    """At full thrust and then full braking, a unit distance takes two units of time."""

    def rows(plan):
        (place, speed), thrust, tick = plan["x"].T, plan["u"], plan["time"] / HORIZON
        ahead = place[:-1] + tick * (speed[:-1] + tick * thrust / 2), speed[:-1] + tick * thrust
        return plan["x"][1:] - jnp.stack(ahead, 1), plan["x"][0], plan["x"][-1] - np.array([1, 0])

    def solve():
        return jc.minimize(
            lambda plan: plan["time"],
            {"x": np.linspace([0, 0.3], [1, 0.3], HORIZON + 1), "u": GUESS[1], "time": 3.0},
            domain={"x": None, "u": jc.Interval(-1, 1), "time": jc.Interval(0.1, 10)},
            constraints=jc.Equality(rows),
        )

    assert "of 3 states" in reason(solve)
    close(converged(solve()).fun, 2)


def test_states_that_depend_on_nothing_before_them():
    def total(level):
        given = jc.Equality(lambda x: x[::2] - level)
        found = jc.minimize(lambda x: jnp.cosh(x - 3).sum(), np.ones(120), constraints=given)
        return found.x.sum()

    assert "Riccati" in jc.routes(total, 0.5)[0].reason
    close(np.array(jax.jvp(total, (0.5,), (1.0,))), [60 * 3.5, 60])


def test_solves_that_are_cut_short_go_on_from_each_other():
    def tick(earlier, _):
        found = regulator(FIRST, 0.3, warm_start=earlier, max_steps=1)
        return found, (found.status, found.steps)

    first = regulator(FIRST, 0.3, max_steps=1)
    assert first.status == jc.Status.MAX_STEPS and first.fun != 0
    last, (statuses, steps) = jax.lax.scan(tick, first, length=25)
    assert steps.max() == 1 and (statuses[-5:] == jc.Status.CONVERGED).all()
    close(last.x[1], best_inputs(FIRST, 0.3))


@pytest.mark.parametrize(
    "family", sampled([(name,) for name in planted.CONTROL], lambda name: name == "path and goal")
)
def test_planted_plants(family):
    found, is_right = planted.CONTROL[family](np.random.default_rng(1), 12).outcomes()
    assert is_right[found.success].all() and found.success.sum() >= 11
