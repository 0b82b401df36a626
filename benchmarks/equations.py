"""Roots and equilibria: CUTEst's square systems, a batch of small ones, and a large sparse one.

python -m benchmarks.equations [cutest] [batch] [membrane]
"""

import inspect
import sys
from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import scipy.optimize
from jax.flatten_util import ravel_pytree

import jaxcon as jc
from benchmarks.cutest_problems import import_alone, package_root
from benchmarks.timing import begin, header, in_own_process, measure, peak_memory, race, row

MOST_UNKNOWNS, RESIDUAL = 50, 1e-6
FIRST_ANGLES = np.array([0.5, 1, 0.5])
SIDE, DRIFT = 100, 20.0
SPACING = 1 / (SIDE + 1)


def square_systems():
    """Those of `sif2jax`, without their bounds, which SciPy's solvers do not take."""
    for path in sorted((package_root() / "cutest/_nonlinear_equations").glob("[a-z]*.py")):
        module = import_alone(f"sif2jax.cutest._nonlinear_equations.{path.stem}")
        for name, kind in inspect.getmembers(module, inspect.isclass):
            if kind.__module__ != module.__name__ or inspect.isabstract(kind) or not name.isupper():
                continue
            source = kind()
            start = jax.eval_shape(lambda source=source: source.y0)
            if getattr(start, "size", np.inf) > MOST_UNKNOWNS:
                continue

            def fun(x, source=source):
                return ravel_pytree(source.constraint(x)[0])[0]

            if jax.eval_shape(fun, start).shape == start.shape:
                yield name, fun, np.asarray(source.y0, float)


def is_root(fun, x):
    """Each residual is small, or no more than the rounding of `x` can make of it."""
    residuals = abs(np.asarray(fun(x)))
    if residuals.max() <= RESIDUAL:
        return True
    rounding = np.nan_to_num(abs(jax.jit(jax.jacfwd(fun))(x)) @ np.spacing(abs(x)), posinf=0)
    return bool(np.all(residuals <= np.maximum(RESIDUAL, rounding)))


def cutest():
    solved = Counter()
    header("system", "unknowns", "status", "jaxcon's residual", "hybr's", "lm's")
    for name, fun, start in square_systems():
        values, slopes, ours = jax.jit(fun), jax.jit(jax.jacfwd(fun)), jc.root(fun, start)
        theirs = [
            scipy.optimize.root(values, start, jac=slopes, method=m).x for m in ("hybr", "lm")
        ]
        residuals = [float(abs(values(x)).max()) for x in (ours.x, *theirs)]
        small = [is_root(values, x) for x in (ours.x, *theirs)]
        solved.update(all=1, jaxcon=int(ours.success and small[0]), hybr=small[1], lm=small[2])
        solved.update(false=int(ours.success and not small[0]))
        row(name, start.size, jc.Status(int(ours.status)).name, *(f"{r:.0e}" for r in residuals))
        jax.clear_caches()
    print(f"\n{dict(solved)}\n")


def arm(angles, goal):
    """Three links reach a point in the plane, with the last one at a given angle."""
    headings = jnp.cumsum(angles)
    return jnp.array([jnp.cos(headings).sum(), jnp.sin(headings).sum(), headings[-1]]) - goal


def arm_goals():
    """The angles, and the goals that they reach."""
    angles = np.random.default_rng(0).uniform([0, 0.5, 0], [1, 1.5, 1], (65_536, 3))
    return angles, jax.vmap(arm, (0, None))(angles, 0)


def reach(goal):
    return jc.root(arm, FIRST_ANGLES, goal).x


def batch():
    (angles, goals), start = arm_goals(), jnp.asarray(FIRST_ANGLES)

    def by_optimistix(goal):
        newton = optimistix.Newton(rtol=1e-8, atol=1e-8)
        return optimistix.root_find(arm, newton, start, goal, throw=False).value

    solvers = reach, by_optimistix
    calls = [lambda f=jax.jit(jax.vmap(solve)): f(goals) for solve in solvers]  # noqa: B008
    right = [f"{np.mean(abs(call() - angles).max(1) <= RESIDUAL):.1%}" for call in calls]
    rates = [len(goals) / seconds for seconds in race(*calls)]
    header("jaxcon, solves/s", "right", "optimistix's Newton", "right", "ratio")
    row(f"{rates[0]:,.0f}", right[0], f"{rates[1]:,.0f}", right[1], f"{rates[0] / rates[1]:.1f}")


def _obstacle():
    line = np.linspace(0, 1, SIDE + 2)[1:-1]
    return 0.2 - 3 * ((line - 0.5) ** 2 + (line[:, None] - 0.5) ** 2)


def _force(u):
    p = jnp.pad(u, 1)
    bending = 4 * u - p[:-2, 1:-1] - p[2:, 1:-1] - p[1:-1, :-2] - p[1:-1, 2:]
    return bending / SPACING**2 + DRIFT * (u - p[:-2, 1:-1]) / SPACING + 1


def membrane_solve():
    solve = jax.jit(lambda u: jc.equilibrium(_force, u, domain=jc.HalfLine(_obstacle())))
    return lambda: solve(np.zeros((SIDE, SIDE)))


def _membrane():
    jax.config.update("jax_enable_x64", True)
    seconds, compiling, found = measure(membrane_solve(), repeats=1)
    residual = abs(jnp.minimum(found.x - _obstacle(), SPACING**2 * _force(found.x))).max()
    status, times = jc.Status(int(found.status)).name, (f"{seconds:.2f}", f"{compiling:.0f}")
    return SIDE**2, status, int(found.steps), f"{residual:.0e}", *times, f"{peak_memory():.0f}"


def membrane():
    header("unknowns", "status", "steps", "residual", "solve, s", "compile, s", "peak MiB")
    row(*in_own_process(_membrane))


if __name__ == "__main__":
    begin()
    for part in (membrane, batch, cutest):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
