"""Complex and missing data, against SciPy on the same data stacked or trimmed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxcon as jc
from tests.support import close, converged

FREQUENCIES, TIMES = np.geomspace(0.1, 100, 20), np.linspace(0, 1, 12)


def impedance(omega, p):
    return p[0] + p[1] / (1 + 1j * omega * p[2])


def decay(t, p):
    return p[0] * jnp.exp(-p[1] * t)


def test_a_complex_fit_is_that_of_its_stacked_parts():
    exact, noise = (
        impedance(FREQUENCIES, [10, 50, 0.3]),
        np.random.default_rng(0).normal(size=(2, 20)),
    )
    data, sigma = np.stack([exact, exact + noise[0] + 1j * noise[1]]), np.linspace(1, 2, 20)

    def fit(y):
        return jc.curve_fit(impedance, FREQUENCIES, y, [5, 20, 1], sigma=sigma)

    def stacked(omega, *p):
        return np.r_[impedance(omega, p).real, impedance(omega, p).imag]

    found, parts = jax.jit(jax.vmap(fit))(data), np.r_[data[1].real, data[1].imag]
    params, covariance = scipy.optimize.curve_fit(
        stacked, FREQUENCIES, parts, [10, 50, 0.3], np.tile(sigma, 2)
    )
    close(converged(found.solution).x, [[10, 50, 0.3], params], 1e-5)
    close(found.stderr[1], np.sqrt(np.diag(covariance)), 1e-5)
    close(found.residuals[1], data[1] - impedance(FREQUENCIES, params), 1e-4)
    assert jc.routes(fit, data[0])[0].name == "native"


def test_complex_variables():
    def square_root(z):
        return jc.root(lambda x: x * x - z, 1 + 1j, history=True)

    found, change = jax.jvp(square_root, (3 + 4j,), (1 + 0j,))
    close([converged(found).x, found.history.x[0], change.x], [2 + 1j, 1 + 1j, 1 / (4 + 2j)])

    matrix = np.array([[1, 2j], [-2j, 1]])

    def energy(v):
        return jnp.vdot(v["state"], matrix @ v["state"]).real

    start, sphere = {"state": np.array([1, 0.5 + 0j])}, jc.Sphere()
    lowest = converged(jc.minimize(energy, start, domain=sphere, scale=1))
    close([lowest.fun, *(matrix @ lowest.x["state"] + lowest.x["state"])], [-1, 0, 0])
    assert jc.check_kkt(energy, lowest.x, domain=sphere).satisfied and "j" in str(lowest)
    with pytest.raises(TypeError, match="real numbers"):
        jc.minimize(lambda z: z, 1j)


@pytest.mark.parametrize("sigma", [None, 0.1 + np.eye(12)])
def test_each_row_has_its_own_gaps(sigma):
    data = 2 * np.exp(-3 * TIMES) + np.random.default_rng(0).normal(0, 0.01, (3, 12))
    times = np.tile(TIMES, (3, 1))
    data[0, [0, 5]], times[1, [0, 3, 4]] = np.nan, np.nan

    def fit(t, y):
        found = jc.curve_fit(decay, t, y, [1, 1], sigma=sigma, nan_policy="omit")
        return found.params[0], found

    slopes, fits = jax.jit(jax.vmap(jax.grad(fit, 1, has_aux=True)))(times, data)
    for number, kept in enumerate(~np.isnan(times + data)):
        t, y, own = times[number, kept], data[number, kept], fits[number]
        trimmed = None if sigma is None else sigma[np.ix_(kept, kept)]
        params, covariance = scipy.optimize.curve_fit(
            lambda t, *p: decay(t, p), t, y, [1, 1], trimmed
        )
        close([own.params, own.stderr], [params, np.sqrt(np.diag(covariance))], 1e-5)
        assert (np.isnan(own.residuals) == ~kept).all() and ((slopes[number] != 0) == kept).all()


def test_the_other_policies():
    data = np.r_[np.nan, TIMES[1:]]
    assert jc.curve_fit(decay, TIMES, data, [1, 1]).solution.status == jc.Status.NONFINITE
    for policy, words in (("raise", "contain NaN"), ("propagate", "must be None")):
        with pytest.raises(ValueError, match=words):
            jc.curve_fit(decay, TIMES, data, [1, 1], nan_policy=policy)
