"""The solvers that jaxcon is compared with. Each builder gives a function of the data."""

import os

import casadi
import jax
import jax.numpy as jnp
import numpy as np
import optimistix

TOL = 1e-8


def _symbols(name, size):
    vector = casadi.SX.sym(name, size)
    entries = np.empty(size, object)
    for index in range(size):
        entries[index] = vector[index]
    return vector, entries


class _Symbolic:
    """NumPy over object arrays of CasADi symbols."""

    def __getattr__(self, name):
        if name in ("exp", "log", "sin", "cos"):
            scalar = getattr(casadi, name)
            return lambda v: (
                scalar(v) if isinstance(v, casadi.SX) else self.array([scalar(e) for e in v])
            )
        return getattr(np, name)

    @staticmethod
    def array(items):
        entries = np.empty(len(items), object)
        for index, item in enumerate(items):
            entries[index] = item
        return entries


def symbolic(workload):
    """The variables, the data, the objective, and the rows with their upper bounds."""
    sample, xp = workload.data(1)[0], _Symbolic()
    (x, xs), (p, ps) = _symbols("x", len(workload.start(sample, np))), _symbols("p", sample.size)
    equal, unequal = (
        list(rows(xs, ps, xp)) if rows else [] for rows in (workload.equality, workload.inequality)
    )
    upper = [0] * len(equal) + [np.inf] * len(unequal)
    return x, p, workload.objective(xs, ps, xp), casadi.SX(casadi.vertcat(*equal, *unequal)), upper


def _casadi(workload, plugin, options, threads):
    *parts, upper = symbolic(workload)
    program = dict(zip("xpfg", parts, strict=True))
    solver = casadi.nlpsol(
        "peer", plugin, program, {"print_time": False, "error_on_fail": False, **options}
    )

    def prepare(data):
        bounds = [workload.bounds(row, np) for row in data]
        inputs = {
            "x0": np.array([workload.start(row, np) for row in data]).T,
            "p": data.T,
            "lbx": np.array([low for low, _ in bounds]).T,
            "ubx": np.array([high for _, high in bounds]).T,
        }
        inputs = {name: casadi.DM(value) for name, value in inputs.items()}
        mapped = solver.map(len(data), "thread", threads) if threads > 1 else solver.map(len(data))
        return lambda: np.asarray(mapped(lbg=0, ubg=upper, **inputs)["x"]).T

    return prepare


def ipopt(workload):
    return _casadi(
        workload, "ipopt", {"ipopt": {"tol": TOL, "print_level": 0, "sb": "yes"}}, threads=1
    )


def sqpmethod(workload):
    quiet = {
        "print_header": False,
        "print_iter": False,
        "print_info": False,
        "error_on_fail": False,
    }
    options = {
        "qpsol": "qrqp",
        "qpsol_options": quiet,
        "tol_pr": TOL,
        "tol_du": TOL,
        **dict.fromkeys(("print_header", "print_iteration", "print_status"), False),
    }
    return _casadi(workload, "sqpmethod", options, threads=os.cpu_count())


def optimistix_bfgs(workload):
    """BFGS through a sigmoid, which can only take bounds."""
    if workload.equality or workload.inequality:
        return None

    def solve(p):
        lower, upper = workload.bounds(p, jnp)

        def point(u):
            return lower + (upper - lower) * jax.nn.sigmoid(u)

        start = jax.scipy.special.logit((workload.start(p, jnp) - lower) / (upper - lower))
        solver = optimistix.BFGS(rtol=TOL, atol=TOL)
        found = optimistix.minimise(
            lambda u, _: workload.objective(point(u), p, jnp), solver, start, throw=False
        )
        return point(found.value)

    batched = jax.jit(jax.vmap(solve))
    return lambda data: lambda: np.asarray(batched(data))


def daqp(workload):
    """An active-set method for quadratic programs. Building each one's matrices is timed too."""
    x, p, objective, rows, upper = symbolic(workload)
    if not (casadi.is_quadratic(objective, x) and casadi.is_linear(rows, x)):
        return None
    hessian, gradient = casadi.hessian(objective, x)
    parts = hessian, gradient, casadi.jacobian(rows, x), rows
    at_zero = casadi.Function(
        "parts", [p], casadi.substitute(list(parts), [x], [casadi.SX.zeros(x.shape)])
    )
    solver = casadi.conic("peer", "daqp", {"h": hessian.sparsity(), "a": parts[2].sparsity()})
    given, low, high = (
        casadi.MX.sym(name, v.numel()) for name, v in zip("plh", (p, x, x), strict=True)
    )
    h, g, a, offset = at_zero(given)
    found = solver(h=h, g=g, a=a, lba=-offset, uba=casadi.DM(upper) - offset, lbx=low, ubx=high)
    whole = casadi.Function("whole", [given, low, high], [found["x"]])

    def prepare(data):
        bounds = np.array([workload.bounds(row, np) for row in data])
        inputs = [casadi.DM(part.T) for part in (data, bounds[:, 0], bounds[:, 1])]
        mapped = whole.map(len(data), "thread", os.cpu_count())
        return lambda: np.asarray(mapped(*inputs)).T

    return prepare


PEERS = {"IPOPT": ipopt, "sqpmethod": sqpmethod, "DAQP": daqp, "optimistix": optimistix_bfgs}
