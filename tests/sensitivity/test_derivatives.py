"""Derivatives of the answer, against closed forms and central differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcon as jc
from benchmarks.workloads import WORKLOADS
from tests.support import (
    ALL_SOLVERS,
    GENERAL_SOLVERS,
    central_difference,
    close,
    converged,
    sampled,
    worked_example,
)

ROWS = np.array([[1.0, 2, -1], [0, 1, 1]])
FACES = np.vstack([np.eye(3), -np.ones(3), [-1, 1, 0]])
CORNERS = np.array([[-1.0, -1], [2, -0.5], [1.5, 2], [-1, 1]])
NEAR, FAR = np.array([0.2, 0.3, 0.5]), np.array([-2.0, 1.5, 1.1])
MATRICES = np.array([[[1, 0.3], [0.3, 0.8]], [[1, 2], [2, 0.8]]])

# Each set as a function of two numbers near (1, 0), a start, and targets inside and outside it.
SETS = {
    "interval": (lambda a, b: jc.Interval(b - 1, a + 0.2), NEAR, [NEAR, FAR]),
    "half_line": (lambda a, b: jc.HalfLine(lower=a * b - a), NEAR, [NEAR, FAR]),
    "simplex": (lambda a, b: jc.Simplex(a + b**2), NEAR, [NEAR, FAR]),
    "triangle": (lambda a, b: jc.Triangle(a * CORNERS[:3] + b), NEAR[:2], [NEAR[:2], FAR[:2]]),
    "polygon": (lambda a, b: jc.Polygon(a * CORNERS + b), NEAR[:2], [NEAR[:2], FAR[:2]]),
    "ball": (lambda a, b: jc.Ball(a, b * FAR), NEAR, [NEAR, FAR]),
    "equality": (lambda a, b: jc.LinearEquality(ROWS + b, a), NEAR, [NEAR, FAR]),
    "rows": (lambda a, b: jc.LinearInequality(ROWS + b, -a, a), NEAR, [NEAR, FAR]),
    "polytope": (lambda a, b: jc.LinearInequality(FACES + b, -1.5 * a), NEAR, [NEAR, FAR]),
    "ordered": (lambda a, b: jc.Ordered(b - 1, 2 * a), NEAR, [NEAR, FAR]),
    "sphere": (lambda a, b: jc.Sphere(a + b), NEAR, [NEAR, FAR]),
    "covariance": (lambda a, b: jc.PositiveDefinite(), np.eye(2), MATRICES),
    "correlation": (lambda a, b: jc.Correlation(), np.eye(2), MATRICES),
}


@pytest.mark.parametrize(
    ("name", "solver"),
    sampled(
        [(name, "default") for name in SETS]
        + [("interval", s) for s in ALL_SOLVERS if s != "default"]
        + [("ball", s) for s in ("newton", "lbfgs", "log", "augmented")],
        lambda name, solver: (
            solver == "default" and name in ("interval", "simplex", "ball", "rows")
        ),
    ),
)
def test_first_and_second_derivatives(name, solver):
    make, x0, targets = SETS[name]

    def outputs(p, target):
        def fun(x, weight):
            return jnp.sum((x - (1 + p[1]) * target) ** 2 + 0.1 * weight * x**4), jnp.sin(
                x
            ).sum() * weight

        found = jc.minimize(
            fun, x0, (p[0],), domain=make(*p), solver=ALL_SOLVERS[solver], tol=1e-11, has_aux=True
        )
        values = jax.tree.leaves((found.x, found.fun, found.multipliers, found.aux))
        return jnp.concatenate([value.ravel() for value in values]), found.success

    @jax.jit
    def derivatives(p, target):
        def first(p):
            slopes, (values, success) = jax.jacrev(
                lambda p: (lambda o: (o[0], o))(outputs(p, target)), has_aux=True
            )(p)
            return slopes, (values, slopes, success)

        second, (values, slopes, success) = jax.jacfwd(first, has_aux=True)(p)
        return values, slopes, second, success

    p = np.array([1.0, 0.02])
    for target in targets:
        _, first, second, success = derivatives(p, target)
        assert success
        close(first, central_difference(lambda p, t=target: derivatives(p, t)[0], p, 1e-4))
        close(second, central_difference(lambda p, t=target: derivatives(p, t)[1], p, 1e-4))


@pytest.mark.parametrize("name", GENERAL_SOLVERS)
def test_hard_rows(name):
    """Active, inactive and redundant rows, as three separate problems in one."""

    def answer(p):
        def fun(v):
            return (v["u"] - 5) ** 2 / 2 + (v["w"] - 2) ** 2 / 2 + jnp.sum((v["x"] - p) ** 2)

        constraints = [
            jc.Inequality(lambda v: [2 * (v["u"] - p[0]), 3 * v["w"]], upper=[2, 30]),
            jc.Equality(lambda v: jnp.array([1, 1, 2, 0, 3]) * (v["x"].sum() - 1)),
        ]
        return jc.minimize(
            fun, {"u": 0, "w": 0, "x": [0, 0, 0]}, constraints=constraints, solver=ALL_SOLVERS[name]
        ).x

    slopes = jax.jit(jax.jacrev(answer))(jnp.array([1.0, 2, 3]))
    close([slopes["u"], slopes["w"]], [[1, 0, 0], [0, 0, 0]])
    close(slopes["x"], np.eye(3) - 1 / 3)


def test_a_weakly_active_row_gives_one_of_the_one_sided_derivatives():
    def answer(b):
        constraints = [
            jc.Equality(lambda x: x.sum() - b),
            jc.Inequality(lambda x: x[0] - 2 * x[1], upper=-0.5),
        ]
        return jc.minimize(lambda x: x @ x / 2, [0, 0], constraints=constraints).x

    slope = jax.jit(jax.jacfwd(answer))
    assert (
        min(np.abs(slope(1.0) - np.array(side)).max() for side in ([2 / 3, 1 / 3], [0.5, 0.5]))
        < 1e-6
    )
    close([slope(0.9999), slope(1.0001)], [[2 / 3, 1 / 3], [0.5, 0.5]])


def test_a_non_unique_answer_moves_by_the_least_it_must():
    slope = jax.jacrev(lambda p: jc.minimize(lambda x: (x.sum() - p) ** 2, [0, 0]).x)(1.0)
    close(slope, [0.5, 0.5], 1e-2)


@pytest.mark.parametrize("optimize", [jc.minimize, jc.maximize])
def test_the_derivative_of_fun_in_a_bound_is_its_multiplier(optimize):
    sign = 1 if optimize is jc.minimize else -1

    def solve(bounds, x0):
        return optimize(
            lambda x: sign * jnp.sum((x - jnp.array([-3.0, 4, 5])) ** 2),
            x0,
            domain=jc.Interval(bounds[0], 9),
            constraints=jc.Inequality(lambda x: x[1:] @ x[1:], upper=bounds[1]),
        )

    (_, solution), (of_bounds, of_start) = jax.jit(
        jax.value_and_grad(lambda *a: (lambda s: (s.fun, s))(solve(*a)), (0, 1), has_aux=True)
    )(jnp.array([0.0, 1.0]), jnp.ones(3))
    close(of_bounds, [6 * sign, sign * (1 - 41**0.5)])
    close(of_bounds, [solution.multipliers.domain[0], solution.multipliers.constraints[0]])
    assert not of_start.any()


def on_circle(target):
    return jc.minimize(lambda x: jnp.sum((x - target) ** 2), jnp.zeros(2), domain=jc.Ball()).x


def unit(target):
    return target / jnp.linalg.norm(target)


@pytest.mark.parametrize(
    "compose",
    [
        lambda f: jax.grad(lambda t: jax.vmap(f)(t)[:, 0].sum()),
        lambda f: jax.vmap(jax.jacfwd(jax.jit(f))),
        lambda f: jax.jit(jax.vmap(jax.jacrev(jax.jacrev(f)))),
        lambda f: jax.hessian(lambda t: jax.jit(jax.vmap(f))(t).prod()),
        lambda f: jax.grad(
            lambda t: jax.lax.scan(lambda c, row: (f(row + c), None), jnp.zeros(2), t)[0][0]
        ),
    ],
    ids=["grad-vmap", "vmap-forward", "vmap-reverse-twice", "hessian-vmap", "grad-scan"],
)
def test_transformations_compose(compose):
    targets = jnp.array([[3.0, 1], [-2, 2], [0.5, -4]])
    close(compose(on_circle)(targets), jax.jit(compose(unit))(targets))


def test_a_solve_nested_in_anothers_objective():
    def outer(goal):
        def miss(height):
            return jnp.sum((on_circle(jnp.array([2.0, height])) - goal) ** 2)

        return jc.minimize(miss, 0.5, domain=jc.Interval(-5, 5))

    close(converged(jax.vmap(outer)(jnp.array([[1.0, 1], [2, -1]]))).x, [2, -1])


@pytest.mark.parametrize("name", ["default", "augmented"])
def test_one_bad_problem_costs_no_other_its_answer_or_gradient(name):
    def loss(shared, targets, floors):
        def solve(target, floor):
            return jc.minimize(
                lambda x: (jnp.sum((x - shared * target) ** 2), shared * target),
                jnp.zeros(2),
                domain=jc.Interval(-1, 1),
                constraints=jc.Inequality(jnp.sum, lower=floor),
                solver=ALL_SOLVERS[name],
                has_aux=True,
            )

        found = jax.vmap(solve)(targets, floors)
        each = found.x.sum(1) + found.fun + found.aux.sum(1) + found.multipliers.constraints[0]
        return jnp.where(found.success & (jnp.arange(4) % 2 == 0), each, 0).sum(), found

    run = jax.jit(jax.grad(loss, (0, 1), has_aux=True))
    targets, floors = np.random.default_rng(0).normal(size=(4, 2)), np.zeros(4)
    # Copies, because JAX may still be reading its inputs in place after it returns.
    (clean_shared, clean_targets), clean = run(1.5, targets.copy(), floors.copy())
    targets[1], floors[3] = np.nan, 5
    (shared, of_targets), found = run(1.5, targets, floors)
    assert found.status.tolist() == [0, jc.Status.NONFINITE, 0, jc.Status.INFEASIBLE]
    np.testing.assert_array_equal(found.x[::2], clean.x[::2])
    np.testing.assert_array_equal(of_targets, clean_targets)
    assert shared == clean_shared


@pytest.mark.parametrize("name", ALL_SOLVERS)
def test_warm_start_as_a_scan_carry(name):
    def solve(target, earlier=None):
        def fun(x):
            return jnp.sum(jnp.cosh(x - target))

        return jc.minimize(
            fun,
            jnp.zeros(2),
            domain=jc.Interval(-3, 3),
            solver=ALL_SOLVERS[name],
            warm_start=earlier,
        )

    @jax.jit
    def follow(targets):
        cold = solve(targets[0])
        return cold, jax.lax.scan(lambda last, t: (solve(t, last),) * 2, cold, targets)[1]

    targets = jnp.array([[2.0, 4], [2.02, 4.04], [np.nan, 0], [-4, 1], [1, -4]])
    cold, warm = follow(targets)
    good = np.array([0, 1, 3, 4])
    assert warm.success.tolist() == [True, True, False, True, True]
    close(warm.x[good], np.clip(targets[good], -3, 3))
    assert warm.steps[0] <= cold.steps / 2


@pytest.mark.parametrize(
    "name", sampled(zip(["hs71", "portfolio", "unicycle"]), lambda name: name == "hs71")
)
def test_a_warm_start_halves_the_steps(name):
    workload = WORKLOADS[name]
    data = workload.data(32)
    changed = data * (1 + 0.01 * np.random.default_rng(1).choice([-1, 1], data.shape))
    cold = jax.jit(lambda rows: jax.lax.map(workload.solve, rows))
    warm = jax.lax.map(
        lambda pair: workload.solve(pair[0], warm_start=pair[1]), (changed, cold(data))
    )
    assert converged(warm).steps.mean() <= cold(changed).steps.mean() / 2


def test_warm_start_resumes_an_unfinished_solve():
    unfinished = worked_example(max_steps=2)
    assert (unfinished.status, unfinished.steps) == (jc.Status.MAX_STEPS, 2)
    close(converged(worked_example(warm_start=unfinished)).fun, 2.67799851)


@pytest.mark.parametrize("faint", [0, 1e-17, 1e-40])
def test_a_faint_term_does_not_free_a_chain_of_constraints(faint):
    def first(level):
        chain = jc.Inequality(lambda x: jnp.diff(jnp.r_[x, level]))
        return jc.minimize(
            lambda x: (x[0] - 5) ** 2 + faint * x[1:] @ x[1:], np.zeros(3), constraints=chain
        ).x[0]

    close(jax.grad(first)(1.0), 1)


def test_a_first_power_passes_on_the_derivative_of_a_zero_factor():
    def answer(weight):
        return jc.minimize(lambda x: (x - 3) ** 2 + 4 * (weight * x) ** 1.0, 1.0).x

    close([jax.grad(answer)(0.0), jax.jacfwd(answer)(0.0)], -2)


def test_a_derivative_whose_equations_cannot_be_solved_is_nan():
    """At a maximum the Hessian is shifted to be factored, and refinement cannot undo that."""

    def stopped(centre):
        return jc.minimize(lambda x: jnp.cos(x - centre), 0.1, max_steps=0, on_failure="keep").x

    assert np.isnan(jax.grad(stopped)(0.0))


def test_float32_holds_the_same_bounds_where_multipliers_are_not_unique():
    """A transport plan's rows are redundant, and most of its entries are zero."""
    margins = np.r_[np.kron(np.eye(4), np.ones(4)), np.tile(np.eye(4), 4)]

    @jax.jit
    @jax.vmap
    @jax.grad
    def slopes(costs):
        plan = jc.minimize(
            lambda x: x @ (costs + x / 5),
            jnp.zeros_like(costs),
            domain=jc.Interval(0, 1),
            constraints=jc.LinearEquality(margins, np.ones(8)),
            solver=jc.InteriorPoint(),
        )
        return plan.x @ np.arange(16.0, dtype=costs.dtype) ** 0.5

    rng = np.random.default_rng(0)
    costs = rng.normal(size=(300, 16))
    exact, moves = slopes(costs), 1e-3 * rng.normal(size=(6, *costs.shape))
    is_clear = np.all([abs(slopes(costs + move) - exact).max(1) < 1e-4 for move in moves], 0)
    assert is_clear.mean() > 0.8
    close(slopes(np.float32(costs))[is_clear], exact[is_clear], 1e-2)


