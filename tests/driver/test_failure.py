"""What a problem that did not converge gives, and going on from it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcon as jc
from tests.support import close, converged


def cut_short(centre, policy, **options):
    """Wherever it stops, the KKT conditions there move with the centre."""
    return jc.minimize(
        lambda x: (jnp.cosh(x - centre), 2 * x), 0.0, has_aux=True, on_failure=policy, **options
    )


@pytest.mark.parametrize(("policy", "slope"), [("zero", 0), ("keep", 1), ("nan", np.nan)])
def test_each_policy_touches_only_the_problems_that_fail(policy, slope):
    def both(centre):
        found = cut_short(centre, policy, max_steps=5)
        return jnp.stack([found.x, found.aux / 2]), found

    centres = np.array([0.1, 20])
    for jacobian in (jax.jacfwd, jax.jacrev):
        slopes, found = jax.vmap(jacobian(both, has_aux=True))(centres)
        assert found.status.tolist() == [jc.Status.CONVERGED, jc.Status.MAX_STEPS]
        close(slopes, [[1, 1], [slope] * 2])
        assert np.isnan([found.x, found.fun]).tolist() == [[False, policy == "nan"]] * 2


def test_nan_spoils_second_derivatives_only_where_a_problem_fails():
    def root_of(square, upper):
        return jc.root(lambda x: x**2 - square, 1.0, domain=jc.Interval(0, upper), on_failure="nan")

    second = jax.vmap(jax.grad(jax.grad(lambda *data: root_of(*data).x)))
    close(second(np.array([4.0, -4]), np.full(2, np.inf)), [-1 / 32, np.nan])


def test_nan_spoils_the_derivatives_of_a_fits_errors():
    def errors(data):
        options = {"on_failure": "nan", "max_steps": 0}
        fit = jc.curve_fit(lambda t, level: level + 0 * t, data, data, 9.0, **options)
        return fit.stderr, fit.covariance

    assert all(np.isnan(slopes).all() for slopes in jax.jacfwd(errors)(np.arange(4.0)))


def test_keep_passes_no_derivative_from_a_point_that_is_not_finite():
    assert jax.grad(lambda c: cut_short(c, "keep").x)(np.nan) == 0


def test_keep_goes_through_a_lifted_kink():
    def shrunk(goal):
        return jc.minimize(lambda x: (x - goal) ** 2 + abs(x), 1.0, on_failure="keep", max_steps=2)

    found, change = jax.jvp(shrunk, (3.0,), (1.0,))
    assert found.status == jc.Status.MAX_STEPS
    close(change.x, 1)


@pytest.mark.parametrize(
    "transform",
    [
        lambda f: lambda c: f(c[1]),
        lambda f: jax.jit(jax.vmap(f)),
        lambda f: jax.jit(jax.grad(lambda c: jax.vmap(f)(c).sum())),
    ],
    ids=["eager", "vmap", "grad"],
)
def test_raise_gives_the_message(transform):
    solve = transform(lambda centre: cut_short(centre, "raise").x)
    assert np.isfinite(solve(np.array([1.0, 2]))).all()
    with pytest.raises(Exception, match="NONFINITE after 0 steps"):
        jax.block_until_ready(solve(np.array([1.0, np.nan])))


def test_an_unknown_policy_is_an_error():
    with pytest.raises(ValueError, match="no on_failure='skip'"):
        jc.root(jnp.sin, 1.0, on_failure="skip")


def test_a_warm_start_goes_on_from_a_stop_and_from_a_step_limit():
    def solve(**options):
        return jc.minimize(lambda x: jnp.cosh(x - 9), 0.0, domain=jc.Interval(-1, 20), **options)

    stopped = solve(callback=lambda progress: progress.step >= 3)
    assert stopped.status == jc.Status.STOPPED and stopped.x > 1
    close(solve(warm_start=stopped, max_steps=0).x, stopped.x)
    resume = jax.jit(lambda last: solve(warm_start=last, max_steps=2))
    for _ in range(8):
        stopped = resume(stopped)
    close(converged(stopped).x, 9)


def test_a_stop_after_one_step_has_made_progress():
    options = {"domain": jc.HalfLine(0), "callback": lambda progress: progress.step >= 1}

    def solve(earlier):
        return jc.minimize(lambda x: x - 2 * jnp.log(x), 9.0, warm_start=earlier, **options)

    found = None
    for _ in range(10):
        found = solve(found)
    close(found.x, 2)


@pytest.mark.parametrize("policy", ["zero", "keep", "nan"])
def test_the_residuals_of_a_fit_follow_the_policy(policy):
    times = np.arange(4.0)

    def fit(data):
        options = {"on_failure": policy, "max_steps": 0}
        return jc.curve_fit(lambda t, level: level + 0 * t, times, data, 9.0, **options).residuals

    expected = {"zero": np.zeros(4), "keep": np.eye(4)[0] - 0.25, "nan": np.full(4, np.nan)}
    np.testing.assert_allclose(jax.jvp(fit, (times,), (np.eye(4)[0],))[1], expected[policy], 1e-6)
