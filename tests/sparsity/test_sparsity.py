"""Patterns against dense derivatives, and sparse answers against dense ones."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from jax import lax
from jax.experimental import sparse

import jaxcon as jc
from benchmarks.trajectories import swing_up
from jaxcon.reading.rewriting import build_problem
from jaxcon.reading.variables import read_variables
from jaxcon.sparsity.dependence import Known, TooDense
from jaxcon.sparsity.propagation import Propagation
from jaxcon.standard_form import patterns
from jaxcon.standard_form.models import second_order
from jaxcon.standard_form.program import Program
from jaxcon.standard_form.structure import with_structure
from tests.support import close, converged, sampled

SIZE = 240
IPOPT_OBJECTIVE = 62.9588285593763  # from `by_casadi("ipopt", 100)`


def local_maps(rng):
    """Each maps a vector to another, every entry of which depends on only a few."""
    order, keep = rng.integers(0, SIZE, SIZE), rng.random(SIZE) < 0.5
    band = np.diag(rng.normal(size=SIZE - 2), 2) + np.eye(SIZE)
    stored = sparse.BCOO.fromdense(band.T)

    def by_counter(v):
        return lax.fori_loop(0, 3, lambda k, w: w.at[k].set(v[k] * v[k + 5]), v)

    def solved(block):
        return jnp.linalg.solve(jnp.outer(block, block) + jnp.eye(2), block)

    return [
        lambda v: jnp.sin(v) * jnp.roll(v, 1),
        lambda v: jnp.pad(v[1:] - v[:-1] ** 2, (1, 0))[::-1],
        lambda v: v[order] + v.at[order[::-1]].add(jnp.tanh(v)),
        lambda v: jnp.where(keep, jnp.exp(v / 4), v[::-1]),
        lambda v: band @ jnp.cos(v),
        lambda v: stored @ v,
        lambda v: jax.vmap(lambda block: block * block.sum())(v.reshape(-1, 2)).T.ravel(),
        lambda v: lax.scan(lambda last, new: (new, jnp.sin(last * new)), v[0], v)[1],
        lambda v: lax.map(lambda pair: jnp.cumsum(pair) ** 2, v.reshape(-1, 2)).ravel(),
        lambda v: lax.cond(v[0] > 0, jnp.sin, lambda v: jnp.roll(v, 2), v),
        lambda v: jax.vmap(solved)(v.reshape(-1, 2)).ravel(),
        lambda v: jax.nn.softplus(v) * v[7],
        lambda v: jnp.maximum(v, v[::-1]),
        by_counter,
    ]


def structured(fun, rows, start):
    return with_structure(build_problem(fun, *read_variables(start), (), None, jc.Equality(rows)))


@pytest.mark.parametrize("seed", sampled(zip(range(28)), lambda seed: seed < 7))
def test_coloured_derivatives_equal_dense_ones(seed):
    rng = np.random.default_rng(seed)
    maps = local_maps(rng)
    first, second, third = (maps[k % len(maps)] for k in (2 * seed, 2 * seed + 1, rng.integers(99)))

    def fun(x):
        return jnp.sum(first(x) ** 3)

    def rows(x):
        return jnp.append(third(second(x))[::2], jnp.sum(x**2))

    problem = structured(fun, rows, np.zeros(SIZE))
    sparsity = problem.structure.sparsity.colouring
    assert sparsity.hessian.rows.size + sparsity.jacobian.rows.size < SIZE**2 / 8

    @jax.jit
    def both(x, y):
        model = second_order(Program(problem), x, y)
        found = [
            jnp.zeros(m.pattern.shape).at[m.pattern.rows, m.pattern.columns].set(m.values)
            for m in (model.hessian, model.jacobian)
        ]
        return found, [jax.hessian(lambda x: fun(x) - y @ rows(x))(x), jax.jacfwd(rows)(x)]

    x, y = rng.normal(size=SIZE), rng.normal(size=SIZE // 2 + 1)
    for point in (x, -x):
        jax.tree.map(lambda a, b: close(a, b, 1e-9), *both(point, y))


def test_an_unknown_operation_and_a_traced_matrix_count_as_dense():
    def analysed(fun):
        return structured(fun, lambda x: x[0], np.ones(SIZE)).structure.sparsity

    assert analysed(lambda x: jnp.sum(jnp.fft.fft(x).real ** 4)) is None
    seen = []
    jax.eval_shape(lambda A: seen.append(analysed(lambda x: x @ A @ x)), np.eye(SIZE))
    assert seen == [None]
    assert analysed(lambda x: x @ np.eye(SIZE) @ x).colouring.hessian.rows.size == SIZE


def test_a_layer_ends_the_analysis_only_if_it_reads_nearly_all_the_variables():
    weights = np.random.default_rng(0).normal(size=(2 * SIZE, SIZE))

    def pattern(fun):
        seed = Known((SIZE,), inputs=scipy.sparse.eye_array(SIZE, dtype=bool, format="csr"))
        closed = jax.make_jaxpr(fun)(np.zeros(SIZE))
        return Propagation(stops_at_dense_layers=True).run(closed, [seed])[0].inputs

    def wide_layer_on_each_pair(x):
        return lax.map(lambda pair: jnp.tanh(weights[:8, :2] @ pair).sum(), x.reshape(-1, 2))

    assert pattern(wide_layer_on_each_pair).nnz == SIZE
    assert pattern(lambda x: (weights[:, :60] @ x[:60]).sum()).nnz == 60
    with pytest.raises(TooDense):
        pattern(lambda x: jnp.tanh(weights @ x))


def chain(load, kind):
    """A hanging chain with a dense row, or with bounds alone, or as least squares."""

    def residuals(x):
        return jnp.concatenate([jnp.sinh(jnp.diff(x)), 0.1 * (x + load)])

    options = {"domain": jc.HalfLine(-np.linspace(0.5, 2, 70))}
    if kind == "rows":
        options["constraints"] = [
            jc.Equality(lambda x: x.mean() + 0.4),
            jc.Inequality(jnp.diff, -0.02),
        ]
    if kind == "least squares":
        return jc.least_squares(residuals, np.zeros(70), **options)
    return jc.minimize(lambda x: jnp.sum(residuals(x) ** 2), np.zeros(70), **options)


@pytest.mark.parametrize(
    ("kind", "route"),
    sampled(
        [(k, route) for k in ("rows", "bounds", "least squares") for route in ("native", "xla")],
        lambda kind, route: (kind, route) in (("rows", "native"), ("least squares", "xla")),
    ),
)
def test_sparse_answers_and_derivatives_equal_dense_ones(kind, route, monkeypatch):
    def solve():
        def loss(load):
            solution = chain(load, kind)
            return jnp.sum(solution.x**3), solution

        slopes, solutions = jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))(
            np.array([0.7, 1.2, 1.6])
        )
        return slopes, converged(solutions).x

    analysed, analyse = [], patterns._remembered
    monkeypatch.setattr(
        patterns, "_remembered", lambda *a: analysed.append(analyse(*a)) or analysed[-1]
    )
    with jc.backend(route):
        found = solve()
    assert analysed[0][0] is not None
    monkeypatch.setattr(patterns, "FEWEST_SPARSE", np.inf)
    chex.assert_trees_all_close(found, solve(), rtol=1e-6, atol=1e-6)


def test_a_swing_up_reaches_ipopts_objective_and_warm_starts():
    @jax.jit
    def solve(first, earlier):
        return swing_up(first, 100, warm_start=earlier)

    blank = jax.eval_shape(lambda: swing_up(np.zeros(4), 100))
    cold = converged(
        solve(np.zeros(4), jax.tree.map(lambda k: jnp.full(k.shape, 5, k.dtype), blank))
    )
    assert cold.fun <= IPOPT_OBJECTIVE * (1 + 1e-7) and cold.steps <= 30
    assert converged(solve(np.full(4, 0.01), cold)).steps <= 5 < cold.steps


def test_the_plain_form_lowers_for_accelerators():
    program = jax.jit(jax.vmap(jax.grad(lambda load: chain(load, "bounds").x.sum())))
    text = jax.export.export(program, platforms=["cuda", "tpu", "cpu"])(np.ones(4)).mlir_module()
    assert "custom_call" not in text


def test_speeds_that_start_at_zero_get_the_size_of_the_planned_motion():
    """A ball on a beam. Sizes taken from the positions themselves would be far too large."""
    horizon, first = 300, np.array([0.5, 0, 0, 0])

    def rates(x, u):
        return jnp.array([x[1], 5 / 7 * (x[0] * x[3] ** 2 - 9.81 * jnp.sin(x[2])), x[3], u])

    def defects(plan):
        x, u = plan
        step = jax.vmap(lambda x, u: x + 0.01 * rates(x + 0.005 * rates(x, u), u))
        return x[1:] - step(x[:-1], u), x[0] - first, x[-1]

    solution = jc.minimize(
        lambda plan: 0.01 * (jnp.sum(plan[1] ** 2) + jnp.sum(plan[0][:-1, 0] ** 2)),
        (np.linspace(first, 0 * first, horizon + 1), np.zeros(horizon)),
        constraints=jc.Equality(defects),
    )
    # IPOPT's objective, with a Runge-Kutta step of fourth order in place of the midpoint rule.
    close(converged(solution).fun, 0.54025, 1e-3)
    assert solution.steps <= 15


def test_a_function_applied_in_place_keeps_its_rows_in_the_pattern():
    def solve(level):
        def rows(x):
            return x[1:] * jnp.zeros(SIZE - 1).at[np.arange(SIZE - 1)].apply(jnp.cos) - level

        start = np.ones(SIZE)
        return jc.minimize(lambda x: jnp.sum((x - 3) ** 2), start, constraints=jc.Equality(rows)).x

    close(jax.jit(jax.jacfwd(solve))(2.0)[1:], 1)