def test_curved_rows_that_repeat_each_other_leave_the_derivative_of_one():
    """Beside the circle their gradients are not quite parallel."""

    def nearest(target, start):
        circle = jc.Equality(lambda x: (x @ x - 1) * jnp.array([1, 2 + jnp.sin(x[0])]))
        found = jc.minimize(lambda x: jnp.sum((x - target) ** 2), start, constraints=circle)
        return found.x, found

    target, starts = np.array([1.0, 2]), 2 * np.random.default_rng(0).normal(size=(500, 2))
    slopes, found = jax.vmap(jax.jacfwd(nearest, has_aux=True), (None, 0))(target, starts)
    expected = (np.eye(2) - np.outer(target, target) / 5) / 5**0.5
    assert found.success.mean() > 0.9
    assert np.abs(slopes[found.success] - expected).max() < 1e-4

    single = (own.astype("float32") for own in (target, starts))
    slopes, found = jax.vmap(jax.jacfwd(nearest, has_aux=True), (None, 0))(*single)
    assert np.abs(found.x[found.success] - target / 5**0.5).max() < 0.05
    assert np.nanmax(np.abs(slopes[found.success] - expected)) < 0.03
    assert np.isnan(slopes).mean() < 0.1


def test_curved_rows_at_a_small_angle_both_hold():
    """Two spheres that nearly coincide meet in a circle with `x[0] = 0`."""
    centres, target = np.array([[1e-5, 0, 0], [-1e-5, 0, 0]]), np.array([0.3, 1, 2])

    def nearest(target, start):
        spheres = jc.Equality(lambda x: ((x - centres) ** 2).sum(1) - 1 - 1e-10)
        cost = lambda x: jnp.sum((x - target) ** 2)  # noqa: E731
        return jc.minimize(cost, start, constraints=spheres, tol=1e-6).x

    starts = np.random.default_rng(0).normal(size=(100, 3))
    expected = (np.eye(2) - np.outer(target[1:], target[1:]) / 5) / 5**0.5
    slopes = jax.vmap(jax.jacfwd(nearest), (None, 0))(target, starts)
    assert np.abs(slopes - np.pad(expected, (1, 0))).max() < 1e-4
