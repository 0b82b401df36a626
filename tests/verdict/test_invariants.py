"""What must hold of a verdict however the problem is stated, on planted problems."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcon as jc
from tests import planted
from tests.support import close, converged, sampled

COUNT = 200
CLAIMS = [jc.Status.CONVERGED, jc.Status.INFEASIBLE, jc.Status.UNBOUNDED]
ACCURACY, SOLVED = {"float64": 1e-6, "float32": 1e-2}, {"float64": 0.98, "float32": 0.95}
CASES = [(family, dtype) for family in planted.FAMILIES for dtype in ACCURACY]
QUICK = {("trough", "float32"), ("ellipsoids", "float64"), ("softmax", "float64")}
EACH_CASE = pytest.mark.parametrize(
    ("family", "dtype"), sampled(CASES, lambda *case: case in QUICK or case[0] == "vertex")
)


@cache
def solver_of(family):
    return jax.jit(jax.vmap(lambda problem: problem.solve(family)))


def solve(family, dtype, problems):
    """The points, and which converged. No verdict may be false, and nearly all must be given."""
    with jax.enable_x64(dtype == "float64"):
        cast = jax.tree.map(lambda leaf: np.asarray(leaf, dtype), problems)
        status, x, error = jax.device_get(solver_of(family)(cast))
    right = (status == jc.Status.CONVERGED) & (error <= ACCURACY[dtype])
    assert not np.any(np.isin(status, CLAIMS) & ~right)
    assert right.mean() >= SOLVED[dtype]
    return x, right


@EACH_CASE
def test_a_bound_that_is_not_active_changes_nothing(family, dtype):
    problems = planted.draw(1, COUNT)
    for box in (np.inf, 1e3, 1e9, 1e20, 1e30):
        solve(family, dtype, problems.disguised(box=np.full(COUNT, box)))


@EACH_CASE
@pytest.mark.parametrize("kind", ["units", "row_units", "objective_unit"])
def test_nor_do_the_units(family, dtype, kind):
    problems, digits = planted.draw(2, COUNT), 6 if dtype == "float64" else 3
    shape = getattr(problems.disguise, kind).shape
    units = 10 ** np.random.default_rng(2).uniform(-digits, digits, shape)
    solve(family, dtype, problems.disguised(**{kind: units}))


@EACH_CASE
def test_a_fresh_solve_from_an_answer_finds_nothing_better(family, dtype):
    problems = planted.draw(3, COUNT)
    first, solved = solve(family, dtype, problems)
    second, again = solve(family, dtype, problems.disguised(start=first))
    value = jax.vmap(lambda problem, x: problem.objective(family, x))
    assert np.all(
        (value(problems, first) - value(problems, second))[solved & again] <= ACCURACY[dtype]
    )


def test_check_kkt_gives_one_verdict_in_any_units_and_any_box():
    @jax.jit
    @jax.vmap
    def satisfied(problem, x):
        fun, options = problem.statement("ellipsoids")
        return jc.check_kkt(fun, x * problem.disguise.units, **options).satisfied

    problems, rng = planted.draw(4, COUNT), np.random.default_rng(4)
    wild = problems.disguised(
        units=10 ** rng.uniform(-6, 6, problems.answer.shape),
        objective_unit=10 ** rng.uniform(-6, 6, COUNT),
        box=10 ** rng.uniform(3, 20, COUNT),
    )
    inside = problems.answer + np.array([1e-3, 0, 0])
    for stated in (problems, wild):
        assert satisfied(stated, problems.answer).mean() >= 0.98
        assert not satisfied(stated, inside).any()


@pytest.mark.parametrize("dtype", ACCURACY)
def test_a_saddle_that_symmetry_leads_to_is_left(dtype):
    """Three points in a disk are farthest apart on a triangle, but they start on a line."""

    def solve(along):
        def apart(z):
            points, least = z
            gaps = jnp.sum((points - jnp.roll(points, 1, 0)) ** 2, 1) - least
            return jnp.r_[gaps, 1 - jnp.sum(points**2, 1)]

        start = jnp.stack([along, 0 * along], 1), along[0] * 0 + 0.1
        return jc.maximize(lambda z: z[1], start, constraints=jc.Inequality(apart))

    lines = np.random.default_rng(0).uniform(-0.9, 0.9, (50, 3)).astype(dtype)
    close(converged(jax.jit(jax.vmap(solve))(lines)).fun, 3, ACCURACY[dtype])


TIMES = np.linspace(0, 1, 11)
RUNAWAYS = {
    "level": (lambda p: jnp.array([1 + jnp.exp(-p[0]), p[1] - 2, p[2]]), [1.0, 1, 1]),
    "hyperbola": (lambda p: jnp.array([1 + 1 / p[0], p[1] - 2, p[2]]), [1.0, 1, 1]),
    "a line as a decay": (
        lambda p: p[0] * jnp.exp(-TIMES / p[1]) + p[2] - 1 + TIMES,
        [1.0, 1, 0.1],
    ),
    "a step as a sigmoid": (
        lambda p: p[0] * jax.nn.sigmoid(p[1] * (TIMES - p[2])) - (TIMES > 0.55),
        [1.0, 5, 0.5],
    ),
}


@pytest.mark.parametrize("dtype", ACCURACY)
@pytest.mark.parametrize("by_residuals", [True, False], ids=["least_squares", "minimize"])
def test_a_runaway_is_no_answer(by_residuals, dtype):
    def solve(which, start):
        def residuals(p):
            padded = [
                lambda p, f=f: jnp.resize(f(p), 33).astype(dtype) for f, _ in RUNAWAYS.values()
            ]
            return jax.lax.switch(which, padded, p)

        if by_residuals:
            return jc.least_squares(residuals, start)
        return jc.minimize(lambda p: jnp.sum(residuals(p) ** 2), start)

    which = np.repeat(np.arange(len(RUNAWAYS)), 5)
    starts = np.array([start for _, start in RUNAWAYS.values()])[which]
    starts *= np.random.default_rng(0).uniform(0.9, 1.1, starts.shape)
    solutions = jax.jit(
        lambda: jax.lax.map(lambda pair: solve(*pair), (which, starts.astype(dtype)))
    )()
    # In float32 that valley is level to rounding before the parameters have grown much.
    is_visible = (which != list(RUNAWAYS).index("a line as a decay")) | (dtype == "float64")
    assert not solutions.success[is_visible].any(), solutions.success.reshape(-1, 5)
    assert any(word in solutions[0].message for word in ("plateau", "grown"))


def decay(p):
    return p[0] * jnp.exp(-TIMES / p[1]) - np.exp(-5 * TIMES)


def test_a_plateau_is_left_or_reported():
    domain, starts = jc.HalfLine(1e-6), np.array([[1, 1000], [1, 1e-5], [3, 1e-3]])
    fits = jax.vmap(lambda start: jc.least_squares(decay, start, domain=domain))(starts)
    close(converged(fits).x, [[1, 0.2]] * 3)

    def cost(p):
        return jnp.sum(decay(p) ** 2)

    assert not jc.check_kkt(cost, starts[1], domain=domain).satisfied
    bounded = jc.Inequality(lambda p: p[0], upper=10)
    stuck = jc.minimize(cost, starts[1], domain=domain, constraints=bounded)
    assert "plateau" in stuck.message or stuck.fun < 1e-12


def linear_program(A, b, cost):
    rows = jc.Inequality(lambda x: A @ x, lower=b)
    return jc.minimize(lambda x: cost @ x, jnp.zeros(A.shape[1], A.dtype), constraints=rows)


@pytest.mark.parametrize("dtype", ACCURACY)
def test_unbounded_has_a_feasible_point_and_infeasible_a_farkas_vector(dtype):
    solve, problems = jax.jit(jax.vmap(linear_program)), planted.draw(5, COUNT)
    A, b = problems.normals, problems.slacks
    costs = np.tile(-np.eye(planted.SIZE)[0], (COUNT, 1))
    endless = solve(*(part.astype(dtype) for part in (A, b, costs)))
    assert np.mean(endless.status == jc.Status.UNBOUNDED) >= SOLVED[dtype]
    room = np.einsum("prv,pv->pr", A.astype(dtype), endless.x) - b
    assert room[endless.status == jc.Status.UNBOUNDED].min() >= -ACCURACY[dtype]

    A[:, -1], b[:, -1] = -A[:, :-1].sum(1), 0.5 - b[:, :-1].sum(1)
    empty = solve(*(part.astype(dtype) for part in (A, b, costs)))
    proved = np.asarray(empty.status == jc.Status.INFEASIBLE)
    assert proved.mean() >= SOLVED[dtype] and not np.isin(empty.status[~proved], CLAIMS).any()
    y = np.asarray(empty.multipliers.constraints[0])[proved]
    assert y.min() >= 0 and np.all(np.sum(y * b[proved], 1) > 0)
    close(np.einsum("pr,prv->pv", y, A[proved]), 0, ACCURACY[dtype])


def test_an_objective_that_falls_only_off_the_constraints_is_not_unbounded():
    disk = jc.Inequality(lambda x: x @ x, upper=1)
    starts = np.random.default_rng(0).normal(size=(40, 2)) * np.geomspace(1, 1e4, 40)[:, None]
    solutions = jax.vmap(lambda x: jc.minimize(lambda x: x[0] ** 3, x, constraints=disk))(starts)
    assert not np.any(solutions.status == jc.Status.UNBOUNDED)
    assert solutions.success.mean() >= 0.5 and solutions.fun[solutions.success].max() < 1e-6


def test_a_large_number_may_stand_for_no_bound():
    box, cap = jc.Interval(-1e20, 1e20), jc.Inequality(lambda x: x, upper=7)
    close(converged(jc.maximize(lambda x: x, 0.0, domain=box, constraints=cap)).x, 7)
    rows = jc.LinearInequality([[1, 1], [1, 3], [1, 0]], upper=[4, 9, 3])
    start, box = np.zeros(2, "float32"), jc.Interval(0, 1e6)
    solution = jc.maximize(lambda x: 3 * x[0] + 2 * x[1], start, domain=box, constraints=rows)
    close(converged(solution).x, [3, 1], 1e-4)
