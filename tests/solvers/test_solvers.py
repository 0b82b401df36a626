"""Answers and multipliers against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize

import jaxcon as jc
from tests.support import ALL_SOLVERS, GENERAL_SOLVERS, close, converged, sampled, worked_example

ANSWER, MULTIPLIERS = np.array([0.31157122, 0.95022280]), [2.20953906, 0]
DISTANCES = {
    "log": [0.159117, 0.094064, 0.051947, 0.027449, 0.014134, 0.007175, 0.003615, 0.001815],
    "inverse": [0.272188, 0.206914, 0.153449, 0.111937, 0.080793, 0.057917, 0.041336, 0.029415],
}
PENTAGON = np.array([[0.0, 0], [2, -0.5], [3, 2], [1, 3], [-1, 2]])


@pytest.mark.parametrize(
    "solver",
    [*GENERAL_SOLVERS.values(), jc.AugmentedLagrangian(jc.Optax(optax.lbfgs()))],
    ids=[*GENERAL_SOLVERS, "lbfgs"],
)
def test_worked_example_from_inside_on_and_outside(solver):
    starts = jnp.array([[0.5, 0.5], [1, 0], [-3, -4]])
    solution = converged(jax.vmap(lambda x0: worked_example(x0=x0, solver=solver))(starts))
    close(solution.x, [ANSWER] * 3)
    close(solution.fun, 2.67799851)
    close(solution.multipliers.constraints[0], [MULTIPLIERS] * 3)


@pytest.mark.parametrize("kind", DISTANCES)
def test_barrier_history_holds_the_central_path(kind):
    solution = worked_example(solver=jc.Barrier(kind), history=True)
    history, steps = solution.history, int(solution.steps)
    minimizers = np.array([history.x[history.mu == 0.5**k][-1] for k in range(8)])
    close(np.linalg.norm(minimizers - ANSWER, axis=1), DISTANCES[kind])
    assert (np.linalg.norm(history.x[: steps + 1], axis=1) < 1).all()
    assert all(np.isnan(rows[steps + 1 :]).all() for rows in jax.tree.leaves(history))
    close(history.x[np.array([0, steps])], [[0.5, 0.5], solution.x], 1e-15)


@pytest.mark.parametrize("size", [1, 3])
def test_kuhn_tucker_from_every_start_to_every_kind_of_answer(size):
    def solve(peak, start):
        return jc.maximize(
            lambda x: -jnp.sum((x - peak) ** 2),
            jnp.full(size, start),
            domain=jc.Interval(1, 3),
            solver=jc.KuhnTucker(),
        )

    peaks, starts = (grid.ravel() for grid in np.meshgrid([0.0, 1.0, 2.2, 5.0], [1.0, 2.0, 3.0]))
    solution = converged(jax.vmap(solve)(peaks, starts))
    close(solution.x[:, 0], np.clip(peaks, 1, 3))
    close(solution.multipliers.domain[:, 0], 2 * (peaks - np.clip(peaks, 1, 3)))


@pytest.mark.parametrize(
    ("solver", "via"),
    [(jc.Newton(), "sigmoid"), (jc.Newton(), "cosine"), (jc.KuhnTucker(), "quadratic")],
)
def test_first_step_is_newtons_with_cross_terms(solver, via):
    def fun(x):
        return 3 * (x[0] - 0.4) ** 2 + 2 * (x[0] - 0.4) * (x[1] - 0.6) + 2 * (x[1] - 0.6) ** 2

    region, x0 = jc.Interval(0, 1, via), jnp.array([0.35, 0.55])
    u = region.inverse(x0)
    if via == "quadratic":  # Kuhn-Tucker solves ∇f(x(m)) = 0, where Newton minimizes f(x(u)).
        equations = lambda m: jax.grad(fun)(region.forward(m))  # noqa: E731
    else:
        equations = jax.grad(lambda u: fun(region.forward(u)))
    step = jax.jit(
        lambda u: region.forward(u - jnp.linalg.solve(jax.jacfwd(equations)(u), equations(u)))
    )
    close(
        jc.minimize(fun, x0, domain=region, solver=solver, history=True).history.x[1],
        step(u),
        1e-10,
    )


def polygon_rows(vertices):
    edges = np.roll(vertices, -1, 0) - vertices
    normals = np.column_stack([-edges[:, 1], edges[:, 0]]) / np.linalg.norm(edges, axis=1)[:, None]
    return lambda x: normals @ x - np.sum(normals * vertices, 1)


ROWS = np.array([[1.0, 2, -1], [0, 1, 1]])
# Each set's size, its equations and inequalities for SciPy, and its multipliers in their order.
DESCRIBED = {
    **{
        f"interval-{via}": (
            jc.Interval(-1, 1, via),
            3,
            None,
            lambda x: np.r_[x + 1, 1 - x],
            lambda m: np.r_[m.clip(0), -m.clip(None, 0)],
        )
        for via in ("sigmoid", "cosine", "quadratic")
    },
    **{
        f"half-{via}": (jc.HalfLine(lower=0, via=via), 3, None, lambda x: x, np.array)
        for via in ("softplus", "exp", "square")
    },
    **{
        f"simplex-{via}": (
            jc.Simplex(3, via),
            3,
            lambda x: x.sum() - 3,
            lambda x: x,
            lambda m: np.r_[m["equations"], m["bounds"]],
        )
        for via in ("sigmoid", "cosine")
    },
    **{
        f"polygon-{via}": (jc.Polygon(PENTAGON, via), 2, None, polygon_rows(PENTAGON), np.array)
        for via in ("sigmoid", "cosine")
    },
    "triangle": (
        jc.Triangle(PENTAGON[::2], "cosine"),
        2,
        None,
        polygon_rows(PENTAGON[::2]),
        np.array,
    ),
    **{
        f"ball-{via}": (jc.Ball(2, via=via), 3, None, lambda x: (4 - x @ x) / 4, lambda m: -m)
        for via in ("radial", "polar")
    },
    **{
        f"equality-{via}": (
            jc.LinearEquality(ROWS, 1, via=via),
            3,
            lambda x: ROWS @ x - 1,
            None,
            np.array,
        )
        for via in ("nullspace", "elimination")
    },
    **{
        f"rows-{via}": (
            jc.LinearInequality(ROWS, 0, via=via),
            3,
            None,
            lambda x: ROWS @ x,
            np.array,
        )
        for via in ("sigmoid", "cosine")
    },
    "ordered": (jc.Ordered(), 3, None, np.diff, np.array),
}
DEFAULT_MAPS = [
    name
    for name in DESCRIBED
    if name.split("-")[-1] in ("sigmoid", "radial", "nullspace", "ordered")
]


@pytest.mark.parametrize(
    ("name", "solver"),
    sampled(
        [(name, "newton") for name in DESCRIBED]
        + [(name, solver) for name in DEFAULT_MAPS for solver in ("default", "augmented")],
        lambda name, solver: (
            (solver == "default" and name.split("-")[0] in ("simplex", "ball", "rows", "ordered"))
            or (solver == "newton" and name in ("interval-cosine", "polygon-sigmoid"))
        ),
    ),
)
def test_random_problems_match_scipy(name, solver):
    """Targets near and far put the answers inside, on faces and on vertices."""
    region, size, equations, inequalities, in_order = DESCRIBED[name]
    rng = np.random.default_rng(3)
    targets = 0.7 + rng.normal(size=(24, size)) * np.geomspace(0.1, 6, 24)[:, None]
    roots = np.eye(size) + 0.25 * rng.normal(size=(24, size, size))
    starts = (
        rng.normal(size=(24, size)) * (np.arange(24) % 3)[:, None]
    )  # some at a centre or a vertex

    def fun(x, root, target):
        return ((root @ (x - target)) ** 2).sum() + 0.01 * (x**4).sum()

    def solve(x0, *args):
        return jc.minimize(fun, x0, args, domain=region, solver=ALL_SOLVERS[solver])

    found = jax.tree.map(
        np.asarray, converged(jax.lax.map(lambda row: solve(*row), (starts, roots, targets)))
    )
    assert solver == "augmented" or found.steps.max() <= 25
    constraints = [
        {"type": k, "fun": f} for k, f in (("eq", equations), ("ineq", inequalities)) if f
    ]
    for i, args in enumerate(zip(roots, targets, strict=True)):
        reference = optimize.minimize(
            fun, np.ones(size), args, "SLSQP", "3-point", constraints=constraints, tol=1e-13
        )
        close(found.x[i], reference.x, 1e-5)
        if "multipliers" in reference:  # SciPy 1.14 gives none.
            ours = in_order(jax.tree.map(lambda m, i=i: m[i], found.multipliers.domain))
            close(ours, reference.multipliers, 1e-3)


@pytest.mark.parametrize(
    "optimizer",
    [optax.adam(optax.warmup_cosine_decay_schedule(0, 0.2, 10, 2000)), optax.sgd(1.0, 0.5)],
    ids=["schedule", "momentum"],
)
def test_any_optax_optimizer(optimizer):
    target = jnp.array([0.2, 0.3, 0.5])
    solution = jc.minimize(
        lambda x: jnp.sum((x - target) ** 2),
        [1, 1, 1],
        domain=jc.Simplex(),
        solver=jc.Optax(optimizer),
    )
    close(converged(solution).x, target)


def test_optax_takes_a_traced_learning_rate():
    def solve(rate):
        return jc.minimize(lambda x: x**2 / 2, 1.0, solver=jc.Optax(optax.sgd(rate)), max_steps=3)

    solution = jax.vmap(solve)(jnp.array([0.1, 0.5]))
    close(solution.x, [0.9**3, 0.5**3])
    assert (solution.status == jc.Status.MAX_STEPS).all()


@pytest.mark.parametrize("name", ["default", "newton", "interior", "augmented"])
def test_least_squares_matches_scipy(name):
    times = np.linspace(0, 4, 30)
    data = 2.5 * np.exp(-1.3 * times) - 0.2 + 0.05 * np.random.default_rng(0).normal(size=30)

    def residuals(p, xp=jnp):
        return p[0] * xp.exp(-p[1] * times) + p[2] - data

    reference = optimize.least_squares(
        residuals, [1, 3, 1], bounds=(0, 5), args=(np,), xtol=1e-15, ftol=1e-15, gtol=1e-15
    )
    solution = converged(
        jc.least_squares(residuals, [1, 3, 1], domain=jc.Interval(0, 5), solver=ALL_SOLVERS[name])
    )
    close(solution.x, reference.x)
    close(solution.fun, reference.cost)


def test_least_squares_steps_by_gauss_newton_yet_leaves_a_maximum():
    def fit(x0):
        return jc.least_squares(lambda x: {"r": x**2 - 4}, x0, history=True)

    close(fit(3.0).history.x[1], 3 - 5 / 6, 1e-3)
    close(abs(converged(fit(0.0)).x), 2)


def test_pytrees_of_variables_sets_and_constraint_values():
    def fun(v, scale):
        loss = (
            jnp.sum((v["mix"] - jnp.array([2.0, 0])) ** 2)
            + (v["pair"][0] + 1) ** 2
            + (v["pair"][1] - 5) ** 2
        )
        return scale * (loss + (v["free"] - 3) ** 2), {"total": v["mix"].sum()}

    limits = jc.Inequality(
        lambda v, _: {"a": v["free"], "b": v["pair"][1]}, lower=-9, upper={"a": 1, "b": 4}
    )
    solution = jc.minimize(
        fun,
        {"mix": [1, 1], "pair": (1.0, 1.0), "free": 0},
        (2.0,),
        domain={"mix": jc.Simplex(), "pair": jc.HalfLine(lower=0), "free": None},
        constraints=[limits, {"mix": jc.Interval(upper=0.75), "pair": None, "free": None}],
        has_aux=True,
    )
    close(jnp.hstack(jax.tree.leaves(converged(solution).x)), [1, 0.75, 0.25, 0, 4])
    constraints, domain = solution.multipliers
    close([constraints[0]["a"], constraints[0]["b"], *constraints[1]["mix"]], [-8, -4, -6, 0])
    close([*domain["pair"], domain["mix"]["equations"], solution.aux["total"]], [4, 0, 1, 1])
    assert domain["free"] is None


@pytest.mark.parametrize("name", GENERAL_SOLVERS)
def test_bounds_differ_across_a_batch_and_may_be_equal_or_infinite(name):
    def solve(lower, upper):
        return jc.minimize(
            lambda x: x @ x,
            [3, 1],
            constraints=jc.Inequality(jnp.sum, lower, upper),
            solver=ALL_SOLVERS[name],
        )

    solution = jax.vmap(solve)(
        jnp.array([2, 2, -np.inf, -np.inf, 3]), jnp.array([2, 5, -4, np.inf, 1])
    )
    assert solution.status.tolist() == [0, 0, 0, 0, jc.Status.INVALID_INPUT]
    close(solution.x[:4, 0], [1, 1, -2, 0])
    close(solution.multipliers.constraints[0][:4], [2, 2, -4, 0])


def test_a_traced_matrix_with_a_right_or_wrong_rank():
    def solve(A, b, rank):
        return jc.minimize(lambda x: x @ x, jnp.ones(3), domain=jc.LinearEquality(A, b, rank=rank))

    twice = np.array([[1.0, 1, 1], [2, 2, 2]])
    matrices, rights = np.stack([twice, twice, ROWS]), np.array([[3.0, 6], [3, 7], [1, 1]])
    one, full = (
        jax.vmap(lambda A, b, r=rank: solve(A, b, r))(matrices, rights) for rank in (1, None)
    )
    assert one.status.tolist() == [0, jc.Status.INFEASIBLE, jc.Status.INVALID_INPUT]
    assert full.status.tolist() == [jc.Status.INVALID_INPUT, jc.Status.INVALID_INPUT, 0]
    close([one.x[0], full.x[2]], [np.ones(3), np.linalg.pinv(ROWS) @ rights[2]])


class Exponential(jc.Set):
    """A user's set that gives only its map."""

    def __init__(self, floor):
        self.floor = floor

    def forward(self, u):
        return self.floor + jnp.exp(u)

    def inverse(self, x):
        return jnp.log(x - self.floor)


