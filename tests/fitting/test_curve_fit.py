"""Fits and their errors, against SciPy and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import jaxcon as jc
from jaxcon.interop import scipy as bridge
from tests.support import central_difference, close, converged

X, START = np.linspace(0, 4, 30), np.array([1.4, 1.0, 0.4])
RNG = np.random.default_rng(0)
SIGMA = RNG.uniform(0.02, 0.1, 30)
Y = 2 * np.exp(-1.3 * X) + 0.5 + SIGMA * RNG.normal(size=30) + (np.arange(30) == 9)
CORRELATED = np.outer(SIGMA, SIGMA) * 0.5 ** np.abs(np.arange(30) - np.arange(30)[:, None])
TIGHT = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "method": "trf"}


def decay(x, height, rate, floor):
    return height * jnp.exp(-rate * x) + floor


def line(x, p):
    return p["slope"] * x + p["offset"]


OPTIONS = {
    "weights": {"sigma": SIGMA},
    "absolute": {"sigma": SIGMA, "absolute_sigma": True},
    "correlated": {"sigma": CORRELATED},
    **{loss: {"loss": loss, "f_scale": 0.1} for loss in ("soft_l1", "huber", "cauchy", "arctan")},
}


@pytest.mark.parametrize("title", OPTIONS)
def test_estimates_and_covariance_match_scipys(title):
    def writable(*arguments):  # SciPy 1.14 scales robust residuals in place.
        return np.array(decay(*arguments))

    expected = optimize.curve_fit(writable, X, Y, START, jac="3-point", **OPTIONS[title], **TIGHT)
    found = bridge.curve_fit(decay, X, Y, START, **OPTIONS[title])
    close(found[0], expected[0])
    close(found[1] / expected[1], 1, 1e-5)


def test_scipys_least_squares_with_bounds_and_a_callback():
    def residuals(p, x, *, y):
        return decay(x, *p) - y

    given, costs = {"bounds": (0, [1.5, 9, 9]), "args": (X,), "kwargs": {"y": Y}}, []
    expected = optimize.least_squares(residuals, START, **given, **TIGHT)
    found = bridge.least_squares(
        residuals,
        START,
        callback=lambda intermediate_result: costs.append(intermediate_result.cost),
        **given,
    )
    for field in ("x", "cost", "fun", "jac", "grad", "active_mask"):
        close(found[field], expected[field], 1e-5)
    assert (len(costs), costs[-1]) == (found.nit, found.cost)


def test_a_bound_holds_its_parameter_and_the_table_names_each():
    domain = {"slope": jc.HalfLine(0), "offset": None}
    fit = jc.curve_fit(line, pd.Series(X), list(Y), {"slope": 1, "offset": 0}, domain=domain)
    close([fit.params["slope"], fit.stderr["slope"]], 0, 0)
    close([fit.params["offset"], fit.stderr["offset"]], [Y.mean(), Y.std(ddof=1) / 30**0.5])
    close(fit.residuals, Y - Y.mean())
    assert f"params['offset']  {Y.mean():>12.6g} ±" in str(fit)


def test_parameters_that_the_data_do_not_determine():
    fit = jc.curve_fit(lambda x, p: p[0] * p[1] * x + p[2] + 0 * p[3], X, Y, [1, 2, 0, 1])
    converged(fit.solution)
    close(fit.stderr, [np.inf, np.inf, np.polyfit(X, Y, 1, cov=True)[1][1, 1] ** 0.5, np.inf])
    assert [k for k in range(4) if "not determined" in str(fit).splitlines()[k + 1]] == [0, 1, 3]


def test_intervals_cover_under_an_equality_and_bad_data_stay_alone():
    truth, total = np.array([2, 1.3, 0.5]), jc.Equality(lambda p: p[0] + p[2] - 2.5)
    data = decay(X, *truth) + 0.05 * np.random.default_rng(1).normal(size=(3000, 30))
    data = data.at[0, 3].set(np.nan)
    fits = jc.batch(
        lambda y: jc.curve_fit(lambda x, p: decay(x, *p), X, y, START, constraints=total)
    )(data)
    assert np.isnan(fits[0].stderr).all() and fits[1:].solution.success.all()
    student = 2.048  # for 28 degrees of freedom
    close(np.mean(np.abs(fits.params - truth)[1:] < student * fits.stderr[1:], axis=0), 0.95, 0.008)


def test_errors_can_be_differentiated():
    def errors(y):
        return jc.curve_fit(lambda x, p: decay(x, *p), X, y, START, tol=1e-11).stderr

    close(jax.jit(jax.jacrev(errors))(Y), central_difference(jax.jit(errors), Y))


def test_the_covariance_of_multinomial_shares():
    counts = np.array([10.0, 30, 60, 0])

    def log_likelihood(shares):
        return counts[:3] @ jnp.log(shares[:3])

    solution = converged(jc.maximize(log_likelihood, np.full(4, 0.25), domain=jc.Simplex()))
    shares = counts / 100
    found = jc.covariance(log_likelihood, solution, domain=jc.Simplex())
    close(100 * found, np.diag(shares) - np.outer(shares, shares))


def test_the_covariance_of_a_normal_sample_with_a_redundant_parameter():
    def surprise(p, y):
        return jnp.sum(((y - p[0] - p[1]) / p[2]) ** 2) / 2 + y.size * jnp.log(p[2])

    rows = jc.Inequality(lambda p, y: p[2], 0.01)
    solution = converged(jc.minimize(surprise, [0.2, 0.3, 1], Y, constraints=rows))
    found = jc.covariance(surprise, solution, Y, constraints=rows)
    close(np.diag(found), [np.inf, np.inf, Y.var() / 60])


@pytest.mark.parametrize(
    ("message", "change"),
    [
        ("no loss='l1'", {"loss": "l1"}),
        ("loss_scale must be a positive", {"loss_scale": 0}),
        ("sigma must be positive", {"sigma": -SIGMA}),
        (r"sigma has shape \(3,\)", {"sigma": START}),
        (r"returned shape \(30,\), but ydata has \(30, 1\)", {"ydata": Y[:, None]}),
    ],
)
def test_mistakes(message, change):
    with pytest.raises(ValueError, match=message):
        jc.curve_fit(
            **{"model": line, "xdata": X, "ydata": Y, "p0": {"slope": 1, "offset": 0}, **change}
        )
