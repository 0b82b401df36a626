"""What several test files share."""

import importlib
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcon as jc

ROOT = Path(__file__).parent.parent

PUBLIC_MODULES = (
    "jaxcon",
    "jaxcon.extend",
    "jaxcon.plot",
    "jaxcon.interop.scipy",
    "jaxcon.interop.optax",
    "jaxcon.interop.numpyro",
    "jaxcon.interop.distrax",
)

GENERAL_SOLVERS = {
    "interior": jc.InteriorPoint(),
    "log": jc.Barrier(),
    "inverse": jc.Barrier("inverse"),
    "augmented": jc.AugmentedLagrangian(),
}
DOMAIN_SOLVERS = {"newton": jc.Newton(), "lbfgs": jc.Optax(optax.lbfgs())}
BOUND_SOLVERS = {"default": None, "kuhn_tucker": jc.KuhnTucker()}
ALL_SOLVERS = {**BOUND_SOLVERS, **DOMAIN_SOLVERS, **GENERAL_SOLVERS}
posix_signals = pytest.mark.skipif(
    sys.platform == "win32", reason="A process cannot send itself Ctrl-C there."
)


def public_names():
    """Each public object, by its full name."""
    return {
        f"{module.__name__}.{name}": getattr(module, name)
        for module in map(importlib.import_module, PUBLIC_MODULES)
        for name in module.__all__
    }


def public_members(cls):
    """The methods and properties that a class itself defines for users."""
    return {
        name: member
        for name, member in vars(cls).items()
        if name[0] != "_" and (callable(member) or isinstance(member, property))
    }


def sampled(rows, quick):
    """Parameters, of which `make test` takes the `quick` ones and `make test-all` every one."""
    return [pytest.param(*row, marks=() if quick(*row) else pytest.mark.slow) for row in rows]


def flax_nnx():
    """Flax reads JAX's internals, so it may not import for a while after a new JAX."""
    return pytest.importorskip("flax.nnx", exc_type=ImportError)


def close(actual, expected, tol=1e-6):
    np.testing.assert_allclose(actual, expected, rtol=tol, atol=tol)


def converged(solution):
    assert np.all(solution.success), solution
    return solution


def central_difference(function, point, step=1e-5):
    """The Jacobian, with the input's axis last."""
    steps = step * np.eye(point.size)
    columns = [(function(point + h) - function(point - h)) / (2 * step) for h in steps]
    return np.stack(columns, -1)


def distance(x):
    return jnp.sum((x - jnp.array([1.0, 2.0])) ** 2)


def worked_example(target=(1.0, 2.0), x0=(0.5, 0.5), **options):
    return jc.minimize(
        lambda x: (x[0] - target[0]) ** 2 + 2 * (x[1] - target[1]) ** 2,
        jnp.asarray(x0),
        constraints=jc.Inequality(lambda x: jnp.array([1 - x @ x, x.sum()])),
        **options,
    )


def recording(function, points):
    """`function`, which also appends each point it is evaluated at to `points`."""

    def recorded(x, *args):
        jax.debug.callback(lambda x: points.append(np.array(x)), x)
        return function(x, *args)

    return recorded


def python(code, *args, **environment):
    """Start a fresh interpreter on `code`."""
    env = {**os.environ, "PYTHONPATH": str(ROOT), **environment}
    command = [sys.executable, "-c", code, *map(str, args)]
    return subprocess.Popen(
        command, env=env, text=True, stdout=subprocess.PIPE, stderr=subprocess.PIPE
    )


def output_of(process, timeout=400):
    """What it printed. The timeout is there to catch a hang, not to measure speed."""
    try:
        printed, errors = process.communicate(timeout=timeout)
    finally:
        process.kill()
    assert process.returncode == 0, errors
    return printed
