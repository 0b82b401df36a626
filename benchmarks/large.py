"""Large problems with the default solver, beside SciPy. Each runs in a process of its own."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxcon as jc
from benchmarks.timing import begin, header, in_own_process, measure, peak_memory, row, timed

LOAD, MEAN_SQUARE = 8.0, 0.2


def targets(size):
    return np.random.default_rng(0).uniform(-0.5, 2.0, size)


def _misfit(x, targets, xp):
    return xp.sum(xp.cosh(x - targets))


def budget(targets, mean_square):
    """Approach the targets from within [0, 1], with a cap on the mean square."""
    cap = jc.Inequality(lambda x, *_: jnp.mean(x**2), upper=mean_square)
    return jc.minimize(
        _misfit,
        jnp.full(targets.size, 0.5),
        (targets, jnp),
        domain=jc.Interval(0, 1),
        constraints=cap,
    )


def budget_by_bisection(targets, mean_square):
    """For each multiplier the entries separate, so one root gives the answer."""

    def point(price):
        x = optimize.newton(
            lambda x: np.sinh(x - targets) + price * x,
            targets / (1 + price),
            lambda x: np.cosh(x - targets) + price,
            tol=1e-14,
        )
        return x.clip(0, 1)

    return point(
        optimize.brentq(lambda price: np.mean(point(price) ** 2) - mean_square, 0, 100, xtol=1e-14)
    )


def _budget_by_scipy(size):
    """SciPy's general method for this, trust-constr, takes minutes."""
    data = targets(size)
    return optimize.OptimizeResult(fun=_misfit(budget_by_bisection(data, MEAN_SQUARE), data, np))


def _floor(side):
    across = np.linspace(0, 1, side + 2)[1:-1]
    return 0.3 * np.outer(np.sin(3 * np.pi * across), np.sin(2 * np.pi * across)) - 0.2


def _energy(height, load, xp):
    padded = xp.pad(height, 1)
    stretch = xp.sum(xp.diff(padded, axis=0) ** 2) + xp.sum(xp.diff(padded, axis=1) ** 2)
    return stretch / 2 + load * xp.sum(height) / (len(height) + 1) ** 2


def obstacle(side, load):
    """A loaded membrane, pinned at its edge, that rests on a bumpy floor."""
    floor = _floor(side)
    return jc.minimize(_energy, floor.clip(0), (load, jnp), domain=jc.HalfLine(lower=floor))


def obstacle_by_scipy(side):
    def value_and_gradient(x):
        height = x.reshape(side, side)
        padded = np.pad(height, 1)
        neighbours = padded[:-2, 1:-1] + padded[2:, 1:-1] + padded[1:-1, :-2] + padded[1:-1, 2:]
        return _energy(height, LOAD, np), np.ravel(4 * height - neighbours + LOAD / (side + 1) ** 2)

    floor = _floor(side).ravel()
    options = {"ftol": 0, "gtol": 1e-8, "maxiter": 50_000, "maxfun": 50_000}
    return optimize.minimize(
        value_and_gradient,
        floor.clip(0),
        jac=True,
        method="L-BFGS-B",
        bounds=optimize.Bounds(floor),
        options=options,
    )


def _report(name, size):
    jax.config.update("jax_enable_x64", True)
    if name == "obstacle":
        solve, parameter, peer, variables = (
            (lambda w: obstacle(size, w)),
            LOAD,
            obstacle_by_scipy,
            size**2,
        )
    else:
        solve, parameter, peer, variables = (
            (lambda r: budget(targets(size), r)),
            MEAN_SQUARE,
            _budget_by_scipy,
            size,
        )
    # The solve comes first, or it would reuse the kernel that was compiled for the gradient.
    compiled = jax.jit(solve)
    seconds, compiling, solution = measure(lambda: compiled(parameter), 3)
    slope = jax.jit(jax.grad(lambda p: solve(p).x.sum())).lower(parameter).compile()
    slope_seconds, _, derivative = measure(lambda: slope(parameter), 3)
    assert solution.success and np.isfinite(derivative), solution
    buffers, peak = slope.memory_analysis().temp_size_in_bytes / 2**20, peak_memory()
    peer_seconds, reference = timed(lambda: peer(size))
    row(
        name,
        f"{variables:,}",
        int(solution.steps),
        f"{seconds:.3f}",
        f"{1000 * seconds / int(solution.steps):.1f}",
        f"{slope_seconds:.3f}",
        f"{compiling:.1f}",
        f"{buffers:.1f}",
        f"{peak:.0f}",
        f"{peer_seconds:.2f}",
        f"{float((solution.fun - reference.fun) / abs(reference.fun)):+.0e}",
    )


def main():
    begin()
    header(
        "problem",
        "variables",
        "steps",
        "solve, s",
        "step, ms",
        "with gradient, s",
        "compile, s",
        "buffers, MiB",
        "process peak, MiB",
        "SciPy, s",
        "objective against SciPy's",
    )
    for job in [("budget", 10_000), ("budget", 100_000), ("obstacle", 63), ("obstacle", 200)]:
        in_own_process(_report, *job)


if __name__ == "__main__":
    main()
