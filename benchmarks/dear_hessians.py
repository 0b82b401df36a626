"""Likelihoods with hundreds of variables beside SciPy, which gets gradients compiled by JAX.

python -m benchmarks.dear_hessians [NAME ...]
"""

import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxcon as jc
from benchmarks.timing import begin, header, in_own_process, race, row, timed


def logistic(size):
    rng = np.random.default_rng(size)
    design = rng.normal(size=(max(2 * size, 2000), size)) / size**0.5
    design *= np.sign(design @ rng.normal(size=size) + rng.normal(size=len(design)))[:, None]
    return lambda w, X: jnp.logaddexp(0, -X @ w).sum() + w @ w / 20, np.zeros(size), design, (-2, 2)


def counts(size):
    """Poisson's, with rates that mix sources which cannot be negative."""
    rng = np.random.default_rng(size)
    mixing = rng.random((4 * size, size)) ** 8
    seen = rng.poisson(mixing @ (rng.exponential(size=size) * (rng.random(size) < 0.5)) + 1)

    def deviance(sources, mixing):
        rates = mixing @ sources + 1
        return jnp.sum(rates - seen * jnp.log(rates))

    return deviance, np.ones(size), mixing, (0, np.inf)


def variances(size):
    """Of independent noise, on top of a known covariance."""
    rng = np.random.default_rng(size)
    loadings = rng.normal(size=(size, 10))
    noise = rng.uniform(0.3, 2, (size, 1)) * rng.normal(size=(size, 50))
    samples = loadings @ rng.normal(size=(10, 50)) + noise

    def deviance(own, shared):
        root = jnp.linalg.cholesky(shared + jnp.diag(own))
        white = jax.scipy.linalg.solve_triangular(root, samples, lower=True)
        return jnp.sum(white**2) / 50 + 2 * jnp.log(jnp.diag(root)).sum()

    return deviance, np.ones(size), loadings @ loadings.T, (0.2, 3)


def precision(side):
    """The entries of a Gaussian's inverse covariance, from a start that is diagonal."""
    rng, places = np.random.default_rng(side), np.tril_indices(side)
    samples = rng.normal(size=(side, side)) / side**0.5 + 2 * np.eye(side)
    samples = samples @ rng.normal(size=(side, 4 * side))

    def deviance(entries, covariance):
        root = jnp.zeros((side, side)).at[places].set(entries)
        return jnp.vdot(root, covariance @ root) - jnp.linalg.slogdet(root @ root.T)[1]

    is_diagonal = places[0] == places[1]
    limits = np.where(is_diagonal, 0.01, -0.1), np.where(is_diagonal, 10, 0.1)
    return deviance, 1.0 * is_diagonal, np.cov(samples), limits


LIKELIHOODS = {
    **{f"logistic {size}": partial(logistic, size) for size in (200, 600, 2000)},
    **{f"counts {size}": partial(counts, size) for size in (200, 1000)},
    **{f"variances {size}": partial(variances, size) for size in (200, 500)},
    **{f"precision {n * (n + 1) // 2}": partial(precision, n) for n in (20, 60)},
}
TIGHT = {"ftol": 1e-15, "gtol": 1e-8, "maxiter": 10**5, "maxfun": 10**5}


def within_bounds(name):
    fun, start, data, limits = LIKELIHOODS[name]()
    data, both = jnp.asarray(data), jax.jit(jax.value_and_grad(fun))
    ours = jax.jit(lambda data: jc.minimize(fun, start, (data,), domain=jc.Interval(*limits)))
    options = {"jac": True, "bounds": optimize.Bounds(*limits), "options": TIGHT}
    return partial(ours, data), lambda: optimize.minimize(both, start, (data,), **options).fun


def network(seed):
    """Of 433 weights, whose mean scores for two groups may differ only by 0.02."""
    rng, shapes = np.random.default_rng(seed), [(9, 16), (17, 16), (17, 1)]
    group = rng.random(2000) < 0.4
    inputs = rng.normal(size=(2000, 8)) + 0.6 * group[:, None]
    signs = np.sign(inputs[:, 0] + inputs[:, 1] * inputs[:, 2] + rng.logistic(size=2000) / 2)
    start = np.concatenate([rng.uniform(-1, 1, a * b) / a**0.5 for a, b in shapes])

    def scores(weights):
        values, ends = inputs, np.cumsum([a * b for a, b in shapes])
        for shape, layer in zip(shapes, jnp.split(weights, ends[:-1]), strict=True):
            linear = values @ layer.reshape(shape)[1:] + layer[: shape[1]]
            values = jnp.tanh(linear)
        return linear[:, 0]

    def loss(weights):
        return jnp.logaddexp(0, -signs * scores(weights)).mean() + 1e-3 * weights @ weights

    def gap(weights):
        return jax.nn.sigmoid(scores(weights)) @ (group / group.sum() - ~group / (~group).sum())

    fair = optimize.NonlinearConstraint(jax.jit(gap), -0.02, 0.02, jax.jit(jax.grad(gap)))
    options = {"jac": True, "constraints": fair, "tol": 1e-10, "options": {"maxiter": 5000}}
    both = jax.jit(jax.value_and_grad(loss))
    return (
        lambda: jc.minimize(loss, start, constraints=jc.Inequality(gap, -0.02, 0.02), tol=1e-5),
        lambda: optimize.minimize(both, start, **options).fun,
    )


JOBS = {name: partial(within_bounds, name) for name in LIKELIHOODS}
JOBS |= {f"network {seed}": partial(network, seed) for seed in (1, 2)}


def _report(name):
    jax.config.update("jax_enable_x64", True)
    ours, theirs = JOBS[name]()
    (first, found), best = timed(ours), theirs()
    own, other = race(ours, theirs)
    excess = f"{(found.fun - best) / abs(best):.0e}"
    seconds = f"{first:.0f}", f"{own:.3f}", f"{other:.3f}", f"{other / own:.2f}"
    row(name, jc.Status(int(found.status)).name, str(found.steps), excess, *seconds)


def main(names):
    begin()
    times = "first call, s", "jaxcon, s", "SciPy, s", "ratio"
    header("problem", "status", "steps", "objective above SciPy's", *times)
    for name in (name for name in JOBS if not names or any(map(name.startswith, names))):
        in_own_process(_report, name)  # so that no first call reuses another's compiled code


if __name__ == "__main__":
    main(sys.argv[1:])
