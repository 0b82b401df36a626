"""Following a solve, choosing among many, and opening stored ones."""

import base64
import pickle
from contextlib import nullcontext
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcon as jc
from tests.support import close, converged


def test_verbose_and_callback_see_each_step_under_jit(capsys):
    seen = []

    def watch(progress):
        seen.append(progress)
        return progress.x["a"] < 2

    @jax.jit
    def solve(start):
        return jc.maximize(lambda v: -(v["a"] ** 4), {"a": start}, verbose=True, callback=watch)

    solution = solve(9.0)
    # Newton's method takes a third off at each step.
    close([progress.x["a"] for progress in seen], 9 * (2 / 3) ** np.arange(5))
    assert (solution.status, solution.steps, solution.fun) == (jc.Status.STOPPED, 4, seen[-1].fun)
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines()] == ["step", *"01234"]


def test_a_callback_stops_only_its_own_problem():
    def solve(start):
        return jc.minimize(jnp.cosh, start, callback=lambda progress: progress.x > 5)

    solutions = jax.vmap(solve)(np.array([1.0, 6.0]))
    assert solutions.status.tolist() == [jc.Status.CONVERGED, jc.Status.STOPPED]


def test_watching_takes_the_same_path_to_the_same_answer():
    """The first try and the robust solver often end in different wells."""
    seen, starts = [], np.linspace(-6, 6, 41)

    def solve(**options):
        def from_one(x0):
            return jc.minimize(lambda x: x**2 / 30 + jnp.sin(4 * x), x0, **options)

        return jax.vmap(from_one)(starts)

    plain, kept, shown = solve(), solve(history=True), solve(callback=seen.append)
    close([kept.x, shown.x], [converged(plain).x] * 2)
    assert kept.steps.tolist() == plain.steps.tolist() and len(seen) == (shown.steps + 1).sum()
    close([kept.history.x[:, 0], kept.history.x[np.arange(41), kept.steps]], [starts, kept.x])


def test_best_of_many_starts():
    def solve(start):
        return jc.maximize(lambda x: jnp.cos(x) - x**2 / 100, start)

    solutions = jax.vmap(jax.vmap(solve))(np.array([[6.0, np.nan], [0.5, -12]]))
    close([solutions.best().x, jax.jit(jc.Solution.best)(solutions).fun], [0, 1])
    assert solutions[0, 1].status == jc.Status.INVALID_INPUT and solutions[1].x.shape == (2,)
    assert len(list(solutions)) == 2
    with pytest.raises(IndexError):
        solutions.best()[0]


def test_with_no_success_the_best_is_the_least_infeasible():
    def solve(gap):
        return jc.minimize(lambda x: x**2 - gap, 1.0, constraints=jc.Equality(lambda x: x**2 + gap))

    close(jax.vmap(solve)(np.array([np.nan, 2, 1, 3])).best().violations[0], 1, 1e-4)


@pytest.mark.parametrize("form", ["0.1", "second-form"])
def test_a_pickle_from_each_release_opens_whole(form):
    stored = Path(__file__).with_name(f"solution-{form}.pickle.base64").read_text()
    old = pickle.loads(base64.b64decode(stored))

    def solve(target, earlier=None):
        rows = jc.Inequality(jnp.sum, upper=1)
        return jc.minimize(
            lambda x: jnp.sum((x - target) ** 2), [0, 0], constraints=rows, warm_start=earlier
        )

    close(converged(old).x, [[0.5, 0.5], [0, 1]])
    assert "2 CONVERGED" in str(old) and "CONVERGED after" in str(old[1])
    again = converged(jax.vmap(solve)(np.array([[1.0, 1], [1, 2]]), old))
    chex.assert_trees_all_equal_structs(again, old)
    with pytest.warns(UserWarning, match="maximized") if form == "0.1" else nullcontext():
        close(old.best().fun, 0.5)
    close(pickle.loads(pickle.dumps(again)).best().fun, 0.5)


def test_a_history_comes_from_whichever_way_gave_the_answer():
    def solve(weight):
        return jc.minimize(lambda x: (x - 1) ** 2 + weight * abs(x), 0.3, history=True)

    found = converged(jax.vmap(solve)(np.array([0.5, -0.5])))
    close(found.history.x[np.arange(2), found.steps], [0.75, 1.25])
