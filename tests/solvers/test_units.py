"""Answers and verdicts that hold in any units, and in narrow valleys."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxcon as jc
from benchmarks.workloads import WORKLOADS
from jaxcon.solvers.projected_newton import ProjectedNewton
from tests.support import close, converged, sampled

VOLTS = np.linspace(0.3, 0.7, 41)


def diode(p):
    return p[0] * jnp.expm1(VOLTS / (0.02585 * p[1])) - 2e-12 * np.expm1(VOLTS / (0.02585 * 1.3))


def squares(residuals):
    return lambda p: jnp.sum(residuals(p) ** 2)


@pytest.mark.parametrize("by_residuals", [True, False], ids=["least_squares", "minimize"])
def test_one_tiny_variable(by_residuals):
    @jax.jit
    def solve(lower, upper):
        minimize, fun = (jc.least_squares, diode) if by_residuals else (jc.minimize, squares(diode))
        return minimize(fun, np.array([1e-12, 1.2]), domain=jc.Interval(lower, upper))

    for bounds in np.array([(-np.inf, np.inf), (0, np.inf), (0, 2)]):
        close(converged(solve(*bounds)).x / np.array([2e-12, 1.3]), 1)


@pytest.mark.parametrize("by_residuals", [True, False], ids=["least_squares", "minimize"])
def test_a_start_at_an_exact_fit_is_an_answer(by_residuals):
    minimize, fun = (jc.least_squares, diode) if by_residuals else (jc.minimize, squares(diode))
    offsets = np.array([0, 1e-15, 1e-13, 1e-11, 1e-9])[:, None]
    solutions = jax.vmap(lambda start: minimize(fun, start))(np.array([2e-12, 1.3]) * (1 + offsets))
    close(converged(solutions).x / np.array([2e-12, 1.3]), 1)


def test_check_kkt_sees_what_is_left_to_gain_along_a_valley():
    satisfied = jax.jit(lambda p: jc.check_kkt(squares(diode), p).satisfied)
    shape = np.expm1(VOLTS / (0.02585 * 1.2))
    assert not satisfied(np.array([-diode([0, 1]) @ shape / (shape @ shape), 1.2]))
    assert satisfied(np.array([2e-12, 1.3]))


@pytest.mark.parametrize("by_residuals", [True, False], ids=["least_squares", "minimize"])
def test_a_narrow_feature_far_from_zero_in_float32(by_residuals):
    def peak(p, f):
        return p[2] / (1 + ((f - p[1]) / p[0]) ** 2)

    f, start = np.float32(np.linspace(855.2, 855.8, 49)), np.float32([0.07, 855.525, 1000])
    y = np.float32(peak([0.05, 855.5, 1300], f) + np.random.default_rng(0).normal(0, 10, 49))
    expected = scipy.optimize.least_squares(lambda p: peak(p, np.float64(f)) - y, np.float64(start))

    def residuals(p):
        return peak(p, f) - y

    minimize, fun = (
        (jc.least_squares, residuals) if by_residuals else (jc.minimize, squares(residuals))
    )
    solution = converged(minimize(fun, start, history=True))
    assert np.all(np.abs(solution.x - expected.x) < [2e-5, 1e-4, 0.5])
    costs = solution.history.fun[: solution.steps + 1]
    assert np.all(np.diff(costs) <= 1e-4 * costs[:-1])


def test_a_large_offset():
    k = np.arange(5.0)
    solution = converged(jc.least_squares(lambda p: p[0] + p[1] * (1e9 + k) - k, [-1e9, 0]))
    close(solution.x / np.array([-1e9, 1]), 1)


TIMES, HEATS = np.tile(2.0 ** np.arange(7), 4), np.repeat([180.0, 225, 250, 275], 7)
VALLEYS = {
    "tiny rate": (
        lambda b: b[0] - b[1] * TIMES * jnp.exp(-b[2] * HEATS),
        [2, 1e-4, -0.01],
        [2.6, 6e-9, -0.058],
    ),
    "thermistor": (
        lambda b: b[0] * jnp.exp(b[1] / (np.linspace(50, 125, 16) + b[2])),
        [0.02, 4000, 250],
        [0.0056, 6200, 345],
    ),
    "power law": (
        lambda b: b[0] * (b[1] + np.linspace(7, 12, 40)) ** (-1 / b[2]),
        [-2000, 50, 0.8],
        [-2500, 47, 0.93],
    ),
}


@pytest.mark.parametrize("title", VALLEYS)
def test_curved_valleys(title):
    model, start, truth = VALLEYS[title]
    solution = jc.least_squares(lambda b: model(b) - model(np.array(truth)), start)
    close(converged(solution).x / np.array(truth), 1, 1e-5)


SOLVERS = {
    "default": None,
    "newton": jc.Newton(),
    "kuhn_tucker": jc.KuhnTucker(),
    "interior": jc.InteriorPoint(),
    "log": jc.Barrier(),
    "inverse": jc.Barrier("inverse"),
    "augmented": jc.AugmentedLagrangian(),
}
GENERAL = ("interior", "log", "inverse", "augmented")
PAIRS = [("peak_fit", name) for name in SOLVERS]
PAIRS += [(title, name) for title in ("hs71", "half_disk", "portfolio") for name in GENERAL]
QUICK = {("peak_fit", name) for name in ("default", "newton", "kuhn_tucker")}
QUICK |= {("hs71", "interior"), ("half_disk", "log"), ("half_disk", "augmented")}


@pytest.mark.parametrize(("title", "name"), sampled(PAIRS, lambda *pair: pair in QUICK))
def test_each_variable_in_its_own_units(title, name):
    workload, data = WORKLOADS[title], np.repeat(WORKLOADS[title].data(20), 10, axis=0)
    kinds = (jc.Equality, workload.equality), (jc.Inequality, workload.inequality)

    @jax.jit
    @jax.vmap
    def solve(p, units):
        return jc.minimize(
            lambda x: workload.objective(x / units, p, jnp),
            workload.start(p, jnp) * units,
            domain=jc.Interval(*(side * units for side in workload.bounds(p, jnp))),
            constraints=[kind(lambda x, g=g: g(x / units, p, jnp)) for kind, g in kinds if g],
            solver=SOLVERS[name],
        )

    units = 10 ** np.random.default_rng(0).uniform(-9, 9, (200, workload.start(data[0], np).size))
    plain, scaled = solve(data, np.ones_like(units)), solve(data, units)
    same = np.isclose(scaled.x / units, plain.x, rtol=1e-4, atol=1e-5).all(1)
    assert np.mean(same & scaled.success) >= 0.99
    assert not np.any(scaled.success & plain.success & ~same)


def test_a_start_of_zeros_gets_its_sizes_from_the_derivatives():
    def solve(units):
        def fun(x):
            return jnp.sum(jnp.cosh(x / units - np.array([1.0, -2, 3])))

        total = jc.Equality(lambda x: jnp.sum(x / units) - 5)
        return jc.minimize(fun, np.zeros(3), constraints=total)

    units = 10 ** np.random.default_rng(0).uniform(-9, 9, (50, 3))
    close(converged(jax.jit(jax.vmap(solve))(units)).x / units, np.tile([2, -1, 4], (50, 1)))


def test_a_variable_with_no_effect_of_first_order_may_be_in_any_units():
    """At the start the objective is linear, and the row is level in the last variable."""

    def solve(units):
        ring = jc.Equality(lambda x: jnp.sum((x / units)[1:] ** 2) - 4)

        def fun(x):
            u = x / units
            return jnp.sin(u[0]) + u[1] + u[2] ** 3 / 100

        return jc.minimize(fun, np.array([0, -1, 0]) * units, constraints=ring)

    units = 10 ** np.random.default_rng(0).uniform(-9, 9, (50, 3))
    solutions = converged(jax.jit(jax.vmap(solve))(units))
    close(solutions.fun, -3)
    close((solutions.x / units)[:, 1:], np.tile([-2, 0], (50, 1)))


def test_a_coefficient_that_is_only_rounding_gives_no_size():
    def rows(x):
        return jnp.array([x[0] + (0.1 + 0.2) * x[1] - 0.3 * x[1] - 1, x[1] - x[0] * x[2]])

    start, constraints = np.array([0.0, 0, 2]), jc.Equality(rows)
    domain = jc.Interval([-np.inf, 0, 1], np.inf)
    solution = jc.minimize(
        lambda x: x[2], start, domain=domain, constraints=constraints, history=True
    )
    close(converged(solution).x, 1)
    assert solution.history.x[0].max() < 10


def test_scale_sets_the_margin_and_is_checked():
    def first_point(scale):
        domain = {"a": jc.HalfLine(0), "b": None}
        start, options = {"a": 0.0, "b": 1.0}, {"domain": domain, "scale": scale, "history": True}
        options["solver"] = ProjectedNewton()  # A first try keeps no margin.
        return converged(jc.minimize(lambda v: (v["a"] - 3) ** 2 + v["b"] ** 2, start, **options))

    close(first_point({"a": 50.0, "b": None}).history.x["a"][0], 0.5)
    for bad in (0.0, {"c": 1.0}, {"a": [1, 2], "b": 1}):
        with pytest.raises(ValueError, match="scale"):
            first_point(bad)


def test_a_singular_start_is_nudged():
    disk = jc.Inequality(jnp.linalg.norm, upper=1)
    solution = jc.minimize(lambda u: jnp.sum((u - np.array([3, 4])) ** 2), [0, 0], constraints=disk)
    close(converged(solution).x, [0.6, 0.8])


def test_a_start_that_stays_singular_names_the_function_and_the_fault():
    @jax.jit
    def solve(offset, inside):
        rows = [jc.Equality(jnp.sum), jc.Inequality(lambda x: jnp.sqrt(0 * x[0] + inside))]
        return jc.minimize(lambda x: x @ x + offset, [1.0, 2.0], constraints=rows)

    assert "The value of fun " in solve(np.nan, 1.0).message
    assert "The value of constraints[1] " in solve(0.0, -1.0).message
    assert "The derivative of constraints[1] " in solve(0.0, 0.0).message


@pytest.mark.parametrize("size", [20, 120], ids=["dense", "sparse"])
def test_degenerate_linear_programs(size):
    """Rows are repeated, and built around a vertex at which far too many of them are active."""
    rng = np.random.default_rng(size)
    A = rng.normal(size=(size // 2, size)) * (rng.random((size // 2, size)) < 4 / size)
    A = np.vstack([A, A[:3]]) * 10 ** rng.uniform(-2, 2, size)
    b = A @ (rng.uniform(0, 100, size) * (rng.random(size) < 0.2))
    costs = rng.normal(size=(8, len(A))) @ A + rng.uniform(0, 1, (8, size)) * (
        rng.random(size) < 0.7
    )

    def solve(cost):
        rows = jc.Equality(lambda x: A @ x - b)
        return jc.minimize(
            lambda x: cost @ x, np.zeros(size), domain=jc.HalfLine(0), constraints=rows
        )

    solutions = converged(jax.jit(jax.vmap(solve))(costs))
    close(solutions.fun, [scipy.optimize.linprog(c, A_eq=A, b_eq=b).fun for c in costs])
    assert solutions.steps.max() <= 30


def test_float32_derivatives_hold_the_right_rows_active():
    rng, count = np.random.default_rng(0), 4096
    targets, normals = rng.normal(size=(count, 8)), rng.normal(size=(count, 4, 8))
    limits = normals.mean(2) + rng.uniform(0.05, 0.5, (count, 4))

    @jax.jit
    @jax.vmap
    def layer(target, A, b):
        def project(target):
            rows = jc.Inequality(lambda x: A @ x, upper=b)
            start = jnp.full(8, 1 / 8, target.dtype)
            found = jc.minimize(
                lambda x: jnp.sum((x - target) ** 2) / 2,
                start,
                domain=jc.Simplex(),
                constraints=rows,
            )
            return found.x @ jnp.arange(8, dtype=target.dtype), found

        return jax.grad(project, has_aux=True)(target)

    single, solutions = layer(*map(np.float32, (targets, normals, limits)))
    double, exact = layer(targets, normals, limits)
    slacks = limits - np.einsum("pij,pj->pi", normals, converged(exact).x)
    bounds, rows = exact.multipliers.domain["bounds"], exact.multipliers.constraints[0]
    clear = np.hstack([exact.x + abs(bounds), slacks + abs(rows)]).min(1) > 1e-4
    errors = np.linalg.norm(single - double, axis=1) / np.maximum(
        np.linalg.norm(double, axis=1), 0.1
    )
    assert clear.mean() > 0.98 and solutions.success[clear].all()
    assert errors[clear].max() < 0.01
