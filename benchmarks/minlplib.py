"""Models of MINLPLib with whole numbers, from their own starts with default settings.

python -m benchmarks.minlplib FOLDER [NAME ...] [--alone]

The models are from GAMS World. The folder holds `minlplib.json`, in the form that `globallib.py`
gives, where `whole` lists the integer variables. Bonmin comes with CasADi, and `--alone` omits it.
"""

import argparse
import contextlib
import json
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxcon as jc
from benchmarks.globallib import as_function, evaluate, is_best, parsed, sides
from benchmarks.timing import begin, header, in_own_process, row, timed

BONMIN_SECONDS = 10
# Its branch and bound, and the three methods with outer approximations, which assume convexity.
BONMIN_METHODS = ("B-BB", "B-OA", "B-QG", "B-Hyb")


class Result(NamedTuple):
    status: str
    nodes: int
    objective: float
    is_feasible: bool
    seconds: float


def _is_feasible(model, x):
    (lower, upper), allowed = sides(model, "row_"), 1e-5 * max(1, np.abs(x).max())
    values = dict(zip(model["names"], x, strict=True))
    rows = np.array([evaluate(parsed(formula), values, np) for formula in model["rows"]])
    is_whole = np.all(x[model["whole"]] % 1 == 0)
    return bool(is_whole and np.all((rows >= lower - allowed) & (rows <= upper + allowed)))


def run(model, is_timed=False):
    """The time is that of a second call, so without compiling."""
    jax.config.update("jax_enable_x64", True)
    start, (lower, upper) = np.array(model["start"], float), sides(model, "")
    parts = np.array(model["whole"]), np.setdiff1d(np.arange(start.size), model["whole"])
    order, kinds = (
        np.argsort(np.concatenate(parts)),
        zip((jc.Integer, jc.Interval), parts, strict=True),
    )
    domain = tuple(kind(lower[own], upper[own]) for kind, own in kinds)
    objective, rows = (
        as_function(f, model["names"]) for f in ([model["objective"]], model["rows"])
    )
    limits = jc.Inequality(lambda x: rows(jnp.concatenate(x)[order]), *sides(model, "row_"))

    def solve(x0):
        def fun(x):
            return objective(jnp.concatenate(x)[order])

        return jc.minimize(fun, x0, domain=domain, constraints=limits)

    call, x0 = jax.jit(solve), tuple(start[own] for own in parts)
    for _ in range(1 + is_timed):
        seconds, found = timed(lambda: call(x0))
    is_feasible = _is_feasible(model, np.concatenate(found.x)[order])
    status = jc.Status(int(found.status)).name
    return Result(status, int(found.steps), float(found.fun), is_feasible, seconds)


def by_bonmin(model, method):
    """Its time, if it ends at the best known objective."""
    import casadi

    x = casadi.SX.sym("x", len(model["names"]))
    values = dict(zip(model["names"], casadi.vertsplit(x), strict=True))
    fun, *rows = (evaluate(parsed(f), values, casadi) for f in (model["objective"], *model["rows"]))
    own = {"algorithm": method, "time_limit": BONMIN_SECONDS, "print_level": 0, "sb": "yes"}
    own |= {f"{part}_log_level": 0 for part in ("bb", "nlp", "oa", "fp", "lp", "milp")}
    options = {"discrete": [k in model["whole"] for k in range(x.numel())], "bonmin": own}
    options |= {"print_time": False, "show_eval_warnings": False}
    solver = casadi.nlpsol("solver", "bonmin", {"x": x, "f": fun, "g": casadi.vcat(rows)}, options)
    limits = dict(
        zip(("lbx", "ubx", "lbg", "ubg"), (*sides(model, ""), *sides(model, "row_")), strict=True)
    )
    seconds, found = timed(lambda: solver(x0=model["start"], **limits))
    point = np.ravel(found["x"])
    point[model["whole"]] = np.round(point[model["whole"]])
    is_right = solver.stats()["success"] and is_best(model, float(found["f"]))
    return seconds if is_right and _is_feasible(model, point) else np.nan


def _quietly_by_bonmin(model, method):
    """It prints from C whatever it is told, and some of its methods crash or overrun."""
    code = "import json, sys; from benchmarks.minlplib import by_bonmin; "
    code += "print(by_bonmin(*json.load(sys.stdin)), file=sys.stderr)"
    with contextlib.suppress(subprocess.SubprocessError, ValueError, IndexError):
        done = subprocess.run(
            [sys.executable, "-c", code],
            input=json.dumps([model, method]),
            capture_output=True,
            text=True,
            timeout=2 * BONMIN_SECONDS,
        )
        return float(done.stderr.split()[-1])
    return np.nan


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--alone", action="store_true")
    options = parser.parse_args()
    models = json.loads((options.folder / "minlplib.json").read_text())
    models = [model for model in models if model["name"] in options.names or not options.names]
    methods, times, false = () if options.alone else BONMIN_METHODS, [], 0
    begin()
    header("model", "status", "nodes", "objective", "best known", "ms", *methods)
    for model in models:
        found = in_own_process(run, model, True)
        converged = found.status == "CONVERGED"
        false += converged and not found.is_feasible
        ours = found.seconds if converged and is_best(model, found.objective) else np.nan
        times.append([ours, *(_quietly_by_bonmin(model, method) for method in methods)])
        values = f"{found.objective:.8g}", f"{model['best']:.8g}"
        row(model["name"], *found[:2], *values, *(f"{1e3 * t:.2f}" for t in times[-1]))
    ours, *theirs = np.array(times).T
    print(
        f"\n{np.isfinite(ours).sum()} of {len(models)} at the best known objective, {false} false."
    )
    rivals = dict(zip(methods, theirs, strict=True))
    if rivals:
        rivals["the fastest of those on each model"] = np.fmin.reduce(theirs)
    for name, seconds in rivals.items():
        ratio = np.exp(np.nanmean(np.log(ours / seconds)))
        print(
            f"Bonmin, {name}: {np.isfinite(seconds).sum()}; jaxcon takes {ratio:.3f} of its time."
        )
    raise SystemExit(bool(false))


if __name__ == "__main__":
    main()