class Described(Exponential):
    def bounds(self, x):
        return self.floor, None


def test_a_users_own_set():
    def solve(region):
        return jc.minimize(lambda x: (x - 2) ** 2, -5.0, domain=region)

    floors = jnp.array([1.0, 3.0])
    bare, described = jax.vmap(solve)(Exponential(floors)), jax.vmap(solve)(Described(floors))
    assert bare.success.tolist() == [True, False]
    close(bare.x[0], 2)
    close(converged(described).x, [2, 3])
    close(described.multipliers.domain, [0, 2])
    close(Exponential(1.0).forward_log_det_jacobian(0.3), 0.3)


def test_check_kkt_on_any_point():
    def check(x, **options):
        rows = jc.Inequality(lambda x: jnp.array([1 - x @ x, x.sum()]))
        return jc.check_kkt(
            lambda x: (x[0] - 1) ** 2 + 2 * (x[1] - 2) ** 2,
            x,
            constraints=rows,
            tol=1e-6,
            **options,
        )

    report = check(ANSWER)
    assert report.satisfied
    close(report.multipliers.constraints[0], MULTIPLIERS)
    assert report.active.constraints[0].tolist() == [True, False]
    assert not any(check(x).satisfied for x in ([0.6, 0.8], [0.3, 0.3], [1.0, 2.0]))
    assert not check(ANSWER, maximize=True).satisfied
    assert not check(ANSWER, multipliers=jc.Multipliers((jnp.array([2.0, 0]),), None)).satisfied


def test_check_kkt_is_not_fooled_by_a_singular_bound_or_a_point_outside():
    def check(x):
        return jc.check_kkt(lambda x: x * jnp.log(x), x, domain=jc.Interval(0, 0.2))

    assert [bool(check(x).satisfied) for x in (1e-14, 0.1, 0.2, 0.3)] == [False, False, True, False]
    close(check(0.3).residuals.feasibility, 0.1)
